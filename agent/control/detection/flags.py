"""What each switch's flag is worth: new, old, clear since a trip, or nothing."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import sqrt

from ...grid.state import Device
from ...location.flags import Flag
from ...location.locate import Infeed
from ..events import Direction
from ..known import Known
from ..outbox import NEVER, Wait, switch
from ..telemetry.records import Change, control_key
from .openings import CLEARING_S, LocatedFault, Opening

_DELAY_MARGIN, _DELAY_SPARE_S = 1.05, 0.5
_PROMPT_S = 1.0
_SAME_FAULT_S = 0.3


@dataclass(frozen=True)
class Raised:
    """A flag that no event explains yet. It still counts if the indicator has reset itself since."""

    at: float
    heard_at: float
    direction: Direction | None
    unwatched_since: float | None
    """If it rose while the switch was out of touch: when that was last heard."""


@dataclass(slots=True)
class FlagsState:
    raised: dict[str, Raised] = field(default_factory=dict)
    owed: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Switches that may yet show the flag of an explained event: since when they must say clear, and its last trip."""


class Flags:
    """The one owner of the fault flags that nothing explains yet."""

    def __init__(self, known: Known, state: FlagsState) -> None:
        self._known, self.state, self.raised = known, state, state.raised

    def on_report(self, name: str, changes: set[Change]) -> None:
        record, owed = self._known.telemetry.switches[name], self.state.owed.get(name)
        if Change.FLAG_ROSE in changes:
            self.state.owed.pop(name, None)
            unheard = owed is not None and owed[0] > 0
            if owed is None or not (unheard or record.made_at <= self.shows_by(name, owed[1])):
                direction = record.report.direction if record.report else None
                self.raised[name] = Raised(
                    record.made_at,
                    record.heard_at,
                    direction,
                    record.sampled_before if Change.UNWATCHED in changes else None,
                )
        elif owed and not record.flag and record.sampled_at >= owed[0]:
            if record.sampled_at >= self.shows_by(name, owed[1]):
                del self.state.owed[name]
            else:
                self.state.owed[name] = 0.0, owed[1]

    def presume(self, name: str) -> None:
        """Its relay has tripped and reclosed, so it carried fault current, whatever its flag says."""
        self.raised.setdefault(name, Raised(self._known.now, self._known.now, None, None))

    def shows_by(self, name: str, dead_at: float, locked_out_at: float = NEVER) -> float:
        """When a flag that fault current has earned is sure to show."""
        delay_s = self._known.telemetry.timing(switch(name)).flag_delay_s
        return max(dead_at, locked_out_at) + delay_s * _DELAY_MARGIN + _DELAY_SPARE_S if delay_s else dead_at

    def has_indicator(self, name: str) -> bool:
        return self._known.grid.switches[name].fault_flag and self._known.telemetry.reports(switch(name))

    def is_new(self, name: str, opening: Opening) -> bool:
        """Whether it was raised by the fault that caused this opening."""
        raised = self.raised.get(name)
        if raised is None:
            return False
        if raised.unwatched_since is not None:
            recent_s = self._known.telemetry.timing(switch(name)).recent_s
            return not opening.seen or raised.unwatched_since > opening.earliest - recent_s
        return raised.at >= opening.earliest - CLEARING_S

    def onset(self, opening: Opening, switches: Iterable[str]) -> float:
        """The first sign of the fault. Only a report made since then can say that a flag is clear."""
        signs = (self.raised[name].heard_at for name in switches if self.is_new(name, opening))
        return min([opening.at, *signs])

    def clear_from(self, name: str, opening: Opening, onset: float) -> float:
        shows_by = self.shows_by(name, opening.last_trip_at, opening.locked_out_at)
        return shows_by if shows_by > opening.last_trip_at else onset

    def read(self, name: str, beyond: int, opening: Opening, onset: float) -> Flag:
        record = self._known.telemetry.switches[name]
        if self.is_new(name, opening):
            flag = self.directed(name, beyond)
            # A fuse may have cleared an earlier fault. A flag latched backwards then would not show this one.
            came_early = flag == "reverse" and self.raised[name].heard_at < opening.earliest - _SAME_FAULT_S
            is_doubtful = came_early or self._may_predate(name, opening) or self._reset_before_the_trip(name, opening)
            return "old" if is_doubtful else flag
        if record.flag or record.flag_changed_at >= opening.earliest - CLEARING_S > 0:
            return "old"  # a reset may have wiped this fault's flag
        if not self.has_indicator(name):
            return "missing"
        if record.report is None or record.sampled_at < self.clear_from(name, opening, onset):
            return "silent"
        return "missing" if record.report.fault is None and not self._known.settings.absent_flag_is_clear else "clear"

    def _reset_before_the_trip(self, name: str, opening: Opening) -> bool:
        """The last trip would have set it again, if that had been for the same fault."""
        telemetry = self._known.telemetry
        link_s = 0.0 if opening.is_source else telemetry.timing(switch(opening.name)).latency_s
        record, tripped_at = telemetry.switches[name], opening.last_trip_at - link_s - _SAME_FAULT_S
        return opening.trips > 1 and not record.flag and record.flag_changed_at < tripped_at

    def _may_predate(self, name: str, opening: Opening) -> bool:
        """The relay was out of touch, and was still reclosing well after this flag had been heard."""
        if not (opening.after_a_gap and opening.trips > 1):
            return False
        link_s = self._known.telemetry.timing(switch(opening.name)).latency_s
        return self.raised[name].heard_at < opening.at - link_s - CLEARING_S

    def directed(self, name: str, beyond: int) -> Flag:
        """A set flag, its direction turned from the switch's own sense into that of the supply."""
        report, raised = self._known.telemetry.switches[name].report, self.raised.get(name)
        direction = (raised and raised.direction) or (report and report.direction)
        if direction is None:
            return "set"
        outward = self._known.grid.switch_zones[name][1] == beyond
        return "forward" if (direction == "forward") == outward else "reverse"

    def spend(self, switches: Iterable[str], since: float, last_trip_at: float) -> None:
        """An event is explained: flags that it set, seen or still to be reported, say nothing of the next."""
        for name in switches:
            record = self._known.telemetry.switches[name]
            self.raised.pop(name, None)
            if not record.flag and self.has_indicator(name):
                unheard = record.sampled_at < since
                if unheard or self.shows_by(name, last_trip_at) > record.sampled_at:
                    self.state.owed[name] = since if unheard else 0.0, last_trip_at

    def on_dead_again(self, switches: Iterable[str]) -> None:
        """A slow indicator counts its time afresh, and may then show the earlier event."""
        now, owed = self._known.now, self.state.owed
        for name in owed.keys() & switches:
            if now < self.shows_by(name, owed[name][1]):
                owed[name] = owed[name][0], now

    def forgive(self, switches: Iterable[str]) -> None:
        """Their incident takes any flag that they still show."""
        for name in switches:
            self.raised.pop(name, None)
            self.state.owed.pop(name, None)

    def learn_prompt_ones(self, opening: Opening, fault: LocatedFault) -> None:
        """An indicator that flagged this fault at once is not waited for, however slow others of its kind are."""
        telemetry = self._known.telemetry
        for name, flag in fault.flags.items():
            raised = self.raised.get(name)
            if raised and raised.unwatched_since is None and opening.seen and flag != "old":
                late_s = raised.at - opening.last_trip_at - telemetry.timing(switch(name)).latency_s
                if late_s <= _PROMPT_S and raised.at <= opening.at + _PROMPT_S:
                    telemetry.prove_flag_delay(name, 0.0)

    def explanation(self, name: str) -> Wait | None:
        """A flag on a live feeder is stray once all protection that could have cleared its fault has stayed closed."""
        known = self._known
        quiet_at = self.raised[name].heard_at + known.settings.reclaim_s
        relays = known.supply.protection_above(known.grid.switch_zones[name])
        reporting = [switch(relay) for relay in relays if known.telemetry.reports(switch(relay))]
        unheard = [relay for relay in reporting if known.telemetry.switches[relay.id].seen_closed_at < quiet_at]
        if known.now >= quiet_at and not unheard:
            return None
        # At first any word since the flag will do: it may be the report of a trip.
        since = quiet_at if known.now >= quiet_at else self.raised[name].heard_at
        reason = f"waiting to learn what disturbed {name}"
        return Wait(reason, quiet_at if known.now < quiet_at else None, dict.fromkeys(unheard, since))

    def infeed(self, switches: Iterable[str]) -> Infeed:
        """Each generator counts at its rating, unless nothing says that it ever runs."""
        grid, settings = self._known.grid, self._known.settings
        zone_kva: dict[int, float] = {}
        for unit in grid.network.generators:
            said = self._known.telemetry.controls[control_key(Device("generator", unit.id))].setting
            output_kva = max(abs(complex(unit.p_kw, unit.q_kvar)), abs(said.p_kw or 0.0) if said else 0.0)
            if output_kva or unit.dispatchable or unit.profile:
                peak = max(1.0, *grid.profiles[unit.profile]) if unit.profile else 1.0
                rating_kva = max(output_kva * peak, unit.s_max_kva or 0.0, unit.p_max_kw or 0.0)
                zone = grid.bus_zone(unit.bus)
                zone_kva[zone] = zone_kva.get(zone, 0.0) + rating_kva * settings.generator_fault_pu
        pickups_a = {name: grid.switches[name].pickup_a or settings.flag_pickup_a for name in switches if zone_kva}
        kv = {name: grid.node_kv[grid.switch_nodes[name][0]] for name in pickups_a}
        return Infeed(zone_kva, {name: sqrt(3) * kv[name] * pickup_a for name, pickup_a in pickups_a.items()})
