"""What devices report, whichever wire carries it: from a site's raw points to checked events."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from statistics import fmean
from typing import Any, Literal, get_args

from ..agent.control.effects import Command
from ..agent.control.events import CommandResult, Direction, SettingReport, SwitchReport
from ..agent.grid.model import Grid
from ..agent.grid.state import Device, DeviceKind, Setting

Report = SwitchReport | SettingReport
Action = Literal["open", "close", "reset", "set"]

ACTIONS: tuple[Action, ...] = get_args(Action)
KINDS: tuple[DeviceKind, ...] = get_args(DeviceKind)
SETTING_FIELDS: dict[DeviceKind, tuple[str, ...]] = {
    "tap": ("position",),
    "capacitor": ("position",),
    "generator": ("p_kw", "q_kvar"),
    "load": ("shed",),
}
"""The first of each must be in every report."""

FLAG_POINTS = (
    *("closed", "opened", "fault", "trip_target", "forward", "reverse", "lockout"),
    *("tagged", "local", "load_shed", "connected", "healthy"),
)
NEEDED_POINTS = ("closed", "opened", "tagged", "local", "load_shed", "healthy", "connected")
"""A tag of bad quality must not read as no tag, so with one of these bad there is no report."""
NUMBER_POINTS = ("v_pu", "v_kv", "i_a", "p_kw", "q_kvar", "power_factor", "position", "shed")

_LARGEST = 1e12
_LARGEST_TIMESTAMP = 1e20
_DIRECTIONS: dict[object, Direction] = {
    **dict.fromkeys(("forward", "forwards", "fwd", "fw", "f", "positive", "pos", "+", "+1", "1", 1), "forward"),
    **dict.fromkeys(("reverse", "reversed", "rev", "r", "backward", "backwards", "back", "bwd"), "reverse"),
    **dict.fromkeys(("negative", "neg", "-", "-1", -1), "reverse"),
}
_ACROSS_PHASES: dict[str, Callable[[list[Any]], object]] = {
    **dict.fromkeys(FLAG_POINTS, any),
    **dict.fromkeys(("healthy", "connected"), all),
    **dict.fromkeys(NUMBER_POINTS, fmean),
    **dict.fromkeys(("p_kw", "q_kvar"), sum),
    "i_a": max,
}


class Dropped(Exception):
    """A reading that is not passed on. It is counted under `cause`; `detail` is for commissioning."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


def field_devices(grid: Grid) -> list[Device]:
    """All that may report, whether or not the agent may command it."""
    return [
        *(Device("switch", name) for name in grid.switches),
        *(Device("tap", name) for name, branch in grid.branches.items() if branch.tap),
        *(Device("capacitor", name) for name in grid.capacitors),
        *(Device("generator", name) for name in grid.generators),
        *(device for device in grid.controls() if device.kind == "load"),
    ]


def state_point(kind: DeviceKind) -> str:
    """The point without which there is no report."""
    return "closed" if kind == "switch" else SETTING_FIELDS[kind][0]


def nominal_kv(grid: Grid, device: Device) -> float:
    return grid.node_kv[grid.switch_nodes[device.id][0]] if device.kind == "switch" else grid.network.base_kv


def device_of(report: Report) -> Device:
    return Device("switch", report.switch) if isinstance(report, SwitchReport) else report.device


def fields_of(report: Report) -> dict[str, Any]:
    """What the device says, as a state message holds it."""
    said = vars(report) if isinstance(report, SwitchReport) else vars(report) | vars(report.setting)
    return {k: v for k, v in said.items() if v is not None and k not in ("at", "switch", "device", "setting")}


def unsent(command: Command, reason: str) -> CommandResult:
    """A link's own answer to a command that never left, and might later."""
    return CommandResult(time.time(), command.device, command.id, ok=False, reason=f"not sent: {reason}", unsent=True)


def refused(command: Command, reason: str) -> CommandResult:
    """For a command that the device turned down or can never be given, so that sending it again is of no use."""
    return CommandResult(time.time(), command.device, command.id, ok=False, reason=reason)


def turned_round(point: str, value: float | None) -> tuple[str, float | None]:
    """For a device whose own forward is towards the switch's bus."""
    if point in ("p_kw", "q_kvar") and value is not None:
        return point, -value
    return {"forward": "reverse", "reverse": "forward"}.get(point, point), value


