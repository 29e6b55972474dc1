"""Judges live subnetworks of any kind by full AC power flow, remembering each answer."""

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
from ...grid.phases.conductors import nodes_of
from ...grid.state import State
from ...grid.subnetworks import Subnetwork
from ...switching.interlocks import within_rating
from .allowances import Allowances, Excesses, SupplyPath, supplied_without
from .cases import Cases
from .cuts import CutFinder, Cuts
from .problem import RestorationProblem
from .protection import ProtectionCheck
from .set_points import SetPointSearch
from .verdict import Verdict

COLLAPSE_PU = 0.3
"""The excess given to a feeder whose voltage collapses."""
MOST_KEPT = 5000
_SURELY_ABOVE_V_PU = 0.6


class Judge:
    """Says whether a live subnetwork stays within its limits in every load scenario."""

    opening_is_safe = False
    """Whether opening a switch of a radial feeder can never put it past a limit."""
    _most_cases_kept = 256

    def __init__(self, problem: RestorationProblem, budget: Budget) -> None:
        self.problem, self._budget = problem, budget
        self.allowances = Allowances(problem, self._excesses_in)
        self.protection = ProtectionCheck(problem)
        self._verdicts: dict[Subnetwork, Verdict] = {}
        self._cuts: dict[Subnetwork, Cuts] = {}
        self._cut_finder = CutFinder(problem)
        self._zone_most_pu: dict[int, float] = {}
        self._trees: dict[Subnetwork, Tree] = {}
        self._cases: dict[Subnetwork, Cases] = {}

    def verdict(self, subnetwork: Subnetwork) -> Verdict:
        """As an end state."""
        if subnetwork not in self._verdicts:
            verdict = self._judge(subnetwork)
            if verdict.holds and self.protection.applies:
                state = reduce(
                    lambda state, item: state.adjusted(*item), verdict.settings.items(), self.cases(subnetwork).state
                )
                if over := self.protection.exceeded(subnetwork, state):
                    limit = max(over, key=over.__getitem__)
                    # Shedding is not sized to a trip setting, so other settings might have held.
                    certain = limit.kind != "trip" or not verdict.settings
                    verdict = Verdict(False, limit, over[limit], certain=certain, distress=sum(over.values()))
            self._verdicts[subnetwork] = verdict
        return self._verdicts[subnetwork]

    def clean(self, subnetwork: Subnetwork) -> bool:
        """Whether it holds with nothing shed."""
        return self.verdict(subnetwork).clean

    def short_of_a_phase(self, subnetwork: Subnetwork) -> Sequence[int]:
        """Its zones that have a phase missing."""
        return ()

    def bystanders_hold(self, subnetworks: Iterable[Subnetwork]) -> bool:
        """A model keeps every feeder in it within limits, while a plan may ignore those that it does not touch."""
        at_stake = set(self.problem.subnetworks_at_stake(self.problem.base))
        return all(
            not subnetwork.loop and self.clean(subnetwork)
            for subnetwork in subnetworks
            if subnetwork.roots and subnetwork not in at_stake
        )

    def cuts(self, subnetwork: Subnetwork) -> Cuts:
        """For a subnetwork that is not clean."""
        if subnetwork not in self._cuts:
            self._cuts[subnetwork] = self._find_cuts(subnetwork)
        return self._cuts[subnetwork]

    def exceeded(self, subnetwork: Subnetwork, state: State, *, final: bool = False) -> dict[Limit, float]:
        """What `state` makes worse than was inherited, while switching or, if `final`, over the whole period."""
        over = self._exceeded(subnetwork, self.cases(subnetwork), state, final=final)
        return over or (self.protection.exceeded(subnetwork, state) if self.protection.applies else {})

    def confirmed(self, subnetwork: Subnetwork, state: State) -> bool:
        """Whether power-grid-model too finds that it holds over the whole period."""
        return not self._exceeded(subnetwork, self._cases_of(subnetwork, state, unswept=True), state, final=True)

    def _exceeded(self, subnetwork: Subnetwork, cases: Cases, state: State, *, final: bool) -> dict[Limit, float]:
        rows = [row for row, case in enumerate(self.problem.scenarios) if final or case.while_switching]
        excess = cases.excess(cases.values(state)[None], rows, state.tripped_generators)[0]
        if excess.max() <= TOLERANCE:
            return {}
        over = (excess - self._allowed(subnetwork, cases)[rows]).max(axis=0)
        return {cases.flow.limits[column]: float(over[column]) for column in np.flatnonzero(over > TOLERANCE)}

    def can_switch(self, subnetwork: Subnetwork, state: State, switch: str) -> bool:
        """Whether the current through a closed switch is within what it can make and break."""
        if self._outrates_its_line(subnetwork, switch) or self._has_ample_rating(subnetwork, state, switch):
            return True
        grid = self.problem.grid
        rating_a = grid.switches[switch].rating_a
        for case in self.problem.scenarios:
            if case.while_switching:
                flow = power_flow(grid, case.applied_to(grid, state), subnetwork.zones)
                if flow is None or not within_rating(rating_a, flow.switch_a(switch)):
                    return False
        return True

    def _outrates_its_line(self, subnetwork: Subnetwork, switch: str) -> bool:
        """Then any state in which the line is within its limit will do, and no other is ever passed through."""
        grid = self.problem.grid
        line = grid.branches.get(grid.switches[switch].line or "")
        if line is None or line.kind != "line" or self.problem.request.options.soft_limits:
            return False
        excess = float(np.max(self.allowances.of(subnetwork, "usual").get(Limit("overload", line.id), 0.0)))
        most_a = max(line.i_max_pu) * (1 + excess + TOLERANCE) * base_a(grid.node_kv[line.ends[0]])
        return grid.switches[switch].rating_a > most_a

    def _has_ample_rating(self, subnetwork: Subnetwork, state: State, switch: str) -> bool:
        """For all that lies beyond it, so that no power flow is needed."""
        grid = self.problem.grid
        if subnetwork.loop or switch in grid.station_switches or switch not in subnetwork.zones.values():
            return False
        beyond = self.problem.subnetworks.at(state.opened | {switch}, subnetwork.fed_by(switch))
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

    def tree(self, subnetwork: Subnetwork, *, derive: bool = True) -> Tree:
        if subnetwork not in self._trees:
            grid = self.problem.grid
            if subnetwork.made_from and derive:
                earlier, switch = subnetwork.made_from
                tree = tree_after(grid, self.tree(earlier, derive=False), switch, subnetwork)
            else:
                tree = tree_of(grid, subnetwork)
            if len(self._trees) >= MOST_KEPT:
                self._trees.clear()
            self._trees[subnetwork] = tree
        return self._trees[subnetwork]

    def cases(self, subnetwork: Subnetwork) -> Cases:
        if subnetwork not in self._cases:
            if len(self._cases) >= self._most_cases_kept:
                self._cases.clear()
            self._cases[subnetwork] = self._cases_of(subnetwork, self._as_reached(subnetwork))
        return self._cases[subnetwork]

    def allowance(self, subnetwork: Subnetwork, path: SupplyPath = "usual") -> Excesses:
        """How far past their limits an end state may leave its zones. By default the most, on any path."""
        return {} if self.problem.request.goal == "relieve" else self.allowances.of(subnetwork, path)

    def _as_reached(self, subnetwork: Subnetwork) -> State:
        """The start, less the generators that go dark while their supply is changed to this subnetwork's."""
        problem = self.problem
        if not problem.transfers_trip:
            return problem.start
        kept = supplied_without(problem, subnetwork, problem.start.opened - problem.grid.station_switches)
        return problem.with_tripped(problem.start, (zone for zone in subnetwork.zones if zone not in kept))

    def _cases_of(self, subnetwork: Subnetwork, state: State, *, unswept: bool = False) -> Cases:
        state = state.with_opened(frozenset(name for name, _ in subnetwork.edge))
        is_swept = not (subnetwork.meshed or unswept or self.problem.grid.unbalanced)
        return Cases(self.problem, subnetwork, state, self.tree(subnetwork) if is_swept else None)

    def _judge(self, subnetwork: Subnetwork) -> Verdict:
        cases = self.cases(subnetwork)
        rows = range(len(self.problem.scenarios))
        excess = cases.excess(cases.home[None], rows, cases.state.tripped_generators)[0]
        tolerant = excess.max() > TOLERANCE and self.problem.request.goal != "relieve"
        allowed = self._allowed(subnetwork, cases) if tolerant else np.zeros_like(excess)
        verdict = SetPointSearch(cases, allowed, self._budget).settle(excess)
        return self._collapsed(subnetwork, verdict) if excess.max() >= NO_SOLUTION and verdict.worst else verdict

    def _collapsed(self, subnetwork: Subnetwork, verdict: Verdict) -> Verdict:
        grid, tree = self.problem.grid, self.tree(subnetwork)
        farthest = tree.nodes[np.argmax(tree.along(np.abs(tree.z)) * (tree.nodes < len(grid.bus_ids)))]
        return replace(
            verdict, worst=Limit("undervoltage", nodes_of(grid, grid.bus_ids[farthest])[0]), excess=COLLAPSE_PU
        )

    def _find_cuts(self, subnetwork: Subnetwork) -> Cuts:
        return self._cut_finder.guess(subnetwork, self.tree(subnetwork), self.verdict(subnetwork))

    def _allowed(self, subnetwork: Subnetwork, cases: Cases) -> Reals:
        allowance = self.allowances.of(subnetwork)
        allowed = np.zeros((len(self.problem.scenarios), len(cases.flow.limits)))
        for limit, excess in allowance.items():
            if (column := cases.flow.columns.get(limit)) is not None:
                allowed[:, column] = excess
        return allowed

    def _excesses_in(self, subnetwork: Subnetwork, state: State) -> Excesses:
        cases = self._cases_of(subnetwork, state)
        rows = range(len(self.problem.scenarios))
        excess = cases.excess(cases.values(state)[None], rows, state.tripped_generators)[0]
        excess[(excess <= TOLERANCE) | (excess >= NO_SOLUTION)] = 0.0
        return {cases.flow.limits[column]: excess[:, column] for column in np.flatnonzero(excess.any(axis=0))}
