"""From a settled opening and its flags to a fault's suspect area."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from ...grid.state import Device
from ...location.flags import Flag
from ...location.locate import Area, FeedingSwitch, Infeed, Location, locate
from ..known import Known
from ..outbox import NO_SWITCH_REPORTS, Wait, listed, switch
from .flags import Flags
from .openings import ONE_FAULT_S, Closing, LocatedFault, OpenCause, Opening

_PROMPT_TRIP_S = 1.0  # protection that trips this soon after a close is taken to have tripped because of it
_PASSED = frozenset({"set", "forward"})
_UNSAID = frozenset({"silent", "missing"})


class CutOffArea(NamedTuple):
    """What an opening cut off, as it was fed."""

    area: Area
    two_sided: bool
    added_by: str | None = None
    """A switch that joined more to it between the first trip and the last."""


def section_of(
    known: Known, opening: Opening, others: Mapping[str, Opening], closings: Iterable[Closing] = ()
) -> CutOffArea | None:
    """It reaches past the `others`, which opened since. None if it is not known which side it fed."""
    grid, supply = known.grid, known.supply
    root = grid.bus_zone(opening.name) if opening.is_source else supply.fed_through(opening.name)
    dark_sides = [] if opening.is_source else [z for z in grid.switch_zones[opening.name] if z in supply.dark]
    if len(dark_sides) == 1:
        root = dark_sides[0]
    if root is None or root not in supply.dark or (opening.seemed_unsupplied and dark_sides[1:]):
        return None
    order, came_by, edges = [root], {root: None if opening.is_source else opening.name}, []
    two_sided = False
    for zone in order:
        for name, far in grid.zones[zone].switches:
            is_open = name in supply.opened
            if name == came_by[zone] or (is_open and name not in others):
                continue
            if far in came_by or far not in supply.dark:
                two_sided |= not is_open and name not in grid.station_switches
                two_sided |= (
                    is_open
                    and far not in came_by
                    and supply.fed_through(name) != far
                    and others[name].cause not in (OpenCause.LOOP_SCHEME, OpenCause.SECTIONALIZED)
                )
            elif not is_open or supply.fed_through(name) == far:
                came_by[far] = name
                order.append(far)
                edges.append(FeedingSwitch(name, zone, far))
    fuses = frozenset(edge.switch for edge in edges if grid.switches[edge.switch].kind == "fuse")
    inside = (closing for closing in closings if closing.switch in came_by.values() and closing.switch != opening.name)
    added_by = next((closing.switch for closing in inside if _came_between_trips(known, closing, opening)), None)
    return CutOffArea(Area(root, tuple(edges), fuses), two_sided, added_by)


def _came_between_trips(known: Known, closing: Closing, opening: Opening) -> bool:
    link_s = known.telemetry.timing(switch(closing.switch)).latency_s
    closed_from, trip_stamp = closing.at - link_s, opening.first_stamp
    heard_first = opening.earliest < closed_from - _PROMPT_TRIP_S or opening.at < closed_from - ONE_FAULT_S
    stamped_first = closing.stamp is not None and trip_stamp is not None and trip_stamp < closing.stamp
    return opening.trips > 1 and (heard_first or stamped_first)


def weigh(
    known: Known, flags: Flags, opening: Opening, section: CutOffArea, inner: Mapping[str, Opening], *, patient: bool
) -> LocatedFault | Wait:
    """`inner` are the switches of its area that opened too."""
    grid, area = known.grid, section.area
    names = [edge.switch for edge in area.edges]
    onset = flags.onset(opening, names if opening.is_source else [opening.name, *names])
    read = {name: flags.read(name, far, opening, onset) for name, _, far in area.edges}
    supply_lost = opening.cause == OpenCause.SUPPLY_LOST
    head: Flag = "set" if supply_lost else flags.read(opening.name, area.root, opening, onset)
    if head == "silent" and opening.trips == 1:  # only its own flag tells one trip from someone's opening
        device, report = switch(opening.name), known.telemetry.switches[opening.name].report
        if patient and known.polling.is_expected(device):
            words = {device: flags.clear_from(opening.name, opening, onset)}
            return Wait(f"waiting for flags from {opening.name}", words=words)
        head = "clear" if report and report.fault is False else head
    if supply_lost:
        # A fault beyond a breaker that did not trip on it, and shows no flag, did not take the supply.
        read |= {name: "clear" for name in names if grid.switches[name].has_relay and read[name] == "missing"}
    # An inner device that locked out saw fault current, whatever its flag says.
    tripped = [name for name, other in inner.items() if other.cause in (OpenCause.LOCKED_OUT, OpenCause.SECTIONALIZED)]
    read |= {name: "set" for name in tripped if read[name] in ("clear", "missing")}
    infeed = flags.infeed(names)
    silent = {switch(name): flags.clear_from(name, opening, onset) for name in names if read[name] == "silent"}
    location = locate(infeed, area, head, read, {device.id for device in silent if known.polling.is_expected(device)})
    if patient and (wait := _wait_for_flags(known, opening, location, silent)):
        return wait
    other_readings = _possible_denials(known, silent), _possibly_new(known, flags, opening, area, read)
    for other_reading in filter(None, other_readings):
        other = locate(infeed, area, head, read | other_reading)
        if other.zones - location.zones:
            location = Location(other.zones | location.zones, doubts=other.doubts)
    ties = known.switches_at(set(area.zones)).difference(names, [opening.name]) & known.supply.opened
    if any(grid.switches[name].has_relay and flags.is_new(name, opening) for name in ties):
        section = section._replace(two_sided=True)  # that one closed and tripped between two reports
    location = _widened(known, opening, section, (infeed, read, location), inner)
    for earlier in (inner[name] for name in tripped if inner[name].last_trip_at < opening.earliest - ONE_FAULT_S):
        own = _located_alone(flags, infeed, area.beyond(earlier.name), earlier)
        location = Location(location.zones | own.zones, doubts=tuple(dict.fromkeys((*location.doubts, *own.doubts))))
    dark = frozenset(area.zones)
    stations = dark & known.feeders.stations if supply_lost else frozenset()
    lone = {name for name, other in inner.items() if other.cause == OpenCause.LOCKED_OUT and other.trips == 1}
    beyond = [name for name, flag in read.items() if flag in _PASSED and name not in lone]
    return LocatedFault(
        at=opening.at,
        tripped=None if opening.is_source else opening.name,
        source=opening.name if opening.is_source else None,
        suspects=location.zones | stations,
        doubts=location.doubts,
        area=area,
        head=head,
        flags=read,
        never_energised=dark,
        last_trip_at=opening.last_trip_at,
        stamp=opening.stamp,
        locked_out_at=opening.locked_out_at,
        like_shedding=opening.cause == OpenCause.LOCKED_OUT and opening.trips == 1 and not beyond,
    )


def _possible_denials(known: Known, silent: Mapping[Device, float]) -> dict[str, Flag]:
    """Over a slow link, a clear flag that came after the fault may be from before it or not. Both are allowed for."""
    records = ((device.id, known.telemetry.switches[device.id], since) for device, since in silent.items())
    return {name: "clear" for name, r, since in records if r.heard_at >= since and r.report and r.report.fault is False}


def _possibly_new(
    known: Known, flags: Flags, opening: Opening, area: Area, read: Mapping[str, Flag]
) -> dict[str, Flag]:
    """A flag that rose in this outage may be an earlier event's or not. Both are allowed for."""
    old = ((name, far, known.telemetry.switches[name]) for name, _, far in area.edges if read[name] == "old")
    return {name: flags.directed(name, far) for name, far, r in old if r.flag and r.flag_changed_at >= opening.earliest}


