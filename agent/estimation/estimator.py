"""State estimation from switch measurements (Cui 2018, chapter 6).

power-grid-model's estimator is not used: it refuses a network that is only partly observable, needs an angle
with every current, and gives no residual variances to find bad data with.
"""

import cmath
import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from ..grid.model import Grid
from ..grid.phases.conductors import conductors
from ..grid.phases.margins import margins
from ..grid.state import State
from ..grid.topology import trace
from .bad_data import chi_square_limit
from .by_phase import fit_by_phase
from .feeders import MeteredFeeder, split_into_feeders, without_dead_sections
from .fitting import FeederFit
from .plausibility import ModelCheck, outvoted, shared_voltage_slip, voltage_slip
from .readings import QUANTITIES, Measurement, Quantity, Reading, impossible_quantities, measurements


@dataclass(frozen=True)
class Rejection:
    """A measurement that the estimate leaves out, and why."""

    switch: str
    quantity: Quantity
    value: float
    reason: str


@dataclass(frozen=True)
class Estimate:
    """The voltages and loads that best fit a set of measurements."""

    v_pu: Mapping[str, float]
    """By bus, or by node if the network is unbalanced. It is 0 where de-energised, and absent where no state fits."""
    angle_deg: Mapping[str, float]
    load_kva: Mapping[str, complex]
    """Each energised load's own demand at nominal voltage, before any shedding."""
    assumed_loads: tuple[str, ...]
    """Those that no meters single out, so that their nominal values count."""
    objective: float
    degrees_of_freedom: int
    rejected: tuple[Rejection, ...]
    notes: tuple[str, ...]
    doubts: tuple[str, ...] = ()
    """Why the estimate is not to be trusted, however well what is left fits."""

    @property
    def bad(self) -> tuple[str, ...]:
        """The switches with a rejected measurement."""
        return tuple(dict.fromkeys(rejection.switch for rejection in self.rejected))

    @property
    def chi_square_limit(self) -> float:
        return chi_square_limit(self.degrees_of_freedom)

    @property
    def consistent(self) -> bool:
        """Whether what was not rejected passes the chi-square test, with no doubt of the readings as a whole."""
        return self.objective <= self.chi_square_limit and not self.doubts

    def to_json(self) -> dict[str, object]:
        return {
            "v_pu": {bus: round(v, 6) for bus, v in self.v_pu.items()},
            "angle_deg": {bus: round(angle, 5) for bus, angle in self.angle_deg.items()},
            "objective": round(self.objective, 4),
            "degrees_of_freedom": self.degrees_of_freedom,
            "chi_square_limit": round(self.chi_square_limit, 2),
            "consistent": self.consistent,
            "bad": list(self.bad),
            "rejected": [
                vars(found) | {"value": found.value if math.isfinite(found.value) else None} for found in self.rejected
            ],
            "loads": {
                load: {"p_kw": round(kva.real, 3), "q_kvar": round(kva.imag, 3)} for load, kva in self.load_kva.items()
            },
            "assumed_loads": list(self.assumed_loads),
            "notes": list(self.notes),
            "doubts": list(self.doubts),
        }


def estimate_state(grid: Grid, readings: Iterable[Reading], state: State | None = None) -> Estimate:
    """The state that best explains `readings`, with the switches and settings of `state` (default: the normal ones)."""
    stated = state or grid.normal
    readings, doubts = list(readings), list[str]()
    read = [(r.switch, quantity) for r in readings for quantity in QUANTITIES if getattr(r, quantity) is not None]
    rejected = []
    if slip := shared_voltage_slip(grid, readings):
        doubts.append(str(slip))
        rejected = [Rejection(r.switch, "v_pu", r.v_pu, f"likely {slip.cause}") for r in readings if r.v_pu]
        readings = [replace(reading, v_pu=None) if reading.v_pu else reading for reading in readings]
    state, feeders, at_sight = prepare(grid, stated, readings)
    rejected += at_sight
    notes = [f"no voltage beyond switch {name}: taken as dead" for name in sorted(state.opened - stated.opened)]
    notes += [f"no voltage at source {bus}: taken as lost" for bus in sorted(state.lost_sources - stated.lost_sources)]
    if grid.unbalanced:
        return _by_phase(
            grid, state, feeders, Estimate({}, {}, {}, (), 0.0, 0, tuple(rejected), tuple(notes), tuple(doubts))
        )
    model = ModelCheck(grid, state)
    node_v = dict.fromkeys(grid.bus_node.values(), 0j)
    source_v: dict[int, list[float]] = {}
    fits = []
    for feeder in feeders:
        buses = ", ".join([grid.bus_ids[node] for node in feeder.nodes if node < len(grid.bus_ids)][:3])
        fit = FeederFit(grid, state, feeder)
        solved = fit.run()
        if slips := model.slips(fit, solved=solved):
            doubts += (f"{slip} (the feeder of bus {buses})" for slip in slips)
            causes = {quantity: f"likely {slip.cause}" for slip in slips for quantity in slip.quantities}
            rejected += [rejection(m, causes[m.quantity]) for m in feeder.measurements if m.quantity in causes]
            fit = FeederFit(grid, state, replace(feeder, measurements=_without(feeder.measurements, causes)))
            solved = fit.run()
        for found, sigmas in fit.rejected:
            cause = model.cause(found)
            rejected.append(
                rejection(found, f"normalised residual {sigmas:.1f}" + (f"; perhaps {cause}" if cause else ""))
            )
        doubts += (f"{doubt} (the feeder of bus {buses})" for doubt in _outvoted_kinds(fit))
        if not solved:
            for node in feeder.nodes:
                node_v.pop(node, None)
            notes.append(f"no state fits the feeder of bus {buses}; check the units of its data")
            doubts.append(notes[-1])
            continue
        notes += model.odd_sizes(fit.trusted())
        fits.append(fit)
        voltages = fit.node_v()
        node_v.update(voltages)
        for node in fit.overruled_sources():
            source_v.setdefault(node, []).append(abs(voltages[node]))
    for node, values in source_v.items():
        node_v[node] = fmean(values)
        notes.append(f"the meters put source {grid.bus_ids[node]} at {fmean(values):.4f} p.u., unlike the network file")
    if not doubts and (doubt := outvoted("readings", ((found.switch, found.quantity) for found in rejected), read)):
        doubts.append(doubt)
    bus_v = {bus: node_v[node] for bus, node in grid.bus_node.items() if node in node_v}
    return Estimate(
        v_pu={bus: abs(v) for bus, v in bus_v.items()},
        angle_deg={bus: math.degrees(cmath.phase(v)) for bus, v in bus_v.items() if v},
        load_kva={load: kva for fit in fits for load, kva in fit.load_kva().items()},
        assumed_loads=tuple(load for fit in fits for load in fit.assumed_loads()),
        objective=sum(fit.objective for fit in fits),
        degrees_of_freedom=sum(fit.degrees_of_freedom for fit in fits),
        rejected=tuple(dict.fromkeys(rejected)),
        notes=tuple(notes),
        doubts=tuple(doubts),
    )


