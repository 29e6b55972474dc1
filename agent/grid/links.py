"""The network as a graph of links, with a line and the switch at its end as one, which halves the nodes."""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .branches import Branch
from .model import Grid


@dataclass(frozen=True, slots=True)
class Link:
    ends: tuple[int, int]
    switch: str | None
    branch: Branch | None


class LinkGraph:
    def __init__(self, grid: Grid) -> None:
        at_terminal = {far: name for name, (_, far) in grid.switch_nodes.items() if far >= len(grid.bus_ids)}
        switches_at = Counter(far for _, far in grid.switch_nodes.values())
        self.links: list[Link] = []
        for branch in grid.branches.values():
            # A line that draws current while open at one end has to keep that end.
            plain = branch.kind == "line" and not branch.y_pu
            end = next((n for n in branch.ends if plain and n in at_terminal and switches_at[n] == 1), None)
            name = None if end is None else at_terminal[end]
            a, b = (grid.switch_nodes[name][0] if name and n == end else n for n in branch.ends)
            self.links.append(Link((a, b), name, branch))
        taken = {link.switch for link in self.links}
        self.links += [Link(ends, name, None) for name, ends in grid.switch_nodes.items() if name not in taken]
        self.around: list[list[tuple[int, int, str | None]]] = [[] for _ in grid.node_kv]
        """For each node: the node beyond, the link's index and its switch."""
        for index, link in enumerate(self.links):
            a, b = link.ends
            self.around[a].append((b, index, link.switch))
            self.around[b].append((a, index, link.switch))
        self.switch_link = {link.switch: index for index, link in enumerate(self.links) if link.switch}
        self.branch_link = {link.branch.id: index for index, link in enumerate(self.links) if link.branch}
        # One more entry at the end, for a tree's root, which has no link.
        self.z_pu = np.array([*(link.branch.z_pu if link.branch else 0j for link in self.links), 0j])
        self.i_max_pu = np.array([*(link.branch.i_max_pu[0] if link.branch else np.inf for link in self.links), np.inf])
        self.switches = [*(link.switch for link in self.links), None]
        self.switched = np.array([name is not None for name in self.switches])
        self.node_zone = np.array(grid.node_zone)
        self.v_min_pu = np.zeros(len(grid.node_kv))
        self.v_min_pu[: len(grid.bus_ids)] = [low for low, _ in grid.v_limits_pu]

    def of_switch(self, switch: str) -> Link:
        return self.links[self.switch_link[switch]]


@lru_cache(maxsize=4)
def wiring(grid: Grid) -> LinkGraph:
    return LinkGraph(grid)
