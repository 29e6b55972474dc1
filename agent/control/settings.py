"""What a utility may tune. No setting turns a safety rule off."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from ..grid.model import Grid
from ..restoration.request import Options, Policy
from .events import Mode

Seconds = Annotated[float, Field(gt=0, le=86_400)]
Delay = Annotated[float, Field(ge=0, le=86_400)]


class ControlSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    mode: Mode = "advisory"
    """For the whole system."""
    feeder_modes: dict[str, Mode] = {}
    """By the id of the feeder's head switch. The stricter of this and `mode` holds."""
    restore_within_s: Seconds = 900.0
    """How long after an outage began the agent may energise by itself. Later than that, crews may be on the line."""
    operate_s: Delay | None = None
    """For a device that states none: the longest time from receiving a command to the new position."""
    latency_s: Delay | None = None
    """For a device that states none: the longest delay of its link, one way."""
    report_s: Delay | None = None
    """For a device that states none: the longest time between reports that nobody asked for."""
    device_report_s: dict[str, Delay] = {}
    """The same for single devices, by kind and id, as in "tap/T1". A link that reports by exception fills it in."""
    flag_delay_s: Delay | None = None
    """For a switch that states none: its flag may show only this long after the line has gone dead."""
    trip_a: Annotated[float, Field(gt=0, le=1e6)] | None = None
    """For a breaker or recloser that states none: the steady current at which it trips."""
    stale_s: Seconds = 15.0
    """A command rests only on reports younger than this. A device on a slow link is given longer."""
    report_wait_s: Seconds = 8.0
    """The least time that a device has to answer a poll. For one that answers none, above its period."""
    reclose_wait_s: Seconds = 15.0
    """A tripped device that does not report lockout has locked out after this long. Above its longest dead time."""
    lockout_wait_s: Seconds = 60.0
    """A tripped device that still reports no lockout after this long raises an alarm."""
    reclaim_s: Seconds = 3.0
    """A reclose has succeeded once it has held for this long."""
    source_loss_s: Seconds = 5.0
    """A source is lost after this long without voltage."""
    confirm_s: Seconds = 10.0
    """The least time that a device has to report its new position. A command is valid for at least half of it."""
    isolate_at_once: bool = True
    """A fault's first isolating step, which every plan shares, does not wait for the plan."""
    plan_wait_s: Seconds = 0.05
    """If a plan takes longer, the steps that every plan shares go ahead."""
    estimate_every_s: Seconds = 5.0
    absent_flag_is_clear: bool = False
    """For devices that send `fault` only while it is set. Otherwise they count as having no indicator."""
    generator_fault_pu: Annotated[float, Field(ge=0, le=20)] = 6.0
    """A generator's fault current over its rated current: about 6 for a machine, and 1.2 to 2 for an inverter."""
    flag_pickup_a: Annotated[float, Field(ge=0, le=1e5)] = 1.0
    """The least current that sets a flag, where the network file gives no `pickup_a`. By default any generator may."""
    dead_a: Annotated[float, Field(ge=0, le=50)] = 2.0
    """A measured current up to this is noise."""
    overload_margin: Annotated[float, Field(ge=0, le=1)] = 0.003
    """How far past a rating a feeder may be before an alarm, and relief. A quarter of it for voltage."""
    most_commands: Annotated[int, Field(ge=1, le=10_000)] = 100
    """The agent holds after this many operations with no new fault and no word from an operator."""
    utc_offset_h: Annotated[float, Field(ge=-14, le=14)] = 0.0
    """The time zone of the network's hourly profiles."""
    policy: Policy = Policy()
    planner: Options = Options()


def with_trip_settings(grid: Grid, settings: ControlSettings) -> Grid:
    """The network, with the configuration's `trip_a` on each breaker and recloser that states none."""
    if settings.trip_a is None:
        return grid
    switches = tuple(
        switch.model_copy(update={"trip_a": settings.trip_a}) if switch.has_relay and not switch.trip_a else switch
        for switch in grid.network.switches
    )
    return Grid(grid.network.model_copy(update={"switches": switches}))
