"""Seeded random networks, as the content of a network file. The normal state is radial and within its limits."""

import math
import random
from typing import Any

from ..agent.grid.demand import at_hour
from ..agent.grid.flow.powerflow import Flow, power_flow
from ..agent.grid.model import Grid
from ..agent.grid.state import State
from ..agent.grid.validation import build_grid
from .random_phases import add_phases, settle_regulators

_Data = dict[str, Any]
_BASE_KV = 11.0
_BUSES_PER_FEEDER = 25  # at most, on average
_KINDS = ("load_break", "sectionalizer", "recloser", "breaker")
_KIND_WEIGHTS = (6, 2.5, 1.2, 0.3)


def random_network(
    seed: int,
    buses: int = 12,
    *,
    active: bool = False,
    ties: int | None = None,
    switched_share: float = 0.8,
    manual_share: float = 0.0,
    locked_share: float = 0.0,
    unbalanced: bool = False,
) -> _Data:
    """A network with `buses` load buses, about `switched_share` switches for each, and `ties` more that are open.

    Ratings and the voltage limit are set a little beyond the normal state, so that some transfers fit and some do not.
    `active` adds generators, voltage control, profiles, load breakers and cold load. `unbalanced` gives it phases.
    """
    draw = random.Random(f"{seed} {buses} {active}")
    buses = max(buses, 2)
    data: _Data = {
        "format": 1,
        "name": f"random-{'unbalanced' if unbalanced else 'active' if active else 'passive'}-{buses}-{seed}",
        "base_kv": _BASE_KV,
        "v_min_pu": 0.5,
        "v_max_pu": 1.06,
        **{table: [] for table in ("buses", "sources", "lines", "switches", "loads")},
    }
    feeders = _add_feeders(data, draw, buses, switched_share)
    _add_ties(data, draw, feeders, max(1, round(buses / 5 * draw.uniform(0.6, 1.4))) if ties is None else ties)
    for switch in data["switches"]:
        if switch["kind"] not in ("breaker", "recloser"):
            if draw.random() < manual_share:
                switch["remote"] = False
            elif draw.random() < locked_share:
                switch["locked"] = True
    if unbalanced:
        add_phases(data, draw)
    elif active:
        _add_voltage_control(data, draw)
    if active:
        _add_active_customers(data, draw)
    if unbalanced:
        settle_regulators(data)
    _set_limits(data, draw)
    return data


def random_grid(seed: int, buses: int = 12, **options: Any) -> Grid:
    return build_grid(random_network(seed, buses, **options), f"random network {seed}")


def _add_line(data: _Data, draw: random.Random, a: str, b: str) -> str:
    km = draw.uniform(0.3, 2.0)
    ends = (a, b) if draw.random() < 0.8 else (b, a)
    line = {"id": f"{a}-{b}", "from": ends[0], "to": ends[1], "r_ohm": round(0.3 * km, 4), "x_ohm": round(0.25 * km, 4)}
    data["lines"].append(line)
    return f"{a}-{b}"


def _add_switch(data: _Data, bus: str, line: str, kind: str, *, closed: bool = True) -> None:
    name = f"S{len(data['switches']) + 1}"
    data["switches"].append({"id": name, "bus": bus, "line": line, "kind": kind, "closed": closed})


