"""Judges the radial islands of a passive network by sweeps, and knows which switches can mend one."""

import math
from dataclasses import dataclass

import numpy as np

from ..budget import Budget
from ..grid.branches import BASE_KVA, base_a
from ..grid.islands import Island
from ..grid.limits import TOLERANCE, Limit
from ..grid.links import wiring
from ..grid.state import State
from ..grid.sweep import Powers, Reals, Sweep, Tree, burden, sweep
from ..switching.interlocks import within_rating
from .judge import Judge
from .problem import Problem
from .remedies import sure_remedies
from .verdict import Remedy, Verdict


@dataclass(frozen=True, slots=True)
class Solved:
    tree: Tree
    demand: Powers
    flow: Sweep


class PassiveJudge(Judge):
    opening_is_safe = True

    def __init__(self, problem: Problem, budget: Budget) -> None:
        super().__init__(problem, budget)
        self._wiring = wiring(problem.grid)
        self._solved: dict[Island, Solved] = {}
        self._low_allowed = np.zeros(len(problem.grid.node_kv))
        self._load_allowed = np.zeros(len(self._wiring.z_pu))

    def solved(self, island: Island) -> Solved:
        if island not in self._solved:
            tree = Tree(self.problem.grid, island)
            demand = self.problem.loading.node_pu[tree.nodes] * (1 + self.problem.policy.load_margin)
            self._solved[island] = Solved(tree, demand, sweep(tree, demand))
        return self._solved[island]

    def exceeded(self, island: Island, state: State, *, final: bool = False) -> dict[Limit, float]:
        if island.meshed or self.problem.request.options.soft_limits:
            return super().exceeded(island, state, final=final)
        limit, excess, _ = self._worst(island, tolerant=True)
        return {limit: excess} if excess > TOLERANCE else {}

    def can_switch(self, island: Island, state: State, switch: str) -> bool:
        if island.meshed:
            return super().can_switch(island, state, switch)
        grid, solved = self.problem.grid, self.solved(island)
        row = int(np.argmax(solved.tree.links == self._wiring.switch_link[switch]))
        current_a = math.sqrt(solved.flow.i2[row]) * base_a(grid.node_kv[grid.switch_nodes[switch][0]])
        return solved.flow.solved and within_rating(grid.switches[switch].rating_a, current_a)

    def _judge(self, island: Island) -> Verdict:
        limit, excess, _ = self._worst(island, tolerant=self.problem.request.goal != "relieve")
        return Verdict(True, strain=excess) if excess <= TOLERANCE else Verdict(False, limit, excess)

    def _raw_excesses(self, solved: Solved) -> tuple[Reals, Reals, float]:
        """Of the voltage and of the current in each row, and of the source."""
        tree, flow = solved.tree, solved.flow
        v2 = np.maximum(flow.v2, 0.0)
        low = self._wiring.v_min_pu[tree.nodes] - np.sqrt(v2)
        load = np.sqrt(flow.i2) / self._wiring.i_max_pu[tree.links] - 1
        source = math.hypot(flow.p[0], flow.q[0]) * BASE_KVA / (tree.source.s_max_kva or math.inf) - 1
        return low, load, source

    def _worst(self, island: Island, *, tolerant: bool) -> tuple[Limit, float, int]:
        """The limit that is nearest or furthest past, its excess, and its row."""
        solved = self.solved(island)
        tree = solved.tree
        low, load, source = self._raw_excesses(solved)
        low[0] = -math.inf  # no switching changes the source's own voltage
        if not solved.flow.solved:
            row = int(low.argmax())
            return self._limit("undervoltage", tree, row), max(float(low[row]), 0.3), row
        if tolerant and max(low.max(), load.max(), source) > TOLERANCE:
            self._survey(island)
            low, load = low - self._low_allowed[tree.nodes], load - self._load_allowed[tree.links]
            source -= self.inherited.get(Limit("source", tree.source.bus), 0.0)
        v_row, i_row = int(low.argmax()), int(load.argmax())
        excess, kind, row = max(
            (low[v_row], "undervoltage", v_row), (load[i_row], "overload", i_row), (source, "source", 0)
        )
        return self._limit(kind, tree, row), float(excess), row

    def _limit(self, kind: str, tree: Tree, row: int) -> Limit:
        buses = self.problem.grid.bus_ids
        if kind == "overload" and row and (branch := self._wiring.links[tree.links[row]].branch):
            return Limit("overload", branch.id)
        if kind != "undervoltage":
            return Limit("source", tree.source.bus)
        while tree.nodes[row] >= len(buses):
            row = tree.parents[row]
        return Limit("undervoltage", buses[tree.nodes[row]])

    def _find_remedies(self, island: Island) -> list[Remedy]:
        solved = self.solved(island)
        tree, flow = solved.tree, solved.flow
        tolerant = self.problem.request.goal != "relieve"
        limit, _, row = self._worst(island, tolerant=tolerant)
        slack = TOLERANCE + (self.inherited.get(limit, 0.0) if tolerant else 0.0)
        if limit.kind == "undervoltage":
            needed = max(self._wiring.v_min_pu[tree.nodes[row]] - slack, 0.0) ** 2 - flow.v2[row]
        elif limit.kind == "overload":
            needed = flow.i2[row] - (self._wiring.i_max_pu[tree.links[row]] * (1 + slack)) ** 2
        else:
            needed = flow.p[0] ** 2 + flow.q[0] ** 2 - ((tree.source.s_max_kva or 0) / BASE_KVA * (1 + slack)) ** 2
        shares = burden(tree, flow, solved.demand, limit.kind, row)
        return sure_remedies(self.problem, island, tree, shares, row, float(needed))

    def _excesses_in(self, island: Island, state: State) -> dict[Limit, Reals]:
        if island.meshed:
            return super()._excesses_in(island, state)
        solved = self.solved(island)
        low, load, source = self._raw_excesses(solved)
        found = [("undervoltage", int(row), low[row]) for row in np.flatnonzero(low > TOLERANCE)]
        found += [("overload", int(row), load[row]) for row in np.flatnonzero(load > TOLERANCE)]
        found += [("source", 0, source)] if source > TOLERANCE else []
        if not solved.flow.solved:
            return {}
        return {self._limit(kind, solved.tree, row): np.array([excess]) for kind, row, excess in found}

    def _inherit(self, limit: Limit, excess: float) -> None:
        super()._inherit(limit, excess)
        if limit.kind == "undervoltage":
            self._low_allowed[self.problem.grid.bus_node[limit.element]] = self.inherited[limit]
        elif limit.kind == "overload":
            self._load_allowed[self._wiring.branch_link[limit.element]] = self.inherited[limit]


def judge_for(problem: Problem, budget: Budget) -> Judge:
    return PassiveJudge(problem, budget) if problem.passive else Judge(problem, budget)
