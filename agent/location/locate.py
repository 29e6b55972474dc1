"""From flags to the suspect area, after Cui (2018), section 3.2.

Fault current runs from the source to the fault, so the fault lies just beyond the last flag. Any flag that cannot
be trusted is taken to allow both readings, which can only make the area larger.
"""

from collections import Counter, defaultdict
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .flags import Flag

Reading = Literal["beyond", "either", "not beyond"]
"""Where a switch puts the fault."""

_JUST_UNDER = 0.99
_DOUBTS: dict[Flag, str] = {
    "set": "{}'s flag may have been fed by a generator",
    "old": "{}'s flag is from an earlier event",
    "missing": "{} reports no flag",
    "silent": "{} has not reported since the trip",
}


class FeedingSwitch(NamedTuple):
    """A switch that was closed, from the zone on its source side to the zone beyond."""

    switch: str
    near: int
    far: int


@dataclass(frozen=True)
class Area:
    """All that one device fed. Upstream edges come first."""

    root: int
    edges: tuple[FeedingSwitch, ...]
    fuses: frozenset[str] = frozenset()

    @property
    def zones(self) -> list[int]:
        return [self.root, *(edge.far for edge in self.edges)]

    def beyond(self, switch: str) -> "Area":
        """The part that one of its switches fed."""
        [root] = (edge.far for edge in self.edges if edge.switch == switch)
        zones, edges = {root}, []
        for edge in self.edges:
            if edge.near in zones:
                zones.add(edge.far)
                edges.append(edge)
        return Area(root, tuple(edges), self.fuses)


@dataclass(frozen=True)
class Infeed:
    """What generators can feed into a fault, and what sets a flag. Both are in kVA, to hold across transformers."""

    zone_kva: Mapping[int, float]
    pickup_kva: Mapping[str, float]


@dataclass(frozen=True)
class Location:
    zones: frozenset[int]
    awaited: frozenset[str] = frozenset()
    """The silent switches to hear from before acting."""
    doubts: tuple[str, ...] = ()


def locate(
    infeed: Infeed, area: Area, head: Flag, flags: Mapping[str, Flag], expected: Container[str] = ()
) -> Location:
    """`head` is the flag of the device that tripped. `expected` are the silent switches that may yet report."""
    if head not in ("forward", "set") and not any(flag in ("forward", "set") for flag in flags.values()):
        silent = frozenset(name for name, flag in flags.items() if flag == "silent" and name in expected)
        return Location(frozenset(area.zones), silent, ("no flag shows where the fault current went",))
    generating, backfed = generation(infeed, area, flags)
    readings, contradicted = _read(area, head, flags, generating, backfed)
    passed: Counter[int] = Counter()  # how many flags put the fault further on
    on_path: list[str] = []
    for edge in reversed(area.edges):
        if readings[edge.switch] == "beyond" or edge.far in passed:
            passed[edge.near] += passed[edge.far] + (readings[edge.switch] == "beyond")
            on_path.append(edge.switch)
    entered = {area.root, *(edge.far for edge in area.edges if readings[edge.switch] == "beyond")}
    suspects = (entered - passed.keys()) | {edge.far for edge in contradicted}
    doubts = [f"{edge.switch}'s flag contradicts the others" for edge in contradicted]
    if head in ("clear", "reverse"):
        doubts.append("the tripped device's own flag contradicts the others")
    awaited = {name for name in on_path if flags[name] == "silent" and name in expected}
    # What lies beyond an awaited switch matters only if that one turns out to be flagged.
    screened: set[int] = set()
    # A switch with no indicator is taken as if it were not there, so that modelling it widens nothing.
    fork = {zone: zone for zone in passed}
    for name, near, far in area.edges:
        if near in fork and far not in passed and flags[name] == "missing":
            fork[far] = fork[near]
        # A branch beside the path that cannot clear itself is not ruled out by one flag's word, nor with its flag set.
        beside = near in fork and far not in fork and (passed[fork[near]] == 1 or flags[name] == "old")
        # A fuse does clear itself: a fault beyond it would have blown it, and locked nothing out.
        beside = beside and readings[name] == "either" and name not in area.fuses
        if not (near in suspects or beside) or readings[name] == "not beyond":
            continue
        suspects.add(far)
        if near in screened:
            screened.add(far)
        elif flags[name] == "silent" and name in expected:
            awaited.add(name)
            screened.add(far)
        if flags[name] in _DOUBTS and (flags[name] != "set" or far in backfed):
            doubts.append(_DOUBTS[flags[name]].format(name))
    return Location(frozenset(suspects), frozenset(awaited), tuple(doubts))


def _read(
    area: Area, head: Flag, flags: Mapping[str, Flag], generating: set[int], backfed: set[int]
) -> tuple[dict[str, Reading], list[FeedingSwitch]]:
    """Each switch's reading, and the switches that disagree with the rest."""
    readings: dict[str, Reading] = {}
    flag_below: set[int] = set()
    fault_below: set[int] = set()
    contradicted: list[FeedingSwitch] = []
    for edge in reversed(area.edges):
        name, near, far = edge
        flag = flags[name]
        if flag == "forward" or (flag == "set" and far not in backfed):
            readings[name] = "beyond"
        elif contradicts(flag, far in flag_below, far in fault_below, far in generating):
            readings[name] = "either"
            contradicted.append(edge)
        else:
            readings[name] = "not beyond" if flag in ("clear", "reverse") else "either"
        if flag in ("forward", "set") or far in flag_below:
            flag_below.add(near)
        if readings[name] == "beyond" or far in fault_below:
            fault_below.add(near)
    doubted = {edge.far for edge in contradicted} | ({area.root} if head in ("clear", "reverse") else set())
    for name, near, far in area.edges:
        if near in doubted:
            doubted.add(far)
            if readings[name] == "beyond":
                readings[name] = "either"
    return readings, contradicted[::-1]


def contradicts(flag: Flag, flag_below: bool, fault_below: bool, generator_below: bool) -> bool:
    """Whether a switch that puts the fault upstream cannot be right together with those beyond it."""
    if flag == "reverse":
        return fault_below or not generator_below
    return flag == "clear" and flag_below


def generation(infeed: Infeed, area: Area, flags: Mapping[str, Flag]) -> tuple[set[int], set[int]]:
    """The zones with a generator in or beyond them, and those out of which generators may have set a flag."""
    kva = defaultdict(float, infeed.zone_kva)
    generating, backfed = set(infeed.zone_kva), set()
    flag_below: set[int] = set()
    for name, near, far in reversed(area.edges):
        if flags[name] in ("forward", "set") or far in flag_below:
            flag_below.add(near)
        if far not in generating:
            continue
        generating.add(near)
        if kva[far] >= infeed.pickup_kva[name]:
            backfed.add(far)
        # What passed a clear flag was too little to set it, but may add up with more further on.
        is_surely_clear = flags[name] == "clear" and far not in flag_below
        kva[near] += min(kva[far], _JUST_UNDER * infeed.pickup_kva[name]) if is_surely_clear else kva[far]
    return generating, backfed
