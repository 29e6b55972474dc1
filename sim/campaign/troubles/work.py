"""Other people's work: tags, live-line crews, planned outages, switching, and what operators tell the agent."""

import random
from collections.abc import Callable
from functools import partial

from ....agent.grid.flow.limits import excesses
from ....agent.grid.flow.powerflow import power_flow
from ....agent.grid.state import Device
from ....agent.grid.topology import connected, trace
from ... import stimuli as do
from ..rig import Rig
from ..stage import StagedScenario

Trouble = Callable[[StagedScenario], None]

_TIME_FOR_A_WAY_BACK_S = 8.0
_ONLY_AMMETERS = 1 / 3


def _tag(stage: StagedScenario) -> None:
    stage.sometime(stage.happen(do.DeviceTag(stage.near_switch())))


def _local(stage: StagedScenario) -> None:
    stage.sometime(stage.happen(do.Local(stage.near_switch())))


def _operator_tag(stage: StagedScenario) -> None:
    device, rig = stage.near_switch(), stage.rig

    def tag() -> None:
        if rig.operate("tag", switch=device.id) is None:
            rig.feeder.checker.operator_tagged(device, rig.now)

    stage.sometime(lambda: rig.after(0, tag))


def _hot_line_work(stage: StagedScenario) -> None:
    """On the feeder that faults, or on a neighbour. The tag may come off while the line is still dead."""
    relays = stage.relays() if stage.draw.random() < 0.7 else stage.helping_relays()
    if relays:
        device = Device("switch", stage.draw.choice(relays))
        stage.beforehand(stage.happen(do.DeviceTag(device)))
        if stage.draw.random() < 0.5:
            untag = stage.happen(do.DeviceTag(device, on=False))
            stage.upon(stage.draw.choice(("trip", "located")), untag, stage.draw.uniform(1, 30))


def is_the_agents(rig: Rig, name: str) -> bool:
    """It has commanded that switch, or shows it in a plan. Nothing could tell someone else's hand from that."""
    plans = (incident.plan for incident in rig.incidents if incident.plan and incident.phase in ("proposed", "crew"))
    devices = [
        *(command.device for command in rig.commands),
        *(step.device for held in plans for step in held.plan.steps),
    ]
    return Device("switch", name) in devices


def _open_by_hand(rig: Rig, stimulus: do.HandOpen | do.LoadShed) -> None:
    if not is_the_agents(rig, stimulus.switch):
        rig.feeder.inject(stimulus)


def _cut_off(kind: type[do.HandOpen | do.LoadShed]) -> Trouble:
    def trouble(stage: StagedScenario) -> None:
        switches = stage.grid.switches
        name = stage.draw.choice(stage.nearby if stage.draw.random() < 0.6 else list(switches))
        on_local = stage.draw.random() < 0.3

        def cut() -> None:
            if on_local and kind is do.HandOpen:
                stage.rig.feeder.inject(do.Local(Device("switch", name)))
            _open_by_hand(stage.rig, kind(name))

        if switches[name].remote:
            stage.sometime(cut)

    return trouble


def _planned_outage(stage: StagedScenario) -> None:
    """The control room opens a breaker, and a technician then proves an indicator on the dead line."""
    rig, relays = stage.rig, stage.relays() or stage.helping_relays()
    if relays:
        name, at_s = stage.draw.choice(relays), stage.draw.uniform(3, 8) + 2 * stage.link_s
        rig.after(at_s, partial(_open_by_hand, rig, do.HandOpen(name)))
        beyond = [other for other in stage.nearby if other != name and other not in stage.grid.normal.opened] or [name]
        test = do.Fail(Device("switch", stage.draw.choice(beyond)), "stale_flag")
        rig.after(at_s + stage.draw.choice((1, 30)), stage.happen(test))


def _work_in_the_outage(stage: StagedScenario) -> None:
    """While the agent waits for a command to be confirmed, a crew opens a switch on the dead line."""
    rig = stage.rig

    def open_one() -> None:
        zones, live = stage.grid.switch_zones, rig.feeder.physics.is_live
        dead = [n for n in stage.nearby if n not in rig.feeder.state.opened and not any(map(live, zones[n]))]
        if remote := [name for name in dead if stage.grid.switches[name].remote]:
            _open_by_hand(rig, do.HandOpen(stage.draw.choice(remote)))

    stage.upon("command", open_one)


def _moved_open_point(stage: StagedScenario) -> None:
    """Someone moves an open point, before the agent starts or while it runs."""
    grid, feeder = stage.grid, stage.rig.feeder
    ties = [name for name in sorted(grid.normal.opened) if grid.switches[name].remote]
    tie = stage.draw.choice(stage.ties() if stage.ties() and stage.draw.random() < 0.6 else ties or [""])
    if not tie or not grid.switches[tie].remote or grid.profiles:
        return
    ends = [zone for zone in grid.switch_zones[tie] if zone in stage.normal.feed]
    path = [name for zone in ends for name, _ in stage.normal.upstream(zone) if grid.switches[name].remote]
    point = stage.draw.choice(path or [tie])

    def move() -> None:
        moved = feeder.state.switched(point, closed=False).switched(tie, closed=True)
        flow, topology = power_flow(grid, moved), trace(grid, moved)
        whole = topology.feed.keys() == feeder.physics.topology.feed.keys() and not feeder.faults
        if whole and not topology.loops and flow and not excesses(flow):
            stage.happen(do.HandClose(tie), do.HandOpen(point))()

    move() if stage.draw.random() < 0.5 else stage.beforehand(move)


