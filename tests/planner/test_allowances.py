"""How far past a limit a plan may go: as before the fault, or on an emergency rating."""

import json

import pytest

from feedermend import api
from feedermend.agent.errors import InputError
from tests.planner.test_active_networks import two_feeders
from tests.support.cli import cli_json, run_cli

AMPLE_S = 60


def one_percent_over(**extra):
    """Line sa carries 101% of its rating, less what any generator gives. Bus b has 10 kW."""
    line = {"r_ohm": 0.2, "x_ohm": 0.2}
    return {
        "format": 1,
        "name": "over",
        "base_kv": 20,
        "v_min_pu": 0.9,
        "v_max_pu": 1.1,
        "buses": [{"id": bus} for bus in "sab"],
        "sources": [{"bus": "s"}],
        "lines": [
            {"id": "sa", "from": "s", "to": "a", "i_max_a": 100, **line},
            {"id": "ab", "from": "a", "to": "b", **line},
        ],
        "switches": [
            {"id": "CB", "bus": "s", "line": "sa", "kind": "breaker", "closed": True},
            {"id": "SW", "bus": "a", "line": "ab", "kind": "load_break", "closed": True},
        ],
        "loads": [
            {"id": "La", "bus": "a", "p_kw": 3500, "q_kvar": 0},
            {"id": "Lb", "bus": "b", "p_kw": 10, "q_kvar": 0},
        ],
        **extra,
    }


def masked(**rating):
    data = one_percent_over(generators=[{"id": "G", "bus": "a", "p_kw": 500, "q_kvar": 0}])
    data["lines"][0] |= rating
    return data


def planned(data, fault, locked=(), **policy):
    return api.plan(api.from_dict(data), fault, budget_s=AMPLE_S, locked=locked, policy=api.Policy(**policy))


def remedies(plan):
    return {remedy.option: remedy.kw for remedy in plan.remedies}


def test_the_normal_path_may_be_as_far_past_a_limit_as_before_the_fault():
    plan = planned(one_percent_over(), "bus:b")
    assert (plan.unserved_kw, plan.optimal, plan.remedies) == (10, True, ())


def test_strict_limits_excuse_nothing_and_the_plan_says_what_that_costs():
    plan = planned(one_percent_over(), "bus:b", strict_limits=True)
    assert (plan.unserved_kw, remedies(plan)["leaving out --strict-limits"]) == (3510, 3500)


def test_on_another_path_an_old_excess_is_excused_only_by_choice():
    data = two_feeders(line_a=200) | {"v_min_pu": 0.997}
    usual, tolerant = (planned(data, "bus:f", tolerate_prefault=choice) for choice in (False, True))
    assert (usual.unserved_kw, remedies(usual)["--tolerate-prefault"], tolerant.unserved_kw) == (2000, 2000, 0)


def test_a_transfer_may_not_make_an_old_excess_worse():
    data = two_feeders(line_a=200)
    data["sources"][1]["s_max_kva"] = 990
    data["loads"].append({"id": "t", "bus": "t", "p_kw": 1000, "q_kvar": 0})
    assert planned(data, "bus:f").unserved_kw == 2000


def test_a_generator_that_masked_an_excess_is_no_excuse_but_an_emergency_rating_is(tmp_path):
    path = tmp_path / "masked.json"
    path.write_text(json.dumps(masked()))
    plain = cli_json("plan", path, "--fault", "bus:b")
    assert (plain["unserved_kw"], plain["remedies"]) == (3510, [{"option": "--emergency 1.05", "kw": 3500}])
    assert "--emergency 1.05, 3,500.0 kW more" in run_cli("plan", path, "--fault", "bus:b").stdout
    rated = cli_json("plan", path, "--fault", "bus:b", "--emergency", 1.05)
    [use] = rated["emergency"]
    assert (rated["unserved_kw"], use["element"], use["ends_s"]) == (10, "sa", 300)
    assert use["excess"] == pytest.approx(0.012, abs=0.001)


