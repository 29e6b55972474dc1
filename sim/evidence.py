"""What the agent had been told of one fault, and whether that cleared the zone where it really is."""

import math
from collections import defaultdict
from collections.abc import Collection, Container
from itertools import takewhile

from ..agent.control.events import SwitchReport
from ..agent.grid.model import Grid
from ..agent.grid.topology import Topology

_JITTER_S = 0.3
LIE = "a flag was wrong, or slower than its file says, and no other contradicted it"


class Evidence:
    """Starts when fault current first flows. Only a flag that lies, consistently, can clear the faulted zone."""

    def __init__(
        self, grid: Grid, topology: Topology, zone: int, tripped: str | None, stale: Collection[str], at: float
    ) -> None:
        """`stale` are the flags that the agent knew to be set already: they prove nothing."""
        self._grid, self._zone, self.tripped = grid, zone, tripped
        self._fed: dict[int, list[tuple[str, int]]] = defaultdict(list)
        for fed, step in topology.feed.items():
            if step:
                self._fed[step[1]].append((step[0], fed))
        self._path: list[tuple[str, int]] = []
        """Each switch from the fault up to the one that tripped, with the zone that it feeds."""
        for name, behind in topology.upstream(zone):
            self._path.append((name, zone))
            zone = behind
            if name == tripped:
                break
        self._spent, self._began_at, self.last_trip_at = set(stale), at, at
        self._heard: set[str] = set()
        self._set: dict[str, tuple[float, str | None]] = {}
        self._clear_at: dict[str, float] = {}
        self._trip_heard_at = math.inf
        self.false_flags: set[str] = set()
        """Those that rose though no fault current passed them, either way."""
        self.failed_flags: set[str] = set()
        """Those that stayed clear though enough current passed them."""
        self.carried_it = {name for name, _ in self._path}
        """The switches that its current passed. In a loop they are more than its path."""
        self.seemed_open = False
        """Someone closed the switch that tripped, unreported, so to hear that it is open is no news."""
        self.seemed_locked_out = False
        """Nor is its lockout."""
        self.flagged_before: set[str] = set()
        """Those heard of already. With the trip no news either, they tell of the earlier fault alone."""
        self._trip_went_unseen = False

    def hear(self, report: SwitchReport, at: float, made_at: float) -> None:
        name = report.switch
        if made_at < self._began_at - _JITTER_S:
            return
        if name == self.tripped and report.closed:
            self.seemed_open = False
            self._trip_went_unseen |= self._trip_heard_at == math.inf and made_at > self.last_trip_at + _JITTER_S
        elif name == self.tripped and (not self.seemed_open or (report.lockout and not self.seemed_locked_out)):
            self._trip_heard_at = min(self._trip_heard_at, at)
        elif self.tripped is None and report.lockout and not report.closed and name in dict(self._path):
            self._trip_heard_at = min(self._trip_heard_at, at)  # the supply tripped, and opened this breaker too
        # An indicator that the file says is slow clears nothing until it has had its time.
        delay_s = self._grid.switches[name].flag_delay_s
        in_time = not delay_s or made_at >= self.last_trip_at + delay_s
        if in_time or report.fault:
            self._heard.add(name)
        if name not in self._spent:
            if report.fault:
                self._set.setdefault(name, (at, report.direction))
            elif report.fault is False and in_time:
                self._clear_at.setdefault(name, at)

    def unheard(self) -> list[str]:
        """The switches on the fault's path that have said nothing of it yet."""
        return [name for name, _ in self._path if name not in self._heard]

    def has_just_flagged(self, by: float, within_s: float) -> bool:
        flagged_at = (self._set[name][0] for name, _ in self._path if name in self._set)
        return 0 <= by - min(flagged_at, default=-math.inf) < within_s

    def told_of_its_trip(self, by: float) -> bool:
        return self._trip_heard_at <= by

    def path_zones(self) -> set[int]:
        return {zone for _, zone in self._path}

    def spend(self, switch: str) -> None:
        """Its flag was reset, or set by a later fault, so that it says no more about this one."""
        self._spent.add(switch)

    def noticed(self, by: float) -> bool:
        return self.told_of_its_trip(by) or any(self._flagged(name, by) for name, _ in self._path)

    def excuse(self, by: float, unequipped: Container[str] = ()) -> str:
        """Why the agent, at the time `by`, had reason to think the zone sound. Nothing if it had none.

        Zones that only `unequipped` switches divide, which have no indicator, are one to the flags.
        """
        is_news = any(self._flagged(name, by) and name not in self.flagged_before for name, _ in self._path)
        if not self.noticed(by) or (self.seemed_open and not is_news):
            return "nothing of the fault had been reported"
        for name, fed in self._path:
            if self._points_down(name, fed, by):
                break  # a clear flag above this one is contradicted
            if (
                (name != self.tripped or self._trip_went_unseen)
                and self._cleared(name, by)
                and not self._any_below(fed, by)
            ):
                return LIE
        blind = len(list(takewhile(lambda step: step[0] in unequipped and step[0] != self.tripped, self._path)))
        reach = [self._path[blind][1] if blind < len(self._path) else self._zone]
        for zone in reach:
            for name, fed in self._fed[zone]:
                if self._points_down(name, fed, by):
                    return LIE
                if not self._cleared(name, by):
                    reach.append(fed)
        return ""

    def _flagged(self, name: str, by: float) -> bool:
        return name in self._set and self._set[name][0] <= by

    def _cleared(self, name: str, by: float) -> bool:
        return self._clear_at.get(name, math.inf) <= by and not self._flagged(name, by)

    def _points_down(self, name: str, fed: int, by: float) -> bool:
        if not self._flagged(name, by):
            return False
        if direction := self._set[name][1]:
            return (direction == "forward") == (self._grid.switch_zones[name][1] == fed)
        # With generation beyond it, a flag with no direction may have been fed backwards.
        # It misleads all the same if a clear flag between shows that the generators set none, and one of the two lies.
        is_false = name in self.false_flags or name not in self.carried_it
        zones = [fed]
        for zone in zones:
            zones += (
                far
                for other, far in self._fed[zone]
                if not ((is_false or other in self.failed_flags) and self._cleared(other, by))
            )
        return not any(self._grid.zones[zone].generators for zone in zones)

    def _any_below(self, top: int, by: float) -> bool:
        return any(self._points_down(name, fed, by) for zone in self._below(top) for name, fed in self._fed[zone])

    def _below(self, top: int) -> list[int]:
        zones = [top]
        for zone in zones:
            zones += (fed for _, fed in self._fed[zone])
        return zones
