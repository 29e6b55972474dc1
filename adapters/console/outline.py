"""The network as the page needs it: what there is, and where it is drawn."""

import json
from collections import Counter
from typing import Any

from ...agent.control.feeders import Feeders
from ...agent.grid.model import Grid
from ...agent.grid.phases.conductors import conductors, phases_at_ends, phases_of_switch
from .layout.drawing import drawings

_COLOURS = 8


def outline(grid: Grid) -> dict[str, Any]:
    network, feeders = grid.network, Feeders(grid)
    colours = _feeder_colours(grid, feeders)
    return {
        "name": grid.name,
        "zones": len(grid.zones),
        "buses": [
            {"id": bus.id, "name": bus.name, "kv": kv, "zone": zone, "v_limits_pu": limits}
            for bus, kv, zone, limits in zip(
                network.buses, grid.node_kv, grid.node_zone, grid.v_limits_pu, strict=False
            )
        ],
        "lines": [
            {
                "id": span.id,
                "name": span.name,
                "kind": grid.branches[span.id].kind,
                "from": span.from_bus,
                "to": span.to_bus,
                "zone": grid.node_zone[grid.branches[span.id].ends[0]],
                "i_max_a": getattr(span, "i_max_a", None),
            }
            for span in network.spans
        ],
        "switches": [
            {
                **switch.model_dump(include={"id", "name", "kind", "bus", "remote", "locked"}),
                "normally_closed": switch.closed,
                "make_break_a": switch.rating_a,
                "zones": grid.switch_zones[switch.id],
            }
            for switch in network.switches
        ],
        "sources": [{"bus": bus} for bus in grid.sources],
        "loads": [
            load.model_dump(include={"id", "name", "bus", "p_kw", "priority", "customers"}) for load in network.loads
        ],
        "generators": [unit.model_dump(include={"id", "name", "bus", "p_kw"}) for unit in network.generators],
        "capacitors": [
            bank.model_dump(include={"id", "name", "bus", "step_kvar", "steps"}) for bank in network.capacitors
        ],
        "feeders": [{"head": head, "zone": zones[0], "colour": colours[head]} for head, zones in feeders.zones.items()],
        "drawings": drawings(grid),
        "phases": _phases(grid) if grid.unbalanced else None,
    }


def _phases(grid: Grid) -> dict[str, dict[str, str]]:
    wires = conductors(grid)
    return {
        "bus": {bus: wires.phases_at(node) for bus, node in grid.bus_node.items()},
        "line": {span.id: phases_at_ends(span)[0] for span in grid.network.spans},
        "switch": {name: phases_of_switch(grid, name) for name in grid.switches},
    }


def encoded_outline(grid: Grid) -> bytes:
    return json.dumps(outline(grid), separators=(",", ":")).encode()


def _feeder_colours(grid: Grid, feeders: Feeders) -> dict[str, int]:
    """Feeders that touch differ where they can, so that a transfer shows."""
    head_of = {zone: head for head, zones in feeders.zones.items() for zone in zones}
    touching: dict[str, list[str]] = {head: [] for head in feeders.zones}
    for index, zone in enumerate(grid.zones):
        heads = [head_of[z] for z in (index, *(beyond for _, beyond in zone.switches)) if z in head_of]
        # A line that is open at both ends belongs to no feeder, and still joins two.
        if zone.sources and index not in head_of:
            continue
        joined = heads[:1] if index in head_of else heads
        for head in joined:
            touching[head] += [other for other in heads if other != head]
    colours: dict[str, int] = {}
    used: Counter[int] = Counter()
    for head in sorted(touching, key=lambda name: -len(feeders.zones[name])):
        near = Counter(colours.get(other) for other in touching[head])
        colours[head] = min(range(_COLOURS), key=lambda colour: (near[colour], used[colour]))
        used[colours[head]] += len(feeders.zones[head])
    return colours
