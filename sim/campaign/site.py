"""The equipment of a scenario's site, drawn from its seed and stated in its network file."""

import random
from collections.abc import Collection
from typing import Any

from ...agent.grid.demand import at_hour
from ...agent.grid.flow.powerflow import power_flow
from ...agent.grid.model import Grid
from ...agent.grid.network import Switch
from ...agent.grid.state import State
from ...agent.grid.topology import trace

_Edits = dict[str, dict[str, Any]]


def equipped(grid: Grid, draw: random.Random, troubles: Collection[str], *, rebuild: bool) -> Grid:
    """With timings where the file states none. With `rebuild`, also fuses, trip settings and loop schemes."""
    edits: _Edits = {name: {} for name in grid.switches}
    _add_timings(grid, draw, edits, by_exception="hours between events" in troubles)
    if rebuild and (draw.random() < 0.15 or "blown fuse" in troubles):
        _add_fuses(grid, draw, edits)
    if rebuild and draw.random() < 0.15:
        _add_trip_settings(grid, draw, edits)
    if rebuild and "loop scheme" in troubles:
        _add_loop_scheme(grid, draw, edits)
    if not any(edits.values()):
        return grid
    switches = tuple(switch.model_copy(update=edits[switch.id]) for switch in grid.network.switches)
    return Grid(grid.network.model_copy(update={"switches": switches}))


def _add_timings(grid: Grid, draw: random.Random, edits: _Edits, *, by_exception: bool) -> None:
    def state(field: str, values: tuple[float, ...], switches: list[Switch], share: float) -> None:
        value = draw.choice(values)
        for switch in switches:
            if getattr(switch, field) is None and draw.random() < share:
                edits[switch.id][field] = value

    switches = list(grid.network.switches)
    on_poles = [switch for switch in switches if not switch.has_relay]
    if draw.random() < 0.3 or by_exception:
        state("report_s", (300.0, 900.0, 3600.0), switches, 1.0)
    if draw.random() < 0.15:
        state("latency_s", (2.0, 5.0, 20.0), switches, draw.choice((0.5, 1.0)))
    if draw.random() < 0.15:
        state("operate_s", (5.0, 15.0, 45.0), on_poles, 1.0)
    if draw.random() < 0.15:
        state("flag_delay_s", (5.0, 20.0, 70.0), on_poles, draw.choice((0.5, 1.0)))


def _add_fuses(grid: Grid, draw: random.Random, edits: _Edits) -> None:
    """On spurs that lead nowhere else."""
    for zone, step in trace(grid, grid.normal).feed.items():
        contents = grid.zones[zone]
        is_spur = step is not None and len(contents.switches) == 1 and not contents.generators
        if step and is_spur and not grid.switches[step[0]].has_relay and draw.random() < 0.7:
            edits[step[0]] = {"kind": "fuse", "remote": False, "fault_flag": False, "make_break_a": None}


def peak_a(grid: Grid, switch: str) -> float:
    """In the normal state, at any hour, with or without the generators."""
    hours = [at_hour(grid, grid.normal, hour) for hour in range(0, 24, 2)] if grid.profiles else []
    states = [grid.normal, *hours, State(grid.normal.opened, tripped_generators=frozenset(grid.generators))]
    flows = (power_flow(grid, state, grid.switch_zones[switch], past_stiff=False) for state in states)
    return max((flow.switch_a(switch) for flow in flows if flow), default=0.0)


def _add_trip_settings(grid: Grid, draw: random.Random, edits: _Edits) -> None:
    for name, switch in grid.switches.items():
        if switch.kind == "breaker" and switch.closed:
            edits[name]["trip_a"] = round(max(peak_a(grid, name), 20.0) * draw.uniform(1.5, 3.0), 1)


def _add_loop_scheme(grid: Grid, draw: random.Random, edits: _Edits) -> None:
    """A recloser that opens on loss of voltage, and a tie beyond it that closes a little later."""
    topology = trace(grid, grid.normal)
    ties = [name for name in sorted(grid.normal.opened) if topology.feed.keys() >= set(grid.switch_zones[name])]
    tie = draw.choice(ties) if ties else None
    if not tie:
        return
    for zone in grid.switch_zones[tie]:
        path = [name for name, _ in topology.upstream(zone)]
        if len(path) < 2 or not tie:
            continue
        recloser = {"kind": "recloser", "remote": True, "locked": False, "make_break_a": None, "flag_delay_s": None}
        edits[draw.choice(path[:-1])] |= recloser | {"loop_scheme_s": 6.0, "operate_s": None}
        edits[tie] |= recloser | {"loop_scheme_s": 12.0, "operate_s": None}
