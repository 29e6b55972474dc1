"""The feeders and substations of the normal state."""

from collections.abc import Iterable, Mapping

from ..grid.model import Grid
from ..grid.state import Device
from ..grid.topology import reach, trace
from .events import Mode
from .outbox import switch

_STRICTEST_FIRST: tuple[Mode, ...] = ("off", "advisory", "approve", "automatic")


def strictest(modes: Iterable[Mode]) -> Mode:
    return min(modes, key=_STRICTEST_FIRST.index, default="automatic")


def allows(mode: Mode, needed: Mode) -> bool:
    return _STRICTEST_FIRST.index(mode) >= _STRICTEST_FIRST.index(needed)


class Feeders:
    """A feeder is what a breaker, or a switch at a source, feeds in the normal state. It goes by that switch's id."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.zones: dict[str, list[int]] = {}
        self.heads_above: dict[int, tuple[str, ...]] = {}
        """For each normally live zone, its own feeder last."""
        feed = trace(grid, grid.normal).feed
        for zone, step in feed.items():
            if step is None:
                self.heads_above[zone] = ()
                continue
            name, behind = step
            heads = self.heads_above[behind]
            if not heads or grid.switches[name].kind == "breaker":
                heads = (*heads, name)
            self.heads_above[zone] = heads
            self.zones.setdefault(heads[-1], []).append(zone)
        self.stations = self._stations(feed)
        """The zones of sources, and those of the transformers and busbars between them and the feeder breakers."""
        self.loop_schemes = [name for name, switch in grid.switches.items() if switch.loop_scheme_s is not None]
        self._neighbours = self._tied()
        self._switches = {
            head: tuple({name for zone in zones for name, _ in grid.zones[zone].switches})
            for head, zones in self.zones.items()
        }
        devices: dict[str, set[Device]] = {head: set() for head in self.zones}
        for device in (*map(switch, grid.switches), *grid.controls()):
            for head in self.of(grid.sides(device)):
                devices[head].add(device)
        self.devices = {head: frozenset(found) for head, found in devices.items()}
        """The switches and controls on each, its ties included."""
        self._switch_devices = {head: frozenset(map(switch, names)) for head, names in self._switches.items()}
        self.spare = frozenset(
            index for index, zone in enumerate(grid.zones) if index not in self.heads_above and not zone.loads
        )
        """The zones of tie lines that are dead in any case."""

    def _stations(self, feed: Mapping[int, tuple[str, int] | None]) -> frozenset[int]:
        grid = self._grid
        indoors: set[int] = set()
        for zone, step in feed.items():
            has_lines = any(branch.kind == "line" for branch in grid.zones[zone].branches)
            if step is None or (step[1] in indoors and (not has_lines or self._is_switchboard(zone, step[0]))):
                indoors.add(zone)
        stations = {zone for zone, step in feed.items() if step is None}
        for zone, step in reversed(list(feed.items())):
            if step and step[1] in indoors and (zone in stations or grid.switches[step[0]].kind == "breaker"):
                stations.add(step[1])
        return frozenset(stations)

    def _is_switchboard(self, zone: int, incomer: str) -> bool:
        """A busbar whose incomer is modelled as a line, or is one. It feeds through breakers, and perhaps fuses."""
        switches = (self._grid.switches[name] for name, _ in self._grid.zones[zone].switches if name != incomer)
        onward = [switch for switch in switches if switch.closed and switch.kind != "fuse"]
        is_one_bus = len({switch.bus for switch in onward}) == 1
        return len(onward) > 1 and is_one_bus and all(switch.kind == "breaker" for switch in onward)

    def _tied(self) -> dict[str, set[str]]:
        neighbours: dict[str, set[str]] = {head: set() for head in self.zones}
        for head, zones in self.zones.items():
            # Past any tie line that is normally dead.
            for zone in reach(self._grid, zones, lambda _near, _name, far: far not in self.heads_above):
                for _, beyond in self._grid.zones[zone].switches:
                    neighbours[head].update(self.heads_above.get(beyond, ())[-1:])
        return neighbours

    def of(self, zones: Iterable[int]) -> set[str]:
        return {heads[-1] for zone in zones if (heads := self.heads_above.get(zone))}

    def near(self, heads: Iterable[str]) -> set[str]:
        """These feeders, and those up to two ties away."""
        found = set(heads)
        for _ in range(2):
            found = found.union(*(self._neighbours[head] for head in found))
        return found

    def switches(self, heads: Iterable[str]) -> set[str]:
        """Those on these feeders, their ties included."""
        return set().union(*(self._switches[head] for head in heads))

    def switch_devices(self, heads: Iterable[str]) -> frozenset[Device]:
        return frozenset().union(*(self._switch_devices[head] for head in heads))

    def zones_of(self, heads: Iterable[str]) -> set[int]:
        return set().union(*(self.zones[head] for head in heads))
