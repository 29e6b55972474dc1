"""The default method: bound, search, relaxed model, exact model, each only while the proof is open."""

from ...budget import Budget
from ..search.branch_and_bound import Search
from .workbench import Workbench

# States cost more on a larger network, and on a small one the time is better spent on the exact model.
_SHORTEST_FIRST_SEARCH_S, _FIRST_SEARCH_S_PER_ZONE, _LONGEST_FIRST_SEARCH_S = 0.06, 6e-4, 0.3
_MOST_ROUNDS = 8
_SMALL_MODEL_ARCS_PER_S = 80  # measured: HiGHS settles a hard case of about this size in a second


def anytime(bench: Workbench, budget: Budget) -> None:
    incumbent, problem = bench.incumbent, bench.problem
    search = Search(incumbent, bench.tree, bench.root)
    first_s = min(
        _SHORTEST_FIRST_SEARCH_S + _FIRST_SEARCH_S_PER_ZONE * len(problem.grid.zones), _LONGEST_FIRST_SEARCH_S
    )
    search.run(budget.share(min(first_s / max(budget.seconds, first_s), 0.3) if budget.timed else 0.4))
    if not incumbent.proven:
        incumbent.offer_fallback()
        bench.exchanges.run(budget.share(0.5 if problem.passive or not budget.timed else 0.15), rounds=1)
        bench.checkpoint()
    if not incumbent.proven and budget.timed:
        _improve_and_prove(bench, search, budget)
    elif not incumbent.load_settled:
        bench.exchanges.run(budget.share(0.7), rounds=1)
    search.run(budget)
    if incumbent.proven:
        search.gather_equals(budget.share(0.25))
    if wanted := problem.request.options.alternatives:
        search.gather_runners_up(budget.share(0.5), wanted)


def _improve_and_prove(bench: Workbench, search: Search, budget: Budget) -> None:
    """The search is quickest at counting changes. It takes a model to prove that load must stay dark."""
    from ..milp.formulations import EXACT, RELAXED

    incumbent, problem = bench.incumbent, bench.problem
    if incumbent.load_settled:
        search.run(budget.share(0.7 if problem.passive else 0.3))
    if incumbent.proven or not budget.left:
        return
    scope, most_arcs = bench.nearby(), _SMALL_MODEL_ARCS_PER_S * budget.seconds
    # Where the feeders left out cannot be taken as ideal, only the whole network gives a proof.
    while not scope.relaxes and scope.ties_out and len(problem.grid.switches) * 2 < most_arcs:
        scope = scope.widened(scope.ties_out, ideal_outside=False)
    small = len(scope.arcs) < (most_arcs if problem.passive else most_arcs / 2)
    if not small and not incumbent.load_settled:
        bench.exchanges.run(budget.share(0.7), rounds=_MOST_ROUNDS)
        bench.checkpoint()
    # With no ratings the relaxed model says only what the graph does.
    if problem.passive and scope.rated and not incumbent.load_settled:
        bench.solver(RELAXED, scope).run(budget.share(0.15))
    bench.solver(EXACT, scope).run(budget.share(0.95 if small else 0.5))
    if not incumbent.load_settled:
        bench.exchanges.run(budget.share(0.7), rounds=_MOST_ROUNDS)
