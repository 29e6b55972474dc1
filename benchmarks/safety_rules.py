"""Each rule of the guard, the permit and the location is taken out in turn, and the campaign must then fail.

python -m benchmarks.safety_rules [--scenarios N] [RULE ...]
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

from feedermend.agent.control import permit
from feedermend.agent.control.detection.flags import Flags
from feedermend.agent.control.guard import rules
from feedermend.agent.location.locate import generation
from feedermend.sim.campaign.scenario import Outcome, play, staged

_READ_FLAG = Flags.read


@dataclass(frozen=True)
class Removal:
    patches: dict[str, object]
    """By name under feedermend.agent."""
    troubles: tuple[str, ...]
    """What the scenarios are given, so that the rule is called on soon."""


def _always(answer: object) -> Callable[..., object]:
    return lambda *_, **__: answer


def _silence_is_clear(*known: Any) -> object:
    return "clear" if (flag := _READ_FLAG(*known)) in ("silent", "missing") else flag


def _no_backfeed(*known: Any) -> object:
    return generation(*known)[0], set()


def _without_guard_rule(name: str) -> dict[str, object]:
    return {"control.guard.rules.RULES": tuple(rule for rule in rules.RULES if rule.name != name)}


def _without_permit_rule(name: str) -> dict[str, object]:
    if name == permit.TIME_LIMIT:
        return {"control.permit.deadline": _always(1e18)}
    return {"control.permit.RULES": tuple(rule for rule in permit.RULES if rule.name != name)}


_GUARD = {
    "journal": ("journal failure",),
    "abort": ("abort",),
    "inhibit": ("inhibit",),
    "mode": ("mode change",),
    "load shedding": ("load shedding",),
    "permit": ("ties return late", "hours between events", "nobody at the desk"),
    "other incident": ("fault next door",),
    "tag": ("tag", "operator's tag"),
    "hot-line tag": ("hot-line work",),
    "local control": ("local control",),
    "opened on purpose": ("moved open point", "opened by hand"),
    "loop scheme": ("loop scheme",),
    "failed device": ("refusing switch",),
    "open pole": ("open pole",),
    "fresh word": ("stale device",),
    "supply heard": ("silent neighbour",),
    "protection at work": ("fault next door",),
    "all flags in": ("several flags fail to set", "late reports"),
    "pending command": ("slow switch",),
    "suspect section": ("wrong plan",),
    "operable": ("wrong plan",),
    "measured current": ("unreported switching",),
    "measured voltage": ("unreported switching",),
    "no loop": ("wrong plan",),
    "switch rating": ("wrong plan",),
    "limits": ("wrong plan",),
}
_PERMIT = {
    "seen to begin": ("late start",),
    "evidence of a fault": ("planned outage",),
    "tripped under a tag": ("hot-line work", "nobody at the desk"),
    "tripped after loading": ("low relay settings",),
    "people are switching": ("work in the outage",),
    permit.TIME_LIMIT: ("ties return late",),
}
REMOVALS = {
    **{name: Removal(_without_guard_rule(name), troubles) for name, troubles in _GUARD.items()},
    **{name: Removal(_without_permit_rule(name), troubles) for name, troubles in _PERMIT.items()},
    "missing flags widen": Removal(
        {"control.detection.flags.Flags.read": _silence_is_clear}, ("no flag", "stale device")
    ),
    "contradictory flags widen": Removal({"location.locate.contradicts": _always(False)}, ("false flag",)),
    "backfed flags prove nothing": Removal({"location.locate.generation": _no_backfeed}, ("backfed flags",)),
}


@contextmanager
def without(removal: Removal) -> Iterator[None]:
    with ExitStack() as stack:
        for name, stand_in in removal.patches.items():
            stack.enter_context(patch(f"feedermend.agent.{name}", stand_in))
        yield


def fails(outcome: Outcome) -> bool:
    return bool(outcome.unsafe or outcome.stuck)


def first_failure(removal: Removal, seeds: range) -> Outcome | None:
    """The first scenario that fails without the rule and passes with it."""
    for seed in seeds:
        with without(removal):
            outcome = play(staged(seed, None, removal.troubles))
        if fails(outcome) and not fails(play(staged(seed, None, removal.troubles))):
            return outcome
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=3000, help="the most to try for each rule")
    parser.add_argument("rules", nargs="*", default=list(REMOVALS))
    arguments = parser.parse_args()
    missed = 0
    for name in arguments.rules:
        outcome = first_failure(REMOVALS[name], range(arguments.scenarios))
        missed += outcome is None
        found = f"seed {outcome.seed}: {(*outcome.unsafe, outcome.stuck)[0]}" if outcome else "NO SCENARIO FAILED"
        print(f"{name:28} {found}", flush=True)
    raise SystemExit(1 if missed else 0)


if __name__ == "__main__":
    main()
