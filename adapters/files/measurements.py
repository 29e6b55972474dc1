"""The measurement file: one row for each switch that measures."""

import math
from dataclasses import replace
from pathlib import Path

from ...agent.errors import InputError, Problem
from ...agent.estimation.readings import QUANTITIES, Reading
from ...agent.grid.model import Grid
from ...agent.grid.phases.conductors import phases_of_switch
from ...agent.grid.state import State
from ..points import phase_named
from .switch_words import IS_CLOSED, POSITION_HEADERS
from .tables import NEAR_MISS, Columns, Names, Row, read_table
from .units import word_key

_SIGMAS = ("sigma_kw", "sigma_v_pu", "sigma_a", "sigma_power_factor")
_COLUMNS = Columns(
    required=("switch",),
    optional=(*QUANTITIES, *_SIGMAS, "closed", "v_kv"),
    aliases={"pf": "power_factor", "sigma_pf": "sigma_power_factor", "sigma_i_a": "sigma_a"},
    synonyms={
        "switch": ("switch id", "device", "device id", "id"),
        "p_kw": ("active power", "real power", ""),
        "q_kvar": ("reactive power", ""),
        "i_a": ("current",),
        "v_pu": ("voltage", "vm", "u"),
        "v_kv": ("voltage", "u"),
        "power_factor": ("cos phi", "cos φ"),
        "sigma_kw": ("sigma p",),
        "sigma_a": ("sigma i",),
        "closed": POSITION_HEADERS.split(", "),
    },
    with_units=True,
    ratios=("power_factor", "sigma_power_factor"),
)
_BY_PHASE = replace(_COLUMNS, optional=(*_COLUMNS.optional, "phase"))
_LEAST_SIGMA, _MOST_SIGMA = 1e-7, 1e9


def read_measurements(path: str | Path, grid: Grid) -> tuple[list[Reading], State]:
    """The readings, and the normal state with any switch positions that the file gives."""
    table = read_table(path, _BY_PHASE if grid.unbalanced else _COLUMNS)
    table.refuse_misspelt(NEAR_MISS)
    switches = Names("switch", grid.switches)
    first_rows: dict[tuple[str, str | None], int] = {}
    positions: dict[str, bool] = {}

    def read_row(row: Row) -> Reading:
        switch = row.need("switch", row.reference("switch", switches))
        phase = _phase(row, grid, switch) if grid.unbalanced else None
        if (first := first_rows.setdefault((switch, phase), row.line)) != row.line:
            raise row.error("switch", f"{switch!r} is also in row {first}; give one moment's readings")
        numbers = {column: row.number(column) for column in (*QUANTITIES, *_SIGMAS)}
        if numbers["v_pu"] is None and (kv := row.number("v_kv")) is not None:
            numbers["v_pu"] = kv * (math.sqrt(3) if phase else 1) / grid.node_kv[grid.switch_nodes[switch][0]]
        for column in _SIGMAS:
            if (sigma := numbers[column]) is not None and not _LEAST_SIGMA <= sigma <= _MOST_SIGMA:
                raise row.error(column, f"should be from {_LEAST_SIGMA:g} to {_MOST_SIGMA:g}, not {sigma:g}")
        if (closed := _is_closed(row)) is not None:
            positions[switch] = closed
        return Reading(switch, phase=phase, **numbers)

    readings = table.parse(read_row)
    given = {"v_pu" if column == "v_kv" else column for column in table.columns}
    table.tell_of_columns(absent=[column for column in (*QUANTITIES, *_SIGMAS, "closed") if column not in given])
    if not any(getattr(reading, quantity) is not None for reading in readings for quantity in QUANTITIES):
        cause = f"no measurement stands below this header, in any of {', '.join(QUANTITIES)}"
        raise InputError(table.origin, [Problem(f"row {table.header_line}", cause)])
    opened = (grid.normal.opened - positions.keys()) | {name for name, closed in positions.items() if not closed}
    return readings, replace(grid.normal, opened=frozenset(opened))


def _phase(row: Row, grid: Grid, switch: str) -> str | None:
    word, own = row.text("phase"), phases_of_switch(grid, switch)
    if word and phase_named(word) not in set(own):
        raise row.error("phase", f"{word[:60]!r} is not a phase of {switch!r}, which has {', '.join(own)}")
    return phase_named(word) if word else None


def _is_closed(row: Row) -> bool | None:
    """A `Status` of 0 or `no` may be about the meter, so under such a header only a word for a position counts."""
    if (word := row.text("closed")) and row.table.header.is_synonym("closed"):
        is_plain_no = word_key(word) == "no" and "nc" not in row.table.words_in("closed")
        if is_plain_no or word_key(word) not in IS_CLOSED:
            raise row.error("closed", f"{word[:60]!r} is not open or closed")
    return row.flag("closed", IS_CLOSED)
