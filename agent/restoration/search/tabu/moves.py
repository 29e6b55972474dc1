"""What can be done next in a layout, and a forecast of each result that keeps every load's current as it is."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ....grid.flow.sweep import Reals, Rows
from .layout import LOWEST_V_PU, NONE, RadialLayout, overload, voltage_excess
from .sketch import Marks


class Moves(NamedTuple):
    """Each opens the edge that feeds the row `cut`, and closes the edge `tie` from the place `near` to `far`.

    With no cut it picks up a dark block, and with no tie it leaves all beyond the cut dark.
    """

    cut: Rows
    tie: Rows
    near: Rows
    far: Rows

    def only(self, chosen: Rows | Marks) -> "Moves":
        return Moves(*(column[chosen] for column in self))


def moves_in(layout: RadialLayout, may_move: Marks, *, may_drop: bool) -> Moves:
    return Moves(*(np.concatenate(column) for column in zip(*_by_kind(layout, may_move, may_drop), strict=True)))


def _by_kind(layout: RadialLayout, may_move: Marks, may_drop: bool) -> Iterator[Moves]:
    """A feeder that is within its limits only takes load, or undoes a change."""
    sketch, demands, live = layout.sketch, layout.demands, layout.live
    idle = may_move.copy()
    idle[layout.edges[1:]] = False
    ends = sketch.ends[idle]
    ties = Moves(np.full(ends.size, NONE), np.flatnonzero(idle).repeat(2), ends.ravel(), ends[:, ::-1].ravel())
    yield ties.only(live[ties.near] & ~live[ties.far])
    ties, cuttable = ties.only(live[ties.near] & live[ties.far]), may_move[layout.edges]
    near, far = layout.row_of[ties.near], layout.row_of[ties.far]
    which, cut = np.nonzero(layout.paths(far) & ~layout.paths(near) & cuttable)
    exchanges = ties.only(which)._replace(cut=cut)
    exceeded = layout.voltage_excess + layout.overload > 0
    troubled = layout.along(exceeded | ((layout.forest.below(exceeded * 1.0) > 0) & sketch.free[layout.edges])) > 0
    yield exchanges.only(troubled[cut] | troubled[near[which]] | (added_changes(layout, exchanges) < 0))
    if may_drop:
        owed, kw = (layout.forest.below(values[layout.places] * 1.0) for values in (demands.owed, demands.weight))
        cut = np.flatnonzero(cuttable & troubled & (owed < 0.5) & (kw > 1e-6))
        yield Moves(cut, np.full(len(cut), NONE), np.zeros_like(cut), np.zeros_like(cut))


def added_changes(layout: RadialLayout, moves: Moves) -> Reals:
    """Where load is dropped or picked up, one cut only takes another's place."""
    cuts, ties = moves.cut != NONE, moves.tie != NONE
    by_closing = layout.sketch.cost_closed - layout.sketch.cost_open
    added = by_closing[moves.tie] * ties - by_closing[layout.edges[moves.cut]] * cuts
    found: Reals = np.where(cuts & ties, added, added.clip(0) * ties)
    return found


def added_dark_kw(layout: RadialLayout, moves: Moves) -> Reals:
    demands = layout.demands
    dropped = layout.forest.below(demands.weight[layout.places])[moves.cut] * (moves.tie == NONE)
    found: Reals = dropped - demands.block_weight[moves.far] * (moves.cut == NONE)
    return found


def excess_after(layout: RadialLayout, moves: Moves) -> Reals:
    """The sum over all limits and scenarios, each times its stress."""
    sketch, demands, places = layout.sketch, layout.demands, layout.places
    cuts, ties, each = moves.cut != NONE, moves.tie != NONE, np.arange(len(moves.cut))
    near, far = layout.row_of[moves.near], layout.row_of[moves.far].clip(0)
    moved = (layout.rows >= moves.cut[:, None]) & (layout.rows < (layout.forest.ends[moves.cut] * cuts)[:, None])
    leaves, arrives, enters = layout.paths(moves.cut), layout.paths(near), layout.paths(far)
    boost = sketch.boost[moves.tie] * np.where(sketch.ends[moves.tie, 0] == moves.near, 1.0, -1.0)
    total, counts = np.zeros(len(each)), (ties[:, None] | ~moved) & (layout.rows > 0)
    for case, scenario in enumerate(zip(layout.v, layout.current, layout.current_if_moved, strict=True)):
        v_now, now, if_moved = map(_single, scenario)
        fresh = demands.block_drawn[case, moves.far].conj() / v_now[near].clip(LOWEST_V_PU)
        added = _single(np.where(cuts, if_moved[moves.cut], fresh) * ties)[:, None]
        current = np.where(moved, if_moved - added * enters, now - now[moves.cut, None] * leaves + added * arrives)
        v = v_now - layout.along(((current - now) * _single(layout.z)).real)
        entry = v[each, near] + boost - (sketch.z[moves.tie] * added[:, 0]).real
        v += moved * _single(entry - v[each, far])[:, None]
        low, high = (
            np.where(moved, _single(diverted[1, case, places]), _single(present[case]))
            for diverted, present in ((demands.low, layout.low), (demands.high, layout.high))
        )
        total += (voltage_excess(v, low, high) * counts) @ _single(demands.voltage_stress[places])
        total += (overload(current, _single(layout.rating[case])) * counts) @ _single(
            demands.rating_stress[layout.edges]
        )
        at_entry = voltage_excess(entry, demands.low[1, case, moves.far], demands.high[1, case, moves.far])
        total += at_entry * demands.voltage_stress[moves.far] * ~cuts
        total += overload(added[:, 0], demands.rating[1, case, moves.tie]) * demands.rating_stress[moves.tie]
    return total


def _single(values: Any) -> Any:
    """Single precision is enough for a forecast, and twice as fast."""
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)
