"""Tells one device's fresh reports from its repeated and late ones, without trusting its clock."""

from array import array
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

Doubt = Literal["duplicate", "out_of_order", "late"]

_REMEMBERED = 16
_JITTER_S = 1.0
_LATE_S = 10.0
_STEADY_S = 3.0
_PATIENCE_S = 10.0
_PATIENCE_REPORTS = 3


@dataclass(slots=True)
class _Stamp:
    ts: float
    at: float

    def delay_of(self, ts: float, at: float) -> float:
        """How much longer a later report took to arrive, if the device's clock ran true in between."""
        return (at - self.at) - (ts - self.ts)


class ReportOrder:
    """A device's time is compared only with its own earlier times, so a constant error does not matter.

    A report that seems old is dropped. When only such reports come, it is the clock that has changed.
    """

    __slots__ = ("_before_jump", "_doubted", "_doubts", "_newest", "_seen", "_ticks")

    def __init__(self) -> None:
        self._newest: _Stamp | None = None
        self._before_jump: _Stamp | None = None
        self._seen = array("q")
        """A hash of each of the last few reports, with its time stamp."""
        self._ticks = 0
        """How often the device's clock has moved on since it last stood still or went back."""
        self._doubted: list[_Stamp] = []
        self._doubts = 0

    def doubt(self, ts: float, at: float, content: Hashable, *, changed: bool) -> Doubt | None:
        """None if the report is the device's latest word. `changed` says that it brings a new position or flag."""
        mark = hash((ts, content))
        doubt = self._judge(ts, at, mark, changed)
        if doubt and not self._clock_has_changed(ts, at, doubt):
            return doubt
        self._accept(ts, at, mark)
        return None

    def _judge(self, ts: float, at: float, mark: int, changed: bool) -> Doubt | None:
        newest = self._newest
        if newest is None:
            return None
        if ts > newest.ts:
            # A late change is still the best that is known. A late heartbeat would only make old news look new.
            return "late" if not changed and newest.delay_of(ts, at) > _LATE_S else None
        repeated = mark in self._seen
        if ts == newest.ts:
            clock_stands = self._ticks < 2 and at - newest.at >= _JITTER_S
            return "duplicate" if repeated and not clock_stands else None
        if repeated:
            return "duplicate"
        before = self._before_jump
        jumped_back = before is not None and ts > before.ts and abs(before.delay_of(ts, at)) <= _JITTER_S
        return None if jumped_back else "out_of_order"

    def _clock_has_changed(self, ts: float, at: float, doubt: Doubt) -> bool:
        """Strays come between fresh reports, or in a burst. A clock that was set keeps pace with ours."""
        doubted = self._doubted
        self._doubts += 1
        if doubt != "duplicate" and any(
            at - earlier.at >= _STEADY_S and abs(earlier.delay_of(ts, at)) <= _JITTER_S for earlier in doubted
        ):
            return True
        if not doubted or (len(doubted) < _REMEMBERED and at - doubted[-1].at >= _JITTER_S):
            doubted.append(_Stamp(ts, at))
        return self._doubts >= _PATIENCE_REPORTS and at - doubted[0].at >= _PATIENCE_S

    def _accept(self, ts: float, at: float, mark: int) -> None:
        newest = self._newest
        if newest is None:
            self._newest = _Stamp(ts, at)
        else:
            if ts > newest.ts:
                self._ticks += 1
            elif at - newest.at >= _JITTER_S:
                self._ticks = 0
            if ts < newest.ts:
                self._before_jump = None
                del self._seen[:]
            elif newest.delay_of(ts, at) < -_LATE_S:
                self._before_jump = replace(newest)
            newest.ts, newest.at = ts, at  # in place, or each garbage collection would walk one for every device
        self._seen.append(mark)
        del self._seen[:-_REMEMBERED]
        if self._doubts:
            self._doubts = 0
            self._doubted.clear()
