import asyncio
import json
import os
import signal
import sqlite3
import time
from contextlib import closing

import pytest
from prometheus_client.parser import text_string_to_metric_families

from feedermend.adapters import service
from feedermend.adapters.journal.reader import JournalReader
from feedermend.adapters.journal.store import JournalFile
from feedermend.agent.control.events import SwitchReport
from feedermend.agent.control.machine import Machine
from feedermend.agent.errors import InputError
from feedermend.agent.grid.state import Device
from feedermend.agent.runtime import loop
from feedermend.agent.runtime.clock import Clock
from feedermend.sim.stimuli import DeviceTag, Fault
from tests.runtime.bench import Bench, act
from tests.support.waiting import is_running


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)


async def heal(bench, agent):
    bench.feeder.inject(Fault("bus:5"))
    await healed(bench, agent)


async def healed(bench, agent):
    await bench.until(lambda: agent.view().phase == "restored")
    assert bench.feeder.dark_buses() == ["5"]
    assert not bench.feeder.checker.violations


def sample(agent, name, **labels):
    families = text_string_to_metric_families(agent.metrics.render().decode())
    (value,) = (s.value for f in families for s in f.samples if s.name == f"feedermend_{name}" and s.labels == labels)
    return value


async def test_every_command_is_on_the_disk_before_it_is_sent_and_is_measured(bench):
    stored = []

    def look(command):
        with closing(sqlite3.connect(bench.folder / "journal.sqlite")) as database:
            query = "SELECT count(*) FROM effects WHERE kind = 'command' AND json_extract(body, '$.id') = ?"
            stored.append(database.execute(query, (command.id,)).fetchone()[0])

    bench.on_command = look
    async with bench.agent() as agent:
        await heal(bench, agent)
        # The view shows the last confirmation while it is still being written, and the metrics only after.
        await bench.until(lambda: sample(agent, "stage_seconds_count", stage="confirm") >= len(bench.operations()))
        bench.deliver(SwitchReport(0, "nobody", closed=True))
        assert stored == [1] * len(bench.commands)
        moves = sample(agent, "commands_total", action="open") + sample(agent, "commands_total", action="close")
        assert moves == len(bench.operations()) == sample(agent, "stage_seconds_count", stage="confirm") >= 6
        assert sample(agent, "stage_seconds_count", stage="first_command") == 1
        assert sample(agent, "stage_seconds_count", stage="locate") == 1
        assert sample(agent, "dropped_messages_total", cause="unknown_device") == 1
        assert sample(agent, "phase", phase="restored") == 1
        assert sample(agent, "stale_devices") == 0
        assert agent.health().ok
        workers = agent.loop.dispatcher.solver.pid, agent.loop.dispatcher.estimator.pid
    assert not any(map(is_running, workers))


async def test_by_default_it_advises_and_commands_nothing(bench):
    async with bench.agent(control__mode=None) as agent:
        bench.feeder.inject(Fault("bus:5"))
        await bench.until(lambda: agent.view().phase == "proposed")
        assert agent.view().plan.plan.unserved_kw == pytest.approx(5000, rel=0.05)
    assert bench.commands == []


async def test_an_abort_overtakes_a_waiting_confirmation(bench):
    async with bench.agent() as agent:
        aborts = []

        async def confirm_then_abort(command):
            bench.deliver(SwitchReport(0, command.device.id, closed=command.action == "close"))
            return await act(agent, "abort")

        await agent.ready()
        bench.on_command = lambda command: aborts.append(asyncio.Task(confirm_then_abort(command)))
        bench.feeder.inject(Fault("bus:5"))
        await bench.until(lambda: aborts and agent.view().phase == "holding")
        assert await aborts[0] is None
        assert len(bench.commands) == 1
        assert "S99" in (await act(agent, "tag", switch="S99")).reason
    assert (await act(agent, "resume")).reason == "the agent is stopping"


