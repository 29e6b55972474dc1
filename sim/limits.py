"""The checker's own reading of voltage limits and ratings."""

from collections.abc import Container, Iterable, Iterator
from itertools import tee
from typing import NamedTuple

from ..agent.grid.flow.powerflow import Flow
from ..agent.grid.model import Grid
from ..agent.grid.network import Transformer
from ..agent.grid.phases.conductors import nodes_of
from .settings import SimSettings

_LEAST_REVERSE_SCALE_KW = 1000.0


class Reference(NamedTuple):
    """A flow whose excesses may stay: everywhere, or only in `zones`."""

    flow: Flow | None
    zones: Container[int] | None = None


def exceeded(flow: Flow, settings: SimSettings, zones: Container[int] | None = None) -> dict[str, tuple[float, float]]:
    """Each limit that is passed, with by how much and the tolerance that goes with it."""
    found = _margins(flow, settings)
    return {what: (over, slack) for what, zone, over, slack in found if over > 0 and (zones is None or zone in zones)}


def worst_beyond(flow: Flow, references: Iterable[Reference], settings: SimSettings) -> str:
    """Name a limit that is passed by more than in any of the references. They are solved only as needed."""
    if not flow.grid.self_regulating or settings.regulators == "frozen":
        return _worst_beyond(flow, references, settings)

    def within(slack_pu: float) -> SimSettings:
        return settings.model_copy(update={"voltage_tolerance_pu": settings.voltage_tolerance_pu + slack_pu})

    now, later = tee(references)
    step_pu = min((abs(s.tap.step_percent) / 100 for s in flow.grid.network.geared if s.control and s.tap), default=0.0)
    if (settled := flow.settled()) is None:
        return "every limit, as the regulators hunt"
    at_rest = (Reference(then and then.settled(), zones) for then, zones in later)
    return _worst_beyond(flow, now, within(settings.short_time_pu)) or _worst_beyond(settled, at_rest, within(step_pu))


def _worst_beyond(flow: Flow, references: Iterable[Reference], settings: SimSettings) -> str:
    left = {what: (over, slack) for what, (over, slack) in exceeded(flow, settings).items() if over > slack}
    emergency = dict(_emergency_room(flow.grid, settings)) if left else {}
    left = {what: (over, slack) for what, (over, slack) in left.items() if over > emergency.get(what, 0) + slack}
    if left:
        for reference in references:
            inherited = exceeded(reference.flow, settings, reference.zones) if reference.flow else {}
            left = {
                what: (over, slack)
                for what, (over, slack) in left.items()
                if over > inherited.get(what, (0,))[0] + slack
            }
            if not left:
                break
    if not left:
        return ""
    what = max(left, key=left.__getitem__)
    return f"{what} by {left[what][0]:.2%}"


def worst_overload(flow: Flow, settings: SimSettings) -> str:
    """Name a rating or a capacity that is passed."""
    found = {
        what: over for what, (over, slack) in exceeded(flow, settings).items() if over > slack and "voltage" not in what
    }
    return f"{max(found, key=found.__getitem__)} by {max(found.values()):.2%}" if found else ""


def _emergency_room(grid: Grid, settings: SimSettings) -> Iterator[tuple[str, float]]:
    for span in grid.network.spans:
        if isinstance(span, Transformer):
            stated = span.emergency_kva and span.emergency_kva / (span.s_max_kva or span.s_kva)
        else:
            stated = span.emergency_a and span.i_max_a and span.emergency_a / span.i_max_a
        yield f"the rating of {span.id}", (stated or settings.emergency) - 1
    for bus, source in grid.sources.items():
        stated = source.emergency_kva and source.s_max_kva and source.emergency_kva / source.s_max_kva
        yield f"the capacity of source {bus}", (stated or settings.emergency) - 1
    if not settings.emergency_v_pu:
        return
    for node in (node for bus in grid.bus_ids for node in nodes_of(grid, bus)):
        yield f"the lower voltage limit at bus {node}", settings.emergency_v_pu


def _margins(flow: Flow, settings: SimSettings) -> Iterator[tuple[str, int, float, float]]:
    """Each with its zone, its excess and its tolerance."""
    grid, by_volts, by_load = flow.grid, settings.voltage_tolerance_pu, settings.loading_tolerance
    for zone in flow.lacking_a_phase:
        yield f"the need for voltage on every phase at {grid.zones[zone].label}", zone, 1.0, by_volts
    for node, v_pu in flow.v_pu_by_node.items():
        low, high = grid.v_limits_pu[grid.bus_node[bus := grid.limited_bus(node)]]
        if not low <= v_pu <= high:
            side = "lower" if v_pu < low else "upper"
            yield f"the {side} voltage limit at bus {node}", grid.bus_zone(bus), max(low - v_pu, v_pu - high), by_volts
    for name, loading in zip(flow.branch_kva, flow.loadings.tolist(), strict=True):
        if loading > 1:
            yield f"the rating of {name}", grid.node_zone[grid.branches[name].ends[0]], loading - 1, by_load
    for bus, kva in flow.source_kva.items():
        source, zone = grid.sources[bus], grid.bus_zone(bus)
        if source.s_max_kva:
            yield f"the capacity of source {bus}", zone, abs(kva) / source.s_max_kva - 1, by_load
        if (most := source.reverse_max_kw) is not None:
            over = (-kva.real - most) / max(most, _LEAST_REVERSE_SCALE_KW)
            yield f"the reverse-flow limit of source {bus}", zone, over, by_load
