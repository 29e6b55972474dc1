"""The agent and the simulated feeder joined by a link that can fail, in virtual time."""

import heapq
import json
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import Any

from ...adapters.points import field_devices
from ...agent.control.effects import Command, Effect, Notice, Poll, PublishStatus, Refusal
from ...agent.control.events import (
    CommandResult,
    Event,
    FieldEvent,
    InhibitReport,
    JournalFailed,
    JournalRestored,
    LinkChanged,
    OperatorAction,
    OperatorVerb,
    SettingReport,
    Started,
    SwitchReport,
)
from ...agent.control.settings import ControlSettings
from ...agent.control.view import IncidentView, View
from ...agent.grid.model import Grid
from ...agent.restoration.plan import Plan
from ...agent.restoration.request import Request
from ...agent.runtime.inbox import Inbox, InboxLimits
from ...agent.runtime.virtual import VirtualAgent
from ..feeder import SimulatedFeeder
from ..settings import SimSettings
from .conduct import Conduct
from .crews import Crews

_LATENCY_S = 0.01
_LINK = "the broker"
_MOST_WAKES_A_SECOND = 1000
Cue = Callable[[], object]


class Rig:
    """Runs one agent against one simulated feeder."""

    def __init__(
        self, grid: Grid, control: ControlSettings, sim: SimSettings, *, seed: int = 0, start: float = 0.0
    ) -> None:
        self.grid, self.control = grid, control
        self.feeder = SimulatedFeeder(grid, sim, seed=seed, start=start, lossless=False)
        self._heard_at = self._sent_at = -math.inf
        """For the checker. Reports and commands of one instant keep their order in these."""
        self.conduct = Conduct(grid, control)
        self.crews = Crews(self.feeder, control.restore_within_s)
        self.incidents: tuple[IncidentView, ...] = ()
        """As of the last line of the timeline."""
        self.agent: VirtualAgent | None = None
        self.planner: Callable[[Request], Plan | None] | None = None
        """In place of the agent's own."""
        self.status = PublishStatus(control.mode, "watching")
        self.notices: list[Notice] = []
        self.commands: list[Command] = []
        self.dropped: Counter[str] = Counter()
        self.stirred_at = start
        """When the agent last changed phase or commanded, or a cue last ran."""
        self.link_up = True
        self.tamper: Callable[[FieldEvent], list[FieldEvent]] = lambda event: [event]
        """What the link makes of each message."""
        self.before_command: list[Callable[[Command], object]] = []
        """Called once a command is journalled, and before it leaves."""
        self.on_news: list[Cue] = []
        """Called after each event that changed the status or the timeline."""
        self.on_notice: list[Callable[[Notice], object]] = []
        self._devices = tuple(field_devices(grid))
        self._inbox = self._new_inbox()
        self._inhibit: InhibitReport | None = None
        self._saved: dict[str, Any] | None = None
        self._cues: list[tuple[float, int, Cue]] = []
        self._order = count()

    @property
    def now(self) -> float:
        return self.feeder.now

    @property
    def has_cues(self) -> bool:
        return bool(self._cues)

    def view(self) -> View:
        if self.agent is None:
            raise RuntimeError("the agent is not running")
        return self.agent.machine.view()

    def after(self, seconds: float, cue: Cue) -> None:
        heapq.heappush(self._cues, (self.now + seconds, next(self._order), cue))

    def run(self, seconds: float) -> None:
        self.run_until(self.now + seconds)

    def run_until(self, until: float) -> None:
        wakes_left = _MOST_WAKES_A_SECOND * (1 + until - self.now)
        while True:
            cue_due = self._cues[0][0] if self._cues else math.inf
            due = min(self.feeder.next_due, cue_due, self.agent.next_due if self.agent else math.inf, until)
            for event in self.feeder.advance(due):
                self._inhibit = event if isinstance(event, InhibitReport) else self._inhibit
                messages = [event] if isinstance(event, InhibitReport) else self.tamper(event)
                for message in messages:
                    self.arrive(message)
            if cue_due <= due:
                self.stirred_at = self.now
                heapq.heappop(self._cues)[2]()
            elif self.agent and self.agent.next_due <= due:
                if (wakes_left := wakes_left - 1) < 0:  # or the campaign would hang, and lose the seed
                    raise RuntimeError("the agent wakes itself without end")
                self._give(self.agent.take_due())
            elif due >= until:
                return

    def start(self) -> None:
        """From what the last run journalled, if there was one."""
        if self.agent is None:
            self.agent, self._inbox = VirtualAgent(self.grid, self.control, self._saved), self._new_inbox()
            self.agent.planner = self.planner or self.agent.planner
            self.crews.agent_has_run = True
            self._give(Started(self.now))
            self._give(LinkChanged(self.now, _LINK, self.link_up, self._devices))
            self._repeat_inhibit()

    def kill(self) -> None:
        if self.agent is not None:
            self._saved, self.agent = json.loads(json.dumps(self.agent.machine.snapshot(), allow_nan=False)), None

    def set_link(self, *, up: bool, noticed: bool = True) -> None:
        self.link_up = up
        if noticed:
            self._give(LinkChanged(self.now, _LINK, up, self._devices))
        self._repeat_inhibit()

    def _repeat_inhibit(self) -> None:
        """SCADA retains it, so it is heard on every connection."""
        if self._inhibit:
            self.arrive(self._inhibit)

    def set_journal(self, *, up: bool) -> None:
        self._give(JournalRestored(self.now) if up else JournalFailed(self.now, "the disk is full"))

    def operate(self, verb: OperatorVerb, **what: Any) -> str | None:
        """An operator's action. Returns why it was refused."""
        if self.agent is None:
            return "the agent is not running"
        action, view = OperatorAction(self.now, "operator", verb, **what), self.view()
        self.incidents = view.incidents
        effects = self._give(action)
        refusal = next((effect.reason for effect in effects if isinstance(effect, Refusal)), None)
        if refusal is None and verb in ("approve", "resume", "return_to_normal"):
            self._vouch(action, view)
        return refusal

    def _vouch(self, action: OperatorAction, view: View) -> None:
        """A person's word covers the outage of each incident that it names. Lifting an abort only gives more time."""
        lifts_abort = action.verb == "resume" and bool(view.abort) and not (action.incident or action.feeder)
        for incident in view.incidents:
            shown = incident.plan.id if incident.plan else None
            named = action.plan_id in (None, shown) and action.incident in (None, incident.id)
            if named and action.feeder in (None, *incident.feeders):
                waits = incident.plan.plan.sequence if incident.plan and action.plan_id else ()
                self.crews.hold_back(incident.dark, sum(step.wait_s for step in waits))
                if not lifts_abort:
                    self.crews.call_off(incident.dark)

    def arrive(self, message: FieldEvent) -> None:
        """A message reaches the agent's end of the link now."""
        if self.agent and self.link_up:
            made_at = (
                self.feeder.devices.made_at(message) if isinstance(message, SwitchReport | SettingReport) else None
            )
            self._inbox.put(message if message.at == self.now else replace(message, at=self.now))
            while event := self._inbox.take():
                if isinstance(event, SwitchReport | SettingReport):
                    self._heard_at = max(self.now, math.nextafter(self._sent_at, math.inf))
                    self.feeder.checker.hear(event, self._heard_at, made_at)
                self._give(event)

    def _new_inbox(self) -> Inbox:
        return Inbox(self._devices, InboxLimits(), lambda cause: self.dropped.update([cause]))

    def _give(self, event: Event) -> list[Effect]:
        if (agent := self.agent) is None:
            return []
        effects = agent.give(event)
        self.conduct.watch(event, effects, self.incidents)
        if is_news := any(isinstance(effect, Notice | PublishStatus) for effect in effects):
            self.incidents = agent.machine.incidents()
        for effect in effects:
            match effect:
                case Notice():
                    self.notices.append(effect)
                    self.stirred_at = self.now if effect.incident else self.stirred_at
                    for listener in self.on_notice:
                        listener(effect)
                case PublishStatus():
                    self.status, self.stirred_at = effect, self.now
                case Poll() if self.link_up:
                    for device in effect.devices:
                        self.feeder.poll(device)
                case Command():
                    self._send(effect)
        if is_news:
            for cue in self.on_news:
                cue()
        return effects

    def _send(self, command: Command) -> None:
        self.commands.append(command)
        self.stirred_at = self.now
        self._sent_at = sent_at = max(self.now, self._heard_at)
        for hook in self.before_command:
            hook(command)
        if self.agent is None:
            return
        if self.link_up:
            self.after(_LATENCY_S, lambda: self.feeder.take(command, sent_at))
        elif len(self.commands) % 2:  # a dead link is not always known to be dead
            self.after(0, lambda: self._give(CommandResult(self.now, command.device, command.id, False, "", True)))
