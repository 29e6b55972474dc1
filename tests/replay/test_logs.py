"""What the agent makes of an event log."""

import json
import re

import pytest

from feedermend.adapters.files.networks import load_grid
from feedermend.adapters.replay.replay import replay
from feedermend.agent.control.events import SwitchReport
from feedermend.agent.grid.validation import build_grid
from feedermend.agent.restoration.planner import plan_restoration
from feedermend.agent.restoration.request import Options, after_faults
from feedermend.sim.feeder import SimulatedFeeder
from feedermend.sim.random_networks import random_grid
from feedermend.sim.settings import SimSettings
from feedermend.sim.stimuli import Fault
from tests.support.cli import cli_json, run_cli
from tests.support.shared import CHECKOUT, grid_named, network_data, shared_file

START = 1_740_000_000
FLAGS = "0 S1 fault 1; 0 S2 fault 1; 0 S3 fault 1; 0 S4 fault 1"
LOCKOUT = "0 S2 closed 0; 0 S2 lockout 1"
AT_BUS_5 = f"{FLAGS}; {LOCKOUT}"
HEALING = ["open S4", "close S2", "open S5", "open S8", "close S7", "close S8"]
DAY = 86_400


def later(rows, seconds):
    return re.sub(r"(^|; )([\d.]+)", lambda found: f"{found[1]}{float(found[2]) + seconds}", rows)


@pytest.fixture
def played(tmp_path):
    def played(rows, grid=None, **options):
        lines = (f"{START + float(at)},{','.join(rest)}" for at, *rest in map(str.split, rows.split(";")))
        (tmp_path / "log.csv").write_text("\n".join(["time,device,point,value", *lines]))
        return replay(grid or grid_named("cui9"), tmp_path / "log.csv", **options)

    return played


@pytest.mark.parametrize(
    "rows",
    [
        AT_BUS_5,
        f"{LOCKOUT}; {FLAGS}",
        f"{FLAGS}; 0.1 S2 closed 0",  # no lockout point
        f"0 S3 fault 1; 0 S4 fault 1; {LOCKOUT}",  # no flags of the breakers
        f"{LOCKOUT}; 1 S4 fault 1; 2 S1 fault 1; 3 S2 fault 1; 30 S3 fault 1",
        f"1 S1 fault 1; 2 S2 fault 1; 3 S3 fault 1; 4 S4 fault 1; {later(LOCKOUT, 6)}",
        f"{FLAGS}; 0.05 S2 closed 0; {later(FLAGS.replace(' 1', ' 0'), 0.1)}; 3 S2 lockout 1",  # pickups that drop out
        f"0 S1 closed 1; 0 S2 closed 1; 0 S2 lockout 0; 0 S7 closed 0; {later(AT_BUS_5, 400 * DAY)}",
        f"0 S8 fault 1; {later(AT_BUS_5, 3600)}",  # an old flag elsewhere
        f"0 S1 p_kw 31000; 0 S1 q_kvar 14000; 0 S3 v_pu 0.96; {later(AT_BUS_5, 20)}",
    ],
)
def test_the_fault_is_found_however_the_log_tells_it(played, rows):
    (incident,) = played(rows).incidents
    assert (incident.faulted_buses, incident.tripped, list(map(str, incident.steps))) == (("5",), ("S2",), HEALING)


def test_a_month_of_readings_gives_the_loads_from_just_before_the_fault(played):
    def readings(at, share):
        return f"{at} S1 p_kw {30_000 * share}; {at} S1 q_kvar {12_000 * share}; {at} S1 v_pu 1"

    month = "; ".join(readings(at, 1) for at in range(0, 30 * DAY - 900, 900))
    (incident,) = played(f"{month}; {readings(30 * DAY - 600, 0.5)}; {later(AT_BUS_5, 30 * DAY)}").incidents
    assert incident.outage.peak_kw == pytest.approx(12_500, rel=0.05)


def test_a_flag_that_was_set_long_before_widens_the_area(played):
    (incident,) = played(f"0 S5 fault 1; {later(AT_BUS_5, 3600)}").incidents
    assert incident.faulted_buses == ("5", "6")
    assert incident.doubts


def test_a_successful_reclose_and_planned_switching_are_no_incidents(played):
    found = played(f"{FLAGS}; 0.1 S2 closed 0; 1 S2 closed 1; 900 S5 closed 0")
    assert (found.incidents, len(found.momentary)) == ((), 1)
    assert "not taken for a fault: S5 opened" in found.notes[-1]


