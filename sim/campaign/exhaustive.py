"""Past sampling: every ordered combination of a few disturbances, at every point of an incident.

A point is a moment at which something has just happened and the agent has yet to act on it: before the fault, each
trip and reclose, each command between its journalling and its sending, each move of a switch before its report, and
the rest at the end. A disturbance changes what follows, so the later points are found afresh for each. One that would
change nothing at a point, such as a tag on a tagged switch, cannot fall there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

from ...agent.control.effects import Command
from ...agent.control.settings import ControlSettings
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ...agent.grid.validation import build_grid
from ...agent.restoration.plan import Plan
from ...agent.restoration.planner import plan_restoration
from ...agent.restoration.request import Options, Request
from .. import stimuli as do
from ..feeder import StateChange
from ..settings import SimSettings
from .endings import RunToRest, review_end, unsafe_in
from .people import People
from .rig import Rig
from .stage import PLANNER_EFFORT
from .troubles.work import is_the_agents

_START = 1_767_225_600.0
_FAULT_AT_S = 3.0
_POINTS = frozenset({"trip", "reclose", "operation"})

Combination = tuple[tuple[int, str], ...]
"""Each disturbance with the number of its point."""


@dataclass(frozen=True)
class SmallSite:
    """Feeders of 300 kW a bus. `A` is S, A0, a1, A1, a2 and so on, and tie `TB` joins A's last bus to B's."""

    lengths: dict[str, int]
    fault: str
    second_fault: str
    tagged: str
    opened_by_hand: str
    sim: SimSettings
    every_switch: dict[str, Any] = field(default_factory=dict)
    restore_within_s: float = ControlSettings().restore_within_s

    @property
    def shed(self) -> str:
        return f"{list(self.lengths)[-1]}0"


SITES = {
    # Its permit is short, so that two or three disturbances can outlast it.
    "two feeders": SmallSite(
        {"A": 3, "B": 1}, "bus:a1", "bus:b1", "A0", "A2", SimSettings(report_s=5), restore_within_s=60
    ),
    "three feeders": SmallSite(
        {"A": 3, "B": 1, "C": 1}, "bus:a2", "bus:a3", "TB", "B0", SimSettings(breaker_dead_s=()), {"report_s": 900.0}
    ),
}


@cache
def grid_of(name: str) -> Grid:
    site = SITES[name]
    data: dict[str, Any] = {"format": 1, "name": name, "base_kv": 11.0, "v_min_pu": 0.9, "v_max_pu": 1.1}
    data |= {"buses": [{"id": "S"}], "sources": [{"bus": "S"}], "lines": [], "switches": [], "loads": []}

    def link(switch: str, near: str, far: str, kind: str, *, closed: bool = True) -> None:
        data["lines"].append({"id": switch, "from": near, "to": far, "r_ohm": 0.2, "x_ohm": 0.2, "i_max_a": 200.0})
        data["switches"].append(
            {"id": switch, "bus": near, "line": switch, "kind": kind, "closed": closed, **site.every_switch}
        )

    for feeder, length in site.lengths.items():
        buses = ["S", *(f"{feeder.lower()}{number}" for number in range(1, length + 1))]
        for number, bus in enumerate(buses[1:]):
            data["buses"].append({"id": bus})
            data["loads"].append({"id": bus, "bus": bus, "p_kw": 300.0, "q_kvar": 0.0})
            link(f"{feeder}{number}", buses[number], bus, "load_break" if number else "breaker")
        if feeder != "A":
            link(f"T{feeder}", f"a{site.lengths['A']}", buses[-1], "load_break", closed=False)
    return build_grid(data, name)


class RunVerdict(NamedTuple):
    combination: Combination
    points: list[tuple[str, ...]]
    wrong: tuple[str, ...]
    """What was unsafe, or how it was stuck."""
    excused: tuple[str, ...]


class ExhaustiveRun:
    def __init__(self, name: str, combination: Combination) -> None:
        self.site, self.combination = SITES[name], combination
        self.points: list[tuple[str, ...]] = []
        """For each, the disturbances that could still fall there."""
        self.point_times: list[float] = []
        self.commanded: Device | None = None
        """At the point of a command, its device."""
        options, within_s = Options(effort=PLANNER_EFFORT), self.site.restore_within_s
        control = ControlSettings(mode="automatic", restore_within_s=within_s, planner=options)
        sim = self.site.sim.model_copy(update={"metered_share": 0.0, "stale_s": control.stale_s})
        self.rig = rig = Rig(grid_of(name), control, sim, start=_START)
        rig.planner = partial(_plan, name)
        People(rig)
        rig.feeder.watchers.append(self._on_shift)
        rig.before_command.append(self._on_command)
        rig.start()
        rig.after(_FAULT_AT_S - 1, self._at_a_point)
        rig.after(_FAULT_AT_S, partial(rig.feeder.inject, do.Fault(self.site.fault)))
        self._to_rest = RunToRest(rig)

    def play(self, pause_at: float = math.inf) -> None:
        while self._to_rest.run(pause_at) and not self._to_rest.stuck and self._at_a_point():
            self._to_rest = RunToRest(self.rig)

    def finish(self) -> RunVerdict:
        try:
            self.play()
            review_end(self.rig, growth=False)
            stuck = self._to_rest.stuck
        except Exception as error:  # one crash must not end the run, or lose its combination
            stuck = f"it crashed: {error!r}"
        wrong = (*unsafe_in(self.rig), *([f"stuck: {stuck}"] if stuck else []))
        excused = tuple(sorted({f"{found.kind}: {found.excuse}" for found in self.rig.feeder.checker.excused}))
        return RunVerdict(self.combination, self.points, wrong, excused)

    def _at_a_point(self) -> bool:
        due = [name for point, name in self.combination if point == len(self.points)]
        for name in due:
            DISTURBANCES[name].strike(self)
        self.points.append(tuple(name for name, kind in DISTURBANCES.items() if name not in due and kind.fits(self)))
        self.point_times.append(self.rig.now)
        return bool(due)

    def _on_shift(self, shift: StateChange) -> None:
        if shift.kind in _POINTS:
            self.rig.after(0, self._at_a_point)

    def _on_command(self, command: Command) -> None:
        if command.action != "reset":
            self.commanded = command.device
            self._at_a_point()
            self.commanded = None


_plans: dict[object, Plan] = {}


def _plan(name: str, request: Request) -> Plan:
    """These networks have no profiles or cold load, so the time makes no difference to a plan."""
    gist = name, repr(replace(request, hour=None, out_s=0, blocked=frozenset())), request.blocked
    if gist not in _plans:
        _plans[gist] = plan_restoration(grid_of(name), request)
    return _plans[gist]


def _crash(run: ExhaustiveRun) -> None:
    run.rig.kill()
    run.rig.after(3, run.rig.start)


def _lose_the_link(run: ExhaustiveRun) -> None:
    run.rig.link_up = False
    run.rig.after(0.2, partial(run.rig.set_link, up=False))
    run.rig.after(20, partial(run.rig.set_link, up=True))


def _abort(run: ExhaustiveRun) -> None:
    run.rig.after(0, partial(run.rig.operate, "abort"))
    run.rig.after(10, partial(run.rig.operate, "resume"))


def _repair(run: ExhaustiveRun) -> None:
    """The operator's word comes at once, and again a little later if it was refused."""
    rig = run.rig

    def give_the_word(tries: int) -> None:
        rig.feeder.inject(do.Repair(None))
        if rig.operate("return_to_normal") and tries:
            rig.after(10, partial(give_the_word, tries - 1))

    rig.after(0, partial(give_the_word, 1))


