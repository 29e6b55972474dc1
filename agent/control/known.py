"""What every deciding part reads."""

from dataclasses import dataclass

from ..grid.model import Grid
from .feeders import Feeders
from .outbox import Outbox, Wait
from .settings import ControlSettings
from .standing_orders import StandingOrders
from .telemetry.demand import Demand
from .telemetry.devices import Telemetry
from .telemetry.loading import LoadingWatch
from .telemetry.polling import Polling
from .telemetry.supply import Supply


@dataclass(frozen=True)
class Known:
    """The network, the settings, the standing orders and telemetry. Each part is changed only through its methods."""

    grid: Grid
    settings: ControlSettings
    feeders: Feeders
    outbox: Outbox
    orders: StandingOrders
    telemetry: Telemetry
    polling: Polling
    supply: Supply
    demand: Demand
    loading: LoadingWatch

    @property
    def now(self) -> float:
        return self.outbox.now

    def is_open_ended(self, wait: Wait) -> bool:
        """Whether it may last for ever, and so is a hold."""
        return wait.until is None and not any(map(self.polling.is_expected, wait.words))

    def labels(self, zones: frozenset[int] | set[int]) -> tuple[str, ...]:
        return tuple(self.grid.zones[zone].label for zone in sorted(zones))

    def switches_at(self, zones: frozenset[int] | set[int]) -> set[str]:
        return {name for zone in zones for name, _ in self.grid.zones[zone].switches}