@pytest.mark.parametrize(
    ("rating", "unserved_kw"),
    [
        ({"emergency_a": 105}, 10),
        ({"emergency_a": 105, "emergency_s": 300}, 10),
        ({"emergency_a": 105, "emergency_s": 200}, 3510),  # the generator is back after 300 s
        ({"emergency_a": 100.5}, 3510),
    ],
)
def test_an_emergency_rating_in_the_file_must_be_high_and_long_enough(rating, unserved_kw):
    assert planned(masked(**rating), "bus:b").unserved_kw == unserved_kw


def test_the_files_emergency_rating_is_not_raised_by_the_option():
    assert planned(masked(emergency_a=100.5), "bus:b", emergency=1.2).unserved_kw == 3510


@pytest.mark.parametrize(("duration_s", "unserved_kw"), [(7200, 0), (600, 1000)])
def test_a_lasting_overload_needs_a_rating_that_leaves_time_to_relieve_it(duration_s, unserved_kw):
    plan = planned(two_feeders(line_a=110), "bus:f", emergency=1.1, emergency_s=duration_s)
    assert plan.unserved_kw == unserved_kw
    assert any("must be relieved within 120 minutes" in remark for remark in plan.remarks) == (not unserved_kw)


def test_no_emergency_rating_takes_a_breaker_past_its_trip_setting():
    data = two_feeders(line_a=110)
    data["switches"][-1]["trip_a"] = 120
    assert planned(data, "bus:f", emergency=1.5).unserved_kw == 1000


def test_a_small_sag_is_named_as_the_remedy_and_works():
    data = two_feeders(line_a=200) | {"v_min_pu": 0.987}
    assert remedies(planned(data, "bus:f"))["--emergency-voltage 0.005"] == 1000
    assert planned(data, "bus:f", emergency_v_pu=0.005).unserved_kw == 0


def test_an_emergency_rating_below_the_normal_one_is_refused():
    with pytest.raises(InputError, match="sa"):
        api.from_dict(masked(emergency_a=90))
    with pytest.raises(InputError, match="emergency rating"):
        planned(masked(), "bus:b", emergency=0.9)


@pytest.mark.parametrize("policy", [{}, {"tolerate_prefault": True}])
def test_cold_load_is_no_excess_from_before_the_fault(policy):
    grid = api.from_dict(one_percent_over(cold_load={"peak": 2, "rise_s": 60, "decay_s": 300}))
    assert api.plan(grid, "bus:b", out_s=3600, budget_s=AMPLE_S, policy=api.Policy(**policy)).unserved_kw == 3510


def test_a_zone_that_can_never_be_picked_up_is_proven_so_by_a_model():
    plan = planned(masked(), "bus:b")
    assert (plan.unserved_kw, plan.optimal, plan.gap_kw) == (3510, True, 0)
    stages = {stage.name: stage for stage in plan.stages}
    assert (stages["search"].best_kw, stages["relaxed"].bound_kw) == (3510, 3510)


@pytest.mark.parametrize(("duration_s", "is_used"), [(900, False), (2400, True)])
def test_an_emergency_rating_must_outlast_the_last_of_the_cold_load(duration_s, is_used):
    data = two_feeders(line_a=119, cold_load={"peak": 2, "rise_s": 60, "decay_s": 300})
    data["lines"][-1] |= {"emergency_a": 300, "emergency_s": duration_s}
    plan = api.plan(api.from_dict(data), "bus:f", out_s=3600, budget_s=AMPLE_S)
    assert bool(plan.emergency) == is_used
    assert all(use.ends_s > 1500 for use in plan.emergency)


def test_a_rating_that_is_too_short_to_be_relieved_is_named_as_the_remedy():
    plan = planned(two_feeders(line_a=110), "bus:f", emergency=1.1, emergency_s=1800)
    assert remedies(plan)["--relief-time 1800"] == 1000
