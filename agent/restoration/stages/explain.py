"""A sequence as an operator reads it: why each step, why anyone stays dark, and how much room is left."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...grid.customers import customers_of, loads_in, priority_names
from ...grid.flow.batchflow import FAR_WITHIN
from ...grid.flow.limits import Limit
from ...grid.links import wiring
from ...grid.model import Grid
from ...grid.state import State
from ...grid.subnetworks import Subnetwork
from ...grid.topology import reach
from ...switching.steps import Step
from ..feasibility.judge import Judge
from ..feasibility.passive_judge import PassiveJudge
from ..feasibility.problem import RestorationProblem
from ..plan import Cause, DarkArea, Margins
from ..search.frontier import WayIn, ways_in

_MOST_TRIED = 40
_MOST_BUSES_TRIED = 20_000  # of an unbalanced network, where each try is a power flow of it all
_NO_SEQUENCE = "no safe sequence that supplies it was found"
_PRICED = "no safe sequence that is worth its switching price was found"


def unserved_kw(problem: RestorationProblem, state: State) -> tuple[float, dict[str, float]]:
    """In all, and the part that is shed, by load."""
    grid, dark = problem.grid, problem.dark_zones(state.opened)
    shed = {
        name: share * max(grid.demand_kva(state, grid.loads[name]).real, 0.0)
        for name, share in state.shed.items()
        if share and grid.bus_zone(grid.loads[name].bus) not in dark
    }
    return sum(map(problem.loading.zone_kw.__getitem__, dark)) + sum(shed.values()), shed


def with_reasons(problem: RestorationProblem, steps: Sequence[Step]) -> list[Step]:
    state, explained = problem.start, []
    before_kw, _ = unserved_kw(problem, state)
    for index, step in enumerate(steps):
        state = step.applied_to(state)
        after_kw, _ = unserved_kw(problem, state)
        gained_kw = round(before_kw - after_kw, 6) + 0.0
        reason = _reason(problem, step, gained_kw, steps[:index], steps[index + 1 :], state)
        explained.append(replace(step, reason=reason, restores_kw=gained_kw, unserved_kw=round(after_kw, 6)))
        before_kw = after_kw
    return explained


def _reason(
    problem: RestorationProblem,
    step: Step,
    gained_kw: float,
    earlier: Sequence[Step],
    later: Sequence[Step],
    after: State,
) -> str:
    grid, name = problem.grid, step.device.id
    homeward = problem.request.goal == "normal"
    if step.setting is not None:
        if step.device.kind == "load":
            return "keep the feeder within its limits" if step.setting.shed else "there is room for it now"
        return "back to its normal setting" if homeward else "keep the feeder within its limits"
    sides = grid.switch_zones[name]
    if step.action == "close":
        if any(subnetwork.loop for subnetwork in problem.subnetworks.around(after.opened, sides)):
            return "parallel briefly, to transfer load with no interruption"
        if gained_kw <= 0:
            normal = name not in problem.reference
            return "back to its normal position" if normal else "make the new path ready, with no load on it"
        if any(other.device == step.device for other in earlier):
            return "end the brief interruption"
        if name in problem.reference:
            return "restore supply over this tie"
        paths = (
            problem.subnetworks.supply_path(subnetwork, sides[0])
            for subnetwork in problem.subnetworks.around(after.opened, sides[:1])
        )
        return f"restore supply on the {'normal' if all(map(problem.reference.isdisjoint, paths)) else 'new'} path"
    if not problem.faulted.isdisjoint(sides):
        lost = all(grid.zones[zone].sources for zone in problem.faulted.intersection(sides))
        return "isolate the lost source" if lost else "isolate the fault"
    if not problem.barred.isdisjoint(sides):
        return "isolate a zone that must stay dark"
    back = next((index for index, other in enumerate(later) if other.device == step.device), None)
    if back is not None:
        between = [other.device.id for other in later[:back] if other.device.kind == "switch"]
        weakest = min(between, key=lambda other: grid.switches[other].rating_a, default=None)
        if weakest and grid.switches[weakest].rating_a < grid.switches[name].rating_a:
            return f"take the current off {weakest}, which cannot switch it"
        return "hold this load back until there is room for it"
    if homeward:
        return "back to its normal position"
    if gained_kw < 0:
        return "take load off this feeder, to make room"
    dark = problem.dark_zones(after.opened)
    return "split the dark area, to stay within limits" if all(z in dark for z in sides) else "move the open point"


def dark_areas(judge: Judge, opened: frozenset[str]) -> Iterator[DarkArea]:
    problem = judge.problem
    dark = problem.dark_zones(opened)
    grid, stuck_closed = problem.grid, problem.inoperable - problem.start.opened
    with_fault = frozenset(reach(grid, problem.faulted, lambda _near, name, _far: name in stuck_closed))
    causes: list[tuple[Cause, frozenset[int], str]] = [
        ("faulted", problem.faulted, "faulted"),
        ("held", with_fault - problem.faulted, "no switch that may be operated parts it from the fault"),
        ("held", problem.barred - with_fault, "it may not be energised"),
        (
            "no_route",
            problem.unreachable - problem.barred,
            f"no switch that may be operated joins it to a source{' on every phase' * grid.unbalanced}",
        ),
    ]
    for cause, among, reason in causes:
        if zones := [zone for zone in among if zone in dark]:
            yield replace(_area(problem, opened, zones, reason), cause=cause)
    ways = ways_in(problem, opened, dark)
    heaviest = sorted(ways, key=lambda way: -problem.weight(way.behind))[
        : max(_MOST_BUSES_TRIED // len(grid.bus_ids), 1)
    ]
    tried = heaviest[:_MOST_TRIED] if grid.unbalanced else ways[:_MOST_TRIED]
    for way in ways:
        area = _area(
            problem, opened, (behind := way.behind), _PRICED if problem.policy.switching_price_kw else _NO_SEQUENCE
        )
        subnetwork = problem.subnetworks.at(opened.symmetric_difference(way.moves), way.zone)
        if way in tried and judge.short_of_a_phase(subnetwork):
            way, subnetwork = next(_with_every_phase(judge, opened, dark, way), (way, subnetwork))
            tried.append(way)
        verdict = judge.verdict(subnetwork) if way in tried and not subnetwork.loop else None
        if verdict and verdict.worst and not verdict.clean:
            limit = _as_set(problem.grid, verdict.worst)
            beyond = " more than is allowed there" if verdict.worst in judge.allowance(subnetwork, "own") else ""
            reason = f"supplying it through {way.switch} would {limit.passed_by(verdict.excess)}{beyond}"
            yield replace(area, reason=reason, bottleneck=limit)
        else:
            yield area if problem.weight(behind) else replace(area, reason="its priority is 0")


def _with_every_phase(
    judge: Judge, opened: frozenset[str], dark: Collection[int], lacking: WayIn
) -> Iterator[tuple[WayIn, Subnetwork]]:
    """Other ways into the same area. Why one of those fails says more."""
    for way in ways_in(judge.problem, opened, dark, every=True):
        subnetwork = judge.problem.subnetworks.at(opened.symmetric_difference(way.moves), way.zone)
        if way.zone in lacking.behind and not judge.short_of_a_phase(subnetwork):
            yield way, subnetwork


def _as_set(grid: Grid, limit: Limit) -> Limit:
    """A line's rating may be that of the relay in series with it."""
    switch = grid.limiting_relay(limit.element) if limit.kind == "overload" else None
    return Limit("trip", switch) if switch else limit


