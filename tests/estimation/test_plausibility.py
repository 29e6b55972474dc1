"""Meters that are all wrong alike."""

from dataclasses import replace

import pytest

from feedermend import api
from feedermend.agent.estimation.estimator import estimate_state
from feedermend.agent.estimation.readings import Reading
from feedermend.agent.grid.flow.powerflow import power_flow
from tests.support.cli import run_cli
from tests.support.metering import PQV, meter_values, with_loads
from tests.support.shared import CHECKOUT, grid_named, network_data

SAMPLES = CHECKOUT / "tests/files/samples"
GRID = grid_named("baran33")


def readings(state=GRID.normal, quantities=PQV, grid=GRID, switches=None, **factors):
    return [
        Reading(name, **{quantity: value * factors.get(quantity, 1) for quantity, value in values.items()})
        for name, values in meter_values(grid, state, quantities, switches).items()
    ]


@pytest.mark.parametrize(("name", "cause"), [("in_MW", "likely in MW"), ("reversed", "likely of reversed sign")])
def test_the_command_names_the_unit_or_sign_and_keeps_the_voltmeters(name, cause):
    network, measurements = SAMPLES / "two_meters.json", SAMPLES / f"two_meters_{name}.csv"
    shown = run_cli("estimate", network, measurements).stdout
    assert (cause in shown, "FAILS" in shown, "passes" in shown) == (True, True, False)
    estimate = api.estimate(api.load(network), measurements)
    assert {found.quantity for found in estimate.rejected} == {"p_kw", "q_kvar"}
    assert (estimate.consistent, estimate.v_pu["b"]) == (False, pytest.approx(0.957, abs=0.002))


@pytest.mark.parametrize(
    ("quantities", "factors", "cause"),
    [
        (PQV, {"p_kw": 1e3, "q_kvar": 1e3}, "in W and var"),
        (PQV, {"p_kw": 1e-3}, "in MW,"),
        (PQV, {"q_kvar": 1e-3}, "in Mvar,"),
        (PQV, {"p_kw": -1}, "reversed sign"),
        (PQV, {"p_kw": 1 / 3, "q_kvar": 1 / 3}, "one phase"),
        (PQV, {"v_pu": 12.66}, "in kV"),
        (PQV, {"v_pu": 100}, "in percent"),
        (PQV, {"v_pu": 3**-0.5}, "phase to neutral"),
        (("p_kw", "q_kvar"), {"p_kw": -1, "q_kvar": -1}, "reversed sign"),
        (("p_kw",), {"p_kw": 1e-3}, "in MW,"),
        (("i_a", "power_factor", "v_pu"), {"i_a": 1e-3}, "in kA"),
    ],
)
def test_a_shared_slip_is_named_and_only_its_readings_go(quantities, factors, cause):
    estimate = estimate_state(GRID, readings(quantities=quantities, **factors))
    assert (estimate.consistent, cause in estimate.doubts[0]) == (False, True), estimate.doubts
    assert {found.quantity for found in estimate.rejected} == factors.keys()
    assert estimate.v_pu == pytest.approx(power_flow(GRID, GRID.normal).v_pu, abs=0.003)


@pytest.mark.parametrize("level", [0.03, 0.33, 2.0, -0.8])
def test_real_demand_far_from_the_model_raises_no_doubt(level):
    """At -0.8, generation that the model lacks turns every flow round, and the voltmeters bear that out."""
    estimate = estimate_state(GRID, readings(with_loads(GRID, lambda: level)))
    assert (estimate.doubts, estimate.bad) == ((), ())


def test_a_generator_in_the_model_may_turn_the_flow_either_way():
    grid = api.from_dict(network_data("cui4") | {"generators": [{"id": "G", "bus": "3", "p_kw": 30_000, "q_kvar": 0}]})
    for state in (grid.normal, replace(grid.normal, tripped_generators=frozenset("G"))):
        assert estimate_state(grid, readings(state, ("p_kw", "q_kvar"), grid)).doubts == ()


def test_a_fit_that_needed_most_voltmeters_thrown_out_is_no_pass():
    wild = [replace(r, v_pu=0.6 + 0.5 * (number * 0.618 % 1)) for number, r in enumerate(readings())]
    estimate = estimate_state(GRID, wild)
    assert not replace(estimate, objective=0.0).consistent
    assert (estimate.consistent, "voltages were rejected" in estimate.doubts[0]) == (False, True)


def test_one_meter_in_a_wrong_unit_is_named_and_is_no_doubt_of_the_rest():
    first, second, *rest = readings()
    estimate = estimate_state(GRID, [first, replace(second, p_kw=second.p_kw * 1000), *rest])
    assert (estimate.consistent, estimate.bad) == (True, (second.switch,))
    assert "perhaps in W" in estimate.rejected[0].reason
