"""What the survey found: its elements, its buses with their voltages, and the ids that they are to have."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .....agent.errors import Problem
from .....agent.grid.flow.sweep import Powers
from ..draft import Draft

Record = dict[str, Any]

ROOT_3 = math.sqrt(3)
_SERIES = ("line", "reactor", "capacitor", "transformer")
_NEAR_ITS_BASE = 0.8, 1.25
_DEAD_END = "_open"


def is_yes(text: str) -> bool:
    return text.strip().startswith(("y", "t"))


def tidy(value: float) -> float:
    return float(f"{value:.8g}") + 0.0


def letters(nodes: Iterable[int]) -> str:
    """Any node past the third is a neutral. The earth has no letter."""
    return "".join("abc"[node - 1] if node <= 3 else "n" for node in nodes if node)


def siemens(record: Record) -> Powers:
    flat = np.array(record["siemens"]).view(complex)
    return flat.reshape(2 * [math.isqrt(len(flat))])


def is_series(record: Record) -> bool:
    return record["kind"] in _SERIES and len({bus for bus, _ in record["terminals"]}) > 1


def line_to_line_kv(record: Record, winding: int) -> float:
    """A single-phase winding states its own voltage."""
    to_neutral = len(letters(record["terminals"][winding][1]).replace("n", "")) < 2
    return float(record["windings"][winding]["kv"] * (ROOT_3 if record["phases"] == 1 and to_neutral else 1))


class DssModel:
    """An OpenDSS model as the engine reported it."""

    def __init__(self, survey: dict[str, Any], draft: Draft) -> None:
        self.survey, self.draft = survey, draft
        self._records: dict[str, list[Record]] = defaultdict(list)
        for record in survey["elements"]:
            self._records[record["kind"]].append(record)
        self._join_dead_ends()
        self.kv = self._nominal_voltages()
        """Of each bus that a source can reach."""
        self.buses = {bus: draft.add("buses", {"id": bus, "kv": tidy(kv)}) for bus, kv in self.kv.items()}
        self.ids: dict[str, str] = {}
        """By OpenDSS's class and name."""
        self._taken: set[tuple[str, str]] = set()
        for what, places in survey["passed_over"].items():
            draft.leave_out(f"passed over {what}", *places)

    def all(self, kind: str) -> list[Record]:
        return self._records[kind]

    def in_service(self, *kinds: str, series: bool | None = None) -> Iterator[Record]:
        """Those that are enabled, and that a source can reach. A line counts even if it is disabled."""
        for record in (record for kind in kinds for record in self.all(kind)):
            if series is not None and is_series(record) != series:
                continue
            if any(bus not in self.kv for bus, _ in record["terminals"]):
                self.draft.leave_out("what no source can reach", self.title(record))
            elif record["kind"] != "line" and not record["enabled"]:
                self.draft.leave_out("what is disabled", self.title(record))
            elif not np.isfinite(record.get("siemens", 0.0)).all():
                self.refuse(record, "has an impedance that OpenDSS cannot work out")
            elif any(len({node for node in nodes if node > 3}) > 1 for _, nodes in record["terminals"]):
                self.refuse(record, "has more conductors than three phases and a neutral")
            else:
                yield record

    @staticmethod
    def title(record: Record) -> str:
        return f"{record['kind']}.{record['name']}"

    def id_of(self, record: Record, among: str) -> str:
        """Its own name, unless an element of another class has that."""
        name: str = self.title(record) if (among, record["name"]) in self._taken else record["name"]
        self._taken.add((among, name))
        return self.ids.setdefault(self.title(record), name)

    def refuse(self, record: Record, cause: str) -> None:
        self.draft.refuse(Problem(self.title(record), f"{cause}, which cannot be converted"))

    def is_open(self, record: Record) -> bool:
        return any(map(all, record["open"]))

    def _join_dead_ends(self) -> None:
        """A line to a bus such as `300_OPEN`, which nothing else meets, is a tie to bus 300."""
        uses: dict[str, int] = defaultdict(int)
        for record in self.survey["elements"]:
            for bus, _ in record.get("terminals", ()):
                uses[bus] += 1
        for line in self.all("line"):
            for end, (bus, nodes) in enumerate(line["terminals"]):
                meant, other = bus.removesuffix(_DEAD_END), line["terminals"][1 - end][0]
                if meant not in (bus, other) and uses[bus] == 1 and meant in uses:
                    line["terminals"][end], line["open"][end] = (meant, nodes), [True] * line["phases"]
                    self.draft.assume("a line to a dead-end bus named X_OPEN is an open tie to bus X", line["name"])

    def _nominal_voltages(self) -> dict[str, float]:
        """The model's own bases, where they suit the transformer that feeds them. Lines carry them on."""
        around: dict[str, list[tuple[str, float | None]]] = defaultdict(list)
        for record in (r for kind in _SERIES for r in self.all(kind) if r["enabled"] or kind == "line"):
            for end, (bus, _) in enumerate(record["terminals"]):
                rated = line_to_line_kv(record, end) if record["kind"] == "transformer" else None
                for other, _ in record["terminals"]:
                    around[other].append((bus, rated))
        kv = {
            (bus := source["terminals"][0][0]): self._base(
                bus, source["basekv"] * (ROOT_3 if source["phases"] == 1 else 1)
            )
            for source in self.all("vsource")
            if source["enabled"]
        }
        order = list(kv)
        for near in order:
            for bus, rated in around[near]:
                if bus not in kv:
                    is_alike = rated is None or (not self.survey["base_kv"].get(bus) and _is_near(rated, kv[near]))
                    kv[bus] = kv[near] if rated is None or is_alike else self._base(bus, rated)
                    order.append(bus)
        return kv

    def _base(self, bus: str, rated_kv: float) -> float:
        stated_kv: float = self.survey["base_kv"].get(bus, 0.0)
        return stated_kv if _is_near(stated_kv, rated_kv) else rated_kv

    def finish(self) -> None:
        survey, draft = self.survey, self.draft
        for bus, (x, y) in survey["coordinates"].items():
            self.buses.get(bus, {}).update(x=x, y=y)
        low, high = survey["band_pu"]
        draft.header |= {"name": survey["name"], "v_min_pu": low, "v_max_pu": high}
        draft.assume(f"the voltage limits are the model's normal ones, {low:g} to {high:g} p.u. (--v-min, --v-max)")
        for node, volts in survey["volts"].items():
            bus, _, number = node.rpartition(".")
            if bus in self.kv and number in "123":
                draft.saved_v_pu[node] = volts * ROOT_3 / 1000 / self.kv[bus]
        for record in (r for kind in ("invcontrol", "expcontrol") for r in self.all(kind) if r["enabled"]):
            draft.leave_out("inverter controls, so that their units keep the output that was solved", record["name"])


def _is_near(kv: float, other_kv: float) -> bool:
    return _NEAR_ITS_BASE[0] < kv / other_kv < _NEAR_ITS_BASE[1]
