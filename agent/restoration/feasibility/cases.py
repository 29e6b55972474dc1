"""One subnetwork in every scenario, with its adjustable devices as a vector of numbers."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...grid.flow.batchflow import Batch
from ...grid.flow.meshed_batch import MeshedBatch
from ...grid.flow.radial_batch import RadialBatch
from ...grid.flow.sweep import Reals, Tree
from ...grid.state import Device, Setting, State
from ...grid.subnetworks import Subnetwork
from .problem import RestorationProblem

Quantity = Literal["position", "p_kw", "q_kvar", "shed", "rejected"]


@dataclass(frozen=True)
class Control:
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


def controls_in(problem: RestorationProblem, zone: int) -> Iterator[Control]:
    grid, request, homes = problem.grid, problem.request, problem.home
    contents = grid.zones[zone]

    def control(device: Device, quantity: Quantity, low: float, high: float) -> Control:
        home = float(getattr(grid.setting(homes, device), quantity))
        return Control(device, quantity, low, high, min(max(home, low), high))

    found = [
        control(Device("tap", branch.id), "position", branch.tap.min, branch.tap.max)
        for branch in contents.branches
        if branch.tap and branch.tap.controllable
    ]
    found += [control(Device("capacitor", c.id), "position", 0, c.steps) for c in contents.capacitors if c.controllable]
    for unit in contents.generators:
        if unit.dispatchable:
            device = Device("generator", unit.id)
            found += [control(device, "p_kw", *unit.p_range_kw), control(device, "q_kvar", *unit.q_range_kvar)]
    for load in contents.loads:
        device, weight = Device("load", load.id), problem.load_weight[load.id]
        if load.sheddable:
            found.append(Control(device, "shed", 0, load.sheddable, 0, weight))
        if load.breaker and (not problem.owed[zone] or request.state.shed.get(load.id) == 1):
            found.append(Control(device, "rejected", 0, 1, 0, weight))
    return (control for control in found if control.device not in request.blocked)


def as_settings(controls: Sequence[Control], values: Sequence[float]) -> dict[Device, Setting]:
    fields: dict[Device, dict[str, float]] = defaultdict(dict)
    for control, value in zip(controls, values, strict=True):
        fields[control.device][control.quantity] = float(value)
    return {
        device: Setting(position=round(given["position"]))
        if "position" in given
        else Setting(p_kw=given["p_kw"], q_kvar=given["q_kvar"])
        if "p_kw" in given
        else Setting(shed=1.0 if given.get("rejected") else given.get("shed", 0.0))
        for device, given in fields.items()
    }


def _batch(problem: RestorationProblem, state: State, live: Collection[int], tree: Tree | None) -> Batch:
    grid = problem.grid
    if grid.unbalanced:
        from ...grid.phases.batch import PhaseBatch  # only now, as it loads scipy

        return PhaseBatch(grid, state, live, problem.policy.short_time_pu)
    return RadialBatch(grid, state, live, tree) if tree else MeshedBatch(grid, state, live)


class Cases:
    def __init__(self, problem: RestorationProblem, subnetwork: Subnetwork, state: State, tree: Tree | None) -> None:
        """`state` gives the switch positions, and the settings of what is not a control. A mesh has no tree."""
        self.problem, self.state = problem, state
        live = {**dict.fromkeys(subnetwork.roots), **subnetwork.zones}
        self.flow = _batch(problem, state, live, tree)
        zones = sorted(problem.facts.adjustable_zones.intersection(subnetwork.zones))
        self.controls = [control for zone in zones for control in controls_in(problem, zone)]
        self.home = np.array([control.home for control in self.controls])
        self._demand = problem.scenario_draws[:, self.flow.draws]
        turned = {control.device for control in self.controls}
        for load, share in state.shed.items():
            if Device("load", load) not in turned and (column := self._column(Device("load", load))) is not None:
                self._demand[:, column] *= 1 - share
        self._elapsed_s = np.array([case.elapsed_s for case in problem.scenarios])
        self._control_columns = [self._column(control.device) for control in self.controls]

    def values(self, state: State) -> Reals:
        """Where the controls stand in `state`."""
        return np.array([control.read(self.problem.grid.setting(state, control.device)) for control in self.controls])

    def excess(self, points: Reals, rows: Sequence[int], tripped: frozenset[str]) -> Reals:
        """By point, by scenario in `rows`, by limit. Each point is a value for each control."""
        grid, count = self.problem.grid, len(points) * len(rows)
        plain = self._demand[list(rows)]
        kva = np.repeat(plain[None], len(points), axis=0)
        taps = {name: np.full(count, float(position)) for name, position in self.state.taps.items()}
        for index, (control, column) in enumerate(zip(self.controls, self._control_columns, strict=True)):
            value = points[:, index, None]
            match control.device.kind, control.quantity:
                case "tap", _:
                    taps[control.device.id] = value.repeat(len(rows))
                case "capacitor", _:
                    bank = grid.capacitors[control.device.id]
                    kva[:, :, column] = value * complex(bank.step_kw, -bank.step_kvar)
                case "generator", "p_kw":
                    kva.real[:, :, column] = -value
                case "generator", _:
                    kva.imag[:, :, column] = -value
                case _:
                    kva[:, :, column] -= value * plain[:, column]
        if tripped:
            kva[:, self._elapsed_s[list(rows), None] < self._returns_s(tripped)] = 0
        stances = [self.problem.scenarios[row].regulators for row in rows] * len(points)
        return self.flow.excess(taps, kva.reshape(count, plain.shape[1]), stances).reshape(len(points), len(rows), -1)

    def _returns_s(self, tripped: frozenset[str]) -> Reals:
        """By draw, how long after the switching it is there."""
        listed, units = self.flow.catalogue, self.problem.grid.generators
        returns_s = np.zeros(len(listed.draws))
        returns_s[[listed.generator_index[name] for name in tripped]] = [units[name].reconnect_s for name in tripped]
        return returns_s[self.flow.draws]

    def _column(self, device: Device) -> int | None:
        place = self.flow.catalogue.draw_index.get(device, -1)
        column = int(self.flow.draws.searchsorted(place))
        return column if column < len(self.flow.draws) and self.flow.draws[column] == place else None
