"""A log holds changes, late and from many clocks. This lines its flags up with the trips that they belong to."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...agent.control.settings import ControlSettings
from ...agent.grid.model import Grid
from .event_log import EventLog, EventRecord

_PICKUP_S = 2.0  # a flag this shortly before a trip is that trip's, whatever came earlier
_EARLY_S = 10.0
_LATE_S = 60.0
_SAME_FAULT_S = 60.0


def lined_up(records: Sequence[EventRecord], grid: Grid, settings: ControlSettings) -> EventLog:
    trips = _trip_times(records, grid)
    latch_s = settings.reclose_wait_s + 5
    keyed: list[tuple[float, int, EventRecord]] = []
    notes = []
    rises: dict[tuple[str, str], EventRecord] = {}
    is_set: set[tuple[str, str]] = set()
    held: dict[tuple[str, str], EventRecord] = {}
    for record in records:
        key = record.switch, record.channel
        if record.point in ("fault", "direction") and record.value:
            trip = _trip_of(record.at, trips)
            moved = record if trip is None else replace(record, at=trip)
            if record.point == "fault":
                if (clear := held.pop(key, None)) and clear.at < moved.at:
                    keyed.append((clear.at, 0, clear))
                elif key in is_set and trip is not None and moved.at > rises[key].at + _SAME_FAULT_S:
                    keyed.append((trip - 1, 0, replace(record, at=trip - 1, value=False)))  # its reset was not logged
                if trip is not None and key not in is_set and record.at - trip > settings.report_wait_s:
                    late = f"{record.switch}'s flag came {record.at - trip:.0f} s after the trip"
                    notes.append(f"{late}; live, the agent would have planned without it")
                rises[key] = moved
                is_set.add(key)
            keyed.append((moved.at, 0, moved))
        elif record.point == "fault" and key in is_set and record.at < rises[key].at + latch_s:
            held[key] = replace(record, at=rises[key].at + latch_s)  # a relay's pickup drops out with the current
            is_set.discard(key)
        elif record.point != "fault" or key not in held:
            keyed.append((record.at, 1, record))
            if record.point == "fault":
                is_set.discard(key)
    keyed += ((clear.at, 0, clear) for clear in held.values())
    return EventLog([record for *_, record in sorted(keyed, key=lambda entry: entry[:2])], notes)


def _trip_times(records: Sequence[EventRecord], grid: Grid) -> list[float]:
    """When a breaker or recloser opened. One that shows no sign of a fault counts only if none near it does."""
    openings = list(_openings(records, grid))
    signs: dict[str, list[float]] = {}
    for record in records:
        if record.point in ("fault", "lockout") and record.value:
            signs.setdefault(record.switch, []).append(record.at)
    sure = [record.at for record in openings if _any_near(signs.get(record.switch, []), record.at)]
    return sorted({*sure, *(record.at for record in openings if not _any_near(sure, record.at))})


def _openings(records: Sequence[EventRecord], grid: Grid) -> Iterator[EventRecord]:
    closed = {name: switch.closed for name, switch in grid.switches.items()}
    for record in records:
        if record.point == "closed":
            if closed[record.switch] and not record.value and grid.switches[record.switch].clears_faults:
                yield record
            closed[record.switch] = bool(record.value)


def _any_near(times: list[float], at: float) -> bool:
    index = bisect_left(times, at - _LATE_S)
    return index < len(times) and times[index] <= at + _LATE_S


def _trip_of(at: float, trips: list[float]) -> float | None:
    index = bisect_left(trips, at)
    ahead_s = trips[index] - at if index < len(trips) else float("inf")
    if index and at - trips[index - 1] <= _LATE_S and ahead_s > min(_PICKUP_S, at - trips[index - 1]):
        return trips[index - 1]
    return trips[index] if ahead_s <= _EARLY_S else None
