"""The steps that need not wait for a plan."""

from typing import Protocol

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
    """Open the faulted zones' own switches. Every plan does, and they carry no current, so any order is safe."""
    state = request.state
    zones = grid.fault_zones(request.faults)
    joined = connected(grid, state.opened, zones)
    if any(bus not in state.lost_sources for zone in joined for bus in grid.zones[zone].sources):
        return ()
    return tuple(
        Step(device, "open", reason="isolate the fault")
        for name in grid.boundary(zones)
        if name not in state.opened
        and grid.switches[name].remote
        and not grid.switches[name].locked
        and (device := Device("switch", name)) not in request.blocked
    )
