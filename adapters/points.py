"""What devices report, whichever wire carries it: from a site's raw points to checked events."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any, Literal, get_args

from ..agent.control.effects import Command
from ..agent.control.events import CommandResult, Direction, PoleReport, SettingReport, SwitchReport, assembled
from ..agent.control.outbox import switch
from ..agent.grid.model import Grid
from ..agent.grid.phases.keys import PHASES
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

POLE_FLAGS, POLE_NUMBERS = ("closed", "fault"), ("v_pu", "i_a", "p_kw", "q_kvar")
"""In a state message each may be by phase."""
POLE_POINTS = (*POLE_FLAGS, *POLE_NUMBERS, "opened", "trip_target", "forward", "reverse", "v_kv")

_PHASE_WORDS = {word: phase for n, phase in enumerate(PHASES, 1) for word in (phase, f"{n}", f"l{n}")}
_LARGEST = 1e12
_LARGEST_TIMESTAMP = 1e20
_NOTHING_SAID = vars(SwitchReport(0.0, "", closed=False))
_SWITCH_FLAGS = frozenset({"closed", "fault", "lockout", "tagged", "local", "load_shed"})
_LEAST_READINGS = {"v_pu": 0.0, "i_a": 0.0} | dict.fromkeys(("ts", "p_kw", "q_kvar", "power_factor"), -_LARGEST)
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
        *map(switch, grid.switches),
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
    fields = {k: v for k, v in said.items() if v is not None and k not in ("at", "switch", "device", "setting")}
    if poles := fields.pop("poles", None):
        fields["phases"] = {
            p.phase: {k: v for k, v in vars(p).items() if v is not None and k != "phase"} for p in poles
        }
    return fields


def phase_named(text: object) -> str:
    """As `a`, `1` or `L1`. Any other word, such as `N` or `total`, names none."""
    return _PHASE_WORDS.get(str(text).strip().lower(), "")


def on_phase(point: str, phase: str) -> str:
    return f"{point}.{phase}" if phase else point


def unsent(command: Command, reason: str) -> CommandResult:
    """A link's own answer to a command that never left, and might later."""
    return CommandResult(time.time(), command.device, command.id, ok=False, reason=f"not sent: {reason}", unsent=True)


def refused(command: Command, reason: str) -> CommandResult:
    """For a command that the device turned down or can never be given, so that sending it again is of no use."""
    return CommandResult(time.time(), command.device, command.id, ok=False, reason=reason)


def turned_round(point: str, value: float | None) -> tuple[str, float | None]:
    """For a device whose own forward is towards the switch's bus."""
    name, _, phase = point.partition(".")
    if name in ("p_kw", "q_kvar") and value is not None:
        return point, -value
    return on_phase({"forward": "reverse", "reverse": "forward"}.get(name, name), phase), value


def merge_points(readings: Iterable[tuple[str, float | None]], kv: float) -> dict[str, object]:
    """The fields of a state message. A point may come once for each phase, named as by `on_phase` or not at all.

    None is a reading that is missing.
    """
    by_phase: dict[str, dict[str, list[float | None]]] = {"": {}}
    for point, value in readings:
        name, _, phase = point.partition(".")
        by_phase.setdefault(phase, {}).setdefault(name, []).append(value)
    whole = by_phase.pop("")
    for contact in ("closed", "opened"):
        # Three contacts that disagree are three poles. Two are one pole's, and one of them is wrong.
        if len(contacts := whole.get(contact, [])) == len(PHASES) and len(set(contacts)) > 1:
            for phase, value in zip(PHASES, whole.pop(contact), strict=True):
                by_phase.setdefault(phase, {})[contact] = [value]
    if not by_phase:
        return _merged(whole, kv)
    on_any: dict[str, list[float | None]] = {}
    for name, values in (item for points in by_phase.values() for item in points.items()):
        on_any.setdefault(name, []).extend(values)
    flags = {name: [*whole.get(name, ()), *values] for name, values in on_any.items() if name in FLAG_POINTS}
    together = on_any | whole | flags | {contact: whole.get(contact, []) for contact in ("closed", "opened")}
    return _merged(together, kv) | {
        "phases": {phase: _merged(points, kv) for phase, points in sorted(by_phase.items())}
    }


