"""Which voltages, currents and sources are past their limits, and by how much."""

from collections.abc import Iterator, Mapping
from functools import singledispatch
from typing import Any, Literal, NamedTuple

import numpy as np

from ..model import Grid
from ..network import Source
from .circuit import layout
from .powerflow import Flow

TOLERANCE = 9.99e-5
"""In per unit of voltage, or as a share of a rating: a limit printed to four places is still met."""


Kind = Literal[
    "undervoltage",
    "overvoltage",
    "overload",
    "source",
    "reverse_flow",
    "trip",
    "reach",
    "end_reach",
    "fault_level",
    "phase",
    "collapse",
]


class Limit(NamedTuple):
    """A rating, a voltage limit or a protection limit, with the id of the element that it applies to."""

    kind: Kind
    element: str

    def __str__(self) -> str:
        return {
            "undervoltage": "the lower voltage limit at bus {}",
            "overvoltage": "the upper voltage limit at bus {}",
            "overload": "the rating of {}",
            "source": "the capacity of source {}",
            "reverse_flow": "the reverse-flow limit of source {}",
            "trip": "the trip setting of {}",
            "reach": "the reach of the protection at bus {}",
            "end_reach": "the reach of the protection at the line's end by {}",
            "fault_level": "the fault rating of {}",
            "phase": "the need for every phase at {}",
            "collapse": "what the network can supply at bus {}, as its power flow has no solution",
        }[self.kind].format(self.element)

    def passed_by(self, excess: float) -> str:
        """What a step would do."""
        return f"leave {self.element} with a phase missing" if self.kind == "phase" else f"pass {self} by {excess:.2%}"


def limit_zone(grid: Grid, limit: Limit) -> int:
    if limit.kind == "overload":
        return grid.node_zone[grid.branches[limit.element].ends[0]]
    if limit.kind == "phase":
        return grid.fault_zone(limit.element)
    if limit.kind.endswith("voltage"):
        return grid.bus_zone(grid.limited_bus(limit.element))
    at_switch = limit.kind in ("trip", "end_reach", "fault_level")
    return grid.switch_zones[limit.element][1] if at_switch else grid.bus_zone(limit.element)


def reverse_scale_kw(reverse_max_kw: float) -> float:
    """What reverse flow is measured against, since its limit is often zero."""
    return max(reverse_max_kw, 1000.0)


def source_excesses(source: Source, kva: Any) -> Iterator[tuple[Limit, Any]]:
    """Each limit that a source has, and how far past it this output is. The output may be an array."""
    if source.s_max_kva:
        yield Limit("source", source.bus), abs(kva) / source.s_max_kva - 1
    if (most := source.reverse_max_kw) is not None:
        yield Limit("reverse_flow", source.bus), (-kva.real - most) / reverse_scale_kw(most)


@singledispatch
def excesses(flow: Flow) -> dict[Limit, float]:
    """Each exceeded limit, with how far: per unit for a voltage, else a share of the limit."""
    grid = flow.grid
    over: dict[Limit, float] = {}
    whole, buses = layout(grid), flow.nodes[: flow.nodes.searchsorted(len(grid.bus_ids))]
    v, (low, high) = np.abs(flow.volts[: len(buses)]), whole.v_limits[buses].T
    outside = np.maximum(low - v, v - high)
    for place in np.flatnonzero(outside > TOLERANCE).tolist():
        bus = grid.bus_ids[buses[place]]
        over[Limit("undervoltage" if v[place] < low[place] else "overvoltage", bus)] = float(outside[place])
    for place in np.flatnonzero(flow.loadings > 1).tolist():
        over[Limit("overload", whole.branches[flow.branches[place]].id)] = float(flow.loadings[place]) - 1
    for bus, kva in flow.source_kva.items():
        over.update(source_excesses(grid.sources[bus], kva))
    return {limit: excess for limit, excess in over.items() if excess > TOLERANCE}


def excesses_while_regulating(flow: Flow, short_time_pu: float | None) -> dict[Limit, float] | None:
    """With a short-time range, the worse of now and of once the regulators have acted. None if they never rest."""
    over = excesses(flow)
    if short_time_pu is None or not flow.grid.self_regulating:
        return over
    if (settled := flow.settled()) is None:
        return None
    passing = {limit: by - short_time_pu * limit.kind.endswith("voltage") for limit, by in over.items()}
    return dict(sorted([*((limit, by) for limit, by in passing.items() if by > TOLERANCE), *excesses(settled).items()]))


def worsened(now: Mapping[Limit, float], allowed: Mapping[Limit, float]) -> dict[Limit, float]:
    """The excesses that go beyond what was already there."""
    return {limit: excess for limit, excess in now.items() if excess > allowed.get(limit, 0.0) + TOLERANCE}