def _by_phase(grid: Grid, state: State, feeders: Sequence[MeteredFeeder], so_far: Estimate) -> Estimate:
    found = [measurement for feeder in feeders for measurement in feeder.measurements]
    fit = fit_by_phase(grid, state, found)
    if fit is None:
        return replace(so_far, doubts=(*so_far.doubts, "no state fits; check the units of the data"))
    wires, volts = conductors(grid), fit.solution.volts.tolist()
    node_v = {wires.name(conductor): volts[conductor] for conductor in margins(grid).at_buses.tolist()}
    live = trace(grid, state).feed
    stated = {load.id: grid.demand_kva(state, load) for zone in live for load in grid.zones[zone].loads}
    rejected = tuple(dict.fromkeys((*so_far.rejected, *(rejection(m, why) for m, why in fit.rejected))))
    doubt = outvoted(
        "readings", ((m.switch, m.quantity) for m, _ in fit.rejected), ((m.switch, m.quantity) for m in found)
    )
    return replace(
        so_far,
        v_pu={node: abs(v) for node, v in node_v.items()},
        angle_deg={node: math.degrees(cmath.phase(v)) for node, v in node_v.items() if v},
        load_kva=stated | fit.load_kva,
        assumed_loads=tuple(stated),
        objective=fit.objective,
        degrees_of_freedom=fit.used,
        rejected=rejected,
        doubts=(*so_far.doubts, *filter(None, [doubt])),
    )


def _without(found: Sequence[Measurement], quantities: Container[str]) -> list[Measurement]:
    """A power factor goes with the flow by which it is weighed."""
    flows = {m.switch for m in found if m.quantity in ("p_kw", "i_a") and m.quantity not in quantities}
    return [m for m in found if m.quantity not in quantities and (m.quantity != "power_factor" or m.switch in flows)]


def _outvoted_kinds(fit: FeederFit) -> Iterator[str]:
    """One faulty device is no doubt of the rest."""
    for kind, is_voltage in (("voltages", True), ("flows", False)):
        thrown, read = (
            [(m.switch, m.quantity) for m in found if (m.quantity == "v_pu") == is_voltage]
            for found in ((m for m, _ in fit.rejected), fit.feeder.measurements)
        )
        if len({switch for switch, _ in thrown}) > 1 and (doubt := outvoted(kind, thrown, read)):
            yield doubt


def prepare(
    grid: Grid, state: State, readings: Iterable[Reading], within: Container[int] | None = None
) -> tuple[State, list[MeteredFeeder], list[Rejection]]:
    """The state without its dead sections, its feeders, and what can be rejected at sight."""
    rejected, usable = [], list[Measurement]()
    for reading in readings:
        kv = grid.node_kv[grid.switch_nodes[reading.switch][0]]
        for quantity in impossible_quantities(reading):
            value = getattr(reading, quantity)
            slip = voltage_slip(value, kv) if quantity == "v_pu" else None
            reason = f"out of range; perhaps {slip.cause}" if slip else "out of range"
            rejected.append(Rejection(reading.switch, quantity, value, reason))
            reading = replace(reading, **{quantity: None})  # type: ignore[arg-type]
        usable += measurements(reading, kv)
    state = without_dead_sections(grid, state, usable)
    feeders, contradicting = split_into_feeders(grid, state, usable, within)
    return state, feeders, rejected + [rejection(found, "at odds with what is open or dead") for found in contradicting]


def rejection(measurement: Measurement, reason: str) -> Rejection:
    value = getattr(measurement.reading, measurement.quantity)
    return Rejection(measurement.switch, measurement.quantity, value, reason)
