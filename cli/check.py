"""`feedermend check`."""

from ..adapters.files.formats.conventions import NO_SOLUTION
from ..adapters.files.networks import load_with_notes
from ..adapters.files.remarks import Remark
from ..agent.errors import InputError
from ..agent.grid.flow.limits import excesses
from ..agent.grid.flow.powerflow import Flow, power_flow
from ..agent.grid.model import Grid
from ..agent.grid.topology import trace
from .common import JsonOption, NetworkArgument, print_json, terminal
from .progress import working


def command(network: NetworkArgument, as_json: JsonOption = False) -> None:
    with working(f"Checking {network}"):
        grid = load_with_notes(network)
        flow = power_flow(grid, grid.normal)
    if flow is None:
        raise InputError(network, NO_SOLUTION)
    lowest = min(volts := flow.v_pu_by_node, key=volts.__getitem__)
    load_kw = sum(load.p_kw for load in grid.network.loads)
    warnings = _warnings(grid, flow)
    if as_json:
        counts = {"buses": len(grid.bus_ids), "switches": len(grid.switches), "zones": len(grid.zones)}
        figures = {"load_kw": load_kw, "losses_kw": round(flow.losses_kw, 4), "v_min_pu": round(volts[lowest], 6)}
        v_pu = {bus: round(v, 6) for bus, v in volts.items()}
        print_json({"name": grid.name, **counts, **figures, "v_pu": v_pu, "warnings": warnings})
        return
    out = terminal()
    out.print(f"{grid.name}: {len(grid.bus_ids)} buses, {len(grid.switches)} switches, {len(grid.zones)} zones")
    out.print(f"Load {load_kw:,.1f} kW, losses {flow.losses_kw:,.2f} kW")
    out.print(f"Lowest voltage {volts[lowest]:.4f} p.u. at bus {lowest}")
    for warning in warnings:
        out.print(f"Warning: {warning}", style="yellow")


def _warnings(grid: Grid, flow: Flow) -> list[str]:
    topology = trace(grid, grid.normal)
    protected: set[int] = set()
    for zone, step in topology.feed.items():
        if step and (step[1] in protected or grid.switches[step[0]].clears_faults):
            protected.add(zone)
    exposed = [z for z, step in topology.feed.items() if step and z not in protected and grid.zones[z].loads]
    found = {
        "dark in the normal state": [f"bus {bus}" for bus in grid.bus_ids if bus not in flow.v_pu],
        "no breaker or recloser upstream": [grid.zones[zone].label for zone in exposed],
        "exceeded in the normal state": [f"{limit} by {excess:.2%}" for limit, excess in excesses(flow).items()],
    }
    return [str(Remark(what, tuple(names))) for what, names in found.items() if names]
