"""Building the view."""

from dataclasses import fields

from ..grid.state import Device
from .alarms import Alarm, Alarms
from .attention import by_urgency
from .detection.openings import CLEARING_S, LocatedFault
from .effects import PublishStatus
from .guard import rules
from .guard.scene import Scene
from .incidents.incident import Incident, PlanInHand
from .incidents.phases import BY_URGENCY
from .incidents.planning import Planning
from .incidents.register import Register
from .off_areas import off_areas
from .outbox import NEVER, switch
from .view import (
    AlarmView,
    EstimateView,
    FaultView,
    FeederView,
    IncidentView,
    PlanView,
    Progress,
    SettingView,
    SwitchView,
    TagView,
    View,
)

_AT_THE_DEVICE = "the device"


def build_view(
    register: Register, planning: Planning, alarms: Alarms, status: PublishStatus | None, *, brief: bool = False
) -> View:
    known = register.known
    orders, telemetry, state = known.orders, known.telemetry, known.demand.present_state()
    estimate = known.demand.state.estimates[-1] if known.demand.state.estimates else None
    incidents = incident_views(register, planning)
    first, own_modes = next(iter(incidents), None), orders.feeder_modes
    faults = [fault for incident in register.open for fault in incident.faults]
    troubled = sorted(telemetry.state.out_of_touch | telemetry.failed | telemetry.tagged) if brief else ()
    shown = [name for kind, name in troubled if kind == "switch"] if brief else telemetry.switches
    return View(
        at=known.now,
        mode=orders.mode,
        phase=next(phase for phase in BY_URGENCY if phase == (status.phase if status else "watching")),
        reason=status.reason if status else "",
        needs_resume=bool(orders.state.abort or orders.state.feeder_aborts or any(i.hold for i in register.open)),
        state=state,
        unserved_kw=known.demand.dark_kw(),
        kept_dark=() if brief else _kept_dark(register),
        switches={name: _switch(register, name, faults) for name in shown},
        settings=tuple(
            SettingView(
                device=control.device,
                setting=known.grid.setting(state, control.device),
                heard_at=None if control.heard_at == NEVER else control.heard_at,
                stale=not telemetry.is_in_touch(control.device),
                tagged=control.tagged,
                local=control.local,
                failed=control.failed,
            )
            for control in telemetry.controls.values()
        ),
        feeders=tuple(
            FeederView(head, orders.zone_mode(zones[0]), own_modes.get(head), tuple(zones))
            for head, zones in known.feeders.zones.items()
        ),
        links=dict(telemetry.state.links),
        incident=first,
        plan=first.plan if first else None,
        command=next((incident.command for incident in incidents if incident.command), None),
        estimate=EstimateView(estimate.measured_at, estimate.load_kva, estimate.bad) if estimate else None,
        incidents=incidents,
        tripping=tuple(wait.reason for _, wait in register.detection.tripping if not known.is_open_ended(wait)),
        tags=tuple(tag for device in sorted(telemetry.tagged) for tag in _tags(register, device)),
        alarms=tuple(map(alarm_view, alarms.state.standing.values())),
        abort=orders.abort_on(set(known.feeders.zones)),
        inhibit=(inhibit.reason or "no reason given") if (inhibit := orders.state.inhibit) else None,
        off=() if brief else tuple(off_areas(register)),
        unseen_alarms=tuple(
            alarm_view(alarm) for alarm in alarms.state.ended if not alarm.acknowledged_by and alarm.priority != "low"
        ),
    )


def alarm_view(alarm: Alarm) -> AlarmView:
    return AlarmView(**{field.name: getattr(alarm, field.name) for field in fields(AlarmView)})


def incident_views(register: Register, planning: Planning) -> tuple[IncidentView, ...]:
    return tuple(_incident(register, planning, incident) for incident in by_urgency(register))


def _kept_dark(register: Register) -> tuple[int, ...]:
    scenes = [register.scene(incident, "advisory", as_if_approved=True) for incident in register.open]
    scenes = scenes or [Scene(known=register.known, detection=register.detection, commands=register.commands)]
    return tuple(sorted(frozenset.intersection(*map(rules.barred_zones, scenes)) - scenes[0].suspects))


def _switch(register: Register, name: str, faults: list[LocatedFault]) -> SwitchView:
    telemetry, device = register.known.telemetry, switch(name)
    record = telemetry.switches[name]
    is_evidence = name in register.detection.flags.raised or any(
        record.flag_changed_at >= fault.at - CLEARING_S and fault.flags.get(name) != "old" for fault in faults
    )
    return SwitchView(
        closed=record.report.closed if record.unknown and record.report else record.closed,
        report=record.report,
        stale=telemetry.reports(device) and not telemetry.is_in_touch(device),
        tagged=device in telemetry.tagged,
        local=record.local,
        failed=record.failed,
        unknown=record.unknown,
        old_flag=record.flag and not is_evidence,
    )


def _tags(register: Register, device: Device) -> list[TagView]:
    if device.kind != "switch":
        return []
    record = register.known.telemetry.switches[device.id]
    own = [TagView(device.id, tag.by, tag.reason, tag.at) for tag in filter(None, [record.operator_tag])]
    return own + [TagView(device.id, _AT_THE_DEVICE, "", record.tagged_at)] * record.tagged


def _incident(register: Register, planning: Planning, incident: Incident) -> IncidentView:
    known, sent = register.known, register.commands.in_flight(incident.id)
    healthy = (incident.outage - incident.suspects) & known.supply.dark
    ends_at = min([incident.permit.ends_at, *(incident.permit.zones.get(zone, NEVER) for zone in healthy)])
    permitted = known.now < ends_at
    return IncidentView(
        id=incident.id,
        opened_at=incident.opened_at,
        faults=tuple(_fault(register, fault) for fault in incident.faults),
        revision=incident.revision,
        feeders=tuple(sorted(incident.feeders)),
        phase=incident.phase,
        reason=incident.reason,
        needs_resume=bool(register.why_stopped(incident)),
        plan=_plan(register, planning, incident, incident.plan) if incident.plan else None,
        command=sent.command if sent else None,
        dark=tuple(sorted(incident.outage & known.supply.dark)),
        unserved_kw=known.demand.dark_kw(known.feeders.zones_of(incident.feeders) | incident.outage),
        permit_until=ends_at if permitted else None,
        no_permit=None if permitted or not incident.faults else incident.permit.why_not(),
        interrupting=tuple(sorted(register.interrupting(incident))),
        way_back=incident.way_back,
    )


def _fault(register: Register, fault: LocatedFault) -> FaultView:
    zones = tuple(sorted(fault.suspects))
    buses = tuple(bus for zone in zones for bus in register.known.grid.zones[zone].buses)
    evidence = ({fault.tripped: fault.head} if fault.tripped else {}) | fault.flags
    return FaultView(fault.at, fault.tripped, fault.source, zones, buses, evidence, fault.doubts)


def _plan(register: Register, planning: Planning, incident: Incident, held: PlanInHand) -> PlanView:
    sent, steps = register.commands.in_flight(incident.id), held.plan.sequence
    progress: list[Progress] = ["done" if index in held.done else "pending" for index in range(len(steps))]
    for index, step in enumerate(steps):
        if sent and step.device == sent.command.device and progress[index] == "pending":
            progress[index] = "sent"
            break
    waiting = incident.phase == "proposed" and planning.awaits_approval(held)
    return PlanView(held.id, held.plan, held.goal, tuple(progress), waiting, held.approved_by)
