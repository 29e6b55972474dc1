"""How a device answers a command."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..agent.control.effects import Command
from ..agent.grid.flow.powerflow import power_flow
from ..agent.grid.state import State
from ..agent.switching.steps import Step
from .checker import Checker
from .devices import Controller, SimulatedDevices
from .interlocks import out_of_range, over_rating
from .physics import Physics, applied
from .protection import Protection
from .schedule import Schedule
from .settings import SimSettings

_MOST_OPERATIONS_KEPT = 10_000


@dataclass(frozen=True)
class Operation:
    """A command that was carried out."""

    at: float
    step: Step


class Actuators:
    """The simulated motors and tap changers."""

    def __init__(
        self,
        parts: tuple[Physics, SimulatedDevices, Checker, Schedule],
        protection: Protection,
        settings: SimSettings,
        change: Callable[[State, str, str], None],
        log: Callable[[str, str], None],
    ) -> None:
        self._physics, self._devices, self._checker, self._schedule = parts
        self._grid, self._protection, self._settings = self._physics.grid, protection, settings
        self._change, self._log = change, log
        self.operations: deque[Operation] = deque(maxlen=_MOST_OPERATIONS_KEPT)

    def take(self, command: Command, sent_at: float) -> None:
        controller = self._devices.all.get(command.device)
        if controller is None:
            self._log("unknown_device", f"there is no {command.device.kind} {command.device.id}")
            return
        if controller.outside:
            return
        if command.action != "reset" and command.id not in controller.command_ids:
            self._checker.judge_order(command, sent_at, self._schedule.now)
        self._devices.over_link(controller, partial(self._arrive, controller, command, sent_at))

    def _arrive(self, controller: Controller, command: Command, sent_at: float) -> None:
        if command.id in controller.command_ids:
            self._log("duplicate", f"{command.device.id} ignores a command that it has had before")
            return
        if not self._devices.hears(controller):
            self._log("unheard", f"{command.device.id} does not hear the command to {command.action}")
            return
        controller.command_ids.append(command.id)
        if refusal := self._refusal(controller, command):
            self._refuse(controller, command, *refusal)
        elif command.action == "reset":
            self._reset(controller, command)
        else:
            controller.moving = True
            delay_s = controller.operate_s + controller.failures.get("slow", 0.0)
            self._schedule.after(delay_s, partial(self._move, controller, command, sent_at))

    def _refusal(self, controller: Controller, command: Command) -> tuple[str, str] | None:
        switch = self._grid.switches[command.device.id] if command.device.kind == "switch" else None
        if self._schedule.now + self._devices.clock_error_s(controller) > command.expires:
            return "expired", "the command has expired"
        if (command.action == "set") != (switch is None):
            return "refused", f"a {command.device.kind} cannot {command.action}"
        if "refusing" in controller.failures:
            return "refused", "the controller has a fault"
        if command.action == "reset":
            return None
        if controller.tagged or controller.local:
            return "refused", "it is tagged" if controller.tagged else "it is on local control"
        if switch and (switch.locked or not switch.remote):
            return "refused", "it is locked" if switch.locked else "it has no remote control"
        if controller.moving:
            return "refused", "it is still carrying out another command"
        if switch is None and (why := out_of_range(self._grid, command.device, command.setting)):
            return "refused", why
        return None

    def _refuse(self, controller: Controller, command: Command, kind: str, why: str) -> None:
        self._log(kind, f"{command.device.id} refuses to {command.action}: {why}")
        self._devices.answer(controller, command.id, why)

    def _reset(self, controller: Controller, command: Command) -> None:
        if controller.flag and "stuck_flag" not in controller.failures:
            controller.flag, controller.direction = False, None
            self._checker.flag_reset(command.device.id)
            self._log("reset", f"{command.device.id} resets its flag")
        self._devices.answer(controller, command.id)
        self._devices.report_soon(controller)

    def _move(self, controller: Controller, command: Command, sent_at: float) -> None:
        physics, name, now = self._physics, command.device.id, self._schedule.now
        if self._protection.clearing:  # the relay is quicker than any motor
            self._schedule.after(self._settings.trip_s, partial(self._move, controller, command, sent_at))
            return
        controller.moving = False
        self._devices.report_soon(controller)
        if controller.tagged or controller.local:
            self._refuse(controller, command, "refused", "it was tagged or taken to local control meanwhile")
            return
        if command.action == "open":
            self._protection.stop_reclosing(name)
        if command.action != "set" and (name in physics.state.opened) == (command.action == "open"):
            self._devices.answer(controller, command.id)
            return
        physics.follow_demand(now, at_once=True)
        after = applied(physics.state, command)
        sides = self._grid.sides(command.device)
        flow_after = power_flow(self._grid, after, sides)
        self._checker.judge_move(command, sent_at, now, flow_after)
        if command.action != "set" and any(map(physics.is_live, sides)):
            loaded = flow_after if command.action == "close" else physics.flow_at(sides[0])
            if why := over_rating(self._grid, name, loaded, self._settings.loading_tolerance):
                self._refuse(controller, command, "rating_refused", why)
                return
        self._devices.answer(controller, command.id)
        if "stuck" in controller.failures:
            self._log("stuck", f"{name} is stuck and does not {command.action}")
            return
        if command.action == "close":
            self._protection.closed_by_hand_or_command(name)
            controller.load_shed = False
        step = Step(command.device, "set" if command.action == "reset" else command.action, command.setting)
        self.operations.append(Operation(now, step))
        self._change(after, "operation", f"{name} {command.action}s" if command.action != "set" else f"done: {step}")
        self._checker.moved(command)
