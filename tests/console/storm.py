"""kraftringen533 as a control room would have it, with five faults at once."""

from feedermend.agent.grid.validation import build_grid
from feedermend.sim.stimuli import Fault
from tests.support.shared import network_data

FAULTS = {"5-2": "bus:25", "83-3": "bus:98", "132-3": "bus:148", "178-3": "bus:196", "379-3": "bus:394"}
"""By the head of each one's feeder."""
_FEEDER_NAMES = dict(zip(FAULTS, ("Harbour", "Old Town", "North Farms", "Lakeside", "Quarry"), strict=True))
_PRIORITY_LOADS = {"99": "County Hospital", "149": "Waterworks", "411": "Care home"}


def storm_grid():
    data = network_data("kraftringen533")
    switches = [switch | {"name": _FEEDER_NAMES.get(switch["id"])} for switch in data["switches"]]
    loads = [load | {"customers": max(round(load["p_kw"] / 3), 1)} for load in data["loads"]]
    for load in (load for load in loads if load["bus"] in _PRIORITY_LOADS):
        load |= {"name": _PRIORITY_LOADS[load["bus"]], "priority": 10}
    return build_grid(data | {"switches": switches, "loads": loads}, "storm")


async def break_out(desk):
    for head, fault in FAULTS.items():
        desk.bench.feeder.inject(Fault(fault))
        await desk.bench.until(lambda head=head: (incident := desk.incident(head)) and incident.plan)
