"""An unbalanced network cut down to what joins its switches. Each spur is folded into the joint that it hangs on."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ....grid.flow.sweep import Powers, Reals
from ....grid.model import Grid
from ....grid.network import Line, Regulator, Span, Transformer
from ....grid.phases.admittance import PHASE_KVA, source_admittance, span_admittance
from ....grid.phases.conductors import EARTH
from ....grid.phases.keys import NODE_NUMBERS
from ....grid.phases.margins import margins
from ....grid.phases.reduction import reduction

SUPPLY = -1
_LONGEST_RUN_PU = 0.012
_TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
_UNTURNED = np.outer(_TURNS.conj(), _TURNS)  # so that every phase's voltage is near 1


@dataclass(frozen=True)
class SkeletonRun:
    """Spans side by side or in series, with one switch at most."""

    ends: tuple[int, int]
    z: Powers
    rating: Reals
    """By phase, and 0 for one that it lacks."""
    switch: str | None = None
    spans: list[int] = field(default_factory=list)
    geared: list[Transformer | Regulator] = field(default_factory=list)
    source: str | None = None

    def beyond(self, end: int) -> int:
        return self.ends[0] + self.ends[1] - end


class Skeleton:
    """Joint 0 is the supply that every source hangs on."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._model = grid, (model := reduction(grid))
        wires, legs, table = model.wires, model.legs, margins(grid)
        usual = wires.supplies(grid.normal)[wires.strand]
        self._phase = np.where(usual > 0, usual, [NODE_NUMBERS[letter] for letter in wires.phase]) - 1
        """For each conductor, the source's phase that feeds it. A neutral has 3."""
        self._owner = np.arange(len(grid.node_kv))
        runs = self._shortened([*self._of_spans(), *self._of_switches_and_sources()])
        nodes = list(dict.fromkeys([SUPPLY, *(end for run in runs for end in run.ends), *self._owner.tolist()]))
        joint = {node: place for place, node in enumerate(nodes)}
        self.runs = [replace(run, ends=(joint[run.ends[0]], joint[run.ends[1]])) for run in runs]
        self.zone = np.array([grid.node_zone[node] for node in nodes[1:]])
        """For each joint after the supply."""
        self.size = len(nodes)
        self.around: list[list[tuple[int, int]]] = [[] for _ in nodes]
        for index, run in enumerate(self.runs):
            for end in run.ends:
                self.around[end].append((run.beyond(end), index))
        cell = 3 * np.array([joint[node] for node in self._owner.tolist()])[wires.node] + self._phase.clip(max=2)
        second = np.where((legs.second == EARTH) | wires.is_neutral[legs.second], legs.first, legs.second)
        self._leg_cells = cell[legs.first], cell[second]
        self.needs = np.bincount(cell[(usual > 0) & ~wires.is_neutral], minlength=3 * self.size).reshape(-1, 3) > 0
        """By joint, the phases that it must have."""
        self.voltage_cell = cell[table.judged]
        """For each voltage limit: its joint times three, plus its phase."""
        run_of = {place: index for index, run in enumerate(self.runs) for place in run.spans}
        self.rated_run = np.array([run_of.get(place, -1) for place in table.rated.tolist()], dtype=np.intp)

    def drawn(self, draw_kva: Powers) -> Powers:
        """Per unit, by joint and phase."""
        found, half = np.zeros(3 * self.size, dtype=complex), self._model.legs.kva(draw_kva) / (2 * PHASE_KVA)
        for cells in self._leg_cells:
            np.add.at(found, cells, half)
        return found.reshape(-1, 3)

    def phases_of(self, span: Span) -> list[int]:
        return sorted({int(self._phase[conductor]) for conductor in self._model.wires.ends[span.id][0]} - {3})

    def _of_spans(self) -> list[SkeletonRun]:
        grid, side_by_side = self.grid, defaultdict(list)
        for place, span in enumerate(grid.network.spans):
            side_by_side[frozenset(grid.branches[span.id].ends)].append((place, span))
        runs = []
        for spans in side_by_side.values():
            admittance, rating = np.zeros((4, 4), dtype=complex), np.zeros(4)
            for _, span in spans:
                branch, phases = grid.branches[span.id], self._phase[self._model.wires.ends[span.id][0]]
                series = np.eye(len(phases)) / branch.z_pu
                if isinstance(span, Line) and len(phases) > 1:
                    series = -span_admittance(span, branch, grid.node_kv[branch.ends[0]])[: len(phases), len(phases) :]
                admittance[np.ix_(phases, phases)] += series
                rating[phases] += min(branch.i_max_pu)
            z = np.linalg.inv(admittance[:3, :3] + np.diag(rating[:3] == 0)) * np.outer(rating[:3] > 0, rating[:3] > 0)
            geared = [span for _, span in spans if not isinstance(span, Line)]
            ends = grid.branches[spans[0][1].id].ends
            runs.append(
                SkeletonRun(ends, z * _UNTURNED, rating[:3], spans=[place for place, _ in spans], geared=geared)
            )
        return runs

    def _of_switches_and_sources(self) -> list[SkeletonRun]:
        grid, runs, no_impedance = self.grid, [], np.zeros((3, 3), dtype=complex)
        for name, poles in self._model.wires.poles.items():
            rating = np.where(np.isin(range(3), self._phase[[pole.near for pole in poles]]), np.inf, 0.0)
            runs.append(SkeletonRun(grid.switch_nodes[name], no_impedance, rating, name))
        for bus, source in grid.sources.items():
            z = np.linalg.inv(source_admittance(source, grid.node_kv[grid.bus_node[bus]]))
            whole = z * _UNTURNED if len(z) == 3 else z[0, 0] * np.eye(3)
            runs.append(SkeletonRun((SUPPLY, grid.bus_node[bus]), whole, np.full(3, np.inf), source=bus))
        return runs

    def _shortened(self, runs: list[SkeletonRun]) -> list[SkeletonRun]:
        left = dict(enumerate(runs))
        at: dict[int, dict[int, None]] = defaultdict(dict)
        for index, run in left.items():
            for end in run.ends:
                at[end][index] = None
        folded: list[tuple[int, int]] = []
        for most in (1, 2):
            pending = [node for node in at if node != SUPPLY]
            for node in pending:
                ways = sorted((left[index] for index in at[node]), key=lambda run: (bool(run.switch), abs(run.z).max()))
                if not 0 < len(ways) <= most or not _may_fold(ways, node):
                    continue
                indices, inward = list(at.pop(node)), ways[0].beyond(node)
                folded.append((node, inward))
                for index in indices:
                    del at[left.pop(index).beyond(node)][index]
                if ways[1:]:
                    joined = left[indices[0]] = _in_series(ways[0], ways[1], node)
                    at[joined.ends[0]][indices[0]] = at[joined.ends[1]][indices[0]] = None
                else:
                    pending.append(inward)
        for node, inward in reversed(folded):
            self._owner[node] = self._owner[inward]
        return list(left.values())


def _may_fold(ways: list[SkeletonRun], node: int) -> bool:
    """The first way is the one along which the node's load would move, so it must have no switch."""
    if ways[0].switch or any(run.source for run in ways):
        return False
    if len(ways) == 1:
        return True
    if ((ways[0].rating == 0) & (ways[1].rating > 0)).any():
        return False
    is_short = abs(ways[0].z + ways[1].z).max() < _LONGEST_RUN_PU or abs(ways[0].z).max() < _LONGEST_RUN_PU / 20
    return is_short and not (ways[0].geared or ways[1].geared) and ways[0].beyond(node) != ways[1].beyond(node)


def _in_series(first: SkeletonRun, second: SkeletonRun, node: int) -> SkeletonRun:
    ends, rating = (first.beyond(node), second.beyond(node)), np.minimum(first.rating, second.rating)
    return SkeletonRun(ends, first.z + second.z, rating, second.switch, [*first.spans, *second.spans])


skeleton = lru_cache(maxsize=4)(Skeleton)
