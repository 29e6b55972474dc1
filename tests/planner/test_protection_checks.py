"""The protection of the new configuration. Each load draws about 58 A, and the tie has to feed both."""

import math

import pytest

from feedermend import api
from tests.planner.test_active_networks import two_feeders


def protected(*, mva=100, far_ohm=0.5, **tie):
    data = two_feeders(line_a=None)
    data["sources"] = [{"bus": "s", "short_circuit_mva": 100}, {"bus": "t", "short_circuit_mva": mva}]
    data["lines"][2] |= {"r_ohm": 0, "x_ohm": far_ohm}
    data["switches"][-1] |= tie
    return data


def planned(data):
    return api.plan(api.from_dict(data), "bus:f", budget_s=60)


def phase_to_phase_a(*ohms):
    return 10_000 / 2 / abs(sum(ohms))


@pytest.mark.parametrize(("share", "unserved_kw"), [(0.98, 0), (1.02, 1000)])
def test_a_fault_at_the_new_far_end_must_be_seen_with_a_margin(share, unserved_kw):
    weakest_a = phase_to_phase_a(complex(0.1, 1) / math.hypot(0.1, 1), 0.5 + 0.5j, 8j)
    plan = planned(protected(far_ohm=8, trip_a=share * weakest_a / 1.2))
    assert (plan.unserved_kw, plan.optimal) == (unserved_kw, True)
    assert plan.bottleneck == (("reach", "b") if unserved_kw else None)


@pytest.mark.parametrize(("mva", "unserved_kw"), [(100, 0), (1000, 1000)])
def test_a_stronger_source_may_not_take_switchgear_past_its_fault_rating(mva, unserved_kw):
    data = protected(mva=mva)
    data["buses"].append({"id": "c"})
    data["lines"].append({"id": "bc", "from": "b", "to": "c", "r_ohm": 0.1, "x_ohm": 0.1})
    data["switches"].append({"id": "bc", "bus": "b", "line": "bc", "kind": "load_break", "closed": True})
    data["switches"][-1]["fault_rating_ka"], data["loads"][1]["bus"] = 4, "c"
    plan = planned(data)
    assert plan.unserved_kw == unserved_kw
    assert plan.bottleneck == (("fault_level", "bc") if unserved_kw else None)


@pytest.mark.parametrize(("trip_a", "unserved_kw"), [(200, 0), (100, 1000)])
def test_a_breaker_between_two_busbars_stays_under_its_trip_setting(trip_a, unserved_kw):
    data = two_feeders(line_a=None)
    data["buses"] += [{"id": "hv"}, {"id": "x"}]
    data["sources"][1] = {"bus": "hv"}
    data["lines"].append({"id": "tx", "from": "t", "to": "x", "r_ohm": 0.1, "x_ohm": 0.1})
    data["switches"] += [
        {"id": "incomer", "bus": "hv", "to_bus": "t", "kind": "breaker", "closed": True, "trip_a": trip_a},
        {"id": "tx", "bus": "t", "line": "tx", "kind": "breaker", "closed": True},
    ]
    assert planned(data).unserved_kw == unserved_kw


def test_what_could_not_be_checked_is_said_with_the_data_that_is_missing():
    [nothing] = planned(two_feeders(line_a=200)).unchecked
    assert "not checked: relay load, reach to the new far end, fault level." in nothing
    assert "no trip_a for tie; no short_circuit_mva for source t; no fault_rating_ka for tie, ab." in nothing
    [level] = planned(protected(trip_a=400)).unchecked
    assert "not checked: fault level. The network has no fault_rating_ka" in level


def test_with_all_the_data_or_no_transfer_nothing_goes_unchecked():
    data = protected(trip_a=400)
    data["switches"] = [switch | {"fault_rating_ka": 16} for switch in data["switches"]]
    assert planned(data).unchecked == ()
    assert api.plan(api.from_dict(two_feeders()), "bus:b").unchecked == ()


def test_the_far_end_of_a_back_fed_line_must_be_seen_too():
    data = protected(trip_a=600)
    data["lines"][1] |= {"r_ohm": 10, "x_ohm": 10}
    data |= {"v_min_pu": 0.5}
    plan = planned(data)
    assert (plan.unserved_kw, plan.bottleneck) == (2000, ("end_reach", "fa"))


def test_a_relay_that_limits_a_line_is_named_in_its_place():
    plan = planned(protected(trip_a=100))
    assert plan.bottleneck == ("trip", "tie")
