"""The way of a device's report: through telemetry, then to the command, plan or opening that it bears on."""

from ..grid.state import Device
from ..switching.steps import Step
from .commands import Ended, Ending, Sent
from .detection.openings import Closer, Closing, OpenCause
from .events import SettingReport, SwitchReport
from .incidents.incident import Incident
from .incidents.phases import AWAITS_APPROVAL
from .incidents.register import Register
from .incidents.updates import IncidentUpdates
from .outbox import switch
from .telemetry.records import Change, control_key
from .telemetry.supply import SupplyChange

_NEWS = frozenset(Change) - {Change.RETURNED, Change.UNWATCHED}
_SOON_S = 0.25


class Intake:
    """It keeps nothing of its own. Each method says whether there is anything new to think about."""

    def __init__(self, register: Register, news: IncidentUpdates) -> None:
        self._known, self._detection, self._commands = register.known, register.detection, register.commands
        self._news = news
        self.think_by: float | None = None
        """For news that comes from many devices at once, and can wait for the last of them."""

    def on_switch_report(self, report: SwitchReport) -> bool:
        known, name = self._known, report.switch
        if name not in known.telemetry.switches:
            return False
        first, was_blind = known.telemetry.switches[name].report is None, known.polling.is_blind
        changes = known.telemetry.take_switch(report)
        if changes is None:
            return False
        news = known.polling.on_report(switch(name)) or was_blind
        voltage_changed = self._detection.on_report(report, changes)
        if not (changes or voltage_changed or known.supply.state.lost_sources):
            return news
        # A fault raises flags and takes the voltage all along its feeder, and the report of the trip follows them.
        can_wait = Change.FLAG_ROSE in changes and known.supply.dark.isdisjoint(known.grid.switch_zones[name])
        news |= not _NEWS.isdisjoint(changes - {Change.FLAG_ROSE} if can_wait else changes)
        can_wait |= voltage_changed
        if Change.LOCKED_OUT in changes and not report.closed:
            self.on_ended(self._commands.on_lockout(name))
        if Change.MOVED in changes:
            self.on_position(name, closed=report.closed, watched=Change.UNWATCHED not in changes, first=first)
        if known.supply.state.lost_sources and (buses := self._detection.voltage.sources_back(report)):
            self._on_sources_back(buses)
            return True
        if can_wait or Change.RETURNED in changes:
            self.think_by = known.now + _SOON_S
        return news

    def on_setting_report(self, report: SettingReport) -> bool:
        known, device = self._known, report.device
        record = known.telemetry.controls.get(control_key(device))
        if record is None:
            return False
        before = record.setting or report.setting
        changes = known.telemetry.take_setting(report)
        if changes is None:
            return False
        news = known.polling.on_report(device) or bool(changes)
        if Change.MOVED in changes:
            known.supply.note_change(known.grid.device_zone(device))
        if record.setting is not report.setting:
            return news
        if device.kind == "load" and report.setting.shed is not None:
            known.demand.take_load_setting(device, report.setting.shed)
        if self._commands.pending and (sent := self._commands.answered_by_setting(device, report.setting)):
            known.supply.note_change(known.grid.device_zone(device))
            self._news.on_confirmed(sent, SupplyChange())
            return True
        return self._news.on_setting(device, report.setting, before) or news

    def on_ended(self, ended: Ended | None) -> bool:
        if ended is None:
            return False
        step = ended.sent.step
        if ended.how == Ending.UNANSWERED and step.action == "close":
            self._move(step.device.id, closed=True, known=False)
            self._note_own_closing(ended.sent, SupplyChange())
        self._news.on_ended(ended)
        return True

    def on_position(self, name: str, *, closed: bool, watched: bool = True, first: bool = False) -> None:
        """A switch has moved, or has said at last where it is. Who moved it, and what follows?"""
        known, record = self._known, self._known.telemetry.switches[name]
        was_unknown, shed = record.unknown, name in known.telemetry.shedding
        sent = self._commands.answered_by_position(name, closed=closed, watched=watched)
        unmoved = self._commands.answered_unmoved(name) if was_unknown and sent is None else None
        shown = None if shed or sent or was_unknown else self._step_on_show(name, closed=closed)
        stood_since = record.moved_at
        shift = self._move(name, closed=closed)
        if sent:
            self._note_own_closing(sent, shift)
            self._news.on_confirmed(sent, shift)
            stamp = known.telemetry.stamp(name)
            came_first = watched and stamp is not None and stamp < sent.at - _SOON_S
            if shed or (not closed and (record.local or came_first)):  # it may not have been the command that opened it
                self._detection.leave_open(name, OpenCause.LOAD_SHED if shed else OpenCause.ON_PURPOSE)
                self._news.on_moved_by_others(name, by_hand=not shed)
        elif was_unknown:
            text = f"{name} reports at last that it is {'closed' if closed else 'open'}"
            known.outbox.note("answered", text, about=switch(name), kw=known.demand.dark_kw())
            self.on_ended(unmoved)
        elif shown:
            self._on_followed(*shown, shift, stood_since)
        elif closed:
            self._on_closed(name, shift, watched=watched, quietly=first)
        else:
            self._on_opened(name, shift, watched=watched, quietly=first)
        self._news.on_shift(shift)

    def _move(self, name: str, *, closed: bool, known: bool = True) -> SupplyChange:
        was_unknown = self._known.telemetry.switches[name].unknown
        self._known.telemetry.set_position(name, closed=closed, known=known)
        shift = self._known.supply.switch(name, closed=closed, known=known)
        self._detection.on_shift(shift, name, was_unknown=was_unknown)
        return shift

    def _step_on_show(self, name: str, *, closed: bool) -> tuple[Incident, Step] | None:
        """The one that this move carries out, unless protection is as likely to have made it."""
        shown = self._news.shown_step(switch(name))
        if shown is None or shown[1].action != ("close" if closed else "open") or self._detection.is_reclosing(name):
            return None
        latched = self._known.telemetry.switches[name].flag  # so that a trip would raise no flag
        return None if not closed and latched and self._may_be_its_relay(*shown) else shown

    def _may_be_its_relay(self, incident: Incident, step: Step) -> bool:
        known, name = self._known, step.device.id
        is_next = incident.plan is None or incident.plan.remaining[0] is step
        is_asked_for = is_next and not incident.reason.startswith(AWAITS_APPROVAL)
        return not is_asked_for and known.grid.switches[name].has_relay and not known.telemetry.switches[name].local

    def _on_followed(self, incident: Incident, step: Step, shift: SupplyChange, stood_since: float) -> None:
        """A step of the plan on show was taken. A loop scheme or a relay may have made that move, and not a hand."""
        known, name, closed = self._known, step.device.id, step.action == "close"
        element, local = known.grid.switches[name], known.telemetry.switches[name].local
        if element.loop_scheme_s is not None and closed != element.closed and not (local or shift.darkened):
            self._detection.leave_to_loop_scheme(name)
        soon = known.now - stood_since < known.settings.reclose_wait_s
        locked_out = any(fault.tripped == name for fault in incident.faults)
        if closed and soon and not locked_out and self._may_be_its_relay(incident, step):
            self._detection.on_unnoticed_trip(name, stood_since, shift)
        if not closed:
            self._detection.note_opened_by_hand(name)
        self._note_closing(name, shift, "person")
        self._news.on_followed(incident, step, shift)

    def _on_opened(self, name: str, shift: SupplyChange, *, watched: bool, quietly: bool) -> None:
        known = self._known
        cause = None
        if not self._news.take_late_trip(name, watched=watched):
            cause = self._detection.on_opened(name, shift, watched=watched)
        if not quietly:
            tripped = cause is None and known.grid.switches[name].clears_faults
            text = f"{name} opened" if cause is None else f"{name} opened, not by the agent"
            known.outbox.note("trip" if tripped else "moved", text, "warning", switch(name), known.demand.dark_kw())
        if cause is not None:
            self._news.on_moved_by_others(name, by_hand=cause == OpenCause.ON_PURPOSE)

    def _on_closed(self, name: str, shift: SupplyChange, *, watched: bool, quietly: bool) -> None:
        known, element = self._known, self._known.grid.switches[name]
        reclosed = self._detection.on_closed(name)
        if not reclosed:
            armed = element.loop_scheme_s is not None and not (element.closed or known.telemetry.switches[name].local)
            by_scheme = armed and bool(shift.energised)
            # Heard out of order, its close seems to energise nothing. It is then taken as both a hand's and a scheme's.
            if armed:
                self._detection.leave_to_loop_scheme(name)
            self._note_closing(name, shift, "loop_scheme" if by_scheme else "person")
            self._news.on_moved_by_others(name, by_hand=not by_scheme)
        if not quietly:
            text = f"{name} reclosed" if reclosed else f"{name} closed, not by the agent"
            known.outbox.note("moved", text, "warning", switch(name), known.demand.dark_kw())

    def _note_own_closing(self, sent: Sent, shift: SupplyChange) -> None:
        if sent.step.action == "close":
            self._detection.on_closed(sent.step.device.id)
            self._note_closing(sent.step.device.id, SupplyChange(energised=sent.energises | shift.energised), "agent")

    def _note_closing(self, name: str, shift: SupplyChange, by: Closer) -> None:
        known, zones = self._known, shift.energised
        if zones:
            path = {name, *(other for zone in known.grid.switch_zones[name] for other in known.supply.upstream(zone))}
            transfer = not path.isdisjoint(known.grid.normal.opened)
            self._detection.note_closing(Closing(name, known.now, zones, by, transfer, known.telemetry.stamp(name)))

    def _on_sources_back(self, buses: list[str]) -> None:
        known = self._known
        shift = known.supply.set_sources(buses, lost=False)
        self._detection.on_source_back(buses)
        self._detection.on_shift(shift)
        self._news.on_source_back(shift)
        self._news.on_shift(shift)
        about = next((Device("switch", name) for name in sorted(known.switches_at(shift.energised))), None)
        known.outbox.note(
            "source_back", f"source {', '.join(buses)} has voltage again", about=about, kw=known.demand.dark_kw()
        )
