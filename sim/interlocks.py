"""What a device refuses to do. None of this is shared with the agent's rules, so that a mistake there shows."""

import math

from ..agent.grid.flow.powerflow import Flow
from ..agent.grid.model import Grid
from ..agent.grid.state import Device, Setting

_SLACK = 1e-4
_NO_CURRENT_A = 1e-5


def over_rating(grid: Grid, switch: str, closed_flow: Flow | None, tolerance: float) -> str:
    """Why the switch cannot make or break what flows through it when closed, or nothing."""
    element = grid.switches[switch]
    if closed_flow is None:
        return "" if element.has_relay else "the voltage has collapsed, so the current is beyond its rating"
    i_a = closed_flow.switch_a(switch)
    if i_a <= element.rating_a * (1 + tolerance + _SLACK) + _NO_CURRENT_A:
        return ""
    return f"{i_a:.1f} A is beyond its rating of {element.rating_a:g} A"


def out_of_range(grid: Grid, device: Device, setting: Setting | None) -> str:
    """Why the device cannot take the setting, or nothing."""
    setting = setting or Setting()
    fits = False
    if device.kind == "tap" and (tap := grid.branches[device.id].tap):
        fits = tap.controllable and _within(setting.position, tap.min, tap.max)
    elif device.kind == "capacitor":
        bank = grid.capacitors[device.id]
        fits = bank.controllable and _within(setting.position, 0, bank.steps)
    elif device.kind == "load":
        load = grid.loads[device.id]
        fits = _within(setting.shed, 0, load.sheddable) or (load.breaker and setting.shed == 1)
    elif device.kind == "generator" and (unit := grid.generators[device.id]).dispatchable:
        q_kvar = setting.q_kvar or 0.0
        fits = (
            _within(setting.p_kw, *unit.p_range_kw)
            and _within(q_kvar, *unit.q_range_kvar)
            and _within(math.hypot(setting.p_kw or 0.0, q_kvar), 0, unit.s_max_kva or math.inf)
        )
    return "" if fits else "the setting is outside its range"


def _within(value: float | None, least: float, most: float) -> bool:
    # The slack lets a value pass that a register has rounded.
    return value is not None and least - _SLACK * abs(least) <= value <= most + _SLACK * abs(most)
