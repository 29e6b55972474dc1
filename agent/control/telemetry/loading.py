"""The watch for limits that are passed, on every feeder and whoever caused it."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from ...grid.branches import base_a
from ...grid.emergency import emergency_ratings
from ...grid.flow.limits import Limit, excesses, excesses_while_regulating, limit_zone
from ...grid.flow.powerflow import power_flow
from ...grid.model import Grid
from ...grid.state import State
from ..alarms import Condition
from ..outbox import Outbox, switch
from ..settings import ControlSettings
from .demand import Demand
from .devices import Telemetry
from .supply import Supply

_VOLTAGE_SHARE = 0.25
_METER_ERROR = 0.05


@dataclass(frozen=True)
class Excess:
    limit: Limit
    by: float
    zone: int
    lasting: bool
    """Two looks in a row have shown it."""
    since: float = 0.0

    def __str__(self) -> str:
        return f"the load passes {self.limit}" + ("" if self.limit.kind == "collapse" else f" by {self.by:.1%}")


@dataclass(slots=True)
class LoadingState:
    excesses: list[Excess] = field(default_factory=list)


class LoadingWatch:
    """The one owner of the limits that are known to be passed."""

    def __init__(
        self,
        grid: Grid,
        settings: ControlSettings,
        outbox: Outbox,
        known: tuple[Telemetry, Supply, Demand],
        state: LoadingState,
    ) -> None:
        self._grid, self._settings, self.state = grid, settings, state
        self._outbox, (self._telemetry, self._supply, self._demand) = outbox, known
        policy = settings.policy
        self._emergency = emergency_ratings(grid, policy.emergency, policy.emergency_v_pu, policy.emergency_s)
        self._solved: tuple[State | None, dict[int, dict[Limit, float]]] = None, {}

    def lasting(self, zones: Collection[int] | None = None) -> list[Excess]:
        return [excess for excess in self.state.excesses if excess.lasting and (zones is None or excess.zone in zones)]

    def overloads(self, zones: Collection[int] | None = None) -> list[Excess]:
        return [excess for excess in self.lasting(zones) if not excess.limit.kind.endswith("voltage")]

    def margin(self, limit: Limit) -> float:
        return self._settings.overload_margin * (_VOLTAGE_SHARE if limit.kind.endswith("voltage") else 1.0)

    def emergency_room(self) -> dict[Limit, float]:
        """The excesses that emergency ratings allow. Each runs out once it has lasted for its duration."""
        spent = {excess.limit for excess in self.state.excesses if self._emergency_left_s(excess) <= 0}
        return {limit: rating.excess for limit, rating in self._emergency.items() if limit not in spent}

    def described(self, excess: Excess) -> str:
        """Without its figure, which changes with every estimate."""
        rating = self._emergency.get(excess.limit)
        if rating is None or excess.by > rating.excess + self.margin(excess.limit):
            return f"the load passes {excess.limit}"
        if self._emergency_left_s(excess) <= 0:
            return f"the load passes {excess.limit}, and its emergency rating has run out"
        until = f"{datetime.fromtimestamp(excess.since + rating.duration_s, UTC):%H:%M} UTC"
        return f"the load passes {excess.limit}, within its emergency rating until {until}"

    def _emergency_left_s(self, excess: Excess) -> float:
        rating = self._emergency.get(excess.limit)
        return excess.since + rating.duration_s - self._outbox.now if rating else 0.0

    def alarms(self) -> Iterator[Condition]:
        for excess in self.overloads():
            yield Condition("overload", " ".join(excess.limit), str(excess))
        for name in sorted(self._supply.loops):
            yield Condition("loop", name, f"there is a live loop through {name}")

    def look(self, zones: Iterable[int]) -> None:
        """At the feeders of these zones. A zone that has lost its supply is past no limit."""
        state, dark = self.state, self._supply.dark
        present, earlier = self._demand.present_state(), {excess.limit: excess for excess in state.excesses}
        if self._solved[0] != present:
            self._solved = present, {}
        seen = {excess.zone for excess in state.excesses if excess.zone in dark}
        found: dict[Limit, float] = {}
        for zone in sorted(zones):
            if zone not in seen and zone not in dark and zone not in self._grid.stiff_zones:
                subnetwork = self._supply.joined([zone])
                seen.update(subnetwork)
                found.update(self._measured(subnetwork))
                found.update(self._with_poles_open(present, subnetwork))
                found.update(self._computed(present, subnetwork))
            seen.add(zone)
        unseen = [excess for excess in state.excesses if excess.zone not in seen and excess.limit not in found]
        state.excesses = unseen + [
            Excess(
                limit,
                by,
                limit_zone(self._grid, limit),
                limit in earlier,
                earlier[limit].since if limit in earlier else self._outbox.now,
            )
            for limit, by in sorted(found.items())
            if by > self.margin(limit)
        ]

    def _computed(self, present: State, subnetwork: list[int]) -> dict[Limit, float]:
        solved, key = self._solved[1], min(set(subnetwork) - self._grid.stiff_zones)
        if key not in solved:
            solved[key] = self._passed(present, [key])
        return solved[key]

    def _passed(self, state: State, zones: list[int]) -> dict[Limit, float]:
        """Regulators that never come to rest, as in a loop, hide nothing that is passed now."""
        flow = power_flow(self._grid, state, zones, past_stiff=bool(state.lost_sources))
        if flow is None:
            beside = sorted(set(self._supply.joined(zones)) - self._grid.stiff_zones)
            buses = [bus for zone in beside for bus in self._grid.zones[zone].buses]
            return {Limit("collapse", bus): 1.0 for bus in buses[:1]}
        found = excesses_while_regulating(flow, self._settings.policy.until_regulated_pu)
        return excesses(flow) if found is None else found

    def _with_poles_open(self, present: State, subnetwork: list[int]) -> Iterator[tuple[Limit, float]]:
        """In a loop, the load of an open pole's phase goes the other way round."""
        grid, telemetry = self._grid, self._telemetry
        if not (grid.unbalanced and telemetry.open_poles and self._supply.loops_on(subnetwork)):
            return
        reports = filter(None, (telemetry.switches[name].report for name in telemetry.open_poles))
        poles = frozenset((report.switch, phase) for report in reports for phase in report.open_poles)
        found = self._passed(replace(present, open_poles=poles), subnetwork)
        yield from ((limit, by) for limit, by in found.items() if not limit.kind.endswith("voltage"))

    def _measured(self, subnetwork: list[int]) -> Iterator[tuple[Limit, float]]:
        """An ammeter's own word, since the estimator may reject what the model cannot explain."""
        grid, supply = self._grid, self._supply
        for zone in subnetwork:
            if (step := supply.feed.get(zone)) is None or (line := grid.switches[step[0]].line) is None:
                continue
            record, branch = self._telemetry.switches[step[0]], grid.branches[line]
            if record.report and record.report.i_a and record.sampled_at > supply.changed_at([zone]):
                node = grid.switch_nodes[step[0]][1]
                rating_a = branch.i_max_pu[branch.ends.index(node)] * base_a(grid.node_kv[node])
                if record.report.i_a > rating_a * (1 + _METER_ERROR) and self._telemetry.is_in_touch(switch(step[0])):
                    yield Limit("overload", line), record.report.i_a / rating_a - 1
