"""The one step that every network passes, whatever its format: what odd or absent values mean."""

from collections.abc import Container
from typing import NamedTuple

from ....agent.grid.flow.powerflow import power_flow
from ....agent.grid.model import Grid
from ....agent.grid.network import Generator, Load
from ....agent.grid.validation import build_grid
from ..remarks import Remark

NO_SOLUTION = "the normal state has no power flow solution; check the units of loads and lines"

_LEAST_PLACEHOLDER_A = 9999.0  # no line carries this, and people and programs write it for "unknown"
_SHARED_FIELDS = {"name", "bus", "profile", "phases", "connection"}
_NEGATIVE_LOAD = "a negative load is a generator, which trips when its bus is de-energised"
_NEGATIVE_GENERATOR = "a generator that only consumes is a load, which is there as soon as its bus is energised"


class Interpreted(NamedTuple):
    grid: Grid
    assumed: tuple[Remark, ...]


def apply_conventions(grid: Grid, origin: str) -> Interpreted:
    """What gives power is a generator, and what takes it is a load, since they behave differently after an outage."""
    network = grid.network
    groups = network, network.out_of_service
    giving = tuple(load.id for group in groups for load in group.loads if load.p_kw < 0)
    taking = tuple(unit.id for group in groups for unit in group.generators if _only_consumes(unit))
    if not giving and not taking:
        return Interpreted(grid, ())
    flow = power_flow(grid, grid.normal)
    v_pu = flow.v_pu if flow else {}
    load_ids = {load.id for group in groups for load in group.loads}
    generator_ids = {unit.id for group in groups for unit in group.generators}

    def sorted_out(loads: tuple[Load, ...], units: tuple[Generator, ...]) -> dict[str, tuple[Load | Generator, ...]]:
        new_loads = (_as_load(unit, load_ids) for unit in units if _only_consumes(unit))
        new_units = (_as_generator(load, generator_ids, v_pu.get(load.bus, 1.0)) for load in loads if load.p_kw < 0)
        return {
            "loads": (*(load for load in loads if load.p_kw >= 0), *new_loads),
            "generators": (*(unit for unit in units if not _only_consumes(unit)), *new_units),
        }

    live, idle = (sorted_out(group.loads, group.generators) for group in groups)
    changed = network.model_copy(update={**live, "out_of_service": network.out_of_service.model_copy(update=idle)})
    remarks = Remark(_NEGATIVE_LOAD, giving), Remark(_NEGATIVE_GENERATOR, taking)
    return Interpreted(build_grid(changed.model_dump(), origin), tuple(remark for remark in remarks if remark.elements))


def warnings_about(grid: Grid) -> list[str]:
    """What would make any plan for it unsound."""
    unrated = _missing_ratings(grid)
    return [str(unrated)] * bool(unrated) + [NO_SOLUTION] * (power_flow(grid, grid.normal) is None)


def _missing_ratings(grid: Grid) -> Remark | None:
    """No rating means no limit, which is seldom true."""
    lines = [line for line in grid.network.lines if grid.branches[line.id].ends[0] not in grid.service_nodes]
    unrated = tuple(line.id for line in lines if not line.i_max_a or line.i_max_a >= _LEAST_PLACEHOLDER_A)
    if not unrated:
        return None
    if len(unrated) == len(lines):
        return Remark("the network has no line ratings (i_max_a), so a plan may overload any line")
    return Remark(
        f"{len(unrated):,} of {len(lines):,} lines have no rating (i_max_a), so a plan may overload them", unrated
    )


def _only_consumes(unit: Generator) -> bool:
    return unit.p_kw < 0 and not (unit.dispatchable or unit.storage)


def _as_generator(load: Load, taken: Container[str], v_pu: float) -> Generator:
    """A generator gives constant power, so it takes what the load gave at its normal voltage."""
    p_kw, q_kvar = (
        -power * (1 + i_share * (v_pu - 1) + z_share * (v_pu**2 - 1)) + 0.0
        for power, i_share, z_share in (
            (load.p_kw, load.p_i_share, load.p_z_share),
            (load.q_kvar, load.q_i_share, load.q_z_share),
        )
    )
    return Generator(id=_free(load.id, taken), p_kw=p_kw, q_kvar=q_kvar, **load.model_dump(include=_SHARED_FIELDS))


def _as_load(unit: Generator, taken: Container[str]) -> Load:
    shared = unit.model_dump(include=_SHARED_FIELDS)
    return Load(id=_free(unit.id, taken), p_kw=-unit.p_kw, q_kvar=-unit.q_kvar + 0.0, **shared)


def _free(name: str, taken: Container[str]) -> str:
    return _free(f"{name[-190:]}-negative", taken) if name in taken else name
