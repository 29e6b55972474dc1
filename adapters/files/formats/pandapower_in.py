"""From pandapower's tables, read as its balanced power flow reads it."""

import math
from collections.abc import Callable

from ....agent.errors import InputError, Problem
from ..switch_words import KINDS
from ..units import word_key
from .draft import Draft, Fields
from .pandapower_columns import account_for_columns
from .pandapower_frames import FrameRow, Frames
from .pandapower_out import ID_COLUMN, LEAST_X_PU, OWN_KEY
from .pandapower_taps import read_tap
from .pandapower_trafo3w import WINDINGS, add_star
from .voltage_holding import Holder

_SWITCH_R_OVER_X = 2.0  # pandapower's default
_LEAST_ABSURD_KA = 1000.0
_UNREPRESENTABLE = {
    **dict.fromkeys(("svc", "ssc", "tcsc"), "a FACTS device"),
    **dict.fromkeys(("dcline", "line_dc", "source_dc", "load_dc"), "direct-current equipment"),
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"), "a converter to direct current"),
}
_FLOW_OPTIONS = {"voltage_depend_loads", "trafo_model", "switch_rx_ratio", "consider_line_temperature", "tdpf"}


def read_pandapower(document: Fields, origin: str) -> Draft:
    return _Import(Frames(document, origin)).read()


