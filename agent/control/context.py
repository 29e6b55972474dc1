"""What every part of the state machine works on: the network, the memory, and the effects of this event."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Literal

from ..grid.model import Grid
from ..grid.state import Device, State
from ..grid.topology import connected, trace
from .effects import Effect, Notice, SetTimer
from .events import Mode
from .feeders import Feeders
from .memory import DeviceMemory, Incident, Memory, control_key
from .settings import ControlSettings

_MOST_NAMED = 6
_SOON_S = 0.25


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


class Context:
    def __init__(self, grid: Grid, settings: ControlSettings, memory: Memory) -> None:
        self.grid = grid
        self.settings = settings
        self.memory = memory
        self.feeders = Feeders(grid)
        self.effects: list[Effect] = []
        self.deadlines: list[float] = []
        self.think_again = False
        self.opened = frozenset(name for name, switch in memory.switches.items() if not switch.closed)
        self.topology = trace(grid, self.positions)

    @property
    def now(self) -> float:
        return self.memory.now

    @property
    def positions(self) -> State:
        return State(self.opened, frozenset(self.memory.lost_sources))

    @property
    def mode(self) -> Mode:
        return self.memory.operator_mode or self.settings.mode

    @property
    def feeder_modes(self) -> dict[str, Mode]:
        return self.settings.feeder_modes | self.memory.operator_feeder_modes

    @property
    def suspects(self) -> set[int]:
        incident = self.memory.incident
        return {zone for fault in incident.faults for zone in fault.suspects} if incident else set()

    def mode_of(self, device: Device) -> Mode:
        return self.feeders.device_mode(device, self.mode, self.feeder_modes)

    def device(self, device: Device) -> DeviceMemory:
        return self.memory.switches[device.id] if device.kind == "switch" else self.memory.controls[control_key(device)]

    def is_fresh(self, device: DeviceMemory) -> bool:
        return not device.cut_off and self.now - device.heard_at < self.settings.stale_s

    def is_live(self, zone: int) -> bool:
        return zone in self.topology.feed

    def dark_beside(self, switch: str) -> list[int]:
        """The dark zones on either side of a switch, and all that is joined to them."""
        return self.joined(zone for zone in self.grid.switch_zones[switch] if not self.is_live(zone))

    def joined(self, zones: Iterable[int]) -> list[int]:
        return connected(self.grid, self.opened, zones)

    def labels(self, zones: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.grid.zones[zone].label for zone in sorted(zones))

    def before(self, deadline: float, awaited: Iterable[str] = ()) -> bool:
        """Whether the deadline is still ahead. If so, the machine thinks again then, or once `awaited` all report."""
        if self.now >= deadline:
            return False
        self.deadlines.append(deadline)
        self.memory.awaited.update(awaited)
        return True

    def think_soon(self) -> None:
        """For news that comes from many devices at once, and can wait for the last of them."""
        self.wake(min(self.now + _SOON_S, self.memory.wake_at or math.inf))

    def wake(self, at: float) -> None:
        if at != self.memory.wake_at:
            self.memory.wake_at = at
            self.effects.append(SetTimer("wake", at))

    def new_id(self) -> str:
        """Unlike any earlier one, even if the state folder was lost."""
        self.memory.serial += 1
        return f"{self.memory.started_at:.0f}-{self.memory.serial}"

    def open_incident(self) -> Incident:
        memory = self.memory
        if memory.incident is None:
            memory.serial += 1
            name = f"{datetime.fromtimestamp(self.now, UTC):%Y%m%d-%H%M%S}-{memory.serial}"
            opened_before = self.opened - {opening.name for opening in memory.openings if not opening.left_open}
            memory.incident = Incident(name, self.now, opened_before, self.now)
        return memory.incident

    def note(
        self, kind: str, text: str, level: Literal["info", "warning", "alarm"] = "info", kw: float | None = None
    ) -> None:
        incident = self.memory.incident
        self.effects.append(Notice(self.now, kind, text, level, incident.id if incident else None, kw))
