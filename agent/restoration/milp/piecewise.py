"""Cavalcante's first stage: in every cone, each square is replaced by its chords and the voltage is nominal."""

from typing import NamedTuple

from pyomo.core import NonNegativeReals, Var

from ...grid.branches import BASE_KVA
from .branch_flow import branch_flow
from .components import Components, Key, Relation, joined
from .loading import Term
from .model import Cone, RestorationModel, total

_SEGMENTS = 20  # as in the paper


class Squared(NamedTuple):
    cone: Cone
    part: str

    @property
    def flow(self) -> Term:
        return self.cone.p if self.part == "p" else self.cone.q


class Piecewise(Components):
    def __init__(self, model: RestorationModel) -> None:
        super().__init__(model.pyomo)
        self.periods = branch_flow(model)
        self.losses = model.losses = self._add("losses_kw", Var(domain=NonNegativeReals))
        self.constrain_once(active_losses)
        names: dict[Cone, Key] = {cone: key for key, cone in model.cones.items()}
        cones = self.members("cones", names, names.__getitem__)
        parts = (Squared(cone, part) for cone in cones for part in "pq")
        flows = self.members("squared_flows", parts, lambda flow: joined(names[flow.cone], flow.part))
        pieces = ((flow, segment) for flow in flows for segment in range(_SEGMENTS))
        segments = self.members("segments", pieces, lambda piece: joined(flows.keys[piece[0]], piece[1]))
        self.size, self.square = self.amounts("flow_size", flows), self.amounts("flow_square", flows)
        self.constrain(flows, size_forward, size_backward)
        self.constrain(segments, above_chord)
        self.constrain(cones, sum_of_squares)
        for constraint in model.conic:
            constraint.parent_block().del_component(constraint)
        model.relaxes = False  # a chord is above its square
        model.conic.clear()
        model.cones.clear()


def active_losses(m: Piecewise) -> Relation:
    """losses_kw = sum(r * i2 over the branches), as a mean over the scenarios."""
    each_kw = BASE_KVA / len(m.periods)
    lost = [each_kw * max(b.z_pu.real, 0.0) * t.i2[arc] for t in m.periods for arc, b in t.branch.items()]
    return m.losses == total(lost)


def size_forward(m: Piecewise, flow: Squared) -> Relation:
    """flow_size >= flow."""
    return m.size[flow] >= flow.flow


def size_backward(m: Piecewise, flow: Squared) -> Relation:
    """flow_size >= -flow."""
    return m.size[flow] >= -flow.flow


def above_chord(m: Piecewise, piece: tuple[Squared, int]) -> Relation:
    """For segment k of width w: flow_square >= (2k + 1) w * flow_size - k (k + 1) w^2."""
    flow, k = piece
    width = flow.cone.most_pu / _SEGMENTS
    return m.square[flow] >= (2 * k + 1) * width * m.size[flow] - k * (k + 1) * width**2


def sum_of_squares(m: Piecewise, cone: Cone) -> Relation:
    """flow_square[p] + flow_square[q] <= i2, or a squared capacity."""
    return m.square[Squared(cone, "p")] + m.square[Squared(cone, "q")] <= cone.bound
