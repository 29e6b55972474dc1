"""Readings held against each other, and against the model's power flow with the switches as they report."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ...agent.control.events import SettingReport, SwitchReport
from ...agent.grid.flow.powerflow import Flow, power_flow
from ...agent.grid.model import Grid
from ...agent.grid.state import Device, State
from ...agent.grid.topology import trace
from ..points import Report
from .findings import DoctorFinding

_SQRT3 = math.sqrt(3)
_DEAD_PU, _LIVE_PU = 0.02, 0.5
_VOLTAGE_MISMATCH = 1.3
_NOISE_A = 2.0
_OWN_MISMATCH = 1.35
# Real load is anywhere from a small share of the model's to well above it, so only a gross miss counts.
_LEAST_SHARE, _MOST_SHARE = 0.125, 2.5
_USUAL_SLIPS = {
    1.73: "phase-to-neutral for line-to-line, or the reverse",
    3.0: "one phase for all three, or the reverse",
    **{10.0**power: "a wrong scale or unit" for power in range(1, 7)},
}


def model_findings(grid: Grid, reports: Mapping[Device, Report]) -> Iterator[DoctorFinding]:
    state = grid.normal
    for device, report in reports.items():
        if isinstance(report, SwitchReport):
            # One inverted contact must not make every reading beyond it look wrong.
            state = state.switched(device.id, closed=report.closed or _carries_current(grid, report))
            yield from _position(grid, device, report)
        elif cause := _out_of_range(grid, report):
            yield DoctorFinding("error", "mis_scaled", device, cause)
        else:
            state = _with_setting(state, report)
    if loops := trace(grid, state).loops:
        text = "the reported positions make a closed loop through it; the agent needs a radial network"
        yield from (DoctorFinding("error", "at_odds", Device("switch", name), text) for name in loops)
    flow = power_flow(grid, state)
    if flow is None:
        yield DoctorFinding("error", "at_odds", grid.name, "the model has no power flow with the positions as reported")
        return
    for device, report in reports.items():
        if isinstance(report, SwitchReport):
            yield from _voltage(flow, device, report)
            yield from _loading(flow, device, report)


def _with_setting(state: State, report: SettingReport) -> State:
    if report.connected is False and report.device.kind == "generator":
        return replace(state, tripped_generators=state.tripped_generators | {report.device.id})
    return state.adjusted(report.device, report.setting)


def _out_of_range(grid: Grid, report: SettingReport) -> str | None:
    (kind, name), setting = report.device, report.setting
    if kind == "generator":
        generator = grid.generators[name]
        most_kw = max(*map(abs, generator.p_range_kw), abs(generator.p_kw), 1.0)
        if abs(setting.p_kw or 0) > _MOST_SHARE * most_kw:
            return f"p_kw is {setting.p_kw:g}, and the network gives it {most_kw:g} kW at the most"
    elif setting.position is not None:
        tap = grid.branches[name].tap if kind == "tap" else None
        lowest, highest = (tap.min, tap.max) if tap else (0, grid.capacitors[name].steps)
        if not lowest <= setting.position <= highest:
            return f"position is {setting.position}, and the network allows {lowest} to {highest}"
    return None


def _kva_per_ampere(grid: Grid, switch: str) -> float:
    return _SQRT3 * grid.node_kv[grid.switch_nodes[switch][0]]


def _carries_current(grid: Grid, report: SwitchReport) -> bool:
    from_power_a = math.hypot(report.p_kw or 0, report.q_kvar or 0) / _kva_per_ampere(grid, report.switch)
    return max(report.i_a or 0, from_power_a) > _NOISE_A


def _position(grid: Grid, device: Device, report: SwitchReport) -> Iterator[DoctorFinding]:
    if not report.closed and _carries_current(grid, report):
        yield DoctorFinding(
            "error", "at_odds", device, "it reads open and carries current; its position may need inverting"
        )
    elif report.closed != grid.switches[device.id].closed:
        now, normally = ("closed", "open") if report.closed else ("open", "closed")
        yield DoctorFinding("warning", "at_odds", device, f"it is {now}, and normally {normally}")


def _voltage(flow: Flow, device: Device, report: SwitchReport) -> Iterator[DoctorFinding]:
    v_pu, expected = report.v_pu, flow.v_pu.get(flow.grid.switches[device.id].bus)
    if v_pu is None:
        return
    if expected is None:
        if v_pu > _LIVE_PU:
            text = f"v_pu is {v_pu:.3g} at a bus that the reported positions leave dead; is it on the other side?"
            yield DoctorFinding("error", "at_odds", device, text)
    elif v_pu < _DEAD_PU and not _carries_current(flow.grid, report):
        text = f"v_pu is {v_pu:.3g} at a bus that should be live; check its supply, scale and word order"
        yield DoctorFinding("error", "at_odds", device, text)
    elif not 1 / _VOLTAGE_MISMATCH <= v_pu / expected <= _VOLTAGE_MISMATCH:
        text = f"v_pu is {v_pu:.4g}, and the model gives {expected:.3f}{_slip(v_pu / expected)}"
        yield DoctorFinding("error", "mis_scaled", device, text)


def _loading(flow: Flow, device: Device, report: SwitchReport) -> Iterator[DoctorFinding]:
    per_ampere = _kva_per_ampere(flow.grid, device.id)
    expected_kva, expected_a = flow.switch_kva.get(device.id, 0j), flow.switch_a(device.id)
    if report.power_factor is not None and abs(report.power_factor) > 1.01:
        yield DoctorFinding("error", "mis_scaled", device, f"power_factor is {report.power_factor:g}, which is above 1")
    if report.i_a is not None and report.p_kw is not None and report.q_kvar is not None:
        from_power_a = math.hypot(report.p_kw, report.q_kvar) / per_ampere
        smaller, larger = sorted((report.i_a, from_power_a))
        if larger > _OWN_MISMATCH * smaller + _NOISE_A:
            text = f"i_a is {report.i_a:.4g}, its own p_kw and q_kvar make it {from_power_a:.4g}"
            slip = _slip(smaller / larger)
            yield DoctorFinding("error", "mis_scaled", device, f"{text}, and the model gives {expected_a:.4g}{slip}")
            return
    noise_kw = _NOISE_A * per_ampere
    for name, value, expected, noise in (
        ("i_a", report.i_a, expected_a, _NOISE_A),
        ("p_kw", report.p_kw, expected_kva.real, noise_kw),
    ):
        if value is None:
            continue
        too_high = abs(value) > _MOST_SHARE * abs(expected) + noise
        if too_high or abs(value) < _LEAST_SHARE * (abs(expected) - noise):
            text = f"{name} is {value:.4g}, and the model gives {expected:.4g}"
            if abs(expected) <= noise / 100:
                yield DoctorFinding("warning", "at_odds", device, f"{text}: the model has no load beyond it")
            else:
                gross = value != 0 and not _LEAST_SHARE / 4 < abs(value / expected) < _MOST_SHARE * 2
                yield DoctorFinding(
                    "error" if gross else "warning", "mis_scaled", device, text + _slip(value / expected)
                )
            break
    if report.p_kw and report.p_kw * expected_kva.real < 0 and min(abs(report.p_kw), abs(expected_kva.real)) > noise_kw:
        text = f"p_kw is {report.p_kw:.4g}, and the model gives {expected_kva.real:.4g}; it may need `reversed`"
        yield DoctorFinding("warning" if flow.grid.generators else "error", "at_odds", device, text)


def _slip(ratio: float) -> str:
    factor = max(abs(ratio), 1 / abs(ratio)) if ratio else math.inf
    for usual, cause in _USUAL_SLIPS.items():
        if abs(factor / usual - 1) < 0.15:
            return f": a factor of about {usual:,.7g}, as from {cause}"
    return ": check its scale, type and word order"
