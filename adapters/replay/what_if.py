"""Reruns a journal's incident with other settings.

The recorded field answered the recorded commands. So it is followed only while the rerun commands the same;
from there on, ideal devices stand in for it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

from ...agent.control.effects import Command, FindPlan
from ...agent.control.events import (
    CommandResult,
    Event,
    LoadsEstimated,
    OperatorAction,
    PlanReady,
    SettingReport,
    SwitchReport,
    TimerExpired,
)
from ...agent.control.incidents.phases import AT_REST
from ...agent.control.settings import ControlSettings
from ...agent.grid.state import Device
from ...agent.restoration.plan import Plan
from ...agent.restoration.request import Request
from ...agent.runtime.virtual import VirtualAgent
from ..journal.reader import IncidentSummary, JournalEntry, JournalReader
from .chronicle import Chronicle
from .comparison import duration, in_words
from .incidents import Difference, ReplayedIncident, WhatIf
from .journals import described, segments_of
from .player import Player

_ABOUT_S = 2.0
_REPORT_S = 1.0
_MOST_ROUNDS = 3600


class _Rerun:
    def __init__(self, player: Player, entries: list[JournalEntry], settings: ControlSettings) -> None:
        self._player, self._settings = player, settings
        self._recorded = [
            (e.event.at, c) for e in entries for c in e.effects if _operates(c) and isinstance(c, Command)
        ]
        self._sent: list[Command] = []
        self._asked = [f for e in entries for f in e.effects if isinstance(f, FindPlan)]
        self._answers = {e.event.request_id: e.event for e in entries if isinstance(e.event, PlanReady)}
        self._last_said: dict[Device, SwitchReport | SettingReport] = {}
        self._due = 0
        """How many commands the recorded agent had sent by now."""
        self.parted: Difference | None = None
        player.on_command = self._on_command
        self._plan_afresh, player.agent.planner = player.agent.planner, self._plan
        asked_at = next((e.event.at for e in entries if any(isinstance(f, FindPlan) for f in e.effects)), None)
        if asked_at is not None:
            player.agent.solve_s = next((a.at - asked_at for a in self._answers.values() if a.at >= asked_at), 0.0)

    def play(self, entries: list[JournalEntry]) -> None:
        for entry in entries:
            self._player.advance(entry.event.at)
            if not self.parted:
                self._follow(entry.event)
            self._due += sum(map(_operates, entry.effects))
            if self.parted:
                self._stand_in()
                return

    def _follow(self, event: Event) -> None:
        player = self._player
        match event:
            case PlanReady():
                pass
            case LoadsEstimated() | TimerExpired():
                # Only what was pending at the snapshot: the rerun has its own from then on.
                if isinstance(event, LoadsEstimated) or event.name not in player.timers_set:
                    player.give(event)
            case OperatorAction(plan_id=str(seen)):
                recorded = self._answers.get(seen)
                words = in_words(recorded.plan.sequence) if recorded and recorded.plan else None
                for shown in filter(None, (incident.plan for incident in player.agent.machine.view().incidents)):
                    if in_words(shown.plan.sequence) == words:
                        player.give(replace(event, plan_id=shown.id))
            case OperatorAction(incident=str(named)):
                # An incident's id holds a serial number, which the rerun may count otherwise.
                alike = (i.id for i in player.agent.machine.view().incidents if i.id[:15] == named[:15])
                player.give(replace(event, incident=next(alike, named)))
            case CommandResult(command_id=answered):
                for (_, recorded_command), sent in zip(self._recorded, self._sent, strict=False):
                    if recorded_command.id == answered:
                        player.give(replace(event, command_id=sent.id))
            case SwitchReport() | SettingReport():
                device = Device("switch", event.switch) if isinstance(event, SwitchReport) else event.device
                if self._answers_a_command_not_sent(device, event):
                    at, command = self._recorded[len(self._sent)]
                    self.parted = Difference(at, described(command), "nothing yet")
                else:
                    self._last_said[device] = event
                    player.give(event)
            case _:
                player.give(event)

    def _answers_a_command_not_sent(self, device: Device, report: SwitchReport | SettingReport) -> bool:
        unsent = (command for _, command in self._recorded[len(self._sent) : self._due] if command.device == device)
        if isinstance(report, SettingReport):
            return next(unsent, None) is not None
        return any(report.closed == (command.action == "close") for command in unsent)

    def _on_command(self, command: Command) -> None:
        if command.action != "reset" and not self.parted:
            at, recorded = next(iter(self._recorded[len(self._sent) :]), (self._player.now, None))
            self._sent.append(command)
            if described(recorded) != described(command):
                self.parted = Difference(self._player.now, described(recorded), described(command))
            elif (early_s := at - self._player.now) > _ABOUT_S:
                sooner = f"{described(command)}, {duration(early_s)} sooner"
                self.parted = Difference(self._player.now, described(recorded), sooner)
        if self.parted:
            self._obey(command)

    def _plan(self, request: Request) -> Plan | None:
        """A question that was asked before gets the same answer, so that a time limit on the search adds no chance."""
        for asked in self._asked:
            if _gist(asked.request) == _gist(request) and (answer := self._answers.get(asked.request_id)):
                return answer.plan
        return self._plan_afresh(request)

    def _obey(self, command: Command) -> None:
        match self._last_said.get(command.device):
            case SettingReport() as said if command.setting:
                self._last_said[command.device] = replace(said, setting=command.setting)
            case SwitchReport() as said if command.action == "reset":
                self._last_said[command.device] = replace(said, fault=said.fault and False, direction=None)
            case SwitchReport() as said:
                closed = command.action == "close"
                self._last_said[command.device] = replace(said, closed=closed, lockout=said.lockout and not closed)

    def _stand_in(self) -> None:
        player = self._player
        view = player.agent.machine.view()
        stale = {Device("switch", name) for name, switch in view.switches.items() if switch.stale}
        stale |= {control.device for control in view.settings if control.stale}
        self._last_said = {device: said for device, said in self._last_said.items() if device not in stale}
        for pending in filter(None, (incident.command for incident in view.incidents)):
            self._obey(pending)
        # They move as quickly as the recorded ones did at their best.
        move_s = min((later - at for (at, _), (later, _) in pairwise(self._recorded)), default=_REPORT_S)
        rested_s = 0.0
        for _ in range(_MOST_ROUNDS):
            at = player.now + (move_s if player.agent.machine.view().command else _REPORT_S)
            for said in list(self._last_said.values()):
                player.give(_unmeasured(said, at))
            player.advance(at)
            rested_s = rested_s + _REPORT_S if player.agent.machine.view().phase in AT_REST else 0.0
            if rested_s > self._settings.report_wait_s:
                return


def what_if(
    journal: JournalReader,
    summary: IncidentSummary,
    recorded: ReplayedIncident,
    change: Callable[[ControlSettings], ControlSettings],
) -> WhatIf:
    segments = segments_of(journal, summary)
    grid, settings, snapshot = journal.start_of(segments[0])
    settings = change(settings)
    agent = VirtualAgent(grid, settings, snapshot)
    chronicle = Chronicle(grid, agent.machine.view(), settings.utc_offset_h)
    entries = [entry for segment in segments for entry in journal.entries(segment)]
    rerun = _Rerun(Player(agent, chronicle, segments[0].started_at), entries, settings)
    rerun.play(entries)
    found = chronicle.incidents()
    other = min(found, key=lambda incident: abs(incident.began_at - recorded.began_at), default=None)
    if other and rerun.parted:  # both are counted up to the same time
        other = next(i for i in chronicle.incidents(max(recorded.ended_at, other.course[-1].at)) if i.id == other.id)
    return WhatIf(recorded.id, rerun.parted, other, tuple(_remarks(recorded, other, rerun.parted)))


def _remarks(recorded: ReplayedIncident, other: ReplayedIncident | None, parted: Difference | None) -> Iterator[str]:
    if other is None:
        yield "With these settings the agent sees no incident."
        return
    if parted:
        when = duration(max(parted.at - recorded.began_at, 0))
        yield f"They part {when} after the trip. Recorded: {parted.recorded}. Rerun: {parted.rerun}."
        yield "From there on, ideal devices stand in for the field."
    aspects = {
        "Faults": [", ".join(incident.faults) for incident in (recorded, other)],
        "Steps": [in_words(incident.steps) for incident in (recorded, other)],
        "The steps are": ["only proposed" if incident.comparison else "commanded" for incident in (recorded, other)],
        "Left dark": [f"{incident.outage.left_kw:,.0f} kW" for incident in (recorded, other)],
    }
    unlike = {name: pair for name, pair in aspects.items() if pair[0] != pair[1]}
    yield from (f"{name}: {now}. Recorded: {was}." for name, (was, now) in unlike.items())
    if not (parted or unlike):
        yield "These settings change nothing."


def _gist(request: Request) -> Request:
    """Without what shifts a little from run to run."""
    return replace(request, state=replace(request.state, load_kva={}, generation_kva={}), hour=None, out_s=0)


def _operates(effect: object) -> bool:
    return isinstance(effect, Command) and effect.action != "reset"


def _unmeasured(report: SwitchReport | SettingReport, at: float) -> SwitchReport | SettingReport:
    if isinstance(report, SettingReport):
        return replace(report, at=at, ts=None, connected=None)
    return replace(report, at=at, ts=None, v_pu=None, i_a=None, p_kw=None, q_kvar=None, power_factor=None)
