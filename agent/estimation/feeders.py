"""The live network, cut at its sources into feeders that can be estimated apart."""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace

from ..grid.branches import Branch
from ..grid.graphs import Groups
from ..grid.model import Grid
from ..grid.network import Capacitor, Generator, Load
from ..grid.state import State
from ..grid.topology import trace
from .readings import Measurement

DEAD_V_PU = 0.3
_CLEARLY_SIGMAS = 5


@dataclass
class MeteredFeeder:
    nodes: list[int] = field(default_factory=list)
    """Its sources' nodes aside."""
    source_v_pu: dict[int, float] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    switches: list[str] = field(default_factory=list)
    """The closed ones."""
    loads: list[Load] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    capacitors: list[Capacitor] = field(default_factory=list)
    measurements: list[Measurement] = field(default_factory=list)


def shows_life(measurement: Measurement) -> bool:
    least = DEAD_V_PU if measurement.quantity == "v_pu" else _CLEARLY_SIGMAS * measurement.sigma
    return abs(measurement.value) > least


def without_dead_sections(grid: Grid, state: State, measurements: Iterable[Measurement]) -> State:
    """`state`, cut where a meter reads no voltage and none at or below it shows voltage or flow."""
    silent, alive = set[int](), set[int]()
    for measurement in measurements:
        own, far = grid.switch_zones[measurement.switch]
        if shows_life(measurement):
            alive.update((own,) if measurement.switch in state.opened or measurement.quantity == "v_pu" else (own, far))
        elif measurement.quantity == "v_pu":
            silent.add(own)
    if not silent:
        return state
    feed = trace(grid, state).feed
    for zone, step in reversed(feed.items()):
        if step and zone in alive:
            alive.add(step[1])
    dead = (silent & feed.keys()) - alive
    opened = {step[0] for zone in dead if (step := feed[zone]) and step[1] not in dead}
    lost = {bus for zone in dead for bus in grid.zones[zone].sources}
    return replace(state, opened=state.opened | opened, lost_sources=state.lost_sources | lost)


def split_into_feeders(
    grid: Grid, state: State, measurements: Sequence[Measurement], within: Container[int] | None = None
) -> tuple[list[MeteredFeeder], list[Measurement]]:
    """The feeders, and the measurements that contradict an open switch or a dead section."""
    zones = [grid.zones[index] for index in trace(grid, state, within).feed]
    held = {grid.bus_node[bus]: source.v_pu for bus, source in grid.sources.items() if bus not in state.lost_sources}
    closed = list(dict.fromkeys(name for zone in zones for name, _ in zone.switches if name not in state.opened))
    branches = [branch for zone in zones for branch in zone.branches]
    joined = Groups()
    for a, b in (*(branch.ends for branch in branches), *(grid.switch_nodes[name] for name in closed)):
        if a not in held and b not in held:
            joined.join(a, b)
    feeders: dict[int, MeteredFeeder] = defaultdict(MeteredFeeder)

    def feeder_at(*ends: int) -> MeteredFeeder:
        feeder = feeders[joined.find(next((end for end in ends if end not in held), ends[0]))]
        feeder.source_v_pu.update((end, held[end]) for end in ends if end in held)
        return feeder

    live = {node: feeder_at(node) for zone in zones for node in zone.nodes}
    for node, feeder in live.items():
        if node not in held:
            feeder.nodes.append(node)
    for branch in branches:
        feeder_at(*branch.ends).branches.append(branch)
    carrying = {name: feeder_at(*grid.switch_nodes[name]) for name in closed}
    for name, feeder in carrying.items():
        feeder.switches.append(name)
    for zone in zones:
        for load in zone.loads:
            if state.shed.get(load.id, 0.0) < 1:
                live[grid.bus_node[load.bus]].loads.append(load)
        for generator in zone.generators:
            if generator.id not in state.tripped_generators:
                live[grid.bus_node[generator.bus]].generators.append(generator)
        for bank in zone.capacitors:
            live[grid.bus_node[bank.bus]].capacitors.append(bank)
    contradicting = []
    for measurement in measurements:
        owner = carrying.get(measurement.switch)
        if measurement.quantity == "v_pu":
            owner = owner or live.get(grid.switch_nodes[measurement.switch][0])
        if owner and (measurement.quantity != "v_pu" or shows_life(measurement)):
            owner.measurements.append(measurement)
        elif owner or shows_life(measurement):
            contradicting.append(measurement)
    return list(feeders.values()), contradicting
