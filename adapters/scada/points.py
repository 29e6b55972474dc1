"""The agent's own points. SCADA's database holds these numbers and codes, so they may gain and never change."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from ...agent.control.events import Mode
from ...agent.control.feeders import Feeders
from ...agent.control.incidents.phases import Phase
from ...agent.control.view import View
from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ..field.stations.points import Key
from .settings import ScadaSettings

MODES: tuple[Mode, ...] = ("off", "advisory", "approve", "automatic")
PHASES: tuple[Phase, ...] = ("watching", "locating", "planning", "proposed", "switching", "crew", "holding", "restored")

_MOST_FEEDERS = 4000  # so that IEC 104's ranges of addresses do not run into each other
# For each protocol: the table and first address of the bits, of the numbers, and of the writes to each.
_PLACES = {
    "dnp3": (("binary", 0), ("analog", 0), ("binary_output", 0), ("analog_output", 0)),
    "iec104": (("single", 10_000), ("scaled", 20_000), ("single", 30_000), ("scaled", 40_000)),
    "modbus": (("discrete_input", 0), ("input_register", 0), ("coil", 0), ("holding_register", 0)),
}


class AgentPoint(NamedTuple):
    name: Literal["healthy", "inhibit", "alarm", "mode", "phase"]
    feeder: str | None
    """None is the whole system."""
    read_at: Key
    written_at: Key | None

    def value(self, view: View, *, healthy: bool) -> int:
        incidents = [found for found in view.incidents if self.feeder is None or self.feeder in found.feeders]
        match self.name:
            case "healthy":
                return healthy
            case "inhibit":
                return view.inhibit is not None
            case "alarm":
                own = {incident.id for incident in incidents}
                return any(self.feeder is None or alarm.incident in own for alarm in view.alarms)
            case "mode":
                return MODES.index(next((own.mode for own in view.feeders if own.head == self.feeder), view.mode))
            case "phase":
                urgent = incidents[0].phase if incidents else "watching"
                return PHASES.index(view.phase if self.feeder is None else urgent)


def agent_points(grid: Grid, settings: ScadaSettings) -> list[AgentPoint]:
    """Raises `InputError` for a feeder that the network does not have."""
    return list(_numbered(_feeders(grid, settings.feeders), settings))


def _numbered(feeders: Sequence[str], settings: ScadaSettings) -> Iterator[AgentPoint]:
    bit, number, bit_output, number_output = _PLACES[settings.listen.scheme]

    def at(place: tuple[str, int], index: int) -> Key:
        return place[0], place[1] + index

    yield AgentPoint("healthy", None, at(bit, 0), None)
    yield AgentPoint("inhibit", None, at(bit, 1), at(bit_output, 1))
    for n, feeder in enumerate([None, *feeders]):
        yield AgentPoint("alarm", feeder, at(bit, 2 + n), None)
        yield AgentPoint("mode", feeder, at(number, 2 * n), at(number_output, 2 * n) if settings.modes else None)
        yield AgentPoint("phase", feeder, at(number, 2 * n + 1), None)


def _feeders(grid: Grid, listed: Sequence[str] | None) -> Sequence[str]:
    heads = Feeders(grid).zones
    feeders = [name for name in grid.switches if name in heads] if listed is None else listed
    if listed:
        for place, name in enumerate(feeders):
            if name not in heads or name in feeders[:place]:
                cause = "is listed twice" if name in heads else "is not the head of a feeder"
                raise InputError("scada.feeders", f"{name!r} {cause}")
    if len(feeders) > _MOST_FEEDERS:
        raise InputError("scada.feeders", f"should list at most {_MOST_FEEDERS:,}")
    return feeders
