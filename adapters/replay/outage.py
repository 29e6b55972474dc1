"""Energy not supplied and customer minutes, from the states that the network went through."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from ...agent.grid.demand import at_hour
from ...agent.grid.model import Grid
from ...agent.grid.state import State
from ...agent.grid.topology import trace
from .incidents import Moment, OutageCost

_MOST_HOURS = 24 * 366  # beyond it, the last hour's load stands


def counts_customers(grid: Grid) -> bool:
    return any(load.customers is not None for load in grid.network.loads)


class OutageMeter:
    """Loads are as they were before the incident, moved along their profiles. What was off then is not counted."""

    def __init__(self, grid: Grid, before: State, at: float, utc_offset_h: float) -> None:
        self._grid, self._before, self._at, self._offset_s = grid, before, at, utc_offset_h * 3600
        self._was_off = self._off(before)
        self._by_hour: dict[int, State] = {}
        self._counted_from: dict[int, float] = {}

    def count(self, zones: Mapping[int, float]) -> None:
        """Only these zones count, each from its time."""
        self._counted_from = dict(zones)

    def moment(self, at: float, state: State) -> Moment:
        lost = self._lost(state, at)
        loads = self._grid.loads
        # A load with no count is one customer.
        customers = sum(share * (1 if (n := loads[name].customers) is None else n) for name, share in lost.items())
        return Moment(at, state, round(self._kw(lost, at), 3), round(customers, 3))

    def outage(self, course: Sequence[Moment], until: float) -> OutageCost:
        kwh = customer_minutes = 0.0
        for moment, end in zip(course, [*(later.at for later in course[1:]), until], strict=False):
            if (end := min(end, until)) > moment.at:
                lost = self._lost(moment.state, moment.at)
                kwh += sum(self._kw(lost, start) * (stop - start) / 3600 for start, stop in self._hours(moment.at, end))
                customer_minutes += moment.customers * (end - moment.at) / 60
        dark_kw = [moment.unserved_kw for moment in course] or [0.0]
        return OutageCost(round(kwh, 3), round(customer_minutes, 3), max(dark_kw), dark_kw[-1])

    def _off(self, state: State) -> dict[str, float]:
        live = trace(self._grid, state).feed
        return {
            load.id: state.shed.get(load.id, 0.0) if index in live else 1.0
            for index, zone in enumerate(self._grid.zones)
            for load in zone.loads
        }

    def _lost(self, state: State, at: float) -> dict[str, float]:
        grid, was_off = self._grid, self._was_off
        counted = {
            load.id for zone, since in self._counted_from.items() if since <= at for load in grid.zones[zone].loads
        }
        return {
            name: off - was_off[name]
            for name, off in self._off(state).items()
            if off > was_off[name] and name in counted
        }

    def _kw(self, lost: dict[str, float], at: float) -> float:
        grid, hour = self._grid, self._hour(at)
        if hour not in self._by_hour:
            self._by_hour[hour] = at_hour(grid, self._before, hour, self._hour(self._at))
        state = self._by_hour[hour]
        return sum(share * max(grid.demand_kva(state, grid.loads[name]).real, 0.0) for name, share in lost.items())

    def _hour(self, at: float) -> int:
        return int((at + self._offset_s) // 3600 % 24)

    def _hours(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        first = start + 3600 - (start + self._offset_s) % 3600
        turns = (first + 3600 * n for n in range(min(int((end - first) // 3600) + 1, _MOST_HOURS)))
        return pairwise((start, *(turns if self._grid.profiles else ()), end))
