"""A validated network, indexed for computing: nodes, branches and zones."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from typing import Any

from ..errors import InputError
from .branches import Branch, base_a, compile_branch
from .graphs import Groups, blocks
from .network import Capacitor, Generator, Load, Network
from .state import Device, Setting, State

_SUPPLY = -1  # the transmission system, which joins all sources
_NO_LIMITS_PU = 0.0, 2.0
_NONE: list[Any] = []
TRIP_SHARE = 0.97
"""How much of its `trip_a` a switch may be given to carry."""


@dataclass(slots=True)
class Zone:
    """What no switch can divide."""

    nodes: list[int] = field(default_factory=list)
    buses: list[str] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    switches: list[tuple[str, int]] = field(default_factory=list)
    """Each switch on its edge, with the zone beyond."""
    sources: list[str] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    capacitors: list[Capacitor] = field(default_factory=list)

    @property
    def label(self) -> str:
        """The fault that takes it out."""
        return f"bus:{self.buses[0]}" if self.buses else f"line:{self.branches[0].id}"

    def compacted(self) -> "Zone":
        """Most of its lists are empty or short, and a large network has a hundred thousand of them."""
        lists = (getattr(self, each.name) for each in fields(self))
        return Zone(*(members[:] or _NONE for members in lists))


class Grid:
    """A validated network, divided into zones. Get one from `api.load` or `build_grid`, and treat it as read-only.

    `network` holds the file's content, `zones` the sections, and `normal` the normal `State`. `switches`, `loads`,
    `generators` and `capacitors` go by id, and `sources` by bus.

    Nodes are the buses in file order, then one terminal for each line end that has a switch.
    Nodes and zones go by index, everything else by id.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.name, self.unbalanced = network.name, network.unbalanced
        self.switches = {switch.id: switch for switch in network.switches}
        self.sources = {source.bus: source for source in network.sources}
        self.loads = {load.id: load for load in network.loads}
        self.generators = {generator.id: generator for generator in network.generators}
        self.capacitors = {
            bank.id: bank.model_copy(update={"controllable": False}) if bank.control else bank
            for bank in network.capacitors
        }
        self.profiles = {profile.id: profile.hourly for profile in network.profiles}
        self.normal = State(frozenset(switch.id for switch in network.switches if not switch.closed))
        self.bus_node = {bus.id: node for node, bus in enumerate(network.buses)}
        self.bus_ids = list(self.bus_node)
        self.node_kv = [bus.kv or network.base_kv for bus in network.buses]
        low, high = usual = network.v_min_pu, network.v_max_pu
        bands = (
            (low if bus.v_min_pu is None else bus.v_min_pu, high if bus.v_max_pu is None else bus.v_max_pu)
            for bus in network.buses
        )
        self.v_limits_pu = [usual if band == usual else band for band in bands]
        self.switch_nodes: dict[str, tuple[int, int]] = {}
        """The switch's own bus, then its far side."""
        self.branches: dict[str, Branch] = {}
        self._connect()
        self.service_nodes: set[int] = set()
        """Those beyond service transformers."""
        self._lift_limits_of_services()
        self._switch_bodies = {line.id for line in network.lines if line.is_switch}
        self.self_regulating = any(x.control for x in network.geared) or any(
            bank.control for bank in network.capacitors
        )
        """Whether any tap or capacitor moves by itself."""
        self._thermal: dict[str, tuple[Branch, tuple[float, str]]] = {}
        """Each branch that protection limits, as it was before, with that limit and its switch."""
        self.bare_trips: list[str] = []
        """The switches with a trip setting and no one branch in series."""
        self._rate_by_protection()
        self.has_fault_limits = any(switch.trip_a or switch.fault_rating_ka for switch in network.switches)
        self.zones: list[Zone] = []
        self.node_zone: list[int] = []
        self.switch_zones: dict[str, tuple[int, int]] = {}
        self._divide_into_zones()
        self.station_switches: frozenset[str] = frozenset()
        """Those that may close a loop: couplers and the switches of parallel transformers."""
        self.station_branches: frozenset[str] = frozenset()
        """The transformers and regulators of those loops."""
        self.unswitched_loops: list[str] = []
        self._classify_loops()
        self.meshed_zones = frozenset(
            index
            for index, zone in enumerate(self.zones)
            if len(zone.branches) + max(len(zone.sources), 1) > len(zone.nodes) and not self.unbalanced
        )
        """Those with transformers in parallel that no switch divides."""
        self.stiff_zones = frozenset(
            self.bus_zone(bus)
            for bus, source in self.sources.items()
            if not (self.zones[self.bus_zone(bus)].branches or source.s_max_kva or source.impedance)
            if source.reverse_max_kw is None
        )
        """Ideal sources with no limit: what happens on one of their feeders does not touch the others."""

    def _connect(self) -> None:
        terminals: dict[tuple[str | None, str], int] = {}
        for switch in self.network.switches:
            near = self.bus_node[switch.bus]
            if switch.to_bus is not None:
                far = self.bus_node[switch.to_bus]
            else:
                far = terminals.setdefault((switch.line, switch.bus), len(self.node_kv))
                if far == len(self.node_kv):
                    self.node_kv.append(self.node_kv[near])
            self.switch_nodes[switch.id] = near, far
        for span in self.network.spans:
            a, b = (terminals.get((span.id, bus), self.bus_node[bus]) for bus in (span.from_bus, span.to_bus))
            self.branches[span.id] = compile_branch(span, (a, b), (self.node_kv[a], self.node_kv[b]))

    def _lift_limits_of_services(self) -> None:
        services = {unit.id for unit in self.network.transformers if unit.service}
        if not services:
            return
        joined = Groups()
        for ends in (*(b.ends for b in self.branches.values() if b.id not in services), *self.switch_nodes.values()):
            joined.join(*ends)
        low_sides = (min(self.branches[name].ends[::-1], key=self.node_kv.__getitem__) for name in services)
        served = set(map(joined.find, low_sides))
        self.service_nodes = {node for node in range(len(self.node_kv)) if joined.find(node) in served}
        self.v_limits_pu = [
            _NO_LIMITS_PU if n in self.service_nodes else band for n, band in enumerate(self.v_limits_pu)
        ]
        for name, branch in self.branches.items():
            if not self.service_nodes.isdisjoint(branch.ends):
                self.branches[name] = replace(branch, i_max_pu=(math.inf, math.inf))

    def _rate_by_protection(self) -> None:
        """A branch in series with a switch carries no more than that switch's protection lets through."""
        protected = [(switch.id, switch.trip_a) for switch in self.network.switches if switch.trip_a]
        at_node: dict[int, list[str]] = {}
        if protected:
            for branch in self.branches.values():
                for node in branch.ends:
                    at_node.setdefault(node, []).append(branch.id)
        for name, trip_a in protected:
            in_series = [node for node in self.switch_nodes[name] if len(at_node.get(node, ())) == 1]
            if not in_series or (self.switches[name].to_bus and not self._is_bay(in_series[-1])):
                self.bare_trips.append(name)
                continue
            branch = self.branches[at_node[in_series[-1]][0]]
            most_pu = TRIP_SHARE * trip_a / base_a(self.node_kv[in_series[-1]])
            near, far = branch.i_max_pu
            unlimited, other = self._thermal.get(branch.id, (branch, (most_pu, name)))
            self._thermal[branch.id] = unlimited, min((most_pu, name), other)
            self.branches[branch.id] = replace(branch, i_max_pu=(min(near, most_pu), min(far, most_pu)))

    def overload_room(self, branch: str, multiple: float) -> float:
        """How far past its rating this multiple of its thermal rating is, short of any trip setting."""
        if branch not in self._thermal:
            return multiple - 1
        unlimited, (trip_pu, _) = self._thermal[branch]
        ends = zip(unlimited.i_max_pu, self.branches[branch].i_max_pu, strict=True)
        return min(min(multiple * thermal, trip_pu) / rated for thermal, rated in ends) - 1

    def limiting_relay(self, branch: str) -> str | None:
        """The switch whose trip setting is lower than this branch's thermal rating."""
        if branch not in self._thermal:
            return None
        unlimited, (trip_pu, switch) = self._thermal[branch]
        return switch if trip_pu < min(unlimited.i_max_pu) else None

    def _is_bay(self, node: int) -> bool:
        """Whether only one switch meets a node, so that all its current goes on into the branch there."""
        return sum(node in nodes for nodes in self.switch_nodes.values()) == 1

    def _divide_into_zones(self) -> None:
        joined = Groups()
        for branch in self.branches.values():
            joined.join(*branch.ends)
        numbers: dict[int, int] = {}
        self.node_zone = [numbers.setdefault(joined.find(node), len(numbers)) for node in range(len(self.node_kv))]
        self.zones = [Zone() for _ in numbers]
        for node, zone in enumerate(self.node_zone):
            self.zones[zone].nodes.append(node)
        for bus in self.bus_ids:
            self.zones[self.bus_zone(bus)].buses.append(bus)
        for branch in self.branches.values():
            self.zones[self.node_zone[branch.ends[0]]].branches.append(branch)
        for name, (near, far) in self.switch_nodes.items():
            a, b = self.switch_zones[name] = self.node_zone[near], self.node_zone[far]
            self.zones[a].switches.append((name, b))
            if a != b:
                self.zones[b].switches.append((name, a))
        for bus in self.sources:
            self.zones[self.bus_zone(bus)].sources.append(bus)
        for load in self.network.loads:
            self.zones[self.bus_zone(load.bus)].loads.append(load)
        for generator in self.network.generators:
            self.zones[self.bus_zone(generator.bus)].generators.append(generator)
        for capacitor in self.capacitors.values():
            self.zones[self.bus_zone(capacitor.bus)].capacitors.append(capacitor)
        for index, contents in enumerate(self.zones):
            self.zones[index] = contents.compacted()

    def _classify_loops(self) -> None:
        """A loop is legal if it passes a transformer and no line: it is then inside a substation."""
        edges = [(_SUPPLY, self.bus_node[bus]) for bus in self.sources]
        names = [("source", bus) for bus in self.sources]
        for branch in self.branches.values():
            if branch.kind != "line":
                edges.append(branch.ends)
                names.append(("transformer", branch.id))
        if len(edges) > len(self.sources):
            edges += self.switch_nodes.values()
            names += [("switch", name) for name in self.switch_nodes]
        station: set[tuple[str, str]] = set()
        for block in blocks(edges):
            if len(block) > 1 and any(names[edge][0] == "transformer" for edge in block):
                station.update(names[edge] for edge in block)
        self.station_switches = frozenset(name for kind, name in station if kind == "switch")
        self.station_branches = frozenset(name for kind, name in station if kind == "transformer")
        joined = Groups()
        for bus in self.sources:
            joined.join(_SUPPLY, self.bus_node[bus])
        # Lines of different phases may run side by side, and the solver of phases takes any mesh within a zone.
        if self.unbalanced:
            return
        for branch in sorted(self.branches.values(), key=lambda b: b.kind == "line"):
            if not joined.join(*branch.ends) and branch.kind == "line":
                self.unswitched_loops.append(branch.id)

    def bus_zone(self, bus: str) -> int:
        return self.node_zone[self.bus_node[bus]]

    def fault_zone(self, fault: str) -> int:
        """The zone that `bus:ID`, `line:ID` or `source:BUS` takes out."""
        kind, _, name = fault.partition(":")
        if kind == "line" and name in self.branches:
            return self.node_zone[self.branches[name].ends[0]]
        if (kind == "bus" and name in self.bus_node) or (kind == "source" and name in self.sources):
            return self.bus_zone(name)
        known: dict[str, Iterable[str]] = {"bus": self.bus_ids, "line": self.branches, "source": self.sources}
        if kind not in known:
            raise InputError(self.name, f"fault {fault!r}: write it as bus:ID, line:ID or source:BUS")
        near = get_close_matches(name, list(known[kind]), n=1)
        hint = f"; the nearest is {near[0]!r}" if near else ""
        raise InputError(self.name, f"fault {fault!r}: there is no {kind} {name!r}{hint}")

    def fault_zones(self, faults: Iterable[str]) -> list[int]:
        """All that these take out. A fault in a switch's own body takes out both its sides."""
        found = []
        for fault in faults:
            found.append(zone := self.fault_zone(fault))
            if fault.startswith("line:") and (body := fault.removeprefix("line:")) in self._switch_bodies:
                found += (beyond for name, beyond in self.zones[zone].switches if self.switches[name].line == body)
        return list(dict.fromkeys(found))

    def limited_bus(self, element: str) -> str:
        """The bus of a voltage limit, which in an unbalanced network is of one node, such as `632.1`."""
        return element.rpartition(".")[0] if self.unbalanced else element

    def boundary(self, zones: Iterable[int]) -> list[str]:
        """The switches between these zones and the rest."""
        inside = set(zones)
        return [name for zone in sorted(inside) for name, beyond in self.zones[zone].switches if beyond not in inside]

    def demand_kva(self, state: State, load: Load) -> complex:
        """At nominal voltage, before any shedding."""
        demand = state.load_kva.get(load.id)
        return complex(load.p_kw, load.q_kvar) if demand is None else demand

    def output_kva(self, state: State, generator: Generator) -> complex:
        """What it gives when connected."""
        return state.generation_kva.get(generator.id, complex(generator.p_kw, generator.q_kvar))

    def controls(self) -> list[Device]:
        """Every device other than a switch that the agent may command."""
        return [
            *(Device("tap", b.id) for b in self.branches.values() if b.tap and b.tap.controllable),
            *(Device("capacitor", c.id) for c in self.capacitors.values() if c.controllable),
            *(Device("generator", g.id) for g in self.network.generators if g.dispatchable),
            *(Device("load", load.id) for load in self.network.loads if load.breaker or load.sheddable),
        ]

    def setting(self, state: State, device: Device) -> Setting:
        match device.kind:
            case "tap" if tap := self.branches[device.id].tap:
                return Setting(position=state.taps.get(device.id, tap.position))
            case "capacitor":
                return Setting(position=state.capacitors.get(device.id, self.capacitors[device.id].position))
            case "generator":
                output = self.output_kva(state, self.generators[device.id])
                return Setting(p_kw=output.real, q_kvar=output.imag)
            case "load":
                return Setting(shed=state.shed.get(device.id, 0.0))
        raise ValueError(f"{device.kind} {device.id!r} has no setting")

    def sides(self, device: Device) -> tuple[int, ...]:
        """The zones that a device touches."""
        return self.switch_zones[device.id] if device.kind == "switch" else (self.device_zone(device),)

    def device_zone(self, device: Device) -> int:
        """For a switch, the zone of its own bus."""
        match device.kind:
            case "switch":
                return self.switch_zones[device.id][0]
            case "tap":
                return self.node_zone[self.branches[device.id].ends[0]]
            case "capacitor":
                return self.bus_zone(self.capacitors[device.id].bus)
            case "generator":
                return self.bus_zone(self.generators[device.id].bus)
            case "load":
                return self.bus_zone(self.loads[device.id].bus)
