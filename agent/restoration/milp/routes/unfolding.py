"""Every route from a source or a busbar that could carry its own unavoidable load, as one tree."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....grid.flow.limits import TOLERANCE
from ....grid.flow.sweep import Forest, Reals, Rows
from .conditions import Conditions
from .region import Region, RegionPart

NO_LINK = -1
_NOTHING = 1e-9
_ROOM = 1.02  # a line's open end has no limit of its own, and is within this of the squared voltage at the other


class TooManyRoutesError(Exception):
    """Where limits rule few out, their number grows with every tie."""


@dataclass(slots=True)
class SupplyRoute:
    """One way to supply a part. It continues its parent's, over one link."""

    root: int
    parent: int
    link: int
    part: RegionPart | None
    """None if the link leads straight to a busbar."""
    row: int
    in_station: bool
    """All its links may be part of a substation's loop."""


class Runs:
    """A run is a series of routes of which each is the only one to continue the last, as along an unbranched line.

    The model's binary for a route says that supply stops there within its run. A route is chosen if supply stops at it
    or later. That needs no constraint, and an open point moves any distance in one pivot.
    """

    def __init__(self, routes: list[SupplyRoute]) -> None:
        children = Counter(route.parent for route in routes)
        begins = np.array([x.parent < 0 or children[x.parent] > 1 or x.part is None for x in routes], dtype=bool)
        starts, run = np.flatnonzero(begins), begins.cumsum() - 1
        self.start, self.end = starts[run], np.append(starts[1:], len(routes))[run]

    def chosen(self, stops: Reals) -> Reals:
        total = np.concatenate(([0.0], stops.cumsum()))
        return np.asarray(total[self.end] - total[:-1]).round(9).clip(0, 1)

    def on_stops(self, on_chosen: Reals) -> Reals:
        """The factors of the same sum, along the last axis."""
        total = on_chosen.cumsum(axis=-1)
        found: Reals = total - (total - on_chosen)[..., self.start]
        found[np.abs(found) < _NOTHING] = 0
        return found


class _Reached(NamedTuple):
    """Where a walk stands. Impedances and voltages are referred to its root's side of every transformer."""

    node: int
    link: int
    parent_row: int
    route: int
    gain2: float
    z: complex
    v2: float
    """With the unavoidable load so far, and no losses."""
    room: float
    """The least that any link on the way has left for real power."""


