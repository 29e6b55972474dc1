"""The methods that are one optimisation model each."""

from ...budget import Budget
from ..milp.formulations import EXACT, PIECEWISE, RELAXED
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
    """
    bench.solve(PIECEWISE, bench.nearby(), budget)
