"""Judges the radial subnetworks of a passive network by sweeps, and knows which switches can mend one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...budget import Budget
from ...grid.branches import BASE_KVA, base_a
from ...grid.flow.limits import TOLERANCE, Limit
from ...grid.flow.sweep import Powers, Reals, Sweep, Tree, burden, first_sweep, sweep
from ...grid.links import wiring
from ...grid.state import State
from ...grid.subnetworks import Subnetwork
from ...switching.interlocks import within_rating
from .allowances import Excesses
from .cuts import Cuts
from .headroom import Headroom, Piece, headroom
from .judge import COLLAPSE_PU, MOST_KEPT, Judge
from .problem import RestorationProblem
from .verdict import VOLTAGE_URGENCY, Verdict


@dataclass(slots=True)
class Solved:
    tree: Tree
    demand: Powers
    flow: Sweep
    final: bool = False
    piece: Piece | None = None
    allowed: tuple[Reals, Reals, float] | None = None


class PassiveJudge(Judge):
    """The fast judge, for feeders with only constant-power loads."""

    opening_is_safe = True

    def __init__(self, problem: RestorationProblem, budget: Budget) -> None:
        super().__init__(problem, budget)
        self._wiring = wiring(problem.grid)
        self._solved: dict[Subnetwork, Solved] = {}
        self._clean: dict[Subnetwork, bool] = {}
        self._tie_rows: dict[tuple[Subnetwork, str], list[int]] = {}
        self._headrooms: dict[tuple[Subnetwork, str, int], Headroom] = {}
        self._tolerant = problem.request.goal != "relieve"
        margin = problem.policy.load_margin
        self._demand_pu = problem.loading.node_pu * (1 + margin) if margin else problem.loading.node_pu
        self._emergency = np.zeros(len(self._wiring.z_pu))
        self._emergency_sag = np.zeros(len(problem.grid.node_kv))
        for limit in self.allowances.emergency:
            if limit.kind == "overload":
                self._emergency[self._wiring.branch_link[limit.element]] = self.allowances.in_emergency(limit)[0]
            elif limit.kind == "undervoltage":
                self._emergency_sag[problem.grid.bus_node[limit.element]] = self.allowances.in_emergency(limit)[0]

    def solved(self, subnetwork: Subnetwork) -> Solved:
        solved = self._begun(subnetwork)
        if not solved.final:
            solved.flow, solved.final = sweep(solved.tree, solved.demand, solved.flow), True
        return solved

    def _begun(self, subnetwork: Subnetwork) -> Solved:
        if subnetwork not in self._solved:
            if len(self._solved) >= MOST_KEPT:
                self._solved.clear()
            tree = self.tree(subnetwork)
            demand = self._demand_pu[tree.nodes]
            self._solved[subnetwork] = Solved(tree, demand, first_sweep(tree, demand))
        return self._solved[subnetwork]

    def clean(self, subnetwork: Subnetwork) -> bool:
        """Most subnetworks that fail do so even with no losses, which is much quicker to see."""
        if subnetwork not in self._clean:
            hopeless = self._worst(subnetwork, self._begun(subnetwork), tolerant=self._tolerant)[1] > TOLERANCE
            self._clean[subnetwork] = not hopeless and self.verdict(subnetwork).holds
        return self._clean[subnetwork]

    def exceeded(self, subnetwork: Subnetwork, state: State, *, final: bool = False) -> dict[Limit, float]:
        if subnetwork.meshed or self.problem.request.options.soft_limits:
            return super().exceeded(subnetwork, state, final=final)
        if self._tolerant and self.clean(subnetwork):
            return {}
        limit, excess, _ = self._worst(subnetwork, self.solved(subnetwork), tolerant=True)
        if excess > TOLERANCE:
            return {limit: excess}
        return self.protection.exceeded(subnetwork, state) if self.protection.applies else {}

    def can_switch(self, subnetwork: Subnetwork, state: State, switch: str) -> bool:
        if subnetwork.meshed:
            return super().can_switch(subnetwork, state, switch)
        if subnetwork not in self._solved and self._has_ample_rating(subnetwork, state, switch):
            return True
        grid, solved = self.problem.grid, self.solved(subnetwork)
        row = int(np.argmax(solved.tree.links == self._wiring.switch_link[switch]))
        current_a = math.sqrt(solved.flow.i2[row]) * base_a(grid.node_kv[grid.switch_nodes[switch][0]])
        return solved.flow.solved and within_rating(grid.switches[switch].rating_a, current_a)

    def could_take(
        self, subnetwork: Subnetwork, row: int, tie: str, others: Callable[[int], Subnetwork | None]
    ) -> bool:
        """False only if `tie` surely cannot take all that lies beyond the cut in `row`.

        `others` gives the subnetwork of a zone, if that is live and has no cut of its own to come.
        """
        tree, link = self._begun(subnetwork).tree, self._wiring.of_switch(tie)
        if (subnetwork, tie) not in self._tie_rows:
            self._tie_rows[subnetwork, tie] = [int(np.append(tree.nodes == node, True).argmax()) for node in link.ends]
        rows = self._tie_rows[subnetwork, tie]
        inner = int(not row <= rows[0] < tree.ends[row])
        near, far, far_node = rows[inner], rows[1 - inner], link.ends[1 - inner]
        receiver = subnetwork if far < len(tree.nodes) else others(self.problem.grid.node_zone[far_node])
        if receiver is None:
            return True
        if (receiver, tie, far_node) not in self._headrooms:
            solved = self._begun(receiver) if receiver is subnetwork else self.solved(receiver)
            there = int((solved.tree.nodes == far_node).argmax())
            since = int(np.flatnonzero(tree.on_path(near) & tree.on_path(far))[-1]) if receiver is subnetwork else 0
            flow = first_sweep(tree, solved.demand) if receiver is subnetwork else solved.flow
            self._headrooms[receiver, tie, far_node] = headroom(solved.tree, flow, self._floors(receiver), there, since)
        z_tie = link.branch.z_pu if link.branch else 0j
        return self._piece(subnetwork).fits(row, near, z_tie, self._headrooms[receiver, tie, far_node])

    def _floors(self, subnetwork: Subnetwork) -> tuple[Reals, Reals]:
        tree = self._begun(subnetwork).tree
        low, load, _ = self._by_row(tree, self.allowances.inherited_by(subnetwork, "usual"))
        lowest = (self._wiring.v_min_pu[tree.nodes] - low - TOLERANCE).clip(0)
        return lowest**2, self._wiring.i_max_pu[tree.links] * (1 + TOLERANCE + load)

    def _allowed_in(self, subnetwork: Subnetwork, solved: Solved) -> tuple[Reals, Reals, float]:
        if solved.allowed is None:
            solved.allowed = self._by_row(solved.tree, self.allowances.inherited_by(subnetwork))
        return solved.allowed

    def _by_row(self, tree: Tree, inherited: Excesses) -> tuple[Reals, Reals, float]:
        """The allowed excess of the voltage and of the current in each row, and of the source."""
        load, supply = self._emergency[tree.links], Limit("source", tree.source.bus)
        source = float(np.maximum(self.allowances.in_emergency(supply), inherited.get(supply, 0.0))[0])
        if not inherited:
            return self._emergency_sag[tree.nodes], load, source
        by_node, by_link = np.zeros(len(self._wiring.v_min_pu)), np.zeros(len(self._emergency))
        for (kind, element), excess in inherited.items():
            if kind == "undervoltage":
                by_node[self.problem.grid.bus_node[element]] = excess[0]
            elif kind == "overload":
                by_link[self._wiring.branch_link[element]] = excess[0]
        return np.maximum(by_node, self._emergency_sag)[tree.nodes], np.maximum(load, by_link[tree.links]), source

    def _piece(self, subnetwork: Subnetwork) -> Piece:
        solved = self._begun(subnetwork)
        if solved.piece is None:
            tree, flow = solved.tree, first_sweep(solved.tree, solved.demand)
            z = tree.along(tree.z.real) + 1j * tree.along(tree.z.imag)
            solved.piece = Piece(
                flow.power.tolist(), flow.v2.tolist(), z.tolist(), self._floors(subnetwork)[0].tolist()
            )
        return solved.piece

    def _judge(self, subnetwork: Subnetwork) -> Verdict:
        solved = self.solved(subnetwork)
        limit, excess, _ = self._worst(subnetwork, solved, tolerant=self._tolerant)
        if excess <= TOLERANCE:
            return Verdict(True, strain=excess)
        low, load, source = self._excesses(subnetwork, solved, tolerant=self._tolerant)
        distress = VOLTAGE_URGENCY * low.clip(0).sum() + load.clip(0).sum() + max(source, 0.0)
        return Verdict(False, limit, excess, distress=max(float(distress), excess))

    def _excesses(self, subnetwork: Subnetwork, solved: Solved, *, tolerant: bool) -> tuple[Reals, Reals, float]:
        """Of the voltage and of the current in each row, and of the source."""
        tree, flow = solved.tree, solved.flow
        low = self._wiring.v_min_pu[tree.nodes] - np.sqrt(np.maximum(flow.v2, 0.0))
        low[0] = -math.inf  # no switching changes the source's own voltage
        load = np.sqrt(flow.i2) / self._wiring.i_max_pu[tree.links] - 1
        source = abs(flow.power[0]) * BASE_KVA / (tree.source.s_max_kva or math.inf) - 1
        if tolerant and max(low.max(), load.max(), source) > TOLERANCE:
            allowed = self._allowed_in(subnetwork, solved)
            return low - allowed[0], load - allowed[1], source - allowed[2]
        return low, load, source

    def _worst(self, subnetwork: Subnetwork, solved: Solved, *, tolerant: bool) -> tuple[Limit, float, int]:
        """The limit that is nearest or furthest past, its excess, and its row."""
        low, load, source = self._excesses(subnetwork, solved, tolerant=tolerant)
        v_row, i_row = int(low.argmax()), int(load.argmax())
        if solved.final and not solved.flow.solved:
            return self._limit("undervoltage", solved.tree, v_row), max(float(low[v_row]), COLLAPSE_PU), v_row
        found = (low[v_row], "undervoltage", v_row), (load[i_row], "overload", i_row), (source, "source", 0)
        excess, kind, row = max(found, key=_urgency)
        return self._limit(kind, solved.tree, row), float(excess), row

    def _limit(self, kind: str, tree: Tree, row: int) -> Limit:
        buses = self.problem.grid.bus_ids
        if kind == "overload" and row and (branch := self._wiring.links[tree.links[row]].branch):
            return Limit("overload", branch.id)
        if kind != "undervoltage":
            return Limit("source", tree.source.bus)
        node = tree.nodes[row]
        return Limit("undervoltage", buses[node] if node < len(buses) else tree.source.bus)

    def _find_cuts(self, subnetwork: Subnetwork) -> Cuts:
        solved = self.solved(subnetwork)
        tree, flow, tolerant = solved.tree, solved.flow, self._tolerant
        limit, excess, row = self._worst(subnetwork, solved, tolerant=tolerant)
        if excess <= TOLERANCE:  # only its protection fails it, and no load's leaving mends that
            row = self._cut_finder.row_of(tree, self.verdict(subnetwork).worst or limit)
            return self._cut_finder.find(subnetwork, tree, np.zeros(len(tree.nodes)), row)
        low, load, source = self._allowed_in(subnetwork, solved)
        slack = TOLERANCE + tolerant * {"undervoltage": low[row], "overload": load[row]}.get(limit.kind, source)
        if limit.kind == "undervoltage":
            needed = max(self._wiring.v_min_pu[tree.nodes[row]] - slack, 0.0) ** 2 - flow.v2[row]
        elif limit.kind == "overload":
            needed = flow.i2[row] - (self._wiring.i_max_pu[tree.links[row]] * (1 + slack)) ** 2
        else:
            needed = abs(flow.power[0]) ** 2 - ((tree.source.s_max_kva or 0) / BASE_KVA * (1 + slack)) ** 2
        shares = burden(tree, flow, solved.demand, limit.kind, row)
        return self._cut_finder.find(subnetwork, tree, shares / max(needed, 1e-12), row)

    def _excesses_in(self, subnetwork: Subnetwork, state: State) -> Excesses:
        if subnetwork.meshed:
            return super()._excesses_in(subnetwork, state)
        solved = self.solved(subnetwork)
        low, load, source = self._excesses(subnetwork, solved, tolerant=False)
        found = [("undervoltage", int(row), low[row]) for row in np.flatnonzero(low > TOLERANCE)]
        found += [("overload", int(row), load[row]) for row in np.flatnonzero(load > TOLERANCE)]
        found += [("source", 0, source)] if source > TOLERANCE else []
        if not solved.flow.solved:
            return {}
        cases = len(self.problem.scenarios)
        return {self._limit(kind, solved.tree, row): np.full(cases, excess) for kind, row, excess in found}


def _urgency(found: tuple[float, str, int]) -> tuple[bool, float]:
    excess, kind, _ = found
    return excess > TOLERANCE, excess * (VOLTAGE_URGENCY if kind == "undervoltage" else 1.0)


def judge_for(problem: RestorationProblem, budget: Budget) -> Judge:
    if problem.grid.unbalanced:
        from .phase_judge import PhaseJudge  # only now, as it loads scipy

        return PhaseJudge(problem, budget)
    return PassiveJudge(problem, budget) if problem.passive else Judge(problem, budget)
