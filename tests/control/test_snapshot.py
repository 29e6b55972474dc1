import json

import pytest

from feedermend.agent.control.effects import FindPlan
from feedermend.agent.control.machine import Machine
from feedermend.agent.errors import InputError
from feedermend.agent.grid.validation import build_grid
from feedermend.sim import stimuli as do
from feedermend.sim.campaign.scenario import play, staged
from tests.support.district import District
from tests.support.machine import Desk
from tests.support.shared import network_data
from tests.support.snapshots import with_an_unknown_key


@pytest.mark.parametrize("seed", range(6))
def test_a_restored_machine_decides_exactly_as_the_original(seed):
    stage = staged(seed, None, ("stuck switch", "second fault", "tag"))
    history, watch = [], stage.rig.conduct.watch

    def keep(event, effects, incidents):
        history.append((event, effects))
        watch(event, effects, incidents)

    stage.rig.conduct.watch = keep
    play(stage)
    assert any(isinstance(effect, FindPlan) for _, effects in history[:1500] for effect in effects)
    machine = Machine(stage.grid, stage.rig.control)
    for event, effects in history[:1500]:
        assert machine.handle(event) == effects
        if effects:
            saved = json.loads(json.dumps(machine.snapshot(), allow_nan=False))
            machine = Machine.restore(stage.grid, stage.rig.control, saved)


def test_a_report_that_changes_nothing_has_no_effects():
    assert Desk().say("S3") == []


@pytest.mark.parametrize(
    ("damage", "why"), [({"version": 99}, "version"), ({"memory": {"outbox": {"now": "x"}}}, "damaged")]
)
def test_a_snapshot_that_cannot_be_read_is_refused(damage, why):
    desk = Desk()
    with pytest.raises(InputError, match=why):
        Machine.restore(desk.grid, desk.settings, desk.agent.machine.snapshot() | damage)


def test_an_unknown_key_at_any_depth_is_an_error_that_names_it():
    site = District(sim={"metered_share": 1, "operate_s": 3}).fail("D2", "stale_flag")
    site.happen(do.HandOpen("D3"), do.Inhibit(), do.Inhibit(on=False)).fault("a2").run(6)
    site.operate("tag", switch="C2")
    site.operate("abort", feeder="A1")
    saved = site.agent.machine.snapshot()
    Machine.restore(site.grid, site.control, saved)
    places = set()
    for place, damaged in with_an_unknown_key(saved):
        places.add(place)
        with pytest.raises(InputError, match=r"unknown key '.*surprise'"):
            Machine.restore(site.grid, site.control, damaged)
    assert {"memory", "orders", "hold", "permit", "operator_tag", "report", "command"} <= places


@pytest.mark.parametrize(("configured", "mode"), [("automatic", "off"), ("advisory", "advisory")])
def test_an_operators_mode_stands_unless_the_configuration_has_changed(configured, mode):
    desk = Desk()
    desk.operate("set_mode", mode="off")
    settings = desk.settings.model_copy(update={"mode": configured})
    assert Machine.restore(desk.grid, settings, desk.agent.machine.snapshot()).view().mode == mode


def test_a_changed_network_keeps_the_tags_and_turns_an_incident_into_a_hold():
    desk = Desk()
    desk.operate("tag", switch="S9")
    desk.fault("bus:5")
    desk.run(0.2).kill()
    data = network_data("cui9")
    del data["switches"][2], desk.fields["S3"]
    desk.grid = build_grid(data, "cui9")
    sent = desk.operations
    desk.start()
    view = desk.run(60).view
    assert (desk.operations, view.phase, view.switches["S9"].tagged) == (sent, "holding", True)


def test_a_snapshot_of_version_2_opens_whole():
    site = District(sim={"operate_s": 3}).fault("a2").run(4)
    site.operate("tag", switch="C2")
    site.operate("abort", feeder="A1")
    saved = site.agent.machine.snapshot()
    memory = {part: state for part, state in saved["memory"].items() if part not in ("agenda", "survey")}
    memory["loop"] |= {"wake_at": site.now + 1, "estimated_at": site.now}
    memory["loading"] |= {"next_zone": 3}
    assert Machine.restore(site.grid, site.control, saved | {"version": 2, "memory": memory}).view() == site.view()
    with pytest.raises(InputError, match="unknown key 'loop"):
        Machine.restore(site.grid, site.control, saved | {"memory": memory})
