"""The default method: bound, search, relaxed model, exact model, each only while the proof is open."""

from ...budget import Budget
from ..search import Search
from .workbench import Workbench

_FIRST_SEARCH_S = 0.25
_MOST_ROUNDS = 8
_SMALL_MODEL_ARCS_PER_S = 80  # measured: HiGHS settles a hard case of about this size in a second


def anytime(bench: Workbench, budget: Budget) -> None:
    incumbent, problem = bench.incumbent, bench.problem
    search = Search(incumbent, bench.tree, bench.root)
    search.run(budget.share(min(_FIRST_SEARCH_S / budget.seconds, 0.3) if budget.timed and budget.left else 0.4))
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
