import math
import statistics

import pytest

from feedermend.agent.control.events import SwitchReport
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.state import Device, Setting
from feedermend.sim import physics
from feedermend.sim.feeder import SimulatedFeeder
from feedermend.sim.stimuli import Fault
from tests.sim.yard import Yard, cui9
from tests.support.active_network import active_network
from tests.support.shared import grid_named

GENERATOR = Device("generator", "G")


def test_readings_scatter_around_the_power_flow():
    yard = Yard(noise=0.01, report_s=1).run(400)
    flow = power_flow(yard.feeder.grid, yard.feeder.grid.normal)
    for name in ("S2", "S8"):
        p_kw = [report.p_kw for report in yard.reports(name)]
        assert statistics.mean(p_kw) == pytest.approx(flow.switch_kva[name].real, rel=0.003)
        assert statistics.stdev(p_kw) == pytest.approx(0.01 * abs(flow.switch_kva[name].real), rel=0.2)
    assert yard.last("S8").p_kw < 0 < yard.last("S2").p_kw
    assert (yard.last("S7").i_a, yard.last("S7").v_pu) == (0, pytest.approx(flow.v_pu["7"], rel=0.01))


def test_the_same_seed_gives_the_same_run_however_time_is_cut_up():
    def run(seed, step_s):
        feeder = SimulatedFeeder(grid_named("cui49"), seed=seed)
        feeder.inject(Fault("bus:4"), at=3)
        return [said for tick in range(1, round(12 / step_s) + 1) for said in feeder.advance(tick * step_s)]

    assert run(1, 12) == run(1, 0.25) != run(2, 12)


def test_a_quiet_network_is_solved_once(monkeypatch):
    solved = []
    monkeypatch.setattr(physics, "power_flow", lambda *arguments: solved.append(1) or power_flow(*arguments))
    yard = Yard().run(100)
    assert len(solved) == 1
    yard.do("fault bus:5")
    assert len(solved) == 2, "each reclose shot returns to a state that is known"


def test_a_command_moves_the_switch_after_its_delay():
    yard = Yard(operate_s=2)
    assert yard.send("S6", "open", then_s=1.9) is None
    assert yard.last("S6").closed
    assert not yard.run(0.2).last("S6").closed
    assert [str(operation.step) for operation in yard.feeder.operations] == ["open S6"]


def test_expired_and_repeated_commands_do_nothing():
    yard = Yard()
    assert yard.send("S6", "open", life_s=-0.1).reason == "the command has expired"
    assert yard.send("S6", "open", name="x").ok
    assert yard.send("S6", "close").ok
    assert yard.send("S6", "open", name="x") is None
    assert (yard.opened, yard.feeder.counts["duplicate"]) == (["S7"], 1)


@pytest.mark.parametrize("order", ["-S4", "-S3", "-S6 +S7", "-S8 -S9 +S8 -S2 -S3 -S4 +S2 +S3 +S4"])
def test_a_command_beyond_the_rating_is_refused_and_counted(order):
    *first, last = order.split()
    yard = Yard().switch(" ".join(first))
    before = yard.opened
    answer = yard.send(last[1:], "open" if last[0] == "-" else "close")
    assert "beyond its rating" in answer.reason
    assert (answer.ok, yard.opened, yard.feeder.counts["rating_refused"], yard.unsafe) == (False, before, 1, ["rating"])


@pytest.mark.parametrize(
    ("failure", "ok", "moved", "told"),
    [
        ("stuck", True, False, True),
        ("refusing", False, False, True),
        ("silent", None, False, False),
        ("mute", None, True, False),
        ("deaf", None, False, True),
    ],
)
def test_failures_of_a_device(failure, ok, moved, told):
    yard = Yard().do(f"fail S6 {failure}")
    reports = len(yard.reports("S6"))
    answer = yard.send("S6", "open", then_s=5)
    assert (answer and answer.ok, "S6" in yard.opened, len(yard.reports("S6")) > reports) == (ok, moved, told)
    assert yard.do("recover S6").send("S6", "open").ok
    assert not yard.last("S6").closed


def test_slow_late_and_wrong_clocks():
    yard = Yard().do("fail S6 slow 20", "fail S3 late 4", "fail S1 wrong_clock -3600", "fail S2 frozen_clock")
    yard.send("S6", "open", then_s=20)
    assert yard.last("S6").closed
    assert not yard.run(1).last("S6").closed
    lags = [yard.last(name).at - yard.last(name).ts for name in ("S3", "S1")]
    assert (lags, yard.last("S2").ts) == (pytest.approx([4, 3600]), 1)


