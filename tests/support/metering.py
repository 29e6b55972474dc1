"""What meters would read in a known state, to try the estimator on."""

import math
from dataclasses import replace

from feedermend.agent.grid.flow.powerflow import power_flow

PQV = ("p_kw", "q_kvar", "v_pu")


def with_loads(grid, factor, state=None):
    """`factor()` is asked once for each load."""
    demand = {name: complex(load.p_kw, load.q_kvar) * factor() for name, load in grid.loads.items()}
    return replace(state or grid.normal, load_kva=demand)


def meter_values(grid, state, quantities=PQV, switches=None, rng=None):
    """By switch. With `rng`, flows are off by about 1% and voltages by about 0.003."""
    flow = power_flow(grid, state)
    found = {}
    for name in grid.switches if switches is None else switches:
        kva = flow.switch_kva.get(name, 0j)
        exact = {
            "v_pu": abs(flow.node_v.get(grid.switch_nodes[name][0], 0)),
            "i_a": flow.switch_a(name),
            "p_kw": kva.real,
            "q_kvar": kva.imag,
            "power_factor": math.copysign(abs(kva.real / abs(kva)), kva.real * kva.imag) if kva else 1.0,
        }
        spread = {"v_pu": 0.003, "power_factor": 0.003}
        found[name] = {key: exact[key] * (rng.gauss(1, spread.get(key, 0.01)) if rng else 1) for key in quantities}
    return found
