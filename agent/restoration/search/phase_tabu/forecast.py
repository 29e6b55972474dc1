"""One radial state of a skeleton, and the voltages and currents after each move from it, all on the same tree.

A move cuts a branch off, and may hang it on a tie. That only adds one current round the tie's loop, and one voltage
across the cut.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ....grid.flow.batchflow import FAR_WITHIN
from ....grid.flow.sweep import Forest, Powers, Reals, Rows
from ....grid.phases.admittance import base_ohm
from ....grid.phases.conductors import Marks
from ....grid.phases.margins import margins
from ...feasibility.problem import RestorationProblem
from ...feasibility.verdict import VOLTAGE_URGENCY
from .skeleton import skeleton

NONE = -1
_COLLAPSED_PU = 0.3
_RUNAWAY = 10  # a regulator that is fed from the side it senses runs to its last tap


class LoadedSkeleton:
    """A skeleton with one problem's loads and taps. Arrays by run have one more row, for no run at all."""

    def __init__(self, problem: RestorationProblem) -> None:
        self.problem, grid = problem, problem.grid
        self.skeleton = bones = skeleton(grid)
        kva, units = problem.scenario_draws[0], len(grid.loads) + np.arange(len(grid.generators))
        is_unit = np.isin(np.arange(len(kva)), units)
        running = is_unit.copy()
        running[units] = [name not in problem.start.tripped_generators for name in grid.generators]
        self.load, self.running, self.generation = (bones.drawn(kva * part) for part in (~is_unit, running, is_unit))
        acts = grid.self_regulating and problem.policy.regulators == "act"
        cases = [
            _GenerationCase(False, acts),
            *[_GenerationCase(True, acts)] * bool(self.generation.any()),
            *[_GenerationCase(False, False)] * acts,
        ]
        self.all_back, self.regulating = np.array(cases).T[:, :, None]
        self.slack_pu = ((acts & ~self.regulating) * problem.policy.short_time_pu).astype(np.float32)
        self.z = np.array([*(run.z for run in bones.runs), np.zeros((3, 3))], dtype=np.complex64)
        ratings = np.array([*(run.rating for run in bones.runs), np.full(3, np.inf)])
        self.lacks = ratings == 0
        self.per_rating = (1 / np.where(self.lacks, np.inf, ratings)).astype(np.float32)
        self.boost = np.zeros((len(self.z), 3), dtype=np.float32)
        regulated: list[_Regulated] = []
        for index, run in enumerate(bones.runs):
            self.boost[index] = grid.sources[run.source].v_pu - 1 if run.source else 0.0
            for span in run.geared:
                branch, phases = grid.branches[span.id], bones.phases_of(span)
                near, far = branch.ratios(problem.start.taps)
                self.boost[index, phases] = far / near - 1
                if span.control and branch.tap and acts:
                    drop = complex(span.control.r_ohm, span.control.x_ohm) / base_ohm(grid.node_kv[branch.ends[1]])
                    most = abs(branch.tap.ratio(branch.tap.max) - 1)
                    reverses = span.control.reverse == "regulate"
                    regulated += (
                        _Regulated(index, *run.ends, p, span.control.v_pu, drop, most, reverses) for p in phases
                    )
        self.regulated = _Regulated(*map(np.array, zip(*regulated, strict=True))) if regulated else None
        self.low, self.high = np.full((2, bones.size, 3), [[[-np.inf]], [[np.inf]]], dtype=np.float32)
        self.overload = np.full(len(self.z), -1, dtype=np.float32)
        """These three are the limits as this model sees them. `correct` sets them."""

    def extremes(self, v: Powers) -> tuple[Reals, Reals]:
        """Over the cases."""
        size = np.abs(v)
        return (size + self.slack_pu).min(axis=2), (size - self.slack_pu).max(axis=2)

    def correct(self, standing: "Standing", over: Reals, *, only_tighten: bool) -> None:
        """So that in this state each joint and run is as far past its limits as the exact power flow found."""
        bones, table = self.skeleton, margins(self.problem.grid)
        (lowest, highest), loading = self.extremes(standing.v[standing.row_of]), np.zeros(len(self.z))
        loading[standing.runs] = standing.loading
        under, above = np.full((2, 3 * bones.size), FAR_WITHIN)
        for worst, found in zip((under, above), over[table.voltage_columns].reshape(2, -1), strict=True):
            np.maximum.at(worst, bones.voltage_cell, found)
        heaviest = np.full(len(self.z), FAR_WITHIN)
        np.maximum.at(heaviest, bones.rated_run, over[table.rated_columns])
        heaviest[-1] = FAR_WITHIN
        under, above = under.reshape(-1, 3), above.reshape(-1, 3)
        for limit, value, known, tighter in (
            (self.low, lowest[:, :, 0] + under, under, np.maximum),
            (self.high, highest[:, :, 0] - above, above, np.minimum),
            (self.overload, heaviest - loading, np.where(loading > 0, heaviest, FAR_WITHIN), np.maximum),
        ):
            np.copyto(limit, tighter(limit, value) if only_tighten else value, where=known > FAR_WITHIN / 2)


