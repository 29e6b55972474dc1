"""Three-phase fault currents, from the impedance between a fault and what feeds it. Load is neglected."""

from collections import defaultdict
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from ..agent.grid.branches import BASE_KVA, base_a
from ..agent.grid.flow.powerflow import power_flow
from ..agent.grid.model import Grid
from ..agent.grid.state import State
from .settings import SimSettings

_LEAST_PICKUP_A = 100.0
_PICKUP_OVER_LOAD = 1.5
_PICKUP_UNDER_FAULT = 0.25

_Link = tuple[int, str | None, complex]
"""The node at the other end, the switch if it is one, and the impedance."""
_links: WeakKeyDictionary[Grid, dict[int, list[_Link]]] = WeakKeyDictionary()
_pickups: WeakKeyDictionary[Grid, dict[float, dict[str, float]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Passage:
    """Fault current through one switch."""

    switch: str
    i_a: float
    forward: bool
    """From the switch's own bus to its far side."""


@dataclass(frozen=True)
class FaultCurrents:
    source: str
    path: list[Passage]
    """From the fault back to the source."""
    backfed: list[Passage]
    """What generators drive through switches off that path."""


def fault_currents(grid: Grid, state: State, place: str, ohm: float, settings: SimSettings) -> FaultCurrents:
    """For a fault in a live zone, fed along the fewest elements. A line's fault is at its middle."""
    kind, _, name = place.partition(":")
    start = grid.branches[name].ends if kind == "line" else (grid.bus_node[name],)
    half = grid.branches[name].z_pu / 2 if kind == "line" else 0j
    toward, z_pu = _spread(grid, state, dict.fromkeys(start, half + ohm / grid.node_kv[start[0]] ** 2))
    supplies = {grid.bus_node[bus]: bus for bus in grid.sources if bus not in state.lost_sources}
    source = next(supplies[node] for node in z_pu if node in supplies)

    def passages(node: int, i_pu: float) -> list[Passage]:
        through = []
        while node in toward:
            onward, switch = toward[node]
            if switch:
                through.append(Passage(switch, i_pu * base_a(grid.node_kv[node]), grid.switch_nodes[switch][0] == node))
            node = onward
        return through

    head = grid.bus_node[source]
    path = passages(head, grid.sources[source].v_pu / abs(z_pu[head] + _source_pu(grid, source, settings)))
    on_path = {passage.switch for passage in path}
    backfed: dict[str, Passage] = {}
    for unit in grid.network.generators:
        if unit.id not in state.tripped_generators and (node := grid.bus_node[unit.bus]) in z_pu:
            rated_pu = (unit.s_max_kva or abs(complex(unit.p_kw, unit.q_kvar))) / BASE_KVA
            for passage in passages(node, rated_pu * settings.generator_fault_pu):
                if passage.switch not in on_path:
                    others_a = backfed[passage.switch].i_a if passage.switch in backfed else 0.0
                    backfed[passage.switch] = Passage(passage.switch, passage.i_a + others_a, passage.forward)
    return FaultCurrents(source, path[::-1], list(backfed.values()))


def pickups_a(grid: Grid, settings: SimSettings) -> dict[str, float]:
    """Each relay's threshold. With none stated: above its normal load, yet well below the weakest fault."""
    known = _pickups.setdefault(grid, {})
    if settings.short_circuit_mva not in known:
        heads = {grid.bus_node[bus]: _source_pu(grid, bus, settings) for bus in grid.sources}
        weakest_pu = 1 / max(map(abs, _spread(grid, grid.normal, heads)[1].values()))
        flow = power_flow(grid, grid.normal)
        known[settings.short_circuit_mva] = {
            name: switch.pickup_a
            or min(
                max(_PICKUP_OVER_LOAD * (flow.switch_a(name) if flow else 0.0), _LEAST_PICKUP_A),
                _PICKUP_UNDER_FAULT * weakest_pu * base_a(grid.node_kv[grid.switch_nodes[name][0]]),
            )
            for name, switch in grid.switches.items()
        }
    return known[settings.short_circuit_mva]


def _source_pu(grid: Grid, bus: str, settings: SimSettings) -> complex:
    return 1j * BASE_KVA / 1000 / (grid.sources[bus].short_circuit_mva or settings.short_circuit_mva)


def _spread(
    grid: Grid, state: State, start: dict[int, complex]
) -> tuple[dict[int, tuple[int, str | None]], dict[int, complex]]:
    """Each node that is joined to `start`: its next step back, and its impedance from there. Nearest first."""
    if grid not in _links:
        around: dict[int, list[_Link]] = defaultdict(list)
        edges: list[tuple[tuple[int, int], str | None, complex]]
        edges = [(branch.ends, None, branch.z_pu) for branch in grid.branches.values()]
        edges += [(ends, name, 0j) for name, ends in grid.switch_nodes.items()]
        for (a, b), switch, z in edges:
            around[a].append((b, switch, z))
            around[b].append((a, switch, z))
        _links[grid] = around
    links, z_pu, order = _links[grid], dict(start), list(start)
    toward: dict[int, tuple[int, str | None]] = {}
    for node in order:
        for other, switch, z in links[node]:
            if other not in z_pu and switch not in state.opened:
                z_pu[other] = z_pu[node] + z
                toward[other] = node, switch
                order.append(other)
    return toward, z_pu
