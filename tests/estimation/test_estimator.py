import csv
import random
from dataclasses import replace

import pytest

from feedermend.adapters.files.measurements import read_measurements
from feedermend.agent.errors import InputError
from feedermend.agent.estimation.estimator import estimate_state
from feedermend.agent.estimation.readings import Reading
from feedermend.agent.grid.flow.powerflow import power_flow
from tests.support.cli import cli_json, run_cli
from tests.support.metering import PQV, meter_values, with_loads
from tests.support.shared import CHECKOUT, grid_named

THESIS = CHECKOUT / "networks/measurements/cui_table9_measurements.csv"
GRID = grid_named("cui33_metered")
READINGS, _ = read_measurements(THESIS, GRID)


def readings_of(grid, state, *arguments, **options):
    return [Reading(name, **values) for name, values in meter_values(grid, state, *arguments, **options).items()]


def spoiled(switch, quantity, change, readings=READINGS):
    return [replace(r, **{quantity: change(getattr(r, quantity))}) if r.switch == switch else r for r in readings]


def test_it_matches_the_thesis():
    result = cli_json("estimate", "cui33_metered", THESIS)
    assert result["objective"] == pytest.approx(23.98, abs=0.01)
    assert (result["degrees_of_freedom"], result["bad"], result["assumed_loads"]) == (32, [], [])
    with THESIS.with_name("cui_table11_voltages.csv").open() as file:
        published = {row["bus"]: float(row["v_pu"]) for row in csv.DictReader(file)}
    assert {bus: result["v_pu"][bus] for bus in published} == pytest.approx(published, abs=0.0005)


def test_the_command_names_a_spoiled_measurement(tmp_path):
    (tmp_path / "m.csv").write_text(THESIS.read_text().replace("0.9431", "0.99"))
    done = run_cli("estimate", "cui33_metered", tmp_path / "m.csv")
    assert "Rejected: S7 v_pu = 0.99" in done.stdout
    assert "passes the chi-square test" in done.stdout


@pytest.mark.parametrize(
    ("quantity", "change"),
    [
        ("v_pu", lambda v: v - 0.05),
        ("v_pu", lambda v: 0.0),
        ("p_kw", lambda p: -p),
        ("p_kw", lambda p: p * 1000),
        ("p_kw", lambda p: p * 2 + 500),
        ("q_kvar", lambda q: q * 10 + 500),
        ("q_kvar", lambda q: float("nan")),
    ],
)
def test_any_one_spoiled_measurement_is_named_and_does_no_harm(quantity, change):
    clean = estimate_state(GRID, READINGS)
    for switch in ("S1", "S2", "S7", "S17", "S22", "S29"):
        estimate = estimate_state(GRID, spoiled(switch, quantity, change))
        assert estimate.bad == (switch,)
        assert estimate.consistent
        assert estimate.v_pu == pytest.approx(clean.v_pu, abs=0.002)


def test_several_spoiled_measurements_are_named():
    readings = spoiled("S4", "p_kw", lambda p: 3 * p, spoiled("S20", "v_pu", lambda v: 0.9))
    assert set(estimate_state(GRID, spoiled("S12", "q_kvar", lambda q: 5e4, readings)).bad) == {"S4", "S12", "S20"}


def test_a_load_far_from_nominal_is_not_blamed_on_the_meters():
    state = replace(GRID.normal, load_kva={"L9": 900 + 100j, "L20": -300 + 0j})
    estimate = estimate_state(GRID, readings_of(GRID, state))
    assert estimate.bad == ()
    assert {name: estimate.load_kva[name] for name in state.load_kva} == pytest.approx(state.load_kva, abs=0.5)


@pytest.mark.parametrize("quantities", [PQV, ("v_pu", "i_a", "power_factor")])
@pytest.mark.parametrize("name", ["cui33_metered", "baran33"])
def test_full_metering_needs_no_nominal_loads(name, quantities):
    grid, rng = grid_named(name), random.Random(1)
    state = with_loads(grid, lambda: complex(rng.uniform(0.5, 1.5), rng.uniform(-0.2, 0.2)))
    estimate = estimate_state(grid, readings_of(grid, state, quantities))
    assert estimate.load_kva == pytest.approx(state.load_kva, abs=0.1)
    assert estimate.v_pu == pytest.approx(power_flow(grid, state).v_pu, abs=1e-5)
    assert (estimate.bad, estimate.assumed_loads) == ((), ())


