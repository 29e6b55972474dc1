"""Many scenarios: their seeds, and what they add up to."""

import random
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from .scenario import Outcome

_MOST_FAILURES_KEPT = 200


def scenario_seeds(seed: int, count: int) -> list[int]:
    """The first is `seed` itself, so that a campaign of one repeats any scenario."""
    draw = random.Random(f"seeds {seed}")
    return [seed, *(draw.randrange(10**12) for _ in range(count - 1))][:count]


@dataclass
class Tally:
    scenarios: int = 0
    unsafe: int = 0
    stuck: int = 0
    holding: int = 0
    operations: int = 0
    excused: int = 0
    restorable_kw: float = 0.0
    restored_kw: float = 0.0
    troubles: Counter[str] = field(default_factory=Counter)
    failures: list[Outcome] = field(default_factory=list)

    @classmethod
    def of(cls, outcomes: Iterable[Outcome]) -> "Tally":
        tally = cls()
        for outcome in outcomes:
            tally.add(outcome)
        return tally

    def add(self, outcome: Outcome) -> None:
        self.scenarios += 1
        self.unsafe += bool(outcome.unsafe)
        self.stuck += bool(outcome.stuck)
        self.holding += outcome.holding
        self.operations += outcome.operations
        self.excused += bool(outcome.excused)
        self.restorable_kw += outcome.restorable_kw
        self.restored_kw += outcome.restored_kw
        self.troubles.update(outcome.troubles)
        if (outcome.unsafe or outcome.stuck) and len(self.failures) < _MOST_FAILURES_KEPT:
            self.failures.append(outcome)

    @property
    def restored_share(self) -> float | None:
        return self.restored_kw / self.restorable_kw if self.restorable_kw else None

    def to_json(self) -> dict[str, object]:
        share = self.restored_share
        return {
            **{key: getattr(self, key) for key in ("scenarios", "unsafe", "stuck", "holding", "operations", "excused")},
            "restorable_kw": round(self.restorable_kw, 1),
            "restored_kw": round(self.restored_kw, 1),
            "restored_share": None if share is None else round(share, 4),
            "troubles": dict(sorted(self.troubles.items())),
            "failures": [
                {key: getattr(outcome, key) for key in ("seed", "network", "fault", "troubles", "unsafe", "stuck")}
                for outcome in self.failures
            ],
        }
