"""The tabu search alone, and the sketch that it works on."""

import numpy as np
import pytest

from feedermend import api
from feedermend.agent.budget import Budget
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.restoration.feasibility.problem import RestorationProblem
from feedermend.agent.restoration.request import after_faults
from feedermend.agent.restoration.search.tabu.demands import Demands
from feedermend.agent.restoration.search.tabu.layout import NONE, RadialLayout
from feedermend.agent.restoration.search.tabu.moves import excess_after, moves_in
from feedermend.agent.restoration.search.tabu.sketch import Sketch
from feedermend.agent.restoration.stages.stage import workbench
from tests.planner.test_methods_exhaustively import CASES, case
from tests.support.cli import cli_json
from tests.support.end_states import end_state_faults
from tests.support.foreign_networks import foreign_network
from tests.support.shared import grid_named

AMPLE_S = 60


def bench_for(grid, fault):
    bench = workbench(RestorationProblem(grid, after_faults(grid, [fault])), Budget(AMPLE_S))
    bench.incumbent.offer_fallback()
    return bench


def sketched(grid, fault):
    bench = bench_for(grid, fault)
    sketch = Sketch(bench.problem)
    return sketch, Demands(sketch, bench.incumbent.judge)


@pytest.mark.parametrize("kind", ["passive", "fixed", "substation"])
def test_a_sketch_has_nearly_the_voltages_of_the_network(kind):
    compared = 0
    for grid, fault, _ in (case(*key) for key in CASES if key[0] == kind):
        if not Sketch(bench_for(grid, fault).problem).free.any():
            continue
        sketch, demands = sketched(grid, fault)
        layout = RadialLayout(sketch, demands, sketch.closed_in(sketch.problem.base))
        for bus, v_pu in power_flow(grid, sketch.problem.start.with_opened(sketch.problem.base)).v_pu.items():
            if place := sketch.place(bus):
                assert layout.v[0, layout.row_of[place]] == pytest.approx(v_pu, abs=0.003)
                compared += 1
    assert compared > 40


def test_the_forecast_of_each_move_is_close_to_what_it_leads_to():
    sketch, demands = sketched(grid_named("baran33"), "bus:28")
    closed = sketch.closed_in(sketch.problem.base - {"17-32"})
    layout = RadialLayout(sketch, demands, closed)
    moves, found = moves_in(layout, sketch.free, may_drop=True), []
    for cut, tie in zip(moves.cut, moves.tie, strict=True):
        after = closed.copy()
        after[layout.edges[cut]] &= cut == NONE
        after[tie] |= tie != NONE
        found.append(RadialLayout(sketch, demands, after).excess)
    assert layout.excess
    assert np.corrcoef(excess_after(layout, moves), found)[0, 1] > 0.98


@pytest.mark.parametrize("kind", ["passive", "fixed", "substation"])
def test_alone_it_nearly_always_restores_as_much_as_exhaustive_search(kind):
    missed = 0
    for grid, fault, optimum in (case(*key) for key in CASES if key[0] == kind):
        bench = bench_for(grid, fault)
        bench.walk(Budget(AMPLE_S))
        assert bench.incumbent.score >= optimum
        missed += bench.incumbent.score.unserved > optimum[0] + 1e-3
    assert missed <= 2


def test_it_finds_the_long_chain_of_transfers_that_restores_oberrhein(tmp_path):
    cli_json("convert", foreign_network("mv_oberrhein", tmp_path)[0], tmp_path / "converted.json")
    grid = api.load(tmp_path / "converted.json")
    bench = bench_for(grid, "bus:83")
    bench.walk(Budget(AMPLE_S))
    assert bench.incumbent.score.unserved == bench.graph_bound.unserved
    plan = api.plan(grid, "bus:83", budget_s=10)
    assert (plan.limited_kw, end_state_faults(grid, plan.to_json())) == (0, [])