class Unfolding:
    """A row is a node as one route reaches it, with the link that leads there. Rows and routes are depth first."""

    def __init__(self, region: Region, conditions: Conditions, most_rows: int) -> None:
        self.region, self.conditions, self._most_rows = region, conditions, most_rows
        self.routes: list[SupplyRoute] = []
        self._rows: list[tuple[int, int, int, int, float, float]] = []
        self._geared: dict[int, tuple[Reals, Reals]] = {}
        """The least and the greatest ratios of each transformer and regulator."""
        self._prepare()
        for root in region.roots:
            self._unfold(root)
        node, link, parent, route, gain2, inner2 = np.array(self._rows).reshape(-1, 6).T
        self.node, self.link, self.parent, self.route = (column.astype(int) for column in (node, link, parent, route))
        self.forest = Forest.of_parents(self.parent.tolist())
        self.first_row = np.array([route.row for route in self.routes], dtype=int)
        self.route_parent = np.array([route.parent for route in self.routes], dtype=int)
        self.route_forest = Forest.of_parents(self.route_parent.tolist())
        self.head = self.route_forest.along(np.arange(len(self.routes), dtype=float) * (self.route_parent < 0)).astype(
            int
        )
        """For each route, the first of its feeder."""
        self.runs = Runs(self.routes)
        self.gain2 = gain2
        self.z = region.wires.z_pu[self.link] / inner2
        is_end = np.isin(self.node, list(region.ends))
        self.arrivals = np.flatnonzero(is_end & (self.link != NO_LINK))
        """The rows at which a route reaches a busbar."""
        self._set_demands()
        self._set_limits(inner2)

    def root_v2(self, root: int) -> tuple[float, float]:
        """The range of its squared voltage."""
        highest = float(self.conditions.ceiling[root])
        return (float(self.conditions.floor[1, root]) if root in self.region.busbars else highest), highest

    def _prepare(self) -> None:
        region, conditions = self.region, self.conditions
        surely = conditions.surely
        self._help = complex(surely.real.clip(max=0).sum(), surely.imag.clip(max=0).sum())
        """All that generators and charging could take off any link."""
        drawn = surely.real.clip(0) + 1j * surely.imag.clip(0)
        self._part_pu = {part: complex(drawn[part.nodes].sum()) for part in region.parts}
        self._floor = np.nan_to_num(conditions.floor[1]).tolist()
        self._z = region.wires.z_pu.tolist()
        most_i = region.wires.i_max_pu * conditions.overload[1]
        self._most_p = (most_i * math.sqrt(conditions.highest_v2) * _ROOM).tolist()
        self._around = {node: list(region.around(node)) for node in (*region.part_of, *region.roots)}
        for link in region.links:
            if (branch := region.wires.links[link].branch) and branch.kind != "line":
                self._most_p[link] = math.inf
                self._geared[link] = conditions.ratios(branch.id)

    def _unfold(self, root: int) -> None:
        region = self.region
        if region.is_limited(root):  # its own load, as a feeder with no length
            self.routes.append(SupplyRoute(root, -1, NO_LINK, None, len(self._rows), in_station=False))
            self._rows.append((root, NO_LINK, -1, len(self.routes) - 1, 1.0, 1.0))
        start = _Reached(root, NO_LINK, -1, -1, 1.0, 0j, self.root_v2(root)[1], math.inf)
        path: set[RegionPart] = set()
        pending: list[tuple[_Reached, int, int, int] | RegionPart] = [
            (start, -1, beyond, link) for beyond, link in self._around[root] if link in region.links
        ]
        while pending:
            if isinstance(step := pending.pop(), RegionPart):
                path.remove(step)
                continue
            at, row, node, link = step
            enters = link in region.free or at.route < 0
            if enters and not self._may_enter(root, node, link, path):
                continue
            reached = self._step(at, row, node, link, enters=enters)
            if enters:
                if self._is_hopeless(reached):
                    continue
                part = None if node in region.ends else region.part_of[node]
                in_station = link in region.substations.looped_links and (row < 0 or self.routes[at.route].in_station)
                self.routes.append(SupplyRoute(root, at.route, link, part, len(self._rows), in_station))
                if part:
                    path.add(part)
                    pending.append(part)
            self._add_row(at, reached)
            if node not in region.ends:
                here = len(self._rows) - 1
                pending += ((reached, here, beyond, onward) for beyond, onward in self._around[node] if onward != link)

    def _may_enter(self, root: int, node: int, link: int, path: set[RegionPart]) -> bool:
        region = self.region
        part = region.part_of.get(node)
        if part is None or node == root or part in path:
            return False
        if link not in region.free:  # a fixed link from the root
            others = [end for end in part.bound_to if end != root] if node not in region.ends else []
            return all(end in region.busbars for end in others)
        if node in region.ends:
            return node in region.substations.looped or not part.at_source
        return not part.at_source and root not in part.bound_to

    def _step(self, at: _Reached, row: int, node: int, link: int, *, enters: bool) -> _Reached:
        inner2 = gain2 = at.gain2
        if link in self._geared:
            near, far = self._ratios(link, node)
            inner2 = at.gain2 / near**2
            gain2 = inner2 * far**2
        z, v2, room = at.z + self._z[link] / inner2, at.v2, min(at.room, self._most_p[link])
        if not enters:
            return _Reached(node, link, row, at.route, gain2, z, v2, room)
        drawn = 0j if node in self.region.ends else self._part_pu[self.region.part_of[node]]
        v2 -= 2 * (z.real * drawn.real + z.imag * drawn.imag)
        return _Reached(node, link, row, len(self.routes), gain2, z, v2, room - drawn.real)

    def _is_hopeless(self, reached: _Reached) -> bool:
        if reached.link in self.region.substations.looped_links:
            return False  # power may circulate there
        z, helped = reached.z, self._help
        v2 = reached.v2 - 2 * (z.real * helped.real + z.imag * helped.imag)
        return v2 * reached.gain2 < self._floor[reached.node] or reached.room < helped.real

    def _add_row(self, at: _Reached, reached: _Reached) -> None:
        node, link = reached.node, reached.link
        inner2 = at.gain2 / self._ratios(link, node)[0] ** 2 if link in self._geared else at.gain2
        self._rows.append((node, link, reached.parent_row, reached.route, reached.gain2, inner2))
        if len(self._rows) > self._most_rows:
            raise TooManyRoutesError

    def _ratios(self, link: int, towards: int) -> tuple[float, float]:
        """At the near end and the far one, with a tap changer where it gives the highest voltage."""
        (least, greatest), far = self._geared[link], int(self.region.wires.links[link].ends[1] == towards)
        return float(least[1 - far]), float(greatest[far])

    def _passes(self, switches: frozenset[str]) -> Rows:
        """For each row, whether its route passes one of these."""
        wires = self.region.wires
        marked = np.zeros(len(wires.z_pu))
        marked[[wires.switch_link[name] for name in switches]] = 1
        return np.asarray(self.forest.along(marked[self.link]) > 0.5, dtype=int)

    def _set_demands(self) -> None:
        problem, conditions = self.region.problem, self.conditions
        transferred = self._passes(problem.start.opened - problem.grid.station_switches)
        self.least, self.most = conditions.least[transferred, self.node], conditions.most[transferred, self.node]
        self.shunt = conditions.shunt[self.node] * self.gain2
        self.least[self.arrivals] = self.most[self.arrivals] = self.shunt[self.arrivals] = 0

    def _set_limits(self, inner2: Reals) -> None:
        region, conditions, wires = self.region, self.conditions, self.region.wires
        as_before = 1 - self._passes(region.problem.opened_at_fault)
        floor = conditions.floor[as_before, self.node] / self.gain2
        self.is_bus = ~np.isnan(floor) & (self.link != NO_LINK)
        heads = self.first_row[self.route_parent < 0]
        feeder = np.searchsorted(heads, np.arange(len(floor)), side="right") - 1
        roots = np.array([self.root_v2(route.root) for route in self.routes if route.parent < 0]).reshape(-1, 2)
        ceiling = np.nan_to_num(conditions.ceiling[self.node] / self.gain2)
        self.lowest_v2 = np.minimum(np.fmin.reduceat(np.nan_to_num(floor, nan=9), heads), roots[:, 0])[feeder] / _ROOM
        self.highest_v2 = np.maximum(np.maximum.reduceat(ceiling, heads), roots[:, 1])[feeder]
        """Referred, for any row of the same feeder."""
        if not region.problem.passive:
            self.highest_v2 *= _ROOM
        rated = np.full(len(wires.z_pu), np.inf)
        rated[list(region.links)] = [self._most_current(link) for link in region.links]
        self.most_i2 = (rated[self.link] * conditions.overload[as_before, self.link]) ** 2 * inner2
        for row in np.flatnonzero(np.isin(self.link, list(self._geared))).tolist():
            least, greatest = self._geared[self.link[row]]
            self.highest_v2[row] *= float((greatest / least).max()) ** 2
        self.floor, self.floor_since = self._falling_floors(floor)

    def _most_current(self, link: int) -> float:
        """In the series impedance."""
        if (branch := self.region.wires.links[link].branch) is None:
            return math.inf
        most = branch.i_max_pu[0]
        if branch.kind != "line":
            most = float((np.array(branch.i_max_pu) * self.conditions.ratios(branch.id)[1]).min())
            most += abs(branch.y_pu) * math.sqrt(self.conditions.highest_v2)
        # It is the mean of the currents at the ends, but for what the voltage drop makes the shunts differ by.
        return most / max(1 - abs(branch.y_pu * branch.z_pu) / 4, TOLERANCE)

    def _falling_floors(self, floor: Reals) -> tuple[Reals, Rows]:
        """A row that is not energised has the voltage of the last one above it that is. So its floor holds either way,
        if the first row of its stretch is energised, and no floor within the stretch is lower than its own."""
        floors, since = floor.tolist(), list(range(len(floor)))
        sagging = (2 * np.abs(self.z * self.shunt) * (self.shunt.real > 0)).tolist()
        for row, parent in enumerate(self.parent.tolist()):
            if math.isnan(floors[row]):
                floors[row] = self.lowest_v2[row] if parent < 0 else floors[parent] * (1 - sagging[row])
            if parent >= 0 and floors[row] <= floors[parent]:
                since[row] = since[parent]
        return np.array(floors), np.array(since, dtype=int)
