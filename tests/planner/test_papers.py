"""What the papers report."""

from dataclasses import replace

import pytest

from feedermend import api
from feedermend.agent.budget import Budget
from feedermend.agent.restoration.feasibility.passive_judge import judge_for
from feedermend.agent.restoration.feasibility.problem import RestorationProblem
from feedermend.agent.restoration.methods.fuzzy_loads import estimate_kva, share_out
from feedermend.agent.restoration.methods.two_level import TwoLevel
from feedermend.agent.restoration.methods.workbench import Workbench
from feedermend.agent.restoration.planner import plan_restoration
from feedermend.agent.restoration.request import Options, after_faults
from feedermend.agent.restoration.search.incumbent import Incumbent
from tests.planner.test_active_networks import two_feeders
from tests.support.shared import grid_named, network_data, referee_verdict

AMPLE_S = 60
THESIS = [("cui4", "bus:3", 5, 25), ("cui9", "bus:5", 5, 70), ("cui14", "bus:6", 3, 86), ("cui49", "bus:4", 1, 71)]


def order(plan):
    return " ".join(f"{'+' if step.action == 'close' else '-'}{step.device.id}" for step in plan.steps)


@pytest.mark.parametrize(("name", "fault", "dark_mw", "lost_mw"), THESIS)
def test_the_thesis_cases_are_proven_and_lose_no_more_energy(name, fault, dark_mw, lost_mw):
    plan = api.plan(grid_named(name), fault, budget_s=AMPLE_S)
    assert plan.optimal
    assert plan.unserved_kw == dark_mw * 1000
    assert plan.energy_lost <= lost_mw * 1000


def test_a_feeder_goes_dead_briefly_to_move_a_sectionalizer():
    plan = api.plan(grid_named("cui4"), "bus:3")
    assert order(plan) == "-S3 -S1 +S4 +S1"
    assert [step.unserved_kw for step in plan.steps] == [10_000, 15_000, 15_000, 5000]
    assert plan.steps[1].reason == "take the current off S4, which cannot switch it"


@pytest.mark.parametrize("name", ["cui4", "cui9", "cui14", "cui33_metered", "cui49", "cavalcante44"])
def test_the_referee_accepts_the_plan_for_every_zone(name):
    grid, data = grid_named(name), network_data(name)
    for zone in grid.zones:
        if not zone.sources:
            plan = api.plan(grid, zone.label, budget_s=AMPLE_S)
            verdict = referee_verdict(data, plan.to_json())
            assert (verdict["broken"], verdict["healthy_dropped"]) == ([], []), zone.label
            assert verdict["unserved_kw"] == pytest.approx(plan.unserved_kw)
            assert verdict["changes"] == list(plan.changes)
            assert plan.optimal


@pytest.mark.parametrize("method", ["auto", "exact", "two-stage"])
@pytest.mark.parametrize(
    ("name", "changes", "unserved_kw", "shed_kw", "v_min_pu"),
    [
        ("cavalcante44_shed", ("12-28", "22-25", "23-39"), 508.8, {"L43": 208.8}, 0.95),
        ("cavalcante44", ("23-39", "38-40"), 1500, {}, 0.9738),
        ("cavalcante44_dg", ("12-28", "22-25", "23-39"), 300, {}, 0.9518),
    ],
)
def test_cavalcantes_three_cases(method, name, changes, unserved_kw, shed_kw, v_min_pu):
    plan = api.plan(grid_named(name), "bus:33", budget_s=AMPLE_S, method=method)
    assert plan.changes == changes
    assert plan.unserved_kw == pytest.approx(unserved_kw, abs=0.2)
    assert plan.shed_kw == pytest.approx(shed_kw, abs=0.2)
    assert plan.margins.v_min_pu >= v_min_pu - 1e-4
    assert plan.optimal or method == "two-stage"


@pytest.mark.parametrize("method", ["auto", "relaxed"])
@pytest.mark.parametrize("fault", ["bus:91", "bus:222", "bus:345"])
def test_souzas_faults_take_one_tie_for_each_piece(method, fault):
    plan = api.plan(grid_named("bernal417"), fault, budget_s=AMPLE_S, method=method)
    assert plan.optimal
    assert referee_verdict(network_data("bernal417"), plan.to_json())["safe"]
    assert all(step.action == "close" for step in plan.steps if step.device.id in plan.changes)


