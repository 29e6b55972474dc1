"""Who is off, area by area, each with the one reason that keeps it off now."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from ..grid.customers import customers_of, loads_in, priority_names
from ..grid.network import Load
from ..grid.state import Device
from ..grid.topology import reach
from .guard import rules
from .guard.scene import Scene
from .incidents.incident import Incident, PlanInHand
from .incidents.register import Register
from .known import Known
from .outbox import switch
from .telemetry.records import control_key
from .view import OffArea, OffCause


class _Why(NamedTuple):
    cause: OffCause
    reason: str


def dark_by_incident(register: Register) -> dict[Incident | None, set[int]]:
    """The zones that are off, with those of no incident last. A tie line that is dead in any case is left out."""
    known = register.known
    left = known.supply.dark.difference(known.feeders.spare, *(incident.outage for incident in register.open))
    found: dict[Incident | None, set[int]] = {}
    for incident in register.open:
        beside = {zone for zone in left if not incident.feeders.isdisjoint(known.feeders.of([zone]))}
        found[incident], left = (incident.outage & known.supply.dark) | beside, left - beside
    return found | {None: left}


def shed_by_incident(register: Register) -> dict[Incident | None, list[tuple[Load, float]]]:
    """The loads that are shed on live sections, each with its share."""
    known = register.known
    found: dict[Incident | None, list[tuple[Load, float]]] = {}
    for control in known.telemetry.controls.values():
        share = control.setting.shed if control.setting else None
        if share and known.supply.is_live(known.grid.device_zone(control.device)):
            found.setdefault(register.at(control.device), []).append((known.grid.loads[control.device.id], share))
    return found


def off_areas(register: Register) -> Iterator[OffArea]:
    shed = shed_by_incident(register)
    for incident, zones in dark_by_incident(register).items():
        name = incident.id if incident else None
        reasons = _reasons_in(register, incident, zones) if incident else _reasons_elsewhere(register, zones)
        yield from _areas(register.known, reasons, name)
        yield from (_shed_area(register.known, load, share, name) for load, share in shed.get(incident, ()))


def _reasons_elsewhere(register: Register, zones: set[int]) -> dict[int, _Why]:
    reasons = dict.fromkeys(zones, _Why("unknown", "no fault is known, so the agent leaves it off"))
    reasons |= _barred(Scene(known=register.known, detection=register.detection, commands=register.commands), zones)
    for tripping, wait in register.detection.tripping:
        reasons |= dict.fromkeys(zones.intersection(tripping), _Why("undecided", wait.reason))
    return reasons


def _barred(scene: Scene, zones: Collection[int]) -> dict[int, _Why]:
    """By the first rule that bars each. A person can always grant a permit, so the want of one is no bar here."""
    found: dict[int, _Why] = {}
    if not zones:
        return found
    for rule in rules.RULES:
        if rule.name != "permit":
            for zone in set(rule.zones(scene)).intersection(zones) - found.keys():
                found[zone] = _Why("barred", _by_whom(scene, rule.name, zone) or f"it {rule.says}")
    return found


def _by_whom(scene: Scene, rule: str, zone: int) -> str | None:
    """The switch behind a bar, where there is one."""
    known = scene.known
    tagged = sorted(name for kind, name in known.telemetry.tagged if kind == "switch")
    match rule:
        case "opened on purpose":
            found = (str(opening) for opening in scene.detection.left_open() if zone in opening.cut_off)
        case "tag":
            found = (
                f"it is beside {name}, which is tagged" for name in tagged if zone in known.grid.switch_zones[name]
            )
        case "hot-line tag":
            relays = (name for name in tagged if known.grid.switches[name].has_relay)
            found = (f"it is under the hot-line tag on {name}" for name in relays if zone in known.supply.beyond(name))
        case _:
            return None
    return next(found, None)


def _reasons_in(register: Register, incident: Incident, zones: set[int]) -> dict[int, _Why]:
    """The more pressing reasons are given last, over the others."""
    scene = register.scene(incident, "advisory", as_if_approved=True)
    held = None if incident.way_back else incident.plan
    why = register.why_stopped(incident) or incident.reason or "the agent is planning"
    reasons = dict.fromkeys(zones, _Why("undecided", why))
    reasons |= _restored_by_the_plan(held) if held and incident.phase != "holding" else {}
    reasons |= dict.fromkeys(incident.interrupted, _Why("interrupted", "it was switched off for a transfer"))
    reasons |= _left_by_the_plan(scene, held, zones) if held else {}
    reasons |= _barred(scene, zones)
    for fault in incident.faults:
        text = "the fault may be here" if len(fault.suspects) > 1 else "the fault is here"
        reasons |= dict.fromkeys(fault.suspects, _Why("faulted", "its source is lost" if fault.source else text))
    return {zone: reasons[zone] for zone in zones}


def _restored_by_the_plan(held: PlanInHand) -> dict[int, _Why]:
    found: dict[int, _Why] = {}
    for index, (step, zones) in enumerate(zip(held.plan.sequence, held.energises, strict=True)):
        whose = "the crew's step" if step.crew else "step"
        if index in held.done:
            continue
        for zone in zones - found.keys():
            found[zone] = _Why("planned", f"it waits for {whose} {index + 1}, {step}")
    return found


def _left_by_the_plan(scene: Scene, held: PlanInHand, zones: set[int]) -> dict[int, _Why]:
    grid = scene.known.grid
    found: dict[int, _Why] = {}
    for area in held.plan.dark:
        within = zones.intersection(map(grid.bus_zone, area.buses))
        if area.cause == "limit":
            found |= dict.fromkeys(within, _Why("limit", area.reason))
        elif area.cause != "faulted":
            # A line between two switches has no bus, and goes with what is beside it.
            within |= {far for z in within for _, far in grid.zones[z].switches if not grid.zones[far].buses} & zones
            for piece in _pieces(scene.known, dict.fromkeys(within - scene.suspects)):
                found |= dict.fromkeys(piece, _Why("no_route", _why_no_route(scene, piece)))
    return found


def _why_no_route(scene: Scene, zones: list[int]) -> str:
    """The switch that is in the way: one that ties it to a fault, or else its way to a live section."""
    known, grid = scene.known, scene.known.grid
    edges = [(name, far) for zone in zones for name, far in grid.zones[zone].switches if far not in zones]
    for name, far in edges:
        if far in scene.suspects and name not in known.supply.opened and (why := _why_not_operated(scene, name)):
            return f"it cannot be cut off from the fault: {why}"
    for name, far in edges:
        if known.supply.is_live(far) and (why := _why_not_operated(scene, name)):
            return f"its way to a supply is barred: {why}"
    return "its only supply is through a section that must stay off"


def _why_not_operated(scene: Scene, name: str) -> str | None:
    element = scene.known.grid.switches[name]
    if element.locked:
        return f"{name} is locked"
    if objection := rules.why_barred(scene, [switch(name)], frozenset()):
        return objection.text
    return None if element.remote or scene.known.settings.policy.crew_stage else f"{name} has no remote control"


def _pieces(known: Known, marks: Mapping[int, object]) -> Iterator[list[int]]:
    """Neighbouring zones with the same mark."""
    left = set(marks)
    for zone in sorted(marks):
        if zone in left:
            piece = reach(known.grid, [zone], lambda near, _, far: far in marks and marks[far] == marks[near])
            left.difference_update(piece)
            yield sorted(piece)


def _areas(known: Known, reasons: Mapping[int, _Why], incident: str | None) -> Iterator[OffArea]:
    grid, state, outages = known.grid, known.demand.warm_state(), known.supply.state.outages
    for zones in _pieces(known, reasons):
        loads = loads_in(grid, zones)
        yield OffArea(
            zones=tuple(zones),
            switches=tuple(sorted(grid.boundary(zones), key=lambda name: name not in known.supply.opened)),
            cause=reasons[zones[0]].cause,
            reason=reasons[zones[0]].reason,
            kw=sum(max(grid.demand_kva(state, load).real, 0.0) for load in loads),
            customers=sum(map(customers_of, loads)),
            priority_loads=priority_names(loads),
            since=min((outages[zone].since for zone in zones if zone in outages), default=None),
            incident=incident,
        )


def _shed_area(known: Known, load: Load, share: float, incident: str | None) -> OffArea:
    """Customers whose load is shed only in part still have supply."""
    commanded = known.telemetry.controls[control_key(Device("load", load.id))].commanded
    how = "it is rejected" if share >= 1 else f"{share:.0%} of it is shed"
    why = "to keep its feeder within limits" if commanded and commanded.shed else "by someone else"
    return OffArea(
        zones=(),
        switches=(),
        cause="shed",
        reason=f"{how}, {why}",
        kw=share * max(known.grid.demand_kva(known.demand.warm_state(), load).real, 0.0),
        customers=customers_of(load) if share >= 1 else 0,
        priority_loads=tuple(name if share >= 1 else f"{name} (in part)" for name in priority_names([load])),
        since=known.demand.state.rejected_since.get(load.id),
        incident=incident,
        load=load.id,
    )
