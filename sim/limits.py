"""The checker's own reading of voltage limits and ratings."""

from collections.abc import Iterable, Iterator

from ..agent.grid.flow.powerflow import Flow
from .settings import SimSettings

_LEAST_REVERSE_SCALE_KW = 1000.0


def exceeded(flow: Flow, settings: SimSettings) -> dict[str, tuple[float, float]]:
    """Each limit that is passed, with by how much and the tolerance that goes with it."""
    return {what: (over, tolerance) for what, over, tolerance in _margins(flow, settings) if over > 0}


def worst_beyond(flow: Flow, references: Iterable[Flow | None], settings: SimSettings) -> str:
    """Name a limit that is passed by more than in any of the reference flows. They are solved only as needed."""
    left = {what: (over, slack) for what, (over, slack) in exceeded(flow, settings).items() if over > slack}
    for reference in references if left else ():
        inherited = exceeded(reference, settings) if reference else {}
        left = {
            what: (over, slack) for what, (over, slack) in left.items() if over > inherited.get(what, (0,))[0] + slack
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


def _margins(flow: Flow, settings: SimSettings) -> Iterator[tuple[str, float, float]]:
    grid = flow.grid
    for bus, v_pu in flow.v_pu.items():
        low, high = grid.v_limits_pu[grid.bus_node[bus]]
        if not low <= v_pu <= high:
            side = "lower" if v_pu < low else "upper"
            yield f"the {side} voltage limit at bus {bus}", max(low - v_pu, v_pu - high), settings.voltage_tolerance_pu
    for name in flow.branch_kva:
        if (loading := flow.loading(name)) > 1:
            yield f"the rating of {name}", loading - 1, settings.loading_tolerance
    for bus, kva in flow.source_kva.items():
        source = grid.sources[bus]
        if source.s_max_kva:
            yield f"the capacity of source {bus}", abs(kva) / source.s_max_kva - 1, settings.loading_tolerance
        if (most := source.reverse_max_kw) is not None:
            over = (-kva.real - most) / max(most, _LEAST_REVERSE_SCALE_KW)
            yield f"the reverse-flow limit of source {bus}", over, settings.loading_tolerance
