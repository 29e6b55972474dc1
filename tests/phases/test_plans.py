import random

import pytest

from feedermend import api
from feedermend.agent.errors import InputError
from feedermend.sim.random_networks import random_grid
from tests.support.cli import run_cli
from tests.support.exhaustive import unbalanced_optimum
from tests.support.shared import grid_named, network_data

FROZEN = api.Policy(regulators="frozen")


def small_cases(count):
    for seed in range(count):
        draw = random.Random(seed)
        grid = random_grid(seed, draw.randint(6, 9), ties=draw.randint(2, 3), unbalanced=True, switched_share=0.65)
        if len(grid.switches) <= 10:
            fault = draw.choice([zone.label for zone in grid.zones if not zone.sources][:4])
            yield grid, [fault], api.Policy(regulators=draw.choice(["act", "frozen"]))


def test_the_optimum_is_that_of_exhaustive_search():
    proven = []
    for grid, faults, policy in small_cases(25):
        plan = api.plan(grid, faults, budget_s=20, policy=policy)
        found = round(plan.weighted_unserved_kw, 3), len(plan.changes)
        assert found == unbalanced_optimum(grid, faults, policy), grid.name
        proven.append(plan.optimal)
    assert sum(proven) > 15


def steps(plan):
    return [str(step) for step in plan.sequence]


def test_a_single_phase_tie_restores_its_lateral_and_nothing_that_needs_three():
    plan = api.plan(grid_named("valley16"), "bus:s2", locked=["Tie"], budget_s=20)
    assert steps(plan).index("open Lane") < steps(plan).index("close LaneTie")
    assert plan.unserved_kw == pytest.approx(315 + 180 + 280 + 266)


def test_one_heavy_phase_decides_though_the_mean_of_the_three_is_within_the_rating():
    def unserved_kw(phases):
        data = network_data("valley16")
        next(line for line in data["lines"] if line["id"] == "n5-s4")["i_max_a"] = 40
        for load in data["loads"]:
            load |= {"phases": phases} if load["bus"] in ("s3", "s4") else {}
        data["capacitors"] = []
        return api.plan(api.from_dict(data), "bus:s2", locked=["LaneTie"], budget_s=20).unserved_kw

    assert unserved_kw("abc") == pytest.approx(315 + 180 + 120)
    assert unserved_kw("a") > 315 + 180 + 120 + 200


def test_regulators_that_act_restore_more_unless_the_voltage_may_not_dip_meanwhile():
    grid = grid_named("valley16")
    acting, frozen, no_dip = (
        api.plan(grid, "bus:n1", policy=policy, budget_s=20).unserved_kw
        for policy in (api.Policy(), FROZEN, api.Policy(short_time_pu=0))
    )
    assert acting < frozen
    assert acting < no_dip


def test_what_needs_a_balanced_model_says_so(tmp_path):
    with pytest.raises(InputError, match="exact is for balanced networks"):
        api.plan(grid_named("valley16"), "bus:s1", method="exact")
    done = run_cli("plan", "valley16", "--fault", "bus:s1", "--write-model", tmp_path / "model.lp")
    assert done.returncode == 2
    assert "no model to write" in done.stderr
