"""Phases for a seeded random network: laterals, unequal loads, regulators, switched capacitors and rooftop PV."""

import random
from typing import Any

from ..agent.grid.phases.keys import PHASES
from ..agent.grid.topology import normal_feed
from ..agent.grid.validation import build_grid

_Data = dict[str, Any]
_MUTUAL_R, _MUTUAL_X = 0.35, 0.9  # over the positive sequence


def add_phases(data: _Data, draw: random.Random) -> None:
    ties = {switch["line"] for switch in data["switches"] if not switch["closed"]}
    heads = {switch["line"] for switch in data["switches"] if switch["bus"].startswith("G")}
    at_bus = dict.fromkeys((source["bus"] for source in data["sources"]), PHASES)
    # Each bus's own line is listed after that of the bus before it.
    for line in (line for line in data["lines"] if line["id"] not in ties):
        near, far = sorted((line["from"], line["to"]), key=lambda bus: bus not in at_bus)
        is_lateral = line["id"] not in heads and draw.random() < 0.15
        at_bus[far] = line["phases"] = _some(draw, at_bus[near]) if is_lateral else at_bus[near]
    for line in [line for line in data["lines"] if line["id"] in ties]:
        if shared := "".join(phase for phase in at_bus[line["from"]] if phase in at_bus[line["to"]]):
            line["phases"] = _some(draw, shared) if draw.random() < 0.15 else shared
        else:
            data["lines"].remove(line)
            data["switches"] = [switch for switch in data["switches"] if switch["line"] != line["id"]]
    data |= {"regulators": [], "capacitors": [], "generators": []}
    _unbalance_loads(data, draw, at_bus)
    _add_controls(data, draw)
    for line in data["lines"]:
        _couple(line, draw)
    for switch in data["switches"]:
        if switch["kind"] == "recloser" and draw.random() < 0.5:
            switch["single_pole"] = True


def _some(draw: random.Random, phases: str) -> str:
    return "".join(sorted(draw.sample(phases, draw.randint(1, max(len(phases) - 1, 1)))))


def _couple(line: _Data, draw: random.Random) -> None:
    size = len(line["phases"])
    for key, share in (("r", _MUTUAL_R), ("x", _MUTUAL_X)):
        own = line.pop(f"{key}_ohm")
        rows = [
            [own * share * draw.uniform(0.85, 1.15) for _ in range(row)] + [own * (1 + share)] for row in range(size)
        ]
        line[f"{key}_matrix_ohm"] = [[round(ohm, 5) for ohm in row] for row in rows]


def _unbalance_loads(data: _Data, draw: random.Random, at_bus: dict[str, str]) -> None:
    for load in data["loads"]:
        phases = at_bus[load["bus"]]
        load["phases"] = _some(draw, phases) if draw.random() < 0.5 else phases
        load |= {key: round(load[key] * (len(load["phases"]) + 1) / 4, 1) for key in ("p_kw", "q_kvar")}
        if load["phases"][1:] and draw.random() < 0.3:
            load["connection"] = "delta"
        if draw.random() < 0.1:
            unit = {"id": f"PV{load['bus']}", "bus": load["bus"], "phases": draw.choice(phases), "may_stay_off": True}
            data["generators"].append(unit | {"p_kw": round(load["p_kw"] / 3, 1), "q_kvar": 0.0, "reconnect_s": 60.0})


def _add_controls(data: _Data, draw: random.Random) -> None:
    switched = {switch["line"] for switch in data["switches"]}
    plain = [line for line in data["lines"] if line["id"] not in switched and line["id"].startswith(f"{line['from']}-")]
    for line in draw.sample(plain, min(len(plain), draw.choice((0, 1, 1, 2)))):
        data["lines"].remove(line)
        control: _Data = {
            "v_pu": draw.choice((1.0, 1.02)),
            "band_pu": 0.0167,
            "delay_s": draw.choice((15.0, 30.0, 45.0)),
        }
        control |= {"reverse": "regulate", "reverse_kw": 10.0} if draw.random() < 0.7 else {}
        for phase in line["phases"]:
            tap = {"step_percent": 0.625, "min": -16, "max": 16}
            data["regulators"].append(
                line | {"id": f"{line['id']}{phase}", "phases": phase, "tap": tap, "control": control}
            )
    if draw.random() < 0.3:
        bus, control = draw.choice(data["loads"])["bus"], {"senses": "v_pu", "on": 0.98, "off": 1.04}
        data["capacitors"].append({"id": f"C{bus}", "bus": bus, "step_kvar": 100.0, "control": control})


def settle_regulators(data: _Data) -> None:
    """Puts the taps and capacitors where their controls would have them."""
    from ..agent.grid.phases.flow import phase_flow  # only now, as it loads scipy

    grid = build_grid(data)
    if flow := phase_flow(grid, grid.normal, normal_feed(grid), "settled"):
        state = flow.settings()
        for regulator in data["regulators"]:
            regulator["tap"]["position"] = state.taps[regulator["id"]]
        for bank in data["capacitors"]:
            bank["position"] = state.capacitors[bank["id"]]
