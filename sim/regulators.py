"""The taps and capacitors that have controls of their own."""

from collections.abc import Callable
from functools import partial

from ..agent.grid.state import State
from .physics import Physics
from .schedule import Schedule


class Regulators:
    """After the shortest of their delays, all go to where they would come to rest."""

    def __init__(
        self, physics: Physics, schedule: Schedule, adjust: Callable[[State], None], delay_s: float | None
    ) -> None:
        self._physics, self._schedule, self._adjust = physics, schedule, adjust
        network = physics.grid.network
        controls = (*(span.control for span in network.geared), *(bank.control for bank in network.capacitors))
        stated_s = min((control.delay_s for control in controls if control), default=0.0)
        self._delay_s = stated_s if delay_s is None else delay_s
        self._timing: object | None = None

    def sense(self) -> None:
        """After any change."""
        if self._at_rest() is None:
            self._timing = None
        elif self._timing is None:
            self._timing = object()
            self._schedule.after(self._delay_s, partial(self._time_out, self._timing))

    def _time_out(self, timing: object) -> None:
        if self._timing is timing:
            self._timing = None
            if state := self._at_rest():
                self._adjust(state)

    def _at_rest(self) -> State | None:
        """None if nothing would move."""
        from ..agent.grid.phases.flow import phase_flow  # only now, as it loads scipy

        grid, live = self._physics.grid, self._physics.topology.feed
        self._physics.follow_demand(self._schedule.now)
        flow = phase_flow(grid, state := self._physics.state, live, "settled") if live else None
        standing = flow and phase_flow(grid, state, live)
        return flow.settings() if flow and standing and flow.settings() != standing.settings() else None
