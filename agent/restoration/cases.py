"""One island in every scenario, with its adjustable devices as a vector of numbers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..grid.batchflow import BatchFlow
from ..grid.islands import Island
from ..grid.state import Device, Setting, State
from ..grid.sweep import Reals
from .problem import Problem

Quantity = Literal["position", "p_kw", "q_kvar", "shed", "rejected"]


@dataclass(frozen=True)
class Knob:
    """One number that the plan may choose."""

    device: Device
    quantity: Quantity
    low: float
    high: float
    home: float
    """Where it stays unless there is a reason to move it."""
    weight: float = 0.0
    """For a load: its kW times its priority."""

    @property
    def whole(self) -> bool:
        return self.quantity in ("position", "rejected")

    def read(self, setting: Setting) -> float:
        if self.device.kind != "load":
            return float(getattr(setting, self.quantity))
        rejected = setting.shed == 1
        return float(rejected) if self.quantity == "rejected" else 0.0 if rejected else setting.shed or 0.0


def knobs_in(problem: Problem, zone: int) -> Iterator[Knob]:
    grid, request = problem.grid, problem.request
    homes = grid.normal if request.goal == "normal" else request.state
    contents = grid.zones[zone]

    def knob(device: Device, quantity: Quantity, low: float, high: float) -> Knob:
        home = float(getattr(grid.setting(homes, device), quantity))
        return Knob(device, quantity, low, high, min(max(home, low), high))

    found = [
        knob(Device("tap", branch.id), "position", branch.tap.min, branch.tap.max)
        for branch in contents.branches
        if branch.tap and branch.tap.controllable
    ]
    found += [knob(Device("capacitor", c.id), "position", 0, c.steps) for c in contents.capacitors if c.controllable]
    for unit in contents.generators:
        if unit.dispatchable:
            device = Device("generator", unit.id)
            found += [knob(device, "p_kw", *unit.p_range_kw), knob(device, "q_kvar", *unit.q_range_kvar)]
    for load in contents.loads:
        device, weight = Device("load", load.id), problem.load_weight(load)
        if load.sheddable:
            found.append(Knob(device, "shed", 0, load.sheddable, 0, weight))
        if load.breaker and (not problem.owed[zone] or request.state.shed.get(load.id) == 1):
            found.append(Knob(device, "rejected", 0, 1, 0, weight))
    return (knob for knob in found if knob.device not in request.blocked)


def as_settings(knobs: Sequence[Knob], values: Sequence[float]) -> dict[Device, Setting]:
    fields: dict[Device, dict[str, float]] = defaultdict(dict)
    for knob, value in zip(knobs, values, strict=True):
        fields[knob.device][knob.quantity] = float(value)
    return {
        device: Setting(position=round(given["position"]))
        if "position" in given
        else Setting(p_kw=given["p_kw"], q_kvar=given["q_kvar"])
        if "p_kw" in given
        else Setting(shed=1.0 if given.get("rejected") else given.get("shed", 0.0))
        for device, given in fields.items()
    }


class Cases:
    def __init__(self, problem: Problem, island: Island, state: State) -> None:
        """`state` gives the switch positions, and the settings of what is not a knob."""
        self.problem, self.state = problem, state
        self.flow = BatchFlow(problem.grid, state, {**dict.fromkeys(island.roots), **island.zones})
        self.knobs = [knob for zone in island.zones for knob in knobs_in(problem, zone)]
        self.home = np.array([knob.home for knob in self.knobs])
        self._column = {device: column for column, device in enumerate(self.flow.devices)}
        turned = {knob.device.id for knob in self.knobs if knob.device.kind == "load"}
        kept_shed = {load: share for load, share in state.shed.items() if load not in turned}
        self._demand = np.array(
            [
                self.flow.demand(
                    State(
                        state.opened,
                        capacitors=state.capacitors,
                        generation_kva=case.state.generation_kva,
                        load_kva=case.state.load_kva,
                        shed=kept_shed,
                    )
                )
                for case in problem.scenarios
            ]
        )
        self._elapsed_s = np.array([case.elapsed_s for case in problem.scenarios])

    def values(self, state: State) -> Reals:
        """Where the knobs stand in `state`."""
        return np.array([knob.read(self.problem.grid.setting(state, knob.device)) for knob in self.knobs])

    def excess(self, points: Reals, rows: Sequence[int], tripped: frozenset[str]) -> Reals:
        """By point, by scenario in `rows`, by limit. Each point is a value for each knob."""
        grid = self.problem.grid
        plain = self._demand[list(rows)]
        kva = np.repeat(plain[None], len(points), axis=0)
        taps = []
        for index, knob in enumerate(self.knobs):
            value, column = points[:, [index]], self._column.get(knob.device, 0)
            match knob.device.kind, knob.quantity:
                case "tap", _:
                    taps.append(index)
                case "capacitor", _:
                    bank = grid.capacitors[knob.device.id]
                    kva[:, :, column] = value * complex(bank.step_kw, -bank.step_kvar)
                case "generator", "p_kw":
                    kva.real[:, :, column] = -value
                case "generator", _:
                    kva.imag[:, :, column] = -value
                case _:
                    kva[:, :, column] -= value * plain[:, column]
        for unit in tripped:
            if (place := self._column.get(Device("generator", unit))) is not None:
                kva[:, self._elapsed_s[list(rows)] < grid.generators[unit].reconnect_s, place] = 0
        alike: dict[tuple[float, ...], list[int]] = defaultdict(list)
        for index, positions in enumerate(points[:, taps].tolist()):
            alike[tuple(positions)].append(index)
        excess = np.empty((len(points), len(rows), len(self.flow.limits)))
        for positions, members in alike.items():
            moved = {self.knobs[index].device.id: at for index, at in zip(taps, positions, strict=True)}
            cases = kva[members].reshape(len(members) * len(rows), -1 if kva.size else 0)
            solved = self.flow.excess({**self.state.taps, **moved}, cases)
            excess[members] = solved.reshape(len(members), len(rows), -1)
        return excess
