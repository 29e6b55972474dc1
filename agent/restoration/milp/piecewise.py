"""Cavalcante's first stage: in every cone, each square is replaced by its chords and the voltage is nominal."""

from typing import NamedTuple

from .components import Components, Key, Relation, joined
from .loading import Term
from .model import Cone, Model

_SEGMENTS = 20  # as in the paper


class Squared(NamedTuple):
    cone: Cone
    part: str

    @property
    def flow(self) -> Term:
        return self.cone.p if self.part == "p" else self.cone.q


class Chords(Components):
    def __init__(self, model: Model) -> None:
        super().__init__(model.pyomo)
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


def size_forward(m: Chords, flow: Squared) -> Relation:
    """flow_size >= flow."""
    return m.size[flow] >= flow.flow


def size_backward(m: Chords, flow: Squared) -> Relation:
    """flow_size >= -flow."""
    return m.size[flow] >= -flow.flow


def above_chord(m: Chords, piece: tuple[Squared, int]) -> Relation:
    """For segment k of width w: flow_square >= (2k + 1) w * flow_size - k (k + 1) w^2."""
    flow, k = piece
    width = flow.cone.most_pu / _SEGMENTS
    return m.square[flow] >= (2 * k + 1) * width * m.size[flow] - k * (k + 1) * width**2


def sum_of_squares(m: Chords, cone: Cone) -> Relation:
    """flow_square[p] + flow_square[q] <= i2, or a squared capacity."""
    return m.square[Squared(cone, "p")] + m.square[Squared(cone, "q")] <= cone.bound
