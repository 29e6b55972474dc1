import sqlite3
from itertools import pairwise

import pytest

from feedermend.adapters.replay.journals import past_incident
from feedermend.adapters.replay.replay import replay
from feedermend.agent.errors import InputError
from feedermend.agent.grid.state import Device
from feedermend.sim.random_networks import random_grid
from feedermend.sim.stimuli import Fail, Fault, Repair
from tests.runtime.journals import Recording
from tests.support.cli import run_cli
from tests.support.shared import grid_named

HEALING = ["open S4", "close S2", "open S5", "open S8", "close S7", "close S8"]


async def recorded(folder, grid, *stimuli, repair=False):
    async with Recording(folder, grid) as recording:
        await recording.run(70)
        for stimulus in stimuli:
            recording.rig.feeder.inject(stimulus)
        await recording.run(200, step_s=10)
        if repair:
            recording.rig.feeder.inject(Repair())
            assert recording.rig.operate("return_to_normal") is None
            await recording.run(100, step_s=10)
    return recording.rig.feeder


async def test_a_journal_reruns_to_the_same_decisions_and_the_true_outage(tmp_path):
    feeder = await recorded(tmp_path, grid_named("cui9"), Fault("bus:5"), repair=True)
    found = replay(grid_named("cui9"), tmp_path)
    (incident,) = found.incidents
    assert (found.differences, incident.faulted_buses, list(map(str, incident.steps))) == ((), ("5",), HEALING)
    assert (incident.ongoing, incident.comparison, incident.outage.left_kw) == (False, None, 0)
    assert [str(done.step) for done in incident.operations if done.by == "agent"] == [
        str(done.step) for done in feeder.operations
    ]
    truth = [entry for entry in feeder.log if entry.unserved_kw is not None]
    true_kwh = sum(a.unserved_kw * (b.at - a.at) for a, b in pairwise(truth)) / 3600
    assert incident.outage.energy_not_supplied_kwh == pytest.approx(true_kwh, rel=0.02)
    assert past_incident(tmp_path, incident.id)[1] == incident


@pytest.mark.parametrize("seed", range(3))
async def test_so_does_one_of_an_active_network_with_a_stuck_switch(tmp_path, seed):
    grid = random_grid(seed, 10, active=True)
    feeder = await recorded(tmp_path, grid, Fail(Device("switch", "S4"), "stuck"), Fault("bus:3"))
    found = replay(grid, tmp_path, settings={"most_commands": 99})
    assert (found.differences, found.incidents[0].faulted_buses.count("3")) == ((), 1)
    assert found.incidents[0].course[-1].state.opened == feeder.state.opened
    assert found.what_if[0].remarks == ("These settings change nothing.",)


async def test_a_decision_that_differs_is_shown_and_fails_the_command(tmp_path):
    await recorded(tmp_path, grid_named("cui9"), Fault("bus:5"))
    with sqlite3.connect(tmp_path / "journal.sqlite") as database:
        database.execute("""UPDATE effects SET body = replace(body, '"S5"', '"S6"') WHERE kind = 'command'""")
    database.close()
    done = run_cli("replay", "cui9", tmp_path)
    assert (done.returncode, "Recorded: open S6. Rerun: open S5." in done.stdout) == (1, True), done.stdout


async def test_other_settings_show_their_difference(tmp_path):
    grid = grid_named("cui9")
    await recorded(tmp_path, grid, Fail(Device("switch", "S6"), "silent"), Fault("bus:5"))

    def under(**settings):
        found = replay(grid, tmp_path, settings=settings)
        assert found.differences == ()
        return found.incidents[0], found.what_if[0]

    was, cautious = under(policy={"interrupt_healthy": False})
    assert (cautious.parted.recorded, cautious.rerun.steps[:3]) == ("open S8", was.steps[:3])
    assert (was.outage.left_kw, cautious.rerun.outage.left_kw) == (
        pytest.approx(5000, rel=0.02),
        pytest.approx(15_000, rel=0.02),
    )
    assert cautious.rerun.outage.energy_not_supplied_kwh > 2 * was.outage.energy_not_supplied_kwh
    assert "only proposed" in " ".join(under(mode="advisory")[1].remarks)
    assert under(report_wait_s=2)[1].rerun.operations[-1].at < was.operations[-1].at - 2
    with pytest.raises(InputError, match="report_wait: is not a known key"):
        under(report_wait=2)


async def test_the_wrong_network_or_company_is_refused(tmp_path):
    await recorded(tmp_path, grid_named("cui4"))
    assert replay(grid_named("cui4"), tmp_path / "journal.sqlite").incidents == ()
    with pytest.raises(InputError, match="a journal of the network 'cui4'"):
        replay(grid_named("cui9"), tmp_path)
    with pytest.raises(InputError, match="by itself"):
        replay(grid_named("cui4"), [tmp_path, "log.csv"])
    with pytest.raises(InputError, match="no incident"):
        past_incident(tmp_path, "none")
