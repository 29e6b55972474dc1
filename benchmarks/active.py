"""A 14-hour plan on the Taiwan Power network, control by control: `python -m benchmarks.active`."""

from functools import cache
from itertools import pairwise

from feedermend import api
from feedermend.adapters.workers import map_tasks
from tests.support.tpc_active import CONTROLS, PERIOD, tpc_active

BUDGET_S = 4.5
CASES = [
    *(((fault,), ()) for fault in ("bus:1", "bus:11", "bus:18", "bus:47", "bus:56", "bus:73", "bus:77")),
    # With ties locked, so that the load has to pass the regulator or the generator.
    (("bus:1", "bus:63"), ("7-60",)),
    (("bus:11",), ("13-76", "14-18")),
]
network = cache(tpc_active)


def planned(_, case):
    controls, (faults, locked) = case
    return api.plan(network(*controls), faults, budget_s=BUDGET_S, locked=locked, **PERIOD)


def main():
    added = [CONTROLS[:count] for count in range(len(CONTROLS) + 1)]
    cases = [(controls, each) for each in CASES for controls in added]
    plans = dict(zip(cases, map_tasks(planned, cases, shared=None), strict=True))
    print("Weighted mean kW unserved (* is proven) and seconds, with no control, then adding", ", ".join(CONTROLS))
    for each in CASES:
        row = (plans[controls, each] for controls in added)
        cells = (f"{plan.weighted_unserved_kw:7.0f}{'*' if plan.optimal else ' '}{plan.seconds:5.2f}" for plan in row)
        print(f"{' -'.join((' '.join(each[0]), *each[1])):21}", *cells)
    for fewer, more in pairwise(added):
        gains = [plans[fewer, each].weighted_unserved_kw - plans[more, each].weighted_unserved_kw for each in CASES]
        print(f"{more[-1]}: more in {sum(g > 0.01 for g in gains)} cases, less in {sum(g < -0.01 for g in gains)}")
    print(f"Longest plan: {max(plan.seconds for plan in plans.values()):.2f} s")


if __name__ == "__main__":
    main()
