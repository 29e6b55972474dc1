"""One scenario, from its seed to its verdict."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...agent.grid.model import Grid
from ...agent.grid.state import State
from ...agent.grid.topology import lockout, unserved_kw
from ...agent.restoration.planner import plan_restoration
from ...agent.restoration.request import Request
from .. import stimuli as do
from .endings import review_end, run_to_rest, unsafe_in
from .rig import Rig
from .stage import BLIND_SPOTS, FIRST_UNBALANCED_SEED, StagedScenario
from .troubles import TROUBLES, phases

_TROUBLE_COUNTS = {0: 1, 1: 4, 2: 3, 3: 2}
_CANNOT_MOVE = frozenset({"stuck", "refusing", "silent", "mute", "deaf", "unpowered"})


@dataclass(frozen=True)
class Outcome:
    seed: int
    network: str
    fault: str
    troubles: tuple[str, ...]
    unsafe: tuple[str, ...]
    stuck: str | None
    holding: bool = False
    restorable_kw: float = 0.0
    """What the planner would restore if it were told the faults and every failure, at the file's powers."""
    restored_kw: float = 0.0
    operations: int = 0
    excused: tuple[str, ...] = ()
    """The kinds of breach that nothing the agent had heard could have prevented, each with its excuse."""


def staged(seed: int, grid: Grid | None = None, troubles: Sequence[str] | None = None) -> StagedScenario:
    """With the troubles named, or else those that its seed draws."""
    draw = random.Random(f"troubles {seed}")
    [count] = draw.choices(list(_TROUBLE_COUNTS), list(_TROUBLE_COUNTS.values()))
    drawn = draw.sample([name for name in TROUBLES if name not in phases.TROUBLES], count)
    if (grid.unbalanced if grid else seed >= FIRST_UNBALANCED_SEED) and drawn and draw.random() < 0.3:
        drawn[0] = draw.choice(list(phases.TROUBLES))
    return StagedScenario(seed, grid, drawn if troubles is None else troubles)


def run_scenario(grid: Grid | None, seed: int) -> Outcome:
    stage = staged(seed, grid)
    try:
        return play(stage)
    except Exception as error:  # one crash must not end the campaign, or lose its seed
        return Outcome(seed, stage.grid.name, stage.place, stage.troubles, (), f"it crashed: {error!r}")


def play(stage: StagedScenario) -> Outcome:
    rig, draw, troubles = stage.rig, stage.draw, stage.troubles
    for name in troubles:
        if name not in BLIND_SPOTS:
            TROUBLES[name](stage)
    transient, repair = draw.random() < 0.08, draw.random() < 0.25
    before = [rig.feeder.state]
    rig.after(stage.start_s, rig.start)
    rig.after(stage.fault_at_s, lambda: before.append(rig.feeder.state))
    rig.after(stage.fault_at_s, stage.happen(stage.fault(stage.place, 1 if transient else None)))
    stuck = run_to_rest(rig)
    review_end(rig, growth="load growth" in troubles)
    holding = rig.status.phase == "holding"
    start = before[-1] if len(rig.feeder.faults) == 1 and not before[-1].lost_sources else before[0]
    restorable_kw, restored_kw = _score(rig, replace(start, load_kva={}, generation_kva={}))
    if repair and not stuck:
        rig.feeder.inject(do.Repair(None))
        if "load growth" in troubles:
            rig.feeder.inject(do.LoadGrowth(1.0))
        rig.after(10 + 3 * stage.link_s, lambda: _return_to_normal(stage))
        stuck = run_to_rest(rig)
    excused = tuple(sorted({f"{found.kind}: {found.excuse}" for found in rig.feeder.checker.excused}))
    figures = restorable_kw, restored_kw, len(rig.feeder.operations), excused
    return Outcome(stage.seed, stage.grid.name, stage.place, troubles, unsafe_in(rig), stuck, holding, *figures)


def _return_to_normal(stage: StagedScenario) -> None:
    """All at once, or one incident at a time. Not while load is being shed, nor over a new fault on show."""
    rig = stage.rig
    if any(held.shed for held in rig.feeder.checker.held.values()):
        return
    faulted = set(rig.feeder.checker.faults.values())
    repaired = [i for i in rig.incidents if all(faulted.isdisjoint(fault.zones) for fault in i.faults)]
    at_once = stage.draw.random() < 0.5 and len(repaired) == len(rig.incidents)
    scopes = [{}] if at_once else [{"incident": incident.id} for incident in repaired]
    for scope in scopes:
        rig.operate("return_to_normal", **scope)


def _score(rig: Rig, before: State) -> tuple[float, float]:
    """The load that could be restored, and how much of it was."""
    grid, feeder = rig.grid, rig.feeder
    if not feeder.faults:
        return 0.0, 0.0
    held, tagged = feeder.checker.held, [tag.switch for tag in rig.view().tags]
    start = lockout(grid, replace(before, opened=before.opened.union(held)), feeder.faults)
    unusable = frozenset(
        device
        for device, controller in feeder.devices.all.items()
        if controller.tagged
        or controller.local
        or not _CANNOT_MOVE.isdisjoint(controller.failures)
        or (device.kind == "switch" and device.id in {*held, *tagged})
    )
    request = Request(
        start,
        tuple(feeder.faults),
        keep_dark=tuple(sorted({grid.zones[zone].label for hold in held.values() for zone in hold.zones})),
        blocked=unusable,
        opened_before=before.opened,
        policy=rig.control.policy,
        options=rig.control.planner,
    )
    lost_kw = unserved_kw(grid, start)
    restored_kw = max(lost_kw - feeder.unserved_kw(), 0.0)
    return max(lost_kw - plan_restoration(grid, request).unserved_kw, restored_kw), restored_kw
