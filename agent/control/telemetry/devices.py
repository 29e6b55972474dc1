"""Each device's last word, its age and its marks. A report that changes nothing costs the same on any network."""

from operator import attrgetter
from typing import TypeVar

from ...grid.model import Grid
from ...grid.state import Device, Setting
from ..events import SettingReport, SwitchReport
from ..outbox import Outbox, switch
from ..settings import ControlSettings
from ..timing import Timing, stated_timing
from .clocks import is_noticeable
from .copies import SwitchRecordsCopy
from .records import LIVE_PU, Change, DeviceRecord, SwitchRecord, Tag, TelemetryState, control_key

_PROVEN_MARGIN = 1.25
_OLDER_S = 1.0
_IN_STEP_S = 0.25
_marks_of = attrgetter("lockout", "tagged", "local", "load_shed", "poles")
_Member = TypeVar("_Member")


class Telemetry:
    """The one owner of what the devices have said. The sets name the exceptions, so that no rule scans the network."""

    def __init__(self, grid: Grid, settings: ControlSettings, outbox: Outbox, state: TelemetryState) -> None:
        self._grid, self._settings, self._outbox, self.state = grid, settings, outbox, state
        self.switches, self.controls = state.switches, state.controls
        self.records: dict[Device, DeviceRecord] = {switch(name): record for name, record in self.switches.items()}
        self.records |= {record.device: record for record in self.controls.values()}
        self.commandable = frozenset([*(switch(n) for n, s in grid.switches.items() if s.remote), *grid.controls()])
        self.latched: set[str] = set()
        self.shedding: set[str] = set()
        self.open_poles: set[str] = set()
        """The switches with some poles open and others closed."""
        self.tagged: set[Device] = set()
        self.local: set[Device] = set()
        self.failed: set[Device] = set()
        self.unknown: set[Device] = set()
        self.off_time: set[Device] = set()
        """Those whose clock, link, motor or indicator is not as it should be."""
        self._copy = SwitchRecordsCopy({})
        self._timings: dict[Device, Timing] = {}
        self._shared_timings: dict[tuple[float, ...], Timing] = {}
        self._slow_kinds = self._find_slow_kinds()
        stated = {name: stated_timing(grid, settings, switch(name)) for name in grid.switches}
        self.slowest_step_s = max((2 * t.latency_s + t.operate_s for t in stated.values()), default=0.0)
        """From a change in the field, by its report and a command, to a switch's move."""
        breakers = (timing for name, timing in stated.items() if grid.switches[name].has_relay)
        self.slowest_trip_report_s = max((timing.latency_s for timing in breakers), default=0.0)
        for device in self.records:
            self._index(device)

    def copy_switches(self) -> SwitchRecordsCopy:
        self._copy.keep_all()
        self._copy = SwitchRecordsCopy(self.switches)
        return self._copy

    def record_to_change(self, device: Device) -> DeviceRecord:
        """Every write to a record goes through this or `_switch_to_change`, so that a copy stays as it was."""
        return self._switch_to_change(device.id) if device.kind == "switch" else self.records[device]

    def _switch_to_change(self, name: str) -> SwitchRecord:
        self._copy.keep(name)
        return self.switches[name]

    def timing(self, device: Device) -> Timing:
        """As stated, or as it has proved if that is slower."""
        if (timing := self._timings.get(device)) is None:
            stated, record = stated_timing(self._grid, self._settings, device), self.records[device]
            delays = (
                max(stated.operate_s, record.proven_operate_s),
                max(stated.latency_s, round(record.clock.link_s, 1)),
                stated.report_s,
                max(stated.flag_delay_s, self._proven_flag_delay_s(device)),
            )
            timing = self._timings[device] = self._shared_timings.setdefault(delays, Timing(self._settings, *delays))
        return timing

    def reports(self, device: Device) -> bool:
        """One that the agent cannot command is not expected to, until it does."""
        return device in self.commandable or self.records[device].heard_at > 0

    def is_recent(self, device: Device) -> bool:
        """Whether a command may rest on its last word."""
        record = self.records[device]
        return not record.cut_off and self._outbox.now - record.sampled_at < self.timing(device).recent_s

    def is_in_touch(self, device: Device) -> bool:
        """Whether its silence since its last word means that nothing has changed."""
        record = self.records[device]
        if record.cut_off or device in self.state.out_of_touch:
            return False
        return self._outbox.now - record.sampled_at < self.timing(device).silence_s

    def is_held_up(self, device: Device) -> bool:
        """Whether its last report was old news when it came."""
        record = self.records[device]
        return record.heard_at - record.sampled_at >= self.timing(device).recent_s

    def stamp(self, name: str) -> float | None:
        """The time stamp of a switch's last report, if its lag is no more than the stated link explains."""
        record, link_s = self.switches[name], stated_timing(self._grid, self._settings, switch(name)).latency_s
        lag_s = record.clock.lag_s
        in_step = lag_s is not None and -_IN_STEP_S <= lag_s <= link_s + _IN_STEP_S and not record.clock.stands
        return record.clock.last_ts if in_step else None

    def take_switch(self, report: SwitchReport) -> set[Change] | None:
        """None for a report that is older than what is known."""
        name, record = report.switch, self._switch_to_change(report.switch)
        device, earlier = switch(name), record.report
        changed = earlier is not None and (earlier.closed, earlier.fault) != (report.closed, report.fault)
        changes = self._date(device, report, changed=changed)
        if changes is None:
            is_barred = (report.tagged and not record.tagged) or (report.local and not record.local)
            if report.closed != record.closed or is_barred:
                self.state.disputed.setdefault(name, report.at)
            return None
        record.report = report
        self.state.disputed.pop(name, None)
        if changes or not _says_nothing_new(record, earlier, report):
            self._take_status(record, earlier, report, changes)
        if report.closed:
            record.seen_closed_at = record.sampled_at
        if (report.v_pu or 0.0) > LIVE_PU:
            record.seen_live_at = record.sampled_at
        return changes

    def _take_status(
        self, record: SwitchRecord, earlier: SwitchReport | None, report: SwitchReport, changes: set[Change]
    ) -> None:
        name, device = report.switch, switch(report.switch)
        if report.closed != record.closed or record.unknown:
            changes.add(Change.MOVED)
        if report.fault and not record.flag:
            changes.add(Change.FLAG_ROSE)
        # An absent flag leaves the latch as it was, unless the agent has reset it.
        elif record.flag and not report.fault and self._says_clear(record, report):
            changes.add(Change.FLAG_CLEARED)
        if report.lockout and not (earlier and earlier.lockout):
            record.lockout_at = report.at
            changes.add(Change.LOCKED_OUT)
        if self._take_marks(device, report) or bool(report.load_shed) != bool(earlier and earlier.load_shed):
            changes.add(Change.MARKED)
        if (report.poles or name in self.open_poles) and report.open_poles != (earlier.open_poles if earlier else ""):
            if name not in self.open_poles:
                record.pole_opened_at, record.pole_opened_ts = self._outbox.now, report.ts
                record.first_open_poles = report.open_poles
            record.poles_agreed_at = record.poles_agreed_at if report.open_poles else self._outbox.now
            changes.add(Change.MARKED)
        if changes:
            if Change.FLAG_ROSE in changes or Change.FLAG_CLEARED in changes:
                record.flag, record.flag_changed_at, record.resets = not record.flag, report.at, 0
            self._index(device)

    def take_setting(self, report: SettingReport) -> set[Change] | None:
        device, record = report.device, self.controls[control_key(report.device)]
        changes = self._date(device, report, changed=record.setting not in (None, report.setting))
        if changes is None:
            return None
        if self._take_marks(device, report) or record.unknown:
            changes.add(Change.MARKED)
        setting = report.setting if _is_complete(device, report.setting) else record.setting
        # A generator's output wanders by itself.
        moved = device.kind != "generator" and record.setting not in (None, setting)
        if moved or record.connected not in (None, report.connected):
            changes.add(Change.MOVED)
        record.setting, record.connected, record.unknown = setting, report.connected, False
        if changes:
            self._index(device)
        return changes

    def set_position(self, name: str, *, closed: bool, known: bool = True) -> None:
        record = self._switch_to_change(name)
        if closed != record.closed:
            record.closed, record.moved_at = closed, self._outbox.now
        record.unknown = not known
        self._index(switch(name))

    def mark_unknown(self, device: Device) -> None:
        self.record_to_change(device).unknown = True
        self._index(device)

    def mark_failed(self, device: Device, why: str | None) -> None:
        self.record_to_change(device).failed = why
        self._index(device)

    def set_tag(self, name: str, tag: Tag | None) -> None:
        record = self._switch_to_change(name)
        if switch(name) not in self.tagged:
            record.tagged_at = self._outbox.now
        record.operator_tag = tag
        self._index(switch(name))

    def note_reset(self, name: str, *, sent: bool = True) -> None:
        """A reset that may have been lost does not count as ignored."""
        record = self._switch_to_change(name)
        record.resets = record.resets + 1 if sent else 0

    def note_commanded(self, device: Device, setting: Setting, *, confirmed: bool) -> None:
        record = self.controls[control_key(device)]
        # Until then the larger share, so that a load is still the agent's own if its reconnection fails.
        earlier = record.setting if record.commanded and not confirmed else None
        record.commanded = max(setting, earlier or setting, key=lambda found: found.shed or 0.0)

    def prove_operate(self, device: Device, seconds: float) -> None:
        self.record_to_change(device).proven_operate_s = round(seconds * _PROVEN_MARGIN, 1)
        self._retime(device)

    def prove_flag_delay(self, name: str, seconds: float) -> None:
        record = self._switch_to_change(name)
        proven_s = max(record.proven_flag_delay_s or 0.0, round(seconds * _PROVEN_MARGIN, 1))
        if proven_s != record.proven_flag_delay_s:
            record.proven_flag_delay_s = proven_s
            if proven_s or self._slow_kinds:  # else it was taken to be prompt already
                self._retime(switch(name), kind_too=bool(proven_s))

    def forget_slowness(self, device: Device) -> bool:
        """Whether it had proved slow."""
        record = self.record_to_change(device)
        was_slow, record.proven_operate_s = bool(record.proven_operate_s), 0.0
        if isinstance(record, SwitchRecord) and record.proven_flag_delay_s:
            was_slow, record.proven_flag_delay_s = True, None
        self._retime(device, kind_too=was_slow)
        return was_slow

    def _says_clear(self, record: SwitchRecord, report: SwitchReport) -> bool:
        return report.fault is False or self._settings.absent_flag_is_clear or record.resets > 0

    def _date(self, device: Device, report: SwitchReport | SettingReport, *, changed: bool) -> set[Change] | None:
        record, timing, now = self.records[device], self.timing(device), self._outbox.now
        age_s = 0.0
        if report.ts is not None:
            clock = record.clock
            lag_s, stood = clock.lag_s, clock.stands
            age_s = clock.age_s(now, report.ts, timing.latency_s, changed=changed)
            if stood != clock.stands or (lag_s != clock.lag_s and (is_noticeable(lag_s) or is_noticeable(clock.lag_s))):
                self._retime(device)
                timing = self.timing(device)
        if age_s > timing.recent_s and now - age_s < record.made_at - _OLDER_S:
            return None
        changes: set[Change] = set()
        if record.cut_off or now - record.sampled_at >= timing.silence_s or device in self.state.out_of_touch:
            changes.add(Change.RETURNED)
            # After a short break, in the link or in the agent, the time of a change is well enough known.
            if now - record.sampled_at >= timing.recent_s:
                changes.add(Change.UNWATCHED)
        if age_s > timing.recent_s:
            changes.add(Change.UNWATCHED)
        record.sampled_before, record.clock.last_ts = record.sampled_at, report.ts
        record.heard_at, record.made_at, record.sampled_at = now, now - age_s, now - max(age_s, timing.latency_s)
        record.cut_off, record.unanswered_since = False, None
        return changes

    def _take_marks(self, device: Device, report: SwitchReport | SettingReport) -> bool:
        record, name = self.records[device], device.id
        tagged, local = bool(report.tagged), bool(report.local)
        if tagged == record.tagged and local == record.local:
            return False
        if tagged != record.tagged:
            self._outbox.note(
                "tag", f"{name} is {'tagged' if tagged else 'no longer tagged'} at the device", about=device
            )
            if device not in self.tagged:
                record.tagged_at = self._outbox.now
        if local != record.local:
            self._outbox.note("local", f"{name} is under {'local' if local else 'remote'} control", about=device)
        record.tagged, record.local = tagged, local
        return True

    def _proven_flag_delay_s(self, device: Device) -> float:
        """Until it has shown otherwise, an indicator of no stated delay is as slow as the slowest of its kind."""
        if device.kind != "switch":
            return 0.0
        element, proven_s = self._grid.switches[device.id], self.switches[device.id].proven_flag_delay_s
        if proven_s is None and element.flag_delay_s is None:
            return self._slow_kinds.get(element.has_relay, 0.0)
        return proven_s or 0.0

    def _find_slow_kinds(self) -> dict[bool, float]:
        """The longest proven delay of relays' flags, and of line indicators'."""
        slowest: dict[bool, float] = {}
        for name, record in self.switches.items():
            if record.proven_flag_delay_s:
                kind = self._grid.switches[name].has_relay
                slowest[kind] = max(record.proven_flag_delay_s, slowest.get(kind, 0.0))
        return slowest

    def _retime(self, device: Device, *, kind_too: bool = False) -> None:
        if kind_too:
            self._slow_kinds = self._find_slow_kinds()
            self._timings.clear()
        self._timings.pop(device, None)
        self._index(device)

    def _index(self, device: Device) -> None:
        record = self.records[device]
        tagged, slow = record.tagged, record.proven_operate_s
        if isinstance(record, SwitchRecord):
            tagged, slow = tagged or bool(record.operator_tag), slow or record.proven_flag_delay_s or 0.0
            report = record.report
            _keep(self.latched, device.id, record.flag)
            _keep(self.open_poles, device.id, bool(report and report.open_poles))
            _keep(self.shedding, device.id, bool(report and report.load_shed and not report.closed))
        clock = record.clock
        _keep(self.tagged, device, tagged)
        _keep(self.local, device, record.local)
        _keep(self.failed, device, record.failed is not None)
        _keep(self.unknown, device, record.unknown)
        _keep(self.off_time, device, bool(slow or clock.link_s or clock.stands or abs(clock.ahead_s) > _OLDER_S))


def _says_nothing_new(record: SwitchRecord, earlier: SwitchReport | None, report: SwitchReport) -> bool:
    """Nearly every report does, and is spared the comparisons."""
    is_as_known = report.closed == record.closed and bool(report.fault) == record.flag and not record.unknown
    return is_as_known and earlier is not None and not report.poles and _marks_of(report) == _marks_of(earlier)


def _keep(members: set[_Member], member: _Member, belongs: bool) -> None:
    (members.add if belongs else members.discard)(member)


def _is_complete(device: Device, setting: Setting) -> bool:
    return {"generator": setting.p_kw, "load": setting.shed}.get(device.kind, setting.position) is not None
