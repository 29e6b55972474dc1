"""A request, worked out into what may move, what must stay dark, and what is at stake."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from statistics import fmean
from typing import NamedTuple

import numpy as np

from ...grid.branches import base_a
from ...grid.flow.batchflow import draws_kva
from ...grid.flow.sweep import Powers, Reals
from ...grid.model import Grid
from ...grid.phases.conductors import conductors
from ...grid.state import State
from ...grid.subnetworks import Subnetwork, Subnetworks
from ...grid.topology import fed_as_normal, reach
from ..request import Request
from .facts import facts, loading
from .scenarios import LoadScenario, TimeOff, hourly_states, reconnection_times, scenarios

_HIGHEST_V_PU = 1.5


class Score(NamedTuple):
    """What `optimal` is about. Smaller is better."""

    unserved: float
    """kW weighted by priority, plus the changes at their price if the policy sets one."""
    changes: float
    """The cost of the switches and load breakers that end away from where they were before the fault."""

    def rounded(self) -> "Score":
        return Score(round(self.unserved, 5), round(self.changes, 6))


class RestorationProblem:
    """One stage of a plan. It starts at `start`, while promises to customers date from the request's own state."""

    def __init__(
        self,
        grid: Grid,
        request: Request,
        *,
        start: State | None = None,
        crew: bool = False,
        outages: Mapping[str, TimeOff] | None = None,
        at_any_hour: bool = False,
        settled: bool = False,
        towards: frozenset[str] | None = None,
        interrupted: frozenset[int] = frozenset(),
        has_waited: bool = False,
        picking_up: int | None = None,
    ) -> None:
        """With `settled`, generators never trip and there is no cold load. The zone `picking_up` is then the exception,
        and the only dark load that counts.

        With `towards`, those switches end open, and the stage only chooses how much of that state to energise.
        `interrupted` are the restored zones that an earlier stage has switched off once.
        """
        self._at_any_hour, self.settled, self.towards, self.interrupted = at_any_hour, settled, towards, interrupted
        self.has_waited, self.crew, self._picking_up = has_waited, crew, picking_up
        self.grid, self.request, self.policy = grid, request, request.policy
        self.facts = facts(grid)
        origin = request.state
        self.subnetworks = Subnetworks(grid, origin.lost_sources)
        self.loading = loading(grid, origin) if origin.load_kva else self.facts.nominal
        self.passive = self.facts.passive and self.loading.consuming
        self.faulted = frozenset(grid.fault_zones(request.faults))
        self.own_switches = frozenset(name for zone in self.faulted for name, _ in grid.zones[zone].switches)
        self.dark_at_origin = self.dark_zones(origin.opened)
        self.dark_at_start = self.dark_at_origin if start is None else self.dark_zones(start.opened)
        self.start = self.with_tripped(start or origin, self.dark_at_start)
        cold = (name for name in self.loads_off(self.start) if self._is_unsettled(grid.bus_zone(grid.loads[name].bus)))
        fresh = dict.fromkeys(cold, TimeOff(request.out_s))
        self.outages = fresh if outages is None else outages
        blocked = {device.id for device in request.blocked if device.kind == "switch"}
        self.inoperable = self.facts.locked | blocked | (frozenset() if crew else self.facts.manual)
        self.inoperable |= self._held_by_their_load()
        self.barred = self._barred_zones()
        self.supplied = self.loading.zone_demands.copy()
        """By zone: it has customers who were still supplied when the plan was asked for."""
        self.supplied[[*self.dark_at_origin, *self.barred]] = False
        self.owed = self.supplied & (not self.policy.drop_healthy)
        if towards is not None:
            back = [zone for zone in self.dark_at_origin if zone not in self.dark_at_start]
            self.owed[back] = self.loading.zone_demands[back]
        self.reference = grid.normal.opened if request.opened_before is None else request.opened_before
        self.opened_at_fault = self.reference if request.opened_at_fault is None else request.opened_at_fault
        self.fixed, self.base = self._base()
        """The switches that the search leaves alone, and the open ones in the state that it starts from."""
        self._base_subnetworks: dict[int, Subnetwork] = {}
        self.unreachable = self._unreachable_zones()
        self.zone_weight = self._period_weights() if grid.profiles else self.loading.zone_weight
        if picking_up is not None:  # it outweighs any shedding that makes room for it
            self.zone_weight = (np.arange(len(grid.zones)) == picking_up) * (2 * self.zone_weight.sum() + 1)

    def _is_unsettled(self, zone: int) -> bool:
        return not self.settled or zone == self._picking_up

    def unbound(self) -> "RestorationProblem":
        """The same, with no state to go towards."""
        if self.towards is None:
            return self
        return RestorationProblem(
            self.grid,
            self.request,
            start=self.start,
            crew=self.crew,
            outages=self.outages,
            at_any_hour=self._at_any_hour,
        )

    def dark_zones(self, opened: frozenset[str]) -> dict[int, None]:
        """Only what was dark anyway, or lies beside a moved switch or a lost source, can be dark."""
        grid = self.grid
        suspects = [
            *self.facts.normally_dark,
            *(grid.bus_zone(bus) for bus in sorted(self.request.state.lost_sources)),
            *self.sides(opened - grid.normal.opened),
        ]
        lost = self.request.state.lost_sources
        subnetworks = self.subnetworks.around(
            opened, (zone for zone in suspects if not fed_as_normal(grid, opened, lost, zone))
        )
        return {zone: None for subnetwork in subnetworks if not subnetwork.roots for zone in subnetwork.zones}

    def loads_off(self, state: State) -> list[str]:
        """Those that are dark or rejected."""
        dark = self.dark_at_start if state is self.start else self.dark_zones(state.opened)
        rejected = (name for name, share in state.shed.items() if share == 1)
        return [*(load.id for zone in dark for load in self.grid.zones[zone].loads), *rejected]

    def sides(self, switches: Iterable[str]) -> list[int]:
        return [zone for name in sorted(switches) for zone in self.grid.switch_zones[name]]

    def with_tripped(self, state: State, dark: Iterable[int]) -> State:
        """Generators trip when their bus goes dark."""
        state = replace(state, tripped_generators=frozenset()) if self.settled else state
        zones = (self.grid.zones[zone] for zone in dark if self._is_unsettled(zone))
        off = {unit.id for zone in zones for unit in zone.generators if unit.reconnect_s}
        return replace(state, tripped_generators=state.tripped_generators | off) if off else state

    def owes(self, zones: Iterable[int]) -> bool:
        """Whether any of them has customers who may not be left dark."""
        return bool(self.owed[list(zones)].any())

    def cost(self, switch: str) -> float:
        return 0.0 if switch in self.own_switches else self.grid.switches[switch].cost

    def score(self, unserved: float, changes: float) -> Score:
        return Score(unserved + self.policy.switching_price_kw * changes, changes).rounded()

    def changed(self, opened: frozenset[str]) -> list[str]:
        return sorted((opened ^ self.reference) - self.own_switches)

    def change_cost(self, opened: frozenset[str]) -> float:
        return sum(map(self.cost, self.changed(opened)))

    def subnetworks_at_stake(self, opened: frozenset[str]) -> list[Subnetwork]:
        """Every subnetwork of that state that is dark, or is not as it is at the start."""
        start, grid = self.start, self.grid
        zones = [*self.dark_at_start, *sorted(self.faulted), *self.sides(opened ^ start.opened)]
        zones += [grid.bus_zone(grid.loads[load].bus) for load, share in start.shed.items() if share]
        goal, around, settings = self.request.goal, self.request.around, self.request.settings_before
        if goal == "relieve":
            zones += range(len(grid.zones)) if around is None else map(grid.fault_zone, around)
        elif goal == "normal":
            zones += map(grid.device_zone, grid.controls() if settings is None else dict(settings))
        return self.subnetworks.around(opened, zones)

    def base_subnetworks(self, zones: Iterable[int]) -> list[Subnetwork]:
        """The subnetworks of these zones in the state that the search starts from."""
        found = []
        for zone in zones:
            if zone not in self._base_subnetworks and zone not in self.subnetworks.stiff:
                subnetwork = self.subnetworks.at(self.base, zone)
                self._base_subnetworks.update(dict.fromkeys(subnetwork.zones, subnetwork))
            found += [self._base_subnetworks[zone]] if zone in self._base_subnetworks else []
        return list(dict.fromkeys(found))

    @cached_property
    def home(self) -> State:
        """The settings that a plan keeps to, or goes back to, where the limits allow."""
        request = self.request
        if request.goal != "normal":
            return request.state
        if request.settings_before is None:
            return self.grid.normal
        return reduce(lambda state, earlier: state.adjusted(*earlier), request.settings_before, request.state)

    @cached_property
    def scenarios(self) -> list[LoadScenario]:
        settled = self.settled and self._picking_up is None
        return scenarios(self.grid, self.request, self.outages, at_any_hour=self._at_any_hour, settled=settled)

    @cached_property
    def transfers_trip(self) -> bool:
        """Whether load that changes its supply goes dark on the way, and loses generators that matter."""
        return not (self.settled or self.policy.brief_paralleling) and bool(reconnection_times(self.grid, self.start))

    @cached_property
    def before_fault(self) -> State:
        """With the loads of the moment of switching, had they never been off."""
        state = replace(self.request.state, opened=self.opened_at_fault, lost_sources=frozenset())
        return self.scenarios[self.scenarios[0].warm].applied_to(self.grid, state)

    @cached_property
    def scenario_draws(self) -> Powers:
        """By scenario, with nothing shed and every generator on."""
        states = {id(case.state): case.state for case in self.scenarios}
        whole = {
            key: draws_kva(self.grid, replace(s, shed={}, tripped_generators=frozenset())) for key, s in states.items()
        }
        return np.array([whole[id(case.state)] for case in self.scenarios])

    @cached_property
    def _hourly(self) -> list[State]:
        return hourly_states(self.grid, self.request)

    @cached_property
    def load_weight(self) -> dict[str, float]:
        """Each load's mean demand over the period, times its priority."""
        grid = self.grid
        return {
            load.id: load.priority * fmean(max(grid.demand_kva(state, load).real, 0.0) for state in self._hourly)
            for load in grid.network.loads
        }

    def weight(self, zones: Iterable[int]) -> float:
        return float(self.zone_weight[list(zones)].sum())

    def _period_weights(self) -> Reals:
        return np.array([sum((self.load_weight[load.id] for load in zone.loads), 0.0) for zone in self.grid.zones])

    def _held_by_their_load(self) -> set[str]:
        """Switches at a source that the next zone's load alone takes past their rating. Nothing can relieve them."""
        grid, held = self.grid, set()
        if self.passive:
            for name, source, beyond in self.facts.source_switches:
                demand_pu = self.loading.node_pu[grid.zones[beyond].nodes].sum()
                least_a = abs(demand_pu) / _HIGHEST_V_PU * base_a(grid.node_kv[grid.switch_nodes[name][0]])
                in_parallel = self.policy.brief_paralleling
                if source in self.subnetworks.supplies and least_a > grid.switches[name].rating_a and not in_parallel:
                    held.add(name)
        return held

    def _barred_zones(self) -> frozenset[int]:
        grid, request = self.grid, self.request
        kept = (zone for zone in map(grid.fault_zone, request.keep_dark) if zone in self.dark_at_origin)
        lost = (zone for zone in map(grid.bus_zone, request.state.lost_sources) if zone in self.dark_at_origin)
        stuck_closed = self.inoperable - self.start.opened
        return frozenset(reach(grid, {*self.faulted, *kept, *lost}, lambda _near, name, _far: name in stuck_closed))

    def _base(self) -> tuple[frozenset[str], frozenset[str]]:
        grid, opened = self.grid, self.start.opened
        within = {name for zone in self.barred for name, beyond in grid.zones[zone].switches if beyond in self.barred}
        ties = {name for name in self.facts.source_ties if self.subnetworks.stiff.issuperset(grid.switch_zones[name])}
        # What is open beside a zone that must stay dark stays open, even where the other side is dark too.
        guarding = {name for name in grid.boundary(self.barred) if name in opened}
        held = self.inoperable | within | ties | guarding
        isolating = set(grid.boundary(self.faulted)) - self.inoperable
        if self.towards is not None:
            return held | isolating | self.towards, self.towards
        return held | isolating, (self.reference - held) | (opened & held) | isolating

    def _unreachable_zones(self) -> frozenset[int]:
        """The dark zones that no switching can join to a source."""
        dark, zones = self.dark_at_start, self.grid.zones

        def passable(name: str) -> bool:
            return name not in self.fixed or name not in self.base

        entered = [
            zone
            for zone in dark
            if zone not in self.barred and any(far not in dark and passable(n) for n, far in zones[zone].switches)
        ]
        reached = reach(
            self.grid, entered, lambda _, name, far: far in dark and far not in self.barred and passable(name)
        )
        unreached = frozenset(dark.keys() - reached) | self.barred
        return unreached | self._short_of_a_phase(unreached) if self.grid.unbalanced else unreached

    def _short_of_a_phase(self, unreached: frozenset[int]) -> set[int]:
        """The dark zones to which no switching can bring every phase."""
        all_closed = State(self.fixed & self.base, self.start.lost_sources)
        usable, lacking = set(range(len(self.grid.zones))) - unreached, set[int]()
        while more := self.dark_at_start.keys() & conductors(self.grid).zones_short_of_a_phase(all_closed, usable):
            usable, lacking = usable - more, lacking | more
        return lacking
