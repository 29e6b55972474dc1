"""The live agent's load estimate."""

from ..control.effects import EstimateLoads
from ..control.events import LoadsEstimated
from ..grid.demand import at_hour
from ..grid.model import Grid
from ..grid.network import Load
from .readings import QUANTITIES, Reading

_SOURCE_SIGMA_PU = 0.01  # a real busbar drifts from the file's voltage, and that must not pass for lighter load
_LEAST_FEEDER_LEVEL = 0.02  # below it the meters are more likely stuck at zero than the feeder empty


def estimate_loads(grid: Grid, effect: EstimateLoads, at: float) -> LoadsEstimated:
    """Each load's own demand at nominal voltage, with what generators mask put back.

    It leaves out the loads of which the reports say nothing: dead ones, and those on a feeder with no usable meter.
    """
    readings = [
        Reading(report.switch, **values)
        for report in effect.reports
        if report.switch in grid.switches
        and (values := {name: value for name in QUANTITIES if (value := getattr(report, name)) is not None})
    ]
    if not readings:
        return LoadsEstimated(at, effect.measured_at)
    # Only now, so that an agent whose devices measure nothing never loads scipy.
    from .estimator import prepare
    from .fitting import FeederFit

    state = effect.state if effect.hour is None else at_hour(grid, effect.state, effect.hour, effect.hour)
    state, feeders, rejected = prepare(grid, state, readings)
    bad = {rejection.switch for rejection in rejected}
    load_kva: dict[str, complex] = {}
    for feeder in feeders:
        if not feeder.measurements:
            continue
        fit = FeederFit(grid, state, feeder, _SOURCE_SIGMA_PU)
        solved = fit.run()
        bad.update(measurement.switch for measurement, _ in fit.rejected)
        if not solved or len(fit.rejected) == len(feeder.measurements):
            continue
        fit.forbid_negative_demand()
        found = {load: _with_nominal_signs(grid.loads[load], kva) for load, kva in fit.load_kva().items()}
        expected_kva = sum(abs(grid.demand_kva(state, load)) for load in feeder.loads)
        if sum(map(abs, found.values())) >= _LEAST_FEEDER_LEVEL * expected_kva:
            load_kva.update(found)
    return LoadsEstimated(at, effect.measured_at, load_kva, tuple(sorted(bad)))


def _with_nominal_signs(load: Load, kva: complex) -> complex:
    """A plan must not count on a consumer to give power back."""
    return complex(0.0 if kva.real < 0 <= load.p_kw else kva.real, 0.0 if kva.imag < 0 <= load.q_kvar else kva.imag)
