"""From COMTRADE records to the flags and positions that a SCADA log would have held."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ...agent.grid.topology import trace
from .event_log import EventLog, Record
from .mapping import FLAG_POINTS, IGNORE, SiteMapping, SiteNames
from .waveforms import Waveforms, read_waveforms

_OVERCURRENT = re.compile(r"(50|51|67)(?!.*(bf|bl))", re.IGNORECASE)
_FAULT_OVER_LOAD = 2.5
_LEAST_FAULT_A = 100.0
_DEAD_SHARE = 0.02
_SAME_EVENT_S = 60.0


@dataclass(frozen=True)
class _Sighting:
    """Fault current at one switch."""

    switch: str
    at: float
    ended_at: float
    recovered: bool
    """Load current flows at the record's end."""


def read_fault_records(paths: Sequence[Path], grid: Grid, mapping: SiteMapping, logged: Sequence[Record]) -> EventLog:
    """`logged` is what event logs say of the same time: with it, no trip has to be assumed."""
    log, names = EventLog(), SiteNames(grid, mapping)
    sightings = []
    for path in paths:
        waves = read_waveforms(path, mapping)
        switch = _switch(path, waves, names, mapping)
        if switch == IGNORE:
            log.notes.append(f"{path.name}: passed over, since its recorder is not a switch of the network")
            continue
        records = list(_status_records(waves, switch, mapping))
        sighting, said = _sighting(waves, switch, records, grid.switches[switch].pickup_a or mapping.pickup_a)
        log.notes.append(f"{path.name}: {switch} recorded {said}")
        log.records += (record for record in records if record.point != "fault")
        if sighting:
            sightings.append(sighting)
            log.records.append(Record(sighting.at, switch, "fault", True))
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


def _status_records(waves: Waveforms, switch: str, mapping: SiteMapping) -> Iterator[Record]:
    for name, bits in waves.status.items():
        point = mapping.point_named(name) or ("fault" if _OVERCURRENT.match(name) else IGNORE)
        if (flag := point.removeprefix("not ")) in FLAG_POINTS:
            for sample in (0, *(np.flatnonzero(np.diff(bits)) + 1)):
                at = waves.start + float(waves.times_s[sample])
                yield Record(at, switch, flag, bool(bits[sample]) == (flag == point), name)


def _sighting(
    waves: Waveforms, switch: str, status: list[Record], pickup_a: float | None
) -> tuple[_Sighting | None, str]:
    """From the currents, or from an overcurrent element's pickup. Also gives it in words."""
    picked_up = [record.at for record in status if record.point == "fault" and record.value]
    times = waves.start + waves.times_s
    rms_a = {name: _rms_over_a_cycle(waves, values) for name, values in waves.phase_currents_a.items()}
    worst_a = np.max(list(rms_a.values()), axis=0) if rms_a else np.zeros(len(times))
    load_a = min(float(worst_a[0]), waves.rated_a or np.inf)  # a record may begin in mid-fault
    threshold_a = pickup_a or max(_FAULT_OVER_LOAD * load_a, _LEAST_FAULT_A)
    over = np.flatnonzero(worst_a >= threshold_a)
    # Without a stated threshold, current that starts from nothing and stays is a switch closing onto load.
    closes = worst_a[0] < _DEAD_SHARE * worst_a.max() and worst_a[-1] >= threshold_a
    if closes and pickup_a is None and worst_a[-1] < _FAULT_OVER_LOAD * (waves.rated_a or np.inf):
        over = over[:0]
    most = f"at most {worst_a.max():,.0f} A" if rms_a else "no phase current"
    if len(over):
        phases = ", ".join(name for name, values in rms_a.items() if values.max() >= threshold_a)
        recovered = _DEAD_SHARE * threshold_a < worst_a[-1] < threshold_a
        seen = _Sighting(switch, min([float(times[over[0]]), *picked_up]), float(times[over[-1]]), bool(recovered))
        return seen, f"fault current of {worst_a.max():,.0f} A in {phases}, against a threshold of {threshold_a:,.0f} A"
    if picked_up:
        return _Sighting(switch, min(picked_up), float(times[-1]), False), f"an overcurrent pickup, with {most}"
    return None, f"no fault current: {most}"


def _rms_over_a_cycle(waves: Waveforms, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of the cycle that ends at each sample. The first cycle's samples all get that cycle's."""
    times = waves.times_s
    last = np.maximum(
        np.arange(len(times)), min(np.searchsorted(times, times[0] + waves.cycle_s * 0.999), len(times)) - 1
    )
    first = np.searchsorted(times, times[last] - waves.cycle_s * 0.999)
    summed = np.concatenate(([0.0], np.cumsum(values**2)))
    rms: NDArray[np.float64] = np.sqrt(np.maximum(summed[last + 1] - summed[first], 0) / (last + 1 - first))
    return rms


def _events(sightings: list[_Sighting]) -> list[list[_Sighting]]:
    events: list[list[_Sighting]] = []
    for seen in sorted(sightings, key=lambda seen: seen.at):
        if not events or seen.at - events[-1][-1].at > _SAME_EVENT_S:
            events.append([])
        events[-1].append(seen)
    return events


def _complete(log: EventLog, event: list[_Sighting], grid: Grid, known: list[Record]) -> None:
    """A record lasts a second or so. If nothing says what opened, the nearest breaker upstream is taken to have."""
    began, ended = event[0].at, max(seen.ended_at for seen in event)
    during = (record for record in known if began - _SAME_EVENT_S <= record.at <= ended + _SAME_EVENT_S)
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
        log.records += (Record(ended + 1, switch, "fault", False) for switch in latest)
    else:
        log.notes.append(f"no record shows a switch opening, so {breaker} is taken to have tripped and locked out")
        states = ("fault", True), ("closed", False), ("lockout", True)
        log.records += (Record(ended, breaker, point, value) for point, value in states)
