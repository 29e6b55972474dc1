"""The model of supply routes, built as closely as its size allows."""

from contextlib import suppress

from ...budget import Budget
from ..feasibility.cases import controls_in
from ..milp.routes.branch_and_cut import BranchAndCut
from ..milp.routes.conditions import Conditions
from ..milp.routes.model import RouteModel
from ..milp.routes.region import Region
from ..milp.routes.unfolding import TooManyRoutesError, Unfolding
from .models import relaxed
from .workbench import Workbench

_ROWS_PER_S, _LEAST_ROWS = 5000, 500  # measured: with more, the first bound takes the whole budget
_MOST_ROWS = 50_000
_ROUNDING_KW = 1e-3


def route_tree(bench: Workbench, budget: Budget) -> Unfolding | None:
    """It holds every plan that is as good as the one in hand. None where it does not apply, or is too large."""
    problem, incumbent = bench.problem, bench.incumbent
    if problem.request.goal != "restore":
        return None
    dark = {zone: None for subnetwork in bench.root.subnetworks if not subnetwork.roots for zone in subnetwork.zones}
    most_off_kw = incumbent.score.unserved - problem.weight(sorted(problem.unreachable)) + _ROUNDING_KW
    most_rows = int(min(_LEAST_ROWS + _ROWS_PER_S * budget.seconds, _MOST_ROWS))
    for firm in (False, True):
        region = Region(problem, dark | problem.dark_at_start, most_off_kw, firm=firm)
        if not (region.parts and region.sources and region.is_convex):
            return None
        conditions = Conditions(region, incumbent.judge)
        if any(control.weight for zone in conditions.zones for control in controls_in(problem, zone)):  # it can shed
            return None
        with suppress(TooManyRoutesError):
            return Unfolding(region, conditions, most_rows)
    return None


def run_routes(bench: Workbench, budget: Budget) -> bool | None:
    """Whether it finished. None if the model does not suit."""
    with bench.attempt("relaxed") as attempt:
        if (tree := route_tree(bench, budget)) is None:
            return None
        attempt.model = BranchAndCut.name
        solver = BranchAndCut(bench.incumbent, RouteModel(tree), bench.exchanges.repair)
        return solver.run(budget, load_only=bench.load_only)


def routes(bench: Workbench, budget: Budget) -> None:
    bench.incumbent.offer_fallback()
    bench.checkpoint()
    if (finished := run_routes(bench, budget)) is not None:
        bench.notes += [] if finished else [f"The budget was too short for {BranchAndCut.name} to finish."]
        return
    bench.notes.append("The model of supply routes does not suit this case, so the relaxed model took its place.")
    relaxed(bench, budget)
