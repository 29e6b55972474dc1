"""The steps that need not wait for a plan."""

from typing import Protocol

from ..grid.customers import loads_in
from ..grid.model import Grid
from ..grid.state import Device, State
from ..grid.topology import connected
from .steps import Step


class Faulted(Protocol):
    @property
    def state(self) -> State: ...
    @property
    def faults(self) -> tuple[str, ...]: ...
    @property
    def blocked(self) -> frozenset[Device]: ...


def shared_steps(grid: Grid, request: Faulted) -> tuple[Step, ...]:
    """Open the faulted zones' own switches. Every plan does, and they carry no current, so any order is safe.

    The first is the one that most load waits for.
    """
    state = request.state
    zones = grid.fault_zones(request.faults)
    joined = connected(grid, state.opened, zones)
    if any(bus not in state.lost_sources for zone in joined for bus in grid.zones[zone].sources):
        return ()
    boundary, dark = grid.boundary(zones), set(joined)
    isolated = state.opened.union(boundary)

    def waiting_kw(name: str) -> float:
        behind = connected(grid, isolated, set(grid.switch_zones[name]).difference(zones))
        if all(far in dark for zone in behind for _, far in grid.zones[zone].switches):
            return 0.0  # no other supply can reach it
        return sum(load.priority * grid.demand_kva(state, load).real for load in loads_in(grid, behind))

    operable = (name for name in boundary if grid.switches[name].remote and not grid.switches[name].locked)
    due = [name for name in operable if name not in state.opened and Device("switch", name) not in request.blocked]
    order = sorted(due, key=waiting_kw, reverse=True) if due[1:] else due
    return tuple(Step(Device("switch", name), "open", reason="isolate the fault") for name in order)
