"""The voltage limits, ratings and losses as linear cuts on the routes' binaries.

On the tree of routes, with x = 1 for a row that is energised and w = v x, every radial power flow has

    S[e] = sum of (demand x + shunt w) over e and all beyond it, plus the sum of z l over all beyond it
    v[e] = v[root] - sum of (2 Re(conj(z) S) + |z|^2 l) over the rows down to e
    l[e] >= 2 Re(conj(a) S[e]) - |a|^2 w[e]        for any a, since l = |S|^2 / v where x = 1.

A limit plus any positive multiples of the third line is a true cut, once what is left of l and w is put at its worst.
The sweeps only choose a and the multiples, so that the cut touches the limit: a poor choice is weak, never wrong.

Each cut is taken as if one route, its anchor, were chosen, and is then multiplied by that route's binary.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ....grid.flow.sweep import Forest, Powers, Reals, Rows
from .unfolding import Unfolding

_SWEEPS = 4
_IN_USE, _LEAST_ANCHOR, _WHOLE = 1e-6, 0.01, 0.98
_COLLAPSED_V2 = 0.3

_MOST_CUTS = 12  # in one round: more slow the linear programs by more than they save in rounds
_JUST_UNDER = 0.999
_V2_SCALE, _DRAW_SCALE = 10.0, 0.1  # so that one tolerance suits voltages, powers, and ratings as shares


class Kind(IntEnum):
    VOLTAGE = 0
    CURRENT = 1
    REAL_DRAW = 2
    REACTIVE_DRAW = 3
    ARRIVAL = 4


class Cut(NamedTuple):
    """The sum of factors times columns is at most `most`."""

    columns: Rows
    factors: Reals
    most: float


@dataclass(frozen=True)
class FlowColumns:
    """Where the solver keeps each variable."""

    route: Rows
    arriving: Rows
    """For each arrival: its real power, reactive power and squared voltage, each times its route's binary."""
    drawn: dict[int, Rows]
    """By the first route of each feeder whose real and reactive power matter."""
    busbar_v2: dict[int, int]


@dataclass(frozen=True)
class _Flows:
    """For each anchor, a copy of the rows in use on its feeder, all in one forest."""

    anchors: Rows
    starts: Rows
    """Of each copy, and the end of the last."""
    rows: Rows
    forest: Forest
    share: Reals
    """How far each row is energised, if its copy's anchor is."""
    certain: np.ndarray
    root_v2: Reals
    power: Powers
    v2: Reals
    w: Reals

    def of(self, copies: Rows) -> tuple[Rows, Rows, Forest]:
        """The places of these copies' rows, the start of each among them, and their forest."""
        return _copied(self.starts[copies], self.starts[copies + 1], self.forest.ends)


def _copied(starts: Rows, stops: Rows, ends: Rows) -> tuple[Rows, Rows, Forest]:
    sizes = stops - starts
    firsts = np.concatenate(([0], sizes.cumsum()))
    shift = np.repeat(starts - firsts[:-1], sizes)
    places = np.arange(firsts[-1]) + shift
    return places, firsts, Forest(ends[places] - shift)


