"""Troubles of devices, their links, clocks and flags."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ....agent.control.events import SwitchReport
from ....agent.grid.state import Device
from ... import stimuli as do
from ..stage import StagedScenario

Trouble = Callable[[StagedScenario], None]
_DAY_S = 86_400.0


def _actuator(mode: do.Failure) -> Trouble:
    """Mostly it strikes the very device that is about to be commanded."""

    def trouble(stage: StagedScenario) -> None:
        rig, seconds = stage.rig, stage.draw.choice((2.0, 6.0, 15.0, 30.0, 45.0))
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
    def trouble(stage: StagedScenario) -> None:
        device = Device("switch", stage.draw.choice(stage.path)) if on_path and stage.path else stage.near_switch()
        stage.beforehand(stage.happen(do.Fail(device, mode, stage.draw.choice(seconds))))

    return trouble


def _along_the_feeder(
    mode: do.Failure, share: float, seconds: tuple[float, ...] = (0,), *, relays: bool = True
) -> Trouble:
    def trouble(stage: StagedScenario) -> None:
        delay_s = stage.draw.choice(seconds)
        for name in stage.nearby:
            if stage.draw.random() < share and (relays or not stage.grid.switches[name].has_relay):
                stage.rig.after(0, stage.happen(do.Fail(Device("switch", name), mode, delay_s)))

    return trouble


def _stale_device(stage: StagedScenario) -> None:
    stage.rig.after(0.5, stage.happen(do.Fail(stage.near_switch(), stage.draw.choice(("silent", "mute")))))


def _silent_neighbour(stage: StagedScenario) -> None:
    for name in stage.helping_relays():
        stage.rig.after(
            stage.draw.uniform(0.5, 3) + 2 * stage.link_s, stage.happen(do.Fail(Device("switch", name), "silent"))
        )
    stage.fault_at_s += 20


def _no_polls(stage: StagedScenario) -> None:
    stage.happen(*(do.Fail(device, "no_polls") for device in stage.rig.feeder.devices.all))()


def _old_flag(stage: StagedScenario) -> None:
    device = stage.near_switch()
    stage.rig.after(0, stage.happen(do.Fail(device, "stuck_flag")))
    stage.rig.after(stage.draw.uniform(0, 3), stage.happen(do.Fail(device, "stale_flag")))


def _miscoordination(stage: StagedScenario) -> None:
    for name in stage.relays()[:1]:
        stage.beforehand(stage.happen(do.Fail(Device("switch", name), "no_trip")))


def _backlog(stage: StagedScenario) -> None:
    """The feeder's gateway stores its reports. A crew may put the fault right before it is back."""
    rig, down_s = stage.rig, stage.draw.choice((8, 40, 100))
    devices = [Device("switch", name) for name in stage.nearby]

    def mend() -> None:
        rig.feeder.inject(do.Repair(stage.place))
        for name in reversed(stage.path):
            if name in rig.feeder.state.opened and not rig.feeder.operations and name not in rig.feeder.checker.held:
                rig.feeder.inject(do.HandClose(name))

    def lose() -> None:
        stage.happen(*(do.Fail(device, "backlog") for device in devices))()
        rig.after(down_s, stage.happen(*(do.Recover(device, "backlog") for device in devices)))
        if down_s > 20 and stage.draw.random() < 0.5:
            rig.after(down_s - 5, mend)

    stage.sometime(lose)


def _old_news(stage: StagedScenario) -> None:
    """A bridge sends again the states of yesterday's lockout, as if they were new."""
    rig = stage.rig

    def resend() -> None:
        for name in stage.nearby:
            tripped = name in stage.relays()[:1]
            closed = stage.grid.switches[name].closed and not tripped
            report = SwitchReport(rig.now, name, closed, rig.now - _DAY_S, name in stage.path, lockout=tripped or None)
            if rig.feeder.devices.switches[name].wired:
                rig.arrive(replace(report, at=rig.now - _DAY_S))

    for cue in (partial(rig.after, stage.start_s + 0.001), stage.beforehand, stage.meanwhile):
        if stage.draw.random() < 0.6:
            cue(lambda: rig.after(0, resend))


TROUBLES: dict[str, Trouble] = {
    "stuck switch": _actuator("stuck"),
    "refusing switch": _actuator("refusing"),
    "slow switch": _actuator("slow"),
    "device falls silent": _actuator("silent"),
    "device moves and says nothing": _actuator("mute"),
    "device does not hear": _actuator("deaf"),
    "stale device": _stale_device,
    "silent neighbour": _silent_neighbour,
    "no battery": _along_the_feeder("unpowered", 0.4, relays=False),
    "no polls": _no_polls,
    "late reports": _from_the_start("late", seconds=(0.5, 2, 6)),
    "backlog": _backlog,
    "old news": _old_news,
    "wrong clock": _from_the_start("wrong_clock", seconds=(-86_400, -10, -3, 3, 10, 3600)),
    "frozen clock": _from_the_start("frozen_clock"),
    "no flag": _from_the_start("no_flag"),
    "flag fails to set": _from_the_start("missing_flag", on_path=True),
    "several flags fail to set": _along_the_feeder("missing_flag", 0.6),
    "flags slower than stated": _along_the_feeder("slow_flag", 0.7, (5, 20, 111), relays=False),
    "flags reset themselves": _along_the_feeder("self_resetting", 0.7, (1, 5, 30)),
    "false flag": _from_the_start("false_flag"),
    "old flag": _old_flag,
    "backfed flags": _along_the_feeder("backfed_flag", 1.0),
    "trip out of turn": _miscoordination,
}