def _located_alone(flags: Flags, infeed: Infeed, area: Area, opening: Opening) -> Location:
    """The fault of a device that locked out before the one above it. Its flags are too early to count for that one."""
    onset = flags.onset(opening, [opening.name, *(edge.switch for edge in area.edges)])
    return locate(infeed, area, "set", {name: flags.read(name, far, opening, onset) for name, _, far in area.edges})


def _wait_for_flags(known: Known, opening: Opening, location: Location, silent: dict[Device, float]) -> Wait | None:
    if location.awaited:
        known.outbox.expect(Wait("", words=silent))
        words = {device: since for device, since in silent.items() if device.id in location.awaited}
        return Wait(f"waiting for flags from {listed(sorted(location.awaited))}", words=words)
    until = opening.at + known.settings.report_wait_s
    if silent and not opening.seen and len(location.zones) > 1 and known.now < until:
        # The tripped device has only just been heard again, and those that share its gateway may follow.
        return Wait(f"waiting for flags from {listed(sorted(device.id for device in silent))}", until, silent)
    if known.polling.is_blind:
        return Wait(NO_SWITCH_REPORTS)
    if len(location.zones) > 1 and (since := known.polling.link_in_doubt(silent)) is not None:
        heard = filter(known.telemetry.is_in_touch, map(switch, sorted(known.switches_at(opening.cut_off))))
        return Wait("waiting to learn whether the link is up", words=dict.fromkeys(heard, since))
    return None


def _widened(
    known: Known,
    opening: Opening,
    section: CutOffArea,
    reading: tuple[Infeed, dict[str, Flag], Location],
    inner: Mapping[str, Opening],
) -> Location:
    """For the cases in which the flags may tell of more than one fault, or of more than one supply."""
    (infeed, read, location), area = reading, section.area
    if section.two_sided:
        return Location(frozenset(area.zones), doubts=("the fault was fed from two sides",))
    cut = [
        name
        for name, other in inner.items()
        if other.cause != OpenCause.LOCKED_OUT and not opening.is_source and read[name] in _PASSED
        if _may_have_opened_first(known, other, opening)
    ]
    if cut:
        why = f"it tripped again with {min(cut)} open, so there may be another fault"
    elif opening.trips > opening.first_sequence_trips > 0:
        why = f"{opening.name} was closed and tripped again much later, so there may be another fault"
    elif section.added_by:
        why = f"it had begun to trip before {section.added_by} closed, so there may be another fault"
    elif opening.after_a_pole:
        why = f"a pole of {opening.name} was open already, so there may be another fault"
    elif opening.after_another:
        why = f"{opening.name} tripped after a device beyond it"
    elif relay := _unheard_protection(known, opening, area, read):
        why = f"{relay} saw fault current, and nobody heard whether it tripped first"
    else:
        return location
    # The flags of an earlier trip may hide a second fault anywhere along their path.
    passed: dict[str, Flag] = {name: "old" for name, flag in read.items() if flag in _PASSED}
    second = locate(infeed, area, "set", read | passed)
    return Location(location.zones | second.zones, doubts=(*location.doubts, why))