class Tangents:
    """Makes the cuts that a solution of the route model violates."""

    def __init__(self, tree: Unfolding, columns: FlowColumns) -> None:
        self._tree, self._columns = tree, columns
        self._is_head = tree.route_parent < 0
        self._always_anchor = self._is_head.copy()
        self._always_anchor[tree.route[tree.floor_since]] = True
        self._always_anchor[tree.route[tree.arrivals]] = True
        self._arrival = np.full(len(tree.node), -1)
        self._arrival[tree.arrivals] = np.arange(len(tree.arrivals))
        self._roots = [route.root for route in tree.routes]
        self._z2 = np.abs(tree.z) ** 2
        self._worst_i2 = np.minimum(tree.most_i2, tree.conditions.most_pu**2 / tree.lowest_v2)
        self._has_ranges = bool((tree.least != tree.most).any())
        self._is_passive = tree.region.problem.passive

    def lossless(self) -> list[Cut]:
        """What each feeder draws at least, so that the model is bounded before any point is known."""
        tree, cuts = self._tree, []
        for head in self._columns.drawn:
            rows = slice(tree.first_row[head], tree.forest.ends[tree.first_row[head]])
            for kind, slope in ((Kind.REAL_DRAW, 1 + 0j), (Kind.REACTIVE_DRAW, 1j)):
                slopes = np.full(rows.stop - rows.start, slope)
                none = np.zeros(len(slopes))
                cuts.append(self._cut(kind, head, rows.start, (slopes, none, none, none), 0.0, None))
        return cuts

    def violated_by(self, point: Reals, tolerance: float) -> list[Cut]:
        flows = self._flows(point)
        wanted = self._breaches(flows, point, tolerance)
        if not wanted:
            return []
        kinds, copies, at = np.array([breach[1:] for breach in sorted(wanted, reverse=True)[:_MOST_CUTS]]).T
        cuts = self._cuts(flows, (kinds, copies, at), point)
        return [cut for cut in cuts if cut.factors @ point[cut.columns] > cut.most + tolerance]

    def _flows(self, point: Reals) -> _Flows:
        tree, chosen = self._tree, point[self._columns.route]
        above = np.where(self._is_head, 0.0, chosen[tree.route_parent])
        anchors = np.flatnonzero((chosen > _LEAST_ANCHOR) & (self._always_anchor | (chosen < above - _LEAST_ANCHOR)))
        used = chosen[tree.route] > _IN_USE
        in_use, before = np.flatnonzero(used), np.concatenate(([0], used.cumsum()))
        heads = tree.first_row[tree.head[anchors]]
        places, starts, forest = _copied(
            before[heads], before[tree.forest.ends[heads]], before[tree.forest.ends[in_use]]
        )
        rows, sizes = in_use[places], np.diff(starts)
        anchor_x, anchor_row = np.repeat(chosen[anchors], sizes), np.repeat(tree.first_row[anchors], sizes)
        route = tree.route[rows]
        on_path = (rows <= anchor_row) & (tree.forest.ends[rows] > anchor_row)
        at_fork = forest.along((chosen - above)[route] * (on_path & (tree.first_row[route] == rows)))
        share = ((chosen[route] + anchor_x - at_fork) / anchor_x).clip(0, 1)
        first = tree.first_row[route]
        certain = (first <= anchor_row) & (tree.forest.ends[first] > anchor_row)
        demand = tree.least[rows] * share
        if len(arriving := np.flatnonzero(self._arrival[rows] >= 0)):
            p, q, _ = point[self._columns.arriving[self._arrival[rows[arriving]]]].T
            demand[arriving] = (p + 1j * q) * share[arriving] / chosen[route[arriving]]
        root_v2 = np.array([self._root_v2(anchor, point)[0] for anchor in anchors.tolist()])
        v2 = top = np.repeat(root_v2, sizes)
        z, z2, shunt, i2 = tree.z[rows], self._z2[rows], tree.shunt[rows], np.zeros(len(rows))
        whole = share > _WHOLE
        offset = np.where(whole, -tree.lowest_v2[rows] * (1 - share), tree.highest_v2[rows] * share)
        for _ in range(_SWEEPS):
            lost = z * i2
            power = forest.below(demand + shunt * (v2 * whole + offset) + lost) - lost
            v2 = top - forest.along(2 * (z.real * power.real + z.imag * power.imag) + z2 * i2)
            w = np.maximum(np.maximum(v2, _COLLAPSED_V2) * whole + offset, _IN_USE)
            i2 = np.minimum((power.real**2 + power.imag**2) / w, 4 * self._worst_i2[rows] * share)
        return _Flows(anchors, starts, rows, forest, share, certain, root_v2, power, v2, w)

    def _root_v2(self, anchor: int, point: Reals | None) -> tuple[float, int | None]:
        """At most, if the anchor is chosen. With it comes the busbar's column, where that gives the closer bound."""
        root = self._roots[anchor]
        (low, high), column = self._tree.root_v2(root), self._columns.busbar_v2.get(root)
        if column is None or point is None:
            return high, None
        x = point[self._columns.route[anchor]]
        v2 = (point[column] - low * (1 - x)) / x
        return (v2, column) if v2 < high or x > _WHOLE else (high, None)

    def _breaches(self, flows: _Flows, point: Reals, tolerance: float) -> list[tuple[float, Kind, int, int]]:
        """The worst of each kind in each copy: how bad it is, its kind, the copy and its place."""
        tree, rows, columns = self._tree, flows.rows, self._columns
        i2 = np.abs(flows.power) ** 2 / flows.w
        sizes = np.diff(flows.starts)
        anchor_row = np.repeat(tree.first_row[flows.anchors], sizes)
        since = tree.first_row[tree.route[tree.floor_since[rows]]]
        holds = tree.is_bus[rows] & (since <= anchor_row) & (tree.forest.ends[since] > anchor_row)
        sag = (tree.floor[rows] - flows.v2) * holds * _V2_SCALE
        overload = i2 / tree.most_i2[rows] - flows.share
        chosen, found = point[columns.route[flows.anchors]], []
        for kind, excess in ((Kind.VOLTAGE, sag), (Kind.CURRENT, overload)):
            worst = np.maximum.reduceat(excess, flows.starts[:-1]) * chosen
            for copy in np.flatnonzero(worst > tolerance).tolist():
                start = flows.starts[copy]
                found.append((worst[copy], kind, copy, start + int(excess[start : flows.starts[copy + 1]].argmax())))
        if columns.drawn:
            for copy, anchor in enumerate(flows.anchors.tolist()):
                if anchor in columns.drawn:
                    start = flows.starts[copy]
                    sent = (flows.power[start] + tree.z[rows[start]] * i2[start]) * chosen[copy]
                    for kind, needed, column in zip(
                        (Kind.REAL_DRAW, Kind.REACTIVE_DRAW), (sent.real, sent.imag), columns.drawn[anchor], strict=True
                    ):
                        if (short := (needed - point[column]) * _DRAW_SCALE) > tolerance:
                            found.append((short, kind, copy, start))
        own = tree.route[rows] == np.repeat(flows.anchors, sizes)
        for place in np.flatnonzero(own & (self._arrival[rows] >= 0)).tolist():
            copy, row = int(flows.starts.searchsorted(place, side="right")) - 1, rows[place]
            claimed = point[columns.arriving[self._arrival[row], 2]] / tree.gain2[row]
            if (over := (claimed - flows.v2[place] * chosen[copy]) * _V2_SCALE) > tolerance:
                found.append((over, Kind.ARRIVAL, copy, place))
        return found

    def _cuts(self, flows: _Flows, wanted: tuple[Rows, Rows, Rows], point: Reals) -> list[Cut]:
        """All their adjoints are solved at once, on one more copy of the rows for each."""
        tree, (kinds, copies, at) = self._tree, wanted
        places, starts, forest = flows.of(copies)
        rows, seeded = flows.rows[places], starts[:-1] + at - flows.starts[copies]
        z, z2, shunt = tree.z[rows], self._z2[rows], tree.shunt[rows]
        slope = flows.power[places] / flows.w[places] * (flows.share[places] > _IN_USE)
        slope2, whole = np.abs(slope) ** 2, flows.share[places] > _WHOLE
        on_sag, on_i2, on_power = np.zeros(len(rows)), np.zeros(len(rows)), np.zeros(len(rows), dtype=complex)
        on_sag[seeded] = np.isin(kinds, (Kind.VOLTAGE, Kind.ARRIVAL)) * _V2_SCALE
        on_power[seeded] = (kinds == Kind.REAL_DRAW) + 1j * (kinds == Kind.REACTIVE_DRAW)
        on_i2[seeded] = np.where(kinds == Kind.CURRENT, 1 / tree.most_i2[rows[seeded]], 0.0)
        on_i2 += (z * on_power.conj()).real
        by_i2, by_w = on_i2, np.zeros(len(rows))
        for _ in range(_SWEEPS):
            multiple, pulled = _JUST_UNDER * by_i2.clip(0), (-by_w).clip(0) * whole
            by_drop = forest.below(on_sag + pulled)
            by_power = on_power + 2 * (z * by_drop + multiple * slope)
            by_demand = forest.along(by_power.real) + 1j * forest.along(by_power.imag)
            by_i2 = on_i2 + (z * (by_demand - by_power).conj()).real + z2 * by_drop
            by_w = (shunt * by_demand.conj()).real - multiple * slope2
        cuts = []
        for index, (kind, copy) in enumerate(zip(kinds.tolist(), copies.tolist(), strict=True)):
            own, anchor = slice(starts[index], starts[index + 1]), int(flows.anchors[copy])
            sloped = self._spread(
                rows[own], by_demand[own], (by_i2 - multiple)[own], (multiple[own] * slope2[own]), pulled[own]
            )
            cuts.append(self._cut(Kind(kind), anchor, int(rows[seeded[index]]), sloped, by_drop[own.start], point))
        return cuts

    def _spread(
        self, rows: Rows, by_demand: Powers, left_of_i2: Reals, from_tangent: Reals, pulled: Reals
    ) -> tuple[Powers, Reals, Reals, Reals]:
        """Over all rows of the feeder. One that is not in use has the slope of the last row above it that is."""
        tree, first = self._tree, int(rows[0])
        size, local = tree.forest.ends[first] - first, rows - first
        forest = Forest(tree.forest.ends[first : first + size] - first)
        steps = np.zeros(size)
        place = np.zeros(size)
        place[local] = np.arange(len(rows))
        steps[local[1:]] = place[local[1:]] - place[tree.parent[rows[1:]] - first]
        slopes = by_demand[forest.along(steps).round().astype(int)]
        left = (tree.z[first : first + size] * slopes.conj()).real
        left[local] = left_of_i2
        tangent, pulls = np.zeros((2, size))
        tangent[local], pulls[local] = from_tangent, pulled
        return slopes, left, tangent, pulls

    def _cut(
        self,
        kind: Kind,
        anchor: int,
        row: int,
        sloped: tuple[Powers, Reals, Reals, Reals],
        on_root_sag: float,
        point: Reals | None,
    ) -> Cut:
        tree, (slopes, left_of_i2, from_tangent, pulled) = self._tree, sloped
        head = int(tree.head[anchor])
        rows = slice(tree.first_row[head], tree.first_row[head] + len(slopes))
        least, most, lowest_v2 = tree.least[rows], tree.most[rows], tree.lowest_v2[rows]
        by_row = slopes.real * least.real + slopes.imag * least.imag
        if self._has_ranges:
            by_row += slopes.real.clip(max=0) * (most - least).real + slopes.imag.clip(max=0) * (most - least).imag
        left_of_w = (tree.shunt[rows] * slopes.conj()).real - from_tangent + pulled
        by_row += left_of_w * np.where(left_of_w > 0, lowest_v2, tree.highest_v2[rows])
        by_row += left_of_i2.clip(max=0) * self._worst_i2[rows] - pulled * lowest_v2
        on_anchor, extra, most_allowed = float(pulled @ lowest_v2), [], 0.0
        if kind == Kind.VOLTAGE:
            on_anchor += tree.floor[row] * _V2_SCALE
        elif kind == Kind.CURRENT:
            by_row[row - rows.start] -= 1
        elif kind == Kind.ARRIVAL:
            extra.append((self._columns.arriving[self._arrival[row], 2], _V2_SCALE / tree.gain2[row]))
        else:
            extra.append((self._columns.drawn[head][int(kind == Kind.REACTIVE_DRAW)], -1.0))
        (low, high), column = tree.root_v2(self._roots[anchor]), self._root_v2(anchor, point)[1]
        if column is None:
            on_anchor -= on_root_sag * high
        else:
            extra.append((column, -on_root_sag))
            on_anchor, most_allowed = on_anchor - on_root_sag * low, -on_root_sag * low
        for arrival in range(*tree.arrivals.searchsorted((rows.start, rows.stop))):
            at = tree.arrivals[arrival]
            slope = slopes[at - rows.start]
            if anchor <= tree.route[at] < tree.route_forest.ends[anchor]:
                extra += zip(self._columns.arriving[arrival, :2], (slope.real, slope.imag), strict=True)
            elif not self._is_passive:
                by_row[at - rows.start] -= (abs(slope.real) + abs(slope.imag)) * tree.conditions.most_pu
        routes = slice(head, tree.route_forest.ends[head])
        factors: Reals = np.bincount(tree.route[rows] - head, by_row, routes.stop - head).astype(float)
        if anchor != head and point is not None:
            factors = self._times_anchor(factors, routes, anchor, point[self._columns.route[routes]])
        factors[anchor - head] += on_anchor
        kept = np.flatnonzero(factors)
        columns = np.array([*(column for column, _ in extra)], dtype=int)
        return Cut(
            np.concatenate((self._columns.route[routes][kept], columns)),
            np.concatenate((factors[kept], [factor for _, factor in extra])),
            most_allowed,
        )

    def _times_anchor(self, factors: Reals, routes: slice, anchor: int, chosen: Reals) -> Reals:
        """The product of two binaries is known where one route continues the other. Elsewhere it is bounded."""
        tree, own = self._tree, anchor - routes.start
        ends, places = tree.route_forest.ends[routes] - routes.start, np.arange(len(factors))
        on_path = (places <= own) & (ends > own)
        parents = np.maximum(tree.route_parent[routes] - routes.start, 0)
        fork = Forest(ends).along((places - parents) * on_path * 1.0).round().astype(int)
        beyond, beside = (fork == own) & ~on_path, (fork != own) & ~on_path
        # Both are chosen at least as far as they overlap within their fork, and at most as far as either is.
        overlapping = beside & (factors > 0) & (chosen + chosen[own] - chosen[fork] > _IN_USE)
        lesser = beside & (factors < 0) & (chosen <= chosen[own])
        found = factors * (beyond | overlapping | lesser) - np.bincount(fork, factors * overlapping, len(factors))
        found[own] += factors[on_path | overlapping | (beside & (factors < 0) & ~lesser)].sum()
        return np.asarray(found)
