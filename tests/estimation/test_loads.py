import cmath
import random
import subprocess
import sys
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedermend.agent.control.effects import EstimateLoads
from feedermend.agent.control.events import SwitchReport
from feedermend.agent.estimation.loads import estimate_loads
from feedermend.agent.estimation.readings import QUANTITIES
from feedermend.agent.grid.demand import at_hour
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.validation import build_grid
from tests.support.active_network import active_network
from tests.support.metering import PQV, meter_values, with_loads
from tests.support.shared import grid_named

ACTIVE = build_grid(active_network())
BARAN = grid_named("baran33")


def estimated(grid, values, state=None, hour=None):
    state = state or grid.normal
    reports = tuple(SwitchReport(1.0, name, name not in state.opened, **found) for name, found in values.items())
    return estimate_loads(grid, EstimateLoads(1.0, state, reports, hour), 2.0)


@pytest.mark.parametrize("quantities", [PQV, ("i_a", "v_pu", "power_factor")])
def test_gross_demand_at_nominal_voltage_on_an_active_network(quantities):
    known = replace(
        ACTIVE.normal,
        taps={"T1": 2, "T2": 1, "R": 4},
        capacitors={"C": 2},
        generation_kva={"G": 900 + 100j},
        shed={"La": 0.25},
    )
    rng = random.Random(3)
    truth = with_loads(ACTIVE, lambda: rng.uniform(0.6, 1.4), known)
    result = estimated(ACTIVE, meter_values(ACTIVE, truth, quantities), known)
    assert (result.at, result.measured_at, result.bad) == (2.0, 1.0, ())
    assert result.load_kva == pytest.approx(truth.load_kva, abs=0.5)


def test_profiles_set_what_is_expected_at_the_hour():
    truth = at_hour(ACTIVE, ACTIVE.normal, 3)
    result = estimated(ACTIVE, meter_values(ACTIVE, truth, ("i_a",), ["Ka"]), hour=3)
    expected = {name: ACTIVE.demand_kva(truth, load) for name, load in ACTIVE.loads.items() if name in ("La", "Lb")}
    assert result.load_kva == pytest.approx(expected, rel=1e-3)


def test_a_tripped_generator_masks_nothing():
    state = replace(ACTIVE.normal, tripped_generators=frozenset({"G"}))
    assert estimated(ACTIVE, meter_values(ACTIVE, state), state).load_kva["Lb"] == pytest.approx(500 + 200j, abs=0.5)


@pytest.mark.parametrize("quantities", [("i_a",), ("i_a", "v_pu"), PQV])
@pytest.mark.parametrize("metered_share", [1.0, 0.2])
@pytest.mark.parametrize("name", ["baran33", "cui49", "tpc84"])
def test_noisy_and_sparse_meters_give_the_flows(name, metered_share, quantities):
    grid, rng = grid_named(name), random.Random(4)
    truth = with_loads(grid, lambda: 0.7 * rng.uniform(0.6, 1.4))
    switches = [s.id for s in grid.network.switches if s.clears_faults or rng.random() < metered_share]
    result = estimated(grid, meter_values(grid, truth, quantities, switches, rng))
    assert result.bad == ()
    assert all(kva.real >= 0 for kva in result.load_kva.values())
    true, found = (power_flow(grid, state) for state in (truth, replace(truth, load_kva=result.load_kva)))
    error = sum(abs(true.switch_a(switch) - found.switch_a(switch)) for switch in grid.switches)
    assert error < (0.02 if metered_share == 1 else 0.06) * sum(map(true.switch_a, grid.switches))


def test_noise_makes_no_demand_negative_and_adds_none():
    grid = grid_named("cui33_metered")
    truth = replace(grid.normal, load_kva={"L3": 0j, "L4": 0j})
    values = meter_values(grid, truth)
    values["S4"]["p_kw"] += 40
    result = estimated(grid, values)
    assert min(kva.real for kva in result.load_kva.values()) >= 0
    assert sum(result.load_kva.values()).real == pytest.approx(3715 - 180, abs=5)


def test_voltmeters_stuck_at_nominal_do_not_lighten_the_load():
    values = {name: {"v_pu": 1.0} for name in BARAN.switches}
    head = next(iter(values))
    values[head] |= meter_values(BARAN, BARAN.normal, ("i_a",), [head])[head]
    flow = power_flow(BARAN, replace(BARAN.normal, load_kva=estimated(BARAN, values).load_kva))
    assert min(flow.v_pu.values()) == pytest.approx(0.913, abs=0.01)


def test_a_wrong_voltmeter_is_named_and_a_drifting_busbar_is_not():
    values = meter_values(BARAN, BARAN.normal)
    for found in values.values():
        found["v_pu"] += 0.06
    values[wrong := list(values)[6]]["v_pu"] -= 0.1
    assert estimated(BARAN, values).bad == (wrong,)


def test_a_wild_ammeter_is_named():
    values = meter_values(BARAN, BARAN.normal, ("i_a",))
    wild = list(values)[6]
    values[wild]["i_a"] *= 100
    result = estimated(BARAN, values)
    assert result.bad == (wild,)
    assert result.load_kva == pytest.approx(with_loads(BARAN, lambda: 1).load_kva, rel=0.02)


def test_loads_of_which_nothing_is_known_are_left_out():
    assert estimated(BARAN, {name: {} for name in BARAN.switches}).load_kva == {}
    assert estimated(BARAN, {name: {"v_pu": 1.0} for name in BARAN.switches}).load_kva == {}
    assert estimated(BARAN, {name: {"i_a": 0.0, "v_pu": 1.0} for name in BARAN.switches}).load_kva == {}
    state = ACTIVE.normal.switched("Sb", closed=False)
    assert set(estimated(ACTIVE, meter_values(ACTIVE, state), state).load_kva) == set(ACTIVE.loads) - {"Lb"}


@settings(max_examples=120)
@given(
    st.sampled_from([ACTIVE, grid_named("cui14")]),
    st.lists(st.tuples(st.integers(0, 99), st.sampled_from(QUANTITIES), st.floats() | st.floats(-3e4, 3e4))),
    st.sets(st.integers(0, 99), max_size=3),
)
@pytest.mark.filterwarnings("error")
def test_junk_gives_finite_loads_or_none(grid, junk, moved):
    names = list(grid.switches)
    values = meter_values(grid, grid.normal)
    for index, quantity, value in junk:
        values[names[index % len(names)]][quantity] = value
    state = replace(grid.normal, opened=grid.normal.opened ^ {names[index % len(names)] for index in moved})
    assert all(cmath.isfinite(kva) and kva.real >= 0 for kva in estimated(grid, values, state).load_kva.values())


def test_importing_it_loads_no_scipy():
    code = "import sys, feedermend.agent.estimation.loads; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("factor", [1e-3, 1 / 3, -1])
def test_meters_that_share_a_wrong_unit_or_sign_lower_no_load(factor):
    values = meter_values(BARAN, BARAN.normal)
    wrong = {name: v | {"p_kw": v["p_kw"] * factor, "q_kvar": v["q_kvar"] * factor} for name, v in values.items()}
    assert estimated(BARAN, wrong).load_kva == {}
    light = with_loads(BARAN, lambda: 1 / 3)
    assert estimated(BARAN, meter_values(BARAN, light)).load_kva == pytest.approx(light.load_kva, abs=0.5)
