"""Judges the islands of an unbalanced network. Its power flows cost more, so it stops at the first that fails."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...budget import Budget
from ...grid.flow.batchflow import NO_SOLUTION
from ...grid.flow.limits import TOLERANCE, Limit
from ...grid.flow.sweep import Reals
from ...grid.islands import Island
from ...grid.phases.conductors import conductors
from ...grid.phases.regulation import finest_step_pu
from ...grid.state import State
from .cases import Cases
from .judge import Judge
from .problem import Problem
from .verdict import VOLTAGE_URGENCY, Verdict


class PhaseJudge(Judge):
    _most_cases_kept = 16  # each is as large as the whole network

    def __init__(self, problem: Problem, budget: Budget) -> None:
        super().__init__(problem, budget)
        self._lacking: dict[Island, list[int]] = {}
        self._rows = sorted(
            range(len(problem.scenarios)), key=lambda row: problem.scenarios[row].regulators != "settled"
        )

    def short_of_a_phase(self, island: Island) -> Sequence[int]:
        if island not in self._lacking:
            state = State(frozenset(name for name, _ in island.edge), self.problem.start.lost_sources)
            self._lacking[island] = conductors(self.problem.grid).zones_short_of_a_phase(
                state, [*island.roots, *island.zones]
            )
        return self._lacking[island]

    def _allowed(self, island: Island, cases: Cases) -> Reals:
        allowed, problem = super()._allowed(island, cases), self.problem
        at_edge = [case.regulators in ("low", "high") for case in problem.scenarios]
        allowed[at_edge, cases.flow.voltage_columns] += problem.policy.band_slack * finest_step_pu(problem.grid)
        return allowed

    def _judge(self, island: Island) -> Verdict:
        if lacking := self.short_of_a_phase(island):
            return Verdict(False, Limit("phase", self.problem.grid.zones[lacking[0]].label), 1.0, distress=1.0)
        cases = self.cases(island)
        for row, over in () if cases.controls else self._by_scenario(island):
            if over.max() > TOLERANCE:
                urgent = np.maximum(over, 0)
                urgent[cases.flow.voltage_columns] *= VOLTAGE_URGENCY
                column, distress = int(np.where(over > TOLERANCE, urgent, 0).argmax()), float(np.linalg.norm(urgent, 4))
                verdict = Verdict(
                    False, cases.flow.limits[column], float(over[column]), distress=distress, scenario=row
                )
                return self._collapsed(island, verdict) if over.max() > NO_SOLUTION / 2 else verdict
        return super()._judge(island)

    def beyond_allowance(self, island: Island, *, whole: bool) -> Reals:
        """For each limit, in its worst scenario. Unless `whole`, only up to the first scenario that fails."""
        found = []
        for _, over in self._by_scenario(island, allowing=True):
            found.append(over)
            if not whole and over.max() > TOLERANCE:
                break
        return np.asarray(np.max(found, axis=0))

    def _by_scenario(self, island: Island, *, allowing: bool = False) -> Iterator[tuple[int, Reals]]:
        """Allowances take power flows of their own, so unless `allowing` they count only once they are needed."""
        cases, allowed = self.cases(island), None
        for row in self._rows:
            excess = cases.excess(cases.home[None], [row], cases.state.tripped_generators)[0, 0]
            if allowed is None and (allowing or excess.max() > TOLERANCE) and self.problem.request.goal != "relieve":
                allowed = self._allowed(island, cases)
            yield row, excess if allowed is None else excess - allowed[row]
