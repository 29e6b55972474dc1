"""Owns every opening that the agent did not command. Unrelated feeders never wait for each other."""

from collections.abc import Iterable

from ...grid.state import Device
from ..events import SwitchReport
from ..known import Known
from ..outbox import NEVER, Wait, switch
from ..telemetry.records import Change
from ..telemetry.supply import SupplyChange
from . import causes, locating, permit_facts, trips
from .backfeed import BackfeedWatch
from .flags import Flags
from .fuses import blown_fuse_warning
from .openings import (
    ALARMING,
    CLEARING_S,
    FAULTS,
    MEANT,
    TOGETHER_S,
    Closing,
    Disturbed,
    Finding,
    FlagInTheDark,
    Located,
    LocatedFault,
    LockedOut,
    OpenCause,
    Opening,
    PermitFacts,
)
from .shedding import SheddingWatch
from .state import DetectionState
from .voltage import VoltageWatch

_LOCKOUTS = {
    OpenCause.LOCKED_OUT: "{} has locked out",
    OpenCause.SECTIONALIZED: "{} has sectionalized",
    OpenCause.SUPPLY_LOST: "{} opened with the loss of its busbar",
}


def _may_follow(opening: Opening, fault_at: float) -> bool:
    """In a loop, the first device to trip on a fault cuts nothing off, and the outage begins with the second."""
    return opening.last_trip_at >= fault_at - (0.0 if opening.cut_off else CLEARING_S)


def _wait_on(zones: set[int], waiting: list[tuple[set[int], Wait]]) -> Wait | None:
    return next((wait for others, wait in waiting if not zones.isdisjoint(others)), None)


