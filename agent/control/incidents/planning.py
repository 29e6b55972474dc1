"""Asking for plans, and keeping the one in hand true to the field.

The agent first does all that it may do alone. If more could then be restored with a person's release, or by people
on a feeder where it only advises, it plans again with that authority and shows the result.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import replace

from ...grid.customers import loads_in
from ...grid.model import Grid
from ...grid.state import Device, State
from ...grid.topology import connected
from ...restoration.request import Goal, Request
from ...switching.steps import Step
from ..effects import FindPlan, PublishPlan
from ..events import Mode, PlanReady
from ..feeders import allows, strictest
from ..guard import rules
from ..guard.scene import Objection, widest
from ..outbox import Wait
from .incident import Hold, Incident, PlanInHand, PlanRequest, Reach
from .register import Register

AUTHORITIES: tuple[Mode, ...] = ("automatic", "approve", "advisory")
_MOST_FAILURES = 3
_REFUSALS_TO_AVOID = 2
_SILENCES = frozenset({"fresh word", "supply heard"})
_SWITCHING_S = 30.0  # dark loads go on cooling while the plan is carried out
_STEPS_TO_RESTORE = 4
_SOLVER_GRACE_S = 30.0


class Planning:
    """Asks the planner on an incident's behalf, and drops a plan that the field has overtaken."""

    def __init__(self, register: Register) -> None:
        self._register, self._known = register, register.known

    def authorities(self, incident: Incident) -> list[Mode]:
        """Those with which it may plan, the agent's own first."""
        known = self._known
        heads = known.feeders.of(incident.outage) or incident.feeders
        modes = {known.orders.zone_mode(known.feeders.zones[head][0]) for head in heads} or {known.orders.mode}
        usable = [authority for authority in AUTHORITIES if any(allows(mode, authority) for mode in modes)]
        own_trips = {fault.tripped for fault in incident.faults}
        may_be_shedding = not own_trips.isdisjoint(self._register.detection.state.shed_suspects)
        needs_a_person = incident.stepwise or incident.way_back or may_be_shedding
        alone = known.now < incident.permit.ends_at and not needs_a_person
        return [authority for authority in usable if alone or authority != "automatic"]

    def mode_for(self, held: PlanInHand) -> Mode:
        return strictest(self._known.orders.device_mode(step.device) for step in held.remaining)

    def is_for_a_crew(self, step: Step) -> bool:
        return step.crew or step.device not in self._known.telemetry.commandable

    def awaits_approval(self, held: PlanInHand) -> bool:
        if not held.remaining or held.is_released or self.is_for_a_crew(held.remaining[0]):
            return False
        return allows(self.mode_for(held), "approve")

    def avoided(self, incident: Incident) -> set[Device]:
        return {device for device in incident.refused if incident.refused.count(device) >= _REFUSALS_TO_AVOID}

    def why_outdated(self, incident: Incident, held: PlanInHand) -> Objection | None:
        """The whole plan is looked at, so that nobody is interrupted for a step that cannot follow."""
        by_crew = self.is_for_a_crew(held.remaining[0])
        authority = held.reach.authority
        scene = self._register.scene(incident, authority, as_if_approved=by_crew or authority != "automatic")
        return rules.why_barred(scene, [step.device for step in held.remaining], held.zones_ahead)

    def on_start(self, incident: Incident) -> None:
        """Its request died with the last process."""
        incident.asked = None

    def review(self, incident: Incident) -> None:
        known, held = self._known, incident.plan
        if asked := incident.asked:
            queue_s = known.settings.planner.budget_s * len(self._register.open)
            if known.now < (until := asked.at + queue_s + _SOLVER_GRACE_S):
                known.outbox.expect(Wait("", until))
            else:
                self.on_plan(PlanReady(known.now, asked.id, None, "it did not answer"))
        if held and held.remaining and (why := self.why_outdated(incident, held)):
            known.outbox.note("interlock", f"{why}; planning again", "warning", incident.id)
            if (
                why.device
                and why.rule in _SILENCES
                and held.is_released
                and known.telemetry.timing(why.device).is_seldom
            ):
                # If it ignores polls, it would be planned with at each report, and lost again, for ever.
                incident.note_refusal(why.device, why.text)
            incident.start_over()
        if incident.asked is None and not (incident.hold and incident.planner_failures):
            self._ask_if_more_is_possible(incident)

    def _ask_if_more_is_possible(self, incident: Incident) -> None:
        held = incident.plan
        on_show = False
        if held and held.remaining and not self.is_for_a_crew(held.remaining[0]):
            if held.is_released:
                return
            on_show = True
        elif held and held.reach not in incident.exhausted and not incident.look_again:
            incident.exhausted.append(held.reach)
        if held and not on_show and not self._has_more_to_do(incident):
            return
        for authority in self.authorities(incident):
            reach = self._reach(incident, authority, self._barred(incident, authority))
            if any(earlier.covers(reach) for earlier in incident.exhausted):
                continue
            shown = held if held and on_show and held.reach.authority == authority else None
            # Once people have switched customers off for a plan, it is seen through before a better one is sought.
            stands = shown and (shown.reach.covers(reach) or (shown.done and incident.interrupted))
            if incident.look_again or not stands:
                self._ask(incident, reach)
            return

    def _has_more_to_do(self, incident: Incident) -> bool:
        if _goal_of(incident) == "normal":
            return bool(incident.positions_before or incident.settings_before or incident.outage - incident.suspects)
        known = self._known
        return bool(incident.overload or known.feeders.of(incident.outage - incident.suspects))

    def _barred(self, incident: Incident, authority: Mode) -> rules.Barred:
        barred = rules.barred(self._register.scene(incident, authority, as_if_approved=authority != "automatic"))
        return replace(barred, devices=barred.devices | self.avoided(incident))

    def _reach(self, incident: Incident, authority: Mode, barred: rules.Barred) -> Reach:
        feeders = self._known.feeders
        near = feeders.near(incident.feeders) if barred.devices else ()
        devices = frozenset().union(*(barred.devices & feeders.devices[head] for head in near))
        return Reach(authority, devices, barred.zones & incident.outage)

    def faults(self, incident: Incident) -> tuple[str, ...]:
        known = self._known
        lost = sorted({f.source for f in incident.faults if f.source in known.supply.state.lost_sources and f.source})
        suspects = incident.suspects - {known.grid.bus_zone(bus) for bus in lost}
        return *(f"source:{bus}" for bus in lost), *known.labels(suspects)

    def _request(self, incident: Incident, barred: rules.Barred) -> Request:
        known, opened = self._known, self._known.supply.opened
        outages = (known.supply.state.outages.get(zone) for zone in incident.outage)
        rejected = known.demand.rejected_since(known.feeders.zones_of(incident.feeders))
        since = min([*(outage.since for outage in outages if outage), *rejected], default=known.now)
        since -= max((known.demand.state.unheard_s.get(zone, 0.0) for zone in incident.outage), default=0.0)
        goal, before, at_fault = (
            _goal_of(incident),
            incident.opened_before(opened),
            self._register.opened_at_fault(incident),
        )
        return Request(
            state=known.demand.present_state(),
            faults=self.faults(incident),
            goal=goal,
            keep_dark=known.labels(barred.zones - incident.suspects),
            blocked=barred.devices,
            opened_before=before,
            opened_at_fault=at_fault if incident.moved_by_others or at_fault != before else None,
            hour=known.demand.hour_at(known.now),
            out_s=known.now - since + _SWITCHING_S + _STEPS_TO_RESTORE * known.telemetry.slowest_step_s,
            policy=known.settings.policy,
            options=known.settings.planner,
            settings_before=tuple(incident.settings_before),
            around=known.labels(known.feeders.zones_of(incident.feeders)) if goal == "relieve" else None,
        )

    def _ask(self, incident: Incident, reach: Reach) -> None:
        incident.plans, incident.look_again = incident.plans + 1, False
        incident.asked = PlanRequest(f"{incident.id}.{incident.plans}", self._known.now, reach, is_sent=False)

    def send_request(self, incident: Incident) -> None:
        """If one is waiting. It tells of things as they stand now, when the first step may have been taken."""
        known, asked = self._known, incident.asked
        if asked is None or asked.is_sent:
            return
        barred = self._barred(incident, asked.reach.authority)
        asked.is_sent, asked.reach = True, self._reach(incident, asked.reach.authority, barred)
        asked.shared, asked.done = None, []
        request = self._request(incident, barred)
        waiting = loads_in(known.grid, incident.outage - incident.suspects)
        weighted_kw = sum(load.priority * known.grid.demand_kva(request.state, load).real for load in waiting)
        known.outbox.put(FindPlan(asked.id, request, weighted_kw))
        known.outbox.expect(Wait("", known.now + _SOLVER_GRACE_S))

    def on_plan(self, event: PlanReady) -> bool:
        """Whether it was still wanted."""
        known = self._known
        incident = next((i for i in self._register.open if i.asked and i.asked.id == event.request_id), None)
        if incident is None or (asked := incident.asked) is None:
            return False
        incident.asked = None
        if event.plan is None:
            known.outbox.note("no_plan", f"the planner failed: {event.failure}", "alarm", incident.id)
            incident.planner_failures += 1
            if incident.planner_failures >= _MOST_FAILURES:
                incident.hold = incident.hold or Hold("surprise", f"the planner keeps failing: {event.failure}")
                incident.end_way_back()
            return True
        incident.planner_failures = 0
        plan, earlier = event.plan, incident.plan
        if _goal_of(incident) != "normal" and known.supply.loops_on(self.zones_touched(plan.sequence)):
            plan = replace(plan, allowed=())  # an excess that ends with the loop must not be brought back
        held = PlanInHand(
            id=asked.id, plan=plan, goal=_goal_of(incident), reach=asked.reach, energises=[], stepped_at=known.now
        )
        if not all(strike_off(held, step, known.now) for step in asked.done):
            incident.start_over()
            return True
        held.energises = list(energised_by(known.grid, known.supply.positions, plan.sequence, held.done))
        if held.goal == "restore" and not asked.done and not self._is_worth_doing(incident, held):
            held.plan, held.energises = replace(plan, sequence=(), alternatives=()), []
        if earlier and self._changes_nothing(incident, earlier, held):
            return True
        self.adopt(incident, held)
        return True

    def alternative(self, incident: Incident, held: PlanInHand, number: int) -> PlanInHand:
        """That one of its alternatives as a plan in its own right, which no step has been taken of."""
        known, plan = self._known, held.plan.alternatives[number - 1]
        plan = replace(plan, allowed=plan.allowed if held.plan.allowed else ())
        energises = list(energised_by(known.grid, known.supply.positions, plan.sequence, ()))
        incident.plans += 1
        return replace(held, id=f"{incident.id}.{incident.plans}", plan=plan, energises=energises, done=set())

    def adopt(self, incident: Incident, held: PlanInHand) -> Incident:
        """Gives the incident that has the plan now, which may be one that it has merged with."""
        incident.plan = held
        if held.goal != "relieve":
            incident.allowed = list(widest(incident.allowed, held.plan.allowed).items())
        elif held.remaining and held.is_released:
            incident.overload = None
        self._publish(incident := self._merged_as_needed(incident, held), held)
        return incident

    def _changes_nothing(self, incident: Incident, earlier: PlanInHand, held: PlanInHand) -> bool:
        """If so, the earlier plan keeps its id, so that an approval of it is not refused."""
        same = list(map(str, earlier.remaining)) == list(map(str, held.remaining))
        if same and (not held.remaining or self.is_for_a_crew(held.remaining[0]) or not held.is_released):
            earlier.reach = held.reach
            return True
        if earlier.remaining and not held.remaining and earlier.reach.authority != held.reach.authority:
            incident.exhausted.append(held.reach)
            return True
        return False

    def _merged_as_needed(self, incident: Incident, held: PlanInHand) -> Incident:
        """With each finished incident whose feeders the plan uses."""
        register = self._register
        for other in register.on(self._known.supply.circuit(self.zones_touched(held.remaining))):
            if other is not incident and other in register.open and not register.is_in_the_way(other):
                incident = register.claim(self._known.feeders.zones_of(other.feeders), incident)
        return incident

    def zones_touched(self, steps: Sequence[Step]) -> list[int]:
        return [zone for step in steps for zone in self._known.grid.sides(step.device)]

    def _publish(self, incident: Incident, held: PlanInHand) -> None:
        plan = held.plan
        if plan.sequence or not incident.announced:
            incident.announced = True
            self._known.outbox.put(PublishPlan(held.id, incident.id, plan))
            elsewhere = self._known.supply.dark - incident.outage - self._known.feeders.zones_of(incident.feeders)
            left_kw = max(plan.unserved_kw - self._known.demand.dark_kw(elsewhere), 0.0)
            text = f"plan {held.id}: {len(plan.sequence)} steps, leaving {left_kw:,.0f} kW unserved"
            self._known.outbox.note("plan", text, about=incident.id)

    def _is_worth_doing(self, incident: Incident, held: PlanInHand) -> bool:
        """A plan that neither isolates nor restores would only tidy up, and that is for an operator to ask."""
        known = self._known
        if held.zones_ahead & known.supply.dark:
            return True
        start = end = known.demand.warm_state()
        for step in held.remaining:
            end = step.applied_to(end)
        isolates = (end.opened - start.opened).intersection(known.grid.boundary(incident.suspects))
        return bool(isolates) or sum(end.shed.values()) < sum(start.shed.values())