def _area(problem: RestorationProblem, opened: frozenset[str], zones: Sequence[int], reason: str) -> DarkArea:
    grid = problem.grid
    loads = loads_in(grid, zones)
    return DarkArea(
        buses=tuple(bus for zone in sorted(zones) for bus in grid.zones[zone].buses),
        kw=sum(map(problem.loading.zone_kw.__getitem__, zones)),
        reason=reason,
        switches=tuple(sorted(grid.boundary(zones), key=lambda name: name not in opened)),
        customers=sum(map(customers_of, loads)),
        priority_loads=priority_names(loads),
    )


def customers_off(problem: RestorationProblem, state: State) -> int:
    """De-energised or rejected. Those whose load is only shed in part still have supply."""
    return sum(customers_of(problem.grid.loads[name]) for name in set(problem.loads_off(state)))


def margins(judge: Judge, state: State) -> Margins:
    problem = judge.problem
    zones = [*problem.dark_at_origin, *problem.sides(state.opened ^ problem.request.state.opened)]
    subnetworks = problem.subnetworks.around(state.opened, zones)
    found = [_room(judge, subnetwork, state) for subnetwork in subnetworks if subnetwork.roots and not subnetwork.loop]
    if not found:
        return Margins()
    (v_min_pu, bus), v_max_pu = min(room[0] for room in found), max(room[1] for room in found)
    loading, element = max(room[2] for room in found)
    rated = (round(loading, 4), element) if loading > 0 else (None, None)
    return Margins(round(v_min_pu, 5), problem.grid.limited_bus(bus), round(v_max_pu, 5), *rated)


def _room(judge: Judge, subnetwork: Subnetwork, state: State) -> tuple[tuple[float, str], float, tuple[float, str]]:
    """The lowest voltage and its bus, the highest voltage, and the highest loading and its branch."""
    grid = judge.problem.grid
    if isinstance(judge, PassiveJudge):
        solved, wires = judge.solved(subnetwork), wiring(grid)
        tree, v = solved.tree, np.sqrt(solved.flow.v2.clip(0))
        low = int(np.where(tree.nodes < len(grid.bus_ids), v, np.inf).argmin())
        loading = np.sqrt(solved.flow.i2) / wires.i_max_pu[tree.links]
        branch = wires.links[tree.links[loading.argmax()]].branch
        heaviest = float(loading.max()), branch.id if branch else ""
        return (float(v[low]), grid.bus_ids[tree.nodes[low]]), float(v.max()), heaviest
    cases = judge.cases(subnetwork)
    rows = range(len(judge.problem.scenarios))
    worst = cases.excess(cases.values(state)[None], rows, state.tripped_generators)[0].max(axis=0)
    limits, (under, over) = cases.flow.limits, worst[cases.flow.voltage_columns].reshape(2, -1)
    (low, high), rated = cases.flow.v_limits_pu.T, cases.flow.rated_columns
    is_live = under + over > 2 * FAR_WITHIN
    volts, loadings = np.where(is_live, low - under, np.inf), 1 + worst[rated]
    lowest = min((float(volts[place]), limits[place].element) for place in np.flatnonzero(volts == volts.min()))
    most = np.flatnonzero(loadings == loadings.max(initial=0.0))
    heaviest = max(((float(loadings[place]), limits[rated.start + place].element) for place in most), default=(0.0, ""))
    return lowest, float((high + over)[is_live].max()), heaviest
