"""What is true of a network whatever the fault. Worked out once, so that a plan costs only its own feeders."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ...grid.branches import BASE_KVA
from ...grid.flow.sweep import Powers, Reals
from ...grid.model import Grid
from ...grid.state import State
from ...grid.topology import normal_feed


@dataclass(frozen=True)
class Loading:
    node_pu: Powers
    zone_kw: list[float]
    zone_weight: Reals
    """kW times priority."""
    zone_demands: NDArray[np.bool_]
    """Whether it has any load, real or reactive."""
    consuming: bool
    """No load gives out real or reactive power."""


def loading(grid: Grid, state: State) -> Loading:
    node_pu = np.zeros(len(grid.node_kv), dtype=complex)
    kw, weight = [0.0] * len(grid.zones), [0.0] * len(grid.zones)
    demands = np.zeros(len(grid.zones), dtype=bool)
    consuming = True
    for load in grid.network.loads:
        kva, zone = grid.demand_kva(state, load), grid.bus_zone(load.bus)
        node_pu[grid.bus_node[load.bus]] += kva / BASE_KVA
        kw[zone] += max(kva.real, 0.0)
        weight[zone] += max(kva.real, 0.0) * load.priority
        demands[zone] |= bool(kva or load.p_kw or load.q_kvar)
        consuming = consuming and kva.real >= 0 and kva.imag >= 0
    return Loading(node_pu, kw, np.array(weight), demands, consuming)


@dataclass(frozen=True)
class Facts:
    nominal: Loading
    locked: frozenset[str]
    manual: frozenset[str]
    normally_dark: tuple[int, ...]
    source_switches: tuple[tuple[str, int, int], ...]
    """Those at a source that cannot clear a fault, each with the source's zone and the other."""
    source_ties: frozenset[str]
    """Those straight between two ideal sources."""
    adjustable_zones: frozenset[int]
    least_cost: float
    whole_costs: bool
    passive: bool
    """Nothing can be adjusted, and more load always means lower voltages and higher currents."""


@lru_cache(maxsize=4)
def facts(grid: Grid) -> Facts:
    network = grid.network
    live = normal_feed(grid)
    return Facts(
        nominal=loading(grid, grid.normal),
        locked=frozenset(switch.id for switch in network.switches if switch.locked),
        manual=frozenset(switch.id for switch in network.switches if not switch.remote),
        normally_dark=tuple(zone for zone in range(len(grid.zones)) if zone not in live),
        source_switches=tuple(
            (name, zone, beyond)
            for zone in map(grid.bus_zone, grid.sources)
            for name, beyond in grid.zones[zone].switches
            if not grid.switches[name].has_relay
        ),
        source_ties=frozenset(name for name, ends in grid.switch_zones.items() if grid.stiff_zones.issuperset(ends)),
        adjustable_zones=frozenset(map(grid.device_zone, grid.controls())),
        least_cost=min((switch.cost for switch in network.switches), default=1.0),
        whole_costs=all(switch.cost == int(switch.cost) for switch in network.switches),
        passive=_is_passive(grid),
    )


def _is_passive(grid: Grid) -> bool:
    network = grid.network
    highest_pu = max(source.v_pu for source in network.sources)
    return not (
        grid.unbalanced
        or network.generators
        or network.transformers
        or network.regulators
        or network.capacitors
        or network.profiles
        or network.cold_load
        or grid.bare_trips
        or any(line.x_ohm < 0 or line.b_us or line.g_us for line in network.lines)
        or any(load.sheddable or load.breaker or load.cold_load for load in network.loads)
        or any(load.p_z_share or load.p_i_share or load.q_z_share or load.q_i_share for load in network.loads)
        or any(high < highest_pu for _, high in grid.v_limits_pu)
    )
