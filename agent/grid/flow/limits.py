"""Which voltages, currents and sources are past their limits, and by how much."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from ..network import Source
from .powerflow import Flow

TOLERANCE = 9.99e-5
"""In per unit of voltage, or as a share of a rating: a limit printed to four places is still met."""


class Limit(NamedTuple):
    kind: Literal["undervoltage", "overvoltage", "overload", "source", "reverse_flow"]
    element: str

    def __str__(self) -> str:
        return {
            "undervoltage": "the lower voltage limit at bus {}",
            "overvoltage": "the upper voltage limit at bus {}",
            "overload": "the rating of {}",
            "source": "the capacity of source {}",
            "reverse_flow": "the reverse-flow limit of source {}",
        }[self.kind].format(self.element)


def reverse_scale_kw(reverse_max_kw: float) -> float:
    """What reverse flow is measured against, since its limit is often zero."""
    return max(reverse_max_kw, 1000.0)


def source_excesses(source: Source, kva: Any) -> Iterator[tuple[Limit, Any]]:
    """Each limit that a source has, and how far past it this output is. The output may be an array."""
    if source.s_max_kva:
        yield Limit("source", source.bus), abs(kva) / source.s_max_kva - 1
    if (most := source.reverse_max_kw) is not None:
        yield Limit("reverse_flow", source.bus), (-kva.real - most) / reverse_scale_kw(most)


def excesses(flow: Flow) -> dict[Limit, float]:
    """Each exceeded limit, with how far: per unit for a voltage, else a share of the limit."""
    grid = flow.grid
    over: dict[Limit, float] = {}
    for bus, v in flow.v_pu.items():
        low, high = grid.v_limits_pu[grid.bus_node[bus]]
        if v < low:
            over[Limit("undervoltage", bus)] = low - v
        elif v > high:
            over[Limit("overvoltage", bus)] = v - high
    for branch in flow.branch_kva:
        if (loading := flow.loading(branch)) > 1:
            over[Limit("overload", branch)] = loading - 1
    for bus, kva in flow.source_kva.items():
        over.update(source_excesses(grid.sources[bus], kva))
    return {limit: excess for limit, excess in over.items() if excess > TOLERANCE}


def worsened(now: Mapping[Limit, float], allowed: Mapping[Limit, float]) -> dict[Limit, float]:
    """The excesses that go beyond what was already there."""
    return {limit: excess for limit, excess in now.items() if excess > allowed.get(limit, 0.0) + TOLERANCE}
