import re

import pytest

from feedermend.agent.errors import InputError
from feedermend.agent.grid.state import Device
from feedermend.sim.scenario import read_scenario
from feedermend.sim.stimuli import BusTrip, DeviceTag, Fail, Fault, Inhibit, LoadGrowth, LoadShed, Repair, SetRelay
from feedermend.sim.stimulus_text import stimulus_from_text
from tests.support.shared import CHECKOUT, grid_named


@pytest.mark.parametrize(
    ("line", "stimulus"),
    [
        ("FAULT bus:5", Fault("bus:5")),
        ("fault 'line:a b' ohm=20 clears_after=2", Fault("line:a b", 2, 20)),
        ("repair", Repair()),
        ("bustrip 1", BusTrip("1")),
        ("relay S9 600", SetRelay("S9", 600)),
        ("release", Inhibit(on=False)),
        ("shed S2 target_only=true", LoadShed("S2", target_only=True)),
        ("fail tap:T1 slow 3", Fail(Device("tap", "T1"), "slow", 3)),
        ("untag switch:tap:1", DeviceTag(Device("switch", "tap:1"), on=False)),
        ("grow 1.5 L2 L3", LoadGrowth(1.5, ("L2", "L3"))),
        ('{"do": "fail", "device": 7, "mode": "stuck"}', Fail(Device("switch", "7"), "stuck")),
    ],
)
def test_lines(line, stimulus):
    assert stimulus_from_text(line, "input") == stimulus


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "write it like"),
        ("explode S1", "'explode' is not something to do"),
        ("fault", "place: is missing"),
        ("open S1 S2", "one too many"),
        ("fail S1 wobbly", "mode: should be 'stuck'"),
        ("grow nan", "factor"),
        ("relay S9 0", "trip_a"),
        ('{"do": "fault", "plaice": "bus:1"}', "plaice: is not a known key"),
        ('{"do": ', "ends too soon"),
        ("x" * 20_000, "longer than the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_lines(line, cause):
    with pytest.raises(InputError, match=cause):
        stimulus_from_text(line, "input")


def test_the_scenario_in_the_docs_is_read(tmp_path):
    page = (CHECKOUT / "docs" / "hardware-in-the-loop.md").read_text(encoding="utf-8")
    (path := tmp_path / "drill.toml").write_text(
        re.search(r"```toml\n(format = 1.*?)```", page, re.DOTALL)[1], "utf-16"
    )
    scenario = read_scenario(path, grid_named("cui9"))
    assert (scenario.outside, scenario.end_s, scenario.settings.report_s) == ((Device("switch", "S5"),), 120, 1)
    assert scenario.events[:2] == ((0, Fail(Device("switch", "S4"), "stuck")), (10, Fault("bus:5")))


def test_every_problem_of_a_scenario_is_named(tmp_path):
    path = tmp_path / "drill.json"
    events = '[{"at_s": 1, "do": "fault", "place": "bus:55"}, {"at_s": 2, "do": "tag"}]'
    path.write_text(f'{{"format": 1, "outside": ["S99"], "events": {events}}}')
    with pytest.raises(InputError) as caught:
        read_scenario(path, grid_named("cui9"))
    assert [problem.place for problem in caught.value.problems] == ["event 1", "event 2, device", "outside"]
    path.write_text('{"format": 2}')
    with pytest.raises(InputError, match="upgrade"):
        read_scenario(path, grid_named("cui9"))
