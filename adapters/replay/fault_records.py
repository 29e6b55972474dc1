"""From COMTRADE records to the flags and positions that a SCADA log would have held."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...agent.errors import InputError
from ...agent.grid.flow.powerflow import power_flow
from ...agent.grid.model import Grid
from ...agent.grid.topology import trace
from ..files.remarks import Remark
from .event_log import SAME_EVENT_S, EventLog, EventRecord
from .fault_current import CurrentFinding, find_fault_current
from .mapping import FLAG_POINTS, IGNORE, SiteMapping, SiteNames
from .point_names import is_overcurrent_pickup
from .waveforms import Waveforms, read_waveforms


@dataclass(frozen=True)
class _Sighting:
    """Fault current at one switch."""

    switch: str
    at: float
    ended_at: float
    recovered: bool
    """Load current flows at the record's end."""


def read_fault_records(
    paths: Sequence[Path], grid: Grid, mapping: SiteMapping, logged: Sequence[EventRecord]
) -> EventLog:
    """`logged` is what event logs say of the same time: with it, no trip has to be assumed."""
    log, names = EventLog(), SiteNames(grid, mapping)
    flow = power_flow(grid, grid.normal) if paths else None
    sightings, unflagged = [], []
    for path in paths:
        waves = read_waveforms(path, mapping)
        switch = _switch(path, waves, names, mapping)
        if switch == IGNORE:
            log.notes.append(f"{path.name}: passed over, since its recorder is not a switch of the network")
            continue
        pickup_a = grid.switches[switch].pickup_a or mapping.pickup_a
        found = _with_pickups(find_fault_current(waves, pickup_a, flow.switch_a(switch) if flow else 0), waves, mapping)
        log.notes.append(f"{path.name}: {switch} recorded {_in_words(found, waves, mapping)}")
        log.records += _status_records(waves, switch, mapping)
        if found.seen:
            at = waves.start + found.began_s
            sightings.append(_Sighting(switch, at, waves.start + found.ended_s, found.recovered))
            log.records.append(EventRecord(at, switch, "fault", True))
        else:
            unflagged.append(EventRecord(waves.start, switch, "fault", found.seen, path.name))
    log.records += _unflagged(unflagged, [*logged, *log.records], mapping)
    for event in _events(sightings):
        _complete(log, event, grid, [*logged, *log.records])
    log.records.sort(key=lambda record: record.at)
    return log


def _switch(path: Path, waves: Waveforms, names: SiteNames, mapping: SiteMapping) -> str:
    known_as = (path.name, f"{waves.station}/{waves.recorder}", waves.recorder, waves.station, path.stem)
    for name in known_as:
        if len(found := names.matches(name)) == 1:
            return found[0]
    if mapping.skip_unknown:
        return IGNORE
    advice = f'say which it is under [devices] in a mapping, as in "{known_as[1]}" = "S1"'
    raise InputError(str(path), f"the recorder {waves.recorder!r} at {waves.station!r} is not a switch; {advice}")


def _status_records(waves: Waveforms, switch: str, mapping: SiteMapping) -> Iterator[EventRecord]:
    for name, bits in waves.status:
        point = mapping.point_named(name) or IGNORE
        if (flag := point.removeprefix("not ")) in FLAG_POINTS and flag != "fault":
            for sample in (0, *(np.flatnonzero(np.diff(bits)) + 1)):
                at = waves.start + float(waves.times_s[sample])
                yield EventRecord(at, switch, flag, bool(bits[sample]) == (flag == point), name)


