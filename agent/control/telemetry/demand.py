"""The loads, generators and settings that plans and interlocks reckon with."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import filterfalse

from ...grid.demand import at_hour, cold_load_factor
from ...grid.model import Grid
from ...grid.network import Generator, Load
from ...grid.state import Device, State
from ..effects import EstimateLoads
from ..events import LoadsEstimated
from ..outbox import NEVER, Outbox, switch
from ..settings import ControlSettings
from .devices import Telemetry
from .records import SettingRecord, control_key
from .supply import Supply

_KEPT_ESTIMATES = 4
_SETTLE_S = 0.5  # after a switch moves or a generator returns, before measurements fit
_BURST_S = 0.25  # reports made together arrive within this
_ESTIMATE_LOST_S = 60.0
_FUSE_REPLACED_S = 4 * 3600.0
_FULLY_COLD_S = 24 * 3600.0
_WHOLE = 0.999


@dataclass(slots=True)
class LoadEstimate:
    measured_at: float
    load_kva: dict[str, complex]
    bad: tuple[str, ...] = ()
    zones: list[int] | None = None
    """While it is asked for: those that it is of, if not all."""


@dataclass(slots=True)
class DemandState:
    estimates: list[LoadEstimate] = field(default_factory=list)
    estimating: LoadEstimate | None = None
    """The estimate asked for, holding the loads that it must not change."""
    asked_at: float = NEVER
    rejected_since: dict[str, float] = field(default_factory=dict)
    """Loads whose own breaker is open go on cooling, whatever their zone does."""
    reconnected: dict[str, tuple[float, float]] = field(default_factory=dict)
    floors: list[LoadEstimate] = field(default_factory=list)
    """Loads as they were before a fuse among them may have blown."""
    unheard_s: dict[int, float] = field(default_factory=dict)
    """For how long a zone may have been off before its last trip was heard of. Its loads were cooling then too."""
    still_cold: dict[int, tuple[tuple[float, float], ...]] = field(default_factory=dict)
    """When a zone came back from each earlier outage whose cold load remains, and how long that had lasted."""
    turns_asked_at: dict[int, float] = field(default_factory=dict)
    """Where the feeders take turns: `asked_at` for each turn, by its first zone."""


class Demand:
    """The one owner of the load estimates."""

    def __init__(
        self, grid: Grid, settings: ControlSettings, outbox: Outbox, known: tuple[Telemetry, Supply], state: DemandState
    ) -> None:
        self._grid, self._settings, self._outbox, self.state = grid, settings, outbox, state
        self._telemetry, self._supply = known
        self._can_chill = bool(grid.network.cold_load or any(load.cold_load for load in grid.network.loads))
        self._last_moved: tuple[object, tuple[int, int | None], State] | None = None
        self._summed: tuple[object, dict[int, float]] = None, {}
        """The kW of each zone that has been asked for, with the loads that they are of."""

    def hour_at(self, at: float) -> float:
        return (at / 3600 + self._settings.utc_offset_h) % 24

    def warm_state(self) -> State:
        """As things stand, with no cold load."""
        grid = self._grid
        state = self._estimated(self._outbox.now)
        tripped = frozenset(unit.id for unit in grid.network.generators if self._is_tripped(unit))
        for control in self._telemetry.controls.values():
            kind, name = control.device
            if control.setting is None:
                continue
            # A fixed generator reports its output, not a set point: that is of use only while it runs.
            metered = kind == "generator" and not grid.generators[name].dispatchable
            if not metered or (name not in tripped and self._runs_and_reports(control)):
                state = state.adjusted(control.device, control.setting)
        return replace(state, tripped_generators=tripped) if tripped else state

    def present_state(self, *, dark_too: bool = False) -> State:
        """With cold load on what has been restored, and with `dark_too` on what would be if it were energised now."""
        state = self.warm_state()
        cold = {
            load.id: self._grid.demand_kva(state, load) * factor
            for zone, load in self._maybe_cold()
            if dark_too or (self._supply.is_live(zone) and load.id not in self.state.rejected_since)
            if (factor := self._cold_factor(zone, load)) > 1
        }
        return replace(state, load_kva={**state.load_kva, **cold}) if cold else state

    def dark_kw(self, zones: Collection[int] | None = None) -> float:
        """Demand that is dark or shed: in these zones, or anywhere."""
        grid, state = self._grid, self.warm_state()
        dark = self._supply.dark if zones is None else self._supply.dark.intersection(zones)
        shed = ((grid.loads[name], share) for name, share in state.shed.items() if share)
        shed_kw = (
            grid.demand_kva(state, load).real * share
            for load, share in shed
            if self._supply.is_live(zone := grid.bus_zone(load.bus)) and (zones is None or zone in zones)
        )
        return sum(self._zones_kw(state, sorted(dark))) + sum(kw for kw in shed_kw if kw > 0)

    def _zones_kw(self, state: State, zones: list[int]) -> Iterator[float]:
        if self._summed[0] is not state.load_kva:
            self._summed = state.load_kva, {}
        grid, known = self._grid, self._summed[1]
        for zone in filterfalse(known.__contains__, zones):
            known[zone] = sum(max(grid.demand_kva(state, load).real, 0.0) for load in grid.zones[zone].loads)
        return map(known.__getitem__, zones)

    def rejected_since(self, zones: Collection[int]) -> list[float]:
        """For each load in these zones whose own breaker is open. The planner adds its cold load itself."""
        grid = self._grid
        return [at for name, at in self.state.rejected_since.items() if grid.bus_zone(grid.loads[name].bus) in zones]

    def take_load_setting(self, device: Device, shed: float) -> None:
        state, name, now = self.state, device.id, self._outbox.now
        if shed >= _WHOLE and name not in state.rejected_since:
            outage = self._supply.state.outages.get(self._grid.device_zone(device))
            state.rejected_since[name] = outage.since if outage else now
        elif shed < _WHOLE and name in state.rejected_since:
            state.reconnected[name] = now, now - state.rejected_since.pop(name)

    def ask_for_estimate(self, disturbed: Collection[int], within: list[int] | None = None) -> bool:
        """Whether it did. Loads that are dark, or on a feeder that is not at rest, keep their last values."""
        grid, state, supply, now = self._grid, self.state, self._supply, self._outbox.now
        if within == [] or (state.estimating and now < state.estimating.measured_at + _ESTIMATE_LOST_S):
            return False
        returned = {
            zone: at
            for unit in grid.network.generators
            if NEVER < (at := self._returns_at(unit.id)) <= now
            for zone in supply.joined([grid.bus_zone(unit.bus)])
        }
        reports, unsettled, has_news = [], set(disturbed), False
        unsettled.update(zone for name in self._telemetry.open_poles for zone in grid.switch_zones[name])
        asked_at = state.turns_asked_at.get(within[0], NEVER) if within else state.asked_at
        for name in self._metering(within):
            record = self._telemetry.switches[name]
            report, zones = record.report, grid.switch_zones[name]
            if report is None or (report.p_kw is None and report.i_a is None):
                continue
            settled_at = max(supply.changed_at(zones), *(returned.get(zone, NEVER) for zone in zones)) + _SETTLE_S
            if record.sampled_at >= settled_at and self._telemetry.is_in_touch(switch(name)):
                reports.append(report)
                has_news |= record.heard_at > asked_at
            elif now < settled_at + self._telemetry.timing(switch(name)).answer_s:
                unsettled.update(zones)
        unsettled = set(supply.joined(unsettled - grid.stiff_zones)) - grid.stiff_zones
        reports = [report for report in reports if unsettled.isdisjoint(grid.switch_zones[report.switch])]
        if not (reports and has_news):
            return False
        warm = self.warm_state()
        resting = supply.dark | unsettled if within is None else unsettled.intersection(within)
        kept = {
            load.id: grid.demand_kva(warm, load)
            for load in (
                *(load for zone in sorted(resting) for load in grid.zones[zone].loads),
                *(grid.loads[name] for name in state.rejected_since),
            )
        }
        state.estimating, state.asked_at = LoadEstimate(now, kept, zones=within), now
        if within:
            state.turns_asked_at[within[0]] = now
        # The prior is the file's loads, not the last estimate, so that one bad estimate does not live on.
        self._outbox.put(EstimateLoads(now, replace(warm, load_kva={}), tuple(reports), self.hour_at(now)))
        return True

    def _metering(self, within: list[int] | None) -> Iterable[str]:
        """The switches whose readings are of these zones. An open one measures on its own side."""
        if within is None:
            return self._telemetry.switches
        grid, opened = self._grid, self._supply.opened
        at_zones = ((name, zone) for zone in within for name, _ in grid.zones[zone].switches)
        return dict.fromkeys(n for n, zone in at_zones if n not in opened or grid.switch_zones[n][0] == zone)

    def take_estimate(self, event: LoadsEstimated, round_began_at: float) -> bool:
        """Whether it is the one that was asked for. The turns of one round are kept as one estimate."""
        state, asked = self.state, self.state.estimating
        if asked is None or asked.measured_at != event.measured_at:
            return False
        state.estimating = None
        if not event.load_kva:
            return True
        known = state.estimates[-1].bad if state.estimates else ()
        if newly_bad := [name for name in event.bad if name not in known]:
            self._outbox.note("bad_measurement", f"measurements rejected at {', '.join(newly_bad)}", "warning")
        # The estimator leaves out the loads that no meter sees.
        unseen = self._estimated(asked.measured_at).load_kva
        # Estimates are kept warm, since cold load is added wherever they are used.
        warmed = {
            load.id: event.load_kva[load.id] / self._cold_factor(zone, load)
            for zone, load in self._maybe_cold()
            if load.id in event.load_kva
        }
        read = set(self._metering(asked.zones)) if known else set()
        bad = tuple(sorted({*event.bad, *(name for name in known if name not in read)}))
        estimate = LoadEstimate(asked.measured_at, {**unseen, **event.load_kva, **warmed, **asked.load_kva}, bad)
        self._extend_floors()
        self._raise_to_floors(estimate)
        earlier = (other for other in state.estimates if asked.zones is None or other.measured_at < round_began_at)
        state.estimates = [*earlier, estimate][-_KEPT_ESTIMATES:]
        return True

    def allow_for_a_blown_fuse(self, zones: Collection[int], blown_at: float) -> None:
        """The estimator would share the lost load among all in these zones, and so understate every other."""
        grid, state = self._grid, self.state
        before = self._moved_on(self._last_estimate_by(blown_at - _SETTLE_S), blown_at)
        loads = {load.id: grid.demand_kva(before, load) for zone in sorted(zones) for load in grid.zones[zone].loads}
        state.floors = [floor for floor in state.floors if not floor.load_kva.keys() <= loads.keys()]
        state.floors.append(LoadEstimate(blown_at, loads))
        if state.estimates:
            self._raise_to_floors(state.estimates[-1])

    def _extend_floors(self) -> None:
        """To the loads that have been moved in among theirs, and would share the lost load too."""
        grid, supply = self._grid, self._supply
        for floor in self.state.floors:
            zones = {grid.bus_zone(grid.loads[name].bus) for name in floor.load_kva}
            beyond = {
                far for zone in zones if (step := supply.feed.get(zone)) for far in supply.beyond(step[0], across=())
            }
            if joined := [load for zone in sorted(beyond - zones) for load in grid.zones[zone].loads]:
                then = self._estimated(floor.measured_at)
                floor.load_kva = floor.load_kva | {load.id: grid.demand_kva(then, load) for load in joined}

    def _raise_to_floors(self, estimate: LoadEstimate) -> None:
        state, at = self.state, estimate.measured_at
        state.floors = [floor for floor in state.floors if at < floor.measured_at + _FUSE_REPLACED_S]
        for floor in state.floors:
            least, loads = self._moved_on(floor, at).load_kva, estimate.load_kva
            estimate.load_kva = loads | {
                name: least[name] for name in floor.load_kva.keys() & loads if least[name].real > loads[name].real
            }

    def keep_cold_load(self, darkened: Iterable[int]) -> None:
        """A new outage, however brief, does not take away what is left of an earlier one's pickup."""
        if not self._can_chill:
            return
        state = self.state
        for zone in darkened:
            if (back := self._supply.state.outages[zone].back_before) is None:
                continue
            earlier = (*state.still_cold.pop(zone, ()), (back[0], back[1] + state.unheard_s.get(zone, 0.0)))
            loads = self._grid.zones[zone].loads
            if kept := tuple(past for past in earlier if any(self._coldest(load, [past]) > 1 for load in loads)):
                state.still_cold[zone] = kept

    def note_late_outage(self, zones: Collection[int], began_at: float) -> None:
        """A zone that was back only for a moment is still in its earlier outage, and no warmer."""
        unheard_s, outages = min(self._outbox.now - began_at, _FULLY_COLD_S), self._supply.state.outages
        kept = {
            zone: seconds
            for zone, seconds in self.state.unheard_s.items()
            if zone not in zones or outages[zone].since < outages[zone].last_live_at
        }
        late = {zone: max(unheard_s, kept.get(zone, 0.0)) for zone in zones if unheard_s > _SETTLE_S}
        self.state.unheard_s = kept | late

    def forget_estimates(self, zones: Collection[int], supplied_at: float) -> None:
        """In these zones, drop what may have been measured during a fault, or between a trip and its report."""
        state, last_good = self.state, min(supplied_at + _BURST_S, self._outbox.now - _SETTLE_S)
        spoilt = [e for e in (*state.estimates, state.estimating) if e and e.measured_at > last_good]
        if not spoilt:
            return
        grid, good = self._grid, self._last_estimate_by(last_good)
        loads = [load for zone in zones for load in grid.zones[zone].loads]
        for estimate in spoilt:
            earlier = self._moved_on(good, estimate.measured_at)
            estimate.load_kva = estimate.load_kva | {load.id: grid.demand_kva(earlier, load) for load in loads}

    def adopt_estimate(self, measured_at: float) -> None:
        """A journal's record of an estimate that another release asked for."""
        if self.state.estimating is None or self.state.estimating.measured_at != measured_at:
            grid, warm = self._grid, self.warm_state()
            dark = (load for zone in sorted(self._supply.dark) for load in grid.zones[zone].loads)
            self.state.estimating = LoadEstimate(measured_at, {load.id: grid.demand_kva(warm, load) for load in dark})

    def on_start(self) -> None:
        self.state.estimating, self.state.asked_at, self.state.turns_asked_at = None, NEVER, {}

    def _last_estimate_by(self, at: float) -> LoadEstimate | None:
        """If it is no longer kept, the loads of the oldest that is, where they are heavier than the file's."""
        grid, estimates = self._grid, self.state.estimates
        found = next((estimate for estimate in reversed(estimates) if estimate.measured_at <= at), None)
        if found or len(estimates) < _KEPT_ESTIMATES:
            return found
        oldest, stated = estimates[0], self._moved_on(None, estimates[0].measured_at)
        loads = oldest.load_kva.items()
        heavier = {name: kva for name, kva in loads if kva.real > grid.demand_kva(stated, grid.loads[name]).real}
        return LoadEstimate(oldest.measured_at, heavier)

    def _estimated(self, at: float) -> State:
        return self._moved_on(self.state.estimates[-1] if self.state.estimates else None, at)

    def _moved_on(self, estimate: LoadEstimate | None, at: float) -> State:
        """The positions with an estimate's loads, or the file's, moved along their profiles to a time."""
        loads = estimate.load_kva if estimate else None
        hours = int(self.hour_at(at)), int(self.hour_at(estimate.measured_at)) if estimate else None
        # An estimate's loads are replaced, never changed, so the last result holds until the hour does not.
        if self._last_moved is None or self._last_moved[0] is not loads or self._last_moved[1] != hours:
            self._last_moved = loads, hours, at_hour(self._grid, State(frozenset(), load_kva=loads or {}), *hours)
        state, moved = self._supply.positions, self._last_moved[2]
        return State(state.opened, state.lost_sources, load_kva=moved.load_kva, generation_kva=moved.generation_kva)

    def _is_tripped(self, unit: Generator) -> bool:
        zone = self._grid.bus_zone(unit.bus)
        if not self._supply.is_live(zone):
            return unit.reconnect_s > 0
        control = self._telemetry.controls[control_key(Device("generator", unit.id))]
        back = self._supply.state.back_since.get(zone)
        if control.connected is not None and (back is None or control.sampled_at > back[0] + _SETTLE_S):
            return not control.connected
        return self._outbox.now < self._returns_at(unit.id)

    def _runs_and_reports(self, generator: SettingRecord) -> bool:
        device = generator.device
        live = self._supply.is_live(self._grid.device_zone(device))
        return live and self._telemetry.is_in_touch(device) and generator.heard_at >= self._returns_at(device.id)

    def _returns_at(self, generator: str) -> float:
        unit = self._grid.generators[generator]
        back = self._supply.state.back_since.get(self._grid.bus_zone(unit.bus))
        return back[0] + unit.reconnect_s if back else NEVER

    def _maybe_cold(self) -> Iterator[tuple[int, Load]]:
        if not self._can_chill:
            return
        grid, supply = self._grid, self._supply.state
        for zone in (*supply.back_since, *supply.outages):
            yield from ((zone, load) for load in grid.zones[zone].loads)
        for name in (*self.state.rejected_since, *self.state.reconnected):
            yield grid.bus_zone(grid.loads[name].bus), grid.loads[name]

    def _cold_factor(self, zone: int, load: Load) -> float:
        """By its zone's outage or by its own breaker's, whichever left it colder."""
        supply, now = self._supply.state, self._outbox.now
        outage = supply.outages.get(zone)
        began = outage.since if outage else None, self.state.rejected_since.get(load.id)
        outages = [(now, now - at + self._telemetry.slowest_step_s) for at in began if at is not None]
        outages += filter(None, (supply.back_since.get(zone), self.state.reconnected.get(load.id)))
        unheard_s = self.state.unheard_s.get(zone, 0.0)
        outages = [(back_at, out_s + unheard_s) for back_at, out_s in outages]
        return self._coldest(load, [*outages, *self.state.still_cold.get(zone, ())])

    def _coldest(self, load: Load, outages: list[tuple[float, float]]) -> float:
        now = self._outbox.now
        factor = max(cold_load_factor(self._grid, load, out_s, now - back_at) for back_at, out_s in outages)
        return round(factor, 3)  # so that a decay comes to an end
