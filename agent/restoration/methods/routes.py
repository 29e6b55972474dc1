"""The model of supply routes, built as closely as its size allows."""

from collections.abc import Collection
from contextlib import suppress

from ...budget import Budget
from ...grid.topology import reach
from ..feasibility.cases import controls_in
from ..milp.routes.branch_and_cut import BranchAndCut
from ..milp.routes.conditions import Conditions
from ..milp.routes.model import RouteModel
from ..milp.routes.region import Region, substations
from ..milp.routes.unfolding import TooManyRoutesError, Unfolding
from .models import relaxed
from .workbench import Workbench

_ROWS_PER_S, _LEAST_ROWS = 5000, 500  # measured: with more, the first bound takes the whole budget
_MOST_ROWS = 50_000
_FEW_SWITCHES = 100
_ROUNDING_KW = 1e-3


def route_tree(
    bench: Workbench, budget: Budget, most_ties: int | None = None, only: Collection[str] | None = None
) -> Unfolding | None:
    """It holds every plan that is as good as the one in hand. None where it does not apply, or is too large."""
    problem, incumbent = bench.problem, bench.incumbent
    if problem.request.goal != "restore":
        return None
    dark = {zone: None for island in bench.root.islands if not island.roots for zone in island.zones}
    most_off_kw = incumbent.score.unserved - problem.weight(sorted(problem.unreachable)) + _ROUNDING_KW
    most_rows = int(min(_LEAST_ROWS + _ROWS_PER_S * budget.seconds, _MOST_ROWS))
    for firm in (False, True):
        region = Region(problem, dark | problem.dark_at_start, most_off_kw, firm=firm, only=only)
        conditions = Conditions(region, incumbent.judge)
        sheds = any(control.weight for zone in conditions.zones for control in controls_in(problem, zone))
        if sheds or not region.is_convex or not region.parts:
            return None
        with suppress(TooManyRoutesError):
            return Unfolding(region, conditions, most_rows, most_ties)
    return None


def _nearby_switches(bench: Workbench) -> set[str]:
    """Those of the outage and of the feeders beside it, short of a busbar that has supply."""
    problem, grid = bench.problem, bench.problem.grid
    dark = [zone for island in bench.root.islands if not island.roots for zone in island.zones]
    busbars = {grid.node_zone[node] for node in substations(grid).busbars} | problem.islands.supplies
    ends = busbars.difference(dark)

    def passes(near: int, name: str, far: int) -> bool:
        return far not in ends and (name not in problem.base or near in dark)

    return {name for zone in reach(grid, dark, passes) for name, _ in grid.zones[zone].switches}


def run_routes(bench: Workbench, budget: Budget) -> bool | None:
    """Whether it finished. None if the model does not suit.

    On a large network, small models of the likeliest moves come first. A better plan in hand then leaves fewer routes
    worth listing in the whole one.
    """
    incumbent, finished = bench.incumbent, None
    trials: list[tuple[int | None, set[str] | None, float]] = [(None, None, 1.0)]
    if len(bench.problem.grid.switches) > _FEW_SWITCHES:
        trials = [(1, _nearby_switches(bench), 0.4), (1, None, 0.5), *trials]
    with bench.attempt("relaxed") as attempt:
        for most_ties, only, share in trials:
            if bench.is_done or (attempt.model and not budget.left):
                return bench.is_done
            tree = route_tree(bench, budget, most_ties, only)
            if tree is None:
                finished = None
                continue
            attempt.model = BranchAndCut.name
            finished = BranchAndCut(incumbent, RouteModel(tree), bench.exchanges.repair).run(
                budget.share(share), load_only=bench.load_only
            )
    return finished


def routes(bench: Workbench, budget: Budget) -> None:
    bench.incumbent.offer_fallback()
    bench.checkpoint()
    if (finished := run_routes(bench, budget)) is not None:
        bench.notes += [] if finished else [f"The budget was too short for {BranchAndCut.name} to finish."]
        return
    bench.notes.append("The model of supply routes does not suit this case, so the relaxed model took its place.")
    relaxed(bench, budget)
