"""From an uncommanded opening to its cause."""

from ...grid.state import Device
from ..known import Known
from ..outbox import Wait, switch
from .flags import Flags
from .openings import CLEARING_S, TOGETHER_S, OpenCause, Opening
from .voltage import METER_S, VoltageWatch

COUNTING_S = 5.0
"""A sectionalizer opens within this of the trip that it counted."""
_WITH_ITS_FLAG_S = 0.5
_WITH_THE_VOLTAGE_S = 0.75
"""A breaker that surely opened later than this after its source was lost may have been opened by hand."""


def cause_at_once(known: Known, flags: Flags, opening: Opening, *, dead_for_s: float | None) -> OpenCause | None:
    """What the report of the opening shows by itself. `dead_for_s` is how long both sides had been dark."""
    name = opening.name
    element, record = known.grid.switches[name], known.telemetry.switches[name]
    lockout = record.report.lockout if record.report else None
    if record.report and record.report.load_shed:
        return OpenCause.LOAD_SHED
    if record.local and not (lockout is not None and _flagged_as_it_opened(flags, opening)):
        return OpenCause.ON_PURPOSE
    if element.loop_scheme_s is not None and dead_for_s is not None and dead_for_s >= element.loop_scheme_s / 2:
        return OpenCause.LOOP_SCHEME
    may_have_tripped = element.clears_faults or element.kind == "sectionalizer" or lockout
    return None if may_have_tripped and record.report and not record.cut_off else OpenCause.ON_PURPOSE


def _flagged_as_it_opened(flags: Flags, opening: Opening) -> bool:
    """An earlier flag may be of a fault that another device has cleared."""
    return flags.is_new(opening.name, opening) and flags.raised[opening.name].at >= opening.earliest - _WITH_ITS_FLAG_S


def cause_of(
    known: Known, watch: tuple[Flags, VoltageWatch], opening: Opening, others: list[Opening]
) -> OpenCause | Wait | None:
    """None for a reclose that has held. `others` are the other openings on its circuit that are not left open."""
    (flags, voltage), name, settings = watch, opening.name, known.settings
    device, record = switch(name), known.telemetry.switches[name]
    timing, report = known.telemetry.timing(device), record.report
    if known.telemetry.is_held_up(device):
        return Wait(f"{name} is sending old reports", words={device: record.heard_at})
    if record.closed:
        # A sectionalizer that opened in the dead time may be on a slower link.
        counting = (n for n in known.switches_at(opening.cut_off) if known.grid.switches[n].kind == "sectionalizer")
        link_s = max(known.telemetry.timing(switch(other)).latency_s for other in (name, *counting))
        held_at = record.moved_at + settings.reclaim_s + link_s
        if known.now < held_at or record.cut_off:
            until = held_at if known.now < held_at else None
            return Wait(
                f"waiting to see {name}'s reclose hold", until, {device: record.moved_at} if record.cut_off else {}
            )
        words = dict.fromkeys(filter(known.polling.is_expected, unheard_above(known, name)), record.moved_at)
        return Wait(f"waiting to learn whether {name} has supply", words=words) if words else None
    if report and report.load_shed:
        return OpenCause.LOAD_SHED
    area = sorted({name, *known.switches_at(opening.cut_off)})
    if not any(flags.is_new(other, opening) for other in area) and opening.trips == 1:
        if report and report.lockout is not False:
            voltage.note_dead_busbar(name, opening.at, watched=opening.seen)
        if _opened_with_its_busbar(known, opening, others):
            return OpenCause.SUPPLY_LOST
        return _wait_for_a_sign(known, watch, opening, area) or _unflagged(known, opening)
    if not known.grid.switches[name].has_relay:
        own_flag = None if flags.is_new(name, opening) else _wait_for_a_sign(known, watch, opening, [name])
        return own_flag or _sectionalized(known, flags, opening)
    if report and report.lockout and record.lockout_at >= opening.at - CLEARING_S:  # an older one is stuck
        return OpenCause.LOCKED_OUT
    denies = report is not None and report.lockout is False
    given_up_at = opening.last_trip_at + (settings.lockout_wait_s if denies else settings.reclose_wait_s)
    if known.now < given_up_at:
        reason = f"waiting for {name} to reclose or lock out" if denies else f"waiting to see whether {name} recloses"
        return Wait(reason, given_up_at, {device: opening.last_trip_at + timing.answer_s} if denies else {})
    # Its reclose may be on its way, or lost.
    since = given_up_at - (0.0 if timing.latency_s or timing.is_seldom else timing.answer_s)
    if record.sampled_at < since or record.cut_off:
        if known.polling.is_expected(device):
            return Wait(f"waiting to see whether {name} recloses", words={device: since})
        return OpenCause.SILENT_AFTER_TRIP
    if denies:
        return OpenCause.NO_LOCKOUT
    maybe_its_scheme = known.grid.switches[name].loop_scheme_s is not None and opening.trips == 1
    borrowed = (opening.after_another or maybe_its_scheme) and not flags.is_new(name, opening)
    return OpenCause.UNEXPLAINED if borrowed else OpenCause.LOCKED_OUT


