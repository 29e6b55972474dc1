"""Which zones may be energised without a person, and until when. Every permit is made here.

The agent grants itself one only for an outage that passes every rule below. Later evidence can end a permit. Only a
person can grant another for the same outage.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .detection.openings import PermitFacts
from .outbox import NEVER


@dataclass(frozen=True)
class Permit:
    until: float = NEVER
    """The agent may begin to switch until then."""
    zones: Mapping[int, float] = field(default_factory=dict)
    """Each de-energised zone that it may energise, and until when."""
    withheld: str = ""
    """Why it was last refused or ended."""

    @property
    def ends_at(self) -> float:
        return max([self.until, *self.zones.values()])

    def covers(self, zone: int, at: float) -> bool:
        return at < self.zones.get(zone, NEVER)

    def covered(self, at: float) -> set[int]:
        return {zone for zone in self.zones if self.covers(zone, at)}

    def why_not(self) -> str:
        return self.withheld or "the time limit has passed, so crews may be on the line"


class PermitRule(NamedTuple):
    name: str
    objection: Callable[[PermitFacts], str | None]


def _seen_to_begin(facts: PermitFacts) -> str | None:
    return None if facts.seen else "the agent did not see the outage begin, so its age is unknown"


def _evidence_of_a_fault(facts: PermitFacts) -> str | None:
    return facts.denied_by and f"{facts.denied_by} shows no fault current of its own, so it may have been opened"


def _tripped_under_a_tag(facts: PermitFacts) -> str | None:
    return facts.tagged and f"{facts.tagged} tripped under a hot-line tag"


def _tripped_after_loading(facts: PermitFacts) -> str | None:
    return facts.loaded_by and f"the feeder tripped after {facts.loaded_by} was closed, and may be overloaded"


def _people_are_switching(facts: PermitFacts) -> str | None:
    return facts.switched_by_hand and f"someone is at work at {facts.switched_by_hand}"


RULES = (
    PermitRule("seen to begin", _seen_to_begin),
    PermitRule("evidence of a fault", _evidence_of_a_fault),
    PermitRule("tripped under a tag", _tripped_under_a_tag),
    PermitRule("tripped after loading", _tripped_after_loading),
    PermitRule("people are switching", _people_are_switching),
)
TIME_LIMIT = "time limit"
"""The rule that `deadline` keeps."""


def deadline(began_at: float, within_s: float) -> float:
    return began_at + within_s


def reviewed(permit: Permit, facts: PermitFacts) -> Permit:
    """It ends if any rule objects."""
    why = next(filter(None, (rule.objection(facts) for rule in RULES)), None)
    return ended(why) if why else permit


def after_fault(permit: Permit, outage: Iterable[int], facts: PermitFacts, within_s: float) -> Permit:
    """For the zones that this fault de-energised. Those of an earlier outage keep the time that they had."""
    return reviewed(_with(permit, outage, deadline(facts.began_at, within_s)), facts)


def by_operator(permit: Permit, zones: Iterable[int], now: float, within_s: float) -> Permit:
    return replace(_with(permit, zones, deadline(now, within_s)), withheld="")


def after_interruption(permit: Permit, zones: Iterable[int], now: float, within_s: float) -> Permit:
    """Customers that the agent itself switches off under a permit may be switched on again."""
    if permit.ends_at == NEVER:
        return permit
    return replace(permit, zones={**permit.zones, **dict.fromkeys(zones, deadline(now, within_s))})


def without(permit: Permit, energised: Iterable[int]) -> Permit:
    """A zone's next outage needs a permit of its own."""
    gone = set(energised)
    return replace(permit, zones={zone: until for zone, until in permit.zones.items() if zone not in gone})


def joined(first: Permit, second: Permit) -> Permit:
    return Permit(max(first.until, second.until), {**first.zones, **second.zones}, first.withheld or second.withheld)


def ended(why: str) -> Permit:
    return Permit(withheld=why)


def _with(permit: Permit, zones: Iterable[int], until: float) -> Permit:
    return Permit(max(permit.until, until), {**permit.zones, **dict.fromkeys(zones, until)}, permit.withheld)
