"""Each paper's model, as a list of parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..feasibility.judge import Judge
from .branch_flow import branch_flow
from .model import Model
from .scope import Scope
from .topology_parts import live_blocks, no_islands, one_supply_each, settings, switching_cost, unserved_load
from .transport import apparent_power_transport

_SEGMENTS = 20  # as in the paper


def piecewise_losses(model: Model) -> None:
    """Cavalcante's first stage: each square is replaced by its chords, at nominal voltage."""
    for cone in model.cones:
        width = cone.most_pu / _SEGMENTS
        squares = []
        for flow in (cone.p, cone.q):
            size, square = model.amount(), model.amount()
            model.require(size >= flow, size >= -flow)
            model.require(*(square >= (2 * k + 1) * width * size - k * (k + 1) * width**2 for k in range(_SEGMENTS)))
            squares.append(square)
        model.require(cone.bound >= sum(squares))
    model.cones.clear()


@dataclass(frozen=True)
class Formulation:
    name: str
    electrical: tuple[Callable[[Model], None], ...]
    bounds_passive: bool
    """Whether every safe plan for a passive network fits in it, so that its optimum is a proof."""
    bounds_active: bool

    def build(self, scope: Scope, judge: Judge, scenarios: Sequence[int]) -> Model:
        model = Model(scope, judge, scenarios)
        for part in (
            live_blocks,
            one_supply_each,
            no_islands,
            settings,
            unserved_load,
            switching_cost,
            *self.electrical,
        ):
            part(model)
        return model


RELAXED = Formulation("the relaxed model", (apparent_power_transport,), bounds_passive=True, bounds_active=False)
EXACT = Formulation("the exact model", (branch_flow,), bounds_passive=True, bounds_active=True)
PIECEWISE = Formulation(
    "the piecewise model", (branch_flow, piecewise_losses), bounds_passive=False, bounds_active=False
)
