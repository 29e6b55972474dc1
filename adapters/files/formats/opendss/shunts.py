"""Loads, generators, and capacitors and reactors to earth."""

from collections.abc import Iterator
from typing import Any

from ..draft import Fields
from .model import ROOT_3, DssModel, Record, is_series, is_yes, letters, siemens, tidy

_SHARES: dict[int, Fields] = {
    2: {"p_z_share": 1.0, "q_z_share": 1.0},
    3: {"q_z_share": 1.0},
    5: {"p_i_share": 1.0, "q_i_share": 1.0},
    7: {"q_z_share": 1.0},
}
"""By OpenDSS's model number."""
_EXPONENTIAL, _ZIP = 4, 8
_LEAST_V_MIN_PU = 0.51
_SENSES = {"voltage": "v_pu", "kvar": "kvar", "current": "i_a"}
_GENERATION = (
    "generators, PV and storage keep the output that was solved, hold no voltage, trip when de-energised,"
    " and may or may not return"
)


def _connections(record: Record) -> list[Fields]:
    """One, or else one for each leg where they make no ordinary wye or delta."""
    count, (bus, nodes) = record["phases"], record["terminals"][0]
    if record["conn"].startswith(("d", "ll")):
        legs = [(nodes[place], nodes[(place + 1) % len(nodes)]) for place in range(count)]
        if count == 3 and len(letters(nodes).replace("n", "")) == 3:
            return [{"bus": bus, "phases": letters(nodes), "connection": "delta"}]
    else:
        returns = record["terminals"][1][1] if record["terminals"][1:] else [nodes[count]] * count
        legs = list(zip(nodes, returns, strict=False))
        if len(set(returns)) == 1 and not 0 < returns[0] <= 3 and all(0 < node <= 3 for node in nodes[:count]):
            return [{"bus": bus, "phases": letters([*nodes[:count], returns[0]])}]
    each = ("".join(sorted(letters(leg), key="n".__eq__)) for leg in legs)
    return [
        {"bus": bus, "phases": ends, "connection": "delta" if ends[1:] and "n" not in ends else None} for ends in each
    ]


def _parts(model: DssModel, record: Record, table: str) -> Iterator[tuple[Fields, float]]:
    """Each with its share of the power."""
    name, connections = model.id_of(record, table), _connections(record)
    for number, fields in enumerate(connections, 1):
        yield {"id": f"{name}-{number}" if connections[1:] else name} | fields, 1 / len(connections)


def _connected(model: DssModel, *kinds: str) -> Iterator[Record]:
    """Those whose every phase can be supplied."""
    for record in model.in_service(*kinds, series=False):
        bus, nodes = record["terminals"][0]
        volts = [model.survey["volts"].get(f"{bus}.{node}", 0.0) for node in nodes if 0 < node <= 3]
        dead = [v < 100 * model.kv[bus] for v in volts]
        if any(dead) and any(model.survey["volts"].get(f"{bus}.{n}", 0.0) > 300 * model.kv[bus] for n in (1, 2, 3)):
            model.draft.leave_out("what is on a phase that its bus does not have", model.title(record))
        elif record["kind"] != "capacitor" and any(map(any, record["open"])):
            model.draft.leave_out("what is open and is no line", model.title(record))
        else:
            yield record


def add_loads(model: DssModel) -> None:
    for record in _connected(model, "load"):
        factor = model.survey["load_factor"] if record["status"].startswith("v") else 1.0
        between_phases = record["phases"] == 1 or record["conn"].startswith(("d", "ll"))
        shares, exponents = _law(model, record)
        low = max(record["vminpu"], _LEAST_V_MIN_PU)
        response = {"kv": tidy(record["kv"] / (1 if between_phases else ROOT_3)), **exponents}
        response |= {"v_min_pu": low, "v_max_pu": min(max(record["vmaxpu"], low), 2.0)}
        for number, (fields, share) in enumerate(_parts(model, record, "loads")):
            power = {"p_kw": record["kw"] * factor * share, "q_kvar": tidy(record["kvar"] * factor * share)}
            customers = {"customers": 0 if number else int(record["numcust"])}
            model.draft.add("loads", fields | power | customers | shares | {"response": response})
    if any(not record["status"].startswith("f") for record in model.all("load")):
        model.draft.assume("loads are as in one snapshot, with no load shapes")


