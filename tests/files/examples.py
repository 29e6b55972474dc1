"""pandapower's example networks whose normal state is radial. Its others are meshed."""

import re
import warnings
from contextlib import suppress
from itertools import product

import networkx
import pandapower
import pandapower.networks as examples
from pandapower.topology import create_nxgraph

from feedermend.adapters.files.networks import read_network
from feedermend.agent.grid.flow.powerflow import power_flow
from tests.support.pandapower_check import bus_voltages, solve

_RADIAL = re.compile(
    r"case33bw|create_cigre_network_[lm]v|create_(dickert_lv|synthetic_voltage_control_lv)_network|create_kerber_.*"
    r"|kb_extrem_.*|example_simple|four_loads_with_branches_out|ieee_european_lv_asymmetric|mv_oberrhein"
    r"|panda_four_load_branch|simple_four_bus_system|simple_mv_open_ring_net"
)
RADIAL_EXAMPLES = {name: getattr(examples, name) for name in dir(examples) if _RADIAL.fullmatch(name)}


def other_examples():
    """Each name and net that an option of those gives, and the radial parts of `lv_schutterwald`."""
    for der in ("pv_wind", "all"):
        yield f"cigre_mv {der}", examples.create_cigre_network_mv(der)
    for options in ({"scenario": "generation"}, {"include_substations": True}):
        yield f"mv_oberrhein {options}", examples.mv_oberrhein(**options)
    for scenario in ("off_peak_1", "off_peak_1440"):
        yield f"ieee_european_lv {scenario}", examples.ieee_european_lv_asymmetric(scenario)
    for kind in ("rural_2", "village_1", "village_2", "suburb_1"):
        yield f"synthetic {kind}", examples.create_synthetic_voltage_control_lv_network(kind)
    ranges, cases = ("short", "middle", "long"), ("good", "average", "bad")
    for options in product(ranges, ("cable", "C&OHL"), ("single", "multiple"), cases):
        with suppress(ValueError):  # not every combination exists
            net = examples.create_dickert_lv_network(*options)
            yield f"dickert {' '.join(options)}", net
    for number, net in enumerate(examples.lv_schutterwald(separation_by_sub=True)):
        if networkx.is_forest(create_nxgraph(net)):
            yield f"lv_schutterwald part {number}", net


def difference_pu(net, folder):
    """The most by which a voltage of the converted network differs from pandapower's."""
    with warnings.catch_warnings(action="ignore"):
        pandapower.to_json(net, str(folder / "example.json"))
    grid = read_network(folder / "example.json").grid
    ours = power_flow(grid, grid.normal).v_pu
    return max(abs(ours[bus] - v_pu) for bus, v_pu in bus_voltages(solve(net)).items())
