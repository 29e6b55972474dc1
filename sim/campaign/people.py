"""The operator and the crew, who act on the plan that the agent shows."""

from ...agent.control.effects import PublishStatus
from ...agent.control.view import PlanView
from .. import happenings as do
from .rig import Rig

_DELAY_S = 3.0


class People:
    """They approve every plan, and switch by hand where the agent only advises or cannot reach."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._coming = False
        self._done: set[tuple[str, int]] = set()
        rig.on_status.append(self._on_status)

    def _on_status(self, status: PublishStatus) -> None:
        if status.phase in ("proposed", "crew") and not self._coming:
            self._coming = True
            self._rig.after(_DELAY_S, self._act)

    def _act(self) -> None:
        rig = self._rig
        self._coming = False
        view = rig.view() if rig.agent else None
        if view is None or view.plan is None or view.phase not in ("proposed", "crew"):
            return
        if view.plan.awaits_approval:
            rig.operate("approve", plan_id=view.plan.id)
        elif not self._switch(view.plan):
            return
        self._on_status(rig.status)

    def _switch(self, plan: PlanView) -> bool:
        """The next step, once only. Returns whether to come back."""
        rig = self._rig
        index = plan.progress.index("pending")
        step = plan.plan.sequence[index]
        if step.setting or step.wait_s or (plan.id, index) in self._done or not rig.link_up:
            return False
        if not rig.feeder.settled:
            return True
        self._done.add((plan.id, index))
        name, feeder = step.device.id, rig.feeder
        held = dict(feeder.checker.held_dark)
        feeder.inject(do.HandClose(name) if step.action == "close" else do.HandOpen(name))
        feeder.checker.held_dark = held  # it works to the agent's plan, and holds nothing dark
        if not feeder.devices.switches[name].wired:
            rig.operate("mark_closed" if step.action == "close" else "mark_open", switch=name)
        return True
