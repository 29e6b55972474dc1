"""The rules that bind the agent and that the field cannot see: modes, approval, aborts, the inhibit, the journal."""

from collections.abc import Sequence

from ...agent.control.effects import Command, Effect, Notice, PublishPlan, Refusal
from ...agent.control.events import (
    CommandResult,
    Event,
    InhibitReport,
    JournalFailed,
    JournalRestored,
    Mode,
    OperatorAction,
    PlanReady,
    SettingReport,
    Started,
    SwitchReport,
)
from ...agent.control.settings import ControlSettings
from ...agent.control.view import IncidentView
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ...agent.grid.topology import trace

_EVERYTHING = ""
_JOINING = frozenset({"lockout", "located", "source_lost", "moved", "followed", "source_back", "confirmed", "answered"})


class Conduct:
    """Judges from the events, the effects and the incidents on show, with none of the agent's code for these rules."""

    def __init__(self, grid: Grid, settings: ControlSettings) -> None:
        self.breaches: list[str] = []
        self._grid, self._confirm_s, self._normal = grid, settings.confirm_s, trace(grid, grid.normal)
        self._modes: dict[str | None, Mode] = {None: settings.mode}
        self._modes.update(settings.feeder_modes.items())
        self._journal_failed = self._inhibited = False
        self._aborted: set[str] = set()
        """Feeders, by their heads."""
        self._ways_back: set[str] = set()
        """The aborted incidents that an operator has since asked to re-energise what they interrupted."""
        self._shedding: set[str] = set()
        self._refused: dict[Device, Command] = {}
        self._shown: dict[str, str] = {}
        self._released: dict[str, float] = {}
        """By plan, how many more steps."""
        self._in_flight: dict[str, tuple[Command, float]] = {}
        self._joined_at: float | None = None
        """When the field last did something that can join two incidents. The agent may take several turns over it."""

    def watch(self, event: Event, effects: list[Effect], incidents: Sequence[IncidentView]) -> None:
        """`incidents` are as they were before the event."""
        match event:
            case SwitchReport() | SettingReport() | CommandResult():
                self._take_answer(event)
            case InhibitReport():
                self._inhibited = event.active
            case OperatorAction() if not any(isinstance(effect, Refusal) for effect in effects):
                self._take_action(event, effects, incidents)
            case JournalFailed() | JournalRestored() | Started():
                self._journal_failed = isinstance(event, JournalFailed)
        if any(isinstance(effect, Notice) and effect.kind in _JOINING for effect in effects):
            self._joined_at = event.at
        for index, effect in enumerate(effects):
            match effect:
                case PublishPlan():
                    self._shown[effect.incident] = effect.plan_id
                case Notice(kind="confirmed") if (plan := self._shown.get(effect.incident or "", "")) in self._released:
                    self._released[plan] -= 1
                case Notice(kind="merged"):
                    self._judge_merger(effect, event, effects, incidents)
                case Command():
                    told = effects[index + 1] if effect.action != "reset" else None
                    self._judge(effect, event.at, (told.incident or "") if isinstance(told, Notice) else "")

    def _take_answer(self, event: SwitchReport | SettingReport | CommandResult) -> None:
        if isinstance(event, SwitchReport) and (event.load_shed or self._shedding):
            (self._shedding.add if event.load_shed and not event.closed else self._shedding.discard)(event.switch)
        for incident, (command, _) in list(self._in_flight.items()):
            if _ends(event, command):
                del self._in_flight[incident]
                if isinstance(event, CommandResult) and not (event.unsent or self._journal_failed):
                    self._refused[event.device] = command
        if self._refused and isinstance(event, SwitchReport):
            # One that moves after all has not failed.
            self._refused = {device: command for device, command in self._refused.items() if not _ends(event, command)}

    def _take_action(self, action: OperatorAction, effects: list[Effect], incidents: Sequence[IncidentView]) -> None:
        named = (i for i in incidents if i.id == action.incident or action.feeder in i.feeders)
        scope = {*filter(None, [action.feeder]), *(head for incident in named for head in incident.feeders)}
        match action.verb:
            case "set_mode" if action.mode:
                self._modes[action.feeder] = action.mode
            case "abort":
                self._aborted |= scope or {_EVERYTHING}
                self._ways_back -= {i.id for i in incidents if not scope or scope.intersection(i.feeders)}
            case "restore_interrupted" if action.incident:
                self._ways_back.add(action.incident)
                self._released.pop(self._shown.get(action.incident, ""), None)
            case "resume":
                self._aborted = {head for head in self._aborted if scope and not self._is_within(head, scope)}
            case "approve" | "reject" if action.plan_id:
                published = (effect.plan_id for effect in effects if isinstance(effect, PublishPlan))
                plan = next(published, "") if action.alternative else action.plan_id
                self._released[plan] = (action.steps or float("inf")) if action.verb == "approve" else 0

    def _is_within(self, head: str, scope: set[str]) -> bool:
        return head != _EVERYTHING and not scope.isdisjoint([head, *self._above(Device("switch", head))])

    def _judge_merger(
        self, notice: Notice, event: Event, effects: list[Effect], incidents: Sequence[IncidentView]
    ) -> None:
        """An incident that waits for people keeps its feeders, unless the field itself joins it to another."""
        if event.at == self._joined_at:
            return
        if isinstance(event, PlanReady) and event.request_id.rpartition(".")[0] == notice.incident:
            return  # it is the one that takes
        merged = {effect.incident for effect in effects if isinstance(effect, Notice) and effect.kind == "merged"}
        waiting = [i for i in incidents if i.id in merged and i.phase in ("holding", "proposed", "crew", "locating")]
        asking = [i for i in incidents if i.id in merged and i.phase in ("planning", "switching")]
        if asking and any(incident.id == notice.incident for incident in waiting):
            self.breaches.append(f"conduct: another incident took the feeders of {notice.incident}, which was at work")

    def _judge(self, command: Command, at: float, incident: str) -> None:
        if why := self._forbids(command, at, incident):
            self.breaches.append(f"conduct: {command.action} {command.device.id}: {why}")
        if command.action != "reset":
            self._in_flight[incident] = command, at

    def _forbids(self, command: Command, at: float, incident: str) -> str | None:
        above = self._above(command.device) if len(self._modes) > 1 or self._aborted else []
        modes = {self._modes[None], *(self._modes.get(head) for head in above)}
        is_aborted = _EVERYTHING in self._aborted or self._aborted.intersection(self._own_feeders(command.device))
        # The reset of a flag before a close names no incident.
        ways_back = self._ways_back if command.action == "reset" else self._ways_back & {incident}
        if is_aborted and not any(map(self._is_released, ways_back)):
            return "an operator had aborted"
        if self._journal_failed:
            return "the journal could not be written"
        if self._inhibited:
            return "SCADA had inhibited it"
        if modes & {"off", "advisory"}:
            return "the mode forbids commands there"
        if command.action == "reset":
            return None
        if self._shedding and command.action == "close":
            return "load was being shed"
        if command.device in self._refused:
            return "it had refused before"
        if "approve" in modes and not self._is_released(incident):
            return "the step was not approved"
        if (earlier := self._in_flight.get(incident)) and at < earlier[1] + self._confirm_s:
            return f"{earlier[0].device.id} had not yet confirmed"
        return None

    def _is_released(self, incident: str) -> bool:
        return self._released.get(self._shown.get(incident, ""), 0) >= 1

    def _above(self, device: Device) -> list[str]:
        """The switches that normally feed the device."""
        return [
            name
            for zone in self._grid.sides(device)
            if zone in self._normal.feed
            for name, _ in self._normal.upstream(zone)
        ]

    def _own_feeders(self, device: Device) -> list[str]:
        """The heads of the feeders on all its sides. A busbar's is left out where it has another."""
        heads = []
        if self._aborted:
            for zone in self._grid.sides(device):
                path = [name for name, _ in self._normal.upstream(zone)] if zone in self._normal.feed else []
                heads += (
                    [next((name for name in path if self._grid.switches[name].kind == "breaker"), path[-1])]
                    if path
                    else []
                )
        return [device.id] if device.id in heads else heads


def _ends(event: SwitchReport | SettingReport | CommandResult, command: Command) -> bool:
    if isinstance(event, CommandResult):
        return event.command_id == command.id and not event.ok
    if isinstance(event, SettingReport):
        return event.device == command.device
    closing = command.action == "close"
    return event.switch == command.device.id and (event.closed == closing or (closing and bool(event.lockout)))
