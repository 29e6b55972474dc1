"""The operator and the crews, who act on the plans that the agent shows."""

from dataclasses import replace

from ...agent.control.view import IncidentView, PlanView
from ...agent.grid.topology import trace
from .. import stimuli as do
from .rig import Rig

_DELAY_S = 3.0


class People:
    """They approve plans, and switch by hand where the agent only advises or cannot reach.

    They know of their own work and of load shedding, and leave a plan alone that would energise either.
    """

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._coming = False
        self._done: set[tuple[str, int]] = set()
        self._stepped_at = rig.now
        self.present = True
        self.steps_at_once: int | None = None
        self.distrusted: list[object] = []
        """Plans that they can see to be wrong."""
        rig.on_news.append(self.look)

    def look(self) -> None:
        if self.present and not self._coming and any(i.phase in ("proposed", "crew") for i in self._rig.incidents):
            self._coming = True
            self._rig.after(_DELAY_S, self._act)

    def _act(self) -> None:
        rig = self._rig
        self._coming = False
        incidents = rig.agent.machine.incidents() if rig.agent and self.present else ()
        # One at a time, since what they do for one incident may change the plan of the next.
        if any(self._attend(incident) for incident in incidents):
            self.look()

    def _attend(self, incident: IncidentView) -> bool:
        """Returns whether to come back."""
        plan = incident.plan
        if plan is None or incident.phase not in ("proposed", "crew") or not self._is_sound(plan):
            return False
        if plan.awaits_approval:
            self._rig.operate("approve", plan_id=plan.id, steps=self.steps_at_once)
            return True
        return self._switch(plan)

    def _is_sound(self, plan: PlanView) -> bool:
        feeder = self._rig.feeder
        if any(plan.plan.sequence == other for other in self.distrusted):
            return False
        # A source that is lost just now may be back before the plan is through.
        state, held = replace(feeder.state, lost_sources=frozenset()), feeder.checker.held.values()
        withheld = {zone for hold in held for zone in hold.zones if not feeder.physics.is_live(zone)}
        for step, progress in zip(plan.plan.sequence, plan.progress, strict=True):
            state = step.applied_to(state) if progress != "done" else state
            if withheld and not withheld.isdisjoint(trace(feeder.grid, state).feed):
                return False
        return all(hold.switch in state.opened for hold in held)

    def _switch(self, plan: PlanView) -> bool:
        """The next step, once only. Returns whether to come back."""
        rig = self._rig
        index = plan.progress.index("pending")
        step = plan.plan.sequence[index]
        if (plan.id, index) in self._done or not rig.link_up:
            return False
        if not rig.feeder.settled or rig.now < self._stepped_at + step.wait_s:
            return True
        self._stepped_at = rig.now
        self._done.add((plan.id, index))
        name, feeder = step.device.id, rig.feeder
        if step.setting:
            feeder.adjust(step.device, step.setting)
            return True
        feeder.inject(do.HandClose(name) if step.action == "close" else do.HandOpen(name))
        feeder.checker.release(name)  # they work to the agent's plan, and hold nothing dark
        if not feeder.devices.switches[name].wired:
            refusal = rig.operate("mark_closed" if step.action == "close" else "mark_open", switch=name)
            if refusal is None:
                feeder.checker.knowledge.learn_position(name)
        return True
