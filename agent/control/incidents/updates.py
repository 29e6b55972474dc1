"""What findings, moves and the ends of commands do to the incidents."""

from collections.abc import Iterable
from dataclasses import replace

from ...grid.state import Device, Setting
from ...switching.steps import Step
from .. import permit
from ..commands import Ended, Ending, Sent, is_set
from ..detection.locating import before_last_trip, with_late_denials, with_late_flag
from ..detection.openings import Disturbed, Finding, FlagInTheDark, Located, LocatedFault, LockedOut, PermitFacts
from ..outbox import listed, switch
from ..telemetry.supply import SupplyChange
from .incident import Incident
from .planning import strike_off
from .register import Register

_RESEND_S = 1.0
_SLOWEST_FLAG_S = 150.0  # a flag that shows later than this is a test, or another event


class IncidentUpdates:
    """Opens, widens and holds incidents as detection and commands report to it."""

    def __init__(self, register: Register) -> None:
        self._register, self._known = register, register.known

    def on_finding(self, finding: Finding) -> None:
        known = self._known
        match finding:
            case LockedOut():
                incident = self._register.claim([*finding.zones, *known.grid.switch_zones[finding.switch]])
                incident.outage |= finding.zones
                known.outbox.note(finding.kind, finding.text, "alarm", incident.id, known.demand.dark_kw())
            case Located():
                self._on_located(finding)
            case Disturbed():
                self._on_disturbed(finding)
            case FlagInTheDark():
                self._on_flag_in_the_dark(finding.switch, finding.flag_at)

    def take_late_denials(self) -> None:
        for incident in self._register.open:
            for index, fault in enumerate(incident.faults):
                later = incident.faults[index] = with_late_denials(self._known, self._register.detection.flags, fault)
                if later.suspects != fault.suspects:
                    self._announce(incident, later, "widened", "the fault may be in")

    def on_shift(self, shift: SupplyChange) -> None:
        """Zones that are live again, by whoever's doing, leave their outage."""
        in_doubt = self._register.commands.in_doubt()
        for incident in self._register.open:
            if live := {zone for zone in incident.outage if self._known.supply.is_live(zone)} - in_doubt:
                incident.outage -= live
                incident.interrupted -= live
                incident.permit = permit.without(incident.permit, live)
                incident.faults = [replace(f, never_energised=f.never_energised - live) for f in incident.faults]
        if shift.energised:
            for incident in self._register.on(shift.energised):
                self._register.claim(shift.energised, incident)

    def on_confirmed(self, sent: Sent, shift: SupplyChange) -> None:
        known, step = self._known, sent.step
        incident = self._register.named(sent.incident)
        if incident is None:
            return
        self._take_step(incident, step, shift)
        incident.permit = permit.after_interruption(
            incident.permit, shift.darkened, known.now, known.settings.restore_within_s
        )
        if sent.overdue:
            text = f"{step.device.id} reports at last: {step}"
            known.outbox.note("answered", text, about=incident.id, kw=known.demand.dark_kw())
            incident.start_over()
            return
        known.outbox.note("confirmed", f"{step}: confirmed", about=incident.id, kw=known.demand.dark_kw())
        if incident.plan is None and incident.asked:
            incident.asked.done.append(step)
        elif incident.plan is None or not strike_off(incident.plan, step, known.now):
            incident.start_over()
        else:
            self._after_a_step(incident)

    def on_ended(self, ended: Ended) -> None:
        incident = self._register.named(ended.sent.incident)
        if incident is None:
            return
        if ended.how == Ending.UNSENT:
            incident.pause_until = self._known.now + _RESEND_S
        elif ended.how != Ending.LOST:
            incident.start_over()
        if ended.tripped:
            self._condemn(incident, ended.sent.energises, ended.tripped, ended.sent.step.device.id)

    def shown_step(self, device: Device) -> tuple[Incident, Step] | None:
        """The device's next step in a plan that people, not the agent, are carrying out."""
        for incident in self._register.open:
            shown = incident.plan.remaining if incident.plan and incident.phase in ("proposed", "crew") else ()
            if step := next((step for step in shown if step.device == device), None):
                return incident, step
        return None

    def on_followed(self, incident: Incident, step: Step, shift: SupplyChange) -> None:
        """People have taken a step of the plan on show."""
        known, held = self._known, incident.plan
        incident = self._register.claim(known.grid.sides(step.device), incident)
        self._take_step(incident, step, shift)
        self._end_permit(incident, PermitFacts(switched_by_hand=step.device.id))
        known.outbox.note("followed", f"{step}: done by hand", about=incident.id, kw=known.demand.dark_kw())
        if held and held is incident.plan and held.remaining[0] is step:
            strike_off(held, step, known.now)
            incident.asked = None
            self._after_a_step(incident)
        else:
            incident.start_over()

    def on_setting(self, device: Device, setting: Setting, before: Setting) -> bool:
        """Whether it is a step of a plan on show."""
        shown = self.shown_step(device)
        if shown is None or not is_set(shown[1].setting, setting) or shown[1].setting is None:
            return False
        incident, step = shown
        if device not in dict(incident.settings_before):
            incident.settings_before.append((device, before))
        self._known.telemetry.note_commanded(device, setting, confirmed=True)
        self.on_followed(incident, step, SupplyChange())
        return True

    def on_moved_by_others(self, name: str, *, by_hand: bool) -> None:
        """By a person, or by a loop scheme. Their switching stands, and the plans around it are made again."""
        known = self._known
        zones = known.supply.circuit(known.grid.switch_zones[name])
        sharing = self._register.on(zones)
        if sharing and name not in known.supply.opened:
            sharing = [self._register.claim(zones)]
        for incident in self._register.open:
            steps = incident.plan.remaining if incident.plan else ()
            in_its_plan = any(not zones.isdisjoint(known.grid.sides(step.device)) for step in steps)
            if incident in sharing or in_its_plan:
                incident.outdate()
            if not known.feeders.near(incident.feeders).isdisjoint(known.feeders.of(zones)):
                incident.asked, incident.exhausted = None, []
                incident.look_again = True
        for incident in sharing:
            incident.note_move_by_others(name, closed=name not in known.supply.opened)
            dark = known.supply.dark_beside(name)
            may_still_move = any(sent.incident == incident.id for sent in self._register.commands.pending)
            if by_hand and (incident.phase == "switching" or may_still_move or incident.outage & (dark | zones)):
                self._end_permit(incident, PermitFacts(switched_by_hand=name))
            if name not in known.supply.opened and dark & incident.outage:
                incident.outage |= dark  # what they had cut off is joined to the outage again

    def take_late_trip(self, name: str, *, watched: bool) -> bool:
        """Whether an opening inside a located outage is only a late report of the same trip."""
        known = self._known
        element, record = known.grid.switches[name], known.telemetry.switches[name]
        report = record.report
        may_trip = element.has_relay or element.kind == "sectionalizer"
        if not (may_trip and record.flag) or record.local or (report and report.load_shed):
            return False
        for incident in self._register.open:
            for fault in incident.faults:
                inside = name in fault.flags and fault.never_energised.issuperset(known.grid.switch_zones[name])
                if not (inside and fault.last_trip_at):
                    continue
                if record.lost_touch_since_closed or not watched:
                    self._allow_for_a_fault_above(incident, fault, name, record.seen_closed_at, None)
                if (
                    watched
                    and record.made_at <= fault.last_trip_at + 1 + known.telemetry.timing(switch(name)).latency_s
                ):
                    incident.note_move(name, closed=False)
                    incident.outdate()
                    if element.has_relay:
                        self._register.detection.shedding.on_located(fault, [name])
                    if element.loop_scheme_s is not None and not record.shows_lockout:  # or its scheme opened it
                        self._register.detection.leave_to_loop_scheme(name)
                    self._allow_for_a_fault_above(incident, fault, name, record.sampled_at, known.telemetry.stamp(name))
                    return True
        return False

    def _allow_for_a_fault_above(
        self, incident: Incident, fault: LocatedFault, name: str, earliest: float, stamp: float | None
    ) -> None:
        """A trip after a sectionalizer had opened was for a fault on this side of it."""
        if fault.area and not self._known.grid.switches[name].has_relay and before_last_trip(fault, earliest, stamp):
            above = set(fault.area.zones).difference(fault.area.beyond(name).zones)
            self._condemn(incident, above, f"{fault.tripped} may have tripped again with {name} open")

    def on_source_back(self, shift: SupplyChange) -> None:
        for incident in self._register.on(shift.energised):
            incident.outdate()

    def _take_step(self, incident: Incident, step: Step, shift: SupplyChange) -> None:
        incident.finished = False
        if step.setting is None:
            incident.note_move(step.device.id, closed=step.action == "close")
        else:
            incident.settings_before = [
                (d, s) for d, s in incident.settings_before if not (d == step.device and is_set(s, step.setting))
            ]
        incident.outage |= shift.darkened
        incident.interrupted |= shift.darkened

    def _after_a_step(self, incident: Incident) -> None:
        if incident.plan and not incident.plan.remaining:
            self._known.loading.look(self._known.feeders.zones_of(incident.feeders))

    def _end_permit(self, incident: Incident, facts: PermitFacts) -> None:
        reviewed = permit.reviewed(incident.permit, facts)
        if reviewed is not incident.permit:
            if self._known.now < incident.permit.ends_at:
                text = f"the permit has ended: {reviewed.withheld}"
                self._known.outbox.note("permit_ended", text, "warning", incident.id)
            incident.permit, incident.revision = reviewed, incident.revision + 1
            if incident.plan and incident.plan.released:
                incident.plan.released, incident.plan.approved_by = 0, None

    def _on_located(self, located: Located) -> None:
        known, fault = self._known, located.fault
        around = known.grid.switch_zones[fault.tripped] if fault.tripped else ()
        incident = self._register.claim([*located.outage, *around])
        incident.outage |= located.outage
        for name in located.moved:
            incident.note_move(name, closed=False)
        incident.unflagged_trips -= {fault.tripped}
        incident.unflagged_trips.update(filter(None, [located.facts.denied_by]))
        within_s = known.settings.restore_within_s
        incident.permit = permit.after_fault(incident.permit, located.outage, located.facts, within_s)
        if fault.suspects:
            self._add(incident, fault)

    def _on_disturbed(self, disturbed: Disturbed) -> None:
        known = self._known
        for incident in self._register.on(known.supply.circuit(known.grid.switch_zones[disturbed.switch])):
            self._end_permit(incident, PermitFacts(loaded_by=disturbed.loaded_by))
        if disturbed.by_hand:
            self.on_moved_by_others(disturbed.switch, by_hand=True)

    def _on_flag_in_the_dark(self, name: str, flag_at: float) -> None:
        known, flags = self._known, self._register.detection.flags
        zones = known.grid.switch_zones[name]
        if any(not sent.energises.isdisjoint(zones) for sent in self._register.commands.pending if not sent.overdue):
            return  # the close may have gone through, and its report be on the way
        for sent in self._register.commands.pending:
            if sent.step.device == switch(name) and (incident := self._register.named(sent.incident)):
                self._condemn(incident, sent.energises, f"{name} may have closed late onto a fault, and tripped", name)
        watched = flags.raised[name].unwatched_since is None
        for incident in self._register.on(zones):
            for index, fault in reversed(list(enumerate(incident.faults))):
                if (later := with_late_flag(flags, fault, name)) is None:
                    continue
                if watched:
                    self._learn_delay(fault, name, flag_at)
                if name in self._register.detection.state.lone_trips:  # a trip target is no flag beyond
                    later = replace(later, like_shedding=fault.like_shedding)
                incident.faults[index] = later
                if later.suspects != fault.suspects:
                    self._announce(incident, later, "widened", "the fault may be in")
                if fault.like_shedding and not later.like_shedding and fault.tripped:
                    self._register.detection.shedding.dismiss([fault.tripped])
                break
            else:
                self._on_unplaced_flag(incident, name, flag_at)
        flags.forgive([name])

    def _on_unplaced_flag(self, incident: Incident, name: str, flag_at: float) -> None:
        """A switch that has been open through every later trip can only be showing the flag of an earlier one."""
        known = self._known
        record, dark = known.telemetry.switches[name], known.supply.dark_beside(name)
        earlier = [fault for fault in incident.faults if fault.at < record.moved_at]
        fault = earlier[-1] if earlier and not record.closed else None
        if fault and fault.area and fault.flags.get(name) == "clear":
            self._learn_delay(fault, name, flag_at)
            beyond = {edge.far for edge in fault.area.edges if edge.switch == name}
            for edge in fault.area.edges:
                beyond.update([edge.far] if edge.near in beyond else ())
            self._condemn(incident, beyond, f"{name}'s flag came late")
        elif dark & incident.outage:
            self._condemn(incident, dark, f"{name} flagged a fault as it lost supply")

    def _learn_delay(self, fault: LocatedFault, name: str, flag_at: float) -> None:
        late_s = flag_at - (fault.last_trip_at or flag_at)
        if fault.flags.get(name) == "clear" and 1 < late_s < _SLOWEST_FLAG_S:
            self._known.telemetry.prove_flag_delay(name, late_s)

    def _condemn(self, incident: Incident, zones: Iterable[int], why: str, tripped: str | None = None) -> None:
        """Signs of a fault that flags cannot place: every dark zone that it could be in is suspect."""
        suspects = frozenset(zones) & self._known.supply.dark
        if suspects - incident.suspects:
            self._add(incident, LocatedFault(at=self._known.now, tripped=tripped, suspects=suspects, doubts=(why,)))

    def _add(self, incident: Incident, fault: LocatedFault) -> None:
        incident.faults = [earlier for earlier in incident.faults if not _repeats(fault, earlier)] + [fault]
        incident.goal, incident.overload, incident.announced, incident.finished = "restore", None, False, False
        incident.commands, incident.refused = 0, []
        incident.end_way_back()
        if incident.hold and incident.hold.cause == "reject":
            incident.hold = None
        self._announce(incident, fault, "located", "the source is lost at" if fault.source else "the fault is in")

    def _announce(self, incident: Incident, fault: LocatedFault, kind: str, lead: str) -> None:
        known = self._known
        incident.start_over()
        incident.revision += 1
        doubts = f" ({listed(fault.doubts)})" if fault.doubts else ""
        text = f"{lead} {listed(known.labels(fault.suspects))}{doubts}"
        known.outbox.note(kind, text, "alarm", incident.id, known.demand.dark_kw())


def _repeats(fault: LocatedFault, earlier: LocatedFault) -> bool:
    return earlier.tripped == fault.tripped and earlier.source == fault.source and earlier.suspects <= fault.suspects
