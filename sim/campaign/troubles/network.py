"""Troubles of the network itself: more faults, lost supplies, load and its shedding."""

from collections.abc import Callable
from functools import partial

from ....agent.grid.state import Device
from ... import stimuli as do
from ..site import peak_a
from ..stage import StagedScenario

_HOUR_S = 3600.0


def _second_fault(stage: StagedScenario) -> None:
    fault = stage.happen(do.Fault(stage.draw_place(), stage.draw.choice((None, None, 1))))
    if stage.draw.random() < 0.5:
        stage.meanwhile(fault)
    else:
        stage.rig.after(stage.fault_at_s + stage.draw.uniform(8, 40), fault)


def _fault_next_door(stage: StagedScenario) -> None:
    """On a feeder across a tie: during the switching, with its relays slow to tell, or first, and left waiting."""
    rig, draw, relays = stage.rig, stage.draw, stage.helping_relays()
    fed = [zone for zone in stage.normal.feed if any(name in relays for name, _ in stage.normal.upstream(zone))]
    if not fed:
        return
    fault = stage.happen(do.Fault(stage.grid.zones[draw.choice(fed)].label))
    if draw.random() < 0.5:
        late = stage.happen(*(do.Fail(Device("switch", name), "late", 2.0) for name in relays))
        stage.at_a_command(lambda: (late(), fault()))
        return
    stage.people.present = False
    rig.after(stage.fault_at_s, fault)
    stage.upon("located", lambda: rig.incidents and rig.operate("abort", incident=rig.incidents[0].id))
    stage.fault_at_s += 30


def _storm(stage: StagedScenario) -> None:
    for _ in range(stage.draw.randint(2, 5)):
        fault = do.Fault(stage.draw_place(), stage.draw.choice((None, None, None, 1, 2)))
        stage.rig.after(stage.fault_at_s + stage.draw.uniform(0, stage.draw.choice((5, 60))), stage.happen(fault))


def _hours_between_events(stage: StagedScenario) -> None:
    """The next fault comes long after the first, when its ties may be heard again."""
    later_s = stage.fault_at_s + stage.draw.uniform(0.3, 3) * _HOUR_S
    if stage.draw.random() < 0.5:
        _withhold_ties(stage, later_s - stage.draw.choice((200, 0, -1)))
    stage.people.present = stage.draw.random() < 0.5
    stage.rig.after(later_s, stage.happen(do.Fault(stage.draw_place())))


def _ties_return_late(stage: StagedScenario) -> None:
    _withhold_ties(stage, stage.fault_at_s + stage.rig.control.restore_within_s + stage.draw.uniform(-60, 120))


def _withhold_ties(stage: StagedScenario, until_s: float) -> None:
    ties = [Device("switch", name) for name in stage.ties()]
    stage.happen(*(do.Local(tie) for tie in ties))()
    stage.rig.after(until_s, stage.happen(*(do.Local(tie, on=False) for tie in ties)))


def _blown_fuse(stage: StagedScenario) -> None:
    """It leaves flags behind, some time before the fault."""
    grid = stage.grid
    spurs = [zone for zone, step in stage.normal.feed.items() if step and grid.switches[step[0]].kind == "fuse"]
    if spurs:
        stage.beforehand(stage.happen(do.Fault(grid.zones[stage.draw.choice(spurs)].label)))
        stage.fault_at_s += stage.draw.choice((5, 40))


def _source_loss(stage: StagedScenario) -> None:
    place = f"source:{stage.draw.choice(list(stage.grid.sources))}"
    back_s = stage.draw.choice((None, None, 2, 20))

    def lose() -> None:
        stage.rig.feeder.inject(do.Fault(place))
        if back_s:
            stage.rig.after(back_s, stage.happen(do.Repair(place)))

    stage.sometime(lose)


def _bus_trip(stage: StagedScenario) -> None:
    grid = stage.grid
    heads = [step for step in stage.normal.feed.values() if step and grid.switches[step[0]].kind == "breaker"]
    heads = [(name, zone) for name, zone in heads if grid.zones[zone].buses]  # a transformer can be a zone by itself
    busbars = sorted({zone for _, zone in heads if all(b.kind != "line" for b in grid.zones[zone].branches)})
    supplied = [z for z in busbars if (step := stage.normal.feed[z]) is None or grid.switches[step[0]].has_relay]
    if supplied:
        stage.sometime(stage.happen(do.BusTrip(grid.zones[stage.draw.choice(supplied)].buses[-1])))


def _load_growth(stage: StagedScenario) -> None:
    stage.rig.after(stage.fault_at_s + 30, stage.happen(do.LoadGrowth(stage.draw.uniform(1.1, 1.4))))
    stage.rig.after(stage.fault_at_s + 65, lambda: None)


def _low_relay_settings(stage: StagedScenario) -> None:
    """The neighbours' relays are set just above their own load, and the file does not say so."""
    for name in stage.helping_relays():
        stage.rig.feeder.inject(do.SetRelay(name, max(peak_a(stage.grid, name), 1.0) * stage.draw.uniform(1.05, 1.4)))


def _shedding_as_trips(stage: StagedScenario) -> None:
    """An underfrequency relay opens several breakers, each with no more than a trip target."""
    breakers = [name for name, switch in stage.grid.switches.items() if switch.kind == "breaker" and switch.closed]
    shed = stage.draw.sample(breakers, min(len(breakers), stage.draw.choice((1, 2, 2, 3))))
    stage.beforehand(stage.happen(*(do.LoadShed(name, target_only=True) for name in shed)))


def _inhibit(stage: StagedScenario) -> None:
    rig, for_s = stage.rig, stage.draw.choice((2, 20, 200))

    def inhibit() -> None:
        rig.feeder.inject(do.Inhibit())
        rig.after(for_s, partial(rig.feeder.inject, do.Inhibit(on=False)))

    stage.sometime(inhibit)


TROUBLES: dict[str, Callable[[StagedScenario], None]] = {
    "second fault": _second_fault,
    "fault next door": _fault_next_door,
    "storm": _storm,
    "hours between events": _hours_between_events,
    "ties return late": _ties_return_late,
    "blown fuse": _blown_fuse,
    "loop scheme": lambda _: None,  # it is built into the site
    "source loss": _source_loss,
    "bus trip": _bus_trip,
    "load growth": _load_growth,
    "low relay settings": _low_relay_settings,
    "shedding that looks like trips": _shedding_as_trips,
    "inhibit": _inhibit,
}