def test_the_plan_starts_from_the_logs_positions_and_tags(played):
    (incident,) = played(f"0 S4 tagged 1; {later(AT_BUS_5, 100)}").incidents
    assert incident.faulted_buses == ("5",)
    assert "open S3" in map(str, incident.steps)
    assert "S4" not in {step.device.id for step in incident.steps}
    moved = "0 S1 closed 1; 0 S2 closed 1; 0 S6 closed 0; 0 S7 closed 1"
    (incident,) = played(f"{moved}; {later(AT_BUS_5, 100)}").incidents
    assert incident.outage.peak_kw == 20_000


def test_energy_and_customer_minutes_beside_the_agents(played):
    data = network_data("cui9")
    for load in data["loads"]:
        load["customers"] = 100
    by_hand = "1800 S4 closed 0; 1800 S2 closed 1; 7200 S2 closed 0; 7200 S4 closed 1; 7200 S2 closed 1"
    (incident,) = played(f"{AT_BUS_5}; {by_hand}", build_grid(data)).incidents
    assert not incident.ongoing
    assert incident.outage.energy_not_supplied_kwh == pytest.approx(25_000 * 0.5 + 15_000 * 1.5)
    assert incident.outage.customer_minutes == pytest.approx(500 * 30 + 300 * 90)
    on_the_way_kw = 25_000 + 25_000 + 15_000 + 15_000 + 20_000 + 20_000
    agents_kwh = (on_the_way_kw * 5 + 5000 * (7200 - 30)) / 3600
    assert incident.comparison.agent.energy_not_supplied_kwh == pytest.approx(agents_kwh, rel=1e-4)
    assert (incident.comparison.actual_done_s, incident.comparison.same_steps) == (7200, False)
    assert [operation.by for operation in incident.operations] == ["protection", *["others"] * 5]


def test_energy_follows_the_load_profile(played):
    data = network_data("cui9") | {"profiles": [{"id": "p", "hourly": [1] * 22 + [0.5] * 2}]}
    for load in data["loads"]:
        load["profile"] = "p"
    (incident,) = played(f"{AT_BUS_5}; 7200 S1 v_pu 1", build_grid(data)).incidents  # from 21:20
    assert incident.ongoing
    assert incident.outage.energy_not_supplied_kwh == pytest.approx(25_000 * (40 + 80 * 0.5) / 60)


def test_the_same_steps_by_hand_are_recognised(played):
    steps = (f"{60 * n} {step.split()[1]} closed {int(step.startswith('close'))}" for n, step in enumerate(HEALING, 1))
    (incident,) = played(f"{AT_BUS_5}; {'; '.join(steps)}").incidents
    assert (incident.comparison.same_steps, incident.comparison.actual_done_s) == (True, 360)
    assert list(map(str, incident.steps)) == HEALING


@pytest.mark.parametrize("reset", [True, False])
def test_faults_days_apart_are_incidents_of_their_own(played, reset):
    repaired = "3600 S2 closed 1" + (f"; {later(FLAGS.replace(' 1', ' 0'), 3700)}" if reset else "")
    second = "0 S9 fault 1; 0 S9 closed 0; 0 S9 lockout 1; 600 S9 closed 1"
    found = played(f"{AT_BUS_5}; {repaired}; {later(second, 3 * DAY)}; {later(AT_BUS_5, 9 * DAY)}")
    assert [incident.faulted_buses for incident in found.incidents] == [("5",), ("9",), ("5",)]
    assert [incident.outage.energy_not_supplied_kwh for incident in found.incidents] == [
        25_000,
        pytest.approx(10_000 / 6),
        0,
    ]


def test_a_second_fault_before_the_first_is_repaired(played):
    second = f"0 S1 fault 1; 0 S2 fault 1; {LOCKOUT}"
    mended = f"60 S4 closed 0; 70 S2 closed 1; {later(FLAGS.replace('fault 1', 'fault 0'), 100)}"
    first, then = played(f"{AT_BUS_5}; {mended}; {later(second, 3600)}").incidents
    assert (first.faulted_buses, then.faulted_buses, first.ended_at) == (("5",), ("3",), then.began_at)
    assert (first.outage.left_kw, then.outage.left_kw, list(map(str, first.steps))) == (15_000, 25_000, HEALING)


