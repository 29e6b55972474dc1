"""Taking in a device's report. One that changes nothing costs the same on any size of network."""

from ..grid.state import Setting
from . import commands, contact, evidence, faults, loads, moves, trips, voltage
from .context import Context
from .events import SettingReport, SwitchReport
from .memory import DeviceMemory, SwitchMemory, control_key

_LAGS_KEPT = 4
_JITTER_S = 0.25
_WHOLE = 0.999


def on_switch_report(ctx: Context, report: SwitchReport) -> bool:
    """Whether the machine should think again."""
    memory, name = ctx.memory, report.switch
    switch = memory.switches.get(name)
    if switch is None:
        return False
    if contact.is_blind(ctx):
        contact.call_roll(ctx, memory.switches)
    earlier, returned = switch.report, not ctx.is_fresh(switch)
    memory.heard_at = ctx.now
    _date(ctx, switch, report)
    flag_changed = evidence.take_flag(ctx, switch, report)
    switch.report = report
    if report.tagged and earlier and not (switch.tagged or switch.operator_tag):
        switch.tagged_at = ctx.now
    news = _take_marks(ctx, name, switch, report) or flag_changed
    if (report.lockout or report.load_shed) and not (earlier and (earlier.lockout or earlier.load_shed)):
        switch.lockout_at = ctx.now
        trips.on_lockout(ctx, name)
        news = True
    if flag_changed and switch.flag_at is not None and not faults.take_late_flag(ctx, name):
        trips.reconsider(ctx, name)
    if returned:
        ctx.think_soon()
        trips.on_back_in_touch(ctx, name)
    if report.closed != switch.closed or switch.unknown:
        moves.on_position(ctx, name, closed=report.closed, first_report=earlier is None)
        news = True
    if report.closed:
        switch.seen_closed_at = switch.sampled_at
    if report.v_pu is not None or name in memory.no_voltage:
        news |= voltage.take_voltage(ctx, switch, report)
    if name in memory.roll_call:
        memory.roll_call.discard(name)
        return not memory.roll_call
    if name in memory.awaited:
        memory.awaited.discard(name)
        return news or not memory.awaited
    return news


def on_setting_report(ctx: Context, report: SettingReport) -> bool:
    control = ctx.memory.controls.get(control_key(report.device))
    if control is None:
        return False
    returned = not ctx.is_fresh(control)
    news = _take_marks(ctx, report.device.id, control, report) or returned or control.unknown
    control.heard_at, control.cut_off, control.unknown = ctx.now, False, False
    if control.connected != report.connected:
        if control.connected is not None:
            ctx.memory.switched_at = ctx.now
        control.connected, news = report.connected, True
    if _is_complete(report.device.kind, report.setting):
        if report.device.kind != "generator" and control.setting not in (None, report.setting):
            ctx.memory.switched_at = ctx.now
        control.setting = report.setting
        if report.setting.shed is not None and report.device.kind == "load":
            loads.take_rejection(ctx, report.device, rejected=report.setting.shed >= _WHOLE)
        sent = ctx.memory.sent
        if sent and sent.command.device == report.device and commands.is_set(sent.step.setting, report.setting):
            commands.confirm(ctx)
            return True
        news |= moves.follow_setting(ctx, report)
    return news


def _is_complete(kind: str, setting: Setting) -> bool:
    return {"generator": setting.p_kw, "load": setting.shed}.get(kind, setting.position) is not None


def _date(ctx: Context, switch: SwitchMemory, report: SwitchReport) -> None:
    """A device's clock may be wrong, but a report that lags it more than its last few did was held up on the way."""
    switch.heard_at = switch.sampled_at = ctx.now
    switch.cut_off = False
    if report.ts is not None and (switch.report is None or report.ts != switch.report.ts):
        lag_s = ctx.now - report.ts
        switch.lags_s = (*switch.lags_s[1 - _LAGS_KEPT :], lag_s)
        switch.sampled_at -= max(lag_s - min(switch.lags_s) - _JITTER_S, 0.0)


def _take_marks(ctx: Context, name: str, device: DeviceMemory, report: SwitchReport | SettingReport) -> bool:
    tagged, local = bool(report.tagged), bool(report.local)
    if tagged == device.tagged and local == device.local:
        return False
    if tagged != device.tagged:
        ctx.note("tag", f"{name} is {'tagged' if tagged else 'no longer tagged'} at the device")
    if local != device.local:
        ctx.note("local", f"{name} is under {'local' if local else 'remote'} control")
    device.tagged, device.local = tagged, local
    return True
