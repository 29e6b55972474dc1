"""pandapower as a second opinion on a state's power flow."""

import warnings

import pandapower

from feedermend.adapters.files.formats.pandapower_out import pandapower_json

_SHARES = [f"const_{law}_{part}_percent" for law in "zi" for part in "pq"]


def solve(net):
    with warnings.catch_warnings(action="ignore"):
        pandapower.runpp(net, numba=False, tolerance_mva=1e-7, max_iteration=40)
    return net


def solved_net(grid, state=None):
    """Read `res_bus` and the rest; each table's `feedermend_id` column has our ids."""
    net = pandapower.from_json_string(pandapower_json(grid, state))
    stated = net.load.copy()
    if not stated[_SHARES].to_numpy().any():
        return solve(net)
    # pandapower averages voltage dependence over all that a bus holds, so each load's own is applied here.
    net.load[_SHARES] = 0.0
    for _ in range(20):
        v = solve(net).res_bus.vm_pu[stated.bus].fillna(1).to_numpy()
        before = net.load[["p_mw", "q_mvar"]].copy()
        for column, part in (("p_mw", "p"), ("q_mvar", "q")):
            z, i = stated[f"const_z_{part}_percent"] / 100, stated[f"const_i_{part}_percent"] / 100
            net.load[column] = stated[column] * (1 + i * (v - 1) + z * (v * v - 1))
        if (net.load[["p_mw", "q_mvar"]] - before).abs().to_numpy().max() < 1e-6:
            break
    return net


def bus_voltages(net):
    """Of the live buses, by our id; for a net that was not written by us, by index."""
    ids = net.bus.get("feedermend_id", net.bus.index.to_series().astype(str))
    return {ids[index]: v for index, v in net.res_bus.vm_pu.dropna().items()}


def losses_kw(net):
    return 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum() + net.res_impedance.pl_mw.sum())
