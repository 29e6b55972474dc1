"""To pandapower's JSON, which needs no pandapower. What it has no column for goes in a column of our own."""

import json
import math
from typing import Any

from ....agent.errors import InputError, Problem
from ....agent.grid.model import Grid
from ....agent.grid.network import Bus, Capacitor, Generator, Line, Load, Regulator, Source, Switch, Transformer
from ....agent.grid.state import State
from .draft import Fields, elements_of

OWN_KEY = "feedermend"
ID_COLUMN = "feedermend_id"
ONLY_OUR_JSON = "an unbalanced network is written only in our own JSON, since the other formats would lose its phases"
_NO_RATING_KA = 99999.0

_FORMAT_VERSION = "3.1.0"
_FREQUENCY_HZ = 50.0
LEAST_X_PU = 1e-7  # on 1 MVA: pandapower divides by every reactance
_REGULATOR_KVA = 1e6  # for one with no rating
_REGULATOR_COLUMNS = ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent")
_SWITCH_TYPES = {"breaker": "CB", "recloser": "CB", "load_break": "LBS", "sectionalizer": "DS", "fuse": "fuse"}
_HEADER = {"format", "name", "origin", "base_kv", "v_min_pu", "v_max_pu", "profiles", "cold_load"}
_TEXT_COLUMNS = {"name", "type", "std_type", "zone", "geo", "et", "tap_side", "tap_changer_type", OWN_KEY, ID_COLUMN}
# Our fields that each table's own columns carry.
_CARRIED = {
    "bus": {"kv", "v_min_pu", "v_max_pu"},
    "ext_grid": {"v_pu", "short_circuit_mva"},
    "line": {"r_ohm", "x_ohm", "i_max_a", "b_us", "g_us"},
    "trafo": {*Transformer.model_fields} - {"emergency_kva", "emergency_s", "service"},
    "switch": {"line", "closed", "kind"},
    "load": {"p_kw", "q_kvar", "p_z_share", "p_i_share", "q_z_share", "q_i_share"},
    "sgen": {"p_kw", "q_kvar", "s_max_kva", "dispatchable", "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar"},
    "shunt": {"step_kvar", "step_kw", "steps", "position"},
}


def pandapower_json(grid: Grid, state: State | None = None) -> str:
    """`grid` in `state`, by default the normal one. Each table's `feedermend_id` column has our ids."""
    if grid.unbalanced:
        raise InputError(grid.name, ONLY_OUR_JSON)
    frames = _Export(grid, state or grid.normal).frames()
    own = grid.network.model_dump(mode="json", include=_HEADER, exclude_defaults=True)
    versions = {"version": _FORMAT_VERSION, "format_version": _FORMAT_VERSION}
    net = {**frames, **versions, "name": grid.name, "f_hz": _FREQUENCY_HZ, "sn_mva": 1.0, OWN_KEY: own}
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}, indent=2)


