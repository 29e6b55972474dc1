"""Judges the subnetworks of an unbalanced network. Its power flows cost more, so it stops at the first that fails."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...budget import Budget
from ...grid.flow.batchflow import NO_SOLUTION
from ...grid.flow.limits import TOLERANCE, Limit
from ...grid.flow.sweep import Reals
from ...grid.phases.conductors import conductors
from ...grid.phases.regulation import finest_step_pu
from ...grid.state import State
from ...grid.subnetworks import Subnetwork
from .cases import Cases
from .judge import Judge
from .problem import RestorationProblem
from .verdict import VOLTAGE_URGENCY, Verdict


class PhaseJudge(Judge):
    _most_cases_kept = 16  # each is as large as the whole network

    def __init__(self, problem: RestorationProblem, budget: Budget) -> None:
        super().__init__(problem, budget)
        self._lacking: dict[Subnetwork, list[int]] = {}
        self._rows = sorted(
            range(len(problem.scenarios)), key=lambda row: problem.scenarios[row].regulators != "settled"
        )

    def short_of_a_phase(self, subnetwork: Subnetwork) -> Sequence[int]:
        if subnetwork not in self._lacking:
            state = State(frozenset(name for name, _ in subnetwork.edge), self.problem.start.lost_sources)
            self._lacking[subnetwork] = conductors(self.problem.grid).zones_short_of_a_phase(
                state, [*subnetwork.roots, *subnetwork.zones]
            )
        return self._lacking[subnetwork]

    def _allowed(self, subnetwork: Subnetwork, cases: Cases) -> Reals:
        allowed, problem = super()._allowed(subnetwork, cases), self.problem
        at_edge = [case.regulators in ("low", "high") for case in problem.scenarios]
        allowed[at_edge, cases.flow.voltage_columns] += problem.policy.band_slack * finest_step_pu(problem.grid)
        return allowed

    def _judge(self, subnetwork: Subnetwork) -> Verdict:
        if lacking := self.short_of_a_phase(subnetwork):
            return Verdict(False, Limit("phase", self.problem.grid.zones[lacking[0]].label), 1.0, distress=1.0)
        cases = self.cases(subnetwork)
        if not cases.controls:
            for row, over in self._by_scenario(subnetwork):
                if over.max() > TOLERANCE:
                    urgent = np.maximum(over, 0)
                    urgent[cases.flow.voltage_columns] *= VOLTAGE_URGENCY
                    column, distress = (
                        int(np.where(over > TOLERANCE, urgent, 0).argmax()),
                        float(np.linalg.norm(urgent, 4)),
                    )
                    verdict = Verdict(
                        False, cases.flow.limits[column], float(over[column]), distress=distress, scenario=row
                    )
                    return self._collapsed(subnetwork, verdict) if over.max() > NO_SOLUTION / 2 else verdict
        return super()._judge(subnetwork)

    def beyond_allowance(self, subnetwork: Subnetwork, *, whole: bool) -> Reals:
        """For each limit, in its worst scenario. Unless `whole`, only up to the first scenario that fails."""
        found = []
        for _, over in self._by_scenario(subnetwork, allowing=True):
            found.append(over)
            if not whole and over.max() > TOLERANCE:
                break
        return np.asarray(np.max(found, axis=0))

    def _by_scenario(self, subnetwork: Subnetwork, *, allowing: bool = False) -> Iterator[tuple[int, Reals]]:
        """Allowances take power flows of their own, so unless `allowing` they count only once they are needed."""
        cases, allowed = self.cases(subnetwork), None
        for row in self._rows:
            excess = cases.excess(cases.home[None], [row], cases.state.tripped_generators)[0, 0]
            if allowed is None and (allowing or excess.max() > TOLERANCE) and self.problem.request.goal != "relieve":
                allowed = self._allowed(subnetwork, cases)
            yield row, excess if allowed is None else excess - allowed[row]
