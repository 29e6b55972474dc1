"""The columns of a network's tables: the format's own keys, and what else engineers call them.

A nested key is joined to its parent's, as in `tap_position`.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel

from ....agent.grid.network import Network
from ....agent.grid.phases.keys import PHASE_KEYS
from ..headers import Columns
from ..switch_words import POSITION_HEADERS
from .draft import SPAN_TABLES, TABLES

HEADER = "network"
HOURS = tuple(f"h{hour}" for hour in range(24))
PER_KM = ("r_ohm", "x_ohm", "b_us", "g_us")
TITLES = {name: table for table in (HEADER, *TABLES) for name in (table, table[:-1], table.removesuffix("es"))}
OTHER_TITLES = {
    **dict.fromkeys(("nodes", "busbars"), "buses"),
    **dict.fromkeys(("branches", "sections"), "lines"),
    "switchgear": "switches",
    "trafos": "transformers",
}


class Column(NamedTuple):
    path: tuple[str, ...]
    kind: Any
    required: bool
    """For a nested key: in a row that has any other of its parent's."""


def _leaves(annotation: Any) -> list[Any]:
    """What it can be, without None and without constraints."""
    inner = () if get_origin(annotation) is Literal else get_args(annotation)
    return [leaf for part in inner for leaf in _leaves(part)] if inner else [annotation]


def _columns_of(model: type[BaseModel], path: tuple[str, ...] = ()) -> Iterator[tuple[str, Column]]:
    for name, field in model.model_fields.items():
        kind, here = _leaves(field.annotation)[0], (*path, field.alias or name)
        if get_origin(field.annotation) is tuple or name == "out_of_service" or name in PHASE_KEYS:
            continue
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from _columns_of(kind, here)
        else:
            # The header's keys and a switch's kind have defaults here that a network file lacks.
            required = field.is_required() and model is not Network and name != "kind"
            yield "_".join(here), Column(here, kind, required)


LAYOUT = {HEADER: dict(_columns_of(Network))} | {
    table: dict(_columns_of(_leaves(Network.model_fields[table].annotation)[0])) for table in TABLES
}

STAND_INS: dict[str, dict[str, tuple[str, ...]]] = {
    "lines": {key: (f"{key}_per_km", "length_km") for key in PER_KM} | {"i_max_a": ("s_max_kva",)},
    "switches": {"closed": ("normally_open",), "remote": ("manual",)},
    "loads": {"q_kvar": ("power_factor",)},
}
"""By table and key: the columns from which its value can be worked out."""

_VOLTAGE = "voltage, nominal voltage, rated voltage, base voltage, voltage level, vn, un, vnom, v, u, base, nominal"
_RATING = "rating, rated, thermal rating, continuous rating, normal rating, capacity, limit, thermal limit"
_CURRENT = f"max i, max current, maximum current, current limit, rated current, current rating, ampacity, {_RATING}"
_RESISTANCE, _REACTANCE = "resistance, r1", "reactance, x1"
# An empty name lets the unit stand alone, as in a column headed "MW".
_EVERYWHERE = {
    "bus": "bus id, node, at bus, busbar",
    "from": "from node, bus from, bus 1, node 1, start bus, sending bus",
    "to": "to node, bus to, bus 2, node 2, end bus, receiving bus",
    "p_kw": "active power, real power,",
    "q_kvar": "reactive power,",
    "i_max_a": _CURRENT,
    "r_ohm": _RESISTANCE,
    "x_ohm": _REACTANCE,
    "v_min_pu": "min v, min vm, min voltage, minimum voltage, u min",
    "v_max_pu": "max v, max vm, max voltage, maximum voltage, u max",
    "tap_position": "tap pos",
}
_SYNONYMS = {
    HEADER: {"base_kv": _VOLTAGE},
    "buses": {"id": "bus id, node id, bus, node", "kv": _VOLTAGE},
    "sources": {"v_pu": "voltage, vm, setpoint, voltage setpoint", "s_max_kva": f"max s, firm capacity, {_RATING}"},
    "lines": {
        "id": "line id, line, branch id, branch, section id, section",
        "r_ohm_per_km": _RESISTANCE,
        "x_ohm_per_km": _REACTANCE,
        "b_us": "susceptance",
        "b_us_per_km": "susceptance",
        "length_km": "len, l",
        "s_max_kva": _RATING,
    },
    "transformers": {
        "id": "transformer id, transformer",
        "from": "hv bus, primary bus, from node",
        "to": "lv bus, secondary bus, to node",
        "s_kva": "sn, rated power, rating, size,",
        "uk_percent": "vk, z, impedance, short circuit voltage",
        "ur_percent": "vkr, ukr, r",
        "no_load_kw": "pfe, no load loss, no load losses, iron losses",
    },
    "switches": {
        "id": "switch id, switch, device id, device",
        "line": "line id, branch, section",
        "to_bus": "to, to node",
        "bus": f"from bus, from, {_EVERYWHERE['bus']}",
        "kind": "switch type, device type, type",
        "closed": f"normally closed, normal state, normal position, normal status, normal, {POSITION_HEADERS}",
        "normally_open": "open point, NOP, open",
        "remote": "remote control, remote controlled, remotely controlled, SCADA, telecontrol, telecontrolled,"
        " automated, motorised, motorized, control, operation",
        "manual": "manually operated, manual only",
        "fault_flag": "fault indicator, fault passage indicator, FPI, FCI",
        "make_break_a": "breaking capacity, breaking current, interrupting rating",
        "pickup_a": "pickup current",
        "trip_a": "trip current, trip setting",
        "operate_s": "operate time, operating time",
    },
    "loads": {
        "id": "load id",
        "p_kw": f"pd, demand, load, {_EVERYWHERE['p_kw']}",
        "q_kvar": f"qd, demand, load, {_EVERYWHERE['q_kvar']}",
        "power_factor": "pf, cos phi, cos φ",
        "customers": "number of customers, no of customers, customer count",
    },
    "generators": {"id": "generator id, generator", "s_max_kva": f"sn, {_RATING}"},
}
_RATIOS = ("priority", "sheddable", "power_factor", *(f"{p}_{law}_share" for p in "pq" for law in "zi"), *HOURS)


@cache
def expected_columns(table: str) -> Columns:
    stand_ins = STAND_INS.get(table, {})
    optional = [*LAYOUT[table], *(name for names in stand_ins.values() for name in names)]
    optional += ["in_service"] * (table not in (HEADER, "switches", "profiles"))
    required = [name for name, column in LAYOUT[table].items() if column.required and not column.path[1:]]
    required += {"profiles": HOURS, "switches": ["line"]}.get(table, ())
    listed = _EVERYWHERE | _SYNONYMS.get(table, {})
    return Columns(
        required,
        [name for name in dict.fromkeys(optional) if name not in required],
        {"from_bus": "from", "to_bus": "to"} if table in SPAN_TABLES else {},
        synonyms={column: [name.strip() for name in names.split(",")] for column, names in listed.items()},
        with_units=True,
        ratios=_RATIOS,
        stand_ins=stand_ins | {"line": ("to_bus",)},
        everyday_words=("manual", "normally_open"),
        late_comers=(
            "operate_s",
            "latency_s",
            "report_s",
            "flag_delay_s",
            "trip_a",
            "loop_scheme_s",
            "emergency_a",
            "emergency_kva",
            "emergency_s",
            "fault_rating_ka",
            "is_switch",
            "service",
            "storage",
            "may_stay_off",
        ),
    )
