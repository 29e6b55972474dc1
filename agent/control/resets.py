"""Resetting latched flags. A flag that ignores it stays old, and only widens a later fault's area."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ..grid.state import Device
from ..switching.steps import Step
from .commands import expiry
from .effects import Command
from .known import Known
from .outbox import Wait, switch

_MOST_RESETS = 2
_MOST_AT_ONCE = 8
_ANSWER_S = 2.0


@dataclass(slots=True)
class ResetsState:
    under_way: dict[str, float] = field(default_factory=dict)
    """Each with the time by which its flag should be seen clear."""


class Resets:
    def __init__(self, known: Known, state: ResetsState) -> None:
        self._known, self.state = known, state

    def review(self) -> None:
        known = self._known
        due = self.state.under_way.items()
        self.state.under_way = {name: by for name, by in due if name in known.telemetry.latched and known.now < by}
        for name in self.state.under_way:
            known.outbox.expect(self._wait(name))

    def is_due(self, name: str) -> bool:
        resets = self._known.telemetry.switches[name].resets
        return resets < _MOST_RESETS and name not in self.state.under_way and len(self.state.under_way) < _MOST_AT_ONCE

    def before_operating(self, step: Step) -> Wait | None:
        """A breaker is closed, or opened while energised, with its flag clear.

        Only the flag then shows a trip that goes unheard, or that passes for the opening.
        """
        known, name = self._known, step.device.id
        if step.action == "set" or name not in known.telemetry.latched or not known.grid.switches[name].has_relay:
            return None
        if step.action == "open" and not all(map(known.supply.is_live, known.grid.switch_zones[name])):
            return None
        if name not in self.state.under_way:
            if known.telemetry.switches[name].resets:
                return None
            self.send(name)
        return self._wait(name)

    def send(self, name: str, recorded: Command | None = None) -> None:
        known, device = self._known, switch(name)
        known.telemetry.note_reset(name)
        self.state.under_way[name] = known.now + _ANSWER_S + 4 * known.telemetry.timing(device).latency_s
        known.outbox.put(recorded or Command(known.outbox.new_id(), device, "reset", expiry(known, device)))
        known.outbox.expect(self._wait(name))

    def excuse(self, devices: Iterable[Device] | None = None) -> None:
        """Their link was lost, or with None the agent restarted."""
        names = self.state.under_way.keys() if devices is None else {device.id for device in devices}
        for name in self.state.under_way.keys() & names:
            self._known.telemetry.note_reset(name, sent=False)

    def _wait(self, name: str) -> Wait:
        by, latency_s = self.state.under_way[name], self._known.telemetry.timing(switch(name)).latency_s
        return Wait(f"waiting for {name} to reset its flag", by, {switch(name): by - _ANSWER_S / 2 - 2 * latency_s})
