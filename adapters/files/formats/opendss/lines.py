"""Sources, lines, and reactors and capacitors in series."""

import numpy as np

from .....agent.grid.flow.sweep import Powers, Reals
from ..draft import Fields
from .model import ROOT_3, DssModel, Record, letters, siemens, tidy

_DEFAULT_RATING_A = 400.0
_DEFAULT_RATING = "lines with no rating of their own have OpenDSS's default of 400 A, which may be far from true"


def add_sources(model: DssModel) -> None:
    for record in model.in_service("vsource"):
        (bus, nodes), (_, returns) = record["terminals"]
        size = len(nodes)
        if any(returns) or size == 2 or len(letters(nodes).replace("n", "")) != size:
            model.refuse(record, "is not a source of one or three phases with an earthed star point")
            continue
        z = np.linalg.inv(siemens(record)[:size, :size])
        mutual = (z.sum() - z.trace()) / max(size * size - size, 1)
        positive, zero = z[0, 0] - mutual, z[0, 0] + 2 * mutual
        ohms = {
            "r_ohm": max(positive.real, 0),
            "x_ohm": positive.imag,
            "r0_ohm": max(zero.real, 0),
            "x0_ohm": zero.imag,
        }
        v_pu = record["pu"] * record["basekv"] * (ROOT_3 if size == 1 else 1) / model.kv[bus]
        fields = {"bus": bus, "v_pu": tidy(v_pu), "phases": letters(nodes), "angle_deg": record["angle"] or None}
        model.draft.add("sources", fields | {"impedance": {key: tidy(round(ohm, 12)) for key, ohm in ohms.items()}})


def add_lines(model: DssModel) -> None:
    rated = set(model.survey["rated"])
    for record in model.in_service("line", "reactor", "capacitor", series=True):
        (near, near_nodes), (far, far_nodes) = record["terminals"]
        used = [place for place, nodes in enumerate(zip(near_nodes, far_nodes, strict=True)) if any(nodes)]
        if len(letters(near_nodes)) != len(used) or len(letters(far_nodes)) != len(used):
            model.refuse(record, "has a conductor that is earthed at one end only")
        elif any(map(any, record["open"])) and not model.is_open(record):
            model.refuse(record, "has some of its conductors open and others closed")
        elif record["kind"] != "line" and model.is_open(record):
            model.draft.leave_out("what is open and is no line", model.title(record))
        else:
            fields: Fields = {
                "id": model.id_of(record, "spans"),
                "from": near,
                "to": far,
                "phases": letters(near_nodes),
            }
            fields["to_phases"] = letters(far_nodes) if far_nodes != near_nodes else None
            model.draft.add("lines", fields | _impedances(siemens(record), used) | _rating(model, record, rated))


def _rating(model: DssModel, record: Record, rated: set[str]) -> Fields:
    titles = {model.title(record), f"linecode.{record.get('linecode')}", f"linegeometry.{record.get('geometry')}"}
    if record["kind"] != "line" and rated.isdisjoint(titles):
        return {}
    if record.get("normamps") == _DEFAULT_RATING_A and rated.isdisjoint(titles):
        model.draft.assume(_DEFAULT_RATING, record["name"])
    return {"i_max_a": record["normamps"]} if record.get("normamps", 0) > 0 else {}


def _impedances(admittance: Powers, used: list[int]) -> Fields:
    near, far = np.array(used), np.array(used) + len(admittance) // 2
    series = -admittance[np.ix_(near, far)]
    z, b_us = np.linalg.inv(series), (2e6 * (admittance[np.ix_(near, near)] - series).imag).round(4)
    z = z.round(8 - int(np.floor(np.log10(abs(z).max()))))
    fields: Fields = {}
    for plain, matrix, values in (
        ("r_ohm", "r_matrix_ohm", z.real),
        ("x_ohm", "x_matrix_ohm", z.imag),
        ("b_us", "b_matrix_us", b_us),
    ):
        is_plain = (values == values[0, 0] * np.eye(len(used))).all()
        fields |= {plain: tidy(values[0, 0])} if is_plain else {matrix: _to_the_diagonal(values)}
    return fields


def _to_the_diagonal(matrix: Reals) -> list[list[float]]:
    return [[tidy(value) for value in row[: place + 1]] for place, row in enumerate(matrix.tolist())]
