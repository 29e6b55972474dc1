"""Late answers, passing errors, and devices that are slow or picky."""

import asyncio
from itertools import chain, repeat

import pytest

from feedermend.adapters.cancelling import in_background
from feedermend.adapters.modbus import commands
from feedermend.adapters.modbus.channel import ModbusChannel
from feedermend.adapters.modbus.endpoints import parse_endpoint
from feedermend.adapters.modbus.needs import Exchange, Needs
from feedermend.adapters.modbus.settings import ModbusSettings
from feedermend.agent.control.effects import Poll
from feedermend.agent.control.events import CommandResult, LinkChanged, SwitchReport
from tests.support.gateway import FOUR_UNITS, ON, POSITION, Gateway, linked
from tests.support.links import command, switch
from tests.support.waiting import until

WITH_A_GAP = POSITION + "fault,discrete_input,5\n"
RECLOSER = POSITION + "opened,discrete_input,1\nfault,discrete_input,2\nlockout,discrete_input,3\n"
COMMANDS = "tagged,discrete_input,4\nopen,coil,3\nclose,coil,4\n"


@pytest.fixture
async def gateway():
    async with Gateway() as served:
        served.put(1, "discrete_input", 1, 1)
        yield served


@pytest.fixture(autouse=True)
def short_read_backs(monkeypatch):
    monkeypatch.setattr(commands, "_AFTER_BUSY_S", 0.05)
    monkeypatch.setattr(commands, "_AFTER_GATEWAY_ERROR_S", 0.1)


def first(*values, then=None):
    """A hook that gives these values in turn."""
    remaining = chain(values, repeat(then))
    return lambda *_: next(remaining)


def on_writes(hook):
    return lambda _unit, function, _address: hook() if function == 5 else None


def learnt(heard):
    (channel,) = heard.link._channels
    return channel.needs.as_settings()


async def all_report(heard, names=("S1", "S2", "S3", "S4"), times=3):
    heard.events.clear()
    await until(lambda: all(len(heard.all(SwitchReport, switch=name)) >= times for name in names))


@pytest.mark.parametrize("late_s", [0.25, 0.5, 1.1])
async def test_a_late_rtu_answer_is_never_taken_for_another_switchs(tmp_path, late_s):
    async with Gateway(rtu=True) as gateway:
        gateway.put(1, "discrete_input", 0, 1)
        gateway.delay_s = lambda *_: 0.01
        async with linked(tmp_path, gateway, lines=["S1,own.csv,1", "S2,own.csv,1,100"], timeout_s=0.2) as heard:
            await all_report(heard, ("S1", "S2"))
            gateway.delay_s = first(late_s, then=0.01)
            await asyncio.sleep(late_s)
            seen = list(heard.events)
            await all_report(heard, ("S1", "S2"), times=10)
    reports = [event for event in (*seen, *heard.events) if isinstance(event, SwitchReport)]
    assert {(report.switch, report.closed) for report in reports} == {("S1", True), ("S2", False)}


@pytest.mark.parametrize("exception", [5, 6, 10, 11])
async def test_a_passing_error_on_reads_is_no_lost_device_and_the_poll_is_still_answered(tmp_path, gateway, exception):
    async with linked(tmp_path, gateway, poll_s=3600) as heard:
        await heard.first(SwitchReport)
        gateway.misbehave = first(exception, exception, exception if exception < 10 else None)
        gateway.put(1, "discrete_input", 0, 1)
        await heard.link.poll(Poll("1", (switch("S1"),)))
        await heard.first(SwitchReport, closed=True)
    assert not heard.all(LinkChanged, up=False)


@pytest.mark.parametrize("errors", [1, 2])
async def test_a_device_that_failed_is_tried_again_though_the_polls_never_run_out(tmp_path, gateway, errors):
    async def keep_polling():
        while True:
            idle = (switch(f"S{unit}") for unit in range(1, 5) if unit != gateway.reads[-1][0])
            await heard.link.poll(Poll("1", tuple(idle)))
            await asyncio.sleep(0.005)

    async with linked(tmp_path, gateway, lines=FOUR_UNITS, connections=1) as heard:
        await all_report(heard)
        mishaps = first(*[11] * errors)
        gateway.delay_s, gateway.misbehave = lambda *_: 0.05, lambda unit, *_: mishaps() if unit == 1 else None
        gateway.put(1, "discrete_input", 0, 1)
        async with in_background(keep_polling()):
            await heard.first(SwitchReport, switch="S1", closed=True)


