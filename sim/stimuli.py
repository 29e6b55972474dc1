"""All that can be done to the simulated feeder, other than by the agent."""

from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, ConfigDict, Field
from pydantic.dataclasses import dataclass

from ..adapters.points import field_devices
from ..agent.errors import InputError
from ..agent.grid.keys import Id
from ..agent.grid.model import Grid
from ..agent.grid.phases.conductors import phases_of_switch, phases_of_zone
from ..agent.grid.phases.keys import Phases
from ..agent.grid.state import Device, DeviceKind

Failure = Literal[
    "stuck",  # accepts commands and does not move
    "refusing",  # answers every command with a refusal
    "slow",  # moves `seconds` late
    "silent",  # neither reports nor hears
    "mute",  # hears and moves, but says nothing
    "deaf",  # reports, but does not hear
    "late",  # all it says arrives `seconds` late
    "wrong_clock",  # its clock is off by `seconds`
    "frozen_clock",
    "no_flag",  # leaves the flag out of its reports
    "missing_flag",  # fault current does not set its flag
    "false_flag",  # any fault on its feeder sets its flag
    "stale_flag",  # its flag is set now, as if left from an earlier event
    "stuck_flag",  # its flag ignores a reset
    "backfed_flag",  # the least current from a generator sets its flag
    "slow_flag",  # its flag shows only once the line has been dead for `seconds`
    "self_resetting",  # its flag clears itself after `seconds`
    "backlog",  # its gateway stores all that it says, and sends it on recovery
    "no_polls",  # does not know what a poll is
    "unpowered",  # has no battery, so it is silent while its line is dead
    "no_trip",  # its relay is miscoordinated, so the one behind it trips
]


def _device_from_text(value: object) -> object:
    """`S4` is a switch. Other devices are written like `tap:T1`."""
    if not isinstance(value, str | int):
        return value
    kind, colon, name = str(value).partition(":")
    return (kind, name) if colon and kind in get_args(DeviceKind) else ("switch", str(value))


AnyDevice = Annotated[Device, BeforeValidator(_device_from_text)]
_STRICT = ConfigDict(extra="forbid", allow_inf_nan=False)


@dataclass(frozen=True, config=_STRICT)
class Fault:
    place: str
    """`bus:ID` or `line:ID`. `source:BUS` loses that supply with no fault current."""
    clears_after: Annotated[int, Field(ge=1)] | None = None
    """A transient fault is gone after this many trips."""
    ohm: Annotated[float, Field(ge=0, le=1e9)] = 0.0
    phases: Phases | None = None
    """Default: all."""


@dataclass(frozen=True, config=_STRICT)
class OpenPole:
    """These poles of a closed switch open, until the switch is closed by hand, opened, or all is repaired."""

    switch: Id
    phases: Phases


@dataclass(frozen=True, config=_STRICT)
class Repair:
    place: str | None = None
    """None repairs every fault and brings back every source."""


@dataclass(frozen=True, config=_STRICT)
class Fail:
    device: AnyDevice
    mode: Failure
    seconds: Annotated[float, Field(ge=-1e10, le=1e10)] = 15.0


@dataclass(frozen=True, config=_STRICT)
class Recover:
    device: AnyDevice
    mode: Failure | None = None


@dataclass(frozen=True, config=_STRICT)
class DeviceTag:
    device: AnyDevice
    on: bool = True


@dataclass(frozen=True, config=_STRICT)
class Local:
    device: AnyDevice
    on: bool = True


@dataclass(frozen=True, config=_STRICT)
class HandOpen:
    """A crew works on what this cuts off, until `HandClose`."""

    switch: Id


@dataclass(frozen=True, config=_STRICT)
class HandClose:
    switch: Id


@dataclass(frozen=True, config=_STRICT)
class LoadShed:
    """A load-shedding scheme opens the switch. What it drops must stay dark until `HandClose`."""

    switch: Id
    target_only: bool = False
    """Its relay shows only a trip target and a lockout, as for a fault."""


@dataclass(frozen=True, config=_STRICT)
class BusTrip:
    """Bus or transformer protection takes out a busbar's supply, and opens its breakers with no flag on any."""

    bus: Id


@dataclass(frozen=True, config=_STRICT)
class SetRelay:
    """A trip setting that the network file does not state."""

    switch: Id
    trip_a: Annotated[float, Field(gt=0, le=1e6)]


@dataclass(frozen=True, config=_STRICT)
class Inhibit:
    """SCADA's input to the agent."""

    on: bool = True


@dataclass(frozen=True, config=_STRICT)
class LoadGrowth:
    factor: Annotated[float, Field(ge=0, le=100)]
    """On the file's power."""
    loads: tuple[Id, ...] = ()
    """Default: all."""


AtDevice = Fail | Recover | DeviceTag | Local
Stimulus = (
    Fault | OpenPole | Repair | AtDevice | HandOpen | HandClose | LoadShed | BusTrip | SetRelay | Inhibit | LoadGrowth
)


def check_names(grid: Grid, stimulus: Stimulus) -> None:
    """Raise `InputError` if it names what the network does not have."""
    missing: list[Device] = []
    match stimulus:
        case Fault(place=place, phases=str(phases)) if not set(phases) <= set(
            phases_of_zone(grid, grid.fault_zone(place))
        ):
            raise InputError(grid.name, f"{place} has only the phases {phases_of_zone(grid, grid.fault_zone(place))}")
        case OpenPole(switch=name, phases=phases) if name in grid.switches:
            if not set(phases) < set(own := phases_of_switch(grid, name)):
                raise InputError(
                    grid.name, f"name some, and not all, of the phases of switch {name!r}, which are {own}"
                )
        case Fault(place=place) | Repair(place=str(place)):
            grid.fault_zone(place)
        case Fail(device=device) | Recover(device=device) | DeviceTag(device=device) | Local(device=device):
            missing = [] if device in field_devices(grid) else [device]
        case (
            HandOpen(switch=name)
            | HandClose(switch=name)
            | LoadShed(switch=name)
            | SetRelay(switch=name)
            | OpenPole(switch=name)
        ):
            missing = [] if name in grid.switches else [Device("switch", name)]
        case BusTrip(bus=bus):
            grid.fault_zone(f"bus:{bus}")
        case LoadGrowth(loads=loads):
            missing = [Device("load", name) for name in loads if name not in grid.loads]
    if missing:
        raise InputError(grid.name, f"there is no simulated {missing[0].kind} {missing[0].id!r}")
