"""Standing orders: the modes, an abort of everything, SCADA's inhibit, and whether the journal can be written."""

from dataclasses import dataclass, field

from ..grid.model import Grid
from ..grid.state import Device
from .events import InhibitReport, Mode
from .feeders import Feeders, allows, strictest
from .outbox import NEVER, switch
from .settings import ControlSettings

_TIMELY_S = 2.0


@dataclass(slots=True)
class StandingOrdersState:
    mode: Mode | None = None
    """An operator's choice, over the configuration's."""
    feeder_modes: dict[str, Mode] = field(default_factory=dict)
    abort: str | None = None
    aborted_at: float = NEVER
    lifted_at: float = NEVER
    """When aborts were last lifted with no incident named."""
    feeder_aborts: dict[str, str] = field(default_factory=dict)
    """For feeders that had no incident when they were named."""
    inhibit: InhibitReport | None = None
    journal_failure: str | None = None


class StandingOrders:
    """The one owner of the modes, the aborts and the inhibit."""

    def __init__(self, grid: Grid, settings: ControlSettings, feeders: Feeders, state: StandingOrdersState) -> None:
        self._grid, self._settings, self._feeders, self.state = grid, settings, feeders, state
        self._withheld: dict[Mode, frozenset[Device]] = {}

    @property
    def mode(self) -> Mode:
        return self.state.mode or self._settings.mode

    @property
    def feeder_modes(self) -> dict[str, Mode]:
        return self._settings.feeder_modes | self.state.feeder_modes

    def zone_mode(self, zone: int) -> Mode:
        system, own = self.mode, self.feeder_modes
        if not own:
            return system
        return strictest([system, *(own.get(head, system) for head in self._feeders.heads_above.get(zone, ()))])

    def device_mode(self, device: Device) -> Mode:
        """A tie belongs to the feeders on both sides."""
        return strictest(map(self.zone_mode, self._grid.sides(device)))

    def withheld(self, needed: Mode) -> frozenset[Device]:
        """The devices that a feeder's own mode holds below this one."""
        if needed not in self._withheld:
            grid = self._grid
            devices = [*map(switch, grid.switches), *grid.controls()] if self.feeder_modes else []
            self._withheld[needed] = frozenset(d for d in devices if not allows(self.device_mode(d), needed))
        return self._withheld[needed]

    def abort_on(self, feeders: set[str]) -> str | None:
        aborts = self.state.feeder_aborts
        return self.state.abort or next((aborts[head] for head in sorted(aborts) if head in feeders), None)

    def set_mode(self, mode: Mode, feeder: str | None) -> None:
        if feeder is None:
            self.state.mode = mode
        else:
            self.state.feeder_modes[feeder] = mode
        self._withheld.clear()

    def abort(self, why: str, at: float, feeder: str | None = None) -> None:
        if feeder is None:
            self.state.aborted_at = self.state.aborted_at if self.state.abort else at
            self.state.abort = why
        else:
            self.state.feeder_aborts[feeder] = why

    def resume(self, feeders: set[str] | None = None) -> None:
        """With None, everywhere."""
        if feeders is None:
            self.state.abort = None
        lifted = list(self.state.feeder_aborts) if feeders is None else feeders
        for head in lifted:
            self.state.feeder_aborts.pop(head, None)

    def note_lifted(self, at: float) -> None:
        self.state.lifted_at = at

    def take_inhibit(self, report: InhibitReport) -> None:
        """An inhibit always counts. A release does not if it is older news than the inhibit."""
        held = self.state.inhibit
        if report.active:
            self.state.inhibit = report
        elif held and (report.ts is None or report.ts >= (held.ts or 0) or abs(report.at - report.ts) < _TIMELY_S):
            self.state.inhibit = None

    def set_journal_failure(self, reason: str | None) -> None:
        self.state.journal_failure = reason
