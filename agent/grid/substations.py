"""Which buses are busbars, and which of them may have more than one supply."""

from functools import lru_cache

from .links import wiring
from .model import Grid


class Substations:
    def __init__(self, grid: Grid) -> None:
        wires = wiring(grid)
        self.looped_links = frozenset(
            [*(wires.switch_link[n] for n in grid.station_switches), *map(wires.branch_link.get, grid.station_branches)]
        )
        """Those that may be part of a loop inside a substation."""
        sources = [grid.bus_node[bus] for bus in grid.sources]
        self.at_sources = set(sources)
        """Switches alone join these to a source."""
        for node in sources:
            for beyond, link, _ in wires.around[node]:
                if link in self.looped_links and wires.links[link].branch is None and beyond not in self.at_sources:
                    self.at_sources.add(beyond)
                    sources.append(beyond)
        self.looped: set[int] = set()
        """Busbars that may have more than one supply."""
        self.busbars: set[int] = set()
        for node in set(range(len(grid.bus_ids))) - self.at_sources:
            links = wires.around[node]
            if any(link in self.looped_links for _, link, _ in links):
                self.looped.add(node)
            if len(links) > 2 and sum(grid.switches[name].kind == "breaker" for _, _, name in links if name) > 1:
                self.busbars.add(node)
        self.busbars |= self.looped


substations = lru_cache(maxsize=4)(Substations)
