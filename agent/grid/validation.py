"""From parsed JSON to a `Grid`, or to an error that lists every problem by element and field."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ..errors import InputError, Problem
from .model import Grid
from .network import (
    FORMAT,
    Bus,
    Capacitor,
    Generator,
    Line,
    Load,
    Network,
    Regulator,
    Source,
    Span,
    Switch,
    Transformer,
)
from .phases.checks import misshapen, miswired
from .topology import trace

_SINGULAR = {"buses": "bus", "switches": "switch"} | {
    table: table[:-1]
    for table in ("sources", "lines", "loads", "generators", "transformers", "regulators", "capacitors", "profiles")
}
_SPAN_TABLES = ("lines", "transformers", "regulators")
_CAUSES = {
    "missing": "is missing",
    "extra_forbidden": "is not a key of this format; check its spelling",
    "tuple_type": "should be a list",
    "model_type": "should be an object",
    "string_pattern_mismatch": "holds a control character",
}


class _RowPlace(NamedTuple):
    """Where a row is, before it is known to be a valid element."""

    table: str
    number: int
    name: str | None

    def problem(self, field: str, cause: str, code: str | None = None) -> Problem:
        if self.name is not None:
            return Problem.of(_SINGULAR[self.table], self.name, field or None, cause, code)
        place = ", ".join(filter(None, (f"{self.table}[{self.number}]", field)))
        return Problem(place, cause, _SINGULAR[self.table], None, field or None, code)


_Rows = Mapping[str, list[tuple[_RowPlace, dict[str, Any]]]]


def build_grid(data: object, origin: str = "network") -> Grid:
    """Validate `data`, a network file's content. `origin` names it in errors."""
    if not isinstance(data, dict):
        raise InputError(origin, "a network file holds one JSON object")
    version = data.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(origin, [Problem("format", f"is {version}, and this release reads up to {FORMAT}; upgrade")])
    # References are checked on the raw rows, so that one bad field does not hide the other problems.
    rows = {table: list(_rows(data, table)) for table in _SINGULAR}
    problems = [*_repeated_ids(rows), *_broken_references(rows)]
    try:
        network = Network.model_validate(data)
    except ValidationError as error:
        raise InputError(origin, [*(_field_problem(data, found) for found in error.errors()), *problems]) from None
    problems += [*_inconsistencies(network), *(misshapen(network) if network.unbalanced else ())]
    if problems:
        raise InputError(origin, problems)
    grid = Grid(network)
    if problems := [*_loops(grid), *_services_with_sources(grid), *(miswired(grid) if grid.unbalanced else ())]:
        raise InputError(origin, problems)
    return grid


def _place(table: str, index: int, row: object) -> _RowPlace:
    name = row.get("bus" if table == "sources" else "id") if isinstance(row, dict) else None
    return _RowPlace(table, index, str(name) if isinstance(name, str | int) else None)


def _rows(data: dict[str, Any], table: str) -> Iterator[tuple[_RowPlace, dict[str, Any]]]:
    listed = data.get(table)
    if not isinstance(listed, list | tuple):
        return
    for index, row in enumerate(listed):
        if isinstance(row, dict):
            yield _place(table, index, row), {key: str(v) for key, v in row.items() if isinstance(v, str | int)}


def _field_problem(data: dict[str, Any], error: ErrorDetails) -> Problem:
    path, code = error["loc"], error["type"]
    stated = f"{error['msg'].removeprefix('Input ').removeprefix('Value error, ')}, not {repr(error['input'])[:60]}"
    cause = _CAUSES.get(code, stated)
    if len(path) > 1 and path[0] in _SINGULAR and isinstance(path[1], int):
        row = _place(str(path[0]), path[1], data[str(path[0])][path[1]])
        return row.problem(".".join(map(str, path[2:])), cause, code)
    key = ".".join(map(str, path))
    return Problem(key, cause, field=key, code=code)


def _repeated_ids(rows: _Rows) -> Iterator[Problem]:
    for tables in (_SPAN_TABLES, *((table,) for table in _SINGULAR if table not in _SPAN_TABLES)):
        key = "bus" if tables == ("sources",) else "id"
        named = [(place, row[key]) for table in tables for place, row in rows[table] if key in row]
        uses = Counter(name for _, name in named)
        for place, name in named:
            if (count := uses.pop(name, 0)) > 1:
                yield place.problem(key, f"is used {count} times among the {' or '.join(tables)}", "repeated_id")


def _broken_references(rows: _Rows) -> Iterator[Problem]:
    spans = {row.get("id"): row for table in _SPAN_TABLES for _, row in rows[table]}
    buses = {row.get("id") for _, row in rows["buses"]}
    targets = dict.fromkeys(("bus", "to_bus", "from", "to"), ("bus", buses))
    targets |= {"line": ("line", set(spans)), "profile": ("profile", {row.get("id") for _, row in rows["profiles"]})}
    for table in rows.values():
        for place, row in table:
            for key, (what, known) in targets.items():
                if key in row and row[key] not in known:
                    yield place.problem(key, f"there is no {what} {row[key][:200]!r}", "unknown_id")
            if "from" in row and row["from"] == row.get("to"):
                yield place.problem("to", "is the same bus as from")
    for place, row in rows["switches"]:
        span = spans.get(row.get("line", ""))
        if ("line" in row) == ("to_bus" in row):
            yield place.problem("line", "give either line or to_bus")
        elif "to_bus" in row and row["to_bus"] == row.get("bus"):
            yield place.problem("to_bus", "is the same bus as bus")
        elif span and row.get("bus") in buses and row.get("bus") not in (span.get("from"), span.get("to")):
            yield place.problem("bus", f"{row.get('bus')!r} is not an end of line {row['line']!r}")