def _law(model: DssModel, record: Record) -> tuple[Fields, Fields]:
    """Its shares of constant impedance and current, and its exponents."""
    if record["model"] == _EXPONENTIAL:
        return {}, {"p_exponent": record["cvrwatts"], "q_exponent": record["cvrvars"]}
    if record["model"] != _ZIP:
        return _SHARES.get(int(record["model"]), {}), {}
    p_z, p_i, p_p, q_z, q_i, q_p = parts = record["zipv"][:6]
    if all(0 <= part <= 1 for part in parts) and abs(p_z + p_i + p_p - 1) + abs(q_z + q_i + q_p - 1) < 1e-9:
        return {"p_z_share": p_z, "p_i_share": p_i, "q_z_share": q_z, "q_i_share": q_i}, {}
    model.draft.assume("ZIP loads with shares outside 0 to 1 follow the exponents of the same slope", record["name"])
    return {}, {"p_exponent": min(max(2 * p_z + p_i, -10), 10.0), "q_exponent": min(max(2 * q_z + q_i, -10), 10.0)}


def add_generators(model: DssModel) -> None:
    for record in _connected(model, "generator", "pvsystem", "storage"):
        given = -complex(*record["drawn_kva"])
        is_storage = record["kind"] == "storage"
        for fields, share in _parts(model, record, "generators"):
            p_kw = round(given.real * share, 4) + 0.0
            power = {"p_kw": p_kw if is_storage else max(p_kw, 0.0), "q_kvar": round(given.imag * share, 4) + 0.0}
            model.draft.add("generators", fields | power | {"may_stay_off": True, "storage": is_storage or None})
            model.draft.assume(_GENERATION, fields["id"])


def add_capacitors(model: DssModel) -> None:
    controls = {control["capacitor"]: control for control in model.all("capcontrol") if control["enabled"]}
    wired = {
        (bus, node) for r in model.survey["elements"] if is_series(r) for bus, nodes in r["terminals"] for node in nodes
    }
    for record in _connected(model, "capacitor", "reactor"):
        (bus, nodes), admittance = record["terminals"][0], siemens(record)
        if letters(nodes) == "n":
            ohm = 1 / admittance[0, 0]
            model.buses[bus]["earthing"] = {"r_ohm": tidy(max(ohm.real, 0.0)), "x_ohm": tidy(ohm.imag)}
            continue
        is_ring = record["conn"].startswith(("d", "ll")) and record["phases"] > 1
        per_leg = -admittance[0, 1] if is_ring else admittance[0, 0]
        steps = len(states := record.get("states", [1]))
        for fields, share in _parts(model, record, "capacitors"):
            leg_kv = model.kv[bus] / (1 if fields.get("connection") else ROOT_3)
            kva = per_leg * leg_kv**2 * 1000 * record["phases"] * share / max(sum(states), 1)
            if fields["phases"].endswith("n") and (bus, record["terminals"][-1][1][-1]) not in wired:
                fields |= {"phases": fields["phases"][:-1], "connection": "delta"}  # a floating star acts as a delta
            position = 0 if model.is_open(record) else sum(states)
            sizes = {"step_kvar": tidy(kva.imag), "step_kw": tidy(max(round(kva.real, 6), 0.0)), "steps": steps}
            control = controls.get(record["name"]) if record["kind"] == "capacitor" else None
            fixed = {"position": position, "controllable": False, "control": control and _control(model, control)}
            model.draft.add("capacitors", fields | sizes | fixed)


def _control(model: DssModel, control: Record) -> Fields | None:
    kind, _, name = control["element"].partition(".")
    watched: Any = next((record for record in model.all(kind) if record["name"] == name), None)
    senses, line = (
        _SENSES.get(control["type"]),
        model.ids.get(control["element"]) if watched and is_series(watched) else None,
    )
    on, off = control["onsetting"], control["offsetting"]
    is_sound = senses and watched and (line or senses == "v_pu") and (on < off if senses == "v_pu" else on > off)
    if not (is_sound and model.survey["controls_act"]):
        text = "capacitor controls that are off, or go by neither voltage, kvar nor current; their banks stay as solved"
        model.draft.leave_out(text, control["name"])
        return None
    bus, nodes = watched["terminals"][int(control["terminal"]) - 1]
    per_volt = control["ptratio"] * ROOT_3 / 1000 / model.kv[bus]
    scale = {"v_pu": per_volt, "i_a": control["ctratio"]}.get(senses or "", 1.0)
    number = control["ctphase" if senses == "i_a" else "ptphase"]
    phase = letters(nodes)[int(number) - 1 : int(number)] if number.isdecimal() else ""
    fields = {"senses": senses, "on": tidy(on * scale), "off": tidy(off * scale), "line": line, "bus": bus}
    fields |= {"phase": phase or None, "delay_s": control["delay"]}
    if is_yes(control["voltoverride"]) and senses != "v_pu":
        fields |= {
            "v_min_pu": min(tidy(control["vmin"] * per_volt), 2.0),
            "v_max_pu": min(tidy(control["vmax"] * per_volt), 2.0),
        }
    return fields
