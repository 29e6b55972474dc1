"""What moves by itself without a fault: overload relays, and the devices of loop schemes."""

from collections.abc import Callable
from functools import partial

from ..agent.grid.state import State
from .checker import Checker
from .devices import SimulatedDevices
from .physics import Physics
from .protection import Protection
from .schedule import Schedule
from .settings import SimSettings


class Automatics:
    """The simulated overload relays and loop schemes."""

    def __init__(
        self,
        parts: tuple[Physics, SimulatedDevices, Checker, Schedule],
        protection: Protection,
        settings: SimSettings,
        change: Callable[[State, str, str], None],
    ) -> None:
        self._physics, self._devices, _, self._schedule = parts
        self._grid, self._protection, self._settings, self._change = self._physics.grid, protection, settings, change
        self.trips_a = {name: switch.trip_a for name, switch in self._grid.switches.items() if switch.trip_a}
        self._schemes = [name for name, switch in self._grid.switches.items() if switch.loop_scheme_s is not None]
        self._timing: dict[tuple[str, str], object] = {}
        self.set_off_by: dict[str, str] = {}
        """For each device of a scheme, the kind of change that last started its timer."""

    def sense(self, kind: str) -> None:
        """After any change: start the timer of each that has a reason to move, and stop the others'."""
        for name in self.trips_a:
            self._time(name, "overload", self._settings.overload_s, self._is_overloaded(name))
        for name in self._schemes:
            if self._time(
                name, "loop_scheme", self._grid.switches[name].loop_scheme_s or 0.0, self._lacks_voltage(name)
            ):
                self.set_off_by[name] = kind

    def _time(self, name: str, scheme: str, delay_s: float, due: bool) -> bool:
        """Whether the timer starts now."""
        if not due:
            self._timing.pop((name, scheme), None)
        elif (name, scheme) not in self._timing:
            token = self._timing[name, scheme] = object()
            self._schedule.after(delay_s, partial(self._time_out, name, scheme, token))
            return True
        return False

    def _time_out(self, name: str, scheme: str, token: object) -> None:
        if self._timing.get((name, scheme)) is not token:
            return
        del self._timing[name, scheme]
        state = self._physics.state
        if scheme == "overload" and self._is_overloaded(name):
            controller = self._devices.switches[name]
            if "missing_flag" not in controller.failures:
                near, far = self._grid.switch_zones[name]
                self._protection.indicators.pick_up(
                    controller, forward=self._physics.last_feed.get(far) == (name, near)
                )
            self._change(state.switched(name, closed=False), "overload", f"{name} trips on overload")
            self._protection.lock_out(name)
        elif scheme == "loop_scheme" and self._lacks_voltage(name):
            closes = name in state.opened
            if closes:
                self._protection.closed_by_hand_or_command(name)
            self._change(
                state.switched(name, closed=closes), scheme, f"the loop scheme {'closes' if closes else 'opens'} {name}"
            )

    def _is_overloaded(self, name: str) -> bool:
        physics, zone = self._physics, self._grid.switch_zones[name][0]
        if name in physics.state.opened or not physics.is_live(zone) or not self._grid.switches[name].has_relay:
            return False
        physics.follow_demand(self._schedule.now)
        return (flow := physics.flow_at(zone)) is not None and flow.switch_a(name) > self.trips_a[name]

    def _lacks_voltage(self, name: str) -> bool:
        """A closed one on both sides, and a tie on one side only. It acts only from its normal position."""
        switch, controller = self._grid.switches[name], self._devices.switches[name]
        if switch.closed == (name in self._physics.state.opened) or controller.lockout:
            return False
        live = sum(map(self._physics.is_live, self._grid.switch_zones[name]))
        return not (controller.tagged or controller.local) and live == (0 if switch.closed else 1)
