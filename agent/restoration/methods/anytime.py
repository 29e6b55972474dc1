"""The default method: bound, search, relaxed model, exact model, each only while the proof is open."""

from ...budget import Budget
from ..search import Search
from .workbench import Workbench

_FIRST_SEARCH_S = 0.15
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
        # The search is quickest at counting changes on a passive network, and poor at proving that load must stay dark.
        if incumbent.load_settled:
            search.run(budget.share(0.7 if problem.passive else 0.2))
        _models(bench, budget)
    if not incumbent.load_settled:
        bench.exchanges.run(budget.share(0.7), rounds=8 if budget.timed else 1)
    search.run(budget)
    if incumbent.proven:
        search.gather_equals(budget)
    if wanted := problem.request.options.alternatives:
        search.gather_runners_up(budget.share(0.5), wanted)


def _models(bench: Workbench, budget: Budget) -> None:
    incumbent = bench.incumbent
    if incumbent.proven or not budget.left:
        return
    from ..milp.formulations import EXACT, RELAXED

    scope = bench.nearby()
    most_arcs = _SMALL_MODEL_ARCS_PER_S * budget.seconds
    # Where the feeders left out cannot be taken as ideal, only the whole network gives a proof.
    while not scope.relaxes and scope.ties_out and len(bench.problem.grid.switches) * 2 < most_arcs:
        scope = scope.widened(scope.ties_out, ideal_outside=False)
    small = len(scope.arcs) < most_arcs
    # With no ratings the relaxed model says only what the graph does.
    if bench.problem.passive and scope.rated and not incumbent.load_settled:
        bench.solver(RELAXED, scope).run(budget.share(0.15))
    bench.solver(EXACT, scope).run(budget.share(0.95 if small else 0.3))
