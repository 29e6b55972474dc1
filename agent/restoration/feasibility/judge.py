"""Judges live islands of any kind by full AC power flow, remembering each answer."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ...budget import Budget
from ...grid.branches import BASE_KVA, base_a
from ...grid.flow.batchflow import NO_SOLUTION
from ...grid.flow.limits import TOLERANCE, Limit
from ...grid.flow.powerflow import power_flow
from ...grid.flow.sweep import Reals, Tree, tree_after, tree_of
from ...grid.islands import Island
from ...grid.phases.conductors import nodes_of
from ...grid.state import State
from ...switching.interlocks import within_rating
from .allowances import Allowances, Excesses, SupplyPath, supplied_without
from .cases import Cases
from .cuts import CutFinder, Cuts
from .problem import Problem
from .protection import ProtectionCheck
from .set_points import SetPointSearch
from .verdict import Verdict

COLLAPSE_PU = 0.3
"""The excess given to a feeder whose voltage collapses."""
MOST_KEPT = 5000
_SURELY_ABOVE_V_PU = 0.6


class Judge:
    opening_is_safe = False
    """Whether opening a switch of a radial feeder can never put it past a limit."""
    _most_cases_kept = 256

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self._budget = problem, budget
        self.allowances = Allowances(problem, self._excesses_in)
        self.protection = ProtectionCheck(problem)
        self._verdicts: dict[Island, Verdict] = {}
        self._cuts: dict[Island, Cuts] = {}
        self._cut_finder = CutFinder(problem)
        self._zone_most_pu: dict[int, float] = {}
        self._trees: dict[Island, Tree] = {}
        self._cases: dict[Island, Cases] = {}

    def verdict(self, island: Island) -> Verdict:
        """As an end state."""
        if island not in self._verdicts:
            verdict = self._judge(island)
            if verdict.holds and self.protection.applies:
                state = reduce(
                    lambda state, item: state.adjusted(*item), verdict.settings.items(), self.cases(island).state
                )
                if over := self.protection.exceeded(island, state):
                    limit = max(over, key=over.__getitem__)
                    # Shedding is not sized to a trip setting, so other settings might have held.
                    certain = limit.kind != "trip" or not verdict.settings
                    verdict = Verdict(False, limit, over[limit], certain=certain, distress=sum(over.values()))
            self._verdicts[island] = verdict
        return self._verdicts[island]

    def clean(self, island: Island) -> bool:
        """Whether it holds with nothing shed."""
        return self.verdict(island).clean

    def short_of_a_phase(self, island: Island) -> Sequence[int]:
        """Its zones that have a phase missing."""
        return ()

    def bystanders_hold(self, islands: Iterable[Island]) -> bool:
        """A model keeps every feeder in it within limits, while a plan may ignore those that it does not touch."""
        at_stake = set(self.problem.islands_at_stake(self.problem.base))
        return all(
            not island.loop and self.clean(island) for island in islands if island.roots and island not in at_stake
        )

    def cuts(self, island: Island) -> Cuts:
        """For an island that is not clean."""
        if island not in self._cuts:
            self._cuts[island] = self._find_cuts(island)
        return self._cuts[island]

    def exceeded(self, island: Island, state: State, *, final: bool = False) -> dict[Limit, float]:
        """What `state` makes worse than was inherited, while switching or, if `final`, over the whole period."""
        over = self._exceeded(island, self.cases(island), state, final=final)
        return over or (self.protection.exceeded(island, state) if self.protection.applies else {})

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
        if self._outrates_its_line(island, switch) or self._has_ample_rating(island, state, switch):
            return True
        grid = self.problem.grid
        rating_a = grid.switches[switch].rating_a
        for case in self.problem.scenarios:
            if case.while_switching:
                flow = power_flow(grid, case.applied_to(grid, state), island.zones)
                if flow is None or not within_rating(rating_a, flow.switch_a(switch)):
                    return False
        return True

    def _outrates_its_line(self, island: Island, switch: str) -> bool:
        """Then any state in which the line is within its limit will do, and no other is ever passed through."""
        grid = self.problem.grid
        line = grid.branches.get(grid.switches[switch].line or "")
        if line is None or line.kind != "line" or self.problem.request.options.soft_limits:
            return False
        excess = float(np.max(self.allowances.of(island, "usual").get(Limit("overload", line.id), 0.0)))
        most_a = max(line.i_max_pu) * (1 + excess + TOLERANCE) * base_a(grid.node_kv[line.ends[0]])
        return grid.switches[switch].rating_a > most_a

    def _has_ample_rating(self, island: Island, state: State, switch: str) -> bool:
        """For all that lies beyond it, so that no power flow is needed."""
        grid = self.problem.grid
        if island.loop or switch in grid.station_switches or switch not in island.zones.values():
            return False
        beyond = self.problem.islands.at(state.opened | {switch}, island.fed_by(switch))
        most_a = sum(map(self._most_pu, beyond.zones)) * base_a(grid.node_kv[grid.switch_nodes[switch][0]])
        most_a *= 3 if grid.unbalanced else 1  # all of it might be on one phase
        return grid.switches[switch].rating_a > most_a / _SURELY_ABOVE_V_PU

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
            if len(self._cases) >= self._most_cases_kept:
                self._cases.clear()
            self._cases[island] = self._cases_of(island, self._as_reached(island))
        return self._cases[island]

    def allowance(self, island: Island, path: SupplyPath = "usual") -> Excesses:
        """How far past their limits an end state may leave its zones. By default the most, on any path."""
        return {} if self.problem.request.goal == "relieve" else self.allowances.of(island, path)

    def _as_reached(self, island: Island) -> State:
        """The start, less the generators that go dark while their supply is changed to this island's."""
        problem = self.problem
        if not problem.transfers_trip:
            return problem.start
        kept = supplied_without(problem, island, problem.start.opened - problem.grid.station_switches)
        return problem.with_tripped(problem.start, (zone for zone in island.zones if zone not in kept))

    def _cases_of(self, island: Island, state: State, *, unswept: bool = False) -> Cases:
        state = state.with_opened(frozenset(name for name, _ in island.edge))
        is_swept = not (island.meshed or unswept or self.problem.grid.unbalanced)
        return Cases(self.problem, island, state, self.tree(island) if is_swept else None)

    def _judge(self, island: Island) -> Verdict:
        cases = self.cases(island)
        rows = range(len(self.problem.scenarios))
        excess = cases.excess(cases.home[None], rows, cases.state.tripped_generators)[0]
        tolerant = excess.max() > TOLERANCE and self.problem.request.goal != "relieve"
        allowed = self._allowed(island, cases) if tolerant else np.zeros_like(excess)
        verdict = SetPointSearch(cases, allowed, self._budget).settle(excess)
        return self._collapsed(island, verdict) if excess.max() >= NO_SOLUTION and verdict.worst else verdict

    def _collapsed(self, island: Island, verdict: Verdict) -> Verdict:
        grid, tree = self.problem.grid, self.tree(island)
        farthest = tree.nodes[np.argmax(tree.along(np.abs(tree.z)) * (tree.nodes < len(grid.bus_ids)))]
        return replace(
            verdict, worst=Limit("undervoltage", nodes_of(grid, grid.bus_ids[farthest])[0]), excess=COLLAPSE_PU
        )

    def _find_cuts(self, island: Island) -> Cuts:
        return self._cut_finder.guess(island, self.tree(island), self.verdict(island))

    def _allowed(self, island: Island, cases: Cases) -> Reals:
        allowance = self.allowances.of(island)
        allowed = np.zeros((len(self.problem.scenarios), len(cases.flow.limits)))
        for limit, excess in allowance.items():
            if (column := cases.flow.columns.get(limit)) is not None:
                allowed[:, column] = excess
        return allowed

    def _excesses_in(self, island: Island, state: State) -> Excesses:
        cases = self._cases_of(island, state)
        rows = range(len(self.problem.scenarios))
        excess = cases.excess(cases.values(state)[None], rows, state.tripped_generators)[0]
        excess[(excess <= TOLERANCE) | (excess >= NO_SOLUTION)] = 0.0
        return {cases.flow.limits[column]: excess[:, column] for column in np.flatnonzero(excess.any(axis=0))}
