"""All that the state machine remembers, by the part that owns it."""

from dataclasses import dataclass, field
from typing import Self

from pydantic import ConfigDict, with_config

from ..grid.model import Grid
from .agenda import AgendaState
from .alarms import AlarmsState
from .commands import CommandsState
from .detection.state import DetectionState
from .effects import PublishStatus
from .incidents.incident import IncidentsState
from .outbox import OutboxState
from .resets import ResetsState
from .standing_orders import StandingOrdersState
from .survey import SurveyState
from .telemetry.demand import DemandState
from .telemetry.loading import LoadingState
from .telemetry.records import TelemetryState
from .telemetry.supply import SupplyState


@dataclass(slots=True)
class LoopState:
    """The machine's own."""

    status: PublishStatus | None = None


# A key that no field takes is an error: passing over it could lose an abort or a tag.
@with_config(ConfigDict(extra="forbid"))
@dataclass(slots=True, kw_only=True)
class MachineState:
    telemetry: TelemetryState
    outbox: OutboxState = field(default_factory=OutboxState)
    loop: LoopState = field(default_factory=LoopState)
    agenda: AgendaState = field(default_factory=AgendaState)
    survey: SurveyState = field(default_factory=SurveyState)
    orders: StandingOrdersState = field(default_factory=StandingOrdersState)
    supply: SupplyState = field(default_factory=SupplyState)
    demand: DemandState = field(default_factory=DemandState)
    loading: LoadingState = field(default_factory=LoadingState)
    detection: DetectionState = field(default_factory=DetectionState)
    commands: CommandsState = field(default_factory=CommandsState)
    resets: ResetsState = field(default_factory=ResetsState)
    incidents: IncidentsState = field(default_factory=IncidentsState)
    alarms: AlarmsState = field(default_factory=AlarmsState)

    @classmethod
    def of(cls, grid: Grid) -> Self:
        return cls(telemetry=TelemetryState.of(grid))
