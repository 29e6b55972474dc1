"""Every protocol. `run`, `sim`, `demo`, `doctor`, `init` and the configuration take them from here."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from pydantic import BaseModel

from ...agent.errors import InputError, Problem
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ..dnp3.wire import Dnp3Wire
from ..iec104.wire import Iec104Wire
from ..modbus.wire import ModbusWire
from ..mqtt.wire import MqttWire
from ..points import field_devices
from ..sparkplug.wire import SparkplugWire
from .wire import Wire

PROTOCOLS: dict[str, type[Wire[Any]]] = {
    wire.name: wire for wire in (MqttWire, ModbusWire, Dnp3Wire, Iec104Wire, SparkplugWire)
}


def installed(name: str) -> type[Wire[Any]]:
    """Raises `InputError` if the protocol's extra is missing."""
    protocol = PROTOCOLS[name]
    if not all(map(_is_importable, protocol.libraries)):
        raise InputError(name, f"{protocol.title} needs an extra: pip install 'feedermend[{name}]'")
    return protocol


def wires_of(grid: Grid, tables: Mapping[str, BaseModel]) -> list[Wire[Any]]:
    """Each device is on one: that whose point map has it, else MQTT. With no table at all, all are on MQTT."""
    tables = tables or {MqttWire.name: MqttWire.settings_type()}
    wires = [installed(name)(grid, table) for name, table in tables.items() if PROTOCOLS[name].point_map_name]
    owners: dict[Device, str] = {}
    for wire in wires:
        if shared := [device for device in wire.devices if owners.setdefault(device, wire.name) != wire.name]:
            advice = "give each protocol a point map with its own devices"
            problems = [Problem(f"{d.kind} {d.id!r}", f"is on {owners[d]} too; {advice}") for d in shared[:3]]
            raise InputError(wire.name, problems)
    rest = [device for device in field_devices(grid) if device not in owners]
    unmapped = ((name, table) for name, table in tables.items() if not PROTOCOLS[name].point_map_name)
    return [*wires, *(installed(name)(grid, table, rest) for name, table in unmapped)]


def _is_importable(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:  # its parent package is missing too
        return False
