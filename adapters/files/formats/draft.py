"""A network on its way in from another format, with the account of what was assumed and left out."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, Literal

from ....agent.errors import InputError, Problem
from ....agent.grid.network import FORMAT, Network, SwitchKind
from ..remarks import Remark
from .voltage_holding import ASSUMPTION, Holder

Fields = dict[str, Any]
SPAN_TABLES = ("lines", "transformers", "regulators")
SHUNT_TABLES = ("sources", "loads", "generators", "capacitors")
TABLES = ("buses", *SPAN_TABLES, "switches", *SHUNT_TABLES, "profiles")

DEFAULT_BAND_PU = 0.9, 1.1
LEAST_MEDIUM_KV = 1.0
_NO_VOLTAGE_LIMITS = {"v_min_pu": 0.5, "v_max_pu": 1.5}


@dataclass(frozen=True)
class Choices:
    """What to assume where the source is silent. `auto` is explained in docs/converting.md."""

    switches: Literal["auto", "every-line", "as-given"] = "auto"
    breakers: Literal["auto", "as-given"] = "auto"
    kind: SwitchKind = "load_break"
    """Of added switches, and of those whose kind is not stated."""
    out_of_service: Literal["auto", "tie", "locked"] = "auto"
    phases: Literal["auto", "three-phase", "per-phase"] = "auto"
    """The units of a MATPOWER case."""
    move_taps: bool = False
    opened: tuple[str, ...] = ()
    """Switches to make normally open."""
    name: str | None = None
    v_min_pu: float | None = None
    v_max_pu: float | None = None


class Draft:
    """Elements are dictionaries in the network format. One with `in_service` false is set aside at the end."""

    def __init__(self, origin: str, source_format: str) -> None:
        self.origin = origin
        self.source_format = source_format
        self.header: Fields = {}
        self.tables: dict[str, list[Fields]] = {table: [] for table in TABLES}
        self.has_own_switchgear = False
        """It began in our format, so a switch that it lacks is not there."""
        self.is_equipped = False
        """Its reader has added all the switchgear that it is to have."""
        self.saved_v_pu: dict[str, float] = {}
        """The source's own solution, if it holds one."""
        self.holders: list[Holder] = []
        self.inner_buses: set[str] = set()
        """Points inside a piece of equipment, which have no switchgear and no voltage limits."""
        self._named_in_full: set[str] = set()
        self._assumed: dict[str, list[str]] = defaultdict(list)
        self._left_out: dict[str, list[str]] = defaultdict(list)
        self._problems: list[Problem] = []

    @classmethod
    def of(cls, network: Network, origin: str) -> "Draft":
        draft = cls(origin, "feedermend")
        draft.has_own_switchgear = True
        draft.header = network.model_dump(exclude={*TABLES, "out_of_service"}, exclude_defaults=True)
        for table in TABLES:
            for element, in_service in elements_of(network, table):
                draft.tables[table].append(element.model_dump(exclude_defaults=True) | {"in_service": in_service})
        return draft

    @property
    def spans(self) -> list[Fields]:
        return [span for table in SPAN_TABLES for span in self.tables[table]]

    @property
    def base_kv(self) -> float | None:
        """As stated, or else the commonest medium voltage."""
        levels = [bus["kv"] for bus in self.tables["buses"] if "kv" in bus and bus["id"] not in self.inner_buses]
        commonest = Counter([kv for kv in levels if kv >= LEAST_MEDIUM_KV] or levels).most_common(1)
        stated: float | None = self.header.get("base_kv", commonest[0][0] if commonest else None)
        return stated

    @property
    def assumed(self) -> tuple[Remark, ...]:
        return self._remarks(self._assumed)

    @property
    def left_out(self) -> tuple[Remark, ...]:
        return self._remarks(self._left_out)

    def _remarks(self, listed: dict[str, list[str]]) -> tuple[Remark, ...]:
        return tuple(Remark(text, tuple(names), text in self._named_in_full) for text, names in listed.items())

    def add(self, table: str, fields: Fields) -> Fields:
        self.tables[table].append({key: _tidied(value) for key, value in fields.items() if value is not None})
        return self.tables[table][-1]

    def add_inner_bus(self, name: str, kv: float) -> str:
        self.inner_buses.add(name)
        self.add("buses", {"id": name, "kv": kv})
        return name

    def hold_voltage(self, holder: Holder) -> None:
        self.holders.append(holder)
        self.assume(ASSUMPTION, holder.place)

    def assume(self, text: str, *elements: str, in_full: bool = False) -> None:
        self._assumed[text] += elements
        self._named_in_full.update([text] * in_full)

    def leave_out(self, text: str, *elements: str, in_full: bool = False) -> None:
        self._left_out[text] += elements
        self._named_in_full.update([text] * in_full)

    def refuse(self, *problems: Problem) -> None:
        self._problems += problems

    def stop_if_refused(self) -> None:
        if self._problems:
            raise InputError(self.origin, self._problems)

    def to_data(self, choices: Choices) -> Fields:
        """The content of a network file."""
        buses = self.tables["buses"]
        data: Fields = {"format": FORMAT} | self.header
        if "base_kv" not in data and (base_kv := self.base_kv) is not None:
            data["base_kv"] = base_kv
            if unstated := [bus["id"] for bus in buses if "kv" not in bus]:
                self.assume(f"buses with no kv are at {base_kv:g} kV, like most others", *unstated)
        for key, default in zip(("v_min_pu", "v_max_pu"), DEFAULT_BAND_PU, strict=True):
            stated = Counter(bus[key] for bus in buses if key in bus)
            if key not in data and not stated and getattr(choices, key) is None:
                self.assume(f"{key} is {default}, as the source sets no such limit (--{key[:5].replace('_', '-')})")
            data.setdefault(key, stated.most_common(1)[0][0] if stated else default)
        for bus in buses:
            bus.update(_NO_VOLTAGE_LIMITS if bus["id"] in self.inner_buses else {})
        inherited = {"kv": data.get("base_kv"), "v_min_pu": data["v_min_pu"], "v_max_pu": data["v_max_pu"]}
        data["out_of_service"] = {table: [] for table in SHUNT_TABLES}
        for table, rows in self.tables.items():
            if rows or table != "profiles":  # a pandapower file has those in its header
                data[table] = []
            for row in rows:
                # Buses and branches stay either way: open switches now stand for their being out of service.
                is_idle = not row.pop("in_service", True) and table in SHUNT_TABLES
                (data["out_of_service"] if is_idle else data)[table].append(row)
        if self.source_format not in ("tables", "feedermend"):
            data["buses"] = [{key: v for key, v in bus.items() if v != inherited.get(key)} for bus in buses]
        return data


def elements_of(network: Network, table: str) -> list[tuple[Any, bool]]:
    """Each element of a table, and whether it is in service."""
    idle = getattr(network.out_of_service, table, ())
    return [*((element, True) for element in getattr(network, table)), *((element, False) for element in idle)]


def _tidied(value: object) -> object:
    """Without the last digits that a change of unit leaves, as in 150.00000000000003."""
    return float(f"{value:.13g}") + 0.0 if isinstance(value, float) else value
