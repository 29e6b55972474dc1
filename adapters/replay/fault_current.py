"""Whether one record shows fault current. It says no only where all three phases were measured, and none did."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .comtrade_files import Reals
from .waveforms import Current, Waveforms

_FAULT_OVER_LOAD = 2.5
_DOUBTFUL_RISE = 1.5
_LEAST_FAULT_A = 100.0
_ANY_FEEDERS_LOAD_A = 630.0  # believed as load where no current transformer's rating says less
_NO_FEEDERS_LOAD_A = 2000.0
_USUAL_SECONDARY_A = 5.0
_MOST_FACTOR = 400.0
_DEAD_SHARE = 0.02
_LONGEST_GAP_CYCLES = 0.25


@dataclass(frozen=True)
class CurrentFinding:
    seen: bool | None
    """None if the record cannot tell."""
    said: str
    began_s: float = 0.0
    ended_s: float = 0.0
    recovered: bool = False
    """Load current flows at the record's end."""


def find_fault_current(waves: Waveforms, pickup_a: float | None, expected_a: float) -> CurrentFinding:
    """`expected_a` is what the switch carries in the network's normal state."""
    if not waves.currents:
        return CurrentFinding(None, "no phase current")
    rms_a = _in_use([(current, _rms_over_a_cycle(waves, current.amperes)) for current in waves.currents])
    worst_a = np.max([values for _, values in rms_a], axis=0)
    doubtful_a, threshold_a = (pickup_a, pickup_a) if pickup_a else _thresholds(waves, worst_a, expected_a)
    faulted = [current for current, values in rms_a if values.max() >= threshold_a]
    most = f"at most {worst_a.max():,.0f} A in {', '.join(current.name for current, _ in rms_a)}"
    quiet = [current for current, values in rms_a if values.max() < threshold_a]
    if rivals := [(a.name, b.name) for a in faulted for b in quiet if a.phase == b.phase]:
        cause = "fault current in {!r} and none in {!r}; in a mapping, ignore the channels of other circuits"
        return CurrentFinding(None, cause.format(*rivals[0]))
    if faulted:
        over = waves.times_s[worst_a >= threshold_a]
        phases = ", ".join(current.name for current in faulted)
        said = f"fault current of {worst_a.max():,.0f} A in {phases}, against a threshold of {threshold_a:,.0f} A"
        recovered = _DEAD_SHARE * threshold_a < worst_a[-1] < threshold_a
        return CurrentFinding(True, said, float(over[0]), float(over[-1]), bool(recovered))
    doubts = [*_gaps(waves, rms_a), *(() if pickup_a else _signs_of_a_weak_fault(waves, rms_a, worst_a))]
    if worst_a.max() >= doubtful_a:
        doubts.append("that may be load or fault current; a pickup_a would settle it")
    return (
        CurrentFinding(None, f"{most}, but {' and '.join(doubts)}")
        if doubts
        else CurrentFinding(False, f"no fault current: {most}")
    )


def _in_use(rms_a: list[tuple[Current, Reals]]) -> list[tuple[Current, Reals]]:
    """Without a relay's spare inputs, which read next to nothing beside those of the same phase."""
    most_a: dict[str, float] = defaultdict(float)
    for current, values in rms_a:
        most_a[current.phase] = max(most_a[current.phase], values.max())
    return [(c, values) for c, values in rms_a if values.max() >= min(_DEAD_SHARE * most_a[c.phase], 1.0)]


def _thresholds(waves: Waveforms, worst_a: Reals, expected_a: float) -> tuple[float, float]:
    """The current that may be a fault's, and the one that surely is."""
    primary, secondary = waves.ratio or (0.0, 0.0)
    doubtful_a = max(_FAULT_OVER_LOAD * max(primary, expected_a), 0.0 if primary else _ANY_FEEDERS_LOAD_A)
    # 120,1 may be a rating, or only the factor of a 600:5 transformer.
    rated_a = primary * _USUAL_SECONDARY_A if secondary == 1 and primary <= _MOST_FACTOR else primary
    sure_a = max(doubtful_a, min(_FAULT_OVER_LOAD * (rated_a or np.inf), _NO_FEEDERS_LOAD_A))
    # Current that starts from nothing and stays may be a switch closing onto load.
    closes = worst_a[0] < _DEAD_SHARE * worst_a.max() and worst_a[-1] > _LEAST_FAULT_A
    by_rise_a = np.inf if closes else _FAULT_OVER_LOAD * float(worst_a[0])  # a record may begin in mid-fault
    return max(min(doubtful_a, by_rise_a), _LEAST_FAULT_A), max(min(sure_a, by_rise_a), _LEAST_FAULT_A)


def _gaps(waves: Waveforms, rms_a: list[tuple[Current, Reals]]) -> Iterator[str]:
    """What the record lacks, so that it may hide a fault."""
    currents = [current for current, _ in rms_a]
    phases = {current.phase for current in currents}
    if len(phases) < 3:
        lacking = [phase for phase in "ABC" if phase not in phases] if phases <= set("ABC") else []
        yield f"there is no current for phase {' or '.join(lacking)}" if lacking else "a phase has no current"
    step_s = np.ptp(waves.times_s) / max(len(waves.times_s) - 1, 1)
    if step_s * len(waves.times_s) < 0.99 * waves.cycle_s:
        yield "the record is shorter than a cycle"
    if gaps := [c.name for c in currents if np.isnan(c.amperes).sum() * step_s > _LONGEST_GAP_CYCLES * waves.cycle_s]:
        yield f"samples of {', '.join(gaps)} are missing"
    rising = {c.name for c, values in rms_a if values.max() > _FAULT_OVER_LOAD * max(values[0], 1.0)}
    if unscaled := [c.name for c in currents if c.side == "S" or (not c.side and c.name in rising)]:
        yield f"the amperes of {', '.join(unscaled)} may be secondary ones, with no ratio"


def _signs_of_a_weak_fault(waves: Waveforms, rms_a: list[tuple[Current, Reals]], worst_a: Reals) -> Iterator[str]:
    currents = [current for current, _ in rms_a]
    if worst_a.max() > max(worst_a[0], worst_a[-1]) + _LEAST_FAULT_A:
        is_sampled = len(currents) == 3 and not any(current.is_magnitude for current in currents)
        residual_a = _rms_over_a_cycle(waves, np.sum([current.amperes for current in currents], axis=0) * is_sampled)
        if residual_a.max() > residual_a[0] + _LEAST_FAULT_A:
            yield f"the residual current rose to {residual_a.max():,.0f} A, as in an earth fault"
        elif worst_a.max() > _DOUBTFUL_RISE * worst_a[0] and worst_a[-1] < worst_a[0]:
            yield f"it rose from {worst_a[0]:,.0f} A and fell again, as with a distant fault"


def _rms_over_a_cycle(waves: Waveforms, values: Reals) -> Reals:
    """Of the cycle that ends at each sample. The first cycle's samples all get that cycle's."""
    times, known = waves.times_s, ~np.isnan(values)
    last = np.maximum(
        np.arange(len(times)), min(np.searchsorted(times, times[0] + waves.cycle_s * 0.999), len(times)) - 1
    )
    first = np.searchsorted(times, times[last] - waves.cycle_s * 0.999)
    summed, counted = (np.concatenate(([0.0], np.cumsum(terms))) for terms in (np.where(known, values, 0) ** 2, known))
    counts = np.maximum(counted[last + 1] - counted[first], 1)
    rms: Reals = np.sqrt(np.maximum(summed[last + 1] - summed[first], 0) / counts)
    return rms