class _Export:
    def __init__(self, grid: Grid, state: State) -> None:
        self.grid, self.state = grid, state
        self.rows: dict[str, dict[int, Fields]] = {table: {} for table in _CARRIED}
        self.bus_index = _indices(grid.bus_ids)
        self.line_index = _indices([line.id for line in grid.network.lines])
        self.trafo_index = _indices([span.id for span in grid.network.spans[len(self.line_index) :]])
        self.line_ends: dict[tuple[str, str], str] = {}

    def frames(self) -> Fields:
        writers: dict[str, tuple[str, Any, dict[str, int]]] = {
            "buses": ("bus", self._bus, self.bus_index),
            "sources": ("ext_grid", self._source, {}),
            "lines": ("line", self._line, self.line_index),
            "transformers": ("trafo", self._transformer, self.trafo_index),
            "regulators": ("trafo", self._regulator, self.trafo_index),
            "switches": ("switch", self._switch, {}),
            "loads": ("load", self._load, {}),
            "generators": ("sgen", self._generator, {}),
            "capacitors": ("shunt", self._capacitor, {}),
        }
        for ours, (table, write, indices) in writers.items():
            for element, in_service in elements_of(self.grid.network, ours):
                name = element.bus if table == "ext_grid" else element.id
                carried = {"id", "name", "bus", "from_bus", "to_bus", *_CARRIED[table]}
                row = {"name": getattr(element, "name", None) or name, **write(element)}
                own = element.model_dump(mode="json", exclude=carried, exclude_defaults=True) | row.pop(OWN_KEY, {})
                if table != "switch":
                    row["in_service"] = in_service and row.get("in_service", True)
                if row.get("geo"):
                    del own["x"], own["y"]
                row |= {ID_COLUMN: name, OWN_KEY: json.dumps(own) if own else None}
                self.rows[table][indices.get(name, len(self.rows[table]))] = row
        return {table: _frame(rows) for table, rows in self.rows.items() if rows}

    def _index(self, bus: str) -> int:
        if bus not in self.bus_index:
            raise InputError(self.grid.name, [Problem("out_of_service", f"there is no bus {bus!r}")])
        return self.bus_index[bus]

    def _kv(self, bus: str) -> float:
        self._index(bus)
        return self.grid.node_kv[self.grid.bus_node[bus]]

    def _bus(self, bus: Bus) -> Fields:
        low, high = self.grid.v_limits_pu[self.grid.bus_node[bus.id]]
        placed = bus.x is not None and bus.y is not None
        geo = json.dumps({"coordinates": [bus.x, bus.y], "type": "Point"}) if placed else None
        return {"vn_kv": self._kv(bus.id), "type": "b", "zone": None, "min_vm_pu": low, "max_vm_pu": high, "geo": geo}

    def _source(self, source: Source) -> Fields:
        return {
            "bus": self._index(source.bus),
            "vm_pu": source.v_pu,
            "va_degree": 0.0,
            "slack_weight": 1.0,
            "s_sc_max_mva": source.short_circuit_mva,
            "in_service": source.bus not in self.state.lost_sources,
        }

    def _line(self, line: Line) -> Fields:
        least_ohm = LEAST_X_PU * self._kv(line.from_bus) ** 2
        too_small = abs(line.x_ohm) < least_ohm
        return {
            "std_type": None,
            "from_bus": self._index(line.from_bus),
            "to_bus": self._index(line.to_bus),
            "length_km": 1.0,
            "r_ohm_per_km": line.r_ohm,
            "x_ohm_per_km": least_ohm if too_small else line.x_ohm,
            "c_nf_per_km": line.b_us * 1e3 / (2 * math.pi * _FREQUENCY_HZ),
            "g_us_per_km": line.g_us,
            "max_i_ka": line.i_max_a / 1e3 if line.i_max_a else _NO_RATING_KA,
            "df": 1.0,
            "max_loading_percent": 100.0,
            "parallel": 1,
            "type": None,
            "geo": None,
            OWN_KEY: {"x_ohm": line.x_ohm} if too_small else {},
        }

    def _transformer(self, unit: Transformer) -> Fields:
        tap = unit.tap
        return {
            "std_type": None,
            "hv_bus": self._index(unit.from_bus),
            "lv_bus": self._index(unit.to_bus),
            "vn_hv_kv": unit.from_kv or self._kv(unit.from_bus),
            "vn_lv_kv": unit.to_kv or self._kv(unit.to_bus),
            "sn_mva": unit.s_kva / 1e3,
            "vk_percent": unit.uk_percent,
            "vkr_percent": unit.ur_percent,
            "pfe_kw": unit.no_load_kw,
            "i0_percent": unit.i0_percent,
            "shift_degree": unit.shift_deg,
            "parallel": 1,
            "df": 1.0,
            "max_loading_percent": 100 * (unit.s_max_kva or unit.s_kva) / unit.s_kva,
            **{f"tap_{key}": tap and float(getattr(tap, key)) for key in ("neutral", "min", "max", "step_percent")},
            "tap_pos": tap and float(self.state.taps.get(unit.id, tap.position)),
            "tap_side": tap and {"from": "hv", "to": "lv"}[tap.side],
            "tap_changer_type": tap and "Ratio",
            "tap_step_degree": None,
            "tap_dependency_table": False,
            "id_characteristic_table": None,
            "oltc": bool(tap and tap.controllable),
        }

    def _regulator(self, regulator: Regulator) -> Fields:
        kv = self._kv(regulator.from_bus)
        s_kva = math.sqrt(3) * kv * regulator.i_max_a if regulator.i_max_a else _REGULATOR_KVA
        z_ohm = complex(regulator.r_ohm, max(regulator.x_ohm, LEAST_X_PU * kv**2, key=abs))
        z_percent = z_ohm / kv**2 * s_kva / 10
        shared = regulator.model_dump(include={"id", "from_bus", "to_bus", "tap"})
        unit = Transformer(**shared, s_kva=s_kva, uk_percent=abs(z_percent))
        own = regulator.model_dump(include={"r_ohm", "x_ohm", "i_max_a"}, exclude_defaults=True)
        # pandapower takes a negative reactance from the sign of vk_percent.
        signed = {"vk_percent": math.copysign(abs(z_percent), z_percent.imag), "vkr_percent": z_percent.real}
        row = self._transformer(unit) | signed
        own["written"] = {column: float(row[column]) for column in _REGULATOR_COLUMNS}
        return row | {OWN_KEY: {"regulator": own}}

    def _switch(self, switch: Switch) -> Fields:
        if switch.line is None:
            et, element = "b", self._index(switch.to_bus or "")
        elif (other := self.line_ends.setdefault((switch.line, switch.bus), switch.id)) != switch.id:
            cause = f"is in parallel with {other!r} at one line end, which pandapower would read as in series"
            raise InputError(self.grid.name, [Problem(f"switch {switch.id!r}", cause)])
        elif switch.line in self.line_index:
            et, element = "l", self.line_index[switch.line]
        else:
            et, element = "t", self.trafo_index[switch.line]
        return {
            "bus": self._index(switch.bus),
            "element": element,
            "et": et,
            "type": _SWITCH_TYPES[switch.kind],
            "closed": switch.id not in self.state.opened,
            "z_ohm": 0.0,
            "in_ka": None,
            OWN_KEY: {"kind": switch.kind} if switch.kind == "recloser" else {},
        }

    def _load(self, load: Load) -> Fields:
        kva = self.grid.demand_kva(self.state, load)
        shares = {f"const_{law}_{part}_percent": getattr(load, f"{part}_{law}_share") for law in "zi" for part in "pq"}
        return {
            "bus": self._index(load.bus),
            "p_mw": kva.real / 1e3,
            "q_mvar": kva.imag / 1e3,
            **{column: 100.0 * share for column, share in shares.items()},
            "sn_mva": None,
            "scaling": 1.0 - self.state.shed.get(load.id, 0.0),
            "type": "wye",
        }

    def _generator(self, unit: Generator) -> Fields:
        kva = self.grid.output_kva(self.state, unit)
        limits = {"min_p_mw": unit.p_min_kw, "max_p_mw": unit.p_max_kw, "sn_mva": unit.s_max_kva}
        limits |= {"min_q_mvar": unit.q_min_kvar, "max_q_mvar": unit.q_max_kvar}
        return {
            "bus": self._index(unit.bus),
            "p_mw": kva.real / 1e3,
            "q_mvar": kva.imag / 1e3,
            "scaling": 1.0,
            **{column: None if limit is None else limit / 1e3 for column, limit in limits.items()},
            "controllable": unit.dispatchable,
            "type": "wye",
            "current_source": True,
            "in_service": unit.id not in self.state.tripped_generators,
        }

    def _capacitor(self, bank: Capacitor) -> Fields:
        return {
            "bus": self._index(bank.bus),
            "q_mvar": -bank.step_kvar / 1e3,
            "p_mw": bank.step_kw / 1e3,
            "vn_kv": self._kv(bank.bus),
            "step": float(self.state.capacitors.get(bank.id, bank.position)),
            "max_step": bank.steps,
            "id_characteristic_table": None,
            "step_dependency_table": False,
            OWN_KEY: {"controllable": bank.controllable},
        }


def _indices(ids: list[str]) -> dict[str, int]:
    """The ids themselves if all are small whole numbers, so that a net that came from pandapower keeps its own."""
    numeric = all(name.isascii() and name.isdigit() and len(name) < 7 and name == str(int(name)) for name in ids)
    return {name: int(name) if numeric else position for position, name in enumerate(ids)}


def _frame(rows: dict[int, Fields]) -> Fields:
    columns = list(next(iter(rows.values())))
    dtypes = {}
    for column in columns:
        kinds = {type(row[column]) for row in rows.values()}
        number = "bool" if kinds == {bool} else "int64" if kinds == {int} else "float64"
        dtypes[column] = "object" if column in _TEXT_COLUMNS else number
    content = {
        "columns": columns,
        "index": list(rows),
        "data": [[row[key] for key in columns] for row in rows.values()],
    }
    wrapper = {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(content)}
    return wrapper | {"orient": "split", "dtype": dtypes, "is_multiindex": False, "is_multicolumn": False}
