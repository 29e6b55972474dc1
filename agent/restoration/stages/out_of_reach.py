"""Zones that no amount of waiting can restore, since each has to be picked up cold and without its own generators."""

from dataclasses import replace

from ...budget import Budget
from ..feasibility.problem import RestorationProblem
from ..methods.anytime import models_first
from ..methods.workbench import Workbench
from ..search.frontier import ways_in
from .stage import Stage, choose_end_state, workbench


def tightened(settled: Workbench, last: Stage, budget: Budget) -> tuple[Workbench, list[Workbench]]:
    """The settled network without those of the next dark zones that fail even when all else has settled.

    It also gives every problem that it solved.
    """
    problem, request, grid = settled.problem, settled.problem.request, settled.problem.grid
    unpriced = replace(request, policy=replace(request.policy, switching_price_kw=0.0))
    hopeless: list[str] = []
    tried: list[Workbench] = []
    ways = ways_in(problem, last.end.opened, problem.dark_zones(last.end.opened), every=True)
    for zone in dict.fromkeys(way.zone for way in ways):
        if tried and not budget.left:
            break
        share = budget.share(0.4)
        tried.append(
            bench := workbench(
                RestorationProblem(grid, unpriced, crew=problem.crew, settled=True, picking_up=zone), share
            )
        )
        models_first(bench, share)
        if bench.incumbent.floor.unserved >= round(bench.problem.weight([zone]), 5):
            hopeless.append(grid.zones[zone].label)
    if not hopeless:
        return settled, tried
    without = replace(request, keep_dark=(*request.keep_dark, *hopeless))
    bench = workbench(
        RestorationProblem(grid, without, crew=problem.crew, settled=True), budget, hints=[last.end.opened]
    )
    choose_end_state(bench, budget)
    return bench if bench.incumbent.floor > settled.incumbent.floor else settled, [*tried, bench]
