"""Troubles of single phases."""

from collections.abc import Callable

from ....agent.grid.phases.conductors import phases_of_switch
from ... import stimuli as do
from ..stage import StagedScenario


def _open_pole(stage: StagedScenario) -> None:
    """A contact fails to make, on the faulted feeder or on one that could help it."""
    draw, grid = stage.draw, stage.grid
    around = (*stage.nearby, *stage.helping_relays())
    closed = [name for name in around if grid.switches[name].closed and phases_of_switch(grid, name)[1:]]
    if closed:
        name = draw.choice(closed)
        stage.sometime(stage.happen(do.OpenPole(name, draw.choice(phases_of_switch(grid, name)))))


def _earlier_single_phase_fault(stage: StagedScenario) -> None:
    """Where the recloser trips single poles, that leaves the rest of its feeder on the other phases."""
    stage.beforehand(stage.happen(stage.fault(stage.draw_place(), single_phase=True)))
    stage.fault_at_s += stage.draw.choice((0, 5, 40))


TROUBLES: dict[str, Callable[[StagedScenario], None]] = {
    "open pole": _open_pole,
    "earlier single-phase fault": _earlier_single_phase_fault,
}
