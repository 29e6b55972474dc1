"""Fault indicators: some flag at once, some only on a line that stays dead, and some reset themselves."""

from dataclasses import dataclass
from functools import partial

from ..agent.control.events import Direction
from ..agent.grid.phases.keys import PHASES
from .devices import Controller, SimulatedDevices
from .physics import Physics
from .schedule import Schedule

_REMEMBERED_S = 10.0  # on a line that is live again, a slow indicator forgets the fault current


@dataclass
class _Earned:
    direction: Direction
    at: float
    timing: object | None = None


class Indicators:
    def __init__(self, physics: Physics, devices: SimulatedDevices, schedule: Schedule) -> None:
        self._physics, self._devices, self._schedule = physics, devices, schedule
        self._earned: dict[str, _Earned] = {}

    def pick_up(self, controller: Controller, *, forward: bool, phases: str | None = None) -> None:
        controller.flagged_phases = (controller.flagged_phases if controller.flag else "") + (phases or PHASES)
        direction: Direction = "forward" if forward else "reverse"
        if self._delay_s(controller):
            self._earned[controller.device.id] = _Earned(direction, self._schedule.now)
        else:
            self._latch(controller, direction)

    def sense(self) -> None:
        """After any change: time each slow indicator whose line is dead."""
        for name, earned in list(self._earned.items()):
            if all(map(self._physics.is_live, self._physics.grid.switch_zones[name])):
                earned.timing = None
            elif earned.timing is None and self._schedule.now - earned.at > _REMEMBERED_S:
                del self._earned[name]
            elif earned.timing is None:
                earned.timing, controller = object(), self._devices.switches[name]
                self._schedule.after(self._delay_s(controller), partial(self._confirm, controller, earned.timing))

    def _delay_s(self, controller: Controller) -> float:
        stated_s = self._physics.grid.switches[controller.device.id].flag_delay_s or 0.0
        return max(stated_s, controller.failures.get("slow_flag", 0.0))

    def _confirm(self, controller: Controller, timing: object) -> None:
        if (earned := self._earned.get(controller.device.id)) and earned.timing is timing:
            del self._earned[controller.device.id]
            self._latch(controller, earned.direction)

    def _latch(self, controller: Controller, direction: Direction) -> None:
        if not controller.flag and (after_s := controller.failures.get("self_resetting")):
            self._schedule.after(after_s, partial(self._reset, controller), routine=True)
        controller.flag, controller.direction = True, direction
        self._devices.report_soon(controller)

    def _reset(self, controller: Controller) -> None:
        controller.flag, controller.direction = False, None
        self._devices.report_soon(controller)