class _Import:
    def __init__(self, frames: Frames) -> None:
        self.frames = frames
        self.draft = Draft(frames.origin, "pandapower")
        self.known: dict[tuple[str, str], Fields] = {}
        """Buses and branches, by their table and index."""
        self.stars: dict[str, dict[str, Fields]] = {}
        """Each three-winding transformer's legs, by its index and their buses."""
        self.positions = {record.index: record for record in frames.records("bus_geodata")}
        self.settings = FrameRow(frames.origin, "net", "settings", {"f_hz": frames.setting("f_hz") or 50})

    def read(self) -> Draft:
        draft = self.draft
        if isinstance(own := self.frames.setting(OWN_KEY), dict):
            draft.header, draft.has_own_switchgear = dict(own), True
        readers: dict[str, Callable[[FrameRow], None]] = {
            "bus": self._bus,
            "line": self._line,
            "impedance": self._impedance,
            "trafo": self._transformer,
            "trafo3w": self._three_windings,
            "switch": self._switch,
            "ext_grid": self._source,
            "gen": self._machine,
            "load": self._load,
            "sgen": self._generator,
            "storage": self._storage,
            "motor": self._motor,
            "shunt": self._shunt,
            "ward": self._ward,
            "xward": self._extended_ward,
            "asymmetric_load": self._unbalanced,
            "asymmetric_sgen": self._unbalanced,
            **dict.fromkeys(_UNREPRESENTABLE, self._unrepresentable),
        }
        account_for_columns(self.frames, draft)
        for table, read in readers.items():
            for record in self.frames.records(table):
                try:
                    read(record)
                except InputError as error:
                    draft.refuse(*error.problems)
            if table == "bus":
                draft.stop_if_refused()
        draft.stop_if_refused()
        self._account_for_the_rest({*readers, "bus_geodata"})
        return draft

    def _account_for_the_rest(self, read: set[str]) -> None:
        for table in self.frames.filled_tables():
            if table not in read and not table.startswith(("res_", "_")):
                self.draft.leave_out("tables that take no part in pandapower's plain power flow", table, in_full=True)
        if self.frames.setting("profiles"):
            self.draft.leave_out("SimBench's year of profiles: loads and generators have their stated power")
        if isinstance(options := self.frames.setting("user_pf_options"), dict):
            for option in sorted(_FLOW_OPTIONS & options.keys()):
                self.draft.leave_out("power flow options: pandapower's defaults are used", option)
        if self.frames.setting("converged") is True:
            for record in self.frames.records("res_bus"):
                if ("bus", record.index) in self.known and (v_pu := record.optional("vm_pu")):
                    self.draft.saved_v_pu[self.known["bus", record.index]["id"]] = v_pu

    def _find(self, record: FrameRow, column: str, table: str = "bus") -> Fields:
        index = str(record.whole(column))
        if (table, index) not in self.known:
            raise record.error(column, f"there is no usable {table} {index}")
        return self.known[table, index]

    def _add_known(self, record: FrameRow, table: str, fields: Fields) -> None:
        self.known[record.table, record.index] = self.draft.add(table, fields)

    def _add_at_bus(self, record: FrameRow, table: str, prefix: str, fields: Fields) -> Fields:
        return self.draft.add(table, fields | record.identity(prefix) | {"bus": self._find(record, "bus")["id"]})

    def _ends(self, record: FrameRow, near: str = "from_bus", far: str = "to_bus") -> Fields:
        return {"from": self._find(record, near)["id"], "to": self._find(record, far)["id"]}

    def _bus(self, record: FrameRow) -> None:
        low, high = record.optional("min_vm_pu"), record.optional("max_vm_pu")
        if low is not None and low == high:
            self.draft.leave_out("voltage limits that only pin a slack bus", str(record))
            low = high = None
        fields: Fields = {"kv": record.positive("vn_kv"), "v_min_pu": low or None}
        fields["v_max_pu"] = high if high and high < 2 else None
        point = record.embedded("geo").get("coordinates")
        if old := self.positions.get(record.index):
            point = [old.optional("x"), old.optional("y")]
        if isinstance(point, list) and len(point) > 1 and all(isinstance(v, int | float) and v == v for v in point):
            fields["x"], fields["y"] = point[:2]
        elif point:
            self.draft.leave_out("coordinates that are not one point", str(record))
        self._add_known(record, "buses", record.identity("") | fields)

    def _line(self, record: FrameRow) -> None:
        km, parallel = record.number("length_km"), record.positive("parallel", 1)
        rating_ka = record.optional("max_i_ka")
        if rating_ka is not None and not 0 < rating_ka < _LEAST_ABSURD_KA:
            rating_ka = None
        if record.cells.get("geo"):
            self.draft.leave_out("the routes of lines between their buses")
        us_per_nf = 2 * math.pi * self.settings.positive("f_hz") / 1e3
        fields: Fields = {
            "r_ohm": record.number("r_ohm_per_km") * km / parallel,
            "x_ohm": record.number("x_ohm_per_km") * km / parallel,
            "b_us": record.number("c_nf_per_km", 0) * us_per_nf * km * parallel,
            "g_us": record.number("g_us_per_km", 0) * km * parallel,
            "i_max_a": rating_ka and rating_ka * 1e3 * parallel * _usable_share(record),
        }
        self._note_parallel(record)
        identity = record.identity("")
        if abs(fields["x_ohm"]) > 2 * LEAST_X_PU * self._find(record, "from_bus")["kv"] ** 2:
            identity.pop("x_ohm", None)  # we stored a reactance too small for pandapower, and it was changed there
        self._add_known(record, "lines", fields | identity | self._ends(record))

    def _impedance(self, record: FrameRow) -> None:
        near, far = self._find(record, "from_bus"), self._find(record, "to_bus")
        r_pu, x_pu = record.number("rft_pu"), record.number("xft_pu")
        shunts = any(record.optional(column) for column in ("gf_pu", "bf_pu", "gt_pu", "bt_pu"))
        if (r_pu, x_pu, near["kv"]) != (record.number("rtf_pu"), record.number("xtf_pu"), far["kv"]) or shunts:
            self._unrepresentable(record, "an impedance that is asymmetric, has shunts, or joins two voltages")
            return
        base_ohm = near["kv"] ** 2 / record.positive("sn_mva")
        self.draft.assume("series impedances are lines with no current limit", str(record))
        fields = {"r_ohm": r_pu * base_ohm, "x_ohm": x_pu * base_ohm}
        self._add_known(record, "lines", fields | record.identity("Z") | self._ends(record))

    def _transformer(self, record: FrameRow) -> None:
        tap = read_tap(record, self.draft, {"hv": "from", "lv": "to"}.get(record.text("tap_side") or ""))
        fields = record.identity("T") | self._ends(record, "hv_bus", "lv_bus") | {"tap": tap and tap.fields}
        regulator = fields.pop("regulator", None)
        if (
            isinstance(regulator, dict)
            and tap
            and tap.trim == 1
            and _is_as_written(record, regulator.pop("written", None))
        ):
            self._add_known(record, "regulators", regulator | fields)
            return
        parallel, share = record.positive("parallel", 1), _usable_share(record)
        s_kva = record.positive("sn_mva") * 1e3 * parallel
        for ours, side in (("from_kv", "hv"), ("to_kv", "lv")):
            trim = tap.trim if tap and side == record.text("tap_side") else 1
            if (rated_kv := record.positive(f"vn_{side}_kv") * trim) != self._find(record, f"{side}_bus")["kv"]:
                fields[ours] = rated_kv
        fields |= {"s_kva": s_kva, "s_max_kva": None if math.isclose(share, 1) else s_kva * share}
        fields |= {"uk_percent": record.positive("vk_percent"), "ur_percent": record.number("vkr_percent")}
        fields |= {"no_load_kw": record.number("pfe_kw") * parallel, "i0_percent": abs(record.number("i0_percent"))}
        self._note_parallel(record)
        self._add_known(record, "transformers", fields | {"shift_deg": record.optional("shift_degree")})

    def _three_windings(self, record: FrameRow) -> None:
        if record.flag("in_service", True):
            buses = {winding: self._find(record, f"{winding}_bus") for winding in WINDINGS}
            self.stars[record.index] = add_star(record, self.draft, buses)
        else:
            self.stars[record.index] = {}
            self.draft.leave_out("three-winding transformers that are out of service, with their switches", str(record))

    def _note_parallel(self, record: FrameRow) -> None:
        if record.number("parallel", 1) != 1:
            self.draft.assume("parallel circuits are one equivalent, switched together", str(record))

    def _switch(self, record: FrameRow) -> None:
        stated, bus = record.text("type"), self._find(record, "bus")["id"]
        fields = record.identity("S") | {"bus": bus, "closed": record.flag("closed", None)}
        kind = "fuse" if "fuse" in (stated or "").lower() else KINDS.get(word_key(stated))
        if stated and not kind:
            self.draft.leave_out("switch types that are not known", f"{record} ({stated[:60]})")
        if (kind, fields.get("kind")) != ("breaker", "recloser"):
            fields["kind"] = kind
        if record.optional("in_ka"):
            self.draft.leave_out("the thermal ratings of switches", str(record))
        table = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}.get(record.text("et") or "")
        if table is None:
            raise record.error("et", "should be b, l, t or t3")
        if table != "trafo3w":
            other = self._find(record, "element", table)["id"]
        elif (legs := self.stars.get(str(record.whole("element")))) == {}:
            return
        elif legs and bus in legs:
            other = legs[bus]["id"]
        else:
            raise record.error("element", f"there is no usable trafo3w {record.whole('element')} at its bus")
        if table != "bus":
            fields["line"] = other
        elif z_ohm := record.optional("z_ohm"):
            self.draft.assume("a bus switch with an impedance is a switch on a short line", str(record))
            x_ohm, fields["line"] = z_ohm / math.hypot(1, _SWITCH_R_OVER_X), f"Z{fields['id']}"
            line = {"id": fields["line"], "from": bus, "to": other, "r_ohm": x_ohm * _SWITCH_R_OVER_X, "x_ohm": x_ohm}
            self.draft.add("lines", line)
        else:
            fields["to_bus"] = other
        self.draft.add("switches", fields)

    def _source(self, record: FrameRow) -> None:
        fields = {"v_pu": record.number("vm_pu"), "short_circuit_mva": record.optional("s_sc_max_mva") or None}
        fields |= record.identity("") | {"bus": self._find(record, "bus")["id"], "id": None, "name": None}
        if record.optional("va_degree"):
            self.draft.leave_out("the voltage angles of sources", str(record))
        if record.optional("max_p_mw") is not None:
            self.draft.leave_out("the dispatch limits of sources: set s_max_kva where one has a rating", str(record))
        self.draft.add("sources", fields)

    def _machine(self, record: FrameRow) -> None:
        if record.flag("slack"):
            self.draft.assume("slack generators are sources", str(record))
            self._source(record)
            return
        fields = {"p_kw": record.number("p_mw") * record.number("scaling", 1) * 1e3, "q_kvar": 0.0}
        if any(record.optional(column) is not None for column in ("min_q_mvar", "max_q_mvar", "sn_mva")):
            self.draft.leave_out("the limits of a gen, as pandapower does not enforce them by default", str(record))
        unit = self._add_at_bus(record, "generators", "gen", fields)
        self.draft.hold_voltage(Holder(unit["id"], str(record), record.positive("vm_pu")))

    def _power(self, record: FrameRow, sign: int = 1) -> Fields:
        scaling = record.number("scaling", 1)
        if scaling != 1:
            self.draft.assume("scaling factors are multiplied into the powers", str(record))
        return {
            "p_kw": sign * record.number("p_mw") * scaling * 1e3,
            "q_kvar": sign * record.number("q_mvar") * scaling * 1e3,
        }

    def _load(self, record: FrameRow) -> None:
        shares = {
            f"{part}_{law}_share": record.number(column, record.number(f"const_{law}_percent", 0)) / 100
            for part in "pq"
            for law in "zi"
            for column in [f"const_{law}_{part}_percent"]
        }
        if any(shares.values()) and not record.text(ID_COLUMN):
            text = "each load follows the voltage by its own shares, where pandapower averages them over a bus"
            self.draft.assume(text, str(record))
        self._add_at_bus(record, "loads", "L", self._power(record) | shares)

    def _generator(self, record: FrameRow) -> None:
        fields = self._power(record)
        columns = {"p_min_kw": "min_p_mw", "p_max_kw": "max_p_mw", "q_min_kvar": "min_q_mvar"}
        for ours, column in (columns | {"q_max_kvar": "max_q_mvar", "s_max_kva": "sn_mva"}).items():
            limit = record.optional(column)
            fields[ours] = None if limit is None else limit * 1e3
        if (fields["s_max_kva"] or 0) * (1 + 1e-10) < math.hypot(fields["p_kw"], fields["q_kvar"]):
            if fields["s_max_kva"]:
                self.draft.leave_out("generator ratings that are below the stated output", str(record))
            fields["s_max_kva"] = None
        if not record.text(ID_COLUMN):
            self.draft.assume("generators trip when their bus is de-energised, and return 300 s after it does")
        fields |= {"dispatchable": record.flag("controllable"), "s_max_kva": fields["s_max_kva"] or None}
        self._add_at_bus(record, "generators", "G", fields)

    def _storage(self, record: FrameRow) -> None:
        self.draft.assume("storage is a load while it charges and a generator otherwise", str(record))
        table, sign = ("loads", 1) if record.number("p_mw") > 0 else ("generators", -1)
        self._add_at_bus(record, table, "storage", self._power(record, sign))

    def _motor(self, record: FrameRow) -> None:
        self.draft.assume("motors are constant-power loads", str(record))
        share = record.number("loading_percent", 100) / record.positive("efficiency_percent", 100)
        p_kw = record.number("pn_mech_mw") * 1e3 * share * record.number("scaling", 1)
        q_kvar = p_kw * math.tan(math.acos(min(record.positive("cos_phi"), 1)))
        self._add_at_bus(record, "loads", "motor", {"p_kw": p_kw, "q_kvar": q_kvar})

    def _shunt(self, record: FrameRow) -> None:
        if record.flag("step_dependency_table"):
            raise record.error("step_dependency_table", "steps of unequal size cannot be represented")
        bus_kv = self._find(record, "bus")["kv"]
        scale = 1e3 * (bus_kv / (record.optional("vn_kv") or bus_kv)) ** 2
        position = record.whole("step", 1)
        fields = {"step_kvar": -record.number("q_mvar") * scale, "step_kw": record.number("p_mw", 0) * scale}
        fields |= {"position": position, "steps": max(record.whole("max_step", 1), position, 1), "controllable": False}
        if not record.text(ID_COLUMN):
            self.draft.assume("the agent does not switch capacitors and reactors", str(record))
        self._add_at_bus(record, "capacitors", "C", fields)

    def _ward(self, record: FrameRow) -> None:
        self.draft.assume("a ward is a constant-power and a constant-impedance load", str(record))
        for prefix, part, share in ((record.table, "s", 0), (f"{record.table}-z", "z", 1)):
            power = {"p_kw": record.number(f"p{part}_mw") * 1e3, "q_kvar": record.number(f"q{part}_mvar") * 1e3}
            self._add_at_bus(record, "loads", prefix, power | {"p_z_share": share, "q_z_share": share})

    def _extended_ward(self, record: FrameRow) -> None:
        self._ward(record)
        unit = self._add_at_bus(record, "generators", "xward-v", {"p_kw": 0.0, "q_kvar": 0.0})
        behind_ohm = complex(record.number("r_ohm"), record.number("x_ohm"))
        self.draft.hold_voltage(Holder(unit["id"], str(record), record.positive("vm_pu"), behind_ohm))

    def _unbalanced(self, record: FrameRow) -> None:
        self.draft.assume("unbalanced loads and generators are spread evenly over the phases", str(record))
        scale = record.number("scaling", 1) * 1e3
        power = {
            ours: scale * sum(record.number(column.format(phase)) for phase in "abc")
            for ours, column in (("p_kw", "p_{}_mw"), ("q_kvar", "q_{}_mvar"))
        }
        table, prefix = ("loads", "UL") if record.table == "asymmetric_load" else ("generators", "UG")
        self._add_at_bus(record, table, prefix, power)

    def _unrepresentable(self, record: FrameRow, what: str | None = None) -> None:
        if record.flag("in_service", True):
            self.draft.refuse(Problem(str(record), f"cannot be represented: {what or _UNREPRESENTABLE[record.table]}"))
        else:
            self.draft.leave_out("out-of-service equipment of a kind that cannot be represented", str(record))


def _usable_share(record: FrameRow) -> float:
    return record.positive("df", 1) * (record.optional("max_loading_percent") or 100) / 100


def _is_as_written(record: FrameRow, written: object) -> bool:
    """A regulator goes out as a transformer. If that was edited, a transformer is what comes back."""
    return isinstance(written, dict) and all(
        isinstance(value, float) and math.isclose(record.number(column), value, abs_tol=1e-12)
        for column, value in written.items()
    )
