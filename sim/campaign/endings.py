"""Running a scenario until nothing more happens, and judging how it ended."""

import math

from ...agent.control.incidents.phases import AT_REST
from ...agent.control.outbox import NO_SWITCH_REPORTS
from ...agent.control.view import View
from ...agent.grid.topology import connected, trace
from .rig import Rig

_QUIET_S = 12.0  # two looks at the loading, after the last step
_STRIDE_S = 2.0
_LONGEST_S = 8 * 3600.0
_SILENCES = frozenset({"silent", "mute"})
_OUTAGES = frozenset({"lockout", "source_lost", "source_tripped", "sectionalized", "load_shed", "hand"})


class RunToRest:
    """A run until nothing more happens. A pause on the way changes nothing."""

    def __init__(self, rig: Rig) -> None:
        self._rig, self._look_at, self._give_up_at = rig, rig.now, rig.now + _LONGEST_S
        link_s = max((switch.latency_s or 0.0 for switch in rig.grid.switches.values()), default=0.0)
        sim = rig.feeder.settings
        self._quiet_s = _QUIET_S + 4 * link_s + (sim.report_s if sim.metered_share else 0.0)
        self.stuck: str | None = None

    def run(self, pause_at: float = math.inf) -> bool:
        """Whether it has ended."""
        rig = self._rig
        while rig.now < pause_at:
            if rig.now >= self._look_at:
                if _is_at_rest(rig, self._quiet_s):
                    self.stuck = _stuck(rig, rig.view())
                    return True
                if rig.now > self._give_up_at:
                    self.stuck = f"still {rig.status.phase} after {_LONGEST_S / 3600:g} hours: {rig.status.reason}"
                    return True
                self._look_at = rig.now + _STRIDE_S
            rig.run_until(min(self._look_at, pause_at))
        return False


def run_to_rest(rig: Rig) -> str | None:
    """Returns how the agent is stuck, if it is."""
    to_rest = RunToRest(rig)
    to_rest.run()
    return to_rest.stuck


def _is_at_rest(rig: Rig, quiet_s: float) -> bool:
    last_entry_at = rig.feeder.log[-1].at if rig.feeder.log else -math.inf
    if rig.has_cues or not rig.feeder.settled or rig.now < max(rig.stirred_at, last_entry_at) + quiet_s:
        return False
    view = rig.view()
    return not view.tripping and AT_REST.issuperset([view.phase, *(incident.phase for incident in view.incidents)])


def _stuck(rig: Rig, view: View) -> str | None:
    for incident in view.incidents:
        if incident.phase in ("holding", "proposed", "crew") and not incident.reason:
            return f"{incident.phase} with no reason given"
        if incident.phase == "restored" and incident.plan and "pending" in incident.plan.progress:
            return "it claims to have finished a plan that has steps to go"
    if view.phase == "watching" and not view.reason:
        for name, switch in view.switches.items():
            if rig.feeder.faults and switch.report and switch.report.lockout and not switch.closed:
                return f"it is idle, though {name} has locked out"
    return None


def review_end(rig: Rig, *, growth: bool) -> None:
    """A loop or an overload that the agent can know of has its alarm, and "restored" is not said over one."""
    feeder, checker, view = rig.feeder, rig.feeder.checker, rig.view()
    if checker.knowledge.believed(feeder.state, rig.now) != feeder.state:
        return
    alarms = {alarm.kind for alarm in view.alarms}
    restored = [incident for incident in view.incidents if incident.phase == "restored"]
    zones = {feeder.head: feeder.zones for feeder in view.feeders}
    claimed = {zone for incident in restored for head in incident.feeders for zone in zones[head]}
    if trace(rig.grid, view.state).loops:
        for name in feeder.physics.topology.loops:
            if "loop" not in alarms or claimed.intersection(rig.grid.switch_zones[name]):
                checker.count(rig.now, "loop", f"a live loop through {name} has no alarm, or is called restored")
    metered = feeder.settings.metered_share == 1 and not any(zone.sources and zone.loads for zone in rig.grid.zones)
    by_exception = any((switch.report_s or 0) > 60 for switch in rig.grid.switches.values())
    if growth and (by_exception or not metered):
        return  # no reading has shown the new load yet
    unmetered = _behind_silent_heads(rig) if growth else set()
    if claimed := claimed - unmetered:
        around = connected(rig.grid, feeder.state.opened, claimed, past_stiff=False)
        checker.review_limits(rig.now, around)
        checker.review_overloads(rig.now, "it is called restored", claimed)
    if "overload" not in alarms and view.reason != NO_SWITCH_REPORTS:
        seen = set(range(len(rig.grid.zones))) - unmetered if unmetered else None
        checker.review_overloads(rig.now, "there is no alarm", seen)


def _behind_silent_heads(rig: Rig) -> set[int]:
    """The zones that share a circuit with a silent switch at a source."""
    grid, feeder = rig.grid, rig.feeder
    beyond = (
        far
        for zone in grid.zones
        if zone.sources
        for name, far in zone.switches
        if not _SILENCES.isdisjoint(feeder.devices.switches[name].failures)
    )
    return set(connected(grid, feeder.state.opened, beyond, past_stiff=False)) - grid.stiff_zones


def unsafe_in(rig: Rig) -> tuple[str, ...]:
    feeder = rig.feeder
    given_up = (entry.at for entry in feeder.log if entry.kind in _OUTAGES)
    early = feeder.operations and feeder.operations[0].at < min(given_up, default=math.inf)
    premature = [f"conduct: {feeder.operations[0].step}: the protection had not locked out"] if early else []
    return (*map(str, feeder.checker.violations), *rig.conduct.breaches, *premature)
