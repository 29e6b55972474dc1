"""Each device's controller: its latches, its failures, and what it says."""

import random
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import fmean

from ..adapters.points import field_devices
from ..agent.control.events import CommandResult, Direction, InhibitReport, PoleReport, SettingReport, SwitchReport
from ..agent.grid.flow.powerflow import AtPole
from ..agent.grid.phases.conductors import phases_of_switch
from ..agent.grid.phases.keys import PHASES
from ..agent.grid.state import Device
from .physics import Physics
from .schedule import Schedule
from .settings import SimSettings
from .stimuli import Failure

_COMMAND_IDS_KEPT = 64
_MOST_DELAYED_KEPT = 5000
_DRAIN_S = 0.05  # between the messages of a backlog
Said = SwitchReport | SettingReport | CommandResult | InhibitReport
Reading = tuple[float, float, float, float]
"""v_pu, i_a, p_kw and q_kvar."""


@dataclass(slots=True)
class Controller:
    device: Device
    outside: bool = False
    """Played by outside equipment: the simulator neither speaks for it nor moves it."""
    wired: bool = True
    metered: bool = False
    has_voltmeter: bool = True
    """Without one, a metered switch gives only its current."""
    directional: bool = False
    report_s: float = 0.0
    operate_s: float = 0.0
    link_s: float = 0.0
    """The longest delay of its own link, each way."""
    link_free_at: float = 0.0
    stored: deque[Said] = field(default_factory=lambda: deque(maxlen=_MOST_DELAYED_KEPT))
    flag: bool = False
    flagged_phases: str = PHASES
    """Which phases its flag is for, while it is set."""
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
    by_phase: Mapping[str, AtPole] = field(default_factory=dict)
    read_at_revision: int = -1