def test_tags_local_control_and_shedding_show_and_block():
    yard = Yard().do("tag S6", "local S8", "shed S5")
    assert (yard.last("S6").tagged, yard.last("S8").local, yard.last("S5").load_shed) == (True, True, True)
    assert [yard.send(name, "open").ok for name in ("S6", "S8")] == [False, False]
    assert yard.do("untag S6", "close S5").send("S6", "open").ok
    assert yard.last("S5").load_shed is None


def test_taps_capacitors_generators_and_loads_obey_within_their_range():
    yard = Yard(active_network(), noise=0, start=12 * 3600)

    def moved_by(device, setting, read):
        before = read()
        assert yard.send(device, "set", setting, then_s=3).ok
        assert yard.last(device).setting == setting
        return read() - before

    assert moved_by(Device("tap", "R"), Setting(position=-2), lambda: yard.last("Sd").v_pu) == pytest.approx(
        -0.025, abs=0.003
    )
    assert moved_by(Device("capacitor", "C"), Setting(position=3), lambda: yard.last("Kr").q_kvar) < -280
    assert moved_by(GENERATOR, Setting(p_kw=200.0, q_kvar=0.0), lambda: yard.last("Ka").p_kw) == pytest.approx(
        500, rel=0.03
    )
    assert moved_by(Device("load", "La"), Setting(shed=0.5), lambda: yard.last("Ka").p_kw) == pytest.approx(
        -540, rel=0.03
    )
    assert moved_by(Device("load", "Ld"), Setting(shed=1.0), lambda: yard.last("Sd").p_kw) == pytest.approx(-300)
    assert yard.unsafe == []
    beyond = [
        (Device("tap", "R"), Setting(position=17)),
        (GENERATOR, Setting(p_kw=1001.0)),
        (Device("load", "La"), Setting(shed=1)),
    ]
    assert [yard.send(device, "set", setting).ok for device, setting in beyond] == [False] * 3
    assert yard.unsafe == ["range"] * 3


def test_a_generator_trips_in_the_dark_and_returns_after_unbroken_supply():
    data = cui9() | {"generators": [{"id": "G", "bus": "7", "p_kw": 3000, "q_kvar": 0, "reconnect_s": 60}]}
    yard = Yard(data, noise=0)
    assert yard.last("S6").p_kw == pytest.approx(2000, rel=0.01)
    yard.switch("-S6 +S6").run(40).switch("-S6 +S6").run(50)
    assert (yard.last(GENERATOR).connected, yard.last("S6").p_kw) == (False, pytest.approx(5000, rel=0.01))
    assert (yard.run(10).last(GENERATOR).connected, yard.last("S6").p_kw) == (True, pytest.approx(2000, rel=0.01))


def test_cold_load_grows_with_the_outage_and_decays():
    yard = Yard(cui9() | {"cold_load": {"peak": 2, "rise_s": 100, "decay_s": 200}}, noise=0)
    yard.switch("-S6").run(96).send("S6", "close", then_s=0.4)
    excess = 1 - math.exp(-1)
    assert yard.last("S6").p_kw == pytest.approx(5000 * (1 + excess), rel=0.02)
    yard.switch("-S6 +S6").run(192)
    assert yard.last("S6").p_kw == pytest.approx(5000 * (1 + excess / math.e), rel=0.03)


def test_loads_follow_their_profile_and_grow():
    yard = Yard(active_network(), noise=0, start=5 * 3600 - 10, utc_offset_h=1, report_s=1)
    at_night = yard.last("Ka").p_kw
    assert yard.run(12).last("Ka").p_kw - at_night == pytest.approx(1200 * 0.5, rel=0.02)
    assert yard.do("grow 2 Ld").last("Sd").p_kw == pytest.approx(600)


def test_a_switch_left_outside_moves_only_by_its_own_reports():
    yard = Yard(outside=[Device("switch", "S6")])
    assert (yard.send("S6", "open"), yard.reports("S6"), yard.opened) == (None, [], ["S7"])
    yard.feeder.follow(SwitchReport(yard.feeder.now, "S6", closed=False))
    yard.feeder.follow(SwitchReport(yard.feeder.now, "S5", closed=False))
    assert yard.feeder.dark_buses() == ["7"]


def test_flags_are_set_before_an_outside_breaker_can_have_tripped():
    yard = Yard(outside=[Device("switch", "S2")]).do("fault bus:5", then_s=0)
    assert {name for name, device in yard.feeder.devices.switches.items() if device.flag} >= {"S3", "S4"}


def test_an_outside_breaker_that_does_not_trip_is_backed_up():
    yard = Yard(outside=[Device("switch", "S2")], breaker_dead_s=()).do("fault bus:5", then_s=1)
    assert yard.opened == ["S7"]
    assert yard.run(0.2).opened == ["S1", "S7"]
