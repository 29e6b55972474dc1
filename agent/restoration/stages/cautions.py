"""What a plan's reader has to know besides its steps: emergency ratings in use, and protection that went unchecked."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...grid.flow.limits import TOLERANCE, Limit
from ...grid.model import Grid
from ...grid.subnetworks import Subnetwork
from ...grid.topology import trace
from ..feasibility.allowances import supplied_without
from ..plan import EmergencyUse
from .stage import Stage

_MOST_NAMED = 3


def emergency_uses(stages: Sequence[Stage]) -> list[EmergencyUse]:
    """Each at its worst over the stages. Only what the last one leaves for good has no end."""
    found: dict[Limit, EmergencyUse] = {}
    for stage in stages:
        judge, problem = stage.incumbent.judge, stage.problem
        if not judge.allowances.emergency:
            continue
        for subnetwork in _touched(stage):
            cases, inherited = judge.cases(subnetwork), judge.allowances.inherited_by(subnetwork)
            rows = range(len(problem.scenarios))
            excess = cases.excess(cases.values(stage.end)[None], rows, stage.end.tripped_generators)[0]
            for limit, by in zip(cases.flow.limits, excess.T, strict=True):
                rating = judge.allowances.emergency.get(limit)
                over = np.flatnonzero(by > inherited.get(limit, 0.0) + TOLERANCE).tolist()
                if rating and over:
                    lasts_s = max(problem.scenarios[row].lasts_s for row in over)
                    worst = max(float(by.max()), found[limit].excess if limit in found else 0.0)
                    ends_s = None if lasts_s == math.inf else lasts_s
                    found[limit] = EmergencyUse(limit, round(worst, 5), rating.duration_s, ends_s)
    return sorted(found.values(), key=lambda use: -use.excess)


def unchecked_protection(stage: Stage) -> Iterator[str]:
    """For the zones that end on another supply path than they had."""
    problem, grid = stage.problem, stage.problem.grid
    if problem.opened_at_fault <= stage.end.opened:
        return
    moved, within = set[int](), set[int]()
    for subnetwork in _touched(stage):
        moved |= subnetwork.zones.keys() - supplied_without(problem, subnetwork, problem.opened_at_fault)
        within.update(subnetwork.zones, subnetwork.roots)
    topology = trace(grid, stage.end, within)
    entries = [zone for zone in sorted(moved) if (step := topology.feed.get(zone)) and step[1] not in moved]
    feeding = {step[0] for zone in moved if (step := topology.feed.get(zone))}
    feeding.update(name for zone in entries for name, _ in topology.upstream(zone))
    coupled = grid.station_switches & (problem.opened_at_fault - stage.end.opened)
    in_parallel = any(subnetwork.meshed and not coupled.isdisjoint(subnetwork.closed) for subnetwork in _touched(stage))
    if not (feeding or in_parallel):
        return
    unset = _ids(grid, {name for name in feeding if grid.switches[name].has_relay and not grid.switches[name].trip_a})
    sources = [bus for zone in sorted(within) for bus in grid.zones[zone].sources]
    weak = _some([f"source {bus}" for bus in sources if not grid.sources[bus].short_circuit_mva])
    closed = {n for zone in (within if in_parallel else moved) for n, _ in grid.zones[zone].switches} - stage.end.opened
    unrated = _ids(grid, {name for name in closed if not grid.switches[name].fault_rating_ka})
    no_setting, no_strength = unset and f"no trip_a for {unset}", weak and f"no short_circuit_mva for {weak}"
    no_rating = unrated and f"no fault_rating_ka for {unrated}"
    checks = {"relay load": no_setting, "reach to the new far end": no_setting or no_strength}
    checks["fault level"] = no_rating or no_strength
    if missed := [check for check, lacking in checks.items() if lacking]:
        lacking = "; ".join(filter(None, (no_setting, no_strength, no_rating)))
        yield f"Protection not checked: {', '.join(missed)}. The network has {lacking}."
    if not checks["fault level"] and any(grid.zones[zone].generators for zone in within):
        yield "The generators' share of the fault level was not checked."


def _touched(stage: Stage) -> list[Subnetwork]:
    problem, opened = stage.problem, stage.end.opened
    zones = [*problem.dark_at_origin, *problem.sides(opened ^ problem.request.state.opened)]
    return [
        subnetwork
        for subnetwork in problem.subnetworks.around(opened, zones)
        if subnetwork.roots and not subnetwork.loop
    ]


def _ids(grid: Grid, switches: set[str]) -> str:
    return _some(sorted(switches, key=lambda name: (not grid.switches[name].has_relay, name)))


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else "")
