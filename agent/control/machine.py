"""The agent's decisions as a state machine with no I/O and no clock: events go in, effects come out.

    link ─▶ telemetry ─▶ detection ─▶ incident (one for each group of feeders) ─▶ guard ─▶ link
                ▲                        │   ▲
                └──────── polls ─────────┘   └── planner, estimator

Each part alone writes its own state. This module only builds the parts, and hands each event along.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, assert_never

from ..errors import InputError, Problem
from ..grid.model import Grid
from . import attention, snapshot
from .alarms import Alarms
from .commands import Commands
from .detection.detection import Detection
from .effects import Command, Effect, FindPlan, Notice, PublishPlan, PublishStatus, Refusal, SetTimer
from .events import (
    CommandResult,
    Event,
    InhibitReport,
    JournalFailed,
    JournalRestored,
    LinkAlarm,
    LinkChanged,
    LoadsEstimated,
    OperatorAction,
    PlanReady,
    SettingReport,
    Started,
    SwitchReport,
    TimerExpired,
)
from .feeders import Feeders
from .guard import rules
from .guard.scene import Scene
from .incidents.actions import Actions
from .incidents.course import Course
from .incidents.execution import Execution
from .incidents.following import Following
from .incidents.news import News
from .incidents.planning import Planning
from .incidents.register import Register
from .incidents.relief import review_loading
from .intake import Intake
from .known import Known
from .operators import Operators
from .orders import Orders
from .outbox import NEVER, Outbox, listed, switch
from .resets import Resets
from .settings import ControlSettings, with_trip_settings
from .state import MachineState
from .telemetry.demand import Demand
from .telemetry.devices import Telemetry
from .telemetry.loading import Loading
from .telemetry.polling import Polling
from .telemetry.supply import Supply
from .view import AlarmView, IncidentView, View
from .viewing import alarm_view, build_view, incident_views

_TICK, _WAKE = "tick", "wake"
_TICKS_BEFORE_STALE = 3
_QUIET_ALARMS = frozenset({"clock", "loop", "link"})


class Machine:
    """Give it `Started` first. The same events always give the same effects."""

    def __init__(self, grid: Grid, settings: ControlSettings, _state: MachineState | None = None) -> None:
        self.grid = grid = with_trip_settings(grid, settings)
        self._state = state = _state or MachineState.of(grid)
        self._known = known = _known(grid, settings, state)
        if unknown := [head for head in settings.feeder_modes if head not in known.feeders.zones]:
            cause = f"it is not the head of a feeder; those are {listed(known.feeders.zones)}"
            raise InputError(grid.name, [Problem(f"feeder_modes, {head!r}", cause) for head in unknown])
        self._layout = snapshot.layout_of(grid)
        self._detection, self._commands = Detection(known, state.detection), Commands(known, state.commands)
        self._resets, self._alarms = Resets(known, state.resets), Alarms(known.outbox, state.alarms)
        self._register = register = Register(known, self._detection, self._commands, state.incidents)
        self._news, self._planning = News(register), Planning(register)
        execution, self._actions = Execution(register, self._planning, self._resets), Actions(register, self._planning)
        self._course, self._following = Course(register, self._planning, execution), Following(register, execution)
        self._intake = Intake(register, self._news)
        self._operators = Operators(register, self._actions, self._intake, self._alarms)
        known.outbox.incident_at = register.id_at

    @classmethod
    def restore(cls, grid: Grid, settings: ControlSettings, saved: Mapping[str, Any]) -> Self:
        """The settings and the network may have changed since the snapshot, and an earlier release may have made it."""
        return cls(grid, settings, snapshot.load(grid, settings, saved))

    def snapshot(self) -> dict[str, Any]:
        return snapshot.dump(self._state, self._layout, self._known.settings)

    def view(self) -> View:
        return build_view(self._register, self._planning, self._alarms, self._state.loop.status)

    def incidents(self) -> tuple[IncidentView, ...]:
        """That part of the view alone, whose cost does not grow with the network."""
        return incident_views(self._register, self._planning)

    def alarm_log(self) -> list[AlarmView]:
        """Those that stand and the latest that have ended, newest first."""
        return sorted(map(alarm_view, self._alarms.all), key=lambda alarm: -alarm.at)

    def handle(self, event: Event) -> list[Effect]:
        outbox = self._known.outbox
        outbox.begin(event.at, started=isinstance(event, Started))
        if self._take(event):
            self._think(acting=True)
        elif (soon := self._intake.think_by) is not None and soon < (self._state.loop.wake_at or soon + 1):
            self._wake(soon)
        self._intake.think_by = None
        return outbox.effects

    def follow(self, event: Event, recorded: Sequence[Effect]) -> None:
        """Take an event of a journal together with what was decided on it, by a release that may decide otherwise."""
        self._known.outbox.begin(event.at, started=isinstance(event, Started))
        self._intake.think_by = None
        if any(isinstance(effect, Refusal) for effect in recorded):
            return
        if isinstance(event, LoadsEstimated):
            self._known.demand.adopt_estimate(event.measured_at)
        if isinstance(event, OperatorAction) and event.verb == "approve":
            self._actions.approve(event, checked=False)
        elif not (self._take(event) or recorded):
            return
        asks = any(isinstance(effect, FindPlan) for effect in recorded)
        self._review(forced=asks)
        for effect in recorded:
            match effect:
                case Notice(incident=str(name)):
                    self._following.take_id(name)
                case FindPlan():
                    self._following.take_request(effect)
                case Command(action="reset"):
                    self._resets.send(effect.device.id, effect)
                case Command():
                    self._following.take_command(effect)
        self._think(acting=False)

    def _take(self, event: Event) -> bool:
        """Whether there is anything new to think about."""
        known = self._known
        match event:
            case SwitchReport():
                return self._intake.on_switch_report(event)
            case SettingReport():
                return self._intake.on_setting_report(event)
            case CommandResult():
                return self._intake.on_ended(self._commands.on_result(event))
            case PlanReady():
                return self._planning.on_plan(event)
            case LoadsEstimated():
                if known.demand.take_estimate(event):
                    self._watch_loading()
            case TimerExpired(name=name) if name == _TICK:
                self._tick()
            case TimerExpired():
                self._state.loop.wake_at = None
            case InhibitReport():
                known.orders.take_inhibit(event)
            case LinkChanged():
                known.polling.on_link(event)
                if not event.up:
                    self._commands.excuse(event.devices)
                    self._resets.excuse(event.devices)
            case LinkAlarm():
                known.polling.on_link_alarm(event.device, event.text, active=event.active)
            case OperatorAction():
                self._operators.on_action(event)
            case JournalFailed():
                known.orders.set_journal_failure(event.reason or "no reason given")
            case JournalRestored():
                known.orders.set_journal_failure(None)
            case Started():
                self._start()
            case _:
                assert_never(event)
        return True

    def _start(self) -> None:
        """Timers and requests died with the last process, and a command it journalled may or may not have left."""
        known, loop = self._known, self._state.loop
        loop.status, loop.wake_at, loop.estimated_at = None, None, NEVER
        known.orders.set_journal_failure(None)
        known.polling.on_start()
        known.demand.on_start()
        self._commands.excuse()
        self._resets.excuse()
        for incident in self._register.open:
            self._planning.on_start(incident)
            text = "restarted during an incident; checking the field before going on"
            known.outbox.note("restarted", text, "warning", incident.id)
            if incident.plan and incident.plan.remaining:
                known.outbox.put(PublishPlan(incident.plan.id, incident.id, incident.plan.plan))
        self._set_tick()

    def _set_tick(self) -> None:
        settings = self._known.settings
        period_s = min(settings.estimate_every_s, settings.stale_s / _TICKS_BEFORE_STALE)
        self._known.outbox.put(SetTimer(_TICK, self._known.now + period_s))

    def _tick(self) -> None:
        known = self._known
        self._set_tick()
        known.polling.keep_in_touch()
        if known.now >= self._state.loop.estimated_at + 0.9 * known.settings.estimate_every_s:
            self._estimate()

    def _estimate(self) -> None:
        known = self._known
        if known.polling.is_blind or known.polling.roll_call():
            return
        self._state.loop.estimated_at = known.now
        if not known.demand.ask_for_estimate(self._unsettled_zones()):
            self._watch_loading()

    def _unsettled_zones(self) -> set[int]:
        grid, detection = self._known.grid, self._detection
        switches = [*detection.flags.raised, *detection.voltage.missing]
        switches += (opening.name for opening in detection.openings.values() if not opening.is_left_open)
        devices = [*map(switch, switches), *(sent.step.device for sent in self._commands.pending)]
        return {zone for device in devices for zone in grid.sides(device)}

    def _watch_loading(self) -> None:
        known = self._known
        claimed = (head for incident in self._register.open for head in incident.feeders)
        known.loading.look(known.feeders.zones_of(claimed), in_turn=True)
        for incident in self._register.open:
            review_loading(known, incident)

    def _review(self, *, forced: bool = False) -> None:
        self._known.polling.review()
        for ended in self._commands.review():
            self._intake.on_ended(ended)
        for finding in self._detection.review(forced=forced):
            self._news.on_finding(finding)
        self._news.take_late_denials()

    def _think(self, *, acting: bool) -> None:
        known, loop = self._known, self._state.loop
        self._review()
        self._resets.review()
        for incident in list(self._register.open):
            if incident in self._register.open:
                self._course.advance(incident, acting=acting)
        if acting:
            self._reset_old_flags()
        if loop.estimated_at == NEVER:
            self._estimate()
        if wait := known.polling.roll_call():
            known.outbox.expect(wait)
        waits = [*known.outbox.waits, *self._commands.waits()]
        times = [*known.polling.ask(waits), *(wait.until for wait in waits if wait.until is not None)]
        if times:
            self._wake(min(times))
        # After a restart, an alarm and its acknowledgement stand until the field has been heard again.
        unheard = known.polling.is_blind or known.polling.roll_call()
        keep_before = known.outbox.state.started_at if unheard else NEVER
        self._alarms.show(attention.conditions(self._register), keep_before=keep_before)
        self._alarms.record(known.outbox.effects)
        warnings = [alarm.text for alarm in self._alarms.state.standing.values() if alarm.kind in _QUIET_ALARMS]
        warnings += map(known.loading.described, known.loading.overloads())
        status = PublishStatus(known.orders.mode, *attention.status(self._register, warnings))
        if status != loop.status:
            loop.status = status
            known.outbox.put(status)

    def _wake(self, at: float) -> None:
        if at != self._state.loop.wake_at:
            self._state.loop.wake_at = at
            self._known.outbox.put(SetTimer(_WAKE, at))

    def _reset_old_flags(self) -> None:
        """Only on feeders at rest: where a trip may be under way its flags are needed."""
        known, detection = self._known, self._detection
        due = sorted(
            name for name in known.telemetry.latched - detection.flags.raised.keys() if self._resets.is_due(name)
        )
        unsettled = {zone for zones, _ in (*detection.tripping, *detection.disturbed) for zone in zones}
        for name in due:
            device, element = switch(name), known.grid.switches[name]
            if element.locked or not element.remote or not unsettled.isdisjoint(known.grid.switch_zones[name]):
                continue
            incident = self._register.at(device)
            if incident is None:
                scene = Scene(known=known, detection=detection, commands=self._commands)
            elif incident.phase in ("crew", "restored"):
                scene = self._register.scene(incident, "approve" if incident.has_commanded else "automatic")
            else:
                continue
            if self._resets.is_due(name) and rules.may_reset(scene, device):
                self._resets.send(name)


def _known(grid: Grid, settings: ControlSettings, state: MachineState) -> Known:
    feeders, outbox = Feeders(grid), Outbox(state.outbox)
    telemetry = Telemetry(grid, settings, outbox, state.telemetry)
    opened: Iterable[str] = (name for name, record in telemetry.switches.items() if not record.closed)
    supply = Supply(grid, feeders, outbox, opened, state.supply)
    demand = Demand(grid, settings, outbox, (telemetry, supply), state.demand)
    orders, polling = Orders(grid, settings, feeders, state.orders), Polling(grid, settings, outbox, telemetry)
    loading = Loading(grid, settings, outbox, (telemetry, supply, demand), state.loading)
    return Known(grid, settings, feeders, outbox, orders, telemetry, polling, supply, demand, loading)
