"""The rules that bind the agent and that the field cannot see: modes, approval, abort, the journal, one at a time."""

from ...agent.control.effects import Command, Effect, PublishPlan, Refusal
from ...agent.control.events import (
    CommandResult,
    Event,
    JournalFailed,
    JournalRestored,
    Mode,
    OperatorAction,
    SettingReport,
    Started,
    SwitchReport,
)
from ...agent.control.settings import ControlSettings
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ...agent.grid.topology import trace


class Conduct:
    """Judges from the events and effects alone, with none of the agent's code for these rules."""

    def __init__(self, grid: Grid, settings: ControlSettings) -> None:
        self.breaches: list[str] = []
        self._grid, self._confirm_s = grid, settings.confirm_s
        self._modes: dict[str | None, Mode] = {None: settings.mode}
        self._modes.update(settings.feeder_modes.items())
        self._aborted = self._journal_failed = self._approved = False
        self._refused: dict[Device, Command] = {}
        self._shown: str | None = None
        self._in_flight: tuple[Command, float] | None = None

    def watch(self, event: Event, effects: list[Effect]) -> None:
        match event:
            case SwitchReport() | SettingReport() | CommandResult():
                if self._in_flight and _ends(event, self._in_flight[0]):
                    if isinstance(event, CommandResult) and not (event.unsent or self._journal_failed):
                        self._refused[event.device] = self._in_flight[0]
                    self._in_flight = None
                elif self._refused and isinstance(event, SwitchReport):
                    # One that moves after all has not failed.
                    self._refused = {device: c for device, c in self._refused.items() if not _ends(event, c)}
            case OperatorAction() if not any(isinstance(effect, Refusal) for effect in effects):
                self._take_action(event)
            case JournalFailed() | JournalRestored() | Started():
                self._journal_failed = isinstance(event, JournalFailed)
        for effect in effects:
            if isinstance(effect, PublishPlan) and effect.plan_id != self._shown:
                self._shown, self._approved = effect.plan_id, False
            elif isinstance(effect, Command):
                if why := self._forbids(effect, event.at):
                    self.breaches.append(f"conduct: {effect.action} {effect.device.id}: {why}")
                if effect.action != "reset":
                    self._in_flight = effect, event.at

    def _take_action(self, action: OperatorAction) -> None:
        if action.verb == "set_mode" and action.mode:
            self._modes[action.feeder] = action.mode
        elif action.verb in ("abort", "resume"):
            self._aborted = action.verb == "abort"
        elif action.verb in ("approve", "reject"):
            self._approved = action.verb == "approve" and action.plan_id == self._shown

    def _forbids(self, command: Command, at: float) -> str | None:
        modes = {self._modes[None], *(self._modes.get(head) for head in self._above(command))}
        if self._aborted:
            return "an operator had aborted"
        if self._journal_failed:
            return "the journal could not be written"
        if modes & {"off", "advisory"}:
            return "the mode forbids commands there"
        if command.action == "reset":
            return None
        if command.device in self._refused:
            return "it had refused before"
        if "approve" in modes and not self._approved:
            return "the plan was not approved"
        if self._in_flight and at < self._in_flight[1] + self._confirm_s:
            return f"{self._in_flight[0].device.id} had not yet confirmed"
        return None

    def _above(self, command: Command) -> list[str]:
        """The switches that normally feed the device."""
        if len(self._modes) == 1:
            return []
        grid, device = self._grid, command.device
        normal = trace(grid, grid.normal)
        zones = grid.switch_zones[device.id] if device.kind == "switch" else (grid.device_zone(device),)
        return [name for zone in zones if zone in normal.feed for name, _ in normal.upstream(zone)]


def _ends(event: SwitchReport | SettingReport | CommandResult, command: Command) -> bool:
    if isinstance(event, CommandResult):
        return event.command_id == command.id and not event.ok
    if isinstance(event, SettingReport):
        return event.device == command.device
    closing = command.action == "close"
    return event.switch == command.device.id and (event.closed == closing or (closing and bool(event.lockout)))
