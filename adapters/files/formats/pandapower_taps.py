"""A pandapower transformer's tap changer."""

from typing import NamedTuple

from .draft import Draft, Fields
from .pandapower_frames import FrameRow


class TapChanger(NamedTuple):
    fields: Fields
    trim: float
    """The factor on its winding's rated voltage that makes up for a position that was not whole."""

    @property
    def ratio(self) -> float:
        return self.trim * _ratio(self.fields["position"] - self.fields["neutral"], self.fields["step_percent"])


def _ratio(steps: float, step_percent: float) -> float:
    return 1 + steps * step_percent / 100


def read_tap(record: FrameRow, draft: Draft, side: str | None) -> TapChanger | None:
    """`side` is our end for the record's `tap_side`."""
    if record.flag("tap_dependency_table") or record.flag("tap_dependent_impedance"):
        raise record.error("tap_dependency_table", "a ratio or impedance from a table cannot be represented")
    if record.optional("tap2_pos") is not None:
        if record.optional("tap2_pos") != record.optional("tap2_neutral"):
            raise record.error("tap2_pos", "a second tap changer off its neutral position cannot be represented")
        draft.leave_out("second tap changers, which are at neutral", str(record))
    neutral, position = record.optional("tap_neutral"), record.optional("tap_pos")
    if side is None or neutral is None or position is None:
        if position not in (None, neutral):
            draft.leave_out("a tap_pos with no known tap_side or tap_neutral, as pandapower ignores it", str(record))
        return None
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
    steps, whole_steps = position - neutral, round(position) - round(neutral)
    if min(_ratio(steps, step_percent), _ratio(whole_steps, step_percent)) < 0.5:
        raise record.error("tap_pos", "takes the ratio below a half")
    if steps != whole_steps:
        text = "a tap between two positions is at the nearer, and its winding's rated voltage makes up the rest"
        draft.assume(text, str(record))
    ends = [round(end) for end in (position, *map(record.optional, ("tap_min", "tap_max"))) if end is not None]
    fields = {"step_percent": step_percent, "min": min(ends), "max": max(ends), "position": round(position)}
    others = {"neutral": round(neutral), "side": side, "controllable": record.flag("oltc")}
    return TapChanger(fields | others, _ratio(steps, step_percent) / _ratio(whole_steps, step_percent))
