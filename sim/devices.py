"""Each device's controller: its latches, its failures, and what it says."""

import random
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial

from ..adapters.points import field_devices
from ..agent.control.events import CommandResult, Direction, SettingReport, SwitchReport
from ..agent.grid.state import Device
from .agenda import Agenda
from .happenings import Failure
from .physics import Physics
from .settings import SimSettings

_COMMAND_IDS_KEPT = 64
Said = SwitchReport | SettingReport | CommandResult
Reading = tuple[float, float, float, float]
"""v_pu, i_a, p_kw and q_kvar."""


@dataclass(slots=True)
class Controller:
    device: Device
    outside: bool = False
    """Played by outside equipment: the simulator neither speaks for it nor moves it."""
    wired: bool = True
    metered: bool = False
    directional: bool = False
    flag: bool = False
    direction: Direction | None = None
    lockout: bool = False
    tagged: bool = False
    local: bool = False
    load_shed: bool = False
    moving: bool = False
    report_pending: bool = False
    failures: dict[Failure, float] = field(default_factory=dict)
    command_ids: deque[str] = field(default_factory=lambda: deque(maxlen=_COMMAND_IDS_KEPT))
    reading: Reading | None = None
    read_at_revision: int = -1


class Devices:
    def __init__(
        self,
        physics: Physics,
        agenda: Agenda,
        settings: SimSettings,
        seed: int,
        outside: Collection[Device],
        emit: Callable[[Said], None],
    ) -> None:
        self._physics, self._agenda, self._settings, self._emit = physics, agenda, settings, emit
        self._grid = grid = physics.grid
        self._random = random.Random(seed)
        self.all = {device: Controller(device, device in outside) for device in field_devices(grid)}
        self.switches = {device.id: controller for device, controller in self.all.items() if device.kind == "switch"}
        for name, controller in self.switches.items():
            switch = grid.switches[name]
            drawn = self._random.random()
            controller.metered = (0.0 if switch.kind == "breaker" else drawn) < settings.metered_share
            controller.directional = self._random.random() < settings.directional_share
            controller.wired = switch.remote or settings.manual_switches_report
        for controller in self.all.values():
            if controller.wired and not controller.outside:
                self.report_soon(controller)
                self._beat_after(controller, settings.report_s * (1 - self._random.random()))

    def report_all(self) -> None:
        for controller in self.all.values():
            self.report_soon(controller)

    def report_soon(self, controller: Controller) -> None:
        if not controller.report_pending:
            controller.report_pending = True
            self._agenda.after(self._settings.latency_s * self._random.random(), partial(self._on_change, controller))

    def answer(self, controller: Controller, command_id: str, refusal: str = "") -> None:
        self._send(controller, lambda at: CommandResult(at, controller.device, command_id, not refusal, refusal))

    def reading(self, controller: Controller) -> Reading | None:
        """The true values at a switch. None where the voltage has collapsed."""
        physics = self._physics
        physics.follow_demand(self._agenda.now)
        if controller.read_at_revision != physics.revision:
            controller.read_at_revision = physics.revision
            name = controller.device.id
            zone, node = self._grid.switch_zones[name][0], self._grid.switch_nodes[name][0]
            if not physics.is_live(zone):
                controller.reading = 0.0, 0.0, 0.0, 0.0
            elif flow := physics.flow_at(zone):
                kva = flow.switch_kva.get(name, 0j)
                controller.reading = abs(flow.node_v[node]), flow.switch_a(name), kva.real, kva.imag
            else:
                controller.reading = None
        return controller.reading

    def _beat_after(self, controller: Controller, first_s: float) -> None:
        def beat() -> None:
            self._report(controller)
            self._agenda.after(self._settings.report_s, beat, routine=True)

        self._agenda.after(first_s, beat, routine=True)

    def _on_change(self, controller: Controller) -> None:
        controller.report_pending = False
        self._report(controller)

    def _report(self, controller: Controller) -> None:
        build = self._switch_report if controller.device.kind == "switch" else self._setting_report
        self._send(controller, partial(build, controller))

    def _send(self, controller: Controller, build: Callable[[float], Said]) -> None:
        failures = controller.failures
        if controller.outside or not controller.wired or "silent" in failures or "mute" in failures:
            return
        if (late_s := failures.get("late", 0.0)) > 0:
            self._agenda.after(late_s, partial(self._emit, build(self._agenda.now + late_s)), routine=True)
        else:
            self._emit(build(self._agenda.now))

    def _clock(self, controller: Controller) -> float:
        failures = controller.failures
        return failures.get("frozen_clock", self._agenda.now) + failures.get("wrong_clock", 0.0)

    def _switch_report(self, controller: Controller, at: float) -> SwitchReport:
        switch = self._grid.switches[controller.device.id]
        v_pu = i_a = p_kw = q_kvar = None
        if controller.metered and (reading := self.reading(controller)):
            gauss, noise = self._random.gauss, self._settings.noise
            v_pu = round(reading[0] * gauss(1, noise / 4), 5)
            i_a, p_kw, q_kvar = (round(value * gauss(1, noise), 3) for value in reading[1:])
        has_flag = switch.fault_flag and "no_flag" not in controller.failures
        return SwitchReport(
            at,
            switch.id,
            closed=switch.id not in self._physics.state.opened,
            ts=self._clock(controller),
            fault=controller.flag if has_flag else None,
            direction=controller.direction if has_flag and controller.flag and controller.directional else None,
            lockout=controller.lockout if switch.clears_faults and self._settings.reports_lockout else None,
            tagged=controller.tagged,
            local=controller.local,
            v_pu=v_pu,
            i_a=i_a,
            p_kw=p_kw,
            q_kvar=q_kvar,
            load_shed=controller.load_shed or None,
        )

    def _setting_report(self, controller: Controller, at: float) -> SettingReport:
        self._physics.follow_demand(self._agenda.now)
        device, state = controller.device, self._physics.state
        setting = self._grid.setting(state, device)
        connected = None
        if device.kind == "generator":
            live = self._physics.is_live(self._grid.device_zone(device))
            connected = live and device.id not in state.tripped_generators
        return SettingReport(
            at, device, setting, self._clock(controller), connected, controller.tagged, controller.local
        )
