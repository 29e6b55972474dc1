"""A three-winding transformer, as three two-winding ones that meet at a star point."""

import math
from collections.abc import Mapping

from .draft import Draft, Fields
from .pandapower_frames import FrameRow
from .pandapower_taps import read_tap

WINDINGS = ("hv", "mv", "lv")

_LEAST_X_PERCENT = 0.01
_STAND_IN_X_PERCENT = 1.0  # next to none, at a ratio other than 1, would keep a power flow from converging
_FIXED_TAP = {"step_percent": 0.0, "min": 0, "max": 0, "controllable": False}


def add_star(record: FrameRow, draft: Draft, buses: Mapping[str, Fields]) -> dict[str, Fields]:
    """`buses` are by winding. It gives each winding's transformer, by the id of its bus."""
    draft.assume("a three-winding transformer is three two-winding ones that meet at a bus of its own", str(record))
    identity = record.identity("T3W")
    star_kv, rated_kv = buses["hv"]["kv"], record.positive("vn_hv_kv")
    star = draft.add_inner_bus(f"{identity['id']}-star", star_kv)
    share = (record.optional("max_loading_percent") or 100) / 100
    legs = {}
    for winding, z_percent in _leg_impedances(record).items():
        name, s_kva = f"{identity['id']}-{winding}", record.positive(f"sn_{winding}_mva") * 1e3
        outer, inner = ("from", "to") if winding == "hv" else ("to", "from")
        leg: Fields = identity | {"id": name, outer: buses[winding]["id"], inner: star}
        leg |= {f"{outer}_kv": record.positive(f"vn_{winding}_kv"), f"{inner}_kv": rated_kv}
        leg |= {"s_kva": s_kva, "s_max_kva": None if share == 1 else s_kva * share}
        leg |= {"shift_deg": record.optional(f"shift_{winding}_degree")}
        if winding == (record.text("loss_side") or "hv"):
            leg |= {"no_load_kw": record.number("pfe_kw"), "i0_percent": abs(record.number("i0_percent"))}
        if winding == record.text("tap_side"):
            _fit_tap(record, draft, leg, outer, inner)
        x_percent = z_percent.imag if z_percent.imag >= _LEAST_X_PERCENT else _STAND_IN_X_PERCENT
        own = complex(max(z_percent.real, 0.0), x_percent)
        if own != z_percent:
            # A leg is often negative, which no transformer is. The difference goes in series, with a fixed ratio of 1.
            z_ohm = (z_percent - own) * 10 * leg[f"{inner}_kv"] ** 2 / s_kva
            leg[inner] = draft.add_inner_bus(f"{name}-star", star_kv)
            ends = {"id": f"{name}-z", outer: leg[inner], inner: star}
            draft.add("regulators", ends | {"r_ohm": z_ohm.real, "x_ohm": z_ohm.imag, "tap": dict(_FIXED_TAP)})
        legs[buses[winding]["id"]] = draft.add("transformers", leg | {"uk_percent": abs(own), "ur_percent": own.real})
    return legs


def _leg_impedances(record: FrameRow) -> dict[str, complex]:
    """In percent of each winding's own rating. The record's are between pairs, on the lesser rating of the two."""
    mva = {winding: record.positive(f"sn_{winding}_mva") for winding in WINDINGS}
    pairs = {}
    for winding, following in zip(WINDINGS, (*WINDINGS[1:], "hv"), strict=True):
        vk, vkr = record.positive(f"vk_{winding}_percent"), record.number(f"vkr_{winding}_percent")
        if abs(vkr) > vk:
            raise record.error(f"vkr_{winding}_percent", f"should not be above vk_{winding}_percent")
        pairs[winding, following] = complex(vkr, math.sqrt(vk**2 - vkr**2)) / min(mva[winding], mva[following])
    return {w: mva[w] / 2 * sum(z if w in pair else -z for pair, z in pairs.items()) for w in WINDINGS}


def _fit_tap(record: FrameRow, draft: Draft, leg: Fields, outer: str, inner: str) -> None:
    if not (tap := read_tap(record, draft, outer)):
        return
    if not record.flag("tap_at_star_point"):
        leg["tap"] = tap.fields
        leg[f"{outer}_kv"] *= tap.trim
    elif record.optional("tap_step_degree") is None:
        draft.assume("a star-point tap with no tap_step_degree is at neutral, as pandapower ignores it", str(record))
    else:
        draft.assume("a tap at the star point stays where it is, as part of the ratio", str(record))
        leg[f"{inner}_kv"] /= tap.ratio
