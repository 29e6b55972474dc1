"""The methods that are one optimisation model each."""

import math
from dataclasses import replace

from ...budget import Budget
from ...grid.flow.powerflow import power_flow
from ..feasibility.problem import RestorationProblem
from ..milp.formulations import EXACT, PIECEWISE, RELAXED
from ..search.incumbent import Candidate
from .workbench import Workbench


def relaxed(bench: Workbench, budget: Budget) -> None:
    """Souza, Romero and Franco's model. Each optimum that fails the AC check is repaired, and cut off."""
    bench.solve(RELAXED, bench.nearby(), budget)


def exact(bench: Workbench, budget: Budget) -> None:
    """The branch-flow cone model. With controls and profiles it is Sekhavatmanesh and Cherkaoui's."""
    bench.solve(EXACT, bench.nearby(), budget)


def two_stage(bench: Workbench, budget: Budget) -> None:
    """Cavalcante et al.: switches from the piecewise-linear model, then shedding sized by the nonlinear equations.

    The second stage is the AC check itself, which settles the shedding of every topology that it is offered.
    The objective's terms are minimised in turn, so that no saving of losses can buy a switching operation.
    """
    incumbent, problem = bench.incumbent, bench.problem
    incumbent.offer_fallback()
    bench.checkpoint()
    with bench.solver(PIECEWISE, bench.nearby()) as solver:
        finished = solver.run(budget)
        if finished and incumbent.best and incumbent.best.target.opened != problem.base:
            bench.checkpoint()
            finished = solver.gather_low_losses(budget)
    if not finished:
        bench.notes.append(f"The budget was too short for {PIECEWISE.name} to finish.")
    ranked = incumbent.ranked()
    equals = [candidate for candidate in ranked if candidate.score == incumbent.score]
    if len(equals) > 1:
        zones = sorted(
            {zone for candidate in equals for subnetwork in candidate.subnetworks for zone in subnetwork.zones}
        )
        equals.sort(key=lambda candidate: _losses_kw(problem, candidate, zones))
        worse = (candidate for candidate in ranked if candidate.score > incumbent.score)
        incumbent.prefer(candidate.target.opened for candidate in (*equals, *worse))


def _losses_kw(problem: RestorationProblem, candidate: Candidate, zones: list[int]) -> float:
    """On the feeders of these zones, with the present loads and the generators back."""
    state = replace(problem.start, opened=candidate.target.opened, tripped_generators=frozenset())
    for device, setting in candidate.target.settings.items():
        state = state.adjusted(device, setting)
    flow = power_flow(problem.grid, state, zones, past_stiff=False)
    return flow.losses_kw if flow else math.inf
