"""Many scenarios: their seeds, and what they add up to."""

import random
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import fmean

from .scenario import Outcome
from .stage import BLIND_SPOTS, FIRST_UNBALANCED_SEED

_MOST_FAILURES_KEPT = 200
_LEAST_KW = 1e-3
_ONE_UNBALANCED_IN = 10


def scenario_seeds(seed: int, count: int) -> list[int]:
    """The first is `seed` itself, so that a campaign of one repeats any scenario."""
    draw = random.Random(f"seeds {seed}")
    first = (FIRST_UNBALANCED_SEED * (number % _ONE_UNBALANCED_IN == 0) for number in range(1, count))
    return [seed, *(start + draw.randrange(FIRST_UNBALANCED_SEED) for start in first)][:count]


@dataclass
class Tally:
    """The totals of a campaign."""

    scenarios: int = 0
    unsafe: int = 0
    stuck: int = 0
    holding: int = 0
    operations: int = 0
    excused: int = 0
    restorable_kw: float = 0.0
    restored_kw: float = 0.0
    shares: list[float] = field(default_factory=list)
    untroubled_shares: list[float] = field(default_factory=list)
    blind_spot_shares: list[float] = field(default_factory=list)
    """Where the only troubles, if any, were the site's own blind spots."""
    excuses: Counter[str] = field(default_factory=Counter)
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
        self.excuses.update(outcome.excused)
        if outcome.restorable_kw > _LEAST_KW:
            self.shares.append(outcome.restored_kw / outcome.restorable_kw)
            self.untroubled_shares += self.shares[-1:] * (not outcome.troubles)
            self.blind_spot_shares += self.shares[-1:] * set(BLIND_SPOTS).issuperset(outcome.troubles)
        self.troubles.update(outcome.troubles)
        if (outcome.unsafe or outcome.stuck) and len(self.failures) < _MOST_FAILURES_KEPT:
            self.failures.append(outcome)

    @property
    def restored_share(self) -> float | None:
        """Each scenario with load to restore counts equally."""
        return fmean(self.shares) if self.shares else None

    @property
    def untroubled_share(self) -> float | None:
        return fmean(self.untroubled_shares) if self.untroubled_shares else None

    @property
    def share_with_blind_spots(self) -> float | None:
        return fmean(self.blind_spot_shares) if self.blind_spot_shares else None

    def to_json(self) -> dict[str, object]:
        share, untroubled, blind = self.restored_share, self.untroubled_share, self.share_with_blind_spots
        return {
            **{key: getattr(self, key) for key in ("scenarios", "unsafe", "stuck", "holding", "operations", "excused")},
            "restorable_kw": round(self.restorable_kw, 1),
            "restored_kw": round(self.restored_kw, 1),
            "restored_share": None if share is None else round(share, 4),
            "untroubled_share": None if untroubled is None else round(untroubled, 4),
            "untroubled_share_with_blind_spots": None if blind is None else round(blind, 4),
            "excuses": dict(self.excuses.most_common()),
            "troubles": dict(sorted(self.troubles.items())),
            "failures": [
                {key: getattr(outcome, key) for key in ("seed", "network", "fault", "troubles", "unsafe", "stuck")}
                for outcome in self.failures
            ],
        }
