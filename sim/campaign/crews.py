"""Where people may be on a dead line. The agent cannot see them, and must not energise one without a person's word."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ...agent.control.effects import Command
from ...agent.grid.state import Device, State
from ...agent.grid.topology import connected, trace
from ..feeder import SimulatedFeeder, StateChange
from ..holds import LIKE_A_STEP, UNHEARD
from ..knowledge import CLOSED_UNREPORTED, UNREPORTED

SLOWER_THAN_STATED = "the switch was slower than its file says"
_SAME_OUTAGE_S = 5.0
_HEARD_S = 0.3


@dataclass
class _Hazard:
    zones: set[int]
    text: str
    at: float
    switch: str | None = None
    """The one whose report tells of it."""
    mistaken: str = ""
    """The agent's excuse for closing that switch again. It holds for the steps that follow."""
    dated_by: tuple[str, ...] = ()
    """Switches whose reports, still on their way, may show the outage begin."""
    metered_in: frozenset[int] = frozenset()
    """Zones in which a voltage reading may show that, where no switch moved."""
    state: State | None = None
    """That in which it arose."""


class Crews:
    """They reach any line that has been dead for `arrive_s`, and are at once wherever people switch."""

    def __init__(self, feeder: SimulatedFeeder, arrive_s: float) -> None:
        self._feeder, self._grid, self._arrive_s = feeder, feeder.grid, arrive_s
        self._dead_since: dict[int, float] = {}
        self._reclosed: dict[int, tuple[float, float]] = {}
        self._cleared_until: dict[int, float] = {}
        self._hazards: list[_Hazard] = []
        self._transferred: set[int] = set()
        self._by_scheme: dict[str, float] = {}
        self.agent_has_run = False
        feeder.watchers.append(self._on_shift)
        feeder.checker.on_closing.append(self._judge)

    def hold_back(self, zones: Iterable[int], for_s: float) -> None:
        """No crew goes to these zones for the usual time, and `for_s` more."""
        self._cleared_until.update(dict.fromkeys(zones, self._feeder.now + self._arrive_s + for_s))

    def call_off(self, zones: Iterable[int]) -> None:
        """A person vouches that nobody is at work in these zones."""
        zones = set(zones)
        for hazard in self._hazards:
            hazard.zones -= zones

    def _on_shift(self, shift: StateChange) -> None:
        feeder, now = self._feeder, self._feeder.now
        darkened = {zone for zone in shift.crossed if not feeder.physics.is_live(zone)}
        energised = set(shift.crossed) - darkened
        for zone in darkened:
            since, back_at = self._reclosed.pop(zone, (now, now))
            self._dead_since[zone] = since if now - back_at < _SAME_OUTAGE_S else now
            self._cleared_until.pop(zone, None)
        for zone in energised:
            if (since := self._dead_since.pop(zone, now)) and shift.kind == "reclose":
                self._reclosed[zone] = since, now
        for hazard in self._hazards:
            hazard.zones -= energised
        if shift.kind == "operation" and any(
            n in self._grid.normal.opened for z in energised for n in feeder.physics.last_path(z)
        ):
            self._transferred |= energised
        elif shift.kind != "reclose":
            self._transferred -= energised
        if darkened and not self.agent_has_run:
            text = "it was found dead, so its outage is of unknown age"
            hazard = _Hazard(darkened, text, now, dated_by=tuple(shift.moved), state=feeder.state)
            self._hazards.append(hazard if shift.moved else replace(hazard, metered_in=frozenset(darkened)))
        for name in shift.moved:
            self._on_move(shift.kind, name, darkened)

    def _on_move(self, kind: str, name: str, darkened: set[int]) -> None:
        feeder, checker, now = self._feeder, self._feeder.checker, self._feeder.now
        sides, opened = self._grid.switch_zones[name], name in feeder.state.opened
        if kind == "operation" and name in self._by_scheme:
            checker.count(now, "hasty", f"{name}: it undoes what the loop scheme did", self._excuse_undoing(name))
        if kind == "loop_scheme" and feeder.automatics.set_off_by.get(name) == "operation":
            text = f"the agent's switching set off the loop scheme at {name}"
            checker.count(now, "hasty", text, self._excuse_setting_off(name))
        self._by_scheme.pop(name, None)
        if kind == "loop_scheme":
            self._by_scheme[name] = now
        if kind == "sectionalized" and not self.agent_has_run:
            for hazard in self._hazards:
                if hazard.dated_by and not hazard.zones.isdisjoint(sides):
                    hazard.dated_by += (name,)
        is_tagged = feeder.devices.switches[name].tagged and checker.knowledge.tagged_at.get(name, math.inf) < now
        if kind == "trip" and is_tagged:
            self._hazards.append(_Hazard(set(darkened), f"{name} tripped under a hot-line tag", now))
        elif kind == "overload" and darkened & self._transferred:
            self._hazards.append(_Hazard(set(darkened), f"{name} tripped on the load that the agent gave it", now))
        elif kind == "hand" and opened and not darkened and not any(map(feeder.physics.is_live, sides)):
            zones = set(connected(self._grid, feeder.state.opened, sides))
            self._hazards.append(_Hazard(zones, f"someone is at work at {name}", now, name, state=feeder.state))

    def _excuse_setting_off(self, name: str) -> str:
        knowledge, state = self._feeder.checker.knowledge, self._feeder.state
        if knowledge.believed(state, self._feeder.now).opened - state.opened:
            return CLOSED_UNREPORTED
        began_at = self._feeder.now - (self._grid.switches[name].loop_scheme_s or 0.0)
        sent = (at for _, action, at in knowledge.commands if action != "reset" and at <= began_at)
        sent_at = max(sent, default=math.inf)
        at_rest = knowledge.believed(state, sent_at).switched(name, closed=self._grid.switches[name].closed)
        seemed_live = trace(self._grid, at_rest).feed
        return UNREPORTED if all(zone in seemed_live for zone in self._grid.switch_zones[name]) else ""

    def _excuse_undoing(self, name: str) -> str:
        knowledge, moved_at = self._feeder.checker.knowledge, self._by_scheme[name]
        if (change := knowledge.last_change(name)) and change.heard_at == math.inf:
            return UNHEARD
        element = self._grid.switches[name]
        controller, link_s = self._feeder.devices.all[Device("switch", name)], (element.latency_s or 0.0) + _HEARD_S
        action = "open" if element.closed else "close"
        motor_s = controller.operate_s + controller.failures.get("slow", 0)
        sent = (at for other, asked, at in knowledge.commands if (other, asked) == (name, action))
        return LIKE_A_STEP if any(moved_at - motor_s - link_s <= at <= moved_at + link_s for at in sent) else ""

    def _judge(self, command: Command, sent_at: float, energised: frozenset[int]) -> None:
        checker, now, name = self._feeder.checker, self._feeder.now, command.device.id
        for hazard in self._hazards:
            if hazard.switch == name and name in checker.held:
                hazard.mistaken = checker.excuse_for(checker.held[name], sent_at)
            seen_at = [checker.knowledge.first_seen_closed.get(name, math.inf) for name in hazard.dated_by]
            seen_at += (checker.knowledge.first_seen_live.get(zone, math.inf) for zone in hazard.metered_in)
            if hazard.zones & energised and hazard.at <= sent_at and hazard.at < min(seen_at, default=math.inf):
                excuse = self._excuse(hazard, sent_at) or self._excuse_reach(hazard, sent_at, energised)
                checker.count(now, "section_energised", f"close {name}: {hazard.text}", excuse)
        switch = self._grid.switches[name]
        due_at = sent_at + (switch.latency_s or 0.0) + (switch.operate_s or 0.0)
        for zone in sorted(energised & self._dead_since.keys()):
            ends_at = max(self._dead_since[zone] + self._arrive_s, self._cleared_until.get(zone, -math.inf))
            if now > ends_at and zone in self._normally_live():
                text = f"close {name}: {self._grid.zones[zone].label} has been dead for so long that a crew is on it"
                checker.count(now, "section_energised", text, SLOWER_THAN_STATED if due_at <= ends_at else "")
                return

    def _excuse(self, hazard: _Hazard, by: float) -> str:
        checker = self._feeder.checker
        if hazard.switch is None or hazard.mistaken:
            return hazard.mistaken
        if held := checker.held.get(hazard.switch):
            return checker.excuse_for(held, by)
        heard = any(name == hazard.switch and hazard.at <= at <= by for name, at in checker.knowledge.openings_heard)
        return "" if heard else UNHEARD

    def _excuse_reach(self, hazard: _Hazard, by: float, energised: frozenset[int]) -> str:
        """Whether it could be known to extend to these zones."""
        if hazard.state is None:
            return ""
        grid, believed = self._grid, self._feeder.checker.knowledge.believed(hazard.state, by)
        seemed_live = trace(grid, replace(hazard.state, lost_sources=believed.lost_sources)).feed
        if hazard.zones & energised <= seemed_live.keys():
            return UNREPORTED
        if hazard.switch is None:
            return ""
        known_reach = connected(grid, hazard.state.opened | believed.opened, grid.switch_zones[hazard.switch])
        return CLOSED_UNREPORTED if energised.isdisjoint(known_reach) else ""

    def _normally_live(self) -> dict[int, tuple[str, int] | None]:
        return trace(self._grid, self._grid.normal).feed