@pytest.mark.parametrize(
    ("exception", "action", "profile"),
    [(6, "close", POSITION), (11, "open", POSITION), (10, "close", RECLOSER), (11, "close", RECLOSER)],
)
async def test_a_passing_error_on_a_write_gets_a_read_back_and_another_try(
    tmp_path, gateway, exception, action, profile
):
    reads_so_far, errors = [], first(exception)
    gateway.misbehave = on_writes(lambda: reads_so_far.append(len(gateway.reads)) or errors())
    async with linked(tmp_path, gateway, profile + COMMANDS, poll_s=3600) as heard:
        await heard.first(SwitchReport)
        await heard.link.send(command("S1", action))
    assert len(gateway.writes) == 2
    assert reads_so_far[0] < reads_so_far[1]
    assert [result.ok for result in heard.all(CommandResult)] == [True]


@pytest.mark.parametrize("exception", [6, 11])
@pytest.mark.parametrize(
    "inputs",
    [(1, 0, 0, 0, 0), (0, 0, 0, 0, 0), (0, 1, 1, 0, 0), (0, 1, 0, 1, 0), (0, 1, 0, 0, 1)],
    ids=["closed", "travelling", "flagged", "locked out", "tagged"],
)
async def test_a_close_is_not_repeated_once_the_switch_shows_any_change(tmp_path, gateway, exception, inputs):
    gateway.misbehave = on_writes(lambda: gateway.put(1, "discrete_input", 0, *inputs) or exception)
    async with linked(tmp_path, gateway, RECLOSER + COMMANDS) as heard:
        await heard.first(SwitchReport)
        await heard.link.send(command("S1", "close"))
    assert gateway.writes == [(1, 5, 4, ON)]
    certainly_not_done = exception == 6 and inputs[-1]
    assert [result.unsent for result in heard.all(CommandResult)] == ([True] if certainly_not_done else [])


@pytest.mark.parametrize("lacking", ["opened", "fault", "lockout"])
async def test_a_close_of_unknown_fate_is_not_repeated_where_a_trip_or_travel_could_hide(tmp_path, gateway, lacking):
    profile = "".join(row for row in RECLOSER.splitlines(keepends=True) if not row.startswith(lacking))
    gateway.misbehave = on_writes(first(11))
    async with linked(tmp_path, gateway, profile + COMMANDS) as heard:
        await heard.first(SwitchReport)
        await heard.link.send(command("S1", "close"))
    assert (len(gateway.writes), heard.all(CommandResult)) == (1, [])


async def test_a_refusal_after_a_write_of_unknown_fate_does_not_say_that_nothing_happened(tmp_path, gateway):
    gateway.misbehave = on_writes(first(11, 6, 3))
    async with linked(tmp_path, gateway, POSITION + COMMANDS) as heard:
        await heard.first(SwitchReport)
        await heard.link.send(command("S1", "open"))
    assert (len(gateway.writes), heard.all(CommandResult)) == (3, [])


async def test_a_newer_command_ends_the_tries_of_an_older_one(tmp_path, gateway, monkeypatch):
    monkeypatch.setattr(commands, "_AFTER_BUSY_S", 5)
    gateway.misbehave = on_writes(first(6))
    async with linked(tmp_path, gateway, POSITION + COMMANDS) as heard:
        await heard.first(SwitchReport)
        closing = asyncio.create_task(heard.link.send(command("S1", "close")))
        await until(lambda: gateway.writes)
        await heard.link.send(command("S1", "open"))
        await closing
    assert [write[2] for write in gateway.writes] == [4, 3]


async def test_a_device_that_stays_busy_is_put_off_twice_and_then_counts_as_refusing(tmp_path, gateway):
    gateway.misbehave = on_writes(lambda: 6)
    async with linked(tmp_path, gateway, POSITION + COMMANDS) as heard:
        await heard.first(SwitchReport)
        for _ in range(3):
            await heard.link.send(command("S1", "close"))
    assert [(r.ok, r.unsent) for r in heard.all(CommandResult)] == [(False, True), (False, True), (False, False)]


