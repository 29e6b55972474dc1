"""The squared voltages of the exact model, and their products with its choices."""

import math
from dataclasses import dataclass

from ...grid.network import Load
from ...grid.state import Device
from .components import Key, Relation
from .loading import Term
from .model import RestorationModel, total
from .period import Period
from .positions import Position, Positions
from .scope import OUTSIDE, Arc


@dataclass(frozen=True, eq=False, slots=True)
class Gate:
    """A node's squared voltage is to be multiplied by `on`: a switch's choice, or the served share of a load."""

    key: Key
    node: int
    on: Term


class Voltages(Period):
    """A de-energised node has a voltage of zero. Each switched arc has its own copy of its tail's, which is zero
    unless it feeds. That is much tighter than a big-M on the drop."""

    def __init__(self, model: RestorationModel, scenario: int, positions: Positions) -> None:
        super().__init__(model, scenario)
        self.positions, ranges = positions, self.ranges.v2
        optional = {node: None for node in self.nodes if type(model.node_live(node)) is not int}
        self.v2 = self.amounts("v2", self.nodes, lambda n: (0.0 if n in optional else ranges[n][0], ranges[n][1]))
        self.v2[OUTSIDE] = ranges[OUTSIDE][1]
        self.constrain(self.members("optional_nodes", optional, model.node_key), voltage_floor, voltage_ceiling)
        self._declare_gates()
        self.position_v2 = self.amounts("position_v2", positions.all)
        self.constrain(positions.all, position_floor, position_ceiling)
        self.constrain(positions.devices, position_voltage)
        with_current = (load for load in self.loads if load.p_i_share or load.q_i_share)
        current_loads = self.members("constant_current_loads", with_current, lambda load: load.id)
        self.load_v = self.amounts("load_v", current_loads)
        """The voltage itself, times the served share."""
        self.constrain(current_loads, load_voltage_tangent, load_voltage_chord)

    def _declare_gates(self) -> None:
        model, ranges = self.model, self.ranges.v2
        self._gates: dict[Arc | str, Gate] = {
            arc: Gate(key, arc.tail, model.feeds[arc]) for arc, key in model.switched_arcs.keys.items()
        }
        for load in self.loads:
            if varies(load) and self.shedding(load):
                self._gates[load.id] = Gate(load.id, self.grid.bus_node[load.bus], self.served(load))
        unknown = (gate for gate in self._gates.values() if ranges[gate.node][0] < ranges[gate.node][1])
        gates = self.members("gates", unknown, lambda gate: gate.key)
        self.gated_v2 = self.amounts("gated_v2", gates, lambda gate: (0.0, ranges[gate.node][1]))
        self.constrain(gates, gate_ceiling, gate_remainder_floor)
        if not self.problem.passive:  # otherwise nothing is gained by understating a voltage
            self.constrain(gates, gate_floor, gate_remainder_ceiling)

    def switched_v2(self, arc: Arc) -> Term:
        """The squared voltage at its tail if it feeds, else zero."""
        return self._behind(self._gates[arc])

    def load_v2(self, load: Load) -> Term:
        """The squared voltage at its bus, times its served share."""
        gate = self._gates.get(load.id)
        return self._behind(gate) if gate else self.v2[self.grid.bus_node[load.bus]]

    def _behind(self, gate: Gate) -> Term:
        return self.gated_v2[gate] if gate in self.gated_v2 else self.ranges.v2[gate.node][1] * gate.on

    def node_of(self, device: Device) -> int:
        """Where a capacitor bank or a tapped winding is."""
        if device.kind == "capacitor":
            return self.grid.bus_node[self.grid.capacitors[device.id].bus]
        branch = self.grid.branches[device.id]
        return branch.ends[branch.tap is not None and branch.tap.side == "to"]

    def by_position(self, device: Device) -> dict[int, tuple[Term, Term]]:
        """For each position: whether the device is there, and if so its node's squared voltage, else zero."""
        if device in self.positions.of:
            return {p.number: (self.positions.chosen[p], self.position_v2[p]) for p in self.positions.of[device]}
        present = self.grid.setting(self.problem.start, device).position or 0
        return {present: (self.model.device_live(device), self.v2[self.node_of(device)])}


def varies(load: Load) -> bool:
    """Whether it depends on the voltage."""
    return bool(load.p_z_share or load.q_z_share or load.p_i_share or load.q_i_share)


def voltage_floor(t: Voltages, node: int) -> Relation:
    """v2[n] >= lowest[n]^2 * energised[z]."""
    return t.v2[node] >= t.ranges.v2[node][0] * t.model.node_live(node)


def voltage_ceiling(t: Voltages, node: int) -> Relation:
    """v2[n] <= highest[n]^2 * energised[z]."""
    return t.v2[node] <= t.ranges.v2[node][1] * t.model.node_live(node)


def gate_floor(t: Voltages, gate: Gate) -> Relation:
    """gated_v2[g] >= lowest[n]^2 * on[g]."""
    return t.gated_v2[gate] >= t.ranges.v2[gate.node][0] * gate.on


def gate_ceiling(t: Voltages, gate: Gate) -> Relation:
    """gated_v2[g] <= highest[n]^2 * on[g]."""
    return t.gated_v2[gate] <= t.ranges.v2[gate.node][1] * gate.on


def gate_remainder_floor(t: Voltages, gate: Gate) -> Relation:
    """v2[n] - gated_v2[g] >= lowest[n]^2 * (energised[z] - on[g])."""
    return t.v2[gate.node] - t.gated_v2[gate] >= t.ranges.v2[gate.node][0] * (t.model.node_live(gate.node) - gate.on)


def gate_remainder_ceiling(t: Voltages, gate: Gate) -> Relation:
    """v2[n] - gated_v2[g] <= highest[n]^2 * (energised[z] - on[g])."""
    return t.v2[gate.node] - t.gated_v2[gate] <= t.ranges.v2[gate.node][1] * (t.model.node_live(gate.node) - gate.on)


def position_floor(t: Voltages, position: Position) -> Relation:
    """position_v2[d, k] >= lowest[n]^2 * at_position[d, k]."""
    return t.position_v2[position] >= t.ranges.v2[t.node_of(position.device)][0] * t.positions.chosen[position]


def position_ceiling(t: Voltages, position: Position) -> Relation:
    """position_v2[d, k] <= highest[n]^2 * at_position[d, k]."""
    return t.position_v2[position] <= t.ranges.v2[t.node_of(position.device)][1] * t.positions.chosen[position]


def position_voltage(t: Voltages, device: Device) -> Relation:
    """The chosen position has the node's voltage: sum(position_v2[d, k] for each k) = v2[n]."""
    return total([t.position_v2[position] for position in t.positions.of[device]]) == t.v2[t.node_of(device)]


def load_voltage_tangent(t: Voltages, load: Load) -> Relation:
    """A square root is below its tangent at 1: load_v[l] <= served[l] * (1 + v2[n]) / 2."""
    return 2 * t.load_v[load] <= t.served(load) + t.load_v2(load)


def load_voltage_chord(t: Voltages, load: Load) -> Relation:
    """A square root is above its chord: load_v[l] * (lowest + highest) >= served[l] * (v2[n] + lowest * highest)."""
    low, high = map(math.sqrt, t.ranges.v2[t.grid.bus_node[load.bus]])
    return (low + high) * t.load_v[load] >= t.load_v2(load) + low * high * t.served(load)
