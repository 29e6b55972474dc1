"""Who is supplied in a part of the network."""

from collections.abc import Iterable

from .model import Grid
from .network import Load


def customers_of(load: Load) -> int:
    return 1 if load.customers is None else load.customers


def loads_in(grid: Grid, zones: Iterable[int]) -> list[Load]:
    return [load for zone in sorted(zones) for load in grid.zones[zone].loads]


def priority_names(loads: Iterable[Load]) -> tuple[str, ...]:
    """The names, or else the ids, of those with a priority above 1, the highest first."""
    important = sorted((load for load in loads if load.priority > 1), key=lambda load: -load.priority)
    return tuple(load.name or load.id for load in important)