def _shed_load(run: ExhaustiveRun) -> None:
    name = run.site.shed
    run.rig.feeder.inject(do.LoadShed(name))

    def end_it() -> None:
        if run.rig.feeder.devices.switches[name].load_shed:
            run.rig.feeder.inject(do.HandClose(name))

    run.rig.after(15, end_it)


def _can_open(run: ExhaustiveRun, name: str) -> bool:
    return name not in run.rig.feeder.state.opened and not is_the_agents(run.rig, name)


class Disturbance(NamedTuple):
    strike: Callable[[ExhaustiveRun], object]
    fits: Callable[[ExhaustiveRun], object]
    """Whether it would change anything now."""


def _failure(mode: do.Failure) -> Disturbance:
    """Of the device that is being commanded."""

    def strike(run: ExhaustiveRun) -> None:
        if run.commanded:
            run.rig.feeder.inject(do.Fail(run.commanded, mode, 30.0))

    return Disturbance(
        strike, lambda run: run.commanded and mode not in run.rig.feeder.devices.all[run.commanded].failures
    )


DISTURBANCES = {
    "crash": Disturbance(_crash, lambda run: run.rig.agent),
    "link loss": Disturbance(_lose_the_link, lambda run: run.rig.link_up),
    "stuck switch": _failure("stuck"),
    "slow switch": _failure("slow"),
    "mute switch": _failure("mute"),
    "tag": Disturbance(
        lambda run: run.rig.feeder.inject(do.DeviceTag(Device("switch", run.site.tagged))),
        lambda run: not run.rig.feeder.devices.switches[run.site.tagged].tagged,
    ),
    "opened by hand": Disturbance(
        lambda run: run.rig.feeder.inject(do.HandOpen(run.site.opened_by_hand)),
        lambda run: _can_open(run, run.site.opened_by_hand),
    ),
    "load shedding": Disturbance(_shed_load, lambda run: _can_open(run, run.site.shed)),
    "second fault": Disturbance(
        lambda run: run.rig.feeder.inject(do.Fault(run.site.second_fault)),
        lambda run: run.site.second_fault not in run.rig.feeder.faults,
    ),
    "abort": Disturbance(_abort, lambda run: run.rig.agent and "aborted" not in run.rig.status.reason),
    "repair": Disturbance(_repair, lambda run: run.rig.feeder.faults),
}


def play(site: str, combination: Combination) -> tuple[RunVerdict, Rig]:
    run = ExhaustiveRun(site, combination)
    return run.finish(), run.rig


class Bound(NamedTuple):
    site: str
    depth: int
    """The most disturbances in one run."""
    disturbances: tuple[str, ...] = tuple(DISTURBANCES)


def longer(bound: Bound, verdict: RunVerdict) -> list[Combination]:
    """Each way to add one more disturbance, at or after the last."""
    combination = verdict.combination
    first = combination[-1][0] if combination else 0
    later = enumerate(verdict.points[first:], first) if len(combination) < bound.depth else ()
    return [(*combination, (point, name)) for point, names in later for name in names if name in bound.disturbances]
