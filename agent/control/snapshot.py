"""The memory as versioned JSON, and back."""

from collections.abc import Mapping
from functools import cache
from hashlib import sha256
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ..errors import InputError
from ..grid.model import Grid
from ..grid.state import Device
from .memory import Halt, Memory, Opening, SettingMemory, SwitchMemory, control_key
from .settings import ControlSettings

VERSION = 1


@cache
def _adapter() -> TypeAdapter[Memory]:
    return TypeAdapter(Memory)


def fresh_memory(grid: Grid) -> Memory:
    devices = dict.fromkeys([*grid.controls(), *(Device("generator", name) for name in grid.generators)])
    devices |= dict.fromkeys(Device("tap", branch.id) for branch in grid.branches.values() if branch.tap)
    devices |= dict.fromkeys(Device("capacitor", name) for name in grid.capacitors)
    return Memory(
        switches={name: SwitchMemory(closed=switch.closed) for name, switch in grid.switches.items()},
        controls={control_key(device): SettingMemory(device=device) for device in devices},
    )


def layout_of(grid: Grid) -> str:
    """Alike for networks whose zones and devices are, whatever their loads and impedances."""
    parts = (
        [zone.label for zone in grid.zones],
        grid.switch_zones,
        list(grid.sources),
        list(fresh_memory(grid).controls),
    )
    return sha256(repr(parts).encode()).hexdigest()[:16]


def dump(memory: Memory, layout: str, settings: ControlSettings) -> dict[str, Any]:
    return {
        "version": VERSION,
        "layout": layout,
        "configured_modes": {"system": settings.mode, "feeders": dict(settings.feeder_modes)},
        "memory": _adapter().dump_python(memory, mode="json"),
    }


def load(grid: Grid, layout: str, settings: ControlSettings, snapshot: Mapping[str, Any]) -> Memory:
    if snapshot.get("version") != VERSION:
        raise InputError("the agent's saved state", f"its version is {snapshot.get('version')!r}, not {VERSION}")
    try:
        memory = _adapter().validate_python(snapshot["memory"])
        system, feeders = (snapshot["configured_modes"][key] for key in ("system", "feeders"))
    except (KeyError, TypeError, ValidationError) as error:
        raise InputError("the agent's saved state", f"it is damaged ({type(error).__name__})") from None
    # A mode that the configuration has changed since is a later word than the operator's.
    if system != settings.mode:
        memory.operator_mode = None
    memory.operator_feeder_modes = {
        head: mode
        for head, mode in memory.operator_feeder_modes.items()
        if feeders.get(head) == settings.feeder_modes.get(head)
    }
    return memory if snapshot.get("layout") == layout else _carried_over(grid, memory)


def _carried_over(grid: Grid, old: Memory) -> Memory:
    """For a changed network: all that goes by id. What was dark stays dark, as nothing says it may be restored."""
    memory = fresh_memory(grid)
    memory.switches |= {name: known for name, known in old.switches.items() if name in memory.switches}
    memory.controls |= {key: known for key, known in old.controls.items() if key in memory.controls}
    memory.now, memory.serial, memory.halt = old.now, old.serial, old.halt
    memory.operator_mode, memory.operator_feeder_modes = old.operator_mode, old.operator_feeder_modes
    memory.lost_sources = old.lost_sources & grid.sources.keys()
    memory.latched = old.latched & memory.switches.keys()
    memory.openings = [
        Opening(name, old.now, old.now, left_open="was open when the network file changed")
        for name, known in memory.switches.items()
        if not known.closed and grid.switches[name].closed
    ]
    if old.incident:
        memory.halt = Halt("abort", f"the network file changed during incident {old.incident.id}")
    return memory
