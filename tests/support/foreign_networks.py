"""Networks of other tools, each with the solution that pandapower gives for it."""

import math
import re
import warnings
from functools import partial

import numpy as np
import pandapower
import pandapower.networks
import simbench
from pandapower.converter.pypower import from_ppc

from tests.support.pandapower_check import bus_voltages, losses_kw, solve
from tests.support.shared import shared_file

PANDAPOWER = {
    "case33bw": pandapower.networks.case33bw,
    "mv_oberrhein": pandapower.networks.mv_oberrhein,
    "cigre_mv": pandapower.networks.create_cigre_network_mv,
    "1-MV-rural--0-sw": partial(simbench.get_simbench_net, "1-MV-rural--0-sw"),
}
MORE_SIMBENCH = {
    code: partial(simbench.get_simbench_net, code)
    for code in ("1-MV-semiurb--0-sw", "1-MV-urban--0-sw", "1-MV-comm--0-sw")
}
MATPOWER = ("case136ma", "case533mt_hi")


def foreign_network(name, folder):
    """Its file, its voltages by bus, and its three-phase losses in kW."""
    with warnings.catch_warnings(action="ignore"):
        if make := (PANDAPOWER | MORE_SIMBENCH).get(name):
            net, path, phases = make(), folder / f"{name}.json", 1
            pandapower.to_json(net, str(path))
        else:
            path = shared_file(f"foreign/{name}.m")
            net, phases = from_ppc(_case(name, path.read_text(encoding="utf-8"))), 3 if name == "case533mt_hi" else 1
    solve(net)
    return path, bus_voltages(net), losses_kw(net) * phases


def _case(name, text):
    """The tables by plain splitting, with each file's own conversions written out: none of our reader is used."""

    def number(cell):
        above, _, below = cell.partition("/")
        return float(above) / (math.sqrt(3) if below == "sqrt(3)" else float(below or 1))

    def matrix(field):
        body = re.search(rf"mpc\.{field} = \[(.*?)\];", re.sub(r"%.*", "", text), re.DOTALL)[1]
        return np.array(
            [[number(cell) for cell in row.strip("; \t").split()] for row in body.split("\n") if row.strip()]
        )

    case = {"version": "2", "bus": matrix("bus"), "gen": matrix("gen"), "branch": matrix("branch")[:, :13]}
    case["baseMVA"] = number(re.search(r"baseMVA = (.*?);", text)[1])
    if name == "case136ma":
        case["branch"][:, 2:4] /= 13.8**2 / 10
        case["bus"][:, 2:4] /= 1000
    return case
