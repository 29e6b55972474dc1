"""Watches a state machine take its events, and writes down each incident."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from ...agent.control.effects import Command, Effect, Notice, PublishPlan
from ...agent.control.events import Event, SettingReport, SwitchReport
from ...agent.control.machine import Machine
from ...agent.control.view import FaultView, View
from ...agent.grid.model import Grid
from ...agent.grid.state import Device, State
from ...agent.restoration.plan import Plan
from ...agent.switching.steps import Step
from .comparison import compare
from .incidents import Incident, Operation
from .outage import OutageMeter

_MOST_KEPT = 20_000
_TOGETHER_S = 60.0


@dataclass
class _Draft:
    id: str
    began_at: float
    meter: OutageMeter
    faults: dict[tuple[str | None, float], FaultView] = field(default_factory=dict)
    located_at: dict[tuple[str | None, float], float] = field(default_factory=dict)
    plan: Plan | None = None
    planned_at: float = 0.0
    commanded: list[Step] = field(default_factory=list)
    switched: bool = False
    """Something has moved since its plan was made."""


class Chronicle:
    def __init__(self, grid: Grid, view: View, utc_offset_h: float, *, one_for_each_fault: bool = False) -> None:
        """The agent keeps one incident open until all is back to normal. `one_for_each_fault` divides it."""
        self._grid, self._utc_offset_h, self._divides = grid, utc_offset_h, one_for_each_fault
        self._incidents: list[Incident] = []
        self.momentary: list[Notice] = []
        self._states: deque[tuple[float, State]] = deque([(view.at, view.state)], maxlen=_MOST_KEPT)
        self._notices: deque[Notice] = deque(maxlen=_MOST_KEPT)
        self._operations: deque[Operation] = deque(maxlen=_MOST_KEPT)
        self._closed = {name: switch.closed for name, switch in view.switches.items()}
        self._settings = {control.device: control.setting for control in view.settings}
        self._awaited: dict[Device, Command] = {}
        self._draft: _Draft | None = None
        self._open_id: str | None = None
        self._suspects: set[int] = set()
        self._now = view.at
        self._follow(view)

    def observe(self, machine: Machine, event: Event, effects: Sequence[Effect]) -> None:
        self._now = max(self._now, event.at)
        step = self._movement(event)
        if step:
            sent = self._awaited.pop(step.device, None)
            by_agent = sent is not None and sent.action == step.action
            self._operations.append(Operation(self._now, step, "agent" if by_agent else "others"))
            if self._draft and self._draft.plan:
                self._draft.switched = True
        told = [effect for effect in effects if isinstance(effect, Notice | Command | PublishPlan)]
        if not (step or told):
            return
        view = machine.view()
        self._notices += (effect for effect in told if isinstance(effect, Notice))
        self._take_state(view)
        self._follow(view)
        for effect in told:
            self._take_effect(effect, view)

    def incidents(self, until: float | None = None) -> list[Incident]:
        """One that is still open is counted up to `until`, by default the last event."""
        if self._draft is None:
            return list(self._incidents)
        end = max(self._now if until is None else until, self._draft.began_at)
        return [*self._incidents, self._finished(self._draft, end, math.inf)]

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
        if self._open_id is None:  # the loads that go with the earlier state are only now known
            self._states[-1] = at, replace(last, load_kva=state.load_kva)
        faults = view.incident.faults if view.incident else ()
        lost_at = (fault.at for fault in faults if fault.lost_source in state.lost_sources - last.lost_sources)
        self._states.append((max(at, min(lost_at, default=self._now)), state))

    def _follow(self, view: View) -> None:
        incident = view.incident
        if self._draft and (incident is None or incident.id != self._open_id):
            self._close(self._now)
        self._open_id = incident.id if incident else None
        if incident is None:
            self._suspects = set()
            return
        if self._draft is None:
            self._draft = _Draft(incident.id, incident.opened_at, self._meter_from(incident.opened_at))
        for fault in incident.faults:
            self._take_fault(self._draft, incident.id, fault)
        self._suspects = {zone for fault in incident.faults for zone in fault.zones}

    def _meter_from(self, began_at: float) -> OutageMeter:
        before = self._state_before(began_at)
        if self._states[0][0] >= began_at:  # the record starts in mid-incident
            before = replace(before, opened=self._grid.normal.opened, lost_sources=frozenset(), shed={})
        return OutageMeter(self._grid, before, began_at, self._utc_offset_h)

    def _state_before(self, time: float) -> State:
        return next((state for at, state in reversed(self._states) if at < time), self._states[0][1])

    def _take_fault(self, draft: _Draft, incident: str, fault: FaultView) -> None:
        key = fault.tripped or fault.lost_source, fault.at
        if key in draft.faults:
            if set(fault.zones) > set(draft.faults[key].zones):  # it shrinks only as it is repaired
                draft.faults[key] = fault
            return
        if fault.at < draft.began_at and draft.id != incident:
            return  # an earlier part's
        draft.switched &= any(  # this fault's own trips are not switching
            done.at >= draft.planned_at and (done.at < fault.at or done.step.device.id != fault.tripped)
            for done in self._operations
            if done.at > draft.began_at
        )
        later = draft.switched or fault.at > draft.began_at + _TOGETHER_S
        if self._divides and draft.faults and later and not self._suspects.issuperset(fault.zones):
            self._close(fault.at, handed_over=True)
            part = sum(earlier.id.startswith(incident) for earlier in self._incidents) + 1
            draft = self._draft = _Draft(f"{incident}/{part}", fault.at, draft.meter)
        if fault.at < draft.began_at:  # the agent opens an incident at lockout, and the outage began with a trip
            draft.began_at, draft.meter = fault.at, self._meter_from(fault.at)
        draft.faults[key], draft.located_at[key] = fault, self._now

    def _take_effect(self, effect: Notice | Command | PublishPlan, view: View) -> None:
        draft = self._draft
        match effect:
            case Notice(kind="reclosed"):
                self.momentary.append(effect)
            case Command(device=device, action=action, setting=setting) if action != "reset":
                self._awaited[device] = effect
                if draft and not (view.plan and view.plan.goal == "normal"):
                    step = Step(device, action, setting)
                    planned = view.plan.plan.sequence if view.plan else ()
                    draft.commanded.append(next((full for full in planned if str(full) == str(step)), step))
            case PublishPlan(plan=plan) if draft and not draft.switched:
                draft.plan, draft.planned_at = plan, self._now

    def _close(self, at: float, *, handed_over: bool = False) -> None:
        if self._draft:
            self._incidents.append(self._finished(self._draft, at, math.nextafter(at, 0) if handed_over else at))
        self._draft = None

    def _finished(self, draft: _Draft, end: float, last_at: float) -> Incident:
        """Its cost is counted up to `end`, and what happened up to `last_at` is part of it."""
        grid, began_at, faults = self._grid, draft.began_at, draft.faults.values()
        states = [(at, state) for at, state in self._states if began_at <= at <= last_at]
        if not states or states[0][0] > began_at:
            states.insert(0, (began_at, self._state_before(began_at)))
        course = [draft.meter.moment(at, state) for at, state in states]
        operations = list(self._operations_of(draft, last_at))
        comparison = None
        if draft.plan and not draft.commanded:
            comparison = compare(draft.plan, draft.planned_at, course, operations, draft.meter, end)
        zones = sorted({zone for fault in faults for zone in fault.zones})
        lost = {grid.bus_zone(f.lost_source): f"source:{f.lost_source}" for f in faults if f.lost_source}
        return Incident(
            id=draft.id,
            began_at=began_at,
            ended_at=end,
            ongoing=last_at == math.inf,
            faults=tuple(lost.get(zone, grid.zones[zone].label) for zone in zones),
            faulted_buses=tuple(bus for zone in zones for bus in grid.zones[zone].buses),
            tripped=tuple(dict.fromkeys(fault.tripped for fault in faults if fault.tripped)),
            evidence={name: flag for fault in reversed(faults) for name, flag in fault.evidence.items()},
            doubts=tuple(dict.fromkeys(doubt for fault in faults for doubt in fault.doubts)),
            plan=draft.plan,
            steps=tuple(draft.commanded) or (draft.plan.sequence if draft.plan else ()),
            operations=tuple(operations),
            timeline=tuple(n for n in self._notices if began_at <= n.at <= last_at),
            course=tuple(course),
            outage=draft.meter.outage(course, end),
            comparison=comparison,
        )

    def _operations_of(self, draft: _Draft, end: float) -> Iterator[Operation]:
        for operation in self._operations:
            if draft.began_at <= operation.at <= end:
                name, at = operation.step.device.id, operation.at
                shot = any(
                    name == tripped and first <= at <= last for (tripped, first), last in draft.located_at.items()
                )
                yield replace(operation, by="protection") if shot and operation.by == "others" else operation
