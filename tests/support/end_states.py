"""pandapower's verdict on where a plan ends."""

from dataclasses import replace

from feedermend.agent.grid.state import Device, Setting
from feedermend.agent.grid.topology import lockout, trace
from tests.support.pandapower_check import bus_voltages, solved_net

TOLERANCE = 2e-4  # in p.u., or as a share of a rating


def end_state_faults(grid, plan):
    """What is wrong with the end state of a plan's JSON: nothing, if pandapower confirms it."""
    start = state = lockout(grid, grid.normal, plan["faults"])
    tripped = _dark_generators(grid, state)
    for step in plan["sequence"]:
        tripped = _dark_generators(grid, state) | {
            g for g in tripped if grid.generators[g].reconnect_s > step["wait_s"]
        }
        if "switch" in step:
            state = state.switched(step["switch"], closed=step["action"] == "close")
            tripped |= _dark_generators(grid, state)
        else:
            kind = next(kind for kind in ("tap", "capacitor", "generator", "load") if kind in step)
            setting = Setting(**{key: step[key] for key in vars(Setting()) if key in step})
            state = state.adjusted(Device(kind, step[kind]), setting)
    net = solved_net(grid, state)
    live = bus_voltages(net)
    faulted = [bus for fault in plan["faults"] for bus in grid.zones[grid.fault_zone(fault)].buses]
    found = [f"bus {bus} is live" for bus in faulted if bus in live]
    unserved_kw = sum(
        max(load.p_kw, 0) * (state.shed.get(name, 0) if load.bus in live else 1) for name, load in grid.loads.items()
    )
    if abs(unserved_kw - plan["unserved_kw"]) > 0.01:
        found.append(f"{unserved_kw:.2f} kW are unserved, not {plan['unserved_kw']}")
    cases = [_excesses(net)]
    if any(grid.generators[name].p_kw or grid.generators[name].q_kvar for name in tripped):
        cases.append(_excesses(solved_net(grid, replace(state, tripped_generators=frozenset(tripped)))))
    allowed = _allowed(grid, start, state) if any(cases) else {}
    return found + [
        f"{what} is past its limit by {excess:.4f}"
        for case in cases
        for what, excess in case.items()
        if excess > allowed.get(what, 0) + TOLERANCE
    ]


def _allowed(grid, start, end):
    """As at lockout, or as before the fault for what is supplied along its normal path."""
    allowed = _excesses(solved_net(grid, start))
    as_usual = solved_net(grid, end.with_opened(end.opened | grid.normal.opened))
    live = {f"bus {bus}" for bus in bus_voltages(as_usual)}
    for table in ("line", "trafo"):
        carrying = as_usual[f"res_{table}"].loading_percent > 0
        live |= {f"{table} {name}" for name in as_usual[table].get("feedermend_id", carrying)[carrying]}
    before = _excesses(solved_net(grid))
    return allowed | {what: max(excess, allowed.get(what, 0)) for what, excess in before.items() if what in live}


def _dark_generators(grid, state):
    live = trace(grid, state).feed
    return {name for name, unit in grid.generators.items() if grid.bus_zone(unit.bus) not in live}


def _excesses(net):
    v = net.res_bus.vm_pu
    over = {
        "bus": (net.bus.min_vm_pu - v).combine(v - net.bus.max_vm_pu, max),
        "line": net.res_line.loading_percent / 100 - 1,
    }
    if len(net.trafo):
        over["trafo"] = net.res_trafo.loading_percent / net.trafo.max_loading_percent - 1
    return {
        f"{table} {net[table].feedermend_id[index]}": excess
        for table, excesses in over.items()
        for index, excess in excesses[excesses > TOLERANCE].items()
    }
