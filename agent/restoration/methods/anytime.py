"""The default method: bound, search, relaxed model, exact model, each only while the proof is open."""

from ...budget import Budget
from ..search.branch_and_bound import Search
from .workbench import Workbench

# States cost more on a larger network.
_SHORTEST_FIRST_SEARCH_S, _FIRST_SEARCH_S_PER_ZONE, _LONGEST_FIRST_SEARCH_S = 0.03, 2e-4, 0.15
_MOST_ROUNDS = 8
_SMALL_MODEL_ARCS_PER_S = 80  # measured: HiGHS settles a hard case of about this size in a second


def anytime(bench: Workbench, budget: Budget) -> None:
    """It can be run again, and then goes on with the models."""
    incumbent, problem = bench.incumbent, bench.problem
    has_models = budget.timed and not problem.grid.unbalanced
    search = bench.search or search_first(bench, budget.share(0.3 if has_models else 1))
    if not bench.is_done and has_models and problem.towards is None:
        _run_models(bench, search, budget)
    with bench.attempt("search"):
        if not bench.is_done:
            if has_models:
                bench.walk(budget.share(0.5))
            bench.exchanges.run(budget.share(0.7), rounds=_MOST_ROUNDS if budget.timed else 1)
        search.run(budget.share(0.1) if bench.is_done else budget)
        if incumbent.proven and not bench.load_only:
            search.gather_equals(budget.share(0.25))
        if wanted := problem.request.options.alternatives:
            search.gather_runners_up(budget.share(0.5), wanted)


def search_first(bench: Workbench, budget: Budget) -> Search:
    """A short branch and bound, which proves most plans, and then local search. No model."""
    incumbent, zones = bench.incumbent, len(bench.problem.grid.zones)
    first_s = min(_SHORTEST_FIRST_SEARCH_S + _FIRST_SEARCH_S_PER_ZONE * zones, _LONGEST_FIRST_SEARCH_S)
    with bench.attempt("search"):
        search = bench.search = Search(incumbent, bench.tree, bench.root)
        search.run(budget.share(min(first_s / max(budget.seconds, first_s), 0.25) if budget.timed else 0.4))
        if not bench.is_done:
            incumbent.offer_fallback()
            if not bench.walk(budget.share(0.95 if bench.problem.grid.unbalanced else 0.8)):
                bench.exchanges.run(budget.share(0.5), rounds=1)
            bench.checkpoint()
    return search


def models_first(bench: Workbench, budget: Budget) -> None:
    """For a question that the search has met in another form, and left open."""
    from ..milp.formulations import RELAXED
    from .routes import run_routes

    bench.incumbent.offer_fallback()
    if not (bench.is_done or bench.problem.grid.unbalanced) and run_routes(bench, budget.share(0.6)) is None:
        bench.run_model(RELAXED, bench.nearby(), budget.share(0.5))
    if not bench.is_done:
        with bench.attempt("search"):
            Search(bench.incumbent, bench.tree, bench.root).run(budget)


def search_briefly(bench: Workbench, budget: Budget) -> None:
    """For a better plan than the one in hand, with no model and no proof."""
    Search(bench.incumbent, bench.tree, bench.root).run(budget.share(0.4))
    if not bench.incumbent.load_settled:
        bench.exchanges.pick_up(budget.share(0.5))
        bench.exchanges.run(budget, rounds=1)


def _run_models(bench: Workbench, search: Search, budget: Budget) -> None:
    from ..milp.formulations import EXACT, RELAXED  # they load the solver, which most plans do not need
    from .routes import run_routes

    incumbent, problem = bench.incumbent, bench.problem
    finished = run_routes(bench, budget.share(0.88))
    if finished is False and not _is_small(bench, budget):
        return
    if bench.is_done:
        return
    scope, most_arcs = bench.nearby(), _SMALL_MODEL_ARCS_PER_S * budget.seconds
    # Where the feeders left out cannot be taken as ideal, only the whole network gives a proof.
    while not scope.relaxes and scope.ties_out and len(problem.grid.switches) * 2 < most_arcs:
        scope = scope.widened(scope.ties_out, ideal_outside=False)
    if finished is None:
        bench.run_model(RELAXED, scope, budget.share(0.3))
    small = len(scope.arcs) < (most_arcs if problem.passive else most_arcs / 2)
    with bench.attempt("search"):
        if incumbent.load_settled:  # the search is the quickest at counting changes
            search.run(budget.share(0.7 if problem.passive else 0.3))
        elif not small:
            bench.exchanges.run(budget.share(0.6), rounds=_MOST_ROUNDS)
            bench.checkpoint()
    bench.run_model(EXACT, scope, budget.share(0.95 if small else 0.5))


def _is_small(bench: Workbench, budget: Budget) -> bool:
    """Whether the exact model of the whole network could still be solved."""
    return len(bench.problem.grid.switches) * 2 < _SMALL_MODEL_ARCS_PER_S * budget.seconds
