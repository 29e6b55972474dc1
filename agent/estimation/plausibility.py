"""Errors that a whole feeder's meters share, such as a unit or a sign, found by comparing them with the model.

The residual tests cannot find these: meters that are all wrong alike agree, and outvote the sound ones.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from ..grid.branches import BASE_KVA, base_a
from ..grid.flow.powerflow import power_flow
from ..grid.model import Grid
from ..grid.state import State
from .feeders import MeteredFeeder
from .fitting import FeederFit
from .readings import Measurement, Quantity, Reading, measurements

_POWERS: tuple[Quantity, ...] = ("p_kw", "q_kvar")
_SMALLER_UNITS = {"p_kw": "W", "q_kvar": "var", "i_a": "mA"}
_LARGER_UNITS = {"p_kw": "MW", "q_kvar": "Mvar", "i_a": "kA"}
_LOAD_LEVELS = 0.1, 5.0  # how far real demand may be from the model's
_V_RANGE_PU = 0.85, 1.15
_NO_VOLTAGE = 0.1
_LEAST_COMPARED_A = 1.0
_LEAST_ALONE = 3  # meters, to accuse P or Q without the other: either may really be near zero
_REJECTION_COST = 16.0
_AS_GOOD = 9.0


@dataclass(frozen=True)
class Slip:
    """A likely cause of wrong readings."""

    quantities: tuple[Quantity, ...]
    cause: str
    factor: float = 1.0
    """What would put them right."""

    def __str__(self) -> str:
        return f"{' and '.join(self.quantities)}: likely {self.cause}"


_REVERSED = "of reversed sign; power is positive from the switch's bus to its far side"
_SIGNS = tuple(Slip(quantities, _REVERSED, -1) for quantities in (_POWERS, ("p_kw",), ("q_kvar",)))
_PER_PHASE = Slip(_POWERS, "those of one phase, not of all three", 3)


def voltage_slip(value: float, kv: float) -> Slip | None:
    """The unit in which a `v_pu` would be near nominal, if that is not per unit."""
    sizes = {
        "in per unit": 1.0,
        "in kV": kv,
        "in percent, or a voltage transformer's secondary volts": 100.0,
        "in V": kv * 1000,
        "in kV, phase to neutral": kv / math.sqrt(3),
        "in V, phase to neutral": kv * 1000 / math.sqrt(3),
        "in volts on a base of 120": 120.0,
        "phase to neutral, on a line-to-line base": 1 / math.sqrt(3),
        "line to line, on a phase-to-neutral base": math.sqrt(3),
    }
    cause = next((cause for cause, size in sizes.items() if _V_RANGE_PU[0] < value / size < _V_RANGE_PU[1]), None)
    return Slip(("v_pu",), cause) if cause and sizes[cause] != 1 else None


def shared_voltage_slip(grid: Grid, readings: Sequence[Reading]) -> Slip | None:
    """The one that most live voltmeters show."""
    slips = [voltage_slip(r.v_pu, _kv(grid, r.switch)) for r in readings if r.v_pu and r.v_pu > _NO_VOLTAGE]
    return next((slip for slip in dict.fromkeys(slips) if slip and _most(other == slip for other in slips)), None)


class ModelCheck:
    """The flows that the model expects in one state."""

    def __init__(self, grid: Grid, state: State) -> None:
        self._grid, self._state = grid, state
        self._flow = power_flow(grid, state)
        unmasked = power_flow(grid, replace(state, tripped_generators=frozenset(grid.generators)))
        self._demand_kva = unmasked.switch_kva if unmasked else {}

    def slips(self, fit: FeederFit, *, solved: bool) -> list[Slip]:
        """Those that most of a feeder's flow meters share. `fit` is of the readings as they are."""
        readings = _readings(fit.feeder.measurements)
        if slips := list(self._unit_slips(readings)):
            return slips
        as_read = _misfit(fit) if solved else math.inf
        against = _most(self._runs_against_demand(readings))
        if not against and solved and len(fit.rejected) < 2:
            return []
        measured = {measurement.quantity for measurement in fit.feeder.measurements}
        trials = {
            replace(slip, quantities=quantities): self._misfit_without(slip, fit.feeder)
            for slip in (*_SIGNS, _PER_PHASE)
            if (quantities := tuple(quantity for quantity in slip.quantities if quantity in measured))
        }
        least = min(trials.values(), default=math.inf)
        for slip in (slip for slip, misfit in trials.items() if misfit < least + 1):
            # Where the meters cannot tell, the model does: power seldom comes out of a section with no generator.
            is_backward = against and slip.factor < 0 and "p_kw" in slip.quantities
            if trials[slip] < (as_read + _AS_GOOD if is_backward else as_read / 3):
                return [slip]
        return []

    def odd_sizes(self, trusted: Sequence[Measurement]) -> Iterator[str]:
        """One meter in a wrong unit can pass for a section with next to no load."""
        flows = {(m.switch, m.quantity) for m in trusted}
        for reading in _readings(trusted):
            slips = (slip for slip in self._unit_slips([reading]) if (reading.switch, slip.quantities[0]) in flows)
            yield from (f"switch {reading.switch}, {slip}" for slip in slips)

    def _unit_slips(self, readings: Sequence[Reading]) -> Iterator[Slip]:
        """Where most of these readings are a thousand times off."""
        for quantities in (_POWERS, ("p_kw",), ("q_kvar",)), (("i_a",),):
            yield from next(filter(None, (self._thousandfold(readings, some) for some in quantities)), ())

    def cause(self, measurement: Measurement) -> str | None:
        """What may be wrong with one measurement that was rejected."""
        reading, quantity = measurement.reading, measurement.quantity
        slips: Iterable[Slip | None] = (
            self._thousandfold([reading], (quantity,), least=1) if quantity in _LARGER_UNITS else ()
        )
        if quantity == "v_pu":
            slips = [voltage_slip(measurement.value, _kv(self._grid, reading.switch))]
        elif quantity == "p_kw" and not slips and any(self._runs_against_demand([reading])):
            slips = _SIGNS
        return next((slip.cause for slip in slips if slip), None)

    def _thousandfold(
        self, readings: Sequence[Reading], quantities: tuple[Quantity, ...], least: int | None = None
    ) -> list[Slip]:
        levels = [level for reading in readings if (level := self._level(reading, quantities)) is not None]
        if len(levels) < (least or (1 if quantities in (_POWERS, ("i_a",)) else _LEAST_ALONE)):
            return []
        given = tuple(name for name in quantities if any(getattr(reading, name) is not None for reading in readings))
        low, high = _LOAD_LEVELS
        return [
            Slip(given, f"in {' and '.join(units[name] for name in given)}, being about {times} what the model expects")
            for factor, units, times in ((1e3, _LARGER_UNITS, "a thousandth of"), (1e-3, _SMALLER_UNITS, "1,000 times"))
            if _most(low < level * factor < high for level in levels)
        ]

    def _level(self, reading: Reading, quantities: tuple[Quantity, ...]) -> float | None:
        """The size of what it reads over the model's. None where either has too little to compare."""
        if self._flow is None:
            return None
        kva, kva_per_a = (
            self._flow.switch_kva.get(reading.switch, 0j),
            BASE_KVA / base_a(_kv(self._grid, reading.switch)),
        )
        model = {"p_kw": kva.real, "q_kvar": kva.imag, "i_a": abs(kva)}
        pairs = [(value, model[name]) for name in quantities if (value := getattr(reading, name)) is not None]
        read, expected = (math.hypot(*(pair[side] for pair in pairs)) for side in (0, 1))
        if not read or expected < min(_LEAST_COMPARED_A * kva_per_a, 0.1 * abs(kva)) or not expected:
            return None
        return read * (kva_per_a if quantities == ("i_a",) else 1) / expected

    def _runs_against_demand(self, readings: Iterable[Reading]) -> Iterator[bool]:
        """For each wattmeter with next to no generation beyond it."""
        for reading in readings:
            demand_kw = self._demand_kva.get(reading.switch, 0j).real
            net_kw = self._flow.switch_kva.get(reading.switch, 0j).real if self._flow else 0.0
            if reading.p_kw and demand_kw and abs(net_kw / demand_kw - 1) < _LOAD_LEVELS[0]:
                yield reading.p_kw / demand_kw < -_LOAD_LEVELS[0]

    def _misfit_without(self, slip: Slip, feeder: MeteredFeeder) -> float:
        """Of the feeder, once the slip is put right."""
        kept = {(measurement.switch, measurement.quantity) for measurement in feeder.measurements}
        righted = [
            measurement
            for reading in _readings(feeder.measurements)
            for measurement in measurements(_put_right(reading, slip), _kv(self._grid, reading.switch))
            if (measurement.switch, measurement.quantity) in kept
        ]
        fit = FeederFit(self._grid, self._state, replace(feeder, measurements=righted))
        return _misfit(fit) if fit.run() else math.inf


def outvoted(kind: str, rejected: Iterable[tuple[str, Quantity]], read: Iterable[tuple[str, Quantity]]) -> str | None:
    """Whether a fit needed most readings thrown out. Each is given by its switch and quantity."""
    thrown, total = len(set(rejected)), len(set(read))
    return f"{thrown} of the {total} {kind} were rejected" if 2 * thrown > total else None


def _put_right(reading: Reading, slip: Slip) -> Reading:
    values = {name: value * slip.factor for name in slip.quantities if (value := getattr(reading, name)) is not None}
    return replace(reading, **values)


def _misfit(fit: FeederFit) -> float:
    return fit.objective + _REJECTION_COST * len(fit.rejected)


def _readings(found: Iterable[Measurement]) -> list[Reading]:
    return list(dict.fromkeys(measurement.reading for measurement in found))


def _most(answers: Iterable[bool]) -> bool:
    listed = list(answers)
    return 2 * sum(listed) > len(listed)


def _kv(grid: Grid, switch: str) -> float:
    return grid.node_kv[grid.switch_nodes[switch][0]]
