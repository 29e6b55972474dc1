"""Whether the protection still suits a configuration: its trip settings, its reach, and the fault level."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np

from .branches import BASE_KVA, base_a
from .flow.limits import TOLERANCE, Limit
from .flow.powerflow import power_flow
from .model import TRIP_SHARE, Grid
from .state import State
from .topology import Topology, connected, trace

REACH_MARGIN = 1.2
"""The weakest fault must draw this many times the current at which a relay trips."""
_PHASE_TO_PHASE = math.sqrt(3) / 2  # of the three-phase fault current
_HIGHEST_V_PU = 1.1  # before the fault, for the highest fault level
_SOURCE_ANGLE = complex(0.1, 1) / abs(complex(0.1, 1))
_SWITCH_PU = 1e-7j


def can_be_judged(grid: Grid) -> bool:
    """Whether there is anything to check here. Most trip settings are part of a branch's rating instead."""
    knows_faults = grid.has_fault_limits and any(source.short_circuit_mva for source in grid.network.sources)
    return knows_faults or bool(grid.bare_trips)


def protection_excesses(grid: Grid, state: State, around: Collection[int]) -> dict[Limit, float]:
    """On the feeders of these zones."""
    if not can_be_judged(grid):
        return {}
    around = [zone for zone in around if zone not in grid.stiff_zones]
    over = _fault_excesses(grid, state, set(connected(grid, state.opened, around, past_stiff=False)))
    if grid.bare_trips and (flow := power_flow(grid, state, around, past_stiff=False)):
        for name in grid.bare_trips:
            over[Limit("trip", name)] = flow.switch_a(name) / (TRIP_SHARE * (grid.switches[name].trip_a or 1)) - 1
    return {limit: excess for limit, excess in sorted(over.items()) if excess > TOLERANCE}


def _fault_excesses(grid: Grid, state: State, within: Collection[int]) -> dict[Limit, float]:
    """How far each fault is from being seen by a relay, and each closed switch from its fault rating."""
    topology = trace(grid, state, within)
    amperes = {
        node: base_a(grid.node_kv[node]) / abs(z) for node, z in _fault_impedances(grid, state, topology.feed).items()
    }
    over = {}
    for zone, trip_kva in _least_trip_settings(grid, topology):
        points = {Limit("reach", bus): grid.bus_node[bus] for bus in grid.zones[zone].buses}
        on_lines = (
            n for n, _ in grid.zones[zone].switches if grid.switches[n].line and grid.switch_zones[n][1] == zone
        )
        points |= {Limit("end_reach", name): grid.switch_nodes[name][1] for name in on_lines}
        for limit, node in points.items():
            if node in amperes:
                trip_a = trip_kva / BASE_KVA * base_a(grid.node_kv[node])
                over[limit] = REACH_MARGIN * trip_a / (_PHASE_TO_PHASE * amperes[node]) - 1
    for name in {name for zone in topology.feed for name, _ in grid.zones[zone].switches} - state.opened:
        if rating_ka := grid.switches[name].fault_rating_ka:
            most_a = _HIGHEST_V_PU * amperes.get(grid.switch_nodes[name][0], 0.0)
            over[Limit("fault_level", name)] = most_a / (1000 * rating_ka) - 1
    return over


def _least_trip_settings(grid: Grid, topology: Topology) -> Iterator[tuple[int, float]]:
    """In kVA, where the nearest relay states one. Those in a substation's loop share the current, and are left out."""
    least: dict[int, float] = {}
    for zone, step in topology.feed.items():
        least[zone] = math.inf if step is None else least[step[1]]
        switch = grid.switches[step[0]] if step and step[0] not in grid.station_switches else None
        if switch and (switch.has_relay or (switch.clears_faults and switch.trip_a)):
            own_kva = (switch.trip_a or 0.0) / base_a(grid.node_kv[grid.switch_nodes[switch.id][0]]) * BASE_KVA
            least[zone] = min(own_kva, least[zone] or math.inf)
        if 0 < least[zone] < math.inf:
            yield zone, least[zone]


def _fault_impedances(grid: Grid, state: State, live: Collection[int]) -> dict[int, complex]:
    """Per unit, from each node to the sources. A node that a source of unknown strength feeds is left out."""
    links = [(branch.ends, branch.z_pu) for zone in live for branch in grid.zones[zone].branches]
    closed = {n for zone in live for n, far in grid.zones[zone].switches if n not in state.opened and far in live}
    links += ((grid.switch_nodes[name], _SWITCH_PU) for name in sorted(closed))
    sources = {
        grid.bus_node[bus]: grid.sources[bus].short_circuit_mva
        for zone in live
        for bus in grid.zones[zone].sources
        if bus not in state.lost_sources
    }
    around: dict[int, dict[int, complex]] = defaultdict(dict)
    for (a, b), z in links:
        around[a][b] = around[b][a] = around[a].get(b, 0j) + 1 / z
    # Spurs only add their own impedance, so the matrix is of the loops alone.
    spurs, ends = [], [node for node, others in around.items() if len(others) == 1 and node not in sources]
    for node in ends:
        inner, y = around.pop(node).popitem()
        spurs.append((node, inner, y))
        del around[inner][node]
        if len(around[inner]) == 1 and inner not in sources:
            ends.append(inner)
    index = {node: row for row, node in enumerate(dict.fromkeys([*sources, *around]))}
    matrix = np.zeros((len(index), len(index)), dtype=complex)
    for node, others in around.items():
        matrix[index[node], [index[other] for other in others]] = [-y for y in others.values()]
        matrix[index[node], index[node]] = sum(others.values())
    for node, mva in sources.items():
        matrix[index[node], index[node]] += (mva or 1.0) * 1000 / BASE_KVA / _SOURCE_ANGLE
    inverse = np.linalg.inv(matrix)
    unknown = np.abs(inverse[:, [index[node] for node, mva in sources.items() if not mva]]).sum(axis=1)
    found = {node: complex(inverse[row, row]) for node, row in index.items() if not unknown[row]}
    for node, inner, y in reversed(spurs):
        if inner in found:
            found[node] = found[inner] + 1 / y
    return found
