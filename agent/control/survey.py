"""Rounds of estimating the loads and looking at the limits. On a large network the feeders take turns."""

from collections.abc import Iterator
from dataclasses import dataclass

from .commands import Commands
from .detection.detection import Detection
from .effects import SetTimer
from .events import LoadsEstimated
from .known import Known
from .outbox import NEVER, switch

NEXT_TURN = "survey"
_ZONES_IN_ONE_GO = 200
_ZONES_A_TURN = 100
_PAUSE_PER_WORK = 9  # so the estimator takes a tenth of a core
_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 0.02, 1.0


@dataclass(slots=True)
class SurveyState:
    began_at: float = NEVER
    """Of the last round."""
    next_root: int = 0
    """0 between rounds."""
    zones: list[int] | None = None
    """Those of the last turn. None is the whole network."""
    is_first: bool = True


class Survey:
    """Each method that takes an event says whether it has looked at the limits, in the zones of `state`."""

    def __init__(self, known: Known, detection: Detection, commands: Commands, state: SurveyState) -> None:
        self._known, self._detection, self._commands, self.state = known, detection, commands, state
        grid = known.grid
        self._is_small = grid.unbalanced or len(grid.zones) <= _ZONES_IN_ONE_GO
        beside_stiff = {far for zone in grid.stiff_zones for _, far in grid.zones[zone].switches}
        self._roots = sorted({*beside_stiff, *map(grid.bus_zone, grid.sources)} - grid.stiff_zones)
        """Every live zone is joined to one of these."""

    @property
    def has_begun(self) -> bool:
        return self.state.began_at != NEVER

    def on_start(self) -> None:
        self.state.began_at, self.state.next_root, self.state.is_first = NEVER, 0, True

    def on_tick(self) -> bool:
        known, state = self._known, self.state
        if known.now < state.began_at + 0.9 * known.settings.estimate_every_s:
            return False
        return self.take_turn()

    def take_turn(self) -> bool:
        known, state = self._known, self.state
        if known.polling.is_blind or known.polling.roll_call():
            return False
        if not state.next_root:
            state.is_first, state.began_at = not self.has_begun, known.now
        asked = known.demand.state.estimating
        # Once an estimate is late the turns go on without it, so that overloads are still seen.
        if asked and not self._is_small and known.now < asked.measured_at + known.settings.estimate_every_s:
            return False
        state.zones = None if self._is_small else sorted(self._next_zones())
        if known.demand.ask_for_estimate(self._unsettled_zones(), state.zones):
            return False
        self._end_turn(0.0)
        return True

    def on_estimate(self, event: LoadsEstimated) -> bool:
        asked = self._known.demand.state.estimating
        if asked is None or not self._known.demand.take_estimate(event, self.state.began_at):
            return False
        self.state.zones = asked.zones
        self._end_turn(0.0 if self.state.is_first else _PAUSE_PER_WORK * (event.at - event.measured_at))
        return True

    def _end_turn(self, pause_s: float) -> None:
        known, state = self._known, self.state
        known.loading.look(range(len(known.grid.zones)) if state.zones is None else state.zones)
        if state.next_root:
            known.outbox.put(SetTimer(NEXT_TURN, known.now + min(max(pause_s, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)))

    def _next_zones(self) -> Iterator[int]:
        """Feeders that share a transformer go together, at the turn of their first root."""
        known, state, count = self._known, self.state, 0
        while count < _ZONES_A_TURN and state.next_root < len(self._roots):
            root = self._roots[state.next_root]
            joined = set(known.supply.joined([root])) - known.grid.stiff_zones
            if joined.isdisjoint(self._roots[: state.next_root]):
                count += len(joined)
                yield from joined
            state.next_root += 1
        state.next_root %= len(self._roots) or 1

    def _unsettled_zones(self) -> set[int]:
        grid, detection = self._known.grid, self._detection
        switches = [*detection.flags.raised, *detection.voltage.missing]
        switches += (opening.name for opening in detection.openings.values() if not opening.is_left_open)
        devices = [*map(switch, switches), *(sent.step.device for sent in self._commands.pending)]
        return {zone for device in devices for zone in grid.sides(device)}