def unheard_above(known: Known, name: str) -> list[Device]:
    """The protection that supplies a switch, and has not reported since that one last moved."""
    records = known.telemetry.switches
    above = (other for other in known.supply.protection_above(known.grid.switch_zones[name]) if other != name)
    heard_before = (other for other in above if records[other].report)
    return [switch(other) for other in heard_before if records[other].sampled_at < records[name].moved_at]


def _wait_for_a_sign(known: Known, watch: tuple[Flags, VoltageWatch], opening: Opening, area: list[str]) -> Wait | None:
    """A flag, or the loss of its busbar."""
    (flags, voltage), name = watch, opening.name
    reason = f"waiting to learn why {name} opened"
    words = {
        switch(other): since
        for other in area
        if flags.has_indicator(other) and known.polling.is_expected(switch(other))
        if known.telemetry.switches[other].sampled_at < (since := flags.clear_from(other, opening, opening.at))
    }
    record, since = known.telemetry.switches[name], opening.last_trip_at + METER_S
    if record.seen_live_at == record.sampled_at < since and known.polling.is_expected(switch(name)):
        words.setdefault(switch(name), since)  # a busbar that is still live then did not take it out
    until = opening.last_trip_at + TOGETHER_S + known.telemetry.timing(switch(name)).latency_s
    if words or known.now < until:
        return Wait(reason, until if known.now < until else None, words)
    supplied = [zone for zone in known.grid.switch_zones[name] if zone in known.feeders.stations]
    dead = (other for other in voltage.missing if known.grid.switch_zones[other][0] in supplied)
    return next((wait for other in dead if isinstance(wait := voltage.lost_source(other), Wait)), None)


def _unflagged(known: Known, opening: Opening) -> OpenCause:
    return OpenCause.UNEXPLAINED if known.grid.switches[opening.name].clears_faults else OpenCause.ON_PURPOSE


def _opened_with_its_busbar(known: Known, opening: Opening, others: list[Opening]) -> bool:
    """Bus or transformer protection opens the incomer and the feeder breakers together, and recloses none."""
    grid, stations = known.grid, known.feeders.stations
    outlived_it = known.telemetry.switches[opening.name].seen_live_at >= opening.last_trip_at + METER_S
    fed_otherwise = opening.cut_off and opening.cut_off.isdisjoint(known.supply.dark)
    if outlived_it or fed_otherwise or not grid.switches[opening.name].has_relay:
        return False
    busbars = {zone for zone in grid.switch_zones[opening.name] if zone in stations and zone in known.supply.dark}
    for other in others:
        if other.is_source:
            may_be_later = not opening.seen or opening.earliest > other.last_trip_at + _WITH_THE_VOLTAGE_S
            shares_a_busbar = bool(busbars & other.cut_off) and not may_be_later
        else:
            feeds = bool(busbars.intersection(grid.switch_zones[other.name]))
            one_feeds_the_other = bool(busbars & (opening.cut_off | other.cut_off))
            tripped_once = grid.switches[other.name].has_relay and other.trips == 1
            shares_a_busbar = feeds and one_feeds_the_other and tripped_once
        names = (opening.name,) if other.is_source else (opening.name, other.name)
        within_s = TOGETHER_S + max(known.telemetry.timing(switch(name)).latency_s for name in names)
        stamps = opening.first_stamp, other.first_stamp
        stamped_apart = stamps[0] is not None and stamps[1] is not None and abs(stamps[0] - stamps[1]) > TOGETHER_S
        if shares_a_busbar and not stamped_apart and abs(other.last_trip_at - opening.last_trip_at) <= within_s:
            return True
    return False


def _sectionalized(known: Known, flags: Flags, opening: Opening) -> OpenCause | Wait:
    """It must have carried the fault current, and have opened straight after a trip. Else it is someone's hand."""
    name = opening.name
    if known.grid.switches[name].kind == "fuse":
        return OpenCause.LOCKED_OUT
    if not flags.is_new(name, opening):
        return OpenCause.UNEXPLAINED
    within_s = COUNTING_S + known.telemetry.timing(switch(name)).latency_s
    counted = opening.in_dead_time or abs(opening.last_trip_at - flags.raised[name].heard_at) <= within_s
    if opening.seen and not counted:
        return OpenCause.ON_PURPOSE
    # The report of the trip that it counted may be on its way. If that was lost, the reclose must still hold.
    relays = map(switch, known.supply.protection_above(known.grid.switch_zones[name]))
    since = opening.last_trip_at + (known.settings.reclaim_s if opening.after_a_gap else 0.0)
    records = known.telemetry.records
    words = {relay: since for relay in relays if known.polling.is_expected(relay) and records[relay].sampled_at < since}
    return (
        Wait(f"waiting to see whether the line above {name} holds", words=words) if words else OpenCause.SECTIONALIZED
    )
