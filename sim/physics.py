"""The true electrical state: what is live, what it draws, and what flows."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ..agent.control.effects import Command
from ..agent.grid.demand import cold_load_factor
from ..agent.grid.flow.powerflow import Flow, power_flow
from ..agent.grid.model import Grid
from ..agent.grid.phases.conductors import phases_of_zone
from ..agent.grid.state import State
from ..agent.grid.topology import connected, trace

_COLD_STEP_S = 10.0  # how often a decaying cold load is worked out again
_MOST_FLOWS_KEPT = 16


def applied(state: State, command: Command) -> State:
    if command.setting is not None and command.action == "set":
        return state.adjusted(command.device, command.setting)
    return state.switched(command.device.id, closed=command.action == "close")


class Physics:
    """Solves the simulated feeder's true state."""

    def __init__(self, grid: Grid, now: float, utc_offset_h: float) -> None:
        self.grid = grid
        self.state = grid.normal
        self.topology = trace(grid, self.state)
        self.last_feed = dict(self.topology.feed)
        """How each zone was fed when it was last live."""
        self.growth: dict[str, float] = {}
        self._offset_s = utc_offset_h * 3600
        self._can_chill = [load for load in grid.network.loads if load.cold_load or grid.network.cold_load]
        self._out_since: dict[str, float] = {}
        self._outages: dict[str, list[tuple[float, float]]] = {}
        """For each cold load, how long its recent outages were and when they ended."""
        self._demand_due = -math.inf
        self._zone_flow: dict[int, Flow | None] = {}
        self._solved: dict[tuple[frozenset[int], frozenset[str]], Flow | None] = {}
        self.revision = 0
        """Rises whenever a reading may have changed."""
        self.change(replace(self.state, tripped_generators=self._dark_generators()), now)
        self.follow_demand(now)

    def is_live(self, zone: int) -> bool:
        return zone in self.topology.feed

    def feeds(self, zone: int, phases: str | None, state: State | None = None) -> bool:
        """Whether any of these phases of a zone is live. With none, whether any at all is."""
        topology, state = (self.topology, self.state) if state is None else (trace(self.grid, state), state)
        if zone not in topology.feed or not state.open_poles:
            return zone in topology.feed
        path = {name for name, _ in topology.upstream(zone)}
        cut = {phase for name, phase in state.open_poles if name in path}
        return bool(set(phases or phases_of_zone(self.grid, zone)) - cut)

    def last_path(self, zone: int) -> list[str]:
        """The switches through which a zone is fed, or last was."""
        path: list[str] = []
        while (step := self.last_feed.get(zone)) and step[0] not in path:
            path.append(step[0])
            zone = step[1]
        return path

    def change(self, state: State, now: float) -> set[int]:
        """Take on a new state, and give the zones that went dark or live. Generators in the dark trip."""
        before, was_live = self.state, self.topology.feed
        if any(name in state.opened for name, _ in state.open_poles):
            state = replace(
                state, open_poles=frozenset(pole for pole in state.open_poles if pole[0] not in state.opened)
            )
        self.state = state
        if state.opened != before.opened or state.lost_sources != before.lost_sources:
            self.topology = trace(self.grid, state)
            self.last_feed.update(self.topology.feed)
            if not (dark := self._dark_generators()) <= state.tripped_generators:
                self.state = replace(state, tripped_generators=state.tripped_generators | dark)
        self._forget_flows(only_switching=replace(self.state, opened=before.opened) == before)
        self._track_outages(now)
        return was_live.keys() ^ self.topology.feed.keys()

    def follow_demand(self, now: float, *, at_once: bool = False) -> None:
        if now < self._demand_due and not at_once:
            return
        next_hour = now + 3600 - (now + self._offset_s) % 3600 if self.grid.profiles else math.inf
        self._demand_due = min(next_hour, now + _COLD_STEP_S if self._outages else math.inf)
        state = self.with_demand(self.state, now, self.growth)
        if state != self.state:
            self.state = state
            self._forget_flows(only_switching=False)

    def with_demand(self, state: State, now: float, growth: Mapping[str, float], *, cold: bool = True) -> State:
        """`state` with the loads and fixed generators of this moment. A dark load is as it would come back."""
        grid = self.grid
        if not (grid.profiles or self._can_chill or growth or state.load_kva):
            return state
        hour = int((now + self._offset_s) // 3600 % 24)
        factors = dict(growth)
        for load in grid.network.loads:
            if load.profile:
                factors[load.id] = factors.get(load.id, 1.0) * grid.profiles[load.profile][hour]
        if cold:
            for name in self._out_since.keys() | self._outages.keys():
                factors[name] = factors.get(name, 1.0) * self._cold_factor(name, now)
        loads = {name: complex(grid.loads[name].p_kw, grid.loads[name].q_kvar) * by for name, by in factors.items()}
        generation = {
            unit.id: complex(unit.p_kw, unit.q_kvar) * grid.profiles[unit.profile][hour]
            for unit in grid.network.generators
            if unit.profile and not unit.dispatchable
        }
        return replace(state, load_kva=loads, generation_kva={**state.generation_kva, **generation})

    def flow_at(self, zone: int) -> Flow | None:
        """The flow in the subnetwork of a live zone. None if its voltage has collapsed."""
        if zone not in self._zone_flow:
            subnetwork = connected(self.grid, self.state.opened, [zone])
            inside = frozenset(subnetwork)
            ends = self.grid.switch_zones
            key = inside, frozenset(name for name in self.state.opened if ends[name][0] in inside)
            if key not in self._solved:
                if len(self._solved) >= _MOST_FLOWS_KEPT:
                    del self._solved[next(iter(self._solved))]
                self._solved[key] = power_flow(self.grid, self.state, [zone])
            self._zone_flow.update(dict.fromkeys(subnetwork, self._solved[key]))
        return self._zone_flow[zone]

    def _forget_flows(self, *, only_switching: bool) -> None:
        self.revision += 1
        self._zone_flow.clear()
        if not only_switching:
            self._solved.clear()

    def _dark_generators(self) -> frozenset[str]:
        """One with no delay is back with the voltage, and so never counts as tripped."""
        delayed = (unit for unit in self.grid.network.generators if unit.reconnect_s > 0)
        return frozenset(unit.id for unit in delayed if not self.is_live(self.grid.bus_zone(unit.bus)))

    def _track_outages(self, now: float) -> None:
        for load in self._can_chill:
            if not self.is_live(self.grid.bus_zone(load.bus)) or self.state.shed.get(load.id) == 1:
                self._out_since.setdefault(load.id, now)
            elif (since := self._out_since.pop(load.id, None)) is not None:
                earlier = self._outages.get(load.id, [])
                coldest = max(
                    earlier, key=lambda past: cold_load_factor(self.grid, load, past[0], now - past[1]), default=None
                )
                self._outages[load.id] = [(now - since, now), *([coldest] if coldest else [])]
                self._demand_due = now

    def _cold_factor(self, name: str, now: float) -> float:
        # A brief second outage does not take away what is left of the first one's pickup.
        load = self.grid.loads[name]
        outages = [*self._outages.get(name, ()), (now - self._out_since.get(name, now), now)]
        return round(max(cold_load_factor(self.grid, load, out_s, now - back) for out_s, back in outages), 5)
