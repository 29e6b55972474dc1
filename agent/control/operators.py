"""Operators' actions. Each returns why it is refused, or None once it is carried out."""

from collections.abc import Callable

from .alarms import Alarms
from .effects import Refusal
from .events import OperatorAction, OperatorVerb
from .incidents.actions import IncidentActions
from .incidents.register import Register
from .intake import Intake
from .outbox import switch
from .telemetry.records import Tag


class Operators:
    """Carries out an operator's action, or hands it to the incident that it concerns."""

    def __init__(self, register: Register, actions: IncidentActions, intake: Intake, alarms: Alarms) -> None:
        self._register, self._known, self._intake, self._alarms = register, register.known, intake, alarms
        self._actions = actions
        self._verbs: dict[OperatorVerb, Callable[[OperatorAction], str | None]] = {
            "approve": actions.approve,
            "reject": actions.reject,
            "abort": actions.abort,
            "resume": actions.resume,
            "return_to_normal": actions.return_to_normal,
            "set_mode": self._set_mode,
            "tag": self._tag,
            "untag": self._tag,
            "clear_failed": self._clear_failed,
            "mark_open": self._mark,
            "mark_closed": self._mark,
            "acknowledge": self._acknowledge,
            "restore_interrupted": actions.restore_interrupted,
        }

    def on_action(self, action: OperatorAction) -> None:
        outbox = self._known.outbox
        parts = action.plan_id, action.incident, action.switch, action.feeder, action.mode, action.alarm
        asked = " ".join([f"{action.operator}:", action.verb.replace("_", " "), *filter(None, parts)])
        asked += f", alternative {action.alternative}" if action.alternative else ""
        asked += f", {action.steps} steps" if action.steps else f" ({action.reason})" if action.reason else ""
        concerned = self._concerned(action) or [None]
        why = (
            "steps should be at least 1"
            if (action.steps or 0) < 0 or action.steps == 0
            else self._verbs[action.verb](action)
        )
        if why:
            outbox.put(Refusal(why))
        for incident in concerned:
            if why:
                outbox.note("refused", f"{asked}: refused, as {why}", "warning", incident)
            else:
                outbox.note("operator", asked, about=incident)

    def _concerned(self, action: OperatorAction) -> list[str | None]:
        """The incidents in whose timelines it belongs."""
        known, incidents = self._known, self._register.open
        if action.switch in known.grid.switches and action.switch:
            found = self._register.at(switch(action.switch))
            return [found.id] if found else []
        if action.plan_id:
            return [
                i.id for i in incidents if action.plan_id.startswith(i.id) or (i.plan and i.plan.id == action.plan_id)
            ]
        if action.alarm:
            return [alarm.incident] if (alarm := self._alarms.named(action.alarm)) and not alarm.ended_at else []
        return [i.id for i in incidents if action.incident in (None, i.id) and action.feeder in (None, *i.feeders)]

    def _set_mode(self, action: OperatorAction) -> str | None:
        if action.mode is None:
            return "no mode is named"
        if action.feeder is not None and action.feeder not in self._known.feeders.zones:
            return f"{action.feeder!r} is not the head of a feeder"
        self._actions.wait_for_followed_advice()
        self._known.orders.set_mode(action.mode, action.feeder)
        return None

    def _why_no_switch(self, name: str | None) -> str | None:
        if name in self._known.grid.switches:
            return None
        return f"there is no switch {name!r}" if name else "no switch is named"

    def _tag(self, action: OperatorAction) -> str | None:
        known, name = self._known, action.switch or ""
        if why := self._why_no_switch(name):
            return why
        record = known.telemetry.switches[name]
        if action.verb == "untag" and not record.operator_tag:
            return f"{name} is tagged at the device itself" if record.tagged else f"{name} is not tagged"
        known.telemetry.set_tag(
            name, Tag(action.operator, action.reason or "", known.now) if action.verb == "tag" else None
        )
        return None

    def _clear_failed(self, action: OperatorAction) -> str | None:
        """The id is a switch's, or another device's. What it has proved of its slowness is forgotten too."""
        telemetry, name = self._known.telemetry, action.switch
        if name is None:
            return "no device is named"
        cleared = False
        for device in sorted(device for device in telemetry.failed | telemetry.off_time if device.id == name):
            cleared |= telemetry.forget_slowness(device) or device in telemetry.failed
            telemetry.mark_failed(device, None)
        return None if cleared else f"{name!r} is not marked failed"

    def _mark(self, action: OperatorAction) -> str | None:
        name, closed = action.switch or "", action.verb == "mark_closed"
        if why := self._why_no_switch(name):
            return why
        record = self._known.telemetry.switches[name]
        if self._known.telemetry.is_in_touch(switch(name)) and not record.unknown:
            return f"{name} reports its own position"
        if any(sent.step.device == switch(name) and not sent.overdue for sent in self._register.commands.pending):
            return f"a command to {name} is under way"
        if closed == record.closed and not record.unknown:
            return f"{name} is taken to be {'closed' if closed else 'open'} already"
        self._intake.on_position(name, closed=closed, watched=False)
        return None

    def _acknowledge(self, action: OperatorAction) -> str | None:
        if action.alarm is None:
            return "no alarm is named"
        return (
            None if self._alarms.acknowledge(action.alarm, action.operator) else f"there is no alarm {action.alarm!r}"
        )