def _merged(phases: dict[str, list[float | None]], kv: float) -> dict[str, object]:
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
    if device.kind == "switch" and _needs_no_conversion(fields):
        return assembled(SwitchReport, {**_NOTHING_SAID, **fields, "at": at, "switch": device.id})
    required, poles = state_point(device.kind), _poles_in(fields) if device.kind == "switch" else ()
    fields = _with_totals(fields, poles) if poles else fields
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
        poles=poles or None,
    )


def _needs_no_conversion(fields: Mapping[str, object]) -> bool:
    """Most messages hold only flags and plain readings, and can be taken as they are in half the time."""
    for name, value in fields.items():
        if type(value) is bool:
            if name not in _SWITCH_FLAGS:
                return False
        elif type(value) is not float or not _LEAST_READINGS.get(name, math.inf) <= value <= _LARGEST:
            return False
    return "closed" in fields


def _poles_in(fields: Mapping[str, object]) -> tuple[PoleReport, ...]:
    """From `phases`, and from any field that is a list of three or an object by phase."""
    stated = fields.get("phases")
    by_field = [
        (name, fields[name]) for name in (*POLE_FLAGS, *POLE_NUMBERS) if isinstance(fields.get(name), list | dict)
    ]
    if not (by_field or isinstance(stated, dict)):
        return ()
    found: dict[str, dict[str, object]] = {}
    if isinstance(stated, dict):
        for word, said in stated.items():
            if not isinstance(said, dict):
                raise Dropped("junk", "phases should hold an object for each phase")
            found.setdefault(phase_named(word), {}).update(said)
    for name, values in by_field:
        if not values or (isinstance(values, list) and len(values) != len(PHASES)):
            raise Dropped("junk", f"{name} should have a value for each of three phases")
        named = zip(PHASES, values, strict=True) if isinstance(values, list) else values.items()  # type: ignore[attr-defined]
        for word, value in named:
            found.setdefault(phase_named(word), {})[name] = value
            if not phase_named(word) and name == "closed":
                raise Dropped("junk", "closed has a phase that is not a, b or c")
    return tuple(_pole(phase, found[phase]) for phase in PHASES if phase in found)


def _flags_earth(fields: Mapping[str, object]) -> bool:
    """A flag under any other name than a phase's, such as `n` or `ground`."""
    flags, phases = fields.get("fault"), fields.get("phases")
    found = list(flags.values()) if isinstance(flags, dict) else []
    found += (said.get("fault") for said in phases.values()) if isinstance(phases, dict) else ()
    return any(flag in (True, 1) for flag in found)


def _pole(phase: str, fields: Mapping[str, object]) -> PoleReport:
    v_pu, i_a, p_kw, q_kvar = (number_in(fields, name) for name in POLE_NUMBERS)
    readings = None if v_pu is None else max(v_pu, 0.0), None if i_a is None else abs(i_a), p_kw, q_kvar
    return PoleReport(phase, flag_in(fields, "closed"), flag_in(fields, "fault"), *readings)


def _with_totals(fields: Mapping[str, object], poles: Sequence[PoleReport]) -> dict[str, object]:
    """What the message does not say of the whole switch follows from its phases."""
    whole = {name: value for name, value in fields.items() if not isinstance(value, list | dict)}
    for name in POLE_NUMBERS:
        if whole.get(name) is None and None not in (values := [getattr(pole, name) for pole in poles]):
            whole[name] = _ACROSS_PHASES[name](values)
    faults = [pole.fault for pole in poles] + [True] * _flags_earth(fields)
    if any(faults) or (whole.get("fault") is None and None not in faults):
        whole["fault"] = any(faults)
    stated, positions = flag_in(whole, "closed"), {pole.closed for pole in poles}
    if stated is not None and positions == {not stated}:
        raise Dropped("no_position", "its poles contradict its position")
    if True in positions or positions == {False}:
        whole["closed"] = True in positions
    return whole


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