def _add_feeders(data: _Data, draw: random.Random, buses: int, switched_share: float) -> list[list[str]]:
    count = min(buses, max(draw.randint(2, 3 if buses < 16 else 4), math.ceil(buses / _BUSES_PER_FEEDER)))
    sources = [f"G{number + 1}" for number in range(draw.randint(max(1, count // 6), min(count, 3 + count // 4)))]
    for bus in sources:
        data["buses"].append({"id": bus})
        data["sources"].append({"bus": bus, "v_pu": draw.choice((1.0, 1.0, 1.02))})
    feeders: list[list[str]] = [[] for _ in range(count)]
    for number in range(buses):
        index = number if number < count else draw.randrange(count)
        feeder, bus = feeders[index], str(number + 1)
        data["buses"].append({"id": bus})
        if not feeder:
            source = sources[index % len(sources)]
            _add_switch(data, source, _add_line(data, draw, source, bus), "breaker")
        else:
            parent = feeder[-1] if draw.random() < 0.7 else draw.choice(feeder)
            line = _add_line(data, draw, parent, bus)
            if draw.random() < switched_share:
                _add_switch(data, parent if draw.random() < 0.75 else bus, line, draw.choices(_KINDS, _KIND_WEIGHTS)[0])
        feeder.append(bus)
        if number < count or draw.random() < 0.9:
            p_kw = round(draw.uniform(60, 600) * min(1.0, 8 * count / buses), 1)
            load = {"id": f"L{bus}", "bus": bus, "p_kw": p_kw, "q_kvar": round(p_kw * draw.uniform(0.1, 0.5), 1)}
            priority = draw.choices((1, 2, 10), (7, 2, 1))[0]
            data["loads"].append(load | {"priority": priority, "customers": round(p_kw / 2)})
    return feeders


def _add_ties(data: _Data, draw: random.Random, feeders: list[list[str]], count: int) -> None:
    joined = {frozenset((line["from"], line["to"])) for line in data["lines"]}
    wanted = len(data["lines"]) + count
    for _ in range(20 * count):
        if len(data["lines"]) == wanted:
            break
        near = draw.randrange(len(feeders))
        far = near if draw.random() < 0.15 else (near + draw.randint(1, min(2, len(feeders) - 1))) % len(feeders)
        a, b = (draw.choice(feeders[index][len(feeders[index]) // 3 :]) for index in (near, far))
        if a != b and frozenset((a, b)) not in joined:
            joined.add(frozenset((a, b)))
            _add_switch(data, a, _add_line(data, draw, a, b), draw.choices(_KINDS, _KIND_WEIGHTS)[0], closed=False)


def _add_voltage_control(data: _Data, draw: random.Random) -> None:
    total_kw = sum(load["p_kw"] for load in data["loads"])
    data |= {"transformers": [], "regulators": [], "capacitors": []}
    for source in data["sources"]:
        if draw.random() < 0.5:
            low, high = source["bus"], f"H{source['bus']}"
            data["buses"].append({"id": high, "kv": 66.0})
            source["bus"] = high
            tap = {"step_percent": 1.5, "min": -2, "max": 2}
            size = {"s_kva": round(max(3 * total_kw, 4000.0), -2), "uk_percent": 8.0, "ur_percent": 0.5}
            data["transformers"].append({"id": f"T{low}", "from": high, "to": low, **size, "tap": tap})
    switched = {switch["line"] for switch in data["switches"] if not switch["closed"] or switch["kind"] == "breaker"}
    candidates = [line for line in data["lines"] if line["id"] not in switched]
    for line in draw.sample(candidates, min(len(candidates), draw.randint(0, 1 + len(candidates) // 30))):
        data["lines"].remove(line)
        data["regulators"].append(line | {"tap": {"step_percent": 1.25, "min": -2, "max": 2}})
    for load in draw.sample(data["loads"], draw.randint(0, 1 + len(data["loads"]) // 15)):
        bank = {"step_kvar": draw.choice((100.0, 200.0, 300.0)), "steps": draw.randint(1, 2)}
        data["capacitors"].append({"id": f"C{load['bus']}", "bus": load["bus"], **bank})


def _add_active_customers(data: _Data, draw: random.Random) -> None:
    def bell(peak_h: float, width_h: float, floor: float) -> list[float]:
        return [round(floor + (1 - floor) * math.exp(-(((hour - peak_h) / width_h) ** 2)), 2) for hour in range(24)]

    profiled = draw.random() < 0.6
    if profiled:
        shapes = {"homes": bell(19, 4, 0.5), "trade": bell(12, 5, 0.4), "sun": bell(13, 3, 0.0)}
        data["profiles"] = [{"id": name, "hourly": hourly} for name, hourly in shapes.items()]
    if draw.random() < 0.5:
        data["cold_load"] = {"peak": round(draw.uniform(1.2, 2.0), 2), "rise_s": 600.0, "decay_s": 300.0}
    for load in data["loads"]:
        if profiled:
            load["profile"] = draw.choice(("homes", "trade"))
        if draw.random() < 0.2:
            load["breaker"] = True
        elif draw.random() < 0.1:
            load["sheddable"] = 0.5
        if draw.random() < 0.2:
            load |= {"p_z_share": 0.3, "p_i_share": 0.3, "q_z_share": 0.5}
    data.setdefault("generators", [])
    for load in draw.sample(data["loads"], draw.randint(1, min(len(data["loads"]), 2 + len(data["loads"]) // 12))):
        p_kw = round(load["p_kw"] * draw.uniform(0.5, 2.0), 1)
        unit = {"id": f"DG{load['bus']}", "bus": load["bus"], "p_kw": p_kw, "q_kvar": 0.0}
        unit["reconnect_s"] = draw.choice((20.0, 60.0, 300.0))
        if draw.random() < 0.4:
            limits = {"p_max_kw": p_kw * 1.5, "q_min_kvar": -p_kw / 2, "q_max_kvar": p_kw / 2, "s_max_kva": p_kw * 1.55}
            unit |= {"dispatchable": True, **{key: round(value, 1) for key, value in limits.items()}}
        elif profiled:
            unit["profile"] = "sun"
        data["generators"].append(unit)


def _normal_flows(grid: Grid) -> list[Flow]:
    """Through the day, and at the peak with the generators off, which is how a feeder comes back."""
    hours = [at_hour(grid, grid.normal, hour) for hour in range(1, 24, 3)] if grid.profiles else []
    unaided = State(grid.normal.opened, tripped_generators=frozenset(grid.generators))
    states = [grid.normal, *hours, *([unaided] if grid.generators else [])]
    return [flow for state in states if (flow := power_flow(grid, state))]


def _set_limits(data: _Data, draw: random.Random) -> None:
    flows = _normal_flows(build_grid(data))
    lowest, highest = (pick(pick(flow.v_pu_by_node.values()) for flow in flows) for pick in (min, max))
    data["v_min_pu"] = round(lowest - draw.choice((0.01, 0.02, 0.04, 0.1)), 3)
    data["v_max_pu"] = round(max(1.05, highest + 0.01), 3)
    spans = [*data["lines"], *data.get("regulators", ())]
    carried_a = {span["id"]: max(flow.branch_a(span["id"]) for flow in flows) for span in spans}
    heaviest_a = max(carried_a.values())
    for span in spans:
        if draw.random() < 0.7:
            rating_a = carried_a[span["id"]] * 1.1 + heaviest_a * draw.uniform(0.15, 1.0)
            span["i_max_a"] = float(math.ceil(rating_a))
    for switch in data["switches"]:
        if switch["kind"] == "load_break" and draw.random() < 0.25:
            switch["make_break_a"] = float(math.ceil(heaviest_a * draw.uniform(0.2, 1.2)))
    for source in data["sources"]:
        if draw.random() < 0.3:
            peak_kva = max(abs(flow.source_kva[source["bus"]]) for flow in flows)
            source["s_max_kva"] = float(math.ceil(peak_kva * draw.uniform(1.2, 2.2)))