def _may_have_opened_first(known: Known, inner: Opening, opening: Opening) -> bool:
    if opening.after_a_gap or not opening.seen:
        return True
    if inner.cause == OpenCause.SECTIONALIZED and not known.telemetry.switches[opening.name].shows_lockout:
        return True  # a shot can be too brief to be reported, and only a lockout dates the last one
    link_s = known.telemetry.timing(switch(inner.name)).latency_s
    return before_last_trip(opening, inner.last_trip_at - link_s, inner.stamp)


def before_last_trip(tripped: Opening | LocatedFault, earliest: float, stamp: float | None) -> bool:
    """Whether something may have come first. Over slow links only good time stamps can rule that out."""
    if stamp is not None and tripped.stamp is not None:
        return stamp < tripped.stamp - ONE_FAULT_S
    return tripped.last_trip_at is not None and earliest < tripped.last_trip_at - ONE_FAULT_S


def _unheard_protection(known: Known, opening: Opening, area: Area, read: Mapping[str, Flag]) -> str | None:
    """A relay on the flagged path, which may have tripped and reclosed while it or the agent was out of touch."""
    was_deaf = opening.after_a_gap or not opening.seen
    for name, flag in read.items():
        if not known.grid.switches[name].has_relay:
            continue
        if flag in _PASSED and was_deaf:
            return name
        if flag == "silent" and any(read[edge.switch] in _PASSED for edge in area.beyond(name).edges):
            return name
    return None


def blamed(known: Known, fault: LocatedFault, opening: Opening, closings: Iterable[Closing]) -> LocatedFault:
    """If a close may have caused the trip, the flags may have misled: all that it energised is suspect."""
    timing = None if opening.is_source else known.telemetry.timing(switch(opening.name))
    for closing in closings:
        zones = closing.energised & fault.never_energised
        slowest_s = max(known.telemetry.timing(switch(closing.switch)).latency_s, timing.latency_s if timing else 0.0)
        blameless = fault.at - closing.at > _PROMPT_TRIP_S + slowest_s and fault.flags.get(closing.switch) == "clear"
        held_s = max(opening.supplied_at, opening.earliest - known.settings.stale_s if opening.seen else 0) - closing.at
        if zones and closing.by != "person" and held_s <= known.settings.report_wait_s and not blameless:
            doubt = f"it followed the closing of {closing.switch}"
            fault = replace(fault, suspects=fault.suspects | zones, doubts=(*fault.doubts, doubt))
    return fault


def with_late_flag(flags: Flags, fault: LocatedFault, name: str) -> LocatedFault | None:
    """The fault as a flag that came after its location leaves it. None if that flag is not its own."""
    if fault.area is None:
        return None
    beyond = fault.area.root if name == fault.tripped else None
    beyond = next((edge.far for edge in fault.area.edges if edge.switch == name), beyond)
    if beyond is None or beyond not in fault.never_energised:
        return None
    if name == fault.tripped or fault.flags[name] not in ("silent", "clear", "missing"):
        return fault
    read = fault.flags | {name: flags.directed(name, beyond)}
    location = locate(flags.infeed(read), fault.area, fault.head, read)
    fault = replace(fault, flags=read, like_shedding=False)
    if more := (location.zones & fault.never_energised) - fault.suspects:
        return replace(fault, suspects=fault.suspects | more, doubts=(*location.doubts, f"{name}'s flag came late"))
    return fault


def with_late_denials(known: Known, flags: Flags, fault: LocatedFault) -> LocatedFault:
    """A switch that had said nothing of its flag may say since that it saw no fault, against a flag beyond it."""
    if fault.area is None or fault.last_trip_at is None or _UNSAID.isdisjoint(fault.flags.values()):
        return fault
    denials: dict[str, Flag] = {}
    for name, _, far in fault.area.edges:
        if fault.flags[name] not in _UNSAID or not flags.has_indicator(name):
            continue
        record, since = known.telemetry.switches[name], flags.shows_by(name, fault.last_trip_at, fault.locked_out_at)
        says_clear = record.report is not None and record.report.fault is False and record.flag_changed_at < fault.at
        if far in fault.never_energised and says_clear and record.sampled_at >= since:
            denials[name] = "clear"
    if not denials:
        return fault
    read = fault.flags | denials
    location = locate(flags.infeed(read), fault.area, fault.head, read)
    more = (location.zones & fault.never_energised) - fault.suspects
    return replace(fault, flags=read, suspects=fault.suspects | more, doubts=location.doubts if more else fault.doubts)