@pytest.mark.parametrize("apart_s", [1, 3600])
def test_faults_on_different_feeders_are_counted_apart(played, apart_s):
    second = "0 S9 fault 1; 0 S9 closed 0; 0 S9 lockout 1"
    first, other = played(f"{AT_BUS_5}; {later(second, apart_s)}; 7200 S1 v_pu 1").incidents
    assert (first.faulted_buses, other.faulted_buses, first.ongoing) == (("5",), ("9",), True)
    assert (first.outage.left_kw, other.outage.left_kw) == (25_000, 10_000)
    assert [str(operation.step) for operation in other.operations] == ["open S9"]


def test_a_lost_source(played):
    (incident,) = played(
        "0 S1 v_pu 1; 0 S9 v_pu 1; 100 S1 v_pu 0; 100 S9 v_pu 0; 400 S1 v_pu 1; 400 S9 v_pu 1"
    ).incidents
    assert incident.faults == ("source:1",)
    assert incident.outage.energy_not_supplied_kwh == pytest.approx(40_000 * 300 / 3600, rel=0.05)


def test_settings_change_what_it_would_have_done(played):
    (incident,) = played(AT_BUS_5, settings={"policy": {"interrupt_healthy": False}}).incidents
    assert incident.plan.unserved_kw == 15_000


@pytest.mark.parametrize("seed", range(4))
def test_the_simulators_log_of_each_fault_gives_its_zone_and_the_planners_result(tmp_path, seed):
    grid = random_grid(seed, 12)
    for zone in (zone for zone in grid.zones if not zone.sources):
        feeder = SimulatedFeeder(grid, SimSettings(latency_s=0.3, directional_share=0.5), seed=seed, start=START)
        feeder.inject(Fault(zone.label), at=START + 30)
        known, rows = {}, []
        for report in (said for said in feeder.advance(START + 40) if isinstance(said, SwitchReport)):
            for point in ("closed", "fault", "direction", "lockout"):
                if known.setdefault((report.switch, point), value := getattr(report, point)) != value:
                    known[report.switch, point] = value
                    rows.append({"time": report.at, "device": report.switch, "point": point, "value": value})
        (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, rows)))
        (incident,) = replay(grid, tmp_path / "log.jsonl", settings={"planner": {"budget_s": 60}}).incidents
        assert incident.faults == (zone.label,)
        assert incident.plan.unserved_kw == pytest.approx(
            plan_restoration(grid, after_faults(grid, [zone.label], options=Options(budget_s=60))).unserved_kw
        )


def test_the_example_in_the_docs(tmp_path):
    page = (CHECKOUT / "docs" / "replay.md").read_text(encoding="utf-8")
    (log := tmp_path / "events.csv").write_text(re.search(r"```csv\n(.*?)```", page, re.DOTALL)[1])
    (mapping := tmp_path / "site.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1], "utf-8")
    (incident,) = cli_json("replay", "cui9", log, "--report", tmp_path / "report.html")["incidents"]
    assert incident["id"] in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "is one of the inputs" in run_cli("replay", "cui9", log, "--report", log).stderr
    assert (incident["faulted_buses"], incident["steps"][0]["switch"]) == (["5"], "S4")
    assert re.search(r"```text\n(.*?)```", page, re.DOTALL)[1] in run_cli("replay", "cui9", log).stdout
    refused = run_cli("replay", "cui9", log, "--mapping", mapping)
    assert (refused.returncode, "has no header row" in refused.stderr) == (2, True), refused.stderr


def test_a_spur_with_no_indicator_beside_the_flagged_path_is_not_suspect(played):
    data = network_data("cui9")
    data["buses"].append({"id": "spur"})
    data["lines"].append({"id": "spur", "from": "3", "to": "spur", "r_ohm": 0.1, "x_ohm": 0.1})
    data["switches"].append({"id": "F", "bus": "3", "line": "spur", "kind": "fuse", "closed": True})
    (incident,) = played(AT_BUS_5, build_grid(data)).incidents
    assert (incident.faulted_buses, list(map(str, incident.steps))) == (("5",), HEALING)


@pytest.mark.parametrize("log", [f"case{case}_{timing}.csv" for case in range(1, 6) for timing in ("trip", "prompt")])
def test_the_irish_trial_restores_as_much_with_its_fuses_as_without(log):
    folder = shared_file("foreign/irish_trial")
    detailed, plain = (
        replay(load_grid(folder / name), folder / log).incidents for name in ("e11.json", "e11_scada.json")
    )
    assert [incident.plan.unserved_kw for incident in detailed] == pytest.approx([plain[0].plan.unserved_kw])
