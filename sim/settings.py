"""How the simulated equipment behaves."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from ..agent.restoration.request import Regulators

Seconds = Annotated[float, Field(ge=0, le=86_400)]
Share = Annotated[float, Field(ge=0, le=1)]
DeadTimes = Annotated[tuple[Annotated[float, Field(gt=0, le=600)], ...], Field(max_length=10)]


class SimSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    report_s: Annotated[float, Field(ge=0.05, le=86_400)] = 2.0
    """Between the reports of a device that has nothing new to say."""
    latency_s: Seconds = 0.04
    """A change is reported after a random delay of up to this."""
    operate_s: Seconds = 0.3
    """From a command to the contacts moving."""
    trip_s: Annotated[float, Field(gt=0, le=60)] = 0.08
    """From a fault to its relay's trip."""
    backup_s: Annotated[float, Field(gt=0, le=600)] = 1.0
    """How long the relay behind waits for one that does not trip."""
    recloser_dead_s: DeadTimes = (0.5, 2.0)
    """The dead time before each reclose shot."""
    breaker_dead_s: DeadTimes = (0.5,)
    sectionalizer_counts: Annotated[int, Field(ge=0, le=10)] = 0
    """A sectionalizer opens in the dead time after this many trips. With 0 it does not count."""
    overload_s: Annotated[float, Field(gt=0, le=3600)] = 20.0
    """How long a relay bears more than its `trip_a`."""
    lockout_on_manual_trip: bool = False
    """A breaker or recloser that is opened by hand shows lockout."""
    noise: Annotated[float, Field(ge=0, le=0.2)] = 0.002
    """Standard deviation of a power or current reading, as a share of it. Voltages have a quarter of it."""
    metered_share: Share = 1.0
    """The share of switches that measure. Breakers always do, unless it is 0."""
    directional_share: Share = 0.0
    """The share of fault flags that give a direction."""
    reports_lockout: bool = True
    manual_switches_report: bool = True
    short_circuit_mva: Annotated[float, Field(gt=0, le=1e6)] = 500.0
    """Of a source that states none."""
    generator_fault_pu: Annotated[float, Field(ge=0, le=20)] = 1.2
    """Fault current over rated current: about 1.2 for an inverter and 6 for a machine."""
    utc_offset_h: Annotated[float, Field(ge=-24, le=24)] = 0.0
    """Of the clock that the profiles follow."""

    regulators: Regulators = "act"
    """With `frozen`, no tap or capacitor moves by its own control."""
    regulator_delay_s: Seconds | None = None
    """In place of the delays that the controls state."""

    short_time_pu: Share = 0.05
    """The checker lets a voltage be this far past its limit until the regulators have acted."""
    paralleling: bool = False
    """The checker lets the agent close a live loop."""
    tolerate_prefault: bool = False
    """The checker lets a limit stay exceeded by as much as before the fault."""
    strict_limits: bool = False
    """It does not let even what is supplied along its usual path."""
    emergency: Annotated[float, Field(ge=1, le=5)] = 1.0
    """The checker lets an element that states no emergency rating carry this multiple of its normal one."""
    emergency_v_pu: Share = 0.0
    """The checker lets a voltage be this far below its limit."""
    loading_tolerance: Share = 0.01
    """How far past a rating the checker lets a step go, since the agent's loads come from noisy meters."""
    voltage_tolerance_pu: Share = 0.001
    learn_s: Seconds = 30.0
    """The checker expects the agent to know of load growth that its meters showed for this long."""
    stale_s: Seconds | None = None
    """The checker counts a command to a device that was not heard for this long."""
