"""What a layout starts from, and what it gives."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ....agent.grid.model import Grid

Point = tuple[float, float]


class DiagramEdge(NamedTuple):
    """A line, transformer or regulator, or a switch between two buses."""

    is_switch: bool
    id: str
    a: str
    b: str
    normally_open: bool


class Spot(NamedTuple):
    """A bus, and how far its bar reaches up and down."""

    x: float
    y: float
    top: float
    bottom: float


@dataclass
class DiagramLayout:
    spots: dict[str, Spot] = field(default_factory=dict)
    paths: dict[DiagramEdge, list[Point]] = field(default_factory=dict)
    """From `a` to `b`. The routed ones come last."""
    routed: set[DiagramEdge] = field(default_factory=set)
    """Those that close a loop, and so had to find a way round the others."""


def edges_of(grid: Grid) -> list[DiagramEdge]:
    switches = grid.network.switches
    opened = {switch.line for switch in switches if not switch.closed}
    return [
        *(DiagramEdge(False, span.id, span.from_bus, span.to_bus, span.id in opened) for span in grid.network.spans),
        *(DiagramEdge(True, s.id, s.bus, s.to_bus, not s.closed) for s in switches if s.to_bus is not None),
    ]


def neighbours(grid: Grid, edges: list[DiagramEdge]) -> dict[str, list[tuple[DiagramEdge, str]]]:
    around: dict[str, list[tuple[DiagramEdge, str]]] = {bus: [] for bus in grid.bus_ids}
    for edge in edges:
        around[edge.a].append((edge, edge.b))
        around[edge.b].append((edge, edge.a))
    return around
