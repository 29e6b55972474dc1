"""OpenDSS itself, and the referee that is built on it, as judges of unbalanced networks."""

import locale
import runpy
from functools import cache
from importlib import import_module

from tests.support.shared import shared_file

_LOCALE = locale.setlocale(locale.LC_ALL)
opendssdirect = import_module("opendssdirect")
locale.setlocale(locale.LC_ALL, _LOCALE)  # the import changes it, to one that SCIP's reader cannot set again

TAP_STEP_PU = 0.00625


@cache
def referee():
    return runpy.run_path(str(shared_file("tools/dss_referee.py")))


def solved(master, *commands):
    """The engine, with a model that the tests trust run on it as it is written."""
    engine = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine("\n".join([f'redirect "{master}"', "set maxiterations=100 tolerance=1e-8", "solve", *commands]))
    assert engine.Solution.Converged()
    return engine


def voltages(engine):
    """Of the live phases."""
    found = zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True)
    return {node: v for node, v in found if v > 0.5 and node[-1] in "123"}


def worst_voltage_error(master, v_pu):
    return max(abs(v_pu[node] - v) for node, v in voltages(solved(master)).items())


def end_state_breaches(grid, plan):
    """What the referee finds wrong with a plan's last state, with its own allowances."""
    closed = grid.normal - set(plan["lockout"])
    off = grid.dark_ders(grid.trace(closed)[0])
    if not plan["steps"]:
        return []
    at_lockout = grid.flow(closed, off)[0]
    for step in plan["steps"]:
        closed ^= {step["switch"]}
        live, loops = grid.trace(closed)
        off |= grid.dark_ders(live)
    miswired = grid.miswired(live, loops, grid.faulted(plan["faults"]))
    return miswired or grid.worse(grid.flow(closed, off)[0], at_lockout or {})
