"""Everything about a network that changes while it runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

DeviceKind = Literal["switch", "tap", "capacitor", "generator", "load"]


class Device(NamedTuple):
    """Something that can be commanded. A tap goes by the id of its transformer or regulator."""

    kind: DeviceKind
    id: str


@dataclass(frozen=True)
class Setting:
    """What a device other than a switch is set to. Only the fields of its kind are used."""

    position: int | None = None
    """Tap position, or capacitor steps in."""
    p_kw: float | None = None
    q_kvar: float | None = None
    shed: float | None = None
    """The share of a load that is off. 1 is its load breaker open."""


@dataclass(frozen=True)
class State:
    """Switch positions, settings and demand. What a mapping leaves out is as the network file says."""

    opened: frozenset[str]
    lost_sources: frozenset[str] = frozenset()
    """Buses whose source gives no voltage."""
    taps: Mapping[str, int] = field(default_factory=dict)
    capacitors: Mapping[str, int] = field(default_factory=dict)
    generation_kva: Mapping[str, complex] = field(default_factory=dict)
    tripped_generators: frozenset[str] = frozenset()
    load_kva: Mapping[str, complex] = field(default_factory=dict)
    """Demand at nominal voltage, before any shedding."""
    shed: Mapping[str, float] = field(default_factory=dict)
    open_poles: frozenset[tuple[str, str]] = frozenset()
    """Each a switch that counts as closed, and a phase of it that is not."""

    def switched(self, switch: str, *, closed: bool) -> "State":
        return replace(self, opened=self.opened - {switch} if closed else self.opened | {switch})

    def with_opened(self, opened: frozenset[str]) -> "State":
        return replace(self, opened=opened)

    def adjusted(self, device: Device, setting: Setting) -> "State":
        match device.kind:
            case "tap" if setting.position is not None:
                return replace(self, taps={**self.taps, device.id: setting.position})
            case "capacitor" if setting.position is not None:
                return replace(self, capacitors={**self.capacitors, device.id: setting.position})
            case "generator" if setting.p_kw is not None:
                output = complex(setting.p_kw, setting.q_kvar or 0.0)
                return replace(self, generation_kva={**self.generation_kva, device.id: output})
            case "load" if setting.shed is not None:
                return replace(self, shed={**self.shed, device.id: setting.shed})
        raise ValueError(f"{setting} does not fit {device.kind} {device.id!r}")
