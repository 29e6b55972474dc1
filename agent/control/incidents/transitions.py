"""An incident's next phase, decided afresh from all that is known. The first concern that applies has its way."""

from dataclasses import replace

from ..guard import rules
from ..outbox import NO_SWITCH_REPORTS, Wait, listed, switch
from .execution import Execution, Turn
from .incident import Incident, PlanInHand
from .phases import ADVICE_ONLY, AWAITS_APPROVAL, TRANSITIONS, Trigger
from .planning import Planning
from .register import Register

_MOST_ROUNDS = 4
_TRIP_HEARD_S = 1.0


class Transitions:
    """Moves an incident through the table in `phases.py`."""

    def __init__(self, register: Register, planning: Planning, execution: Execution) -> None:
        self._register, self._planning, self._execution = register, planning, execution
        self._known = register.known

    def advance(self, incident: Incident, *, acting: bool) -> None:
        """Without `acting` it neither asks for a plan nor commands: a journal's own decisions are being followed."""
        commands = self._register.commands
        before = commands.in_flight(incident.id)
        self._advance(incident, acting=acting)
        # A new command leaves first, and the request in the next event.
        if acting and incident in self._register.open and commands.in_flight(incident.id) is before:
            self._planning.send_request(incident)

    def _advance(self, incident: Incident, *, acting: bool) -> None:
        for _ in range(_MOST_ROUNDS):
            if incident.way_back and self._is_back(incident):
                incident.end_way_back()
            if turn := self._interruption(incident):
                self._go(incident, turn)
                return
            if acting and not self._register.commands.in_flight(incident.id):
                self._planning.review(incident)
            turn = self._by_its_plan(incident)
            if incident.way_back and turn.trigger == "finish":
                text = "no safe way was found to re-energise all that was interrupted"
                self._known.outbox.note("no_way_back", text, "alarm", incident.id)
                incident.end_way_back()
                continue
            if turn.trigger in ("release", "hand_over") and incident.plan:
                incident = self._claim_for(incident, incident.plan)
            self._go(incident, turn)
            if not acting or self._register.commands.in_flight(incident.id):
                return
            if turn.trigger == "release" and incident.plan:
                self._go(incident, turn := self._execution.carry_out(incident, incident.plan))
            elif turn.trigger == "plan" and incident.asked:
                self._execution.run_ahead(incident, incident.asked)
            if turn.trigger != "plan" or (incident.asked and not incident.hold):
                return

    def _claim_for(self, incident: Incident, held: PlanInHand) -> Incident:
        """A plan that comes while a command is in flight is not yet reviewed, so it takes nothing from another."""
        register, zones = self._register, self._planning.zones_touched(held.remaining)
        if register.commands.in_flight(incident.id):
            others = (other for other in register.on(self._known.supply.circuit(zones)) if other is not incident)
            if any(map(register.is_in_the_way, others)):
                return incident
        return register.claim(zones, incident)

    def _is_back(self, incident: Incident) -> bool:
        """A plan that is under way is seen through, since it may have a loop to open."""
        under_way = incident.plan and incident.plan.done and incident.plan.remaining
        return not (under_way or self._register.interrupting(incident))

    def _go(self, incident: Incident, turn: Turn) -> None:
        known = self._known
        if incident.phase != _leads_to(turn.trigger):
            if turn.trigger in ("offer", "release", "hand_over", "finish") and incident.phase != "planning":
                incident.phase = TRANSITIONS[incident.phase]["plan"]  # its plan has just been reviewed
            incident.phase = TRANSITIONS[incident.phase][turn.trigger]
        incident.reason = turn.reason
        if turn.trigger == "finish" and not incident.finished:
            incident.finished, kw = True, known.demand.dark_kw()
            own_kw = known.demand.dark_kw(known.feeders.zones_of(incident.feeders) | incident.outage)
            known.outbox.note(
                "restored", f"switching is complete, with {own_kw:,.0f} kW unserved", about=incident.id, kw=kw
            )
        elif turn.trigger == "close":
            known.outbox.note("closed", "the incident is over", about=incident.id, kw=known.demand.dark_kw())
            self._register.close(incident)

    def _interruption(self, incident: Incident) -> Turn | None:
        """What comes before any plan."""
        known, register = self._known, self._register
        if known.polling.is_blind:
            return Turn("hold", NO_SWITCH_REPORTS)
        near = known.feeders.near(incident.feeders) if known.telemetry.state.roll_call else set()
        if wait := known.polling.roll_call(known.feeders.switches(near)):
            known.outbox.expect(wait)
            return Turn("trip" if incident.phase in ("locating", "holding") else "plan", wait.reason)
        tripping = (wait for zones, wait in register.detection.tripping if incident in register.on(zones))
        if wait := next(tripping, None) or self._review_repairs(incident):
            known.outbox.expect(wait)
            return Turn("hold" if known.is_open_ended(wait) else "trip", wait.reason)
        if self._is_over(incident):
            return Turn("close")
        if not self._planning.authorities(incident) and not register.commands.in_flight(incident.id):
            incident.start_over()
            return Turn("hold", "the mode is off")
        return None

    def _by_its_plan(self, incident: Incident) -> Turn:
        held, sent = incident.plan, self._register.commands.in_flight(incident.id)
        if why := rules.standstill(self._register.scene(incident, "automatic")):
            return Turn("hold", why)
        if held is None or (incident.asked and not held.remaining):
            return Turn("plan", "waiting for the planner")
        if sent:
            return Turn("release", f"waiting for {sent.step.device.id} to confirm")
        return self._with_steps_to_go(incident, held) if held.remaining else self._when_done(incident, held)

    def _with_steps_to_go(self, incident: Incident, held: PlanInHand) -> Turn:
        step, mode = held.remaining[0], self._planning.mode_for(held)
        if mode in ("advisory", "off"):
            return Turn("offer", ADVICE_ONLY)
        if self._planning.is_for_a_crew(step):
            return Turn("hand_over", f"waiting for the crew to {step}")
        if held.is_released:
            return Turn("release")
        why = f": {self._why_not_alone(incident)}" if mode == "automatic" else ""
        return Turn("offer", AWAITS_APPROVAL + why)

    def _why_not_alone(self, incident: Incident) -> str:
        if incident.way_back:
            return "it only re-energises what was interrupted"
        if not incident.stepwise and (doubt := self._register.doubt_about(incident)):
            return doubt
        if incident.stepwise:
            return "it is released step by step"
        permit, now = incident.permit, self._known.now
        in_time = now < permit.ends_at and all(permit.covers(zone, now) for zone in permit.zones)
        return "it was made for a person to release" if in_time and not permit.withheld else permit.why_not()

    def _when_done(self, incident: Incident, held: PlanInHand) -> Turn:
        known = self._known
        pending = [sent for sent in self._register.commands.pending if sent.incident == incident.id]
        zones = set(known.supply.joined(known.feeders.zones_of(incident.feeders))) - known.grid.stiff_zones
        if unknown := sorted(s.step.device.id for s in pending if s.step.device in known.telemetry.unknown):
            return Turn("hold", f"the position of {listed(unknown)} is unknown")
        if loops := known.supply.loops_on(zones):
            return Turn("hold", f"there is a live loop through {listed(loops)}")
        if closing := next((sent for sent in pending if sent.step.action == "close"), None):
            return Turn("plan", f"waiting in case {closing.step.device.id} still moves")
        if self._planning.avoided(incident) and known.feeders.of(incident.outage - incident.suspects):
            return Turn("hold", f"the guard refused a step that would restore more ({incident.refusal})")
        if overloads := incident.overload or listed(map(known.loading.described, known.loading.overloads(zones))):
            return Turn("hold", overloads)
        if not incident.has_commanded and (doubt := self._register.doubt_about(incident)):
            return Turn("hold", doubt)
        if incident.goal == "normal" and incident.positions_before:
            return Turn("finish", f"{listed(sorted(incident.positions_before))} cannot be put back yet")
        own = (area for area in held.plan.dark if not incident.outage.isdisjoint(map(known.grid.bus_zone, area.buses)))
        return Turn("finish", listed(dict.fromkeys(area.reason for area in own)))

    def _review_repairs(self, incident: Incident) -> Wait | None:
        """A suspect zone that someone has energised, and that holds, has no fault."""
        known = self._known
        live = {zone for zone in incident.suspects if known.supply.is_live(zone)} - self._register.commands.in_doubt()
        if not live:
            return None
        energised_at = max(known.supply.state.back_since.get(zone, (incident.opened_at,))[0] for zone in live)
        relays = [
            d
            for d in map(switch, known.supply.protection_above(sorted(live)))
            if known.telemetry.records[d].heard_at > 0
        ]
        until = energised_at + max(
            [known.settings.report_wait_s, *(known.telemetry.timing(d).answer_s for d in relays)]
        )
        since = energised_at + _TRIP_HEARD_S
        words = {device: since for device in relays if known.telemetry.switches[device.id].seen_closed_at < since}
        if known.now < until or words:
            reason = f"waiting to see whether {listed(known.labels(live))} holds, now that it is live"
            return Wait(reason, until if known.now < until else None, words)
        remaining = (replace(fault, suspects=fault.suspects - live) for fault in incident.faults)
        incident.faults = [fault for fault in remaining if fault.suspects]
        incident.outdate()
        text = f"{listed(known.labels(live))} is live again and holds, so it is no longer suspect"
        known.outbox.note("cleared", text, about=incident.id)
        return None

    def _is_over(self, incident: Incident) -> bool:
        known = self._known
        if incident.faults or incident.positions_before or known.feeders.of(incident.outage):
            return False
        returning = incident.goal == "normal" and (incident.plan is None or incident.plan.remaining)
        return not returning and not any(sent.incident == incident.id for sent in self._register.commands.pending)


def _leads_to(trigger: Trigger) -> str:
    return next(row[trigger] for row in TRANSITIONS.values() if trigger in row)
