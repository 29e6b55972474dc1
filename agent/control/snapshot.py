"""The machine's state as versioned JSON, and back."""

from collections.abc import Mapping
from functools import cache
from hashlib import sha256
from typing import Any

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from ..errors import InputError
from ..grid.model import Grid
from .detection.openings import OpenCause, Opening
from .events import Mode
from .outbox import OutboxState
from .settings import ControlSettings
from .state import MachineState
from .telemetry.records import TelemetryState

VERSION = 3
_ONLY_IN_VERSION_2 = {"loop": ("wake_at", "estimated_at"), "loading": ("next_zone",)}
"""Timers, and a place in a round. Each start sets them afresh."""
_ORIGIN = "the agent's saved state"


class _Modes(BaseModel):
    model_config = ConfigDict(extra="forbid")

    system: Mode
    feeders: dict[str, Mode]


class _Envelope(BaseModel):
    model_config = ConfigDict(extra="forbid")

    version: int
    layout: str
    configured_modes: _Modes
    memory: Any


@cache
def _adapter() -> TypeAdapter[MachineState]:
    return TypeAdapter(MachineState)


def is_current(snapshot: Mapping[str, Any]) -> bool:
    """Whether it was made under this release's rules, so that the events after it rerun to the same decisions."""
    return snapshot.get("version") == VERSION


def layout_of(grid: Grid) -> str:
    """Alike for networks whose zones and devices are, whatever their loads and impedances."""
    controls = list(TelemetryState.of(grid).controls)
    parts = [zone.label for zone in grid.zones], grid.switch_zones, list(grid.sources), controls
    return sha256(repr(parts).encode()).hexdigest()[:16]


def dump(state: MachineState, layout: str, settings: ControlSettings) -> dict[str, Any]:
    return {
        "version": VERSION,
        "layout": layout,
        "configured_modes": {"system": settings.mode, "feeders": dict(settings.feeder_modes)},
        "memory": _adapter().dump_python(state, mode="json"),
    }


def load(grid: Grid, settings: ControlSettings, snapshot: Mapping[str, Any]) -> MachineState:
    if snapshot.get("version") not in (1, 2, VERSION):
        raise InputError(_ORIGIN, f"its version is {snapshot.get('version')!r}, and this release reads 1 to {VERSION}")
    try:
        saved = _Envelope.model_validate(snapshot)
        fits = saved.layout == layout_of(grid)
        if saved.version == 1:
            from .snapshot_1 import migrated

            state = migrated(grid if fits else None, settings, saved.memory)
        else:
            state = _adapter().validate_python(_from_version_2(saved.memory) if saved.version == 2 else saved.memory)
    except ValidationError as error:
        raise InputError(_ORIGIN, _damage(error)) from None
    # A mode that the configuration has changed since is a later word than the operator's.
    orders, configured = state.orders, saved.configured_modes
    if configured.system != settings.mode:
        orders.mode = None
    unchanged = (
        head for head in orders.feeder_modes if configured.feeders.get(head) == settings.feeder_modes.get(head)
    )
    orders.feeder_modes = {head: orders.feeder_modes[head] for head in unchanged}
    return state if fits else _carried_over(grid, state)


def _from_version_2(memory: Any) -> Any:
    if not isinstance(memory, dict):
        return memory
    return memory | {
        part: {key: value for key, value in memory[part].items() if key not in retired}
        for part, retired in _ONLY_IN_VERSION_2.items()
        if isinstance(memory.get(part), dict)
    }


def _damage(error: ValidationError) -> str:
    problems = error.errors()
    unknown = [found for found in problems if found["type"] in ("extra_forbidden", "unexpected_keyword_argument")]
    place = ".".join(map(str, (unknown or problems)[0]["loc"]))
    return f"it has the unknown key {place!r}" if unknown else f"it is damaged at {place!r}"


def _carried_over(grid: Grid, old: MachineState) -> MachineState:
    """For a changed network: all that goes by id. What was dark stays dark, as nothing says it may be restored."""
    state, now = MachineState.of(grid), old.outbox.now
    switches, controls = state.telemetry.switches, state.telemetry.controls
    switches |= {name: record for name, record in old.telemetry.switches.items() if name in switches}
    controls |= {key: record for key, record in old.telemetry.controls.items() if key in controls}
    state.outbox, state.orders = OutboxState(now, old.outbox.started_at, old.outbox.serial), old.orders
    state.supply.lost_sources = old.supply.lost_sources & grid.sources.keys()
    for name, record in switches.items():
        record.unknown = False
        if not record.closed and grid.switches[name].closed:
            state.detection.openings[name] = Opening.settled(name, now, OpenCause.ON_PURPOSE)
    # A feeder may have another head now, so an abort of one becomes an abort of all.
    aborts = [*old.orders.feeder_aborts.values()]
    aborts += (f"the network file changed during incident {incident.id}" for incident in old.incidents.open)
    state.orders.abort, state.orders.feeder_aborts = old.orders.abort or next(iter(aborts), None), {}
    return state
