"""How long each device takes, and every wait that follows from that."""

from dataclasses import dataclass
from functools import cached_property

from ..grid.model import Grid
from ..grid.state import Device
from .settings import ControlSettings

SLOWEST_MOTOR_S = 45.0
_SPARE_S = 1.0
_WORTH_WAITING_FOR_S = 60.0  # a device that reports less often than this has to answer polls


@dataclass(frozen=True)
class Timing:
    """One device's delays. The settings' own waits are the least that any device gets."""

    settings: ControlSettings
    operate_s: float = 0.0
    latency_s: float = 0.0
    report_s: float = 0.0
    flag_delay_s: float = 0.0

    @cached_property
    def answer_s(self) -> float:
        """How long to wait for its word, by a poll or by its next routine report."""
        routine_s = self.report_s if self.report_s <= _WORTH_WAITING_FOR_S else 0.0
        return max(
            self.settings.report_wait_s, 2 * self.latency_s + routine_s + _SPARE_S * bool(self.latency_s or routine_s)
        )

    @cached_property
    def recent_s(self) -> float:
        """How old its word may be when a command rests on it."""
        return max(self.settings.stale_s, self.answer_s + self.latency_s)

    @property
    def is_seldom(self) -> bool:
        """Whether its routine reports are too far apart for a command to rest on."""
        return self.report_s > self.recent_s

    @cached_property
    def silence_s(self) -> float:
        """Silent for longer, it is out of touch."""
        return max(self.recent_s, 1.25 * self.report_s + 2 * self.latency_s + _SPARE_S * bool(self.report_s))

    @cached_property
    def expiry_s(self) -> float:
        """How long a command to it stays valid."""
        return max(self.settings.confirm_s / 2, 1.5 * self.latency_s + _SPARE_S * bool(self.latency_s))

    @cached_property
    def confirm_s(self) -> float:
        """Long enough for it to take a command at the last moment, move, and answer a poll."""
        stated_s = self.operate_s + self.latency_s
        return self.expiry_s + max(self.settings.confirm_s / 2, stated_s + self.latency_s + _SPARE_S * bool(stated_s))

    @cached_property
    def may_move_s(self) -> float:
        """How long after a command it may still move, though it has not confirmed."""
        return max(2 * self.confirm_s, self.confirm_s + SLOWEST_MOTOR_S + 5 * _SPARE_S)


def timing_key(device: Device) -> str:
    return f"{device.kind}/{device.id}"


def stated_timing(grid: Grid, settings: ControlSettings, device: Device) -> Timing:
    """As the network file says, or else the configuration."""
    switch = grid.switches[device.id] if device.kind == "switch" else None

    def stated(field: str) -> float:
        own: float | None = getattr(switch, field, None)
        if own is None and field == "report_s":
            own = settings.device_report_s.get(timing_key(device))
        return (getattr(settings, field) or 0.0) if own is None else own

    return Timing(settings, stated("operate_s"), stated("latency_s"), stated("report_s"), stated("flag_delay_s"))
