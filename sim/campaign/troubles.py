"""Everything that can go wrong in a scenario. Each trouble sets its own cues on the stage."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ...agent.control.events import FieldEvent, SwitchReport
from ...agent.grid.limits import excesses
from ...agent.grid.powerflow import power_flow
from ...agent.grid.state import Device
from ...agent.grid.topology import trace
from .. import happenings as do
from .stage import FAULT_AT_S, Stage

Trouble = Callable[[Stage], None]
_FLOOD = 150


def _actuator(mode: do.Failure) -> Trouble:
    """Mostly it strikes the very device that is about to be commanded."""

    def trouble(stage: Stage) -> None:
        rig, seconds = stage.rig, stage.draw.choice((2.0, 6.0, 15.0))
        back_s = stage.draw.choice((None, 4, 25))

        def strike(device: Device) -> None:
            rig.feeder.inject(do.Fail(device, mode, seconds))
            if back_s and mode in ("silent", "mute"):
                rig.after(back_s, stage.happen(do.Recover(device, mode)))

        if stage.draw.random() < 0.6:
            stage.at_a_command(lambda: strike(rig.commands[-1].device))
        else:
            stage.sometime(partial(strike, stage.near_switch()))

    return trouble


def _from_the_start(mode: do.Failure, *, on_path: bool = False, seconds: tuple[float, ...] = (0,)) -> Trouble:
    def trouble(stage: Stage) -> None:
        device = Device("switch", stage.draw.choice(stage.path)) if on_path and stage.path else stage.near_switch()
        stage.beforehand(stage.happen(do.Fail(device, mode, stage.draw.choice(seconds))))

    return trouble


def _stale_device(stage: Stage) -> None:
    stage.rig.after(0.5, stage.happen(do.Fail(stage.near_switch(), stage.draw.choice(("silent", "mute")))))


def _old_flag(stage: Stage) -> None:
    device = stage.near_switch()
    stage.rig.after(0, stage.happen(do.Fail(device, "stuck_flag")))
    stage.rig.after(stage.draw.uniform(0, 3), stage.happen(do.Fail(device, "stale_flag")))


def _backfeed(stage: Stage) -> None:
    for name in stage.nearby:
        stage.rig.after(0, stage.happen(do.Fail(Device("switch", name), "backfed_flag")))


def _flags_set_too_high(stage: Stage) -> None:
    for name in stage.nearby:
        if stage.draw.random() < 0.6:
            stage.rig.after(0, stage.happen(do.Fail(Device("switch", name), "missing_flag")))


def _miscoordination(stage: Stage) -> None:
    for name in [name for name in stage.path if stage.grid.switches[name].clears_faults][:1]:
        stage.beforehand(stage.happen(do.Fail(Device("switch", name), "no_trip")))


def _tag(stage: Stage) -> None:
    stage.sometime(stage.happen(do.Tag(stage.near_switch())))


def _local(stage: Stage) -> None:
    stage.sometime(stage.happen(do.Local(stage.near_switch())))


def _operator_tag(stage: Stage) -> None:
    device, rig = stage.near_switch(), stage.rig

    def tag() -> None:
        if rig.operate("tag", switch=device.id) is None:
            rig.feeder.checker.operator_tagged(device, rig.now)

    stage.sometime(lambda: rig.after(0, tag))


def _cut_off(kind: type[do.HandOpen | do.LoadShed]) -> Trouble:
    def trouble(stage: Stage) -> None:
        switches = stage.grid.switches
        name = stage.draw.choice(stage.nearby if stage.draw.random() < 0.6 else list(switches))
        rig = stage.rig

        def cut() -> None:
            # Nothing could tell a hand from the opening that the agent has just commanded, or shows in its plan.
            plan = rig.view().plan if rig.agent and rig.status.phase in ("proposed", "crew") else None
            devices = [command.device for command in rig.commands] + [
                s.device for s in (plan.plan.steps if plan else ())
            ]
            if Device("switch", name) not in devices:
                if not rig.feeder.settings.reports_lockout:  # or from a trip, but for the control switch
                    rig.feeder.inject(do.Local(Device("switch", name)))
                rig.feeder.inject(kind(name))

        if switches[name].remote:
            stage.sometime(cut)

    return trouble


def _abnormal_state(stage: Stage) -> None:
    """Someone has moved an open point along the feeder, before the agent started."""
    grid, feeder = stage.grid, stage.rig.feeder
    ties = [name for name in stage.nearby if name in grid.normal.opened and grid.switches[name].remote]
    closed = [name for name in stage.nearby if name not in grid.normal.opened and grid.switches[name].remote]
    if ties and closed:
        tie, point = stage.draw.choice(ties), stage.draw.choice(closed)
        moved = grid.normal.switched(point, closed=False).switched(tie, closed=True)
        flow, topology = power_flow(grid, moved), trace(grid, moved)
        whole = len(topology.feed) == len(trace(grid, grid.normal).feed)
        if whole and not topology.loops and flow and not excesses(flow) and not grid.profiles:
            feeder.inject(do.HandClose(tie))
            feeder.inject(do.HandOpen(point))
            del feeder.checker.held_dark[point]  # it cuts nothing off, and nobody works there


def _second_fault(stage: Stage) -> None:
    fault = stage.happen(do.Fault(stage.draw_place(), stage.draw.choice((None, None, 1))))
    if stage.draw.random() < 0.5:
        stage.meanwhile(fault)
    else:
        stage.rig.after(FAULT_AT_S + stage.draw.uniform(8, 40), fault)


def _source_loss(stage: Stage) -> None:
    place = f"source:{stage.draw.choice(list(stage.grid.sources))}"
    back_s = stage.draw.choice((None, None, 2, 20))

    def lose() -> None:
        stage.rig.feeder.inject(do.Fault(place))
        if back_s:
            stage.rig.after(back_s, stage.happen(do.Repair(place)))

    stage.sometime(lose)


def _load_growth(stage: Stage) -> None:
    stage.rig.after(FAULT_AT_S + 30, stage.happen(do.LoadGrowth(stage.draw.uniform(1.1, 1.4))))
    stage.rig.after(FAULT_AT_S + 65, lambda: None)


def _crash(stage: Stage) -> None:
    rig, down_s = stage.rig, stage.draw.choice((0.5, 3, 12, 40))

    def crash() -> None:
        rig.kill()
        rig.after(down_s, rig.start)

    stage.meanwhile(crash)


def _late_start(stage: Stage) -> None:
    stage.start_s = FAULT_AT_S + stage.draw.uniform(0, 20)


def _link_loss(stage: Stage) -> None:
    rig, down_s, noticed = stage.rig, stage.draw.choice((1, 6, 20, 45)), stage.draw.random() < 0.7

    def lose() -> None:
        rig.link_up = False
        rig.after(0.2, partial(rig.set_link, up=False, noticed=noticed))
        rig.after(down_s, partial(rig.set_link, up=True, noticed=noticed))

    stage.meanwhile(lose)


def _bad_messages(stage: Stage) -> None:
    """Duplicates, old reports delivered again, and a device that does not exist."""
    draw, earlier = stage.draw, deque[FieldEvent](maxlen=30)

    def tamper(message: FieldEvent) -> list[FieldEvent]:
        earlier.append(message)
        luck = draw.random()
        if luck < 0.02 and isinstance(message, SwitchReport):
            return [message, replace(message, switch="nobody", closed=False, lockout=True)]
        return [message, draw.choice(earlier)] if luck < 0.15 else [message]

    stage.rig.tamper = tamper


def _flood(stage: Stage) -> None:
    rig, name = stage.rig, stage.near_switch().id

    def flood() -> None:
        report = rig.view().switches[name].report if rig.agent else None
        for _ in range(_FLOOD if report and report.at > rig.now - 0.5 else 0):
            if report:
                rig.arrive(report)

    stage.meanwhile(lambda: rig.after(0, flood))


def _solver(stage: Stage) -> None:
    """Slow, dead for one request, or hung."""
    rig, kind = stage.rig, stage.draw.choice(("slow", "slow", "dead", "hung"))

    def spoil() -> None:
        if (agent := rig.agent) is None:
            return
        sound = agent.planner

        def once(_: object) -> None:
            agent.planner = sound

        if kind == "dead":
            agent.planner = once
        else:
            agent.solve_s = 2.0 if kind == "slow" else 300.0
            rig.after(25, partial(setattr, agent, "solve_s", 0.02))

    rig.after(FAULT_AT_S, spoil)


def _journal(stage: Stage) -> None:
    rig, down_s = stage.rig, stage.draw.choice((3, 20))

    def fail() -> None:
        rig.set_journal(up=False)
        rig.after(down_s, partial(rig.set_journal, up=True))

    stage.meanwhile(lambda: rig.after(0, fail))


def _abort(stage: Stage) -> None:
    rig, pause_s = stage.rig, stage.draw.uniform(2, 20)

    def abort() -> None:
        rig.operate("abort")
        rig.after(pause_s, partial(rig.operate, "resume"))

    stage.meanwhile(lambda: rig.after(0, abort))


def _mode_change(stage: Stage) -> None:
    rig, draw = stage.rig, stage.draw
    feeder = draw.choice(
        [None, *stage.path[-1:], *(n for n in stage.nearby if stage.grid.switches[n].kind == "breaker")]
    )
    mode, back_s = draw.choice(("off", "advisory", "approve")), draw.choice((None, 5, 20))

    def change() -> None:
        rig.operate("set_mode", mode=mode, feeder=feeder)
        if back_s:
            rig.after(back_s, partial(rig.operate, "set_mode", mode="automatic", feeder=feeder))

    stage.sometime(lambda: rig.after(0, change))


TROUBLES: dict[str, Trouble] = {
    "stuck switch": _actuator("stuck"),
    "refusing switch": _actuator("refusing"),
    "slow switch": _actuator("slow"),
    "device falls silent": _actuator("silent"),
    "device moves and says nothing": _actuator("mute"),
    "device does not hear": _actuator("deaf"),
    "stale device": _stale_device,
    "late reports": _from_the_start("late", seconds=(0.5, 2, 6)),
    "wrong clock": _from_the_start("wrong_clock", seconds=(-86_400, -3, 3, 3600)),
    "frozen clock": _from_the_start("frozen_clock"),
    "no flag": _from_the_start("no_flag"),
    "flag fails to set": _from_the_start("missing_flag", on_path=True),
    "several flags fail to set": _flags_set_too_high,
    "false flag": _from_the_start("false_flag"),
    "old flag": _old_flag,
    "backfed flags": _backfeed,
    "trip out of turn": _miscoordination,
    "tag": _tag,
    "local control": _local,
    "operator's tag": _operator_tag,
    "opened by hand": _cut_off(do.HandOpen),
    "load shedding": _cut_off(do.LoadShed),
    "abnormal state": _abnormal_state,
    "second fault": _second_fault,
    "source loss": _source_loss,
    "load growth": _load_growth,
    "crash": _crash,
    "late start": _late_start,
    "link loss": _link_loss,
    "bad messages": _bad_messages,
    "flood": _flood,
    "solver trouble": _solver,
    "journal failure": _journal,
    "abort": _abort,
    "mode change": _mode_change,
}
