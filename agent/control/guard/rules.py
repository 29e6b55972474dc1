"""The guard: a table of named rules, each of which can say no to a command.

A rule may stop everything, bar devices from being operated, bar zones from being energised, or judge one move. The
planner is told the same barred devices and zones, so a plan seldom meets a refusal, but nothing rests on the plan.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...grid.state import Device
from . import authority, evidence, open_poles, people, physics
from .scene import Move, Objection, Response, Scene


class Rule(NamedTuple):
    name: str
    stops: Callable[[Scene], str | None] = lambda _: None
    devices: Callable[[Scene], Iterable[Device]] = lambda _: ()
    zones: Callable[[Scene], Iterable[int]] = lambda _: ()
    judges: Callable[[Scene, Move], Objection | None] = lambda _scene, _move: None
    says: str = ""
    """Of a device or a zone that it bars."""
    resets_too: bool = False
    """Whether it also covers the reset of a flag."""


RULES = (
    # May the agent act at all?
    Rule("journal", stops=authority.journal_failure, resets_too=True),
    Rule(
        "abort", stops=authority.abort, devices=authority.on_aborted_feeders, says="is under an abort", resets_too=True
    ),
    Rule("inhibit", stops=authority.inhibit, resets_too=True),
    Rule("mode", devices=authority.withheld_by_mode, says="is in a stricter mode", resets_too=True),
    Rule("load shedding", judges=authority.load_shedding),
    Rule("permit", zones=authority.without_permit, judges=authority.permit, says="has no permit"),
    Rule(
        "other incident",
        devices=authority.claimed,
        judges=authority.transfer_elsewhere,
        says="is in another incident",
        resets_too=True,
    ),
    # Is anyone else at work?
    Rule("tag", devices=people.tagged, zones=people.beside_tags, says="is under a tag", resets_too=True),
    Rule("hot-line tag", devices=people.hot_line_devices, zones=people.hot_line_zones, says="is under a hot-line tag"),
    Rule("local control", devices=people.local, says="is under local control", resets_too=True),
    Rule("opened on purpose", devices=people.left_open, zones=people.cut_off, says="was switched off by someone else"),
    Rule(
        "loop scheme",
        devices=people.loop_scheme_devices,
        zones=people.loop_scheme_zones,
        judges=people.loop_scheme,
        says="is left to a loop scheme",
    ),
    # Is enough known?
    Rule("failed device", devices=evidence.failed, says="has failed, or its position is unknown", resets_too=True),
    Rule(
        "open pole",
        devices=open_poles.devices,
        zones=open_poles.zones,
        judges=open_poles.in_step,
        says="is beyond an open pole",
        resets_too=True,
    ),
    Rule(
        "fresh word",
        devices=evidence.out_of_touch,
        judges=evidence.fresh_word,
        says="is not reporting",
        resets_too=True,
    ),
    Rule(
        "supply heard",
        devices=evidence.to_unheard_feeders,
        judges=evidence.supply_heard,
        says="leads to a silent feeder",
    ),
    Rule(
        "protection at work",
        devices=evidence.to_disturbed_feeders,
        judges=evidence.protection_at_work,
        says="leads to a feeder whose supply is in doubt",
    ),
    Rule("all flags in", judges=evidence.all_flags_in),
    Rule("pending command", judges=evidence.pending_command),
    Rule("suspect section", zones=evidence.suspects, judges=physics.into_a_suspect, says="may hold a fault"),
    # Can the network take it?
    Rule("operable", judges=physics.operable),
    Rule("measured current", judges=physics.measured_current),
    Rule("measured voltage", judges=physics.measured_voltage),
    Rule("no loop", judges=physics.no_loop),
    Rule("switch rating", judges=physics.switch_rating),
    Rule("limits", judges=physics.limits),
)


@dataclass(frozen=True)
class Barred:
    devices: frozenset[Device]
    zones: frozenset[int]


def standstill(scene: Scene) -> str | None:
    """Why nothing at all may be commanded."""
    return next(filter(None, (rule.stops(scene) for rule in RULES)), None)


def barred(scene: Scene) -> Barred:
    """What a plan has to go round."""
    return Barred(frozenset().union(*(rule.devices(scene) for rule in RULES)), barred_zones(scene))


def barred_zones(scene: Scene) -> frozenset[int]:
    return frozenset().union(*(rule.zones(scene) for rule in RULES))


def why_barred(scene: Scene, devices: Collection[Device], zones: frozenset[int]) -> Objection | None:
    """Whether any of these devices may not be operated, or any of these zones not be energised."""
    for rule in RULES:
        if found := set(devices).intersection(rule.devices(scene)):
            return Objection(f"{min(found).id} {rule.says}", rule=rule.name, device=min(found))
        if zones and (dark := zones.intersection(rule.zones(scene))):
            return Objection(f"{scene.known.grid.zones[min(dark)].label} {rule.says}", rule=rule.name)
    return None


def judge(scene: Scene, move: Move) -> Objection | None:
    """None means yes. Stops come first, then bars, then each rule's judgement of the move, in the table's order."""
    for rule in RULES:
        if why := rule.stops(scene):
            return Objection(why, Response.HOLD, rule=rule.name)
    if objection := why_barred(scene, [move.device], move.may_energise):
        return objection
    for rule in RULES:
        if objection := rule.judges(scene, move):
            return replace(objection, rule=rule.name)
    return None


def may_reset(scene: Scene, device: Device) -> bool:
    """A reset moves nothing, so only some rules bear on it."""
    covering = (rule for rule in RULES if rule.resets_too)
    return not any(rule.stops(scene) or device in rule.devices(scene) for rule in covering)