async def test_nothing_is_written_to_a_device_that_cannot_be_read(tmp_path, gateway):
    async with linked(tmp_path, gateway, POSITION + COMMANDS) as heard:
        await heard.first(SwitchReport)
        gateway.misbehave = lambda *_: 11
        await until(lambda: heard.link._set_aside)
        await heard.link.send(command("S1", "close", life_s=0.3))
    assert (gateway.writes, len(heard.all(CommandResult, unsent=True))) == ([], 1)


@pytest.mark.parametrize("mishap", [2, 3, 11, "silent"])
async def test_reads_are_split_for_devices_that_refuse_or_ignore_a_gap(tmp_path, gateway, mishap):
    gateway.misbehave = lambda *_: mishap if gateway.reads[-1][3] > 1 else None
    async with linked(tmp_path, gateway, WITH_A_GAP, FOUR_UNITS, timeout_s=0.3, connections=1) as heard:
        await all_report(heard, times=5)
    assert learnt(heard)["read_gaps"] is False
    assert [read[3] for read in gateway.reads].count(6) == (1 if mishap in (2, 3) else 2)


async def test_gaps_are_never_read_where_the_settings_say_so(tmp_path, gateway):
    async with linked(tmp_path, gateway, WITH_A_GAP, read_gaps=False) as heard:
        await all_report(heard, ["S1"])
    assert {read[3] for read in gateway.reads} == {1}


@pytest.mark.parametrize("when_full", ["close", "ignore", "evict"])
async def test_a_gateway_that_takes_one_connection_gets_one(tmp_path, when_full):
    async with Gateway(1, when_full) as gateway, linked(tmp_path, gateway, lines=FOUR_UNITS, timeout_s=0.3) as heard:
        await until(lambda: learnt(heard).get("connections") == 1)
        await all_report(heard)
    assert not heard.all(LinkChanged, up=False)


async def test_an_idle_spare_that_has_never_answered_does_not_keep_a_dead_link_up(gateway):
    channel, changes = ModbusChannel(parse_endpoint(gateway.url), [1, 2], ModbusSettings()), []
    async with in_background(channel.run(changes.append)):
        await until(lambda: channel.has_spare and len(gateway._writers) == 2)
        gateway._server.close()
        gateway._writers[0].close()
        await until(lambda: len(changes) > 1)
    assert changes == [True, False]


async def test_a_gateway_that_answers_in_turn_on_a_slow_line_gets_one_connection(tmp_path):
    async with Gateway(one_line=True) as gateway:
        gateway.delay_s = lambda *_: 0.1
        async with linked(tmp_path, gateway, lines=FOUR_UNITS, timeout_s=0.25) as heard:
            await all_report(heard)
    assert learnt(heard)["connections"] == 1


@pytest.mark.parametrize("rtu", [False, True])
async def test_a_device_that_is_slower_than_the_timeout_is_given_longer(tmp_path, rtu):
    async with Gateway(rtu=rtu) as gateway:
        gateway.delay_s = lambda *_: 0.15
        async with linked(tmp_path, gateway, timeout_s=0.1) as heard:
            await all_report(heard, ["S1"])
    assert learnt(heard)["timeout_s"] >= 0.3


@pytest.mark.parametrize("rtu", [False, True])
async def test_devices_that_are_deaf_after_an_answer_get_a_pause(tmp_path, rtu):
    async with Gateway(rtu=rtu, one_line=True) as gateway:
        gateway.deaf_s = 0.04
        async with linked(tmp_path, gateway, WITH_A_GAP, FOUR_UNITS, timeout_s=0.15) as heard:
            await all_report(heard)
    assert learnt(heard)["pause_s"] >= 0.05


def test_lost_frames_and_dead_units_teach_nothing():
    needs = Needs(ModbusSettings(), 4)
    for _ in range(5):
        for unit in (1, 2):
            needs.on_answer(Exchange(unit, 0.001, 0), 0.01)
            needs.on_silence(Exchange(unit, 0.001, 0))
            needs.on_answer(Exchange(unit, 1.0, 0), 0.01)
        needs.on_silence(Exchange(3, 0.001, 0))
        needs.on_gap_read("rtu", 1, answered=False)
        needs.on_gap_read("rtu", 1, answered=True)
    assert needs.as_settings() == {}