def test_one_meter_is_shared_out_by_nominal_load():
    state = with_loads(GRID, lambda: 0.6)
    estimate = estimate_state(GRID, readings_of(GRID, state, switches=["S1"]))
    assert estimate.load_kva == pytest.approx(state.load_kva, rel=1e-3)
    assert len(estimate.assumed_loads) == 32


def test_with_no_meter_it_is_the_power_flow():
    assert estimate_state(GRID, []).v_pu == pytest.approx(power_flow(GRID, GRID.normal).v_pu, abs=1e-6)


@pytest.mark.parametrize("told", [True, False])
def test_a_dead_section(told):
    state = GRID.normal.switched("S25", closed=False)
    estimate = estimate_state(GRID, readings_of(GRID, state), state if told else None)
    live = power_flow(GRID, state).v_pu
    assert {bus: v for bus, v in estimate.v_pu.items() if v} == pytest.approx(live, abs=1e-5)
    assert estimate.v_pu["30"] == 0
    assert estimate.bad == ()
    assert bool(estimate.notes) != told


def test_flow_through_an_open_switch_is_named():
    assert "S32" in estimate_state(GRID, READINGS, GRID.normal.switched("S32", closed=False)).bad


def test_many_meters_overrule_the_source_voltage():
    estimate = estimate_state(GRID, [replace(reading, v_pu=reading.v_pu + 0.03) for reading in READINGS])
    assert estimate.bad == ()
    assert estimate.v_pu["0"] == pytest.approx(1.03, abs=0.004)
    assert "source 0" in estimate.notes[0]


def test_noise_seldom_convicts_and_the_objective_follows_its_law():
    rng = random.Random(2)
    exact = readings_of(GRID, GRID.normal)
    estimates = [
        estimate_state(
            GRID,
            [
                Reading(
                    r.switch, rng.gauss(r.v_pu, 0.005), None, rng.gauss(r.p_kw, 5), rng.gauss(r.q_kvar, 5), sigma_kw=5
                )
                for r in exact
            ],
        )
        for _ in range(50)
    ]
    assert sum(bool(estimate.bad) for estimate in estimates) <= 2
    assert sum(estimate.objective for estimate in estimates) / 50 == pytest.approx(32, abs=3.5)


def test_a_file_from_a_european_spreadsheet(tmp_path):
    body = THESIS.read_text().split("\n", 1)[1].replace(",", ";").replace(".", ",").lower()
    header = "Mesures été\n\nSwitch;P (kW);Q (kvar);V (pu);Sigma kW;Sigma V pu\n"
    (tmp_path / "m.csv").write_text(header + body, encoding="utf-16")
    assert read_measurements(tmp_path / "m.csv", GRID) == (READINGS, GRID.normal)


def test_a_file_may_give_positions(tmp_path):
    (tmp_path / "m.csv").write_text("switch,i_a,closed\nS1,150,closed\nS25,0,open\n")
    assert read_measurements(tmp_path / "m.csv", GRID)[1].opened == {"S25"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("switch,p_kw\nS99,1", "row 2, switch: there is no switch 'S99'"),
        ("switch,p_kw\nS1,1\nS1,2", "row 3, switch: 'S1' is also in row 2"),
        ("switch,p_kw,sigma_kw\nS1,1,0", "row 2, sigma_kw"),
        ("switch,q_kvr,v_pu\nS1,1,1", "'q_kvr' is unknown"),
        ("switch,p_kw,v_pu\n,MW,pu\nS1,1,1\nTotal,1,1", "(?s)row 2.*row of units.*row 4.*row of totals"),
        ("switch,p_kw\n", "no measurement"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_measurements(tmp_path / "m.csv", GRID)
