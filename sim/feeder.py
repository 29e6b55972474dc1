"""The simulated feeder. It has no I/O and no clock: the same seed and the same calls give the same run."""

from collections import Counter, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ..agent.control.effects import Command
from ..agent.control.events import InhibitReport, SettingReport, SwitchReport
from ..agent.grid.model import Grid
from ..agent.grid.phases.conductors import phases_of_switch
from ..agent.grid.state import Device, Setting, State
from ..agent.grid.topology import connected, unserved_kw
from . import stimuli as do
from .actuators import Actuators
from .automatics import Automatics
from .checker import Checker
from .devices import Said, SimulatedDevices
from .interlocks import out_of_range
from .physics import Physics
from .protection import Protection
from .regulators import Regulators
from .schedule import Schedule
from .settings import SimSettings

_MOST_ENTRIES_KEPT = 2000


@dataclass(frozen=True)
class LogEntry:
    """One line of what really happened."""

    at: float
    kind: str
    text: str
    unserved_kw: float | None = None
    """Where it changed that."""


class StateChange(NamedTuple):
    """One change of the network, for whoever watches the truth."""

    kind: str
    moved: list[str]
    crossed: list[int]
    """The zones that went dark or live."""


class SimulatedFeeder:
    """The field in virtual time. It takes commands and stimuli, and gives reports."""

    def __init__(
        self,
        grid: Grid,
        settings: SimSettings | None = None,
        *,
        seed: int = 0,
        start: float = 0.0,
        outside: Collection[Device] = (),
        lossless: bool = True,
        on_entry: Callable[[LogEntry], None] | None = None,
    ) -> None:
        """Unless `lossless`, tell `checker.hear` of each event that reaches the agent."""
        self.grid, self.settings = grid, settings or SimSettings()
        self.log: deque[LogEntry] = deque(maxlen=_MOST_ENTRIES_KEPT)
        self.counts: Counter[str] = Counter()
        """The log's entries by kind."""
        self._on_entry, self._lossless = on_entry, lossless
        self._outbox: list[Said] = []
        self._due_back: dict[str, float] = {}
        self._schedule = Schedule(start)
        self.physics = Physics(grid, start, self.settings.utc_offset_h)
        self.checker = Checker(self.physics, self.settings, knows_when_sent=not lossless)
        self.devices = SimulatedDevices(
            self.physics, self._schedule, self.settings, seed, frozenset(outside), self._emit
        )
        parts = self.physics, self.devices, self.checker, self._schedule
        self.protection = Protection(parts, self.settings, self._change_unbidden, self.note)
        self._actuators = Actuators(parts, self.protection, self.settings, self._change, self.note)
        self.automatics = Automatics(parts, self.protection, self.settings, self._change_unbidden)
        self.operations = self._actuators.operations
        self.watchers: list[Callable[[StateChange], None]] = []
        acts = grid.self_regulating and self.settings.regulators == "act"
        delay_s = self.settings.regulator_delay_s
        self._regulators = Regulators(self.physics, self._schedule, self._regulate, delay_s) if acts else None

    @property
    def now(self) -> float:
        return self._schedule.now

    @property
    def next_due(self) -> float:
        """When `advance` next has something to do."""
        return self.now if self._outbox else self._schedule.next_due

    @property
    def settled(self) -> bool:
        """Nothing is moving, timing or waiting to be reported. Generators may still be waiting to return."""
        return not (self._outbox or self._schedule.unsettled)

    @property
    def state(self) -> State:
        return self.physics.state

    @property
    def faults(self) -> list[str]:
        """Those that are there now, lost sources included."""
        lost = self.state.lost_sources - self.protection.tripped_sources
        return [*self.protection.places, *(f"source:{bus}" for bus in sorted(lost))]

    def unserved_kw(self) -> float:
        """Dark or shed, at the file's powers."""
        return unserved_kw(self.grid, replace(self.state, load_kva={}), self.physics.topology.feed)

    def dark_buses(self) -> list[str]:
        return [bus for bus in self.grid.bus_ids if not self.physics.is_live(self.grid.bus_zone(bus))]

    def advance(self, until: float) -> list[Said]:
        """Run up to that time, and give all that the devices said, in order."""
        self._schedule.run_until(until)
        said, self._outbox = self._outbox, []
        return said

    def take(self, command: Command, sent_at: float | None = None) -> None:
        """A command arrives now. The agent is judged on what it had heard by `sent_at`."""
        self._actuators.take(command, self.now if sent_at is None else sent_at)

    def poll(self, device: Device) -> None:
        """A poll arrives now."""
        if device in self.devices.all:
            self.devices.poll(self.devices.all[device])

    def inject(self, stimulus: do.Stimulus, at: float | None = None) -> None:
        """Now, or at a later time. Raises `InputError` at once for a name that the network does not have."""
        do.check_names(self.grid, stimulus)
        if at is None:
            self._happen(stimulus)
        else:
            self._schedule.after(at - self.now, partial(self._happen, stimulus))

    def follow(self, report: SwitchReport | SettingReport) -> None:
        """Take the position of a device that outside equipment plays."""
        device = Device("switch", report.switch) if isinstance(report, SwitchReport) else report.device
        if device not in self.devices.all or not self.devices.all[device].outside:
            return
        self.checker.hear(report, self.now)
        if isinstance(report, SwitchReport):
            if report.closed == (device.id in self.state.opened):
                self.protection.opening_outside(device.id)
                text = f"{device.id} has {'closed' if report.closed else 'opened'}"
                self._change_unbidden(self.state.switched(device.id, closed=report.closed), "outside", text)
                self.checker.hear(report, self.now)
        elif not out_of_range(self.grid, device, report.setting):
            self.adjust(device, report.setting)

    def adjust(self, device: Device, setting: Setting) -> None:
        """By someone other than the agent."""
        after = self.state.adjusted(device, setting)
        if self.grid.setting(after, device) != self.grid.setting(self.state, device):
            self._change(after, "outside", f"{device.kind} {device.id} has a new setting")
            self.devices.report_soon(self.devices.all[device])

    def _emit(self, event: Said) -> None:
        self._outbox.append(event)
        if self._lossless:
            self.checker.hear(event, event.at, self.devices.made_at(event))

    def note(self, kind: str, text: str, unserved_kw: float | None = None) -> None:
        entry = LogEntry(self.now, kind, text, unserved_kw)
        self.log.append(entry)
        self.counts[kind] += 1
        if self._on_entry:
            self._on_entry(entry)

    def _change(self, state: State, kind: str, text: str) -> None:
        before = self.state
        crossed = sorted(self.physics.change(state, self.now))
        self.note(kind, text, self.unserved_kw() if crossed or before.shed != state.shed else None)
        moved = sorted(before.opened ^ state.opened)
        for name in (*moved, *(name for zone in crossed for name, _ in self.grid.zones[zone].switches)):
            self.devices.report_soon(self.devices.switches[name])
        for name in sorted({name for name, _ in before.open_poles ^ self.state.open_poles}):
            self.devices.report_soon(self.devices.switches[name])
        for zone in crossed:
            for unit in self.grid.zones[zone].generators:
                self._due_back.pop(unit.id, None)
                self.devices.report_soon(self.devices.all[Device("generator", unit.id)])
                if self.physics.is_live(zone):
                    self._due_back[unit.id] = self.now + unit.reconnect_s
                    self._schedule.after(unit.reconnect_s, self._reconnect, routine=True)
        if tripped := sorted(self.state.tripped_generators - before.tripped_generators):
            text = f"{len(tripped)} generators trip" if tripped[1:] else f"generator {tripped[0]} trips"
            self.note("generator_tripped", text)
        for name in sorted(before.tripped_generators - self.state.tripped_generators):
            self.devices.report_soon(self.devices.all[Device("generator", name)])
        for watcher in self.watchers:
            watcher(StateChange(kind, moved, crossed))
        self.protection.sense()
        self.automatics.sense(kind)
        if self._regulators:
            self._regulators.sense()
        if (
            not self.faults
            and not state.lost_sources
            and state.opened == self.grid.normal.opened
            and not state.open_poles
        ):
            self.checker.back_to_normal()

    def _change_unbidden(self, state: State, kind: str, text: str) -> None:
        before, live = self.state, len(self.physics.topology.feed)
        self._change(state, kind, text)
        self.checker.outside_change(before, self.now, darkened=len(self.physics.topology.feed) < live)

    def _regulate(self, state: State) -> None:
        others = (device for device in self.devices.all if device.kind in ("tap", "capacitor"))
        moved = [
            device for device in others if self.grid.setting(state, device) != self.grid.setting(self.state, device)
        ]
        self._change(state, "regulated", f"{', '.join(device.id for device in moved)} moved by their own controls")
        for device in moved:
            self.devices.report_soon(self.devices.all[device])

    def _reconnect(self) -> None:
        """All that are due come back together, in one power flow."""
        due = {name for name, at in self._due_back.items() if at <= self.now}
        if back := sorted(due & self.state.tripped_generators):
            text = f"{len(back)} generators reconnect" if back[1:] else f"generator {back[0]} reconnects"
            after = replace(self.state, tripped_generators=self.state.tripped_generators - due)
            self._change_unbidden(after, "generator_back", text)

    def _happen(self, stimulus: do.Stimulus) -> None:
        match stimulus:
            case do.Fault(place=place) if place.startswith("source:"):
                bus = place.removeprefix("source:")
                lost = replace(self.state, lost_sources=self.state.lost_sources | {bus})
                self._change_unbidden(lost, "source_lost", f"the supply to bus {bus} is lost")
            case do.Fault():
                self.note(
                    "fault", f"a {'transient' if stimulus.clears_after else 'permanent'} fault at {stimulus.place}"
                )
                self.protection.strike(stimulus)
            case do.OpenPole(switch=name, phases=phases):
                poles = self.state.open_poles | {(name, phase) for phase in phases}
                if name not in self.state.opened and not poles >= {
                    (name, p) for p in phases_of_switch(self.grid, name)
                }:
                    self._change_unbidden(
                        replace(self.state, open_poles=poles), "pole", f"phase {phases} of {name} opens"
                    )
            case do.Repair(place=place):
                self._repair(place)
            case do.HandOpen() | do.LoadShed():
                self._cut_off(stimulus)
            case do.BusTrip(bus=bus):
                self._trip_busbar(bus)
            case do.SetRelay(switch=name, trip_a=trip_a):
                self.note("relay", f"{name} is set to trip at {trip_a:,.0f} A")
                self.automatics.trips_a[name] = trip_a
                self.automatics.sense("relay")
            case do.Inhibit(on=on):
                self.note("inhibit", f"SCADA {'inhibits' if on else 'releases'} the agent")
                self._emit(InhibitReport(self.now, on, self.now))
            case do.HandClose(switch=name):
                self.checker.release(name)
                self.devices.switches[name].load_shed = False
                self.protection.closed_by_hand_or_command(name)
                poles = frozenset(pole for pole in self.state.open_poles if pole[0] != name)
                self._change_unbidden(
                    replace(self.state.switched(name, closed=True), open_poles=poles),
                    "hand",
                    f"{name} is closed by hand",
                )
            case do.LoadGrowth(factor=factor, loads=loads):
                self.note("growth", f"demand goes to {factor:.0%} of normal at {', '.join(loads) or 'every load'}")
                self.physics.growth.update(dict.fromkeys(loads or self.grid.loads, factor))
                self.checker.knowledge.grew(self.now, self.physics.growth)
                self.physics.follow_demand(self.now, at_once=True)
                self.automatics.sense("growth")
            case _:
                self._affect_device(stimulus)

    def _affect_device(self, stimulus: do.AtDevice) -> None:
        controller, name = self.devices.all[stimulus.device], stimulus.device.id
        match stimulus:
            case do.Fail(mode="stale_flag"):
                self.note("failure", f"{name} is left with its flag set")
                controller.flag, controller.direction = True, "forward"
            case do.Fail(mode=mode, seconds=seconds):
                controller.failures[mode] = self.now if mode == "frozen_clock" else seconds
                self.checker.knowledge.failed(controller.device, mode, seconds)
                self.note("failure", f"{name} fails: {mode}")
            case do.Recover(mode=mode):
                self.note("recovery", f"{name} works again" + (f": no longer {mode}" if mode else ""))
                controller.failures = {kept: s for kept, s in controller.failures.items() if mode and kept != mode}
                self.devices.drain(controller)
            case do.DeviceTag(on=on):
                self.note("tag", f"{name} is {'tagged' if on else 'untagged'}")
                controller.tagged = on
            case do.Local(on=on):
                self.note("local", f"{name} goes to {'local' if on else 'remote'} control")
                controller.local = on
        self.automatics.sense("device")  # a loop scheme is blocked under a tag or local control
        self.devices.report_soon(controller)

    def _repair(self, place: str | None) -> None:
        for repaired in self.faults:
            if place in (None, repaired):
                self.note("repair", f"{repaired} is repaired")
                self.protection.remove(repaired)
        if place is None:
            for name in sorted({name for name, _ in self.state.open_poles}):
                self._happen(do.HandClose(name))
        # A supply that tripped on a fault comes back when no fault is left to trip it again.
        lost, tripped = self.state.lost_sources, self.protection.tripped_sources
        faulted = set(connected(self.grid, self.state.opened, self.checker.faults.values()))
        back = {bus for bus in lost if place in (None, f"source:{bus}")}
        back |= {bus for bus in tripped if self.grid.bus_zone(bus) not in faulted}
        tripped -= back
        self.checker.dead_busbars.clear()
        for bus in sorted(back):
            after = replace(self.state, lost_sources=self.state.lost_sources - {bus})
            self._change_unbidden(after, "source_back", f"the supply to bus {bus} is back")

    def _cut_off(self, stimulus: do.HandOpen | do.LoadShed) -> None:
        switch, shedding = stimulus.switch, isinstance(stimulus, do.LoadShed)
        controller, has_relay = self.devices.switches[switch], self.grid.switches[switch].has_relay
        self.protection.stop_reclosing(switch)
        if switch in self.state.opened:
            return
        target_only = isinstance(stimulus, do.LoadShed) and stimulus.target_only
        controller.load_shed = shedding and not target_only
        controller.lockout = has_relay and (target_only or self.settings.lockout_on_manual_trip)
        if target_only:
            controller.flag, controller.direction = True, None
        kind, by = ("load_shed", "load shedding") if shedding else ("hand", "hand")
        self._change_unbidden(self.state.switched(switch, closed=False), kind, f"{switch} is opened by {by}")
        feeds = self.physics.last_feed
        beyond = [zone for zone in self.grid.switch_zones[switch] if (step := feeds.get(zone)) and step[0] == switch]
        dark = [zone for zone in connected(self.grid, self.state.opened, beyond) if not self.physics.is_live(zone)]
        self.checker.hold(switch, dark, self.now, is_plain=controller.local or controller.load_shed, shed=target_only)

    def _trip_busbar(self, bus: str) -> None:
        zone, state = self.grid.bus_zone(bus), self.state
        contents = self.grid.zones[zone]
        breakers = {name for name, _ in contents.switches if self.grid.switches[name].has_relay} - state.opened
        after = replace(state, opened=state.opened | breakers, lost_sources=state.lost_sources.union(contents.sources))
        for name in breakers:
            self.devices.switches[name].lockout = True
        self.checker.dead_busbars.add(zone)
        self._change_unbidden(after, "source_lost", f"the protection of busbar {bus} opens its breakers")
