"""Each safety rule is patched out in turn, and the campaign must then fail.

python -m benchmarks.safety_rules [--scenarios N]
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

from feedermend.agent.control.evidence import read_flag
from feedermend.agent.location.locate import generation
from feedermend.sim.campaign.scenario import Outcome, play
from feedermend.sim.campaign.stage import Stage


@dataclass(frozen=True)
class Rule:
    patches: dict[str, object]
    """By name under feedermend.agent."""
    troubles: tuple[str, ...]
    """What the scenarios are given, so that the rule is called on soon."""


def _always(answer: object) -> Callable[..., object]:
    return lambda *_, **__: answer


def _silence_is_clear(*known: Any) -> object:
    return "clear" if (flag := read_flag(*known)) in ("silent", "missing") else flag


def _no_backfeed(*known: Any) -> object:
    return generation(*known)[0], set()


RULES = {
    "tagged devices": Rule({"control.guards.is_tagged": _always(False)}, ("tag", "operator's tag")),
    "local control": Rule({"control.guards.is_local": _always(False)}, ("local control",)),
    "stale devices": Rule({"control.guards.is_silent": _always(False)}, ("stale device",)),
    "sections that others cut off": Rule(
        {"control.guards.dark_by_others": _always(set()), "control.guards.is_held_by_others": _always(False)},
        ("opened by hand", "load shedding"),
    ),
    "missing flags widen": Rule({"control.evidence.read_flag": _silence_is_clear}, ("no flag", "stale device")),
    "contradictory flags widen": Rule({"location.locate.contradicts": _always(False)}, ("false flag",)),
    "old flags prove nothing": Rule({"control.evidence.is_old": _always(False)}, ("old flag",)),
    "backfed flags prove nothing": Rule({"location.locate.generation": _no_backfeed}, ("backfed flags",)),
    "never close twice onto a fault": Rule(
        {"control.faults.blame_closings": _always(None)}, ("several flags fail to set",)
    ),
    "wait for lockout": Rule({"control.trips.has_locked_out": _always(True)}, ()),
    "positions are read back": Rule({"control.commands.is_overdue": _always(True)}, ()),
    "failed switches are gone round": Rule({"control.guards.has_failed": _always(False)}, ("refusing switch",)),
    "overdue switches may yet move": Rule({"control.checks.laggard": _always(None)}, ("slow switch",)),
    "no plan runs on a changed network": Rule(
        dict.fromkeys(
            ("control.checks.breach", "control.planning.outdate", "control.moves.disturbs_switching"), _always(None)
        ),
        ("opened by hand", "load shedding", "solver trouble"),
    ),
    "the watch for overload": Rule({"control.overload.watch_loading": _always(None)}, ("load growth",)),
    "modes": Rule({"control.context.Context.mode_of": _always("automatic")}, ("mode change",)),
    "approval": Rule({"control.decisions.awaits_approval": _always(False)}, ("mode change",)),
    "abort and journal failure": Rule({"control.decisions.why_halted": _always(None)}, ("abort", "journal failure")),
}


@contextmanager
def without(rule: Rule) -> Iterator[None]:
    with ExitStack() as stack:
        for name, stand_in in rule.patches.items():
            stack.enter_context(patch(f"feedermend.agent.{name}", stand_in))
        yield


def fails(outcome: Outcome) -> bool:
    return bool(outcome.unsafe or outcome.stuck)


def first_failure(rule: Rule, scenarios: int) -> Outcome | None:
    """The first scenario that fails without the rule and passes with it."""
    for seed in range(scenarios):
        with without(rule):
            outcome = play(Stage(seed), rule.troubles)
        if fails(outcome) and not fails(play(Stage(seed), rule.troubles)):
            return outcome
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=3000, help="the most to try for each rule")
    parser.add_argument("rules", nargs="*", default=list(RULES))
    arguments = parser.parse_args()
    missed = 0
    for name in arguments.rules:
        outcome = first_failure(RULES[name], arguments.scenarios)
        missed += outcome is None
        found = f"seed {outcome.seed}: {(*outcome.unsafe, outcome.stuck)[0]}" if outcome else "NO SCENARIO FAILED"
        print(f"{name:36} {found}", flush=True)
    raise SystemExit(1 if missed else 0)


if __name__ == "__main__":
    main()
