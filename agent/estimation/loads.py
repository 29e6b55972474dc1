"""The live agent's load estimate."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from statistics import median
from typing import Any

from ..control.effects import EstimateLoads
from ..control.events import LoadsEstimated, PoleReport, SwitchReport
from ..grid.demand import at_hour
from ..grid.model import Grid
from ..grid.network import Load
from ..grid.state import State
from ..grid.topology import connected
from .feeders import MeteredFeeder
from .levels import loads_behind_meters
from .readings import QUANTITIES, Measurement, Reading

_LEAST_FEEDER_LEVEL = 0.02  # below it the meters are more likely stuck at zero than the feeder empty
_DOUBTFUL_LEVEL = 0.5
_MOST_VOLTAGE_ERROR_PU = 0.05


def estimate_loads(grid: Grid, effect: EstimateLoads, at: float) -> LoadsEstimated:
    """Each load's own demand at nominal voltage, with what generators mask put back.

    It leaves out dead loads, and those behind no sound flow meter.
    """
    readings = [
        found for report in effect.reports if report.switch in grid.switches for found in _readings(grid, report)
    ]
    if not readings:
        return LoadsEstimated(at, effect.measured_at)
    # Only now, so that an agent whose devices measure nothing never loads scipy.
    from .estimator import prepare
    from .fitting import FeederFit

    state = effect.state if effect.hour is None else at_hour(grid, effect.state, effect.hour, effect.hour)
    state, feeders, rejected = prepare(grid, state, readings, None if grid.unbalanced else _read(grid, state, readings))
    bad = {rejection.switch for rejection in rejected}
    if grid.unbalanced:
        return LoadsEstimated(at, effect.measured_at, *_by_phase(grid, state, feeders, bad))
    load_kva: dict[str, complex] = {}
    for feeder in feeders:
        # Voltmeters that read high would move load towards the source, and make a plan look safer than it is.
        flows = [measurement for measurement in feeder.measurements if measurement.quantity != "v_pu"]
        if not flows:
            continue
        fit = FeederFit(grid, state, replace(feeder, measurements=flows))
        solved = fit.run()
        bad.update(measurement.switch for measurement, _ in fit.rejected)
        if not solved:
            continue
        fit.forbid_negative_demand()
        bad.update(_odd_voltmeters(grid, feeder.measurements, fit.node_v()))
        fitted, metered = fit.load_kva(), loads_behind_meters(grid, replace(feeder, measurements=fit.trusted()))
        found = {load.id: _with_nominal_signs(load, fitted[load.id]) for load in metered}
        expected_kva = sum(abs(grid.demand_kva(state, load)) for load in metered)
        found_kva = sum(map(abs, found.values()))
        if found_kva < _LEAST_FEEDER_LEVEL * expected_kva:
            continue
        if found_kva < _DOUBTFUL_LEVEL * expected_kva and _voltmeters_disprove(grid, state, feeder):
            bad.update(measurement.switch for measurement in flows)
        else:
            load_kva.update(found)
    return LoadsEstimated(at, effect.measured_at, load_kva, tuple(sorted(bad)))


def _read(grid: Grid, state: State, readings: list[Reading]) -> set[int]:
    """The zones of the feeders that these are from."""
    sides = (grid.switch_zones[found.switch][: 1 if found.switch in state.opened else 2] for found in readings)
    return set(connected(grid, state.opened, chain.from_iterable(sides), past_stiff=bool(state.lost_sources)))


def _readings(grid: Grid, report: SwitchReport) -> Iterator[Reading]:
    """A quantity that comes by phase is not also taken for the whole switch."""
    by_phase = [(pole.phase, _measured(pole)) for pole in report.poles or ()] if grid.unbalanced else []
    told = {name for _, values in by_phase for name in values}
    whole = {name: value for name, value in _measured(report).items() if name not in told}
    return (Reading(report.switch, phase=phase, **values) for phase, values in [(None, whole), *by_phase] if values)


def _measured(said: SwitchReport | PoleReport) -> dict[str, Any]:
    return {name: value for name in QUANTITIES if (value := getattr(said, name, None)) is not None}


def _by_phase(
    grid: Grid, state: State, feeders: list[MeteredFeeder], bad: set[str]
) -> tuple[dict[str, complex], tuple[str, ...]]:
    from .by_phase import fit_by_phase

    fit = fit_by_phase(grid, state, (measurement for feeder in feeders for measurement in feeder.measurements))
    loads = {name: _with_nominal_signs(grid.loads[name], kva) for name, kva in fit.load_kva.items()} if fit else {}
    return loads, tuple(sorted(bad.union(measurement.switch for measurement, _ in (fit.rejected if fit else ()))))


def _voltmeters_disprove(grid: Grid, state: State, feeder: MeteredFeeder) -> bool:
    """Flow meters that all give one phase's power look like a light load, and only the voltage drops tell."""
    from .fitting import FeederFit
    from .plausibility import ModelCheck

    if all(measurement.quantity != "v_pu" for measurement in feeder.measurements):
        return False
    fit = FeederFit(grid, state, feeder)
    solved = fit.run()
    return bool(fit.rejected or not solved) and bool(ModelCheck(grid, state).slips(fit, solved=solved))


def _odd_voltmeters(grid: Grid, measurements: list[Measurement], node_v: Mapping[int, complex]) -> Iterator[str]:
    """An error that most of them share is the busbar's drift, and not theirs."""
    voltages = [measurement for measurement in measurements if measurement.quantity == "v_pu"]
    errors = {found.switch: found.value - abs(node_v[grid.switch_nodes[found.switch][0]]) for found in voltages}
    drift = median([0.0, *errors.values()])
    return (switch for switch, error in errors.items() if abs(error - drift) > _MOST_VOLTAGE_ERROR_PU)


def _with_nominal_signs(load: Load, kva: complex) -> complex:
    """A plan must not count on a consumer to give power back."""
    return complex(0.0 if kva.real < 0 <= load.p_kw else kva.real, 0.0 if kva.imag < 0 <= load.q_kvar else kva.imag)