def merge_points(readings: Iterable[tuple[str, float | None]], kv: float) -> dict[str, object]:
    """The fields of a state message. A point may come once for each phase; None is a reading that is missing."""
    phases: dict[str, list[float | None]] = {}
    for point, value in readings:
        phases.setdefault(point, []).append(value)
    poles = {*phases.pop("closed", ()), *(None if on is None else not on for on in phases.pop("opened", ()))}
    if len(poles) > 1 or None in poles:
        raise Dropped("no_position", "its position is missing, or its contacts disagree")
    fields: dict[str, Any] = {"closed": poles.pop()} if poles else {}
    for point, values in phases.items():
        merge = _ACROSS_PHASES[point]
        # One phase is enough to say that there is a fault, or no health, but it takes all of them to deny it.
        if None not in values or (merge is any and any(values)) or (merge is all and False in values):
            fields[point] = merge(values)
    if not fields.pop("healthy", True):
        raise Dropped("unhealthy", "it says that its readings are not valid")
    if "v_kv" in fields:
        fields["v_pu"] = fields.pop("v_kv") / kv
    forward, reverse = fields.pop("forward", None), fields.pop("reverse", None)
    both_clear = (forward, reverse) == (False, False) and "trip_target" not in phases
    if "fault" not in phases and (forward or reverse or both_clear):
        fields["fault"] = bool(forward or reverse)
    # A relay that did not trip may have passed fault current all the same, so a clear target says nothing.
    if fields.pop("trip_target", None):
        fields["fault"] = True
    if fields.get("fault") and bool(forward) != bool(reverse):
        fields["direction"] = "forward" if forward else "reverse"
    return fields


def report_from(device: Device, at: float, fields: Mapping[str, object]) -> Report:
    """Raises `Dropped` unless every known field is sound. Other fields are passed over."""
    required = state_point(device.kind)
    if fields.get(required) is None:
        raise Dropped("junk", f"{required} is missing")
    ts = timestamp_in(fields)
    tagged, local = flag_in(fields, "tagged"), flag_in(fields, "local")
    if device.kind != "switch":
        setting = setting_from(device.kind, fields)
        return SettingReport(at, device, setting, ts, flag_in(fields, "connected"), tagged, local)
    v_pu, i_a = number_in(fields, "v_pu"), number_in(fields, "i_a")
    return SwitchReport(
        at=at,
        switch=device.id,
        closed=bool(flag_in(fields, "closed")),
        ts=ts,
        fault=flag_in(fields, "fault"),
        direction=direction_from(fields.get("direction")),
        lockout=flag_in(fields, "lockout"),
        tagged=tagged,
        local=local,
        # Noise takes a dead line's readings just below zero, and some meters sign their current.
        v_pu=None if v_pu is None else max(v_pu, 0.0),
        i_a=None if i_a is None else abs(i_a),
        p_kw=number_in(fields, "p_kw"),
        q_kvar=number_in(fields, "q_kvar"),
        power_factor=number_in(fields, "power_factor"),
        load_shed=flag_in(fields, "load_shed"),
    )


def setting_from(kind: DeviceKind, fields: Mapping[str, object]) -> Setting:
    value = number_in(fields, state_point(kind))
    if value is None:
        raise Dropped("junk", f"{state_point(kind)} is missing")
    if kind == "generator":
        return Setting(p_kw=value, q_kvar=number_in(fields, "q_kvar"))
    if kind == "load":
        if not 0 <= value <= 1:
            raise Dropped("junk", f"shed is {value:g}, which is not a share from 0 to 1")
        return Setting(shed=value)
    if not value.is_integer():
        raise Dropped("junk", f"position is {value:g}, which is not a whole number")
    return Setting(position=int(value))


def direction_from(value: object) -> Direction | None:
    """A spelling that is not known says nothing, and the flag still counts."""
    if isinstance(value, str):
        return _DIRECTIONS.get(value.strip().lower())
    return _DIRECTIONS.get(value) if type(value) in (int, float) else None


def flag_in(fields: Mapping[str, object], name: str) -> bool | None:
    value = fields.get(name)
    if value is None or isinstance(value, bool):
        return value
    if value in (0, 1):
        return bool(value)
    raise Dropped("junk", f"{name} is not true or false")


def timestamp_in(fields: Mapping[str, object]) -> float | None:
    return number_in(fields, "ts", _LARGEST_TIMESTAMP)


def number_in(fields: Mapping[str, object], name: str, largest: float = _LARGEST) -> float | None:
    value = fields.get(name)
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise Dropped("junk", f"{name} is not a number")
    if -largest <= value <= largest:
        return float(value)
    if isinstance(value, float) and not math.isfinite(value):
        raise Dropped("non_finite", f"{name} is not finite")
    raise Dropped("junk", f"{name} is too large to be a reading")
