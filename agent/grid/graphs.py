"""Plain graph algorithms, with no recursion: feeders can be thousands of buses deep."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

_Link = TypeVar("_Link")


class Groups:
    """Disjoint sets of integers."""

    def __init__(self) -> None:
        self._above: dict[int, int] = {}

    def find(self, item: int) -> int:
        above = self._above
        top = item
        while top in above:
            top = above[top]
        while item != top:
            above[item], item = top, above[item]
        return top

    def join(self, a: int, b: int) -> bool:
        """False if they were together already."""
        a, b = self.find(a), self.find(b)
        if a != b:
            self._above[b] = a
        return a != b


def blocks(edges: Sequence[tuple[int, int]]) -> Iterator[list[int]]:
    """The biconnected components, as edge indices. Two edges share a cycle only if they share a block."""
    around: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for index, (a, b) in enumerate(edges):
        around[a].append((b, index))
        around[b].append((a, index))
    depth: dict[int, int] = {}
    low: dict[int, int] = {}
    for root in around:
        if root in depth:
            continue
        depth[root] = low[root] = 0
        pending: list[int] = []
        path = [(root, -1, iter(around[root]), 0)]
        while path:
            node, came_by, onward, mark = path[-1]
            for other, edge in onward:
                if other not in depth:
                    depth[other] = low[other] = depth[node] + 1
                    path.append((other, edge, iter(around[other]), len(pending)))
                    pending.append(edge)
                    break
                if edge != came_by and depth[other] < depth[node]:
                    low[node] = min(low[node], depth[other])
                    pending.append(edge)
            else:
                path.pop()
                if path:
                    parent = path[-1][0]
                    low[parent] = min(low[parent], low[node])
                    if low[node] >= depth[parent]:
                        yield pending[mark:]
                        del pending[mark:]


def through_tree(
    links: Mapping[_Link, tuple[int, int]], roots: Iterable[int], leaving: dict[int, complex]
) -> dict[_Link, complex]:
    """What flows along each link of a forest, from its first end, if this much leaves each node. `roots` supply it."""
    around: dict[int, list[tuple[_Link, int]]] = defaultdict(list)
    for link, (a, b) in links.items():
        around[a].append((link, b))
        around[b].append((link, a))
    seen: set[int] = set()
    outward: list[tuple[_Link, int, int]] = []
    for root in (*roots, *around):
        pending = [] if root in seen else [root]
        seen.add(root)
        for node in pending:
            for link, other in around.get(node, ()):
                if other not in seen:
                    seen.add(other)
                    pending.append(other)
                    outward.append((link, node, other))
    through = {}
    for link, near, far in reversed(outward):
        leaving[near] = leaving[near] + leaving[far]
        through[link] = leaving[far] if links[link][0] == near else -leaving[far]
    return through
