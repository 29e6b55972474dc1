"""The agent's view as JSON."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from ...agent.control.effects import Command, Notice
from ...agent.control.events import PoleReport, SwitchReport
from ...agent.control.feeders import Feeders
from ...agent.control.view import FaultView, IncidentView, OffArea, PlanView, SettingView, SwitchView, View
from ...agent.grid.customers import customers_of, loads_in, priority_names
from ...agent.grid.model import Grid
from ...agent.grid.topology import trace
from ...agent.restoration.plan import Plan
from ...agent.switching.steps import Step

Json = dict[str, Any]
_MEASURED = {"v_pu": 3, "i_a": 0, "p_kw": 0, "q_kvar": 0}
_feeders_of = lru_cache(maxsize=1)(Feeders)


def status(grid: Grid, view: View, problems: Iterable[str]) -> Json:
    live = trace(grid, view.state).feed
    dark = [zone for index, zone in enumerate(grid.zones) if index not in live]
    counts = [load.customers for zone in dark for load in zone.loads if load.customers is not None]
    incidents = [_incident(grid, view, incident) for incident in view.incidents]
    return {
        "network": grid.name,
        "mode": view.mode,
        "phase": view.phase,
        "reason": view.reason,
        "needs_resume": view.needs_resume,
        "problems": list(problems),
        "unserved_kw": round(view.unserved_kw, 1),
        "dark_buses": [bus for zone in dark for bus in zone.buses],
        "dark_customers": sum(counts) if counts else None,
        **_who_is_in(view.off),
        "off": [_area(grid, area) for area in view.off],
        "links": dict(view.links),
        "feeders": [{"head": f.head, "mode": f.mode, "own_mode": f.own_mode} for f in view.feeders],
        "attention": _attention(grid, view),
        "incident": incidents[0] if incidents else None,
        "plan": incidents[0]["plan"] if incidents else None,
        "command": _command(view.command),
        "incidents": incidents,
        "tags": [vars(tag) for tag in view.tags],
        "alarms": [vars(alarm) for alarm in view.alarms],
        "unseen_alarms": [vars(alarm) for alarm in view.unseen_alarms],
        "abort": view.abort,
        "inhibit": view.inhibit,
    }


def field_state(grid: Grid, view: View) -> Json:
    """What the diagram needs besides the status."""
    feeding = _feeding_the_faults(grid, view)
    return {
        "opened": sorted(view.state.opened),
        "lost_sources": sorted(view.state.lost_sources),
        "tripped_generators": sorted(view.state.tripped_generators),
        "kept_dark": list(view.kept_dark),
        "switches": {name: _switch(switch, is_feeding=name in feeding) for name, switch in view.switches.items()},
        "devices": [_device(device) for device in view.settings],
        "loads": "estimated" if view.estimate and view.estimate.load_kva else "nominal",
    }


def plan_json(plan: Plan) -> Json:
    """As `feedermend plan --json` gives it, with each step in words."""
    return {
        **plan.to_json(),
        "sequence": [step_json(step) for step in plan.sequence],
        "alternatives": [plan_json(other) for other in plan.alternatives],
    }


def step_json(step: Step) -> Json:
    return {**step.to_json(), "text": str(step)}


def notice_json(notice: Notice) -> Json:
    return {
        "at": notice.at,
        "kind": notice.kind,
        "level": notice.level,
        "text": notice.text,
        "incident": notice.incident,
    }


def _area(grid: Grid, area: OffArea) -> Json:
    buses = [bus for zone in area.zones for bus in grid.zones[zone].buses]
    return {**vars(area), "kw": round(area.kw, 1), "buses": buses}


def _who_is_in(areas: Sequence[OffArea]) -> Json:
    return {
        "customers_off": sum(area.customers for area in areas),
        "priority_loads_off": [name for area in areas for name in area.priority_loads],
    }


def _interrupted(grid: Grid, view: View, incident: IncidentView) -> Json | None:
    """Who an abort would leave off, or has."""
    if not (loads := loads_in(grid, incident.interrupting)):
        return None
    return {
        "kw": round(sum(max(grid.demand_kva(view.state, load).real, 0.0) for load in loads), 1),
        "customers": sum(map(customers_of, loads)),
        "priority_loads": priority_names(loads),
        "switches": grid.boundary(incident.interrupting),
    }


def _incident(grid: Grid, view: View, incident: IncidentView) -> Json:
    areas = [area for area in view.off if area.incident == incident.id]
    return {
        "id": incident.id,
        "opened_at": incident.opened_at,
        "revision": incident.revision,
        "feeders": list(incident.feeders),
        "phase": incident.phase,
        "reason": incident.reason,
        "needs_resume": incident.needs_resume,
        "faults": [_fault(grid, fault) for fault in incident.faults],
        "unserved_kw": round(incident.unserved_kw, 1),
        "dark_buses": [bus for zone in incident.dark for bus in grid.zones[zone].buses],
        **_who_is_in(areas),
        "off_since": min((area.since for area in areas if area.customers and area.since), default=None),
        "interrupted": _interrupted(grid, view, incident),
        "way_back": incident.way_back,
        "permit_until": incident.permit_until,
        "no_permit": incident.no_permit,
        "plan": incident.plan and _held_plan(view, incident.plan),
        "command": _command(incident.command),
    }


def _command(command: Command | None) -> Json | None:
    return {command.device.kind: command.device.id, "action": command.action} if command else None


def _held_plan(view: View, held: PlanView) -> Json:
    start = view.state
    for step, progress in reversed(list(zip(held.plan.sequence, held.progress, strict=True))):
        if progress == "done" and step.device.kind == "switch":
            start = start.switched(step.device.id, closed=step.action == "open")
    return {
        **plan_json(held.plan),
        "id": held.id,
        "goal": held.goal,
        "progress": list(held.progress),
        "awaits_approval": held.awaits_approval,
        "approved_by": held.approved_by,
        "opened_at_start": sorted(start.opened),
    }


def _fault(grid: Grid, fault: FaultView) -> Json:
    heads_above = _feeders_of(grid).heads_above
    return {
        "at": fault.at,
        "tripped": fault.tripped,
        "lost_source": fault.lost_source,
        "places": [grid.zones[zone].label for zone in fault.zones],
        "buses": list(fault.buses),
        "feeders": list(dict.fromkeys(head for zone in fault.zones for head in heads_above.get(zone, ()))),
        "boundary": grid.boundary(fault.zones),
        "evidence": dict(fault.evidence),
        "doubts": list(fault.doubts),
    }


def _feeding_the_faults(grid: Grid, view: View) -> set[str]:
    """The switches upstream of a trip. They carried its current, though the location has no need of their flags."""
    tripped = [fault.tripped for incident in view.incidents for fault in incident.faults if fault.tripped]
    if not tripped:
        return set()
    topology = trace(grid, view.state)
    zones = [zone for name in tripped for zone in grid.switch_zones[name] if zone in topology.feed]
    return {name for zone in zones for name, _ in topology.upstream(zone)}


def _attention(grid: Grid, view: View) -> dict[str, list[str]]:
    devices: list[tuple[str, SwitchView | SettingView]] = [*view.switches.items()]
    devices += [(device.device.id, device) for device in view.settings]
    return {
        "failed": [name for name, device in devices if device.failed],
        "position_unknown": [name for name, switch in view.switches.items() if switch.unknown],
        "open_pole": [name for name, switch in view.switches.items() if switch.report and switch.report.open_poles],
        "stale": [name for name, device in devices if device.stale],
        "tagged": [name for name, device in devices if device.tagged],
        "local": [name for name, device in devices if device.local],
        "off_normal": sorted(view.state.opened ^ grid.normal.opened),
    }


def _conditions(device: SwitchView | SettingView) -> Json:
    """Only those that hold, which keeps a large network's state small."""
    return {key: value for key in ("stale", "tagged", "local", "failed") if (value := getattr(device, key))}


def _switch(switch: SwitchView, *, is_feeding: bool) -> Json:
    found, report = {"closed": switch.closed, **_conditions(switch)}, switch.report
    if switch.unknown:
        found["unknown"] = True
    if report is None:
        return {**found, "never_heard": True}
    if report.fault:
        found["flag"] = "old" if switch.old_flag and not is_feeding else report.direction or "set"
    if report.lockout:
        found["lockout"] = True
    if report.open_poles:
        found["open_poles"] = report.open_poles
    if flagged := "".join(pole.phase for pole in report.poles or () if pole.fault):
        found["flagged_phases"] = flagged
    if switch.stale:
        return {**found, "heard_at": report.at}  # its measurements are old, so they are not shown
    if by_phase := {pole.phase: measured for pole in report.poles or () if (measured := _measured(pole))}:
        found["phases"] = by_phase
    return found | _measured(report)


def _measured(report: SwitchReport | PoleReport) -> Json:
    return {key: round(value, n) for key, n in _MEASURED.items() if (value := getattr(report, key)) is not None}


def _device(device: SettingView) -> Json:
    setting = {key: value for key, value in vars(device.setting).items() if value is not None}
    return {"kind": device.device.kind, "id": device.device.id, **setting, **_conditions(device)}