class SimulatedDevices:
    """The controllers of all the simulated devices, and the timing of their reports."""

    def __init__(
        self,
        physics: Physics,
        schedule: Schedule,
        settings: SimSettings,
        seed: int,
        outside: Collection[Device],
        emit: Callable[[Said], None],
    ) -> None:
        self._physics, self._schedule, self._settings, self._emit = physics, schedule, settings, emit
        self._grid = grid = physics.grid
        self._random = random.Random(seed)
        self.all = {device: Controller(device, device in outside) for device in field_devices(grid)}
        self.switches = {device.id: controller for device, controller in self.all.items() if device.kind == "switch"}
        self._delayed: dict[int, tuple[Said, float]] = {}
        for controller in self.all.values():
            controller.report_s, controller.operate_s = settings.report_s, settings.operate_s
        for name, controller in self.switches.items():
            switch = grid.switches[name]
            controller.report_s, controller.link_s = switch.report_s or settings.report_s, switch.latency_s or 0.0
            controller.operate_s = settings.operate_s if switch.operate_s is None else switch.operate_s
            drawn = self._random.random()
            controller.metered = (0.0 if switch.kind == "breaker" else drawn) < settings.metered_share
            controller.directional = self._random.random() < settings.directional_share
            controller.wired = switch.remote or (settings.manual_switches_report and switch.kind != "fuse")
        for controller in self.all.values():
            if controller.wired and not controller.outside:
                self.report_soon(controller)
                self._beat_after(controller, controller.report_s * (1 - self._random.random()))

    def report_all(self) -> None:
        for controller in self.all.values():
            self.report_soon(controller)

    def report_soon(self, controller: Controller) -> None:
        if not controller.report_pending:
            controller.report_pending = True
            self._schedule.after(self._settings.latency_s * self._random.random(), partial(self._on_change, controller))

    def over_link(self, controller: Controller, arrive: Callable[[], None], *, routine: bool = False) -> None:
        """A message for the device, after the delay of its link."""
        if controller.link_s:
            self._schedule.after(self._link_delay_s(controller), arrive, routine=routine)
        else:
            arrive()

    def poll(self, controller: Controller) -> None:
        def arrive() -> None:
            if self.hears(controller) and "no_polls" not in controller.failures:
                self._schedule.after(self._settings.latency_s * self._random.random(), report, routine=True)

        report = partial(self._report, controller)
        self.over_link(controller, arrive, routine=True)

    def read(self, controller: Controller) -> None:
        """A master reads it, and is waiting for the answer."""
        if self.hears(controller):
            self._report(controller)

    def hears(self, controller: Controller) -> bool:
        cut_off = not controller.failures.keys().isdisjoint(("silent", "deaf", "backlog"))
        return controller.wired and not cut_off and self._has_power(controller)

    def drain(self, controller: Controller) -> None:
        """Its gateway is back, and sends what it stored, in order."""
        while controller.stored and "backlog" not in controller.failures:
            controller.link_free_at = max(controller.link_free_at, self._schedule.now) + _DRAIN_S
            self._pass_on(controller, controller.stored.popleft())

    def made_at(self, said: Said) -> float:
        """When it was true."""
        return self._delayed[id(said)][1] if id(said) in self._delayed else said.at

    def clock_error_s(self, controller: Controller) -> float:
        return controller.failures.get("wrong_clock", 0.0)

    def answer(self, controller: Controller, command_id: str, refusal: str = "") -> None:
        self._send(controller, lambda at: CommandResult(at, controller.device, command_id, not refusal, refusal))

    def reading(self, controller: Controller) -> Reading | None:
        """The true values at a switch. None where the voltage has collapsed."""
        physics = self._physics
        physics.follow_demand(self._schedule.now)
        if controller.read_at_revision != physics.revision:
            controller.read_at_revision = physics.revision
            name = controller.device.id
            zone, node = self._grid.switch_zones[name][0], self._grid.switch_nodes[name][0]
            if not physics.is_live(zone):
                controller.reading, controller.by_phase = (0.0, 0.0, 0.0, 0.0), {}
            elif flow := physics.flow_at(zone):
                kva = flow.switch_kva.get(name, 0j)
                controller.by_phase = flow.at_poles(name)
                v_pu = fmean([abs(pole.volts) for pole in controller.by_phase.values()] or [abs(flow.node_v[node])])
                controller.reading = v_pu, flow.switch_a(name), kva.real, kva.imag
            else:
                controller.reading = None
        return controller.reading

    def _beat_after(self, controller: Controller, first_s: float) -> None:
        def beat() -> None:
            self._report(controller)
            self._schedule.after(controller.report_s, beat, routine=True)

        self._schedule.after(first_s, beat, routine=True)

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
        if "backlog" in failures:
            controller.stored.append(build(self._schedule.now))
        elif self._has_power(controller):
            self._pass_on(controller, build(self._schedule.now))

    def _pass_on(self, controller: Controller, said: Said) -> None:
        now = self._schedule.now
        delay_s = self._link_delay_s(controller) + max(controller.failures.get("late", 0.0), 0.0)
        at = controller.link_free_at = max(now + delay_s, controller.link_free_at)
        if at <= now:
            self._emit(said)
            return
        arriving = replace(said, at=at)
        self._delayed[id(arriving)] = arriving, said.at
        if len(self._delayed) > _MOST_DELAYED_KEPT:
            del self._delayed[next(iter(self._delayed))]
        self._schedule.after(at - now, partial(self._emit, arriving), routine=True)

    def _link_delay_s(self, controller: Controller) -> float:
        return controller.link_s * self._random.uniform(0.5, 0.98) if controller.link_s else 0.0

    def _has_power(self, controller: Controller) -> bool:
        if "unpowered" not in controller.failures or controller.device.kind != "switch":
            return True
        return any(map(self._physics.is_live, self._grid.switch_zones[controller.device.id]))

    def _clock(self, controller: Controller) -> float:
        failures = controller.failures
        return failures.get("frozen_clock", self._schedule.now) + self.clock_error_s(controller)

    def _switch_report(self, controller: Controller, at: float) -> SwitchReport:
        switch = self._grid.switches[controller.device.id]
        v_pu = i_a = p_kw = q_kvar = None
        if controller.metered and (reading := self.reading(controller)):
            gauss, noise = self._random.gauss, self._settings.noise
            v_pu = round(reading[0] * gauss(1, noise / 4), 5)
            i_a, p_kw, q_kvar = (round(value * gauss(1, noise), 3) for value in reading[1:])
        if not controller.has_voltmeter:
            v_pu = p_kw = q_kvar = None
        has_flag = switch.fault_flag and "no_flag" not in controller.failures
        return SwitchReport(
            at,
            switch.id,
            closed=switch.id not in self._physics.state.opened,
            ts=self._clock(controller),
            fault=controller.flag if has_flag else None,
            direction=controller.direction if has_flag and controller.flag and controller.directional else None,
            lockout=controller.lockout if switch.has_relay and self._settings.reports_lockout else None,
            tagged=controller.tagged,
            local=controller.local,
            v_pu=v_pu,
            i_a=i_a,
            p_kw=p_kw,
            q_kvar=q_kvar,
            load_shed=controller.load_shed or None,
            poles=tuple(self._poles(controller, has_flag=has_flag, is_read=v_pu is not None)) or None,
        )

    def _poles(self, controller: Controller, *, has_flag: bool, is_read: bool) -> Iterator[PoleReport]:
        """On a balanced network a switch speaks of its poles only while they disagree."""
        name, state = controller.device.id, self._physics.state
        if not (self._grid.unbalanced or (state.open_poles and any(name == other for other, _ in state.open_poles))):
            return
        gauss, noise, own = self._random.gauss, self._settings.noise, phases_of_switch(self._grid, name)
        flagged = set(own) & set(controller.flagged_phases) or set(own)
        for phase in own:
            closed, readings = name not in state.opened and (name, phase) not in state.open_poles, []
            if is_read and self._grid.unbalanced:
                volts, i_a, kva = controller.by_phase.get(phase, AtPole(0j, 0.0, 0j))
                flows = (round(value * gauss(1, noise), 3) for value in (i_a, kva.real, kva.imag))
                readings = [round(abs(volts) * gauss(1, noise / 4), 5), *flows]
            yield PoleReport(phase, closed, (controller.flag and phase in flagged) if has_flag else None, *readings)

    def _setting_report(self, controller: Controller, at: float) -> SettingReport:
        self._physics.follow_demand(self._schedule.now)
        device, state = controller.device, self._physics.state
        setting = self._grid.setting(state, device)
        connected = None
        if device.kind == "generator":
            live = self._physics.is_live(self._grid.device_zone(device))
            connected = live and device.id not in state.tripped_generators
        return SettingReport(
            at, device, setting, self._clock(controller), connected, controller.tagged, controller.local
        )
