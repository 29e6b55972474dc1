"""What operators can do to an incident. Each returns why it is refused, or None once it is carried out."""

from dataclasses import replace
from itertools import takewhile

from .. import permit
from ..events import OperatorAction
from ..guard.scene import first_breach
from ..outbox import NEVER
from .incident import Hold, Incident, PlanInHand
from .phases import AT_REST
from .planning import Planning
from .register import Register

_REPORT_S = 1.0  # for a switch to report a move, besides its link's delay
_REPEATED_WITHIN_S = 60.0  # a second operator's press, or a request sent again, must not vouch for everything


class IncidentActions:
    """Approves, rejects, aborts, resumes and returns to normal."""

    def __init__(self, register: Register, planning: Planning) -> None:
        self._register, self._planning, self._known = register, planning, register.known

    def approve(self, action: OperatorAction, *, checked: bool = True) -> str | None:
        """Without `checked`, a journal shows that it was accepted."""
        known, shown = self._known, self._shown(action)
        if isinstance(shown, str):
            return shown
        incident, held = shown
        if why := _has_changed(incident, action):
            return why
        if checked and (why := self._why_not_now(incident, held) or _why_no_alternative(held, action.alternative)):
            return why
        if action.alternative:
            held = self._planning.alternative(incident, held, action.alternative)
        if checked and (why := self._why_it_fails(incident, held)):
            return why
        if action.alternative:
            incident = self._planning.adopt(incident, held)
        remaining = [index for index in range(len(held.plan.sequence)) if index not in held.done]
        released = remaining[: action.steps]
        held.released, held.approved_by = len(held.done) + len(released), action.operator
        incident.revision += 1
        incident.stepwise, incident.asked = len(released) < len(remaining), None
        zones = frozenset().union(*(held.energises[index] for index in released)) & known.supply.dark
        waits_s = sum(held.plan.sequence[index].wait_s for index in released)
        incident.permit = permit.by_operator(
            incident.permit, zones, known.now + waits_s, known.settings.restore_within_s
        )
        if held.goal == "relieve":
            incident.overload = None
        # A step that only isolates says nothing of whether a breaker's line may be energised.
        vouched_for = (name for name in incident.positions_before if zones & known.supply.beyond(name))
        self._register.detection.shedding.dismiss(vouched_for)
        return None

    def wait_for_followed_advice(self) -> None:
        """Before a change of mode. Someone may just have taken a step, whose report would pass for a confirmation."""
        known = self._known
        for incident in self._register.open:
            if (held := incident.plan) and held.remaining and self._planning.mode_for(held) == "advisory":
                link_s = max(known.telemetry.timing(step.device).latency_s for step in held.remaining)
                incident.pause_until = max(incident.pause_until, known.now + link_s + _REPORT_S)

    def reject(self, action: OperatorAction) -> str | None:
        shown = self._shown(action)
        if isinstance(shown, str):
            return shown
        incident, held = shown
        why = f"{action.operator} rejected plan {held.id}"
        held.released, held.approved_by = 0, None
        incident.hold, incident.permit = incident.hold or Hold("reject", why), permit.ended(why)
        incident.revision += 1
        incident.end_way_back()
        return None

    def abort(self, action: OperatorAction) -> str | None:
        orders, why = self._known.orders, f"aborted by {action.operator}"
        if action.incident is None and action.feeder is None:
            orders.abort(why, self._known.now)
            for incident in self._register.open:
                incident.end_way_back()
            return None
        named = self._named(action)
        if isinstance(named, str):
            return named
        for incident in named:
            incident.end_way_back()
            hold = incident.hold if incident.hold and incident.hold.cause == "surprise" else Hold("abort", why)
            incident.hold = replace(hold, at=self._aborted_at(incident) or self._known.now)
        if action.feeder and not named:
            for head in sorted(self._with_branches(action.feeder)):
                orders.abort(why, self._known.now, head)
        return None

    def resume(self, action: OperatorAction) -> str | None:
        """It is also a person's word that nobody is on the line, so it grants a new permit.

        With no incident named and an abort standing, it only lifts the aborts, and renews what they held up.
        """
        known, orders, named = self._known, self._known.orders, self._named(action)
        if isinstance(named, str):
            return named
        everything = action.incident is None and action.feeder is None
        feeders = {head for incident in named for head in incident.feeders} | self._with_branches(action.feeder)
        if orders.state.journal_failure:
            return "the journal cannot be written"
        if orders.state.abort and not everything:
            return f"everything was {orders.state.abort}; resume with no incident named"
        if not (named or orders.abort_on(set(known.feeders.zones) if everything else feeders)):
            return "there is nothing to resume"
        aborted_at = {incident: self._aborted_at(incident) for incident in named}
        only_lifts = everything and (orders.abort_on(set(known.feeders.zones)) or any(aborted_at.values()))
        if only_lifts:
            orders.note_lifted(known.now)
        elif everything and known.now < orders.state.lifted_at + _REPEATED_WITHIN_S:
            return "the abort has just been lifted; name an incident to grant it a permit"
        under_abort = [incident for incident in named if aborted_at[incident] or orders.abort_on(incident.feeders)]
        orders.resume(None if everything else feeders)
        for incident in named:
            if not only_lifts:
                incident.hold = None
                # Under an abort, that was all that the operator was shown.
                self._vouch(incident, doubt=self._register.doubt_about(incident) if incident in under_abort else None)
            elif at := aborted_at[incident]:
                self._lift_abort(incident, at)
        return None

    def restore_interrupted(self, action: OperatorAction) -> str | None:
        """Offers a plan that re-energises what a stopped incident had switched off, and nothing else.

        It moves nothing until it is approved, and what stopped the incident is in force again after it.
        """
        named = self._named(action) if action.incident else "no incident is named"
        if isinstance(named, str):
            return named
        (incident,) = named
        if incident.hold and incident.hold.cause == "surprise":
            return f"the network may not be as the agent believes: {incident.hold.reason}"
        if not self._register.why_stopped(incident):
            return f"incident {incident.id} is not stopped"
        if not self._register.interrupting(incident):
            return f"incident {incident.id} has interrupted nobody"
        if not incident.way_back:
            incident.try_afresh()
            incident.way_back = True
        return None

    def return_to_normal(self, action: OperatorAction) -> str | None:
        """The operator's word that faults are repaired: those of the feeder or incident named, or else all."""
        known, named = self._known, self._named(action)
        if isinstance(named, str):
            return named
        if not named:
            if known.supply.opened == known.grid.normal.opened:
                return "the network is in its normal state"
            return "there is no incident to undo, and other people's switching stands"
        for incident in named:
            if why := self._why_it_cannot_return(incident):
                return why
        on_feeder = known.feeders.zones_of(self._with_branches(action.feeder))
        if action.feeder and not any(i.suspects & on_feeder or not i.faults for i in named):
            return f"incident {named[0].id} has no fault on feeder {action.feeder}"
        for incident in named:
            lost = known.supply.state.lost_sources
            remaining = [
                f for f in incident.faults if f.source in lost or (action.feeder and not f.suspects & on_feeder)
            ]
            repaired = (
                known.feeders.zones_of(self._with_branches(action.feeder)) if remaining and action.feeder else None
            )
            self._vouch(incident, repaired, doubt=self._register.doubt_about(incident))
            incident.faults, incident.goal, incident.overload, incident.finished = remaining, "normal", None, False
        return None

    def _why_it_cannot_return(self, incident: Incident) -> str | None:
        known = self._known
        stopped = incident.hold or known.orders.abort_on(incident.feeders) or known.orders.state.journal_failure
        tripping = any(incident in self._register.on(zones) for zones, _ in self._register.detection.tripping)
        busy = tripping or self._register.commands.in_flight(incident.id) or known.polling.is_blind
        if stopped or busy or incident.phase not in AT_REST:
            return f"incident {incident.id} is {incident.phase}: {incident.reason}"
        return "the mode is off" if known.orders.mode == "off" else None

    def _aborted_at(self, incident: Incident) -> float | None:
        orders, hold = self._known.orders.state, incident.hold
        times = [orders.aborted_at] if orders.abort else []
        return min(times + ([hold.at] if hold and hold.is_aborted else []), default=None)

    def _lift_abort(self, incident: Incident, aborted_at: float) -> None:
        """An outage that began under the abort keeps its own time."""
        known, held = self._known, incident.permit
        if incident.hold:
            incident.hold = None if incident.hold.cause == "abort" else replace(incident.hold, at=NEVER)
        outages = known.supply.state.outages
        earlier = {zone for zone in incident.outage if zone in outages and outages[zone].since <= aborted_at}
        if zones := {zone for zone in earlier | incident.interrupted if held.covers(zone, aborted_at)}:
            incident.permit = permit.by_operator(held, zones, known.now, known.settings.restore_within_s)
        incident.try_afresh()

    def _vouch(self, incident: Incident, within: set[int] | None = None, *, doubt: str | None) -> None:
        """A doubt that the operator's word does not settle leaves it with no permit, so that its plan is shown."""
        known = self._known
        if doubt:
            incident.permit = permit.ended(doubt)
        else:
            zones = incident.outage if within is None else incident.outage & within
            incident.permit = permit.by_operator(incident.permit, zones, known.now, known.settings.restore_within_s)
            incident.stepwise = False
            self._register.detection.shedding.dismiss(incident.positions_before)
        incident.try_afresh()

    def _with_branches(self, head: str | None) -> set[str]:
        """A feeder, and those that branch from it."""
        feeders = self._known.feeders
        return (
            {other for other, zones in feeders.zones.items() if head in feeders.heads_above[zones[0]]}
            if head
            else set()
        )

    def _named(self, action: OperatorAction) -> list[Incident] | str:
        register = self._register
        if action.feeder is not None and action.feeder not in self._known.feeders.zones:
            return f"{action.feeder!r} is not the head of a feeder"
        if action.incident is not None and register.named(action.incident) is None:
            return f"incident {action.incident!r} is not open"
        feeders = self._with_branches(action.feeder)
        named = [i for i in register.open if action.incident in (None, i.id) and (not feeders or i.feeders & feeders)]
        if action.incident is not None and not named:
            return f"feeder {action.feeder} is not in that incident"
        return next(filter(None, (_has_changed(incident, action) for incident in named)), named)

    def _shown(self, action: OperatorAction) -> tuple[Incident, PlanInHand] | str:
        if action.plan_id is None:
            return "no plan is named"
        shown = [
            (incident, incident.plan) for incident in self._register.open if incident.plan and incident.plan.remaining
        ]
        if not shown:
            return "the plan is being made again" if any(i.asked for i in self._register.open) else "no plan is waiting"
        current = ", ".join(held.id for _, held in shown)
        found = (pair for pair in shown if pair[1].id == action.plan_id)
        return next(found, f"plan {action.plan_id} is not the current one, {current}")

    def _why_not_now(self, incident: Incident, held: PlanInHand) -> str | None:
        if not self._planning.awaits_approval(held):
            return "the plan is approved already" if held.approved_by else "the mode does not call for approval"
        return None if incident.phase == "proposed" else f"the agent is {incident.phase}: {incident.reason}"

    def _why_it_fails(self, incident: Incident, held: PlanInHand) -> str | None:
        # Later stages start from a state that does not exist yet. Their steps are checked when their time comes.
        first_stage = list(takewhile(lambda step: not (step.wait_s or step.crew), held.remaining))
        scene = self._register.scene(incident, "approve", as_if_approved=True)
        why = self._planning.why_outdated(incident, held)
        if why is None and (why := first_breach(scene, first_stage)) and why.device:
            incident.note_refusal(why.device, why.text)  # or the planner might offer the same again for ever
        if why:
            incident.start_over()
            return f"the plan no longer holds ({why}); a new one follows"
        return None


def _why_no_alternative(held: PlanInHand, number: int | None) -> str | None:
    if number is None:
        return None
    if not 1 <= number <= len(held.plan.alternatives):
        return f"plan {held.id} has no alternative {number}"
    if held.done:
        return f"plan {held.id} has begun, and its alternatives start from before that"
    return None if held.plan.alternatives[number - 1].sequence else f"alternative {number} has no steps"


def _has_changed(incident: Incident, action: OperatorAction) -> str | None:
    return None if action.revision in (None, incident.revision) else f"incident {incident.id} has changed; look again"
