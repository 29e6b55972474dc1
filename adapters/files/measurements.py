"""The measurement file: one row for each switch that measures."""

from dataclasses import replace
from pathlib import Path

from ...agent.errors import InputError, Problem
from ...agent.estimation.readings import QUANTITIES, Reading
from ...agent.grid.model import Grid
from ...agent.grid.state import State
from .tables import Columns, Names, Row, read_table

_SIGMAS = ("sigma_kw", "sigma_v_pu", "sigma_a", "sigma_power_factor")
_COLUMNS = Columns(
    required=("switch",),
    optional=(*QUANTITIES, *_SIGMAS, "closed"),
    aliases={"pf": "power_factor", "sigma_pf": "sigma_power_factor", "sigma_i_a": "sigma_a"},
)
_LEAST_SIGMA, _MOST_SIGMA = 1e-7, 1e9


def read_measurements(path: str | Path, grid: Grid) -> tuple[list[Reading], State]:
    """The readings, and the normal state with any switch positions that the file gives."""
    table = read_table(path, _COLUMNS)
    table.refuse_misspelt()
    switches = Names("switch", grid.switches)
    first_rows: dict[str, int] = {}
    positions: dict[str, bool] = {}

    def read_row(row: Row) -> Reading:
        switch = row.need("switch", row.reference("switch", switches))
        if first_rows.setdefault(switch, row.line) != row.line:
            raise row.error("switch", f"{switch!r} is also in row {first_rows[switch]}; give one moment's readings")
        numbers = {column: row.number(column) for column in (*QUANTITIES, *_SIGMAS)}
        for column in _SIGMAS:
            if (sigma := numbers[column]) is not None and not _LEAST_SIGMA <= sigma <= _MOST_SIGMA:
                raise row.error(column, f"should be from {_LEAST_SIGMA:g} to {_MOST_SIGMA:g}, not {sigma:g}")
        if (closed := row.flag("closed", {"closed": True, "open": False})) is not None:
            positions[switch] = closed
        return Reading(switch, **numbers)

    readings = table.parse(read_row)
    if not any(getattr(reading, quantity) is not None for reading in readings for quantity in QUANTITIES):
        cause = f"no measurement stands below this header, in any of {', '.join(QUANTITIES)}"
        raise InputError(table.origin, [Problem(f"row {table.header_line}", cause)])
    opened = (grid.normal.opened - positions.keys()) | {name for name, closed in positions.items() if not closed}
    return readings, replace(grid.normal, opened=frozenset(opened))