def _goal_of(incident: Incident) -> Goal:
    return "restore" if incident.way_back else incident.goal


def strike_off(held: PlanInHand, done: Step, now: float) -> bool:
    """Whether it was the plan's next step for that device."""
    for index, step in enumerate(held.plan.sequence):
        if index not in held.done and step.device == done.device:
            held.done.add(index)
            held.stepped_at = now
            return (step.action, step.setting) == (done.action, done.setting)
    return False


def energised_by(grid: Grid, state: State, steps: Sequence[Step], done: Container[int]) -> Iterator[frozenset[int]]:
    """For each step, the zones that it will energise if those that are not done follow from `state`."""
    whole = bool(state.lost_sources)
    for index, step in enumerate(steps):
        zones: frozenset[int] = frozenset()
        if index not in done and step.action == "close":
            ends = grid.switch_zones[step.device.id]
            pieces = [connected(grid, state.opened, [side], past_stiff=whole) for side in ends]
            dead = [piece for piece in pieces if not _has_supply(grid, state, piece)]
            zones = frozenset(dead[0] if len(dead) == 1 else ())
        if index not in done and step.setting is None:
            state = step.applied_to(state)
        yield zones


def _has_supply(grid: Grid, state: State, zones: Sequence[int]) -> bool:
    return any(bus not in state.lost_sources for zone in zones for bus in grid.zones[zone].sources)
