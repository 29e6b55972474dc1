"""Ratings that hold for a limited time."""

from functools import lru_cache
from typing import NamedTuple

from .flow.limits import Limit
from .model import Grid
from .network import Transformer
from .phases.conductors import nodes_of


class EmergencyRating(NamedTuple):
    excess: float
    """How far past the normal rating it is, as a share of that, or in per unit for a voltage."""
    duration_s: float


@lru_cache(maxsize=16)
def emergency_ratings(grid: Grid, multiple: float, sag_pu: float, duration_s: float) -> dict[Limit, EmergencyRating]:
    """Each element's own, or else this multiple of its normal rating. None takes a switch past its trip setting."""
    nodes = (node for bus in (grid.bus_ids if sag_pu else ()) for node in nodes_of(grid, bus))
    found = {Limit("undervoltage", node): EmergencyRating(sag_pu, duration_s) for node in nodes}
    for span in grid.network.spans:
        if isinstance(span, Transformer):
            normal, stated = span.s_max_kva or span.s_kva, span.emergency_kva
        else:
            normal, stated = span.i_max_a or 0.0, span.emergency_a
        times = stated / normal if stated and normal else multiple
        excess = grid.overload_room(span.id, times) if normal and times > 1 else 0.0
        if excess > 0:
            found[Limit("overload", span.id)] = EmergencyRating(excess, span.emergency_s or duration_s)
    for source in grid.network.sources:
        times = source.emergency_kva / source.s_max_kva if source.emergency_kva and source.s_max_kva else multiple
        if source.s_max_kva and times > 1:
            found[Limit("source", source.bus)] = EmergencyRating(times - 1, source.emergency_s or duration_s)
    return found
