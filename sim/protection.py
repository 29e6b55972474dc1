"""Faults, and the relays that answer them: flags, trips, reclose shots and lockout."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from ..agent.grid.phases.conductors import phases_of_switch
from ..agent.grid.state import State
from .checker import Checker
from .devices import SimulatedDevices
from .fault_current import FaultCurrents, Passage, fault_currents, pickups_a
from .indicators import Indicators
from .physics import Physics
from .schedule import Schedule
from .settings import SimSettings
from .stimuli import Fault

_RECLAIM_S = 5.0  # a reclose that holds for this long has succeeded, and the shots count afresh
_COUNT_KEPT_S = 60.0
_SECTIONALIZE_S = 0.2


@dataclass
class _Burning:
    fault: Fault
    zone: int
    trips: int = 0
    timing: bool = False
    """A relay is timing out on it."""
    currents: FaultCurrents | None = None
    """While it is live."""


class Protection:
    """The simulated relays, reclosers, sectionalizers and fuses."""

    def __init__(
        self,
        parts: tuple[Physics, SimulatedDevices, Checker, Schedule],
        settings: SimSettings,
        change: Callable[[State, str, str], None],
        log: Callable[[str, str], None],
    ) -> None:
        self._physics, self._devices, self._checker, self._schedule = parts
        self._grid, self._settings, self._change, self._log = self._physics.grid, settings, change, log
        self._faults: dict[str, _Burning] = {}
        self._shots: dict[str, tuple[int, float]] = {}
        """How many shots each device has used, and when it last closed."""
        self._reclosing: dict[str, object] = {}
        self.tripped_sources: set[str] = set()
        self.indicators = Indicators(self._physics, self._devices, self._schedule)
        self._counts: dict[str, tuple[int, float]] = {}
        """How many trips each sectionalizer has counted, and when the last."""

    @property
    def places(self) -> list[str]:
        return list(self._faults)

    @property
    def clearing(self) -> bool:
        """Whether fault current is flowing that a relay is about to break."""
        return any(burning.timing for burning in self._faults.values())

    def passages(self) -> dict[str, Passage]:
        """The fault current in each switch at this moment."""
        flowing = (burning.currents for burning in self._faults.values() if burning.currents)
        return {passage.switch: passage for currents in flowing for passage in (*currents.backfed, *currents.path)}

    def strike(self, fault: Fault) -> None:
        if fault.place not in self._faults:
            self._faults[fault.place] = _Burning(fault, self._grid.fault_zone(fault.place))
            self._checker.faults[fault.place] = self._faults[fault.place].zone
            self._checker.fault_judge.phases[fault.place] = fault.phases
            self.sense()

    def remove(self, place: str) -> None:
        self._faults.pop(place, None)
        self._checker.fault_gone(place)

    def sense(self) -> None:
        """After any change: start a relay timing on each fault that is live."""
        self.indicators.sense()
        for burning in list(self._faults.values()):
            if self._physics.feeds(burning.zone, burning.fault.phases):
                fault = burning.fault
                burning.currents = fault_currents(
                    self._grid, self._physics.state, fault.place, fault.ohm, self._settings
                )
                if not burning.timing:
                    if any(self._devices.switches[passage.switch].outside for passage in burning.currents.path):
                        self._set_flags(
                            fault, burning.currents
                        )  # the agent may hear of its trip before the simulator does
                    burning.timing = True
                    self._schedule.after(self._settings.trip_s, partial(self._time_out, burning))
            elif burning.currents:
                burning.currents = None
                burning.trips += 1
                if burning.trips == burning.fault.clears_after:
                    self._log("fault_cleared", f"the transient fault at {burning.fault.place} has gone out")
                    self.remove(burning.fault.place)

    def opening_outside(self, switch: str) -> None:
        """An outside breaker may be quicker than the simulated relays."""
        for burning in self._faults.values():
            if burning.currents and any(passage.switch == switch for passage in burning.currents.path):
                self._leave_traces(burning.fault, burning.currents, switch)

    def stop_reclosing(self, switch: str) -> None:
        """It was told to open between two shots."""
        if self._reclosing.pop(switch, None):
            self.lock_out(switch)

    def closed_by_hand_or_command(self, switch: str) -> None:
        # Switched onto a fault, a breaker trips once and stays open.
        self._reclosing.pop(switch, None)
        self._shots[switch] = len(self._dead_times_s(switch)), self._schedule.now
        self._devices.switches[switch].lockout = False

    def _time_out(self, burning: _Burning, *, backup: bool = False) -> None:
        currents = burning.currents
        if self._faults.get(burning.fault.place) is not burning or currents is None:
            burning.timing = False
            return
        pickups, switches = pickups_a(self._grid, self._settings), self._devices.switches
        relays = [passage for passage in currents.path if self._grid.switches[passage.switch].clears_faults]
        sensing = [passage.switch for passage in relays if passage.i_a >= pickups[passage.switch]]
        able = [name for name in sensing if "no_trip" not in switches[name].failures]
        if backup:
            able = [name for name in able if not switches[name].outside]
        tripping = able[0] if able else None
        self._leave_traces(burning.fault, currents, tripping)
        if tripping and switches[tripping].outside:
            self._schedule.after(self._settings.backup_s, partial(self._back_up, burning, burning.trips))
            return
        burning.timing = False
        if tripping:
            self._trip(
                tripping, next(passage.i_a for passage in relays if passage.switch == tripping), burning.fault.phases
            )
            passed = [passage.switch for passage in currents.path]
            self._count_trip(passed[: passed.index(tripping)])
        elif sensing or not relays:
            self.tripped_sources.add(bus := currents.source)
            lost = replace(self._physics.state, lost_sources=self._physics.state.lost_sources | {bus})
            self._change(lost, "source_tripped", f"no breaker clears the fault, so the supply to bus {bus} trips")
        else:
            self._log("fault_unseen", f"the current into {burning.fault.place} is below every relay's threshold")

    def _back_up(self, burning: _Burning, trips_then: int) -> None:
        # If the outside breaker has opened and reclosed meanwhile, it gets its full time again.
        self._time_out(burning, backup=burning.trips == trips_then)

    def _leave_traces(self, fault: Fault, currents: FaultCurrents, tripping: str | None) -> None:
        passed = [passage.switch for passage in (*currents.path, *currents.backfed)]
        self._checker.fault_current_flowed(fault.place, tripping, passed, self._schedule.now)
        self._set_flags(fault, currents)

    def _set_flags(self, fault: Fault, currents: FaultCurrents) -> None:
        pickups, switches = pickups_a(self._grid, self._settings), self._devices.switches
        for passage in (*currents.path, *currents.backfed):
            controller = switches[passage.switch]
            picked_up = passage.i_a >= pickups[passage.switch] or "backfed_flag" in controller.failures
            if picked_up and "missing_flag" not in controller.failures:
                self.indicators.pick_up(controller, forward=passage.forward, phases=fault.phases)
            elif picked_up:
                self._checker.fault_judge.flag_failed_to_set(passage.switch)
        if not currents.path:
            return
        head, topology = currents.path[-1].switch, self._physics.topology
        for name, controller in switches.items():
            if "false_flag" in controller.failures and not controller.flag:
                near, far = self._grid.switch_zones[name]
                forward = topology.feed.get(far) == (name, near)
                fed = far if forward else near
                if fed in topology.feed and any(above == head for above, _ in topology.upstream(fed)):
                    self._checker.fault_judge.flag_set_falsely(name)
                    self.indicators.pick_up(controller, forward=forward)

    def _count_trip(self, passed: list[str]) -> None:
        """The sectionalizer nearest to the fault that has counted enough opens in the dead time."""
        now, due = self._schedule.now, []
        if self._settings.sectionalizer_counts:
            for name in passed:
                switch, controller = self._grid.switches[name], self._devices.switches[name]
                if switch.kind == "sectionalizer" and switch.remote and not (switch.locked or controller.tagged):
                    counted, at = self._counts.get(name, (0, now))
                    self._counts[name] = (counted if now - at < _COUNT_KEPT_S else 0) + 1, now
                    due += [name] * (self._counts[name][0] >= self._settings.sectionalizer_counts)
        if due:
            self._schedule.after(_SECTIONALIZE_S, partial(self._sectionalize, due[0]))

    def _sectionalize(self, name: str) -> None:
        state = self._physics.state
        if name not in state.opened and not any(map(self._physics.is_live, self._grid.switch_zones[name])):
            self._counts.clear()
            self._change(
                state.switched(name, closed=False), "sectionalized", f"{name} has counted the trips, and opens"
            )

    def _dead_times_s(self, switch: str) -> tuple[float, ...]:
        if switch in self._grid.station_switches or self._devices.switches[switch].tagged:
            return ()
        recloser = self._grid.switches[switch].kind == "recloser"
        return self._settings.recloser_dead_s if recloser else self._settings.breaker_dead_s

    def _trip(self, switch: str, i_a: float, phases: str | None) -> None:
        state, element = self._physics.state, self._grid.switches[switch]
        own = set(phases_of_switch(self._grid, switch)) - {phase for name, phase in state.open_poles if name == switch}
        poles = (
            frozenset((switch, phase) for phase in phases or "")
            if element.single_pole and set(phases or own) < own
            else None
        )
        after = replace(state, open_poles=state.open_poles | poles) if poles else state.switched(switch, closed=False)
        if element.kind == "fuse":
            self._change(after, "fuse", f"fuse {switch} blows")
            return
        used, closed_at = self._shots.get(switch, (0, 0.0))
        used = used if self._schedule.now - closed_at <= _RECLAIM_S + self._settings.trip_s else 0
        self._change(after, "trip", f"{switch} trips{f' phase {phases}' if poles else ''} on {i_a:,.0f} A")
        dead_times_s = self._dead_times_s(switch)
        if used < len(dead_times_s):
            shot = self._reclosing[switch] = object()
            self._schedule.after(dead_times_s[used], partial(self._reclose, switch, shot, used + 1, poles))
        else:
            self.lock_out(switch)

    def _reclose(self, switch: str, shot: object, used: int, poles: frozenset[tuple[str, str]] | None) -> None:
        if self._reclosing.get(switch) is not shot:
            return
        del self._reclosing[switch]
        controller, state = self._devices.switches[switch], self._physics.state
        if controller.tagged or (not poles and all(map(self._physics.is_live, self._grid.switch_zones[switch]))):
            self.lock_out(switch)  # it recloses only onto a dead line
            return
        self._shots[switch] = used, self._schedule.now
        after = replace(state, open_poles=state.open_poles - poles) if poles else state.switched(switch, closed=True)
        self._change(after, "reclose", f"{switch} recloses, shot {used}")

    def lock_out(self, switch: str) -> None:
        self._log("lockout", f"{switch} locks out")
        self._devices.switches[switch].lockout = True
        self._devices.report_soon(self._devices.switches[switch])
