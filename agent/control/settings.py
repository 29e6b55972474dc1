"""What a utility may tune. No setting turns a safety rule off."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from ..grid.model import Grid
from ..restoration.request import Options, Policy
from .events import Mode

Seconds = Annotated[float, Field(gt=0, le=86_400)]
Delay = Annotated[float, Field(ge=0, le=86_400)]


class ControlSettings(BaseModel):
    """The configuration's [control] table: the agent's mode, its timers, and what its plans may do."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    mode: Mode = "advisory"
    """The mode of the whole system. An operator's choice outlasts a restart, unless this key has changed since."""
    feeder_modes: dict[str, Mode] = {}
    """The modes of single feeders, by head switch, as in `{ S1 = "approve" }`. The stricter of this and `mode`
    holds."""
    restore_within_s: Seconds = 900.0
    """How long a permit lasts, from the start of the outage or from an operator's word. Keep it below the least time in
    which a crew can reach a line."""
    operate_s: Delay | None = None
    """For a device that states none: the longest time from receiving a command to the new position."""
    latency_s: Delay | None = None
    """For a device that states none: the longest delay of its link, one way."""
    report_s: Delay | None = None
    """For a device that states none: the longest time between reports that nobody asked for."""
    device_report_s: dict[str, Delay] = {}
    """`report_s` for single devices, by kind and id, as in `{ "tap/T1" = 900 }`. A link that reports by exception fills
    it in."""
    flag_delay_s: Delay | None = None
    """For a switch that states none: how long after the line is de-energised its flag may take to show."""
    trip_a: Annotated[float, Field(gt=0, le=1e6)] | None = None
    """For a breaker or recloser that states none: the steady current at which it trips. The agent loads none past 97%
    of it."""
    stale_s: Seconds = 15.0
    """How old a report may be when a command rests on it. A device with an older report is polled first. A device with
    no `report_s` is out of touch after this long."""
    report_wait_s: Seconds = 8.0
    """How long a device has to report when the agent needs to hear from it, as after a trip, a start or a lost link. If
    devices answer no polls, keep it above their reporting period or state their `report_s`."""
    reclose_wait_s: Seconds = 15.0
    """A tripped device that cannot report lockout is taken to have locked out after this long. Keep it above the
    longest dead time."""
    lockout_wait_s: Seconds = 60.0
    """A tripped device that still reports `lockout` as false after this long raises an alarm."""
    reclaim_s: Seconds = 3.0
    """A reclose has succeeded once it has held for this long."""
    source_loss_s: Seconds = 5.0
    """A source is lost after this long without voltage."""
    confirm_s: Seconds = 10.0
    """How long a device has to report its new position. A command is valid for at least half of this time."""
    isolate_at_once: bool = True
    """Whether a fault's first isolating step, which every plan shares, is sent without waiting for the plan."""
    plan_wait_s: Seconds = 0.05
    """If planning takes longer than this, the steps that every plan shares go ahead."""
    estimate_every_s: Seconds = 5.0
    """The period of load estimation. On a large network a round may take longer."""
    absent_flag_is_clear: bool = False
    """Turn this on for devices that send `fault` only while it is set. Otherwise they count as having no indicator."""
    generator_fault_pu: Annotated[float, Field(ge=0, le=20)] = 6.0
    """A generator's fault current over its rated current: about 6 for a machine, and 1.2 to 2 for an inverter."""
    flag_pickup_a: Annotated[float, Field(ge=0, le=1e5)] = 1.0
    """The least current that sets a flag, where the network file gives no `pickup_a`. With the default, any generator
    may have set a flag."""
    dead_a: Annotated[float, Field(ge=0, le=50)] = 2.0
    """A measured current up to this is taken as noise."""
    overload_margin: Annotated[float, Field(ge=0, le=1)] = 0.003
    """The share by which a rating may be passed before an alarm is raised, and before the agent relieves a feeder that
    it has loaded. A quarter of it applies to relief for voltage."""
    most_commands: Annotated[int, Field(ge=1, le=10_000)] = 100
    """An incident holds after this many operations with no new fault and no word from an operator."""
    utc_offset_h: Annotated[float, Field(ge=-14, le=14)] = 0.0
    """The time zone of the network's hourly profiles, in hours ahead of UTC."""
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
