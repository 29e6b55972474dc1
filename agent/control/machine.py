"""The agent's decisions as a state machine with no I/O and no clock: events go in, effects come out.

    link ─▶ telemetry ─▶ detection ─▶ incident (one for each group of feeders) ─▶ guard ─▶ link
                ▲                        │   ▲
                └──────── polls ─────────┘   └── planner, estimator

Each part alone writes its own state. This module only builds the parts, and hands each event along.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, assert_never

from ..errors import InputError, Problem
from ..grid.model import Grid
from . import attention, snapshot
from .agenda import OVERVIEW, Agenda
from .alarms import Alarms
from .commands import Commands
from .detection.detection import Detection
from .detection.openings import FlagInTheDark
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
from .incidents.actions import IncidentActions
from .incidents.execution import Execution
from .incidents.following import Following
from .incidents.planning import Planning
from .incidents.register import Register
from .incidents.relief import review_loading
from .incidents.transitions import Transitions
from .incidents.updates import IncidentUpdates
from .intake import Intake
from .known import Known
from .old_flags import reset_old_flags
from .operators import Operators
from .outbox import NEVER, Outbox, listed, switch
from .resets import Resets
from .settings import ControlSettings, with_trip_settings
from .snapshot_pieces import in_pieces
from .standing_orders import StandingOrders
from .state import MachineState
from .survey import NEXT_TURN, Survey
from .telemetry.demand import Demand
from .telemetry.devices import Telemetry
from .telemetry.loading import LoadingWatch
from .telemetry.polling import Polling
from .telemetry.supply import Supply
from .view import AlarmView, IncidentView, View
from .view_builder import alarm_view, build_view, incident_views

_TICK = "tick"
_OWN_TURNS = TimerExpired, LoadsEstimated
"""They may have something on the agenda, though they are no news."""
_DARK_ZONES_AN_EVENT = 400  # an incident takes about as long to think about as there are zones without supply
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
        self._agenda = Agenda(known.outbox, state.agenda)
        self._survey = Survey(known, self._detection, self._commands, state.survey)
        self._register = register = Register(known, self._detection, self._commands, state.incidents)
        self._updates, self._planning = IncidentUpdates(register), Planning(register)
        execution, self._actions = (
            Execution(register, self._planning, self._resets),
            IncidentActions(register, self._planning),
        )
        self._transitions, self._following = (
            Transitions(register, self._planning, execution),
            Following(register, execution),
        )
        self._intake = Intake(register, self._updates)
        self._operators = Operators(register, self._actions, self._intake, self._alarms)
        known.outbox.incident_at = register.id_at

    @classmethod
    def restore(cls, grid: Grid, settings: ControlSettings, saved: Mapping[str, Any]) -> Self:
        """The settings and the network may have changed since the snapshot, and an earlier release may have made it."""
        return cls(grid, settings, snapshot.load(grid, settings, saved))

    def snapshot(self) -> dict[str, Any]:
        return snapshot.dump(self._state, self._layout, self._known.settings)

    def snapshot_in_pieces(self) -> Iterator[bytes]:
        """The same as JSON, of this moment, though later events may be handled between one piece and the next."""
        return in_pieces(self._state, self._known.telemetry.copy_switches(), self._layout, self._known.settings)

    def view(self) -> View:
        return build_view(self._register, self._planning, self._alarms, self._state.loop.status)

    def summary(self) -> View:
        """The view without the switches that are in order and the areas that are off, which are most of its cost."""
        return build_view(self._register, self._planning, self._alarms, self._state.loop.status, brief=True)

    def incidents(self) -> tuple[IncidentView, ...]:
        """That part of the view alone, whose cost does not grow with the network."""
        return incident_views(self._register, self._planning)

    def alarm_log(self) -> list[AlarmView]:
        """Those that stand and the latest that have ended, newest first."""
        return sorted(map(alarm_view, self._alarms.all), key=lambda alarm: -alarm.at)

    def handle(self, event: Event) -> list[Effect]:
        outbox = self._known.outbox
        outbox.begin(event.at, started=isinstance(event, Started))
        is_news = self._take(event)
        if is_news or isinstance(event, _OWN_TURNS):
            self._think(event, is_news=is_news, acting=True)
        if self._intake.think_by is not None:
            self._agenda.wake_by([self._intake.think_by])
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
        elif not (self._take(event) or recorded or isinstance(event, TimerExpired)):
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
        self._think(event, is_news=True, acting=False)

    def _take(self, event: Event) -> bool:
        """Whether it is news that may bear on any incident."""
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
                return self._on_survey(looked=self._survey.on_estimate(event))
            case TimerExpired(name=name) if name == NEXT_TURN:
                return self._on_survey(looked=self._survey.take_turn())
            case TimerExpired(name=name) if name == _TICK:
                self._tick()
            case TimerExpired():
                self._agenda.on_timer()
                return False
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
        known, self._state.loop.status = self._known, None
        self._agenda.on_timer()
        self._survey.on_start()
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
        self._set_tick()
        self._known.polling.keep_in_touch()
        self._on_survey(looked=self._survey.on_tick())

    def _on_survey(self, *, looked: bool) -> bool:
        """Whether it was of the whole network. A turn of a few feeders concerns only the incidents on them."""
        zones = self._survey.state.zones
        if looked:
            concerned = self._register.open if zones is None else self._register.on(zones)
            for incident in concerned:
                review_loading(self._known, incident)
                self._agenda.add(incident.id)
        return zones is None

    def _review(self, *, forced: bool = False) -> bool:
        """Whether it found anything. A flag in the dark may be found again and again, while a close is unanswered."""
        self._known.polling.review()
        ends = [self._intake.on_ended(ended) for ended in self._commands.review()]
        findings = self._detection.review(forced=forced)
        for finding in findings:
            self._updates.on_finding(finding)
        self._updates.take_late_denials()
        return bool(ends) or not all(isinstance(finding, FlagInTheDark) for finding in findings)

    def _think(self, event: Event, *, is_news: bool, acting: bool) -> None:
        known, register = self._known, self._register
        revisions = {incident.id: incident.revision for incident in register.open}
        is_news |= self._review() or self._agenda.has_a_wait_ended
        changed = [incident.id for incident in register.open if incident.revision != revisions.get(incident.id)]
        if is_news or changed:
            own, others = [*changed, *self._concerned(event)], [incident.id for incident in register.open]
            is_much = len(others) > 1 and len(others) * len(known.supply.dark) > _DARK_ZONES_AN_EVENT
            can_wait = acting and not isinstance(event, OperatorAction | Started)
            if self._agenda.take_news(own, others, in_a_storm=is_much and can_wait):
                known.polling.forget_awaited()
        self._resets.review()
        self._work_through_agenda(acting=acting)
        self._alarms.record(known.outbox.effects)
        self._agenda.wake_by(self._ask_for_words())

    def _concerned(self, event: Event) -> list[str]:
        match event:
            case SwitchReport():
                return list(filter(None, [self._register.id_at(switch(event.switch))]))
            case PlanReady():
                return [event.request_id.rpartition(".")[0]]
            case OperatorAction(incident=str(name)):
                return [name]
        return []

    def _work_through_agenda(self, *, acting: bool) -> None:
        work = 0
        while self._agenda.state.due and work < _DARK_ZONES_AN_EVENT:
            item = self._agenda.take()
            if item == OVERVIEW:
                self._take_overview(acting=acting)
            elif incident := self._register.named(item):
                self._transitions.advance(incident, acting=acting)
                if acting:
                    for other in self._register.open:
                        if other.asked and not other.asked.is_sent:
                            self._agenda.add(other.id)
                if acting and any(isinstance(effect, Command) for effect in self._known.outbox.effects):
                    return
            work += len(self._known.supply.dark) if acting else 0

    def _ask_for_words(self) -> list[float]:
        """Poll for what is waited for. Gives the times at which to think again."""
        known = self._known
        if wait := known.polling.roll_call():
            known.outbox.expect(wait)
        waits = [*known.outbox.waits, *self._commands.waits()]
        return [*known.polling.ask(waits), *(wait.until for wait in waits if wait.until is not None)]

    def _take_overview(self, *, acting: bool) -> None:
        known, loop = self._known, self._state.loop
        if acting:
            reset_old_flags(self._register, self._resets)
        if not self._survey.has_begun:
            self._on_survey(looked=self._survey.take_turn())
        # After a restart, an alarm and its acknowledgement stand until the field has been heard again.
        unheard = known.polling.is_blind or known.polling.roll_call()
        keep_before = known.outbox.state.started_at if unheard else NEVER
        self._alarms.show(attention.conditions(self._register), keep_before=keep_before)
        warnings = [alarm.text for alarm in self._alarms.state.standing.values() if alarm.kind in _QUIET_ALARMS]
        warnings += map(known.loading.described, known.loading.overloads())
        status = PublishStatus(known.orders.mode, *attention.status(self._register, warnings))
        if status != loop.status:
            loop.status = status
            known.outbox.put(status)


def _known(grid: Grid, settings: ControlSettings, state: MachineState) -> Known:
    feeders, outbox = Feeders(grid), Outbox(state.outbox)
    telemetry = Telemetry(grid, settings, outbox, state.telemetry)
    opened: Iterable[str] = (name for name, record in telemetry.switches.items() if not record.closed)
    supply = Supply(grid, feeders, outbox, opened, state.supply)
    demand = Demand(grid, settings, outbox, (telemetry, supply), state.demand)
    orders, polling = StandingOrders(grid, settings, feeders, state.orders), Polling(grid, settings, outbox, telemetry)
    loading = LoadingWatch(grid, settings, outbox, (telemetry, supply, demand), state.loading)
    return Known(grid, settings, feeders, outbox, orders, telemetry, polling, supply, demand, loading)
