"""Feeders, and the mode in force on each."""

from collections.abc import Iterable, Mapping

from ..grid.model import Grid
from ..grid.state import Device
from ..grid.topology import trace
from .events import Mode

_STRICTEST_FIRST: tuple[Mode, ...] = ("off", "advisory", "approve", "automatic")
COMMANDING_MODES: tuple[Mode, ...] = ("approve", "automatic")


def strictest(modes: Iterable[Mode]) -> Mode:
    return min(modes, key=_STRICTEST_FIRST.index, default="automatic")


class Feeders:
    """A feeder is what a breaker, or a switch at a source, feeds in the normal state. It goes by that switch's id."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.zones: dict[str, list[int]] = {}
        self.heads_above: dict[int, tuple[str, ...]] = {}
        """For each normally live zone, its own feeder last."""
        for zone, step in trace(grid, grid.normal).feed.items():
            if step is None:
                self.heads_above[zone] = ()
                continue
            name, behind = step
            heads = self.heads_above[behind]
            if not heads or grid.switches[name].kind == "breaker":
                heads = (*heads, name)
            self.heads_above[zone] = heads
            self.zones.setdefault(heads[-1], []).append(zone)

    def zone_mode(self, zone: int, system: Mode, by_feeder: Mapping[str, Mode]) -> Mode:
        if not by_feeder:
            return system
        return strictest([system, *(by_feeder.get(head, system) for head in self.heads_above.get(zone, ()))])

    def device_mode(self, device: Device, system: Mode, by_feeder: Mapping[str, Mode]) -> Mode:
        """A tie belongs to the feeders on both sides."""
        grid = self._grid
        zones = grid.switch_zones[device.id] if device.kind == "switch" else (grid.device_zone(device),)
        return strictest(self.zone_mode(zone, system, by_feeder) for zone in zones)
