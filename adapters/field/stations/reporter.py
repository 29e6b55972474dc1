"""From the points of one device, on one station or several, to its reports."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from ....agent.control.events import FieldEvent, LinkChanged, SwitchReport
from ....agent.control.telemetry.records import DEAD_PU, LIVE_PU
from ....agent.control.timing import SLOWEST_MOTOR_S
from ....agent.grid.state import Device
from ....agent.runtime.log import log
from ...points import NEEDED_POINTS, Dropped, Report, merge_points, report_from, state_point, turned_round
from .points import IN_TRANSIT, Key, StationLine, StationPoint, Value
from .station import Station

_POSITION = ("closed", "opened")
_TRAVEL_S = 2.0  # for a switch that moves unbidden; one that is between its contacts for longer is unknown
_RECENTLY_S = 10.0
_IN_STEP_S = 1.0

Readings = list[tuple[str, float | None]]


class Reporter:
    """Keeps one device's points, and reports when they make a whole state."""

    def __init__(self, device: Device, parts: Sequence[tuple[StationLine, Station]]) -> None:
        self.device, self.parts = device, parts
        self.deliver: Callable[[FieldEvent], None] = lambda _: None
        self.count_drop: Callable[[str], None] = lambda _: None
        self.unknown: str | None = None
        """Why its state is not known, though its station answers."""
        self.changes = 0
        """How often its status has changed."""
        self._stations = list(dict.fromkeys(station for _, station in parts))
        self._points = [(line, station, point) for line, station in parts for point in line.profile.polled]
        self._flags = {(station, point.key): point for _, station, point in self._points if point.is_flag}
        self._status: dict[tuple[Station, Key], Value | None] = {}
        self._unread: set[Station] = set()
        self._asked_at = self._commanded_until = 0.0
        self._was_locked_out = self._was_prompted = False
        self._last: Report | None = None
        self._held: Report | None = None
        self._travel: asyncio.TimerHandle | None = None
        for station in self._stations:
            station.reporters.append(self)
        for station, key in dict.fromkeys((station, point.key) for _, station, point in self._points):
            station.watchers.setdefault(key, []).append(self)

    def is_status(self, station: Station, key: Key) -> bool:
        return (station, key) in self._flags

    def gaps(self) -> list[str]:
        """The points of its profiles that its stations do not have."""
        lacking = ((s, point) for _, s, point in self._points if s.up and point.key not in s.values)
        return [f"{_named(point)} {station.is_missing(point.key)}" for station, point in lacking]

    def cannot_wait(self, station: Station, key: Key, value: Value | None) -> bool:
        """Whether a measurement's new value is news: a setting has moved, or the voltage has come or gone."""
        for line, own, point in self._points:
            if (own, point.key) != (station, key):
                continue
            if point.name in ("position", "shed") or (self.device.kind != "switch" and self._is_commanded):
                return True
            if point.name in ("v_pu", "v_kv"):
                base = line.kv if point.name == "v_kv" else 1.0
                before, after = (point.reading(raw, two_bits=False) for raw in (station.values.get(key), value))
                if _voltage_band(before, base) != _voltage_band(after, base):
                    return True
        return False

    def expect_a_move(self, *, expected: bool = True) -> None:
        """A command is about to leave; or, after all, it has not been carried out."""
        self._commanded_until = time.monotonic() + SLOWEST_MOTOR_S if expected else 0.0

    def bar_to(self, action: str) -> str | None:
        """News that may have come since the agent decided."""
        last = self._last
        if last and (last.tagged or last.local):
            return "it is tagged" if last.tagged else "it is under local control"
        sheds = action == "close" and isinstance(last, SwitchReport) and last.load_shed
        return "it is shedding load" if sheds else None

    def ask(self, *, afresh: bool) -> None:
        """For a report from reads of all its stations. If `afresh`, one that has begun will not do."""
        if afresh or not self._unread:
            self._asked_at, self._unread = time.monotonic(), {station for station in self._stations if station.up}
            for station in self._unread:
                station.ask()

    def on_event(self, ts: float | None) -> bool:
        """For a station that must be read to be believed. Whether its status has changed."""
        before = self._status
        if not self._take_status():
            return False
        self._release()
        moved = {self._flags[at].name for at, value in self._status.items() if before.get(at) != value}
        # The measurements in hand are from before the change, so they are left out. The move that a command
        # brings waits for the read, since the next step is checked against what that measures.
        if report := self._report(ts, measured=False):
            if self._is_commanded and moved.issubset(_POSITION):
                self._held = report
            else:
                self._tell(report)
        self.ask(afresh=True)
        return True

    def on_doubtful_event(self) -> None:
        """It may be from a backlog, and older than what is known."""
        self._was_prompted = True
        self.ask(afresh=True)

    def on_read(self, station: Station, began: float, *, had_every_event: bool) -> None:
        was_asked = station in self._unread
        if began >= self._asked_at:  # a read from before a poll may be from before the fault
            self._unread.discard(station)
        if had_every_event and not self._was_prompted:
            self._doubt_an_untold_move()
        if self._unread or not (was_asked or len(self._stations) == 1):
            self.on_event(None)
            return
        held, self._held, self._was_prompted = self._held, None, False
        if self._take_status() and held:
            self._tell(held)
            held = None
        # A slow clock's time would make a fresh read look like old news.
        is_timely = held and held.ts and abs(time.time() - held.ts) < _IN_STEP_S
        if report := self._report(held.ts if held and is_timely else None, measured=True):
            self._tell(report)

    def on_update(self, ts: float | None, *, may_be_old_news: bool = False) -> None:
        """For a station whose events keep every point current."""
        if any(station.awaits(point.key) for _, station, point in self._points):
            return
        if may_be_old_news:
            self._doubt_an_untold_move()
        self._unread.clear()
        self._take_status()
        if report := self._report(ts, measured=True):
            self._tell(report)

    def on_down(self, station: Station) -> None:
        self._release()
        self._unread.discard(station)
        if self._is_reachable:
            self.ask(afresh=True)
        else:
            self._last, self._status = None, {}
            self._stop_travelling()

    @property
    def _is_commanded(self) -> bool:
        return time.monotonic() < self._commanded_until

    @property
    def _is_reachable(self) -> bool:
        return all(station.up for line, station in self.parts if line.essential)

    def _take_status(self) -> bool:
        status = {(station, key): station.values.get(key) for station, key in self._flags}
        changed, self._status = status != self._status, status
        self.changes += changed
        return changed

    def _doubt_an_untold_move(self) -> None:
        """The agent would date the move from now, and so give itself a permit for an outage that may be old."""
        if self._last and time.time() - self._last.at >= _RECENTLY_S:
            position = (at for at, point in self._flags.items() if point.name in _POSITION)
            if any(self._status.get((station, key)) != station.values.get(key) for station, key in position):
                self._lose("it had moved before any event said so")

    def _report(self, ts: float | None, *, measured: bool) -> Report | None:
        if not self._is_reachable:
            return None
        now = time.time()
        # The agent lengthens a command's life by as much as a clock is ahead, but here it is ours that judges.
        ts = None if ts is None or ts > now + _IN_STEP_S else ts
        try:
            measured = measured or self.device.kind != "switch"
            readings = [found for line, station in self.parts for found in self._readings(line, station, measured)]
            report = report_from(self.device, now, merge_points(readings, self.parts[0][0].kv) | {"ts": ts})
        except Dropped as dropped:
            if dropped.cause == "no_position":
                self._travel_or_lose()
            else:
                self.count_drop(dropped.cause)
                self._lose(str(dropped))
            return None
        self._stop_travelling()
        if isinstance(report, SwitchReport):
            # A lockout stands until it is denied, or the switch has closed.
            if report.lockout is None and self._was_locked_out and not report.closed:
                report = replace(report, lockout=True)
            self._was_locked_out = bool(report.lockout)
        return report

    def _readings(self, line: StationLine, station: Station, measured: bool) -> Readings:
        readings: Readings = []
        for point in line.profile.polled:
            raw, two_bits = station.values.get(point.key), line.has_two_bits(point)
            reading = point.reading(raw, two_bits=two_bits) if measured or point.is_flag else None
            needed = line.essential and point.name in (*NEEDED_POINTS, state_point(self.device.kind))
            if reading is None and needed and not (two_bits and raw == IN_TRANSIT and point.name in _POSITION):
                why = "has bad quality" if raw is None else f"is {raw!r:.40}, which its profile does not explain"
                missing = point.key not in station.values
                raise Dropped("bad_quality", f"{_named(point)} {station.is_missing(point.key) if missing else why}")
            readings.append(turned_round(point.label, reading) if line.reversed else (point.label, reading))
        if not line.essential and any(name == "healthy" and not value for name, value in readings):
            return [(name, None) for name, _ in readings if name != "healthy"]
        return readings

    def _travel_or_lose(self) -> None:
        if self._travel is None:
            wait_s = max(self._commanded_until - time.monotonic(), _TRAVEL_S) if self._last else 0.0
            self._travel = asyncio.get_running_loop().call_later(wait_s, self._stick)

    def _stick(self) -> None:
        self.count_drop("no_position")
        self._lose("it is between its contacts, or they disagree")

    def _stop_travelling(self) -> None:
        if self._travel:
            self._travel.cancel()
            self._travel = None

    def _release(self) -> None:
        held, self._held = self._held, None
        if held:
            self._tell(replace(held, at=time.time()))

    def _tell(self, report: Report) -> None:
        last, self._last = self._last, report
        if isinstance(last, SwitchReport) and isinstance(report, SwitchReport) and last.closed != report.closed:
            self._commanded_until = 0.0
        self.deliver(report)
        if self.unknown:
            self.unknown = None
            log.info("device known again", device=self.device.id)
            self.deliver(LinkChanged(time.time(), self._name, True, (self.device,)))

    def _lose(self, why: str) -> None:
        """Its silence would be taken to mean that nothing has changed, so the agent is told."""
        self._release()
        if self.unknown is None:
            log.warning("device unknown", device=self.device.id, problem=why)
            self.deliver(LinkChanged(time.time(), self._name, False, (self.device,)))
        self.unknown = why

    @property
    def _name(self) -> str:
        return f"{self.device.id} at {self._stations[0].name}"


def _named(point: StationPoint) -> str:
    return f"{point.name} ({f'{point.table} {point.address}'.strip()})"


def _voltage_band(reading: float | None, base: float) -> tuple[bool, bool] | None:
    return None if reading is None else (reading / base < DEAD_PU, reading / base > LIVE_PU)
