"""Transformers, regulators and their controls."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from .....agent.grid.graphs import Groups
from ..draft import LEAST_MEDIUM_KV, Draft, Fields
from .model import ROOT_3, DssModel, Record, is_yes, letters, line_to_line_kv, tidy

_LEAST_X_PERCENT = 0.01
_SERVICE = "service transformers, and all on their low-voltage side, are held to no limit"


class _Side(NamedTuple):
    bus: str
    phases: str
    delta: bool
    kv: float
    """Line to line, with no tap."""
    tap: float


def add_transformers(model: DssModel) -> None:
    controls = {control["transformer"]: control for control in model.all("regcontrol") if control["enabled"]}
    for record in model.in_service("transformer"):
        control, count = controls.get(record["name"]), len(record["windings"])
        if control and not (model.survey["controls_act"] and count == 2):
            why = "of transformers with three windings" if model.survey["controls_act"] else "that the model turns off"
            model.draft.leave_out(f"regulator controls {why}, so that the taps stay as solved", control["name"])
            control = None
        sides = list(_sides(model, record))
        if any(map(any, record["open"])):
            model.draft.leave_out("what is open and is no line", model.title(record))
        elif _is_centre_tapped(record):
            _add_centre_tapped(model, record)
        elif len(sides) != count or count > 3 or len({side.bus for side in sides}) < count:
            model.refuse(record, "has windings that are connected in an unusual way")
        elif count == 3:
            _add_three_windings(model, record, sides)
        else:
            _add_two_windings(model, record, sides, control)


def _sides(model: DssModel, record: Record) -> Iterator[_Side]:
    """Each winding that is in wye or in delta."""
    count = record["phases"]
    for number, (winding, (bus, nodes)) in enumerate(zip(record["windings"], record["terminals"], strict=True)):
        delta = (winding["delta"] and count == 3) or (count == 1 and 0 < nodes[1] <= 3)
        phases = letters(nodes[:3] if delta else nodes)
        is_sound = all(0 < node <= 3 for node in nodes[:count]) and (delta or not 0 < nodes[count] <= 3)
        if is_sound and not (winding["delta"] and count == 2):
            yield _Side(bus, phases, delta, line_to_line_kv(record, number), winding["tap"])
        r_ohm, x_ohm = winding["earthing_ohm"]
        if "n" in phases and r_ohm >= 0:
            model.buses[bus]["earthing"] = {"r_ohm": r_ohm, "x_ohm": x_ohm}


def _ends(near: _Side, far: _Side) -> Fields:
    return {
        "from": near.bus,
        "to": far.bus,
        "phases": near.phases,
        "to_phases": far.phases if far.phases != near.phases else None,
    }


def _unit(record: Record, near: _Side, far: _Side, percent: complex, *, winding: int = 0) -> Fields:
    """Rated as the given winding is."""
    kva, own_kva = record["windings"][0]["kva"], record["windings"][winding]["kva"]
    normal_kva = record["normhkva"] * own_kva / kva if record["normhkva"] > 0 else own_kva
    shift = 30 * _delta_direction(record) * (far.delta - near.delta) if record["phases"] == 3 else 0
    return _ends(near, far) | {
        "connection": "delta" if near.delta else None,
        "to_connection": "delta" if far.delta else None,
        "from_kv": tidy(near.kv * near.tap),
        "to_kv": tidy(far.kv * far.tap),
        "s_kva": kva,
        "s_max_kva": tidy(normal_kva),
        "uk_percent": tidy(abs(percent)),
        "ur_percent": tidy(percent.real),
        "shift_deg": float(shift) or None,
    }


def _core(record: Record) -> Fields:
    loss = record["%noloadloss"]
    return {
        "no_load_kw": tidy(loss / 100 * record["windings"][0]["kva"]),
        "i0_percent": tidy(math.hypot(loss, record["%imag"])),
    }


def _delta_direction(record: Record) -> int:
    """1 if OpenDSS winds a delta from each phase to the next. It does so that the low side lags, unless it `leads`."""
    first, second = record["windings"][:2]
    if first["delta"] == second["delta"]:
        return 1
    high = first if first["kv"] >= second["kv"] else second
    return 1 if high["delta"] == record["leads"] else -1


def _between(record: Record) -> list[complex]:
    """The short-circuit voltages in percent: first winding to second, first to third, and second to third."""
    r = [winding["r"] for winding in record["windings"]]
    pairs = ((0, 1, "xhl"), (0, 2, "xht"), (1, 2, "xlt"))
    return [complex(r[a] + r[b], record[key]) for a, b, key in pairs if b < len(r)]


def _add_two_windings(model: DssModel, record: Record, sides: list[_Side], control: Record | None) -> None:
    fields: Fields = {"id": model.id_of(record, "spans")}
    if control:
        tapped = int(control["tapwinding"] or control["winding"]) - 1
        winding = record["windings"][tapped]
        step = (winding["max_tap"] - winding["min_tap"]) / winding["taps"]
        low, position, high = (round((winding[key] - 1) / step) for key in ("min_tap", "tap", "max_tap"))
        sides[tapped] = sides[tapped]._replace(tap=winding["tap"] / (1 + position * step))
        span = {"min": min(low, position), "max": max(high, position), "position": position}
        fields["tap"] = {"step_percent": tidy(100 * step), **span, "side": ("from", "to")[tapped]}
        fields["control"] = _control(model, control, sides[int(control["winding"]) - 1], step)
    (near, far), [percent] = sides, _between(record)
    is_plain = not (near.delta or far.delta or "n" in near.phases + far.phases or any(_core(record).values()))
    if (
        control
        and is_plain
        and math.isclose(near.kv * near.tap, far.kv * far.tap)
        and model.kv[near.bus] == model.kv[far.bus]
    ):
        kva = record["windings"][0]["kva"] * 3 / record["phases"]
        ohm = percent / 100 * (near.kv * near.tap) ** 2 * 1000 / kva
        i_max_a = record["normhkva"] / record["phases"] / (near.kv / ROOT_3)
        figures = {"r_ohm": tidy(ohm.real), "x_ohm": tidy(ohm.imag), "i_max_a": tidy(i_max_a) or None}
        model.draft.add("regulators", fields | _ends(near, far) | figures)
    else:
        model.draft.add("transformers", fields | _unit(record, near, far, percent) | _core(record))


def _control(model: DssModel, control: Record, side: _Side, step: float) -> Fields:
    bus = control["bus"].partition(".")[0]
    ratio = control["remoteptratio"] or control["ptratio"] if bus else control["ptratio"]
    per_volt = ratio / (1000 * model.kv.get(bus, model.kv[side.bus]) / (1 if side.delta else ROOT_3))
    per_ohm = 0.0 if bus else control["ptratio"] / control["ctprim"]
    if min(control["band"], control["revband"]) * per_volt < step:
        model.draft.assume("a regulator's band that is narrower than its step is one step wide", control["name"])
    place = int(control["ptphase"]) - 1 if control["ptphase"].isdecimal() else 0
    is_reversible = is_yes(control["reversible"]) and not is_yes(control["cogen"])
    unknown = {
        "vlimit": control["vlimit"],
        "ldc_z": control["ldc_z"],
        "revr and revx": is_reversible and (control["revr"] or control["revx"]),
        "ptphase=max or min": not control["ptphase"].isdecimal(),
    }
    for setting in (setting for setting, is_set in unknown.items() if is_set):
        model.draft.leave_out(f"the setting {setting} of regulator controls", control["name"])
    fields: Fields = {
        "v_pu": tidy(control["vreg"] * per_volt),
        "band_pu": tidy(max(control["band"] * per_volt, 1.000001 * step)),
        "r_ohm": tidy(control["r"] * per_ohm),
        "x_ohm": tidy(control["x"] * per_ohm),
        "phase": side.phases[place] if place else None,
        "side": "from" if control["winding"] == 1 else "to",
        "bus": bus or None,
        "delay_s": control["delay"],
    }
    if is_reversible:
        fields |= {
            "reverse": "neutral" if is_yes(control["revneutral"]) else "regulate",
            "reverse_kw": control["revthreshold"],
            "reverse_v_pu": tidy(control["revvreg"] * per_volt),
            "reverse_band_pu": tidy(max(control["revband"] * per_volt, 1.000001 * step)),
        }
    return fields


def _is_centre_tapped(record: Record) -> bool:
    if record["phases"] != 1 or len(record["terminals"]) != 3:
        return False
    (_, primary), (bus, (first, middle)), (other, (also_middle, second)) = record["terminals"]
    legs = {first, second}
    return (
        0 < primary[0] <= 3
        and bus == other
        and middle == also_middle
        and len(legs & {1, 2, 3} - {middle}) == 2
        and not 0 < middle <= 3
    )


def _add_centre_tapped(model: DssModel, record: Record) -> None:
    near, half = list(_sides(model, record))[:2]
    (_, (first, middle)), (_, (_, second)) = record["terminals"][1:]
    to_first, to_second, between = _between(record)
    fields = _unit(record, near, half._replace(phases=letters([first, second, middle])), (to_first + to_second) / 2)
    legs = {"uk_percent": tidy(abs(between)), "ur_percent": tidy(between.real)}
    fields |= {"to_phases": letters([first, second, middle]), "centre_tap": legs}
    model.draft.add("transformers", {"id": model.id_of(record, "spans")} | fields | _core(record))


def _add_three_windings(model: DssModel, record: Record, sides: list[_Side]) -> None:
    """A star of three, around a bus that stands for the core."""
    draft, name, kv = model.draft, model.id_of(record, "spans"), model.kv[sides[0].bus]
    one_two, one_three, two_three = _between(record)
    legs = (
        (one_two + one_three - two_three) / 2,
        (one_two + two_three - one_three) / 2,
        (one_three + two_three - one_two) / 2,
    )
    core = _Side(draft.add_inner_bus(f"{name}-core", kv), "abc"[: record["phases"]], False, kv, 1.0)
    draft.assume("a transformer with three windings is three, with a bus for its core", name)
    for winding, (side, percent) in enumerate(zip(sides, legs, strict=True)):
        leg, inner = f"{name}-{winding + 1}" if winding else name, core
        if percent.imag < _LEAST_X_PERCENT:  # a transformer's own reactance cannot be negative
            inner = core._replace(bus=draft.add_inner_bus(f"{leg}-inner", kv))
            base_ohm = kv**2 * 1000 / (record["windings"][0]["kva"] * 3 / record["phases"])
            x_ohm = (percent.imag - _LEAST_X_PERCENT) / 100 * base_ohm
            draft.add("lines", {"id": f"{leg}-x", **_ends(core, inner), "r_ohm": 0.0, "x_ohm": tidy(x_ohm)})
            percent = complex(percent.real, _LEAST_X_PERCENT)
        near, far = (inner, side) if winding else (side, inner)
        draft.add(
            "transformers",
            {"id": leg} | _unit(record, near, far, percent, winding=winding) | (_core(record) if winding == 1 else {}),
        )


def mark_services(draft: Draft) -> None:
    """A low-voltage network that has most of the load is no service: it is what the model is about."""
    kv = {bus["id"]: bus["kv"] for bus in draft.tables["buses"]}
    numbers, joined = {bus: number for number, bus in enumerate(kv)}, Groups()
    for span in draft.spans:
        if max(kv[span["from"]], kv[span["to"]]) <= LEAST_MEDIUM_KV:
            joined.join(numbers[span["from"]], numbers[span["to"]])
    load_kw: Counter[int] = Counter()
    for load in draft.tables["loads"]:
        load_kw[joined.find(numbers[load["bus"]])] += load["p_kw"]
    total_kw, supplied = load_kw.total(), {joined.find(numbers[source["bus"]]) for source in draft.tables["sources"]}
    for unit in draft.tables["transformers"]:
        low, high = sorted((unit["from"], unit["to"]), key=kv.__getitem__)
        part = joined.find(numbers[low])
        if kv[low] <= LEAST_MEDIUM_KV < kv[high] and load_kw[part] <= total_kw / 2 and part not in supplied:
            unit["service"] = True
            draft.assume(_SERVICE, unit["id"])
