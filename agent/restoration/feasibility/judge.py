"""Judges live islands of any kind by full AC power flow, remembering each answer."""

import math
from dataclasses import replace

import numpy as np

from ...budget import Budget
from ...grid.branches import BASE_KVA, base_a
from ...grid.flow.batchflow import NO_SOLUTION
from ...grid.flow.limits import TOLERANCE, Limit
from ...grid.flow.powerflow import power_flow
from ...grid.flow.sweep import Reals, Tree, tree_after, tree_of
from ...grid.islands import Island
from ...grid.state import State
from ...switching.interlocks import within_rating
from .cases import Cases
from .cuts import CutFinder, Cuts
from .problem import Problem
from .set_points import SetPointSearch
from .verdict import Verdict

COLLAPSE_PU = 0.3
"""The excess given to a feeder whose voltage collapses."""
MOST_KEPT = 5000
_MOST_CASES_KEPT = 256
_SURELY_ABOVE_V_PU = 0.6


class Judge:
    opening_is_safe = False
    """Whether opening a switch of a radial feeder can never put it past a limit."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self._budget = problem, budget
        self.inherited: dict[Limit, float] = {}
        """The excesses found so far that a plan may leave, each at its worst."""
        self._by_scenario: dict[Limit, Reals] = {}
        self._surveyed: list[set[int]] = [set() for _ in self.baselines]
        self._verdicts: dict[Island, Verdict] = {}
        self._cuts: dict[Island, Cuts] = {}
        self._cut_finder = CutFinder(problem)
        self._zone_most_pu: dict[int, float] = {}
        self._trees: dict[Island, Tree] = {}
        self._cases: dict[Island, Cases] = {}

    @property
    def baselines(self) -> list[State]:
        """The states whose exceeded limits are tolerated."""
        problem, request = self.problem, self.problem.request
        if request.goal == "normal" or request.policy.tolerate_prefault:
            opened = problem.reference if request.opened_at_fault is None else request.opened_at_fault
            return [request.state, replace(request.state, opened=opened, tripped_generators=frozenset())]
        return [request.state]

    def verdict(self, island: Island) -> Verdict:
        """As an end state."""
        if island not in self._verdicts:
            self._verdicts[island] = self._judge(island)
        return self._verdicts[island]

    def clean(self, island: Island) -> bool:
        """Whether it holds with nothing shed."""
        return self.verdict(island).clean

    def cuts(self, island: Island) -> Cuts:
        """For an island that is not clean."""
        if island not in self._cuts:
            self._cuts[island] = self._find_cuts(island)
        return self._cuts[island]

    def exceeded(self, island: Island, state: State, *, final: bool = False) -> dict[Limit, float]:
        """What `state` makes worse than was inherited, while switching or, if `final`, over the whole period."""
        return self._exceeded(island, self.cases(island), state, final=final)

    def confirmed(self, island: Island, state: State) -> bool:
        """Whether power-grid-model too finds that it holds over the whole period."""
        return not self._exceeded(island, self._cases_of(island, state, unswept=True), state, final=True)

    def _exceeded(self, island: Island, cases: Cases, state: State, *, final: bool) -> dict[Limit, float]:
        rows = [row for row, case in enumerate(self.problem.scenarios) if final or case.while_switching]
        excess = cases.excess(cases.values(state)[None], rows, state.tripped_generators)[0]
        if excess.max() <= TOLERANCE:
            return {}
        over = (excess - self._allowed(island, cases)[rows]).max(axis=0)
        return {cases.flow.limits[column]: float(over[column]) for column in np.flatnonzero(over > TOLERANCE)}

    def can_switch(self, island: Island, state: State, switch: str) -> bool:
        """Whether the current through a closed switch is within what it can make and break."""
        grid = self.problem.grid
        rating_a = grid.switches[switch].rating_a
        to_amperes = base_a(grid.node_kv[grid.switch_nodes[switch][0]])
        if not island.meshed:
            beyond = self.problem.islands.at(state.opened | {switch}, island.fed_by(switch))
            if rating_a > sum(map(self._most_pu, beyond.zones)) / _SURELY_ABOVE_V_PU * to_amperes:
                return True
        for case in self.problem.scenarios:
            if case.while_switching:
                flow = power_flow(grid, self.in_scenario(state, case.state, case.elapsed_s), island.zones)
                if flow is None or not within_rating(rating_a, flow.switch_a(switch)):
                    return False
        return True

    def _most_pu(self, index: int) -> float:
        """All that a zone can draw or give at nominal voltage."""
        if index not in self._zone_most_pu:
            grid, zone = self.problem.grid, self.problem.grid.zones[index]
            states = [case.state for case in self.problem.scenarios if case.while_switching]
            kva = sum(max(abs(grid.demand_kva(state, load)) for state in states) for load in zone.loads)
            kva += sum(max(unit.most_kva, *(abs(grid.output_kva(s, unit)) for s in states)) for unit in zone.generators)
            kva += sum(abs(complex(bank.step_kw, bank.step_kvar)) * bank.steps for bank in zone.capacitors)
            self._zone_most_pu[index] = kva / BASE_KVA + sum(abs(branch.y_pu) for branch in zone.branches)
        return self._zone_most_pu[index]

    def in_scenario(self, state: State, powers: State, elapsed_s: float) -> State:
        units = self.problem.grid.generators
        set_points = {name: kva for name, kva in state.generation_kva.items() if units[name].dispatchable}
        return replace(
            state,
            load_kva=powers.load_kva,
            generation_kva={**powers.generation_kva, **set_points},
            tripped_generators=frozenset(n for n in state.tripped_generators if units[n].reconnect_s > elapsed_s),
        )

    def tree(self, island: Island, *, derive: bool = True) -> Tree:
        if island not in self._trees:
            grid = self.problem.grid
            if island.made_from and derive:
                earlier, switch = island.made_from
                tree = tree_after(grid, self.tree(earlier, derive=False), switch, island)
            else:
                tree = tree_of(grid, island)
            if len(self._trees) >= MOST_KEPT:
                self._trees.clear()
            self._trees[island] = tree
        return self._trees[island]

    def cases(self, island: Island) -> Cases:
        if island not in self._cases:
            if len(self._cases) >= _MOST_CASES_KEPT:
                self._cases.clear()
            self._cases[island] = self._cases_of(island, self.problem.start)
        return self._cases[island]

    def allowance(self, island: Island) -> dict[Limit, Reals]:
        """By scenario, each excess that an end state may keep. It covers at least the zones of this island."""
        self._survey(island)
        return {} if self.problem.request.goal == "relieve" else self._by_scenario

    def _cases_of(self, island: Island, state: State, *, unswept: bool = False) -> Cases:
        state = state.with_opened(frozenset(name for name, _ in island.edge))
        return Cases(self.problem, island, state, None if island.meshed or unswept else self.tree(island))

    def _judge(self, island: Island) -> Verdict:
        cases = self.cases(island)
        rows = range(len(self.problem.scenarios))
        excess = cases.excess(cases.home[None], rows, cases.state.tripped_generators)[0]
        tolerant = excess.max() > TOLERANCE and self.problem.request.goal != "relieve"
        allowed = self._allowed(island, cases) if tolerant else np.zeros_like(excess)
        verdict = SetPointSearch(cases, allowed, self._budget).settle(excess)
        if excess.max() >= NO_SOLUTION and verdict.worst is not None:
            tree = self.tree(island)
            farthest = tree.nodes[np.argmax(tree.along(np.abs(tree.z)) * (tree.nodes < len(self.problem.grid.bus_ids)))]
            return replace(
                verdict, worst=Limit("undervoltage", self.problem.grid.bus_ids[farthest]), excess=COLLAPSE_PU
            )
        return verdict

    def _find_cuts(self, island: Island) -> Cuts:
        return self._cut_finder.guess(island, self.tree(island), self.verdict(island))

    def _allowed(self, island: Island, cases: Cases) -> Reals:
        self._survey(island)
        allowed = np.zeros((len(self.problem.scenarios), len(cases.flow.limits)))
        for column, limit in enumerate(cases.flow.limits if self._by_scenario else ()):
            if limit in self._by_scenario:
                allowed[:, column] = self._by_scenario[limit]
        return allowed

    def _survey(self, island: Island) -> None:
        """Solve the baselines wherever this island's zones were in them."""
        for state, surveyed in zip(self.baselines, self._surveyed, strict=True):
            if island.zones.keys() <= surveyed:
                continue
            for earlier in self.problem.islands.around(state.opened, [z for z in island.zones if z not in surveyed]):
                surveyed.update(earlier.zones)
                for limit, excess in self._excesses_in(earlier, state).items() if earlier.roots else ():
                    self._by_scenario[limit] = np.maximum(excess, self._by_scenario.get(limit, 0.0))
                    self._inherit(limit, float(self._by_scenario[limit].max()))

    def _excesses_in(self, island: Island, state: State) -> dict[Limit, Reals]:
        cases = self._cases_of(island, state)
        rows = range(len(self.problem.scenarios))
        excess = cases.excess(cases.values(state)[None], rows, state.tripped_generators)[0]
        excess[(excess <= TOLERANCE) | (excess >= NO_SOLUTION)] = 0.0
        return {cases.flow.limits[column]: excess[:, column] for column in np.flatnonzero(excess.any(axis=0))}

    def _inherit(self, limit: Limit, excess: float) -> None:
        self.inherited[limit] = max(excess, self.inherited.get(limit, -math.inf))
