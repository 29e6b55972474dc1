"""A pandapower transformer's tap changer."""

from .draft import Draft, Fields
from .pandapower_frames import Record


def read_tap(record: Record, draft: Draft) -> Fields | None:
    if record.flag("tap_dependency_table") or record.flag("tap_dependent_impedance"):
        raise record.error("tap_dependency_table", "a ratio or impedance from a table cannot be represented")
    if record.optional("tap2_pos") is not None:
        if record.optional("tap2_pos") != record.optional("tap2_neutral"):
            raise record.error("tap2_pos", "a second tap changer off its neutral position cannot be represented")
        draft.leave_out("second tap changers, which are at neutral", str(record))
    side = {"hv": "from", "lv": "to"}.get(record.text("tap_side") or "")
    if side is None or record.optional("tap_pos") is None or record.optional("tap_neutral") is None:
        return None
    neutral, position = record.whole("tap_neutral"), record.whole("tap_pos")
    # Before pandapower 3, every tap changer acted, and one column marked the phase shifters.
    older_type = "Ideal" if record.flag("tap_phase_shifter") else "Ratio"
    changer = record.text("tap_changer_type") if "tap_changer_type" in record.cells else older_type
    if changer is None and position != neutral:
        draft.assume("a tap with no tap_changer_type is at neutral, since pandapower ignores it", str(record))
        position = neutral
    if changer not in (None, "Ratio", "Symmetrical") or record.optional("tap_step_degree"):
        if position != neutral:
            raise record.error("tap_pos", "a phase-shifting tap off its neutral position cannot be represented")
        draft.leave_out("phase-shifting tap changers, which are at neutral", str(record))
        return None
    if (step_percent := record.optional("tap_step_percent")) is None:
        return None
    ends = [record.whole(column) for column in ("tap_min", "tap_max") if record.optional(column) is not None]
    return {
        "step_percent": step_percent,
        "min": min([position, *ends]),
        "max": max([position, *ends]),
        "position": position,
        "neutral": neutral,
        "side": side,
        "controllable": record.flag("oltc"),
    }