class Detection:
    """Gives each uncommanded opening one cause, and locates the fault if there is one."""

    def __init__(self, known: Known, state: DetectionState) -> None:
        self._known, self.state, self.openings = known, state, state.openings
        self.flags, self.voltage = Flags(known, state.flags), VoltageWatch(known, state.voltage)
        self.shedding, self.backfeed = SheddingWatch(known, self.flags, state), BackfeedWatch(known, state.backfeed)
        self.tripping: list[tuple[set[int], Wait]] = []
        """After `review`: where protection is still at work, and what is waited for there."""
        self.disturbed: list[tuple[set[int], Wait]] = []
        """After `review`: live circuits with a flag or a loss of voltage that nothing explains yet."""
        self.without_voltage: list[str] = []
        """After `review`: switches that read no voltage, after all that might explain it has had its time."""
        self.backfed: list[str] = []
        """After `review`: likewise, those that measure supply in a de-energised section."""

    def on_report(self, report: SwitchReport, changes: set[Change]) -> bool:
        """Whether voltage was lost or came back. The position is taken apart, by `on_opened` and `on_closed`."""
        name = report.switch
        if changes or name in self.flags.state.owed:
            self.flags.on_report(name, changes)
        if changes and (opening := self.openings.get(name)) and changes & {Change.RETURNED, Change.LOCKED_OUT}:
            if Change.LOCKED_OUT in changes:
                opening.stamp = self._known.telemetry.stamp(name)
            if opening.cause in ALARMING:
                opening.cause = None
            if opening.cause is None and Change.RETURNED in changes:
                opening.last_trip_at = self._known.now  # it may have reclosed and tripped again unheard
        news = bool(self._known.supply.dark) and self.backfeed.on_report(report)
        if report.v_pu is None and name not in self.voltage.missing:
            return news
        return self.voltage.on_report(report, changes, flagged=name in self.flags.raised) or news

    def on_opened(self, name: str, shift: SupplyChange, *, watched: bool) -> OpenCause | None:
        """Its cause, if the report alone shows it."""
        known, unsettled = self._known, self._unsettled()
        self.state.by_loop_scheme.discard(name)
        self.flags.on_dead_again(known.switches_at(shift.darkened))
        if (opening := self.openings.get(name)) and opening.cause is None:
            trips.count_another(known, opening, shift, unsettled, watched=watched)
            return None
        opening = trips.first(known, name, shift, unsettled, watched=watched)
        dead_for_s = None if shift.darkened else trips.dead_for_s(known, opening, unsettled)
        self.openings[name] = opening
        known.demand.note_late_outage(shift.darkened, opening.earliest if opening.seen else opening.supplied_at)
        known.demand.forget_estimates(shift.darkened, known.telemetry.switches[name].seen_closed_at)
        if cause := causes.cause_at_once(known, self.flags, opening, dead_for_s=dead_for_s):
            self._settle(opening, cause)
        return cause

    def on_closed(self, name: str) -> bool:
        """Whether it is a reclose. Anything else is for `note_closing`."""
        self.shedding.dismiss([name])
        self.state.by_loop_scheme.discard(name)
        opening = self.openings.get(name)
        if opening is None:
            return False
        sides = self._known.grid.switch_zones[name]
        for above in self._unsettled():  # it may have tripped while this one was open, which nothing else now shows
            above.after_another |= not (above is opening or above.is_source or above.cut_off.isdisjoint(sides))
        record = self._known.telemetry.switches[name]
        recloses = self._known.grid.switches[name].has_relay and not (record.report and record.report.local)
        in_dead_time = self._known.now - opening.last_trip_at < self._known.settings.reclose_wait_s
        if recloses and (
            opening.cause in (None, *ALARMING) or (opening.cause == OpenCause.UNEXPLAINED and in_dead_time)
        ):
            opening.cause, opening.reclosed_at = None, record.made_at
            for other in self.openings.values():  # they did not open with their busbar after all
                if other.cause == OpenCause.SUPPLY_LOST and other.name in self._known.switches_at(opening.cut_off):
                    other.cause = None
            return True
        del self.openings[name]
        return False

    def is_reclosing(self, name: str) -> bool:
        opening = self.openings.get(name)
        return opening is not None and opening.cause is None

    def on_unnoticed_trip(self, name: str, opened_at: float, reclose: SupplyChange) -> None:
        """Its flag was latched already, so only its reclose shows that the opening was a trip."""
        self.openings[name] = trips.unnoticed(self._known, name, opened_at, reclose)

    def leave_to_loop_scheme(self, name: str) -> None:
        self.state.by_loop_scheme.add(name)

    def note_closing(self, closing: Closing) -> None:
        known = self._known
        if closing.by == "person":  # any other supply that reaches what they cut off is a mishap
            for opening in self.left_open():
                opening.cut_off -= closing.energised
        oldest = known.now - permit_facts.loading_window_s(known)
        # Transferred load matters for as long as its tie is closed.
        kept = (c for c in self.state.closings if c.at > oldest or (c.transfer and c.switch not in known.supply.opened))
        self.state.closings = [*kept, closing][-10 * known.settings.most_commands :]

    def note_opened_by_hand(self, name: str) -> None:
        """As a step of a plan. Whoever did it may still be there when the next outage begins."""
        known = self._known
        oldest = known.now - permit_facts.loading_window_s(known)
        kept = {other: at for other, at in self.state.opened_by_hand.items() if at > oldest}
        self.state.opened_by_hand = kept | {name: known.now}

    def on_shift(self, shift: SupplyChange, moved: str | None = None, *, was_unknown: bool = False) -> None:
        known = self._known
        order_unknown_s = known.telemetry.timing(switch(moved)).confirm_s if moved else 0.0
        for opening in self.openings.values():
            if opening.cause not in (None, *MEANT):
                opening.cut_off -= shift.energised
            if opening.cause not in MEANT:
                continue
            sides = known.grid.switch_zones[opening.name]
            may_have_come_first = known.now - opening.at <= order_unknown_s
            # Which side it cut off is in doubt, if the other was live earlier than it seemed, or was never live.
            reached = may_have_come_first and not shift.energised.isdisjoint(sides)
            if reached or (was_unknown and not shift.darkened.isdisjoint(sides)):
                opening.cut_off |= known.supply.dark_beside(opening.name)
            elif may_have_come_first and moved and moved not in known.supply.opened:
                opening.cut_off |= known.supply.circuit(opening.cut_off & known.supply.dark)
        known.demand.keep_cold_load(shift.darkened)
        self.backfeed.on_shift(shift)
        if self.voltage.missing:
            zones = known.grid.switch_zones
            self.voltage.forget([name for name in self.voltage.missing if zones[name][0] in shift.darkened])

    def on_source_back(self, buses: Iterable[str]) -> None:
        for bus in buses:
            self.state.lost_sources.pop(bus, None)

    def hand_over(self, switches: Iterable[str]) -> None:
        """An incident has taken these openings for its own."""
        for name in switches:
            self.openings.pop(name, None)

    def leave_open(self, name: str, cause: OpenCause) -> None:
        """A switch that the agent took for its own opening was opened by someone else as well."""
        opening = self.openings[name] = Opening.settled(name, self._known.now, cause)
        opening.cut_off = self._known.supply.beyond(name, across=())
        self._settle(opening, cause)

    def left_open(self) -> list[Opening]:
        return [opening for opening in self.openings.values() if opening.is_left_open]

    def review(self, *, forced: bool = False) -> list[Finding]:
        """Settle every opening that can be, and locate the faults. `forced` waits for nothing that has tripped."""
        self.tripping, self.disturbed, self.without_voltage = [], [], []
        findings: list[Finding] = []
        if self.voltage.missing:
            findings += self._review_voltage()
        waiting: list[tuple[set[int], Wait]] = []
        for opening in [opening for opening in self.openings.values() if opening.cause is None]:
            findings += self._review_opening(opening, waiting, forced=forced)
        if self.voltage.missing and waiting:
            findings += self._review_voltage()
        self.tripping += waiting
        findings += self._locate([] if forced else waiting, forced=forced)
        findings += self._review_flags()
        self.backfed = list(self.backfeed.review())
        for _, wait in (*self.tripping, *self.disturbed):
            self._known.outbox.expect(wait)
        return findings

    def _unsettled(self) -> list[Opening]:
        """Those that are not yet located or left open."""
        pending = (opening for opening in self.openings.values() if not opening.is_left_open)
        return [*pending, *self.state.lost_sources.values()]

    def _around(self, opening: Opening) -> set[int]:
        """Its circuit on both sides."""
        known = self._known
        sides = () if opening.is_source else known.grid.switch_zones[opening.name]
        return opening.cut_off | known.supply.circuit([*sides, *opening.cut_off])

    def _review_opening(self, opening: Opening, waiting: list[tuple[set[int], Wait]], *, forced: bool) -> list[Finding]:
        known, zones = self._known, self._around(opening)
        others = [
            other for other in self._unsettled() if other is not opening and not zones.isdisjoint(self._around(other))
        ]
        cause = causes.cause_of(known, (self.flags, self.voltage), opening, others)
        if isinstance(cause, Wait):
            if not (forced and opening.name in known.supply.opened):
                # The area is asked at once, so that its flags are in by the time of the lockout.
                area = filter(self.flags.has_indicator, known.switches_at(opening.cut_off))
                early = {switch(name): self.flags.clear_from(name, opening, opening.at) for name in area}
                known.outbox.expect(Wait("", words=early))
                waiting.append((zones, cause))
                return []
            cause = OpenCause.LOCKED_OUT
        if cause is None:
            return self._on_reclosed(opening)
        dark = frozenset(known.supply.dark_beside(opening.name))
        self._settle(opening, OpenCause.UNEXPLAINED if cause in FAULTS and not dark else cause)
        if opening.cause == OpenCause.LOCKED_OUT:
            opening.locked_out_at = known.now
        if opening.cause in FAULTS:
            return [LockedOut(opening.name, _LOCKOUTS[cause].format(opening.name), dark)]
        by_hand = opening.cause not in ALARMING or permit_facts.is_a_doubtful_trip(self.flags, opening)
        return [Disturbed(opening.name, self._permit_facts(opening).loaded_by, by_hand=by_hand)]

    def _settle(self, opening: Opening, cause: OpenCause) -> None:
        known, opening.cause = self._known, cause
        if opening.is_left_open:  # what was opened beyond it while its report was on the way is cut off too
            closed_at = max((c.at for c in self.state.closings if c.switch == opening.name), default=NEVER)
            together = min(opening.earliest, max(opening.earliest - TOGETHER_S, closed_at))
            earliest = together if opening.seen else opening.supplied_at
            since = {name for name in known.supply.opened if known.telemetry.switches[name].moved_at >= earliest}
            opening.cut_off |= known.supply.beyond(opening.name, across=since)
        mishaps = (
            c.energised for c in self.state.closings if cause in MEANT and c.by != "person" and c.at > opening.at
        )
        opening.cut_off &= known.supply.dark.union(*mishaps)
        self.shedding.on_settled(opening)
        if cause in ALARMING:
            opening.first_sequence_trips = opening.first_sequence_trips or opening.trips
        if cause == OpenCause.LOOP_SCHEME:
            self.leave_to_loop_scheme(opening.name)
        if opening.is_left_open:
            self.voltage.forget([opening.name])
            text = f"{opening}; what it fed stays de-energised" if opening.cut_off else f"{opening}, and stays open"
            known.outbox.note("left_open", text, "warning", switch(opening.name))

    def _permit_facts(
        self, opening: Opening, fault: LocatedFault | None = None, inner: Iterable[Opening] = ()
    ) -> PermitFacts:
        return permit_facts.facts_about(self._known, self.flags, opening, fault, list(inner), self.state)

    def _on_reclosed(self, opening: Opening) -> list[Finding]:
        known, name = self._known, opening.name
        finding = Disturbed(name, self._permit_facts(opening).loaded_by)
        del self.openings[name]
        unsupplied = known.supply.is_dark_on_both_sides(name) or name in self.voltage.missing
        if unsupplied or causes.unheard_above(known, name):  # with no supply, a reclose tests nothing
            self.flags.presume(name)
            return [finding]
        fed = {zone for zone in known.supply.beyond(name, across=()) if known.supply.is_live(zone)}
        inner = {other for other in known.switches_at(fed) if other not in known.supply.opened}
        above = (other for zone in known.grid.switch_zones[name] for other in known.supply.upstream(zone))
        self.flags.spend(sorted({*inner, *above}), opening.at, opening.last_trip_at)
        text = f"{name}'s reclose has held; no switching is needed"
        if not any(
            other.cause == OpenCause.SECTIONALIZED and other.at == opening.at for other in self.openings.values()
        ):
            known.outbox.note("reclosed", text, about=switch(name), kw=known.demand.dark_kw())
        return [finding]

    def _review_voltage(self) -> list[Finding]:
        self.disturbed, self.without_voltage = [], []
        findings: list[Finding] = []
        for name in sorted(self.voltage.missing):
            if name not in self.voltage.missing:  # a source lost just now has explained it
                continue
            verdict = self.voltage.lost_source(name)
            if isinstance(verdict, list) and verdict:
                findings.append(self._lose_sources(name, verdict))
            elif wait := self.voltage.explanation(name) if isinstance(verdict, list) else verdict:
                self.disturbed.append((self.voltage.reach(name), wait))
            else:
                self.without_voltage.append(name)
        self.without_voltage = [name for name in self.without_voltage if name in self.voltage.missing]
        return findings

    def _lose_sources(self, meter: str, buses: list[str]) -> Finding:
        known, lost = self._known, self.voltage.missing[meter]
        supplied_at = known.telemetry.switches[meter].seen_live_at
        shift = known.supply.set_sources(buses, lost=True)
        self.on_shift(shift)
        known.demand.note_late_outage(shift.darkened, supplied_at)
        known.demand.forget_estimates(shift.darkened, supplied_at)
        for bus in buses:
            self.state.lost_sources[bus] = Opening(
                name=bus,
                is_source=True,
                at=lost.since,
                earliest=lost.since - known.telemetry.timing(switch(meter)).latency_s,
                supplied_at=supplied_at,
                seen=lost.watched and supplied_at > NEVER,
                last_trip_at=lost.since,
                first_stamp=lost.stamp,
                cause=OpenCause.SUPPLY_LOST,
                cut_off=set(shift.darkened),
            )
        return LockedOut(meter, f"source {', '.join(buses)} has no voltage", shift.darkened, "source_lost")

    def _locate(self, waiting: list[tuple[set[int], Wait]], *, forced: bool) -> list[Finding]:
        """Openings within another's area are evidence for that one, so each waits for all on its circuit."""
        known, due = self._known, []
        for opening in (opening for opening in self._unsettled() if opening.cause in FAULTS):
            zones = self._around(opening)
            if wait := _wait_on(zones, waiting):
                self.tripping.append((zones, wait))
            else:
                due.append(opening)
        sections = []
        for opening in due:
            began_at = opening.earliest if opening.seen else opening.at
            since = {name: o for name, o in self.openings.items() if o is not opening and _may_follow(o, began_at)}
            since |= {other.name: other for other in due if other is not opening and not other.is_source}
            sections.append((opening, locating.section_of(known, opening, since, self.state.closings)))
        within = {edge.switch for _, section in sections if section for edge in section.area.edges}
        findings: list[Finding] = []
        for opening, section in sections:
            zones = set(section.area.zones) if section and waiting else set()
            if wait := _wait_on(zones, waiting):  # its area reaches past the switches that opened with it
                self.tripping.append((zones | self._around(opening), wait))
            elif opening.is_source or opening.name not in within:
                findings += self._locate_one(opening, section, forced=forced)
        for opening in self._unsettled():
            above = (other for other in self._unsettled() if other.cause != OpenCause.LOOP_SCHEME)
            if opening.cause == OpenCause.LOOP_SCHEME and not any(other.cut_off & opening.cut_off for other in above):
                del self.openings[opening.name]
        return findings

    def _locate_one(self, opening: Opening, section: locating.CutOffArea | None, *, forced: bool) -> list[Finding]:
        known, inner = self._known, {}
        if section is None:
            tripped = None if opening.is_source else opening.name
            dark = frozenset(known.supply.dark_beside(tripped) if tripped else ())
            doubt = f"{opening.name} tripped with no known supply"
            fault = LocatedFault(at=opening.at, tripped=tripped, suspects=dark, doubts=(doubt,), never_energised=dark)
        else:
            inner = {name: self.openings[name] for name, _, _ in section.area.edges if name in self.openings}
            weighed = locating.weigh(known, self.flags, opening, section, inner, patient=not forced)
            if isinstance(weighed, Wait):
                self.tripping.append((self._around(opening) | set(section.area.zones), weighed))
                return []
            fault = locating.blamed(known, weighed, opening, self.state.closings)
        found = self._permit_facts(opening, fault, inner.values())
        self.shedding.on_located(fault, [name for name, other in inner.items() if other.cause == OpenCause.LOCKED_OUT])
        moved = [name for name, other in inner.items() if not other.is_left_open]
        self.flags.learn_prompt_ones(opening, fault)
        sides = [known.grid.bus_zone(opening.name)] if opening.is_source else known.grid.switch_zones[opening.name]
        self.flags.spend(sorted({n for z in sides for n in known.supply.upstream(z)}), opening.at, opening.last_trip_at)
        self.flags.forgive(known.switches_at(fault.never_energised))
        (self.state.lost_sources if opening.is_source else self.openings).pop(opening.name)
        self.hand_over(moved)
        moved += [] if opening.is_source else [opening.name]
        return [Located(fault, fault.never_energised, tuple(moved), found)]

    def _review_flags(self) -> list[Finding]:
        known = self._known
        tripping = {zone for zones, _ in self.tripping for zone in zones}
        findings: list[Finding] = []
        for name, raised in sorted(self.flags.raised.items()):
            sides = known.grid.switch_zones[name]
            if not tripping.isdisjoint(sides) or any(not self._around(o).isdisjoint(sides) for o in self._alarming()):
                continue
            if not all(map(known.supply.is_live, sides)):
                findings.append(FlagInTheDark(name, raised.at))
            elif wait := self.flags.explanation(name):
                self.disturbed.append((known.supply.circuit(sides), wait))
            elif not any(not zones.isdisjoint(sides) for zones, wait in self.disturbed if wait.until):
                self.flags.spend([name], raised.at, raised.at)
                blown_at = raised.at - known.telemetry.timing(switch(name)).latency_s
                known.demand.allow_for_a_blown_fuse(known.supply.beyond(name, across=()), blown_at)
                text = f"{name}'s flag is latched, though nothing has tripped; a fuse beyond it may have blown"
                known.outbox.note("old_flag", text, about=Device("switch", name))
                if warning := blown_fuse_warning(known, self.flags, name):
                    known.outbox.note("blown_fuse", warning, "alarm", Device("switch", name))
        return findings

    def _alarming(self) -> list[Opening]:
        return [opening for opening in self.openings.values() if opening.cause in ALARMING]