def _with_pickups(by_current: CurrentFinding, waves: Waveforms, mapping: SiteMapping) -> CurrentFinding:
    """A relay's own word adds to what the currents show."""
    pickups, standing = {}, []
    for name, bits in waves.status:
        stated = mapping.stated_point(name)
        is_set = ~bits if stated == "not fault" else bits
        if stated is None and is_overcurrent_pickup(name):
            # An element that is set from the start may be watching for load, so only its rise counts.
            standing += [name] * bool(bits[0])
            is_set = np.diff(bits.astype(int), prepend=1) > 0
        elif stated not in ("fault", "not fault"):
            continue
        if is_set.any():
            pickups[name] = float(waves.times_s[is_set.argmax()])
    if by_current.seen:
        return replace(by_current, began_s=min([by_current.began_s, *pickups.values()]))
    if pickups:
        said = f"an overcurrent pickup in {', '.join(pickups)}, with {by_current.said}"
        return CurrentFinding(True, said, min(pickups.values()), float(waves.times_s[-1]))
    if standing:
        return replace(by_current, said=f"{by_current.said}; {', '.join(standing)} was set from the start")
    return by_current


def _in_words(found: CurrentFinding, waves: Waveforms, mapping: SiteMapping) -> str:
    changing = (repr(name) for name, bits in waves.status if not mapping.point_named(name) and np.diff(bits).any())
    remark = Remark("passed over", (*waves.passed_over, *changing), in_full=True)
    parts = found.said, "so its flag is unknown" * (found.seen is None), str(remark) * bool(remark.elements)
    return "; ".join(filter(None, parts))


def _unflagged(records: list[EventRecord], known: list[EventRecord], mapping: SiteMapping) -> Iterator[EventRecord]:
    """The flags of the records with no fault current, where nothing else gives that switch's flag at the time."""
    doubted: set[str] = set()
    changes = [other for other in (*known, *records) if other.point in ("fault", "closed")]
    for record in sorted(records, key=lambda record: record.at):
        beside = [other for other in changes if abs(other.at - record.at) <= SAME_EVENT_S]
        said = {other.value for other in beside if (other.switch, other.point) == (record.switch, "fault")}
        # Recorders' clocks differ, and a flag must be known for what it is by the time of the trip.
        at = min(other.at for other in beside)
        if True in said or (record.value is False and None in said):
            continue
        if record.value is None:
            doubted.add(record.switch)
        if record.switch in doubted or mapping.unmentioned == "unknown":
            yield replace(record, at=at)


def _events(sightings: list[_Sighting]) -> list[list[_Sighting]]:
    events: list[list[_Sighting]] = []
    for seen in sorted(sightings, key=lambda seen: seen.at):
        if not events or seen.at - events[-1][-1].at > SAME_EVENT_S:
            events.append([])
        events[-1].append(seen)
    return events


def _complete(log: EventLog, event: list[_Sighting], grid: Grid, known: list[EventRecord]) -> None:
    """A record lasts a second or so. If nothing says what opened, the nearest breaker upstream is taken to have."""
    began, ended = event[0].at, max(seen.ended_at for seen in event)
    during = (record for record in known if began - SAME_EVENT_S <= record.at <= ended + SAME_EVENT_S)
    if any(r.point == "closed" and not r.value and r.switch not in grid.normal.opened for r in during):
        return
    topology = trace(grid, grid.normal)
    latest = {seen.switch: seen for seen in event}
    paths = {
        step[0]: [name for name, _ in topology.upstream(zone)]
        for zone, step in topology.feed.items()
        if step and step[0] in latest
    }
    deepest = max(paths, key=lambda name: len(paths[name]), default=None)
    breaker = next((name for name in paths.get(deepest or "", ()) if grid.switches[name].clears_faults), None)
    if deepest is None or breaker is None:
        log.notes.append(f"no breaker is upstream of {event[0].switch}, so no trip is assumed")
    elif latest[deepest].recovered:
        log.notes.append(f"load current flows at {deepest} after the fault, so no lockout is assumed")
        log.records += (EventRecord(ended + 1, switch, "fault", False) for switch in latest)
    else:
        log.notes.append(f"no record shows a switch opening, so {breaker} is taken to have tripped and locked out")
        states = ("fault", True), ("closed", False), ("lockout", True)
        log.records += (EventRecord(ended, breaker, point, value) for point, value in states)
