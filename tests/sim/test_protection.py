import math

import pytest

from feedermend.agent.grid.topology import lockout
from feedermend.sim.feeder import SimulatedFeeder
from feedermend.sim.random_networks import random_grid
from feedermend.sim.stimuli import Fault
from tests.sim.yard import Yard, cui9, with_tie
from tests.support.active_network import active_network


def test_a_permanent_fault_uses_up_the_shots_and_flags_its_path():
    yard = Yard().do("fault bus:5")
    shots = [(round(entry.at - 1, 2), entry.kind) for entry in yard.feeder.log][1:]
    assert shots == [
        (0.08, "trip"),
        (0.58, "reclose"),
        (0.66, "trip"),
        (2.66, "reclose"),
        (2.74, "trip"),
        (2.74, "lockout"),
    ]
    assert yard.flagged == ["S1", "S2", "S3", "S4"]
    assert (yard.last("S2").closed, yard.last("S2").lockout, yard.last("S3").v_pu) == (False, True, 0)
    assert yard.feeder.unserved_kw() == 25_000
    assert yard.feeder.settled


@pytest.mark.parametrize(("place", "lines"), [("bus:5", 4), ("line:4-5", 3.5)])
def test_the_fault_current_is_that_of_the_impedance_to_the_source(place, lines):
    yard = Yard(short_circuit_mva=200).do(f"fault {place}", then_s=0.01)
    ohm = lines * complex(0.1524, 0.2095) + 1j * 13.8**2 / 200
    assert yard.feeder.protection.passages()["S1"].i_a == pytest.approx(13_800 / math.sqrt(3) / abs(ohm))


def test_a_transient_fault_leaves_flags_and_no_outage():
    yard = Yard().do("transient bus:5")
    assert (yard.opened, yard.feeder.faults, yard.feeder.counts["trip"]) == (["S7"], [], 1)
    assert yard.flagged == ["S1", "S2", "S3", "S4"]
    assert yard.send("S3", "reset").ok
    assert yard.flagged == ["S1", "S2", "S4"]
    assert yard.run(10).do("fault bus:5").feeder.counts["trip"] == 4, "the shots count afresh"


def test_each_relay_has_its_own_threshold():
    yard = Yard(cui9(S2={"pickup_a": 9000}, S4={"pickup_a": 9000})).do("fault bus:5")
    assert (yard.flagged, yard.opened) == (["S1", "S3"], ["S1", "S7"])


def test_a_fault_of_high_impedance_goes_unseen():
    yard = Yard().do("fault bus:5 ohm=500")
    assert (yard.flagged, yard.opened, yard.feeder.counts["fault_unseen"]) == ([], ["S7"], 1)


def test_direction_is_in_the_switchs_own_sense():
    yard = Yard(directional_share=1).do("fault bus:8")
    assert {name: yard.last(name).direction for name in yard.flagged} == {"S8": "reverse", "S9": "forward"}


def test_closed_onto_the_fault_it_trips_once_and_locks_out():
    yard = Yard().do("fault bus:5").switch("+S2")
    assert (yard.feeder.counts["trip"], yard.last("S2").lockout, yard.opened) == (4, True, ["S2", "S7"])


def test_a_recloser_does_not_reclose_onto_a_live_line_or_once_told_to_open():
    yard = Yard(with_tie(), recloser_dead_s=(3,)).do("transient bus:5", then_s=0.2).do("close S7")
    assert (yard.opened, yard.last("S2").lockout) == (["S2"], True)
    yard = Yard(recloser_dead_s=(3,)).do("transient bus:5", then_s=0.2).switch("-S2")
    assert (yard.opened, yard.last("S2").lockout) == (["S2", "S7"], True)


@pytest.mark.parametrize(
    ("failure", "flagged", "tripped"),
    [
        ("S3 missing_flag", "S1 S2 S4", "S2"),
        ("S3 no_flag", "S1 S2 S4", "S2"),
        ("S6 false_flag", "S1 S2 S3 S4 S6", "S2"),
        ("S8 false_flag", "S1 S2 S3 S4", "S2"),
        ("S8 stale_flag", "S1 S2 S3 S4 S8", "S2"),
        ("S2 no_trip", "S1 S2 S3 S4", "S1"),
    ],
)
def test_failures_of_flags_and_relays(failure, flagged, tripped):
    yard = Yard().do(f"fail {failure}").do("fault bus:5")
    assert (yard.flagged, yard.opened) == (flagged.split(), [tripped, "S7"])


@pytest.mark.parametrize(("times_rated", "backfed"), [(1.2, []), (20, ["S5", "S6"])])
def test_a_large_enough_generator_feeds_flags_backwards(times_rated, backfed):
    data = cui9() | {"generators": [{"id": "G", "bus": "7", "p_kw": 3000, "q_kvar": 0}]}
    yard = Yard(data, generator_fault_pu=times_rated, directional_share=1).do("fault bus:5")
    assert [name for name in yard.flagged if yard.last(name).direction == "reverse"] == backfed


def test_a_lost_source_sets_no_flag_and_comes_back_on_repair():
    yard = Yard().do("fault source:1")
    assert (yard.flagged, yard.opened, yard.last("S1").v_pu, yard.feeder.faults) == ([], ["S7"], 0, ["source:1"])
    assert yard.do("repair source:1").feeder.unserved_kw() == 0


def test_a_fault_on_the_source_bus_trips_its_supply_until_repaired():
    yard = Yard().do("fault bus:1")
    assert (yard.feeder.unserved_kw(), yard.feeder.faults) == (40_000, ["bus:1"])
    assert yard.do("repair").feeder.unserved_kw() == 0


def test_a_busbar_fed_from_two_sides_is_cleared_from_both():
    yard = Yard(active_network()).do("fault bus:bar1", then_s=10)
    assert yard.opened == ["K1", "St", "coupler"]


@pytest.mark.parametrize("seed", range(6))
def test_lockout_is_where_a_plan_starts(seed):
    grid = random_grid(seed, 15, active=seed % 2 == 1)
    for zone in grid.zones:
        feeder = SimulatedFeeder(grid, seed=seed)
        feeder.inject(Fault(zone.label))
        feeder.advance(4)
        expected = lockout(grid, grid.normal, [zone.label])
        assert (feeder.state.opened, feeder.state.lost_sources) == (expected.opened, expected.lost_sources)
