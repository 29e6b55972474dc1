"""Sectionalizers, busbar protection, fuses and loop schemes."""

import pytest

from feedermend.sim import stimuli as do
from tests.support.district import District, district

METERED = {"metered_share": 1}


def with_a_sectionalizer(counts, **sim):
    grid = district(A1={"kind": "recloser"}, A2={"kind": "sectionalizer"})
    return District(grid, sim={"sectionalizer_counts": counts, **sim})


@pytest.mark.parametrize("reports_lockout", [True, False])
@pytest.mark.parametrize("counts", [1, 2])
def test_a_sectionalizer_that_opens_in_the_dead_time_has_a_fault_beyond_it(counts, reports_lockout):
    site = with_a_sectionalizer(counts, reports_lockout=reports_lockout).fault("a2").run(30)
    assert (site.feeder.counts["sectionalized"], site.feeder.counts["lockout"]) == (1, 0)
    assert (site.dark, site.operations) == ("a2", ["open A3", "close AB"])


@pytest.mark.parametrize("before", ["nothing", "a transient fault", "an old flag"])
def test_a_sectionalizer_that_opens_with_no_trip_was_opened_on_purpose(before):
    site = with_a_sectionalizer(3)
    if before == "a transient fault":
        site.fault("a2", clears_after=1)
    elif before == "an old flag":
        site.fail("A2", "stuck_flag").fail("A2", "stale_flag")
    site.run(20).happen(do.HandOpen("A2")).run(30)
    assert site.fault("c2").run(20).dark == "a2 a3 c2"


@pytest.mark.parametrize("reports_lockout", [True, False])
def test_a_busbar_that_its_protection_takes_out_is_a_lost_supply_and_is_not_back_fed(reports_lockout):
    site = District(sim=METERED | {"reports_lockout": reports_lockout}).happen(do.BusTrip("west")).run(40)
    assert (site.dark, sorted(site.operations)) == ("west", ["close AB", "close CD"])


def test_the_feeders_of_a_repaired_busbar_go_back_to_it():
    site = District(sim=METERED).happen(do.BusTrip("west")).run(30).happen(do.Repair()).run(10)
    assert site.operate("return_to_normal") is None
    assert (site.run(30).dark, site.opened) == ("", ["AB", "CD"])


def test_breakers_that_open_unflagged_from_a_live_busbar_are_no_lost_supply():
    site = District(sim=METERED | {"lockout_on_manual_trip": True}).happen(do.HandOpen("A1"), do.HandOpen("C1"))
    assert (site.run(40).dark, site.operations) == ("a1 a2 a3 c1 c2 c3", [])


def test_a_planned_outage_is_not_restored_with_the_feeders_of_a_lost_busbar():
    site = District(sim=METERED | {"lockout_on_manual_trip": True}).happen(do.HandOpen("A1")).run(30)
    assert site.happen(do.BusTrip("west")).run(40).dark == "west a1 a2 a3"


def after_a_fuse_has_blown(**control):
    """A3 is the fuse. The flags of A1 and A2 stay latched."""
    site = District(district(A3={"kind": "fuse"}, ties={"AD": ("a2", "d2")}), **control)
    site.fail("A1 A2", "stuck_flag").fault("a3").run(30)
    assert [site.view().switches[name].old_flag for name in ("A1", "A2")] == [True, True]
    return site


def test_a_blown_fuse_opens_no_incident_and_its_flags_are_reset():
    site = District(district(A3={"kind": "fuse"})).fault("a3").run(30)
    assert (site.dark, sorted(site.sent), site.view().incidents) == ("a3", ["reset A1", "reset A2"], ())
    assert "a fuse beyond it may have blown" in site.said("old_flag")[0]


def test_the_flags_that_a_fuse_left_do_not_place_a_later_fault():
    site = after_a_fuse_has_blown().fault("a1").run(30)
    assert "a1" in site.incident("A1").faults[0].buses
    assert (site.dark.split()[0], site.feeder.counts["lockout"]) == ("a1", 1)


def test_the_flags_that_a_fuse_left_do_not_turn_a_manual_trip_into_a_fault():
    site = after_a_fuse_has_blown(sim={"lockout_on_manual_trip": True}).happen(do.HandOpen("A1")).run(30)
    assert site.fault("c2").run(20).dark == "a1 a2 a3 c2"


def test_once_the_flags_of_a_fuse_are_reset_the_next_fault_is_placed_exactly():
    site = District(district(A3={"kind": "fuse"}, ties={"AD": ("a2", "d2")})).fault("a3").run(30)
    assert site.fault("a1").run(30).dark == "a1 a3"


def with_a_loop_scheme(**tie):
    """A2 opens after 10 s without voltage, and AB closes after 20 s."""
    recloser = {"kind": "recloser"}
    return District(district(A2=recloser | {"loop_scheme_s": 10}, AB=recloser | {"loop_scheme_s": 20} | tie))


@pytest.mark.parametrize("tie", [{}, {"latency_s": 6}, {"report_s": 1800}], ids=["prompt", "slow", "by exception"])
def test_a_loop_scheme_has_its_turn_and_what_it_did_stands(tie):
    site = with_a_loop_scheme(**tie).fault("a1").run(80)
    assert (site.dark, site.opened, site.incident("A1").phase) == ("a1", ["A1", "A2", "CD"], "restored")
    assert "close AB" not in site.operations


def test_the_agent_takes_over_from_a_loop_scheme_that_does_not_act():
    site = with_a_loop_scheme()
    site.feeder.automatics.sense = lambda kind: None
    assert "close AB" not in site.fault("a1").run(20).operations
    assert site.run(40).dark == "a1"


def test_a_return_to_normal_does_not_set_a_loop_scheme_off_again():
    site = with_a_loop_scheme().fault("a1").run(60).happen(do.Repair())
    moves = site.feeder.counts["loop_scheme"]
    site.operate("return_to_normal")
    assert (site.run(90).dark, site.feeder.counts["loop_scheme"], site.alarms("loop")) == ("", moves, [])


def test_a_sectionalizer_whose_report_comes_after_the_reclose_is_still_understood():
    site = District(
        district(A1={"kind": "recloser"}, A2={"kind": "sectionalizer", "latency_s": 8}), sim={"sectionalizer_counts": 1}
    )
    assert site.fault("a2").run(60).dark == "a2"


def test_a_sectionalizer_with_a_slow_flag_whose_report_overtakes_the_trip_is_still_understood():
    switches = {"A1": {"kind": "recloser", "latency_s": 8}, "A2": {"kind": "sectionalizer", "flag_delay_s": 20}}
    site = District(district(**switches), sim={"sectionalizer_counts": 1})
    assert site.run(20).fault("a2").run(120).dark == "a2"


def test_a_located_fault_is_isolated_before_a_loop_scheme_can_close_onto_it():
    recloser = {"kind": "recloser"}
    site = District(district(A2=recloser | {"loop_scheme_s": 10}, AB=recloser | {"loop_scheme_s": 20}))
    assert (site.fault("a2").run(80).dark, site.feeder.counts["lockout"]) == ("a2", 1)