class _GenerationCase(NamedTuple):
    all_back: bool
    """Every generator has returned."""
    regulating: bool


class _Regulated(NamedTuple):
    """One phase of a regulator, or all of them as arrays."""

    run: Any
    near: Any
    far: Any
    phase: Any
    v_pu: Any
    drop: Any
    most_boost: Any
    reverses: Any


@dataclass(frozen=True)
class PhaseMoves:
    """Each is a column. What lies beyond the row `cut` is fed from `outer` to `inner` over the run `tie`, or NONE."""

    cut: Rows
    tie: Rows
    inner: Rows
    outer: Rows
    live: Marks
    """By row: what is supplied after it."""

    def only(self, chosen: Rows) -> "PhaseMoves":
        return PhaseMoves(
            self.cut[chosen], self.tie[chosen], self.inner[chosen], self.outer[chosen], self.live[:, chosen]
        )


class _Solved(NamedTuple):
    """By row, phase, case and move."""

    v: Powers
    amperes: Powers
    moving: Powers
    """The current over the tie, which has no row."""
    boost: NDArray[np.float32]


class Standing:
    """Rows are the joints, depth first: the live ones from the supply, and then each dark piece."""

    def __init__(self, model: LoadedSkeleton, closed: Marks, was_closed: Marks) -> None:
        self._model, self.closed, bones, is_closed = model, closed, model.skeleton, closed.tolist()
        order: list[tuple[int, int, int]] = []
        seen: set[int] = set()
        for root in range(bones.size):
            pending = [] if root in seen else [(root, NONE, NONE)]
            seen.add(root)
            while pending:
                order.append(reached := pending.pop())
                for beyond, run in bones.around[reached[0]]:
                    if is_closed[run] and beyond not in seen:
                        seen.add(beyond)
                        pending.append((beyond, run, len(order) - 1))
        self.joints, self.runs, self.parents = np.array(order).T
        self.forest = Forest.of_parents(self.parents.tolist())
        self.rows, self.row_of = np.arange(bones.size), np.argsort(self.joints)
        self.live = self.rows < self.forest.ends[0]
        self.above = (self.rows[:, None] <= self.rows) & (self.rows < self.forest.ends[:, None])
        """Whether the first row feeds the second, or is it."""
        self._sign = np.array([1 if run < 0 or bones.runs[run].ends[1] == joint else -1 for joint, run, _ in order])
        self._has_moved = self.forest.along(~np.append(was_closed, True)[self.runs] * 1.0) > 0.5
        self._closing = csr_array((np.ones(bones.size, np.float32), (self.forest.ends, self.rows)))[:-1]
        self._boost = (model.boost[self.runs] * self._sign[:, None])[:, :, None, None].astype(np.float32)
        self.v: Powers = np.ones((bones.size, 3, 1, 1), dtype=np.complex64)
        nothing = np.zeros(1, dtype=np.intp)
        self.staying = PhaseMoves(nothing + NONE, nothing + NONE, nothing, nothing, self.live[:, None])
        solved = self._solve(self.staying, 6 if model.regulated else 4)
        self.v, self._boost = self._fit_to_go_on(solved.v, self.staying), solved.boost
        self.loading = self._loading(solved)[:, 0]
        self.excess = float(self._excess(solved, self.staying)[0])

    def with_every_phase(self, moves: PhaseMoves) -> PhaseMoves:
        """Those after which no run would have to carry a phase that it lacks."""
        model, each = self._model, np.arange(len(moves.cut))
        needed = self._below((model.skeleton.needs[self.joints, :, None] & moves.live[:, None]).astype(np.float32))
        moving = needed[moves.cut, :, each].T * (moves.tie != NONE)
        rows = model.lacks[self.runs].any(axis=1)
        on_runs = (needed[rows] + self._loop(moves)[rows, None] * moving != 0) & model.lacks[self.runs[rows], :, None]
        on_tie = (moving != 0) & model.lacks[moves.tie].T
        return moves.only(np.flatnonzero(~(on_runs.any(axis=(0, 1)) | on_tie.any(axis=0))))

    def excess_after(self, moves: PhaseMoves, passes: int) -> Reals:
        """For each move, all its excesses in one figure."""
        return self._excess(self._solve(moves, passes), moves)

    def _loading(self, solved: _Solved) -> Reals:
        return np.asarray((np.abs(solved.amperes) * self._model.per_rating[self.runs, :, None, None]).max(axis=(1, 2)))

    def _excess(self, solved: _Solved, moves: PhaseMoves) -> Reals:
        model, (lowest, highest) = self._model, self._model.extremes(solved.v)
        under, above = model.low[self.joints, :, None] - lowest, highest - model.high[self.joints, :, None]
        overload = self._loading(solved) + model.overload[self.runs, None]
        over = np.maximum(VOLTAGE_URGENCY * np.maximum(under, above).max(axis=1), overload).clip(0, 10) * moves.live
        on_tie = (np.abs(solved.moving).max(axis=1) * model.per_rating[moves.tie].T).max(axis=0) + model.overload[
            moves.tie
        ]
        return np.asarray(np.sqrt((over**2).sum(axis=0) + on_tie.clip(0, 10) ** 2))

    def _loop(self, moves: PhaseMoves) -> NDArray[np.float32]:
        """By row and move, which way the current round the tie's loop passes it."""
        return np.asarray(self.above[:, moves.outer].astype(np.float32) - self.above[:, moves.inner])

    def _below(self, values: NDArray[Any]) -> NDArray[Any]:
        total = np.zeros((len(values) + 1, *values.shape[1:]), dtype=values.dtype)
        values.cumsum(axis=0, out=total[1:])
        return np.asarray(total[self.forest.ends] - total[:-1])

    def _solve(self, moves: PhaseMoves, passes: int) -> _Solved:
        model, each, has_tie = self._model, np.arange(len(moves.cut)), moves.tie != NONE
        moved, loop = (self.above[moves.cut] & has_tie[:, None]).T[:, None, None], self._loop(moves)[:, None, None]
        load, running, whole = (
            part[self.joints, :, None, None].astype(np.complex64)
            for part in (model.load, model.running, model.generation)
        )
        stays_on = ~(self._has_moved[:, None, None, None] | moved) | (not model.problem.transfers_trip)
        power = np.where(model.all_back, load + whole, load + running * stays_on) * moves.live[:, None, None]
        v, boost, z = self.v, self._boost, model.z[self.runs]

        def at(values: Powers, rows: Rows) -> Powers:
            return values[rows, :, :, each].transpose(1, 2, 0)

        for turn in range(passes):
            amperes = self._below((power * (1 / v)).conj())
            moving = at(amperes, moves.cut) * has_tie
            amperes += loop * moving
            rise = boost - (z @ amperes.reshape(len(z), 3, -1)).reshape(amperes.shape)
            rise -= (self._closing @ rise.reshape(len(z), -1)).reshape(rise.shape)
            rise[0] = 1
            v = rise.cumsum(axis=0)
            v += moved * (
                at(v, moves.outer) - at(v, moves.inner) - np.einsum("mpq,qcm->pcm", model.z[moves.tie], moving)
            )
            if turn < passes - 1:
                boost = self._regulated(model.regulated, boost, v, amperes) if model.regulated else boost
                v = self._fit_to_go_on(v, moves)
        return _Solved(v, amperes, moving, boost)

    @staticmethod
    def _fit_to_go_on(v: Powers, moves: PhaseMoves) -> Powers:
        return np.where(moves.live[:, None, None] & (v.real > _COLLAPSED_PU), v, np.complex64(1))

    def _regulated(
        self, units: _Regulated, boost: NDArray[np.float32], v: Powers, amperes: Powers
    ) -> NDArray[np.float32]:
        """Each regulator's boost, moved so as to put its voltage in the middle of its band."""
        near, far, phase = self.row_of[units.near], self.row_of[units.far], units.phase
        rows, (v_pu, drop, most, reverses) = np.maximum(near, far), (column[:, None, None] for column in units[4:])
        sign = self._sign[rows, None, None]
        forward = sign * amperes[rows, phase]
        wanted = v_pu - np.abs(v[far, phase] - drop * forward)
        backward = np.where(reverses, np.abs(v[near, phase]) - v_pu, _RUNAWAY * wanted)
        change = (
            np.where(forward.real >= 0, wanted, backward)
            * self._model.regulating
            * (self.runs[rows] == units.run)[:, None, None]
        )
        boost = np.broadcast_to(boost, v.shape).copy()
        boost[rows, phase] = (boost[rows, phase] + sign * change).clip(-most, most)
        return boost
