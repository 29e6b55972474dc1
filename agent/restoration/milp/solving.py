"""Asks a model for something better than the incumbent until there is nothing, cutting off what fails the AC check."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from pyomo.core import Binary, Var

from ...budget import Budget
from ...grid.flow.sweep import Reals
from ...grid.subnetworks import Subnetwork
from ...highs import ProgramSolution
from ..feasibility.problem import Score
from ..search.incumbent import WORST, Incumbent
from .compiled import Compiled
from .formulations import PER_CHANGE, Formulation
from .loading import Term
from .model import RestorationModel
from .scope import Scope

_BETTER_KW, _BETTER_SHED_SHARE = 1e-3, 5e-4
_ROOT_ROUNDS = 4
_WORK_PER_SOLVE = 10
_CONE_PRECISION, _ROOT_CONE_PRECISION = 1e-6, 1e-2
_MOST_TRIES_OF_ONE_TOPOLOGY = 12
_MOST_EQUALS, _LOSS_ERROR = 10, 0.1  # a model's losses only approximate those of the AC flow
# Measured: building takes up to about this long for each arc, and HiGHS overshoots its limit by about as much.
_BUILD_S_PER_ARC = 6e-4
_SOLVE_PER_BUILD = 6  # with less time than this, a solve is not worth starting


class Solver:
    """Runs one optimisation model, and offers each of its answers to the incumbent."""

    def __init__(
        self,
        incumbent: Incumbent,
        formulation: Formulation,
        scope: Scope,
        *,
        widen: bool = True,
        repair: Callable[[frozenset[str], Budget], None] | None = None,
    ) -> None:
        self._repair = repair
        self._incumbent, self._formulation, self._scope, self._widen = incumbent, formulation, scope, widen
        self._problem = incumbent.problem
        self._scenarios = self._telling_scenarios()
        self._built: tuple[RestorationModel, Compiled] | None = None
        self._shedding = self._zones_that_shed(incumbent.best.subnetworks) if incumbent.best else set()
        self._bounds = False
        """Whether the optimum of the model in hand is a bound."""
        self.has_solved = False
        self._tries: dict[frozenset[str], int] = {}
        self._doubt = WORST
        """The least score among what was cut off without proof."""

    def run(self, budget: Budget) -> bool:
        """False if the budget ended first."""
        incumbent = self._incumbent
        while not incumbent.proven and self._has_time(budget):
            model, compiled = self._built = self._built or self._build(budget)
            self._aim(model, compiled)
            found, self.has_solved = self._solve(compiled, budget), True
            if found.bound == math.inf:
                self._prove(incumbent.score)
                if self._scope.relaxes or not self._widen or not self._scope.ties_out:
                    return True
                self._rescope(list(self._scope.ties_out))
                continue
            if incumbent.floor.unserved < incumbent.score.unserved:
                self._prove(Score(found.bound - PER_CHANGE * self._most_changes(model), 0.0))
            if found.values is None:
                return False
            self._learn_from(model, compiled, found.values, budget, optimum=found.finished)
        return incumbent.proven

    def gather_low_losses(self, budget: Budget) -> bool:
        """Offer the end states that score as the best does and lose about the least. False if the budget ended first.

        Only for a formulation that counts losses.
        """
        most_kw = math.inf
        for _ in range(_MOST_EQUALS):
            if not self._has_time(budget):
                return False
            if self._built is None:
                self._built, most_kw = self._build(budget), math.inf
            (model, compiled), (unserved, changes) = self._built, self._incumbent.score
            compiled.minimise(model.losses)
            compiled.program.bound(compiled.column(model.losses), 0, most_kw)
            compiled.replace_cutoff(unserved + _BETTER_KW / 10 - self._priced(model), changes + 1e-4 - model.changes)
            found = self._solve(compiled, budget)
            if found.values is None:
                return found.finished
            candidate = self._incumbent.assess(self._opened(model, compiled, found.values))
            if candidate and candidate.score <= self._incumbent.score and self._incumbent.order(candidate):
                most_kw = min(most_kw, found.values[compiled.column(model.losses)] * (1 + _LOSS_ERROR))
            self._learn_from(model, compiled, found.values, budget, optimum=found.finished)
        return True

    @property
    def _reserve_s(self) -> float:
        return _BUILD_S_PER_ARC * len(self._scope.arcs) * len(self._scenarios)

    def _has_time(self, budget: Budget) -> bool:
        needed_s = self._reserve_s * (1 if self._built else _SOLVE_PER_BUILD)
        return budget.spend(_WORK_PER_SOLVE) and budget.seconds >= needed_s

    def _solve(self, compiled: Compiled, budget: Budget) -> ProgramSolution:
        return compiled.program.solve(max(budget.seconds - self._reserve_s / 2, 1e-3))

    def _most_changes(self, model: RestorationModel) -> float:
        problem = self._problem
        switches = [*self._scope.switches, *problem.changed(problem.base), *(name for name, _ in model.scope.isolating)]
        return sum(map(problem.cost, switches)) + len(model.controls)

    def _telling_scenarios(self) -> list[int]:
        """The heaviest to begin with. Others join when a candidate fails in them."""
        grid, loads = self._problem.grid, [x for z in self._scope.zones for x in self._problem.grid.zones[z].loads]
        totals = [sum(abs(grid.demand_kva(case.state, load)) for load in loads) for case in self._problem.scenarios]
        return [int(np.argmax(totals))]

    def _build(self, budget: Budget) -> tuple[RestorationModel, Compiled]:
        model = self._formulation.build(self._scope, self._incumbent.judge, self._scenarios, self._shedding)
        self._bounds = model.relaxes and self._incumbent.judge.bystanders_hold(self._scope.subnetworks)
        model.pyomo.serves_more = Var(domain=Binary, doc="Than the best plan so far. If not, it has fewer changes.")
        compiled = Compiled(model)
        # Tangents at the linear relaxation's optimum cost little, and spare whole solves later.
        compiled.program.relax(relaxed=True)
        self._aim(model, compiled)
        if model.cones:
            for _ in range(_ROOT_ROUNDS):
                point = compiled.program.solve(budget.seconds / 4).values
                if point is None or not compiled.cut_cones(point, _ROOT_CONE_PRECISION):
                    break
        compiled.program.relax(relaxed=False)
        return model, compiled

    def _priced(self, model: RestorationModel) -> Term:
        """The first part of a score."""
        price_kw = self._problem.policy.switching_price_kw
        return model.unserved + price_kw * model.changes if price_kw else model.unserved

    def _zones_that_shed(self, subnetworks: list[Subnetwork]) -> set[int]:
        """Those on the feeders whose shedding the AC check has sized, as against chosen from a list."""
        verdicts = (
            (subnetwork, self._incumbent.judge.verdict(subnetwork)) for subnetwork in subnetworks if subnetwork.roots
        )
        return {
            zone
            for subnetwork, verdict in verdicts
            if verdict.shed and not verdict.certain
            for zone in subnetwork.zones
        }

    def _aim(self, model: RestorationModel, compiled: Compiled) -> None:
        """The incumbent is the warm start: only what serves more, or as much with fewer changes, is feasible."""
        incumbent = self._incumbent
        (unserved, changes), load_settled = incumbent.score, incumbent.load_settled
        compiled.minimise(model.changes if load_settled else self._priced(model) + PER_CHANGE * model.changes)
        if incumbent.best is None:
            return
        step_kw = _BETTER_KW + (_BETTER_SHED_SHARE * unserved if model.sheds else 0.0)
        serves_more = model.pyomo.serves_more
        compiled.program.bound(compiled.column(serves_more), 0, 0 if load_settled else 1)
        fewer = changes - (1.0 if self._problem.facts.whole_costs else 1e-3)
        compiled.replace_cutoff(
            unserved + _BETTER_KW / 10 - self._priced(model) - step_kw * serves_more,
            fewer - model.changes + (self._most_changes(model) + 1) * serves_more,
        )

    def _prove(self, floor: Score) -> None:
        if self._bounds:
            self._incumbent.raise_floor(min(floor, self._doubt, self._incumbent.score), self._formulation.name)

    def _rescope(self, ties: list[str]) -> None:
        self._scope, self._built = self._scope.widened(ties, ideal_outside=self._problem.passive), None

    def _learn_from(
        self, model: RestorationModel, compiled: Compiled, point: Reals, budget: Budget, *, optimum: bool
    ) -> None:
        incumbent = self._incumbent
        carrying, opened = compiled.chosen(model.carrying, point), self._opened(model, compiled, point)
        before = incumbent.score
        accepted = incumbent.offer(opened)
        tightened = compiled.cut_cones(point, _CONE_PRECISION)
        subnetworks = [i for i in self._problem.subnetworks_at_stake(opened) if i.roots and not i.loop]
        if accepted and model.cones and model.sheds and (more := self._zones_that_shed(subnetworks) - self._shedding):
            self._shedding, self._built = self._shedding | more, None
            return
        if incumbent.score < before:
            return
        if not accepted and self._repair:
            self._repair(opened, budget.share(0.25))
        if outside := [name for name in self._scope.ties_out if carrying.get(name)]:
            self._rescope(outside)
            return
        verdicts = [incumbent.judge.verdict(subnetwork) for subnetwork in subnetworks]
        if self._problem.passive and (failed := [i for i, v in zip(subnetworks, verdicts, strict=True) if not v.holds]):
            for subnetwork in failed:
                switches = incumbent.judge.cuts(subnetwork).switches
                compiled.at_least(sum(1 - model.carrying.get(name, 1) for name in switches), 1)
            return
        missed = {verdict.scenario for verdict in verdicts if not verdict.clean} - set(self._scenarios)
        if missed and model.cones:
            self._scenarios, self._built = [*self._scenarios, *sorted(missed)], None
            return
        tries = self._tries[opened] = self._tries.get(opened, 0) + 1
        judged = all(verdict.certain for verdict in verdicts) and (accepted or incumbent.assess(opened) is None)
        if judged or not tightened or tries > _MOST_TRIES_OF_ONE_TOPOLOGY:
            if not judged:
                unserved, changes = compiled.values([self._priced(model), model.changes], point).tolist()
                # The cutoff lets the model serve a hair less than the incumbent, which would hide the doubt.
                least = Score(min(unserved, incumbent.score.unserved), changes).rounded()
                self._doubt = min(self._doubt, least if optimum else incumbent.floor)
            compiled.at_least(sum(self._differences(model, carrying)), 1)

    def _differences(self, model: RestorationModel, carrying: dict[str, bool]) -> Iterator[Term]:
        return (1 - term if carrying[name] else term for name, term in model.carrying.items())

    def _opened(self, model: RestorationModel, compiled: Compiled, point: Reals) -> frozenset[str]:
        problem, scope = self._problem, model.scope
        opened, live = set(problem.base), compiled.chosen(model.live, point)
        for name, closed in compiled.chosen(model.carrying, point).items():
            if closed:
                opened.discard(name)
            elif any(live[scope.zone_block(zone)] for zone in problem.grid.switch_zones[name]):
                opened.add(name)
        opened.update(name for name, zone in scope.isolating if live[scope.zone_block(zone)])
        return frozenset(opened)