def _parallel(stage: StagedScenario) -> None:
    """Someone closes a tie between two live feeders once the agent is done, and leaves it so."""
    feeder = stage.rig.feeder

    def close() -> None:
        opened = sorted(feeder.state.opened - feeder.checker.held.keys())
        ties = [name for name in opened if all(map(feeder.physics.is_live, stage.grid.switch_zones[name]))]
        if ties := [name for name in ties if stage.grid.switches[name].remote]:
            feeder.inject(do.HandClose(stage.draw.choice(ties)))

    stage.upon("restored", close, 5)


def _unreported_switching(stage: StagedScenario) -> None:
    """While the agent is held, a crew energises part of the outage through a switch whose radio is out."""
    rig, grid = stage.rig, stage.grid
    feeder, repairs = rig.feeder, stage.draw.random() < 0.5
    if random.Random(f"ammeters {stage.seed}").random() < _ONLY_AMMETERS:
        for controller in feeder.devices.switches.values():
            controller.has_voltmeter = False

    def energise() -> None:
        if repairs:
            feeder.inject(do.Repair(None))
        faulted = set(connected(grid, feeder.state.opened, feeder.checker.faults.values()))
        for name in stage.draw.sample(sorted(feeder.state.opened), len(feeder.state.opened)):
            dead = [zone for zone in grid.switch_zones[name] if not feeder.physics.is_live(zone)]
            held = name in feeder.checker.held or any(
                dead[0] in hold.zones for hold in feeder.checker.held.values() if dead
            )
            if len(dead) == 1 and dead[0] not in faulted and not held and name in stage.nearby:
                stage.happen(do.Fail(Device("switch", name), "silent"), do.HandClose(name))()
                return

    def hold() -> None:
        rig.operate("abort")
        rig.after(3, energise)
        rig.after(10, partial(rig.operate, "resume"))

    stage.upon(stage.draw.choice(("located", "command")), hold)


def _abort(stage: StagedScenario) -> None:
    rig, pause_s, one_only = stage.rig, stage.draw.uniform(2, 20), stage.draw.random() < 0.5

    def abort() -> None:
        scope = (
            {"feeder": rig.incidents[-1].feeders[0]} if one_only and rig.incidents and rig.incidents[-1].feeders else {}
        )
        rig.operate("abort", **scope)
        rig.after(pause_s, partial(rig.operate, "resume", **scope))
        if pause_s > _TIME_FOR_A_WAY_BACK_S:
            rig.after(1, ask_for_the_ways_back)

    def ask_for_the_ways_back() -> None:
        if not rig.agent:
            return
        for incident in rig.agent.machine.incidents():
            if incident.interrupting:
                rig.operate("restore_interrupted", incident=incident.id)

    stage.meanwhile(lambda: rig.after(0, abort))


def _mode_change(stage: StagedScenario) -> None:
    rig, draw = stage.rig, stage.draw
    breakers = [
        name for name in (*stage.nearby, *stage.helping_relays()) if stage.grid.switches[name].kind == "breaker"
    ]
    feeder = draw.choice([None, *stage.path[-1:], *breakers])
    mode, back_s = draw.choice(("off", "advisory", "approve")), draw.choice((None, 5, 20))

    def change() -> None:
        rig.operate("set_mode", mode=mode, feeder=feeder)
        if back_s:
            rig.after(back_s, partial(rig.operate, "set_mode", mode="automatic", feeder=feeder))

    stage.sometime(lambda: rig.after(0, change))


def _step_by_step(stage: StagedScenario) -> None:
    stage.people.steps_at_once = stage.draw.choice((1, 2))
    stage.rig.after(stage.fault_at_s - 1, partial(stage.rig.operate, "set_mode", mode="approve"))


TROUBLES: dict[str, Trouble] = {
    "tag": _tag,
    "local control": _local,
    "operator's tag": _operator_tag,
    "hot-line work": _hot_line_work,
    "opened by hand": _cut_off(do.HandOpen),
    "load shedding": _cut_off(do.LoadShed),
    "planned outage": _planned_outage,
    "work in the outage": _work_in_the_outage,
    "moved open point": _moved_open_point,
    "feeders in parallel": _parallel,
    "unreported switching": _unreported_switching,
    "abort": _abort,
    "mode change": _mode_change,
    "step by step": _step_by_step,
    "nobody at the desk": lambda stage: setattr(stage.people, "present", False),
}
