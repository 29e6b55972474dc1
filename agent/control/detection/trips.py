"""From the report of a trip to an `Opening`: when it may have happened, and how it stands to the others near it."""

from collections.abc import Sequence

from ..known import Known
from ..outbox import switch
from ..telemetry.records import SwitchRecord
from ..telemetry.supply import SupplyChange
from .causes import COUNTING_S
from .openings import CLEARING_S, ONE_FAULT_S, Opening

_OVERTAKEN_S = 0.25  # on links of no stated delay


def first(known: Known, name: str, shift: SupplyChange, unsettled: Sequence[Opening], *, watched: bool) -> Opening:
    """One inside the outage of an `unsettled` opening dates from that one."""
    now, record, timing = known.now, known.telemetry.switches[name], known.telemetry.timing(switch(name))
    earliest = record.seen_closed_at if record.lost_touch_since_closed and watched else record.sampled_at
    undated = record.report is not None and record.report.ts is None
    if watched and undated and earliest - record.seen_closed_at < timing.recent_s:
        earliest = record.seen_closed_at  # read in its turn, it may have opened at any time since the last
    opening = Opening(
        name=name,
        at=now,
        earliest=earliest,
        supplied_at=record.seen_closed_at,
        seen=watched,
        after_a_gap=record.lost_touch_since_closed,
        last_trip_at=now,
        stamp=known.telemetry.stamp(name),
        first_stamp=known.telemetry.stamp(name),
        after_a_pole=record.poles_agreed_at == now and _pole_had_tripped_alone(record, now),
        tagged=switch(name) in known.telemetry.tagged,
        cut_off=set(shift.darkened) or known.supply.beyond(name, across=()) or known.supply.dark_beside(name),
    )
    for above in unsettled:
        if opening.cut_off & above.cut_off and not shift.darkened >= above.cut_off:
            opening.at, opening.earliest, opening.seen = above.at, above.earliest, above.seen
            opening.supplied_at = above.supplied_at
            opening.in_dead_time |= now - above.last_trip_at <= COUNTING_S + timing.latency_s
            if known.grid.switches[name].has_relay and not above.is_source:  # its report may only have come later
                was_first = record.sampled_at < above.last_trip_at - ONE_FAULT_S
                above.after_another |= was_first or _is_stamped_earlier(opening, above)
    if watched and known.grid.switches[name].has_relay:
        _note_overtaking(known, opening, unsettled)
    sides = known.grid.switch_zones[name]
    in_an_outage = any(not above.cut_off.isdisjoint(sides) for above in unsettled)
    opening.seemed_unsupplied = watched and not (shift.darkened or in_an_outage) and known.supply.dark.issuperset(sides)
    opening.after_another = _follows_another(known, opening, unsettled)
    return opening


def count_another(
    known: Known, opening: Opening, shift: SupplyChange, unsettled: Sequence[Opening], *, watched: bool
) -> None:
    """It has reclosed, and tripped again."""
    telemetry, name = known.telemetry, opening.name
    record = telemetry.switches[name]
    if record.made_at - opening.reclosed_at > known.settings.reclaim_s:
        opening.first_sequence_trips = opening.first_sequence_trips or opening.trips
    opening.trips, opening.last_trip_at, opening.stamp = opening.trips + 1, known.now, telemetry.stamp(name)
    opening.seen &= watched
    opening.after_a_gap |= record.lost_touch_since_closed
    opening.cut_off |= shift.darkened
    opening.tagged |= switch(name) in telemetry.tagged
    opening.after_another |= _follows_another(known, opening, unsettled)


def unnoticed(known: Known, name: str, at: float, reclose: SupplyChange) -> Opening:
    opening = Opening(name=name, at=at, earliest=at, supplied_at=at, seen=True, last_trip_at=at)
    opening.cut_off, opening.reclosed_at = set(reclose.energised), known.telemetry.switches[name].made_at
    return opening


def dead_for_s(known: Known, opening: Opening, unsettled: Sequence[Opening]) -> float | None:
    """The longest that both its sides may have been dark. The report of their outage took its time too."""
    outages = filter(None, map(known.supply.state.outages.get, known.grid.switch_zones[opening.name]))
    above = (other.name for other in unsettled if not other.is_source and other.cut_off & opening.cut_off)
    link_s = max((known.telemetry.timing(switch(name)).latency_s for name in above), default=0.0)
    return min((known.now - outage.last_live_at + link_s for outage in outages), default=None)


def _note_overtaking(known: Known, trip: Opening, unsettled: Sequence[Opening]) -> None:
    """A switch beyond may have opened in this trip's dead time, though it was heard first."""
    within_s = known.telemetry.timing(switch(trip.name)).latency_s + _OVERTAKEN_S
    for inner in unsettled:
        is_beyond = not inner.is_source and not trip.cut_off.isdisjoint(known.grid.switch_zones[inner.name])
        inner.in_dead_time |= is_beyond and known.now - inner.last_trip_at <= within_s


def _pole_had_tripped_alone(record: SwitchRecord, now: float) -> bool:
    """Whether the open pole was an event of its own, and no part of the sequence that has now opened the others."""
    had_locked_out = record.pole_opened_at <= record.lockout_at < now - ONE_FAULT_S
    poles = (record.report and record.report.poles) or ()
    on_another_phase = any(pole.fault and pole.phase not in record.first_open_poles for pole in poles)
    open_for_s = now - record.pole_opened_at
    if record.clock.last_ts is not None and record.pole_opened_ts is not None:  # a slow link can bunch its reports
        open_for_s = max(open_for_s, record.clock.last_ts - record.pole_opened_ts)
    return had_locked_out or open_for_s > (ONE_FAULT_S if on_another_phase else CLEARING_S)


def _is_stamped_earlier(one: Opening, other: Opening) -> bool:
    """Trips that were apart can be heard together, where the links differ."""
    pairs = (one.first_stamp, other.first_stamp), (one.stamp, other.stamp)
    return any(own is not None and theirs is not None and own < theirs - ONE_FAULT_S for own, theirs in pairs)


def _follows_another(known: Known, opening: Opening, unsettled: Sequence[Opening]) -> bool:
    """One that has reclosed may have tripped at any time, since reports can come in a bunch."""
    return any(
        other.last_trip_at < opening.last_trip_at - ONE_FAULT_S
        or _is_stamped_earlier(other, opening)
        or other.name not in known.supply.opened
        for other in unsettled
        if other is not opening and other.cut_off and not other.is_source and known.grid.switches[other.name].has_relay
        if opening.cut_off.intersection(known.grid.switch_zones[other.name]) - other.cut_off
    )
