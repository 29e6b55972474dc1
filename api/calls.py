"""The interface's own functions."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from ..adapters.files.measurements import read_measurements
from ..adapters.files.networks import grid_from
from ..agent.estimation.estimator import Estimate, estimate_state
from ..agent.grid.model import Grid
from ..agent.grid.network import Network
from ..agent.restoration.plan import Plan
from ..agent.restoration.planner import plan_restoration, warm_up
from ..agent.restoration.request import Method, Options, Policy, after_faults


def from_dict(data: dict[str, Any]) -> Grid:
    """A network from the content of a network file."""
    return grid_from(data)


def network_schema() -> dict[str, Any]:
    """The JSON Schema of the network file."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **Network.model_json_schema()}


def plan(
    grid: Grid,
    faults: str | Iterable[str],
    *,
    budget_s: float = 2.0,
    method: Method = "auto",
    policy: Policy | None = None,
    alternatives: int = 0,
    hour: float | None = None,
    out_s: float = 0.0,
    locked: Iterable[str] = (),
) -> Plan:
    """The switching order for faults, such as "bus:5", that strike the normal state together."""
    _check_is_a_grid(grid)
    options = Options(budget_s=budget_s, method=method, alternatives=alternatives)
    request = after_faults(
        grid, [faults] if isinstance(faults, str) else faults, policy, options, hour=hour, out_s=out_s, locked=locked
    )
    warm_up(grid)
    return plan_restoration(grid, request)


def estimate(grid: Grid, measurements: str | PathLike[str]) -> Estimate:
    """Voltages and loads from a table of switch measurements."""
    _check_is_a_grid(grid)
    return estimate_state(grid, *read_measurements(Path(measurements), grid))


def _check_is_a_grid(given: object) -> None:
    if not isinstance(given, Grid):
        raise TypeError(f"grid: expected what load() or from_dict() returns, not a {type(given).__name__}")
