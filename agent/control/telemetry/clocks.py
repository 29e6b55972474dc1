"""How old a report is, by its own time stamp and a device clock that may be wrong.

A report's lag is its arrival less its time stamp: the link's delay plus the clock's error. The least lag is the
usual one, and a report that lags more was held up. A backlog drains, so its lag falls. Only a lag that stays the
same from report to report is a clock that was set, or a link that has become slow.
"""

from dataclasses import dataclass

from ..outbox import NEVER

SLOWEST_LINK_S = 30.0
"""A usual lag up to this may be the link's, and is taken to be. A larger one is the clock's."""
_NOTICEABLE_S = 1.0
_JITTER_S = 0.25
_STEADY_WITHIN_S = 0.5
_STEADY_FOR_S = 10.0
_STEADY_REPORTS = 3  # two old reports, sent again, can lag alike by chance
_RUNNING_AGAIN = 5
_NO_DATE_S = 30 * 86_400.0  # a clock this far out counts its uptime, or was never set


def is_noticeable(lag_s: float | None) -> bool:
    return abs(lag_s or 0.0) > _NOTICEABLE_S


@dataclass(slots=True)
class DeviceClock:
    lag_s: float | None = None
    """The usual lag. None until it is known."""
    last_ts: float | None = None
    """That of the last report that was believed."""
    steady: tuple[float, float] | None = None
    """Since when an unusual lag has stayed the same, and that lag."""
    steady_reports: int = 0
    stands: bool = False
    """It repeats its time stamp in routine reports, so a repeat says nothing of their age."""
    advances: int = 0
    """How many reports in a row have had a new time stamp, while it is taken to stand."""
    fell_at: float = NEVER
    """When the usual lag was first seen, or last fell by much."""

    @property
    def link_s(self) -> float:
        return self.lag_s if self.lag_s and _NOTICEABLE_S < self.lag_s <= SLOWEST_LINK_S else 0.0

    @property
    def ahead_s(self) -> float:
        """Negative if it is behind. Nothing for a clock that shows no date."""
        return -self.lag_s if self.lag_s and not self.link_s and abs(self.lag_s) < _NO_DATE_S else 0.0

    def age_s(self, at: float, ts: float, latency_s: float, *, changed: bool) -> float:
        """Of a report that arrives `at`, and may have `changed` a position or a flag. It learns from every one."""
        lag_s, repeated = at - ts, ts == self.last_ts
        self.advances = self.advances + 1 if self.stands and not repeated else 0
        self.stands &= self.advances < _RUNNING_AGAIN
        # A clock that has just stopped looks like a slow link, so that link is no excuse here.
        jitter_s = latency_s if latency_s > self.link_s + _JITTER_S else 0.0
        self.stands |= repeated and changed and lag_s > (self.lag_s or 0.0) + 2 * _NOTICEABLE_S + jitter_s
        if repeated and self.stands:
            self.lag_s = None  # what looked like its link's delay was not
            return 0.0
        if self.lag_s is None and not SLOWEST_LINK_S < lag_s < _NO_DATE_S:
            self.lag_s, self.fell_at = lag_s, at
        if self.lag_s is not None and lag_s < self.lag_s + _NOTICEABLE_S:
            self.fell_at = at if lag_s < self.lag_s - _NOTICEABLE_S else self.fell_at
            self.lag_s, self.steady = min(lag_s, self.lag_s), None
        elif self._has_stayed(at, lag_s, latency_s, repeated=repeated):
            self.steady = None
            if repeated:
                self.stands, self.lag_s = True, None
                return 0.0
            self.lag_s = lag_s
        return max(lag_s - (self.lag_s or 0.0) + self.link_s - _JITTER_S, 0.0)

    def _has_stayed(self, at: float, lag_s: float, latency_s: float, *, repeated: bool) -> bool:
        if repeated and abs(lag_s) > _NO_DATE_S:
            return True
        if self.steady is None or (not repeated and abs(lag_s - self.steady[1]) > max(_STEADY_WITHIN_S, latency_s)):
            self.steady, self.steady_reports = (at, lag_s), 0
        self.steady_reports += 1
        steady_s = at - self.steady[0]
        if self.lag_s is None and not repeated:
            return steady_s >= max(_NOTICEABLE_S, 4 * latency_s)
        return steady_s >= max(_STEADY_FOR_S, 4 * latency_s) and self.steady_reports >= _STEADY_REPORTS
