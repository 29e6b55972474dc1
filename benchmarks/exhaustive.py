"""Every ordered combination of up to three disturbances, at every point of an incident, on two small networks.

python -m benchmarks.exhaustive [--depth N] [--only DISTURBANCE] [SITE ...]
python -m benchmarks.exhaustive "two feeders" --tell "3 crash, 5 tag"
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

from benchmarks.checkpoint import Checkpoint
from feedermend.adapters.workers import map_tasks
from feedermend.sim.campaign.exhaustive import (
    DISTURBANCES,
    SITES,
    Bound,
    Combination,
    ExhaustiveRun,
    RunVerdict,
    longer,
    play,
)

_MOST_SHOWN = 40
_JUST_BEFORE_S = 1e-4


@dataclass
class Count:
    runs: int = 0
    failures: list[RunVerdict] = field(default_factory=list)
    excuses: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Count") -> None:
        self.runs += other.runs
        self.failures += other.failures
        self.excuses += other.excuses


def verdicts(bound: Bound, combination: Combination, start: Checkpoint | None = None) -> Iterator[RunVerdict]:
    """Of this combination, and of all that extend it. Each goes on from a copy made just before its last point."""

    def begun() -> ExhaustiveRun:
        run = start.restore() if start else ExhaustiveRun(bound.site, combination)
        run.combination = combination
        return run

    whole = begun()
    yield (verdict := whole.finish())
    if extensions := longer(bound, verdict):
        stem = begun()
        for point, combinations in groupby(extensions, key=lambda extended: extended[-1][0]):
            stem.play(pause_at=whole.point_times[point] - _JUST_BEFORE_S)
            checkpoint = Checkpoint(stem)
            for extended in combinations:
                yield from verdicts(bound, extended, checkpoint)


def count_from(bound: Bound, combination: Combination) -> Count:
    count = Count()
    for verdict in verdicts(bound, combination):
        count.add(Count(1, [verdict] if verdict.wrong else [], Counter(verdict.excused)))
    return count


def written(combination: Combination) -> str:
    return ", ".join(f"{point} {name}" for point, name in combination)


def count_all(bound: Bound, jobs: int | None = None) -> Count:
    count = count_from(bound._replace(depth=0), ())
    for part in map_tasks(count_from, longer(bound, play(bound.site, ())[0]), shared=bound, jobs=jobs):
        count.add(part)
    return count


def tell(site: str, text: str) -> None:
    parts = (part.strip().partition(" ") for part in text.split(",") if part.strip())
    verdict, rig = play(site, tuple((int(point), name) for point, _, name in parts))
    lines = [(entry.at, "field", entry.text) for entry in rig.feeder.log]
    lines += [(notice.at, "agent", notice.text) for notice in rig.notices]
    for at, who, line in sorted(lines, key=lambda line: line[0]):
        print(f"{at - rig.notices[0].at:8.2f}  {who}  {line}")
    print(f"{len(verdict.points)} points;", "; ".join(verdict.wrong) or "nothing was wrong")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sites", nargs="*", default=list(SITES))
    parser.add_argument("--depth", type=int, default=3)
    parser.add_argument("--only", action="append", choices=DISTURBANCES, help="use these disturbances alone")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--tell", help="play one combination, and print its timeline")
    arguments = parser.parse_args()
    failed = False
    for site in arguments.sites:
        if arguments.tell is not None:
            tell(site, arguments.tell)
            continue
        began = time.perf_counter()
        count = count_all(Bound(site, arguments.depth, tuple(arguments.only or DISTURBANCES)), arguments.jobs)
        failed |= bool(count.failures)
        seconds = time.perf_counter() - began
        print(f"{site}: {count.runs:,} runs, {len(count.failures):,} unsafe or stuck, in {seconds:.0f} s")
        for excuse, runs in count.excuses.most_common():
            print(f"  excused in {runs:,}: {excuse}")
        for verdict in sorted(count.failures, key=lambda verdict: len(verdict.combination))[:_MOST_SHOWN]:
            print(f'  "{written(verdict.combination)}": {verdict.wrong[0]}', flush=True)
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