def _inconsistencies(network: Network) -> Iterator[Problem]:
    if not network.sources:
        yield Problem("sources", "at least one is needed")
    if network.v_min_pu >= network.v_max_pu:
        yield Problem("v_min_pu", "should be below v_max_pu")
    kv = {bus.id: bus.kv or network.base_kv for bus in network.buses}
    for source in network.sources:
        yield from _emergency_inconsistencies(source)
    for span in network.spans:
        yield from _emergency_inconsistencies(span)
    elements: tuple[Bus | Span | Switch | Load | Generator | Capacitor, ...] = (
        *network.buses,
        *network.spans,
        *network.switches,
        *network.loads,
        *network.generators,
        *network.capacitors,
    )
    for element in elements:
        for field, cause in _element_inconsistencies(element, network, kv):
            yield Problem.of(type(element).__name__.lower(), element.id, field, cause)


def _emergency_inconsistencies(element: Source | Line | Transformer | Regulator) -> Iterator[Problem]:
    if isinstance(element, Line | Regulator):
        key, rating, normal_key, normal = "emergency_a", element.emergency_a, "i_max_a", element.i_max_a
    else:
        key, rating, normal_key = "emergency_kva", element.emergency_kva, "s_max_kva"
        normal = element.s_max_kva or (element.s_kva if isinstance(element, Transformer) else None)
    place = type(element).__name__.lower(), element.bus if isinstance(element, Source) else element.id, key
    if rating and not normal:
        yield Problem.of(*place, f"needs a normal rating, {normal_key}")
    elif rating and normal and rating < normal:
        yield Problem.of(*place, f"should be at least the normal rating, {normal:g}")


def _element_inconsistencies(element: object, network: Network, kv: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    if isinstance(element, Span | Switch) and not isinstance(element, Transformer):
        near, field = (element.bus, "to_bus") if isinstance(element, Switch) else (element.from_bus, "to")
        far = element.to_bus
        if near in kv and far is not None and far in kv and kv[near] != kv[far]:
            yield field, f"joins {kv[near]:g} kV to {kv[far]:g} kV; that takes a transformer"
    if isinstance(element, Transformer | Regulator) and (tap := element.tap):
        if not tap.min <= tap.position <= tap.max:
            yield "tap.position", f"should be from {tap.min} to {tap.max}"
        if min(tap.ratio(tap.min), tap.ratio(tap.max)) < 0.5:
            yield "tap.step_percent", "takes the ratio below a half"
    match element:
        case Bus(v_min_pu=low, v_max_pu=high) if low is not None or high is not None:
            if (network.v_min_pu if low is None else low) >= (network.v_max_pu if high is None else high):
                yield "v_min_pu", "should be below v_max_pu"
        case Transformer() if element.ur_percent > element.uk_percent:
            yield "ur_percent", "should not be above uk_percent"
        case Regulator() if element.tap.min != element.tap.max:
            yield from ((key, "should not be negative") for key in ("r_ohm", "x_ohm") if getattr(element, key) < 0)
        case Capacitor() if element.position > element.steps:
            yield "position", f"should be from 0 to {element.steps}"
        case Load():
            if element.p_z_share + element.p_i_share > 1 + 1e-9:
                yield "p_z_share", "with p_i_share comes to more than 1"
            if element.q_z_share + element.q_i_share > 1 + 1e-9:
                yield "q_z_share", "with q_i_share comes to more than 1"
            corners = element.trapezoid.corners_kva if element.trapezoid else ()
            if any(a.real > b.real or a.imag > b.imag for a, b in pairwise(corners)):
                yield "trapezoid", "its corners should be in rising order, of kW and of kvar"
        case Generator():
            if element.s_max_kva and abs(complex(element.p_kw, element.q_kvar)) > element.s_max_kva * (1 + 1e-9):
                yield "s_max_kva", "is below the stated output"
            ranges = ("p_kw", element.p_kw, element.p_range_kw), ("q_kvar", element.q_kvar, element.q_range_kvar)
            for field, value, (least, most) in ranges:
                if element.dispatchable and not least <= value <= most:
                    yield field, f"should be within its limits, {least:g} to {most:g}"


def _loops(grid: Grid) -> Iterator[Problem]:
    for name in grid.unswitched_loops:
        yield Problem.of("line", name, None, "closes a loop, or joins two sources, with no switch to open it", "loop")
    for name in trace(grid, grid.normal).loops:
        yield Problem.of(
            "switch", name, "closed", "is part of a live loop; the normal state must be radial", "live_loop"
        )


def _services_with_sources(grid: Grid) -> Iterator[Problem]:
    for bus in grid.sources:
        if grid.bus_node[bus] in grid.service_nodes:
            yield Problem.of(
                "source", bus, None, "is on the low-voltage side of a transformer that is marked as a service"
            )