def workbench(name, fault):
    grid = grid_named(name)
    budget = Budget(AMPLE_S)
    return Workbench(
        Incumbent(judge_for(RestorationProblem(grid, after_faults(grid, [fault])), budget), budget), lambda: None
    )


def test_the_two_level_search_finds_the_sixteen_level_1_topologies():
    search = TwoLevel(workbench("cui49", "bus:4"), Budget(AMPLE_S))
    assert len(search.level_1) == 3
    assert len(search.outage_variants(Budget(AMPLE_S))) == 16


def test_the_two_level_search_ranks_the_thesis_plan_first():
    # The thesis's Table 20 has 1 MW behind S25, where its appendix, and so the shipped network, has 2 MW.
    data = network_data("cui49")
    next(load for load in data["loads"] if load["id"] == "L45")["p_kw"] = 1000
    data["loads"].append({"id": "L41", "bus": "41", "p_kw": 1000, "q_kvar": 0})
    plan = api.plan(api.from_dict(data), "bus:4", method="two-level", budget_s=AMPLE_S, alternatives=2)
    assert [set(each.changes) - {"S11", "S13", "S14", "S20", "S22", "S4"} for each in (plan, *plan.alternatives)] == [
        {"S6", "S17", "S18"},
        {"S7", "S17", "S18"},
        {"S7", "S25", "S27"},
    ]
    assert not plan.optimal


def test_soft_limits_let_a_sequence_pass_a_limit_slightly_and_say_so():
    def plan_for(line_a, *, soft):
        grid = api.from_dict(two_feeders(line_a=line_a))
        return plan_restoration(grid, after_faults(grid, ["bus:f"], options=Options(AMPLE_S, soft_limits=soft)))

    # Both loads together take 117 A. Closing first restores one of them a step sooner.
    strict, soft = plan_for(115, soft=False), plan_for(115, soft=True)
    assert (order(strict), strict.notes) == ("-fa -ab +tie", ())
    assert order(soft) == "-fa +tie -ab"
    assert soft.energy_lost < strict.energy_lost
    assert soft.unserved_kw == strict.unserved_kw
    [note] = soft.notes
    assert note.startswith("Not safe to carry out: at 'close tie' it would pass the rating of tie")
    # A larger overload costs more than the step saves.
    assert order(plan_for(100, soft=True)) == order(strict)


def test_a_feeders_current_is_shared_by_size_and_hourly_pattern():
    assert share_out(120, [400, 200, 200], [0.5, 1.0, 0.0]) == [60, 60, 0]


def test_a_measured_feeder_current_scales_its_loads():
    grid = grid_named("cui9")
    request = replace(after_faults(grid, ["bus:5"]), feeder_current_a={"S9": 100.0})
    estimate = estimate_kva(RestorationProblem(grid, request))
    amperes = {bus: abs(estimate[f"L{bus}"]) / 3**0.5 / 13.8 for bus in ("8", "9", "2")}
    assert amperes == pytest.approx({"8": 50, "9": 50, "2": 225.3}, abs=0.1)


@pytest.mark.parametrize("ranking", ["unserved", "operations", "reserve", "voltage", "deviation"])
def test_fuzzy_variants_are_among_those_that_enumeration_finds_safe(ranking):
    data = network_data("baran33") | {"v_min_pu": 0.8}
    grid = api.from_dict(data)
    options = Options(AMPLE_S, "fuzzy", alternatives=9, ranking=ranking)
    plan = plan_restoration(grid, after_faults(grid, ["bus:8"], options=options))
    plans = [plan, *plan.alternatives]
    ties = {switch["id"] for switch in data["switches"] if not switch["closed"]}
    single = {tie for tie in ties if api.plan(grid, "bus:8", locked=ties - {tie}).unserved_kw == plan.unserved_kw}
    assert len(plans) > 1
    assert {each.changes[0] for each in plans} <= single
    if ranking == "voltage":
        assert plan.margins.v_min_pu == max(each.margins.v_min_pu for each in plans)


def test_with_no_basic_variant_the_fuzzy_method_optimises_the_local_network():
    plan = api.plan(grid_named("cui49"), "bus:4", method="fuzzy", budget_s=AMPLE_S)
    assert "No basic variant" in plan.notes[0]
    assert 1000 <= plan.unserved_kw < 7000