@pytest.mark.parametrize("trouble", ["full", "hung"])
async def test_it_commands_nothing_while_the_journal_cannot_be_written(bench, monkeypatch, trouble):
    monkeypatch.setattr(loop, "_JOURNAL_RETRY_S", 0.1)
    write, disk = JournalFile.write, {"well": False, "struck": False}

    def failing_at_the_first_command(store, batches):
        disk["struck"] |= any(row[2] == "command" for batch in batches for row in batch.effects)
        while disk["struck"] and not disk["well"]:
            if trouble == "full":
                raise sqlite3.OperationalError("database or disk is full")
            time.sleep(0.01)
        write(store, batches)

    monkeypatch.setattr(JournalFile, "write", failing_at_the_first_command)
    async with bench.agent(journal__write_timeout_s=1) as agent:
        try:
            bench.feeder.inject(Fault("bus:5"))
            await bench.until(lambda: disk["struck"] and agent.view().phase == "holding")
            assert "journal" in agent.view().reason
            assert "the journal cannot be written" in agent.health().problems[0]
            assert bench.commands == []
        finally:
            disk["well"] = True
        await healed(bench, agent)
        assert not any(switch.failed for switch in agent.view().switches.values())
    with JournalReader(bench.folder) as journal:
        assert [segment.follows for segment in journal.segments()][:2] == [False, False]


async def test_a_command_that_waited_for_a_slow_disk_is_not_sent_past_a_tag(bench, monkeypatch):
    write, tagged, events = JournalFile.write, [], asyncio.get_running_loop()

    def slow_at_the_first_command(store, batches):
        commands = [json.loads(row[4]) for batch in batches for row in batch.effects if row[2] == "command"]
        if commands and not tagged:
            tagged.append(Device(*commands[0]["device"]))
            events.call_soon_threadsafe(bench.feeder.inject, DeviceTag(tagged[0]))
            time.sleep(1.5)
        write(store, batches)

    monkeypatch.setattr(JournalFile, "write", slow_at_the_first_command)
    async with bench.agent(control__confirm_s=60) as agent:
        bench.feeder.inject(Fault("bus:5"))
        await bench.until(lambda: agent.view().phase == "restored")
    assert tagged[0] not in {command.device for command in bench.commands}


async def test_a_deleted_journal_is_noticed(bench):
    async with bench.agent() as agent:
        agent.journal_path.unlink()
        await bench.until(lambda: not agent.health().ok)
        assert sample(agent, "journal_writable") == 0


async def test_a_solver_that_hangs_at_the_fault_is_replaced_and_the_feeder_heals(bench):
    async with bench.agent(solver__grace_s=0) as agent:
        await agent.ready()
        os.kill(agent.loop.dispatcher.solver.pid, signal.SIGSTOP)
        await heal(bench, agent)
        assert sample(agent, "worker_replacements_total", worker="solver") >= 1


async def test_a_hung_estimator_and_a_failing_listener_delay_nothing(bench):
    async with bench.agent(control__estimate_every_s=0.2) as agent:
        await bench.until(lambda: agent.view().estimate)
        os.kill(agent.loop.dispatcher.estimator.pid, signal.SIGSTOP)
        agent.subscribe(lambda effect: 1 / 0)
        await heal(bench, agent)


async def test_after_a_step_of_the_system_clock_commands_expire_by_that_clock(bench, monkeypatch):
    system = {"ahead_s": 3600}
    monkeypatch.setattr(service, "Clock", lambda at: Clock(at, wall=lambda: time.time() + system["ahead_s"]))
    left_s = []
    bench.on_command = lambda command: left_s.append(command.expires - time.time())
    async with bench.agent() as agent:
        system["ahead_s"] = 0
        await heal(bench, agent)
        assert sample(agent, "clock_lag_seconds") == pytest.approx(-3600, abs=10)
    assert 0 < min(left_s) <= max(left_s) <= 5.001


async def test_two_agents_cannot_share_a_state_folder(bench):
    async with bench.agent():
        with pytest.raises(InputError, match=rf"another agent \(process {os.getpid()}\)"):
            await bench.agent().__aenter__()


async def test_an_error_in_the_machine_ends_the_agent_and_is_not_journalled(bench, monkeypatch):
    async def crash():
        async with bench.agent():
            monkeypatch.setattr(Machine, "handle", lambda *_: 1 / 0)
            await asyncio.Event().wait()

    with pytest.raises(ZeroDivisionError):
        await crash()
    monkeypatch.undo()
    async with bench.agent() as agent:
        assert agent.health().ok
