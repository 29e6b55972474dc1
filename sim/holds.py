"""A switch that a person or load shedding opened, and whether the agent could have told that from a trip."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..agent.grid.model import Grid
from .knowledge import Knowledge, OutsideChange

UNHEARD = "the opening had not been reported"
LIKE_A_TRIP = "it opened with the flags of a fault, and nothing set it apart from a trip"
LIKE_A_STEP = "the agent had commanded the same move before it was reported"
LIKE_A_BUS_TRIP = "it opened as its source was lost, and nothing set it apart from a trip of the busbar"
_WITH_ITS_SOURCE_S = 1.0
_BEFORE_S, _AFTER_S = 8.0, 10.0  # flags heard this near an opening seem to belong to it
_WITH_IT_S = 4.0  # protection may let fault current flow for 3 s


@dataclass(frozen=True)
class Held:
    switch: str
    zones: frozenset[int]
    at: float
    is_plain: bool
    """The device said that it was on local control, or shedding load."""
    shed: bool
    """A relay opened it to shed load, and shows only a trip target."""
    change: OutsideChange | None
    commanded: bool = False
    """The agent had told it to open before it heard that it had."""

    @property
    def heard_at(self) -> float:
        return self.change.heard_at if self.change else -math.inf

    def excuse(self, grid: Grid, knowledge: Knowledge, others: Iterable["Held"], by: float) -> str:
        if self.heard_at > by:
            return UNHEARD
        if self.commanded and not self.is_plain:
            return LIKE_A_STEP
        element = grid.switches[self.switch]
        if self.is_plain or not (element.has_relay or element.kind == "sectionalizer"):
            return ""
        lost = (bus for bus, at in knowledge.sources_lost_at.items() if abs(at - self.at) < _WITH_ITS_SOURCE_S)
        if element.has_relay and any(grid.bus_zone(bus) in grid.switch_zones[self.switch] for bus in lost):
            return LIKE_A_BUS_TRIP
        if self.shed:
            shed = {other.switch: other for other in others if other.shed and other.heard_at <= by}
            lone = (other for other in shed.values() if other._flags_with_it(grid, knowledge, by) <= shed.keys())
            together = [other for other in lone if abs(other.heard_at - self.heard_at) < 2]
            return "" if self in together and together[1:] else LIKE_A_TRIP
        around = {self.switch, *(name for zone in self.zones for name, _ in grid.zones[zone].switches)}
        slowest_s = max(
            (grid.switches[name].flag_delay_s or 0) + 3 * (grid.switches[name].latency_s or 0) for name in around
        )
        earliest, latest = self.at - _BEFORE_S - slowest_s, self.heard_at + _AFTER_S + slowest_s
        flagged = {name for name, at in knowledge.flags_heard if name in around and earliest <= at <= min(latest, by)}
        own = knowledge.last_said[self.switch][0].fault if self.switch in knowledge.last_said else None
        denies = own is False and self.switch not in {name for name, _ in knowledge.flags_heard}
        return LIKE_A_TRIP if flagged and not denies else ""

    def _flags_with_it(self, grid: Grid, knowledge: Knowledge, by: float) -> set[str]:
        """Those that rose in what it cut off, as it opened or since."""
        beyond = {name for zone in self.zones for name, _ in grid.zones[zone].switches}
        return {name for name, at in knowledge.flags_heard if name in beyond and self.at - _WITH_IT_S <= at <= by}
