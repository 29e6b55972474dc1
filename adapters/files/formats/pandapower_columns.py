"""The columns of pandapower's tables, checked once for a table before its rows are read."""

from itertools import chain
from typing import NamedTuple

from ....agent.errors import Problem
from .draft import Draft
from .pandapower_frames import Frames
from .pandapower_out import ID_COLUMN, OWN_KEY


class _TableColumns(NamedTuple):
    required: str
    optional: str = ""
    """Each has a default, which is reported where it is used. `new|old` are its names in two versions."""
    others: str = ""
    """Read where they are there: those of what is rare, or is reported as left out."""


_TAP = "tap_side tap_pos tap_neutral tap_min tap_max tap_step_percent tap_changer_type|tap_phase_shifter oltc"
_TAP_RULES = "tap_step_degree tap_dependency_table tap_dependent_impedance tap2_pos tap2_neutral"
_LIMITS = "min_p_mw max_p_mw min_q_mvar max_q_mvar sn_mva controllable"
_WINDINGS = " ".join(f"{w}_bus sn_{w}_mva vn_{w}_kv vk_{w}_percent vkr_{w}_percent" for w in ("hv", "mv", "lv"))
_PHASES = " ".join(f"p_{phase}_mw q_{phase}_mvar" for phase in "abc")
_SHARES = " ".join(f"const_{law}_{part}_percent|const_{law}_percent" for law in "zi" for part in "pq")
_WARD = "bus ps_mw qs_mvar pz_mw qz_mvar"
_LAYOUTS = {
    "bus": _TableColumns("vn_kv", "min_vm_pu max_vm_pu"),
    "line": _TableColumns(
        "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km",
        "c_nf_per_km g_us_per_km max_i_ka df parallel max_loading_percent",
    ),
    "impedance": _TableColumns("from_bus to_bus rft_pu xft_pu rtf_pu xtf_pu sn_mva", "", "gf_pu bf_pu gt_pu bt_pu"),
    "trafo": _TableColumns(
        "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent",
        f"shift_degree parallel df max_loading_percent {_TAP}",
        _TAP_RULES,
    ),
    "trafo3w": _TableColumns(
        f"{_WINDINGS} pfe_kw i0_percent",
        f"shift_mv_degree shift_lv_degree max_loading_percent tap_at_star_point {_TAP}",
        f"loss_side {_TAP_RULES}",
    ),
    "switch": _TableColumns("bus element et closed", "type z_ohm", "in_ka"),
    "ext_grid": _TableColumns("bus vm_pu", "s_sc_max_mva", "va_degree max_p_mw"),
    "gen": _TableColumns("bus p_mw vm_pu", "scaling slack", f"{_LIMITS} va_degree s_sc_max_mva"),
    "load": _TableColumns("bus p_mw q_mvar", f"scaling {_SHARES}"),
    "sgen": _TableColumns("bus p_mw q_mvar", f"scaling {_LIMITS}"),
    "storage": _TableColumns("bus p_mw q_mvar", "scaling"),
    "motor": _TableColumns("bus pn_mech_mw cos_phi", "loading_percent efficiency_percent scaling"),
    "shunt": _TableColumns("bus q_mvar", "p_mw vn_kv step max_step", "step_dependency_table"),
    "ward": _TableColumns(_WARD),
    "xward": _TableColumns(f"{_WARD} r_ohm x_ohm vm_pu"),
    "asymmetric_load": _TableColumns(f"bus {_PHASES}", "scaling"),
    "asymmetric_sgen": _TableColumns(f"bus {_PHASES}", "scaling"),
}
# pandapower writes these itself, and they bear on no balanced power flow.
_NO_BEARING = {"name", "type", "std_type", "zone", "geo", "slack_weight", "current_source", OWN_KEY, ID_COLUMN}


def account_for_columns(frames: Frames, draft: Draft) -> None:
    """Refuses a table that lacks a column that it needs, and names those that are defaulted or not read."""
    for table, layout in _LAYOUTS.items():
        if not (records := frames.records(table)):
            continue
        required, optional, others = (names.split() for names in layout)
        optional += ["in_service"] * (table != "switch")
        versions = [names.split("|") for names in optional]
        present, known = records[0].cells.keys(), {*required, *chain(*versions), *others, *_NO_BEARING}
        unread = [name for name in present if name not in known and any(row.cells[name] for row in records)]
        if missing := [name for name in required if name not in present]:
            beside = f" (not understood: {', '.join(repr(str(name)[:60]) for name in unread[:20])})" if unread else ""
            draft.refuse(Problem(table, f"has no column {', '.join(missing)}{beside}"))
        if absent := [f"{table}.{names[0]}" for names in versions if present.isdisjoint(names)]:
            draft.assume("columns that the file lacks have their defaults", *absent, in_full=True)
        if unread:
            draft.leave_out("columns that are not read", *(f"{table}.{name}" for name in unread), in_full=True)
    draft.stop_if_refused()
