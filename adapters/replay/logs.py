"""Plays an event log to the agent in advisory mode, as the devices would have reported it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from ...agent.control.events import Started, SwitchReport
from ...agent.control.settings import ControlSettings
from ...agent.control.timing import stated_timing
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ...agent.runtime.virtual import VirtualAgent
from .chronicle import Chronicle
from .event_log import EventLog, EventRecord
from .flag_alignment import lined_up
from .incidents import Replay
from .mapping import ANALOG_POINTS, SiteMapping
from .player import Player

_NEVER_STALE_S = 86_400.0  # a log says nothing of a device that does not change
_JUST_BEFORE_S = 0.001
_DEAD_PU = 0.5
_ESTIMATE_S = 2.0


class _Devices:
    """Every switch's whole state, kept up from the changes."""

    def __init__(self, grid: Grid, records: Sequence[EventRecord], mapping: SiteMapping) -> None:
        self._grid = grid
        self._flag_logged = {record.switch for record in records if record.point == "fault"}
        self._channels: dict[tuple[str, str], set[str]] = {}
        self._measuring: set[str] = set()
        self._unflagged = False if mapping.unmentioned == "unflagged" else None
        self.reports = {
            name: SwitchReport(0, name, switch.closed, fault=False if name in self._flag_logged else self._unflagged)
            for name, switch in grid.switches.items()
        }

    def all_at(self, at: float, readings: deque[EventRecord]) -> list[SwitchReport]:
        """It first takes the readings that were made by then."""
        while readings and readings[0].at <= at:
            self.take(readings.popleft())
        return [replace(report, at=at) for report in self.reports.values()]

    def answer(self, device: Device, at: float) -> SwitchReport | None:
        return replace(self.reports[device.id], at=at) if device.kind == "switch" else None

    def take(self, record: EventRecord) -> SwitchReport:
        name, report = record.switch, self.reports[record.switch]
        changes: dict[str, Any] = {record.point: record.value}
        if record.point in ANALOG_POINTS:
            self._measuring.add(name)
        elif record.point == "closed" and record.value != report.closed:
            self._forget_measurements()
            changes |= self._with_position(name, closed=bool(record.value))
        elif record.point not in ("closed", "direction"):
            channels = self._channels.setdefault((name, record.point), set())
            (channels.add if record.value else channels.discard)(record.channel)
            changes[record.point] = bool(channels)
            if record.point == "fault" and not channels:
                changes["direction"] = None if report.fault else report.direction
        self.reports[name] = replace(self.reports[name], at=record.at, **changes)
        return self.reports[name]

    def _with_position(self, name: str, *, closed: bool) -> dict[str, object]:
        changes: dict[str, object] = {}
        if name not in self._flag_logged and self._grid.switches[name].clears_faults:
            # A breaker that opens with no flag of its own in the log does not thereby deny the fault.
            changes["fault"] = self._unflagged if closed else None
        if closed:
            for point in ("lockout", "load_shed"):
                if self._channels.pop((name, point), None):
                    changes[point] = False
        return changes

    def _forget_measurements(self) -> None:
        """They were made before the switching. Only a source's voltage outlasts it."""
        for name in self._measuring:
            at_source = self._grid.zones[self._grid.switch_zones[name][0]].sources
            stale: dict[str, Any] = {point: None for point in ANALOG_POINTS if not (at_source and point == "v_pu")}
            self.reports[name] = replace(self.reports[name], **stale)
        self._measuring.clear()


def replay_log(grid: Grid, log: EventLog, mapping: SiteMapping, settings: ControlSettings) -> Replay:
    if not log.records:
        return Replay(grid, "log", 0, (), notes=(*log.notes, "there are no events to replay"))
    settings = settings.model_copy(update={"mode": "advisory", "feeder_modes": {}, "stale_s": _NEVER_STALE_S})
    slowest_flag_s = max(stated_timing(grid, settings, Device("switch", name)).flag_delay_s for name in grid.switches)
    quiet_s = settings.lockout_wait_s + settings.reclose_wait_s + 2 * (settings.report_wait_s + slowest_flag_s)
    opening_state = _opening_snapshot(log.records, grid)
    tidy = lined_up(log.records[len(opening_state) :], grid, settings)
    devices = _Devices(grid, log.records, mapping)
    for record in opening_state:
        devices.take(record)
    start = min([log.records[0].at, *(record.at for record in tidy.records[:1])]) - quiet_s
    agent = VirtualAgent(grid, settings)
    chronicle = Chronicle(grid, agent.machine.view(), settings.utc_offset_h, one_for_each_fault=True)
    player = Player(agent, chronicle, start)
    player.answer = devices.answer
    player.skip_to([Started(start), *devices.all_at(start, deque())])
    lead_s = settings.estimate_every_s + _ESTIMATE_S
    changes, readings = _apart(tidy.records)
    for at, together in groupby(changes, lambda record: record.at):
        records = list(together)
        if at - player.now > quiet_s + lead_s:
            player.advance(player.now + quiet_s)
            player.skip_to(devices.all_at(at - lead_s, readings))
        # A set flag counts only if it was clear just before the trip, and a clear one only if reported after it.
        moves = any(record.point in ("closed", "lockout", "v_pu") for record in records)
        if moves:
            player.advance(at - _JUST_BEFORE_S)
            player.skip_to(devices.all_at(player.now, readings))
        for record in records:
            player.give(devices.take(record))
        if not moves:
            continue
        for report in devices.all_at(at, readings):
            player.give(report)
    player.advance(player.now + quiet_s)
    view = agent.machine.view()
    lead = {"watching": "not taken for a fault", "holding": "at the log's end the agent holds"}.get(view.phase)
    incidents = chronicle.incidents(until=log.records[-1].at)
    notes = (*log.notes, *tidy.notes, *([f"{lead}: {view.reason}"] if lead and view.reason else []))
    return Replay(grid, "log", len(log.records), tuple(incidents), tuple(chronicle.momentary), notes=notes)


def _apart(records: Sequence[EventRecord]) -> tuple[list[EventRecord], deque[EventRecord]]:
    """The changes, and the routine readings. Months of those matter only just before a change."""
    changes: list[EventRecord] = []
    readings: deque[EventRecord] = deque()
    dead: set[str] = set()
    for record in records:
        is_dead = isinstance(record.value, float) and record.value < _DEAD_PU
        if crosses := record.point == "v_pu" and is_dead != (record.switch in dead):
            dead ^= {record.switch}
        (changes if crosses or record.point not in ANALOG_POINTS else readings).append(record)
    return changes, readings


def _opening_snapshot(records: Sequence[EventRecord], grid: Grid) -> Sequence[EventRecord]:
    """Many exports begin with the state of every point. It shows by rows that change nothing, and has no trip."""
    first = list(next(groupby(records, lambda record: record.at))[1])
    positions = [(grid.switches[record.switch], record.value) for record in first if record.point == "closed"]
    flagged = any(record.point in ("fault", "lockout") and record.value for record in first)
    tripped = flagged and any(switch.clears_faults and switch.closed and not closed for switch, closed in positions)
    as_normal = sum(switch.closed == closed for switch, closed in positions)
    return first if as_normal > 1 and not tripped else ()
