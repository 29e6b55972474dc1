"""Whether a subnetwork's protection suits it at least as well as before the fault."""

from ...grid.flow.limits import Limit, worsened
from ...grid.protection import can_be_judged, protection_excesses
from ...grid.state import State
from ...grid.subnetworks import Subnetwork
from .problem import RestorationProblem


class ProtectionCheck:
    def __init__(self, problem: RestorationProblem) -> None:
        self._problem = problem
        self.applies = can_be_judged(problem.grid)
        self._surveyed: set[int] = set()
        self._inherited: dict[Limit, float] = {}

    def exceeded(self, subnetwork: Subnetwork, state: State) -> dict[Limit, float]:
        problem, grid = self._problem, self._problem.grid
        # Only a trip setting has to do with the load.
        cases = problem.scenarios if grid.bare_trips else problem.scenarios[:1]
        for case in cases:
            over = protection_excesses(grid, case.applied_to(grid, state), subnetwork.zones)
            if over and (over := worsened(over, self._inherited_by(subnetwork))):
                return over
        return {}

    def _inherited_by(self, subnetwork: Subnetwork) -> dict[Limit, float]:
        problem = self._problem
        if zones := subnetwork.zones.keys() - self._surveyed:
            self._surveyed |= zones
            for state in (problem.before_fault, problem.request.state):
                for limit, excess in protection_excesses(problem.grid, state, sorted(zones)).items():
                    self._inherited[limit] = max(excess, self._inherited.get(limit, 0.0))
        return self._inherited
