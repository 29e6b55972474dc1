"""Each de-energised area gives the one reason that keeps it off."""

import pytest

from feedermend.agent.restoration.request import Policy
from feedermend.sim import stimuli as do
from feedermend.sim.campaign.scenario import play, staged
from tests.support.district import District, district

FAULT = ("faulted", "the fault is here")


def off(site):
    zones = site.grid.zones
    return {
        " ".join(bus for zone in area.zones for bus in zones[zone].buses): (area.cause, area.reason)
        for area in site.view().off
    }


def test_nothing_is_off_in_the_normal_state():
    assert off(District()) == {}


def test_before_approval_each_area_names_the_step_that_it_waits_for():
    site = District(mode="approve").fault("a2").run(10)
    steps = [str(step) for step in site.incident("A1").plan.plan.sequence]
    assert off(site) == {
        "a1": ("planned", f"it waits for step {steps.index('close A1') + 1}, close A1"),
        "a2": FAULT,
        "a3": ("planned", f"it waits for step {steps.index('close AB') + 1}, close AB"),
    }


@pytest.mark.parametrize(
    ("changes", "stimulus", "why"),
    [
        ({"AB": {"locked": True}}, None, ("no_route", "its way to a supply is barred: AB is locked")),
        ({}, do.Local("AB"), ("no_route", "its way to a supply is barred: AB is under local control")),
        ({}, do.DeviceTag("AB"), ("no_route", "its way to a supply is barred: AB is under a tag")),
        ({"A3": {"locked": True}}, None, ("no_route", "it cannot be cut off from the fault: A3 is locked")),
        ({"AB": {"remote": False}}, None, ("no_route", "its way to a supply is barred: AB has no remote control")),
        ({}, do.HandOpen("A3"), ("barred", "A3 was opened on purpose")),
    ],
)
def test_an_area_that_stays_off_names_what_is_in_its_way(changes, stimulus, why):
    site = District(district(**changes), policy=Policy(crew_stage=False)).happen(*filter(None, [stimulus]))
    assert off(site.run(30).fault("a2").run(30)) == {"a2": FAULT, "a3": why}


def test_an_area_that_would_pass_a_limit_names_the_limit():
    found = off(District(district(ratings={"B1": 90})).fault("a2").run(30))
    assert found["a3"][0] == "limit"
    assert found["a3"][1].startswith("supplying it through AB would pass the rating of east-b1")


def test_an_area_counts_its_customers_names_its_priority_loads_and_knows_when_it_went_off():
    loads = {"a2": {"customers": 7}, "a3": {"name": "Hospital", "priority": 10}}
    site = District(district(loads=loads, AB={"locked": True}))
    began_at = site.now
    faulted, beyond = site.fault("a2").run(60).view().off
    assert (faulted.customers, faulted.priority_loads, faulted.switches, faulted.kw) == (7, (), ("A2", "A3"), 500)
    assert (beyond.customers, beyond.priority_loads, beyond.incident) == (1, ("Hospital",), site.incident("A1").id)
    assert beyond.since == pytest.approx(began_at, abs=1)


def test_a_tag_is_named():
    site = District(mode="approve").fault("a2").run(10)
    site.operate("tag", switch="A2")
    assert off(site.run(5))["a1"] == ("barred", "it is beside A2, which is tagged")


def test_customers_that_a_failed_transfer_leaves_off_are_given_the_failure():
    site = District(district(AB={"kind": "sectionalizer"}), mode="approve").fault("a2").run(10)
    site.approve("A1", steps=5)
    site.run(20).fail("B3", "refusing").approve("A1")
    assert "B3 has failed" in off(site.run(20))["a3 b3"][1]


def test_a_load_that_the_plan_rejects_is_off_like_any_other():
    hospital = {"name": "Hospital", "priority": 2, "customers": 40, "breaker": True}
    site = District(district(loads={"a3": hospital, "a2": {"priority": 10}}, ratings={"B1": 115})).fault("a1").run(30)
    [area] = (area for area in site.view().off if area.load)
    assert (area.load, area.customers, area.priority_loads, area.kw) == ("La3", 40, ("Hospital",), 500)
    assert area.reason == "it is rejected, to keep its feeder within limits"
    assert site.alarms("priority_load") == ["priority load is off: Hospital"]
    assert site.alarms("left_off") == ["40 customers are left off outside the faulted section"]


def test_under_an_abort_the_reason_is_the_abort():
    site = District(mode="approve").fault("a2").run(10)
    site.operate("abort")
    assert off(site.run(1))["a3"] == ("undecided", "aborted by operator")


@pytest.mark.parametrize("seed", range(40))
def test_whatever_happens_every_load_that_is_off_is_in_one_area_with_a_reason(seed):
    stage = staged(seed)
    rig = stage.rig

    def look():
        if rig.agent:
            view = rig.view()
            zones = [zone for area in view.off for zone in area.zones]
            assert len(zones) == len(set(zones))
            assert all(area.reason for area in view.off)
            assert sum(area.kw for area in view.off) == pytest.approx(view.unserved_kw)

    rig.on_news.append(look)
    play(stage)
