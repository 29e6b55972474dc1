"""Watches a state machine take its events, and writes down each incident."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from ...agent.control.effects import Command, Effect, Notice, PublishPlan
from ...agent.control.events import Event, SettingReport, SwitchReport
from ...agent.control.machine import Machine
from ...agent.control.view import FaultView, IncidentView, View
from ...agent.grid.model import Grid
from ...agent.grid.state import Device, State
from ...agent.restoration.plan import Plan
from ...agent.switching.steps import Step
from .comparison import compare
from .incidents import Finding, FlagChange, LoggedOperation, ReplayedIncident
from .outage import OutageMeter

_MOST_KEPT = 20_000
_MOST_FLAG_CHANGES = 200
_TOGETHER_S = 60.0


@dataclass
class _Draft:
    id: str
    began_at: float
    meter: OutageMeter
    zones: dict[int, float] = field(default_factory=dict)
    """Those of its feeders, each with the time from which its outage counts here."""
    others: set[int] = field(default_factory=set)
    """The zones of other incidents that were open at the same time."""
    faults: dict[tuple[str | None, float], FaultView] = field(default_factory=dict)
    located_at: dict[tuple[str | None, float], float] = field(default_factory=dict)
    suspects: set[int] = field(default_factory=set)
    findings: list[Finding] = field(default_factory=list)
    plan: Plan | None = None
    planned_at: float = 0.0
    commanded: list[Step] = field(default_factory=list)
    switched: bool = False
    """Something has moved since its plan was made."""


class Chronicle:
    """The record of incidents that a replay builds."""

    def __init__(self, grid: Grid, view: View, utc_offset_h: float, *, one_for_each_fault: bool = False) -> None:
        """The agent keeps an incident open until its feeders are back to normal. `one_for_each_fault` divides it."""
        self._grid, self._utc_offset_h, self._divides = grid, utc_offset_h, one_for_each_fault
        self._incidents: list[ReplayedIncident] = []
        self.momentary: list[Notice] = []
        self._states: deque[tuple[float, State]] = deque([(view.at, view.state)], maxlen=_MOST_KEPT)
        self._notices: deque[tuple[Notice, Device | None]] = deque(maxlen=_MOST_KEPT)
        """Each with the switch whose report brought it."""
        self._operations: deque[LoggedOperation] = deque(maxlen=_MOST_KEPT)
        self._closed = {name: switch.closed for name, switch in view.switches.items()}
        self._flags: dict[str, deque[FlagChange]] = {}
        for switch in view.switches.values():
            if switch.report:
                self._take_flag(switch.report, view.at)
        self._settings = {control.device: control.setting for control in view.settings}
        self._feeder_zones = {feeder.head: feeder.zones for feeder in view.feeders}
        self._awaited: dict[Device, Command] = {}
        self._drafts: dict[str, _Draft] = {}
        """By the agent's id of each open incident."""
        self._now = view.at
        self._follow(view)

    def observe(self, machine: Machine, event: Event, effects: Sequence[Effect]) -> None:
        self._now = max(self._now, event.at)
        if isinstance(event, SwitchReport) and event.switch in self._closed:
            self._take_flag(event, self._now)
        step = self._movement(event)
        if step:
            sent = self._awaited.pop(step.device, None)
            by_agent = sent is not None and sent.action == step.action
            self._operations.append(LoggedOperation(self._now, step, "agent" if by_agent else "others"))
            for draft in self._drafts.values():
                draft.switched |= draft.plan is not None and self._concerns(draft, step.device)
        told = [effect for effect in effects if isinstance(effect, Notice | Command | PublishPlan)]
        if not (step or told):
            return
        view = machine.view()
        reporter = Device("switch", event.switch) if isinstance(event, SwitchReport) else None
        self._notices += ((effect, reporter) for effect in told if isinstance(effect, Notice))
        self._take_state(view)
        self._follow(view)
        for effect in told:
            self._take_effect(effect, view)

    def incidents(self, until: float | None = None) -> list[ReplayedIncident]:
        """Oldest first. Those that are still open are counted up to `until`, by default the last event."""
        end = self._now if until is None else until
        still_open = (self._finished(draft, max(end, draft.began_at), math.inf) for draft in self._drafts.values())
        return sorted([*self._incidents, *still_open], key=lambda incident: incident.began_at)

    def _concerns(self, draft: _Draft, device: Device) -> bool:
        return not draft.zones.keys().isdisjoint(self._grid.sides(device))

    def _take_flag(self, report: SwitchReport, at: float) -> None:
        flag, earlier = (report.direction or "set") if report.fault else None, self._flags.get(report.switch)
        if report.fault is not None and flag != (earlier[-1].flag if earlier else None):
            self._flags.setdefault(report.switch, deque(maxlen=_MOST_FLAG_CHANGES)).append(
                FlagChange(at, report.switch, flag)
            )

    def _movement(self, event: Event) -> Step | None:
        if isinstance(event, SwitchReport) and self._closed.get(event.switch, event.closed) != event.closed:
            self._closed[event.switch] = event.closed
            return Step(Device("switch", event.switch), "close" if event.closed else "open")
        if isinstance(event, SettingReport) and event.device in self._settings:
            was = self._settings[event.device]
            self._settings[event.device] = event.setting
            # A generator's output wanders by itself.
            if event.setting != was and (event.device.kind != "generator" or event.device in self._awaited):
                return Step(event.device, "set", event.setting)
        return None

    def _take_state(self, view: View) -> None:
        at, last = self._states[-1]
        state = view.state
        if (state.opened, state.lost_sources, state.shed) == (last.opened, last.lost_sources, last.shed):
            return
        if not self._drafts:  # the loads that go with the earlier state are only now known
            self._states[-1] = at, replace(last, load_kva=state.load_kva)
        faults = (fault for incident in view.incidents for fault in incident.faults)
        lost_at = (fault.at for fault in faults if fault.lost_source in state.lost_sources - last.lost_sources)
        self._states.append((max(at, min(lost_at, default=self._now)), state))

    def _follow(self, view: View) -> None:
        still_open = {incident.id for incident in view.incidents}
        handed_over: set[int] = set()
        for name in [name for name in self._drafts if name not in still_open]:
            draft = self._drafts.pop(name)
            handed_over.update(draft.zones)
            self._incidents.append(self._finished(draft, self._now, self._now))
        for incident in view.incidents:
            if incident.id not in self._drafts:
                began_at = incident.opened_at
                self._drafts[incident.id] = _Draft(incident.id, began_at, self._meter_from(began_at))
            zones = (*incident.dark, *(zone for head in incident.feeders for zone in self._feeder_zones[head]))
            for zone in zones:
                self._drafts[incident.id].zones.setdefault(zone, self._now if zone in handed_over else -math.inf)
            for fault in incident.faults:
                self._take_fault(incident, fault)
            draft, found = self._drafts[incident.id], self._finding(self._now, incident.faults)
            draft.suspects = {zone for fault in incident.faults for zone in fault.zones}
            if found.faults != (draft.findings[-1].faults if draft.findings else ()):
                draft.findings.append(found)
        for draft in self._drafts.values():
            draft.others.update(*(other.zones for other in self._drafts.values() if other is not draft))

    def _finding(self, at: float, faults: Sequence[FaultView]) -> Finding:
        grid = self._grid
        zones = sorted({zone for fault in faults for zone in fault.zones})
        lost = {grid.bus_zone(f.lost_source): f"source:{f.lost_source}" for f in faults if f.lost_source}
        return Finding(
            at,
            faults=tuple(lost.get(zone, grid.zones[zone].label) for zone in zones),
            tripped=tuple(dict.fromkeys(fault.tripped for fault in faults if fault.tripped)),
            evidence={name: flag for fault in reversed(faults) for name, flag in fault.evidence.items()},
        )

    def _meter_from(self, began_at: float) -> OutageMeter:
        before = self._state_before(began_at)
        if self._states[0][0] >= began_at:  # the record starts in mid-incident
            before = replace(before, opened=self._grid.normal.opened, lost_sources=frozenset(), shed={})
        return OutageMeter(self._grid, before, began_at, self._utc_offset_h)

    def _state_before(self, time: float) -> State:
        return next((state for at, state in reversed(self._states) if at < time), self._states[0][1])

    def _take_fault(self, incident: IncidentView, fault: FaultView) -> None:
        draft, key = self._drafts[incident.id], (fault.tripped or fault.lost_source, fault.at)
        if key in draft.faults:
            if set(fault.zones) > set(draft.faults[key].zones):  # it shrinks only as it is repaired
                draft.faults[key] = fault
            return
        is_anothers = any(draft.zones.get(zone, -math.inf) > fault.at for zone in fault.zones)
        if is_anothers or (fault.at < draft.began_at and draft.id != incident.id):
            return  # it is told with an incident that has joined this one, or with an earlier part
        draft.switched &= any(  # this fault's own trips are not switching
            done.at >= draft.planned_at and (done.at < fault.at or done.step.device.id != fault.tripped)
            for done in self._operations
            if done.at > draft.began_at and self._concerns(draft, done.step.device)
        )
        later = draft.switched or fault.at > draft.began_at + _TOGETHER_S
        if self._divides and draft.faults and later and not draft.suspects.issuperset(fault.zones):
            self._incidents.append(self._finished(draft, fault.at, math.nextafter(fault.at, 0)))
            part = sum(earlier.id.partition("/")[0] == incident.id for earlier in self._incidents) + 1
            draft = self._drafts[incident.id] = _Draft(f"{incident.id}/{part}", fault.at, draft.meter, draft.zones)
        if fault.at < draft.began_at:  # the agent opens an incident at lockout, and the outage began with a trip
            draft.began_at, draft.meter = fault.at, self._meter_from(fault.at)
        draft.faults[key], draft.located_at[key] = fault, self._now

    def _take_effect(self, effect: Notice | Command | PublishPlan, view: View) -> None:
        match effect:
            case Notice(kind="reclosed"):
                self.momentary.append(effect)
            case Command(device=device, action=action, setting=setting) if action != "reset":
                self._awaited[device] = effect
                step = Step(device, action, setting)
                for incident in view.incidents:
                    if incident.command == effect and not (incident.plan and incident.plan.goal == "normal"):
                        planned = incident.plan.plan.sequence if incident.plan else ()
                        full = next((full for full in planned if str(full) == str(step)), step)
                        self._drafts[incident.id].commanded.append(full)
            case PublishPlan(plan=plan) if (draft := self._drafts.get(effect.incident)) and not draft.switched:
                draft.plan, draft.planned_at = plan, self._now

    def _finished(self, draft: _Draft, end: float, last_at: float) -> ReplayedIncident:
        """Its cost is counted up to `end`, and what happened up to `last_at` is part of it."""
        grid, began_at, faults = self._grid, draft.began_at, draft.faults.values()
        # A plan may interrupt a neighbour that the incident never came to claim.
        planned = {zone for step in (draft.plan.sequence if draft.plan else ()) for zone in grid.sides(step.device)}
        helping = {zone for zones in self._feeder_zones.values() if planned.intersection(zones) for zone in zones}
        draft.meter.count(dict.fromkeys(helping - draft.others, -math.inf) | draft.zones)
        states = [(at, state) for at, state in self._states if began_at <= at <= last_at]
        if not states or states[0][0] > began_at:
            states.insert(0, (began_at, self._state_before(began_at)))
        course = [draft.meter.moment(at, state) for at, state in states]
        operations = list(self._operations_of(draft, last_at))
        comparison = None
        if draft.plan and not draft.commanded:
            comparison = compare(draft.plan, draft.planned_at, course, operations, draft.meter, end)
        zones = sorted({zone for fault in faults for zone in fault.zones})
        in_all = self._finding(end, list(faults))
        return ReplayedIncident(
            id=draft.id,
            began_at=began_at,
            ended_at=end,
            ongoing=last_at == math.inf,
            faults=in_all.faults,
            faulted_buses=tuple(bus for zone in zones for bus in grid.zones[zone].buses),
            tripped=in_all.tripped,
            evidence=in_all.evidence,
            doubts=tuple(dict.fromkeys(doubt for fault in faults for doubt in fault.doubts)),
            plan=draft.plan,
            steps=tuple(draft.commanded) or (draft.plan.sequence if draft.plan else ()),
            operations=tuple(operations),
            timeline=tuple(self._timeline_of(draft, last_at)),
            course=tuple(course),
            outage=draft.meter.outage(course, end),
            comparison=comparison,
            findings=tuple(found for found in draft.findings if found.at <= last_at),
            flag_changes=tuple(sorted(self._flag_changes_of(draft, last_at), key=lambda change: change.at)),
        )

    def _flag_changes_of(self, draft: _Draft, end: float) -> Iterator[FlagChange]:
        for name, changes in self._flags.items():
            if self._concerns(draft, Device("switch", name)):
                yield from [change for change in changes if change.at < draft.began_at][-1:]
                yield from (change for change in changes if draft.began_at <= change.at <= end)

    def _timeline_of(self, draft: _Draft, end: float) -> Iterator[Notice]:
        """Its own notices, and those of no incident that may bear on it."""
        for notice, reporter in self._notices:
            general = notice.incident is None and (reporter is None or self._concerns(draft, reporter))
            if draft.began_at <= notice.at <= end and (general or notice.incident == draft.id.partition("/")[0]):
                yield notice

    def _operations_of(self, draft: _Draft, end: float) -> Iterator[LoggedOperation]:
        planned = {step.device for step in draft.plan.sequence} if draft.plan else set()
        for operation in self._operations:
            device, at = operation.step.device, operation.at
            if draft.began_at <= at <= end and (device in planned or self._concerns(draft, device)):
                shot = any(
                    device.id == tripped and first <= at <= last for (tripped, first), last in draft.located_at.items()
                )
                yield replace(operation, by="protection") if shot and operation.by == "others" else operation
