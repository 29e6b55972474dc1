"""The agent's Modbus link, held to the very requests that it puts on the wire."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from feedermend.adapters.modbus.link import ModbusLink
from feedermend.adapters.modbus.pointmap import read_point_map
from feedermend.adapters.modbus.settings import ModbusSettings
from feedermend.agent.control.events import CommandResult, LinkChanged, SwitchReport
from tests.support.gateway import Gateway
from tests.support.links import command, running, switch
from tests.support.shared import grid_named
from tests.support.waiting import until

HEADER = "point,table,address,bit,type,word_order,scale,value,pulse_s,function\n"
POSITION = "closed,discrete_input,0\n"
FOUR_UNITS = [f"S{unit},own.csv,{unit}" for unit in range(1, 5)]
ON, OFF = 0xFF00, 0


@pytest.fixture
async def gateway():
    async with Gateway() as served:
        yield served


@pytest.fixture
def polling(gateway, tmp_path):
    @asynccontextmanager
    async def start(profile=POSITION, lines=("S1,own.csv,1",), via=gateway, **settings):
        (tmp_path / "own.csv").write_text(HEADER + profile)
        rows = "".join(f"{via.url},{line}\n" for line in lines)
        (tmp_path / "points.csv").write_text(f"link,device,profile,unit,offset,reversed\n{rows}")
        point_map = read_point_map(tmp_path / "points.csv", grid_named("cui4"))
        link = ModbusLink(point_map, ModbusSettings(**{"poll_s": 0.02, "timeout_s": 30} | settings))
        async with running(link) as heard:
            yield heard

    return start


async def test_the_sel_751a_profile_reads_a_tripped_relay_and_writes_its_command_bits(gateway, polling):
    gateway.put(7, "holding_register", 650, 101, 0, 140, 0, 99)
    gateway.put(7, "holding_register", 667, 13110)
    gateway.put(7, "holding_register", 685, 0x10000 - 1200, 300)
    gateway.put(7, "holding_register", 1780, 1 << 11)
    async with polling(lines=["S1,SEL-751A,7"]) as heard:
        report = await heard.first(SwitchReport)
        for action in ("close", "open", "reset"):
            await heard.link.send(command("S1", action))
    assert (report.closed, report.fault, report.i_a, report.p_kw, report.q_kvar) == (False, True, 140, -1200, 300)
    assert report.v_pu == pytest.approx(0.95)
    assert gateway.writes == [(7, 6, 8192, 1), (7, 6, 8192, 2), (7, 6, 8193, 1)]
    assert {read[2:] for read in gateway.reads} == {(650, 18), (685, 2), (1780, 1), (1806, 1)}


async def test_a_switch_takes_its_flag_from_an_indicator_and_loses_only_the_flag_with_it(gateway, polling):
    gateway.put(1, "discrete_input", 0, 1)
    gateway.put(2, "discrete_input", 4, 1, 0, 0, 0, 0, 0, 0, 1)
    async with polling(lines=["S1,own.csv,1", "S1,sicam-fcm-directional,2,,yes"]) as heard:
        await heard.first(SwitchReport, closed=True, fault=True, direction="reverse")
        await heard.link.send(command("S1", "reset"))
        gateway.misbehave = lambda unit, *_: 11 if unit == 2 else None
        await heard.first(SwitchReport, closed=True, fault=None)
    assert gateway.writes == [(2, 5, 3, ON)]
    assert not heard.all(SwitchReport, fault=False)


@pytest.mark.parametrize(
    ("columns", "words", "p_kw"),
    [
        ("float32,high_first,", (0x4496, 0x1000), 1200.5),
        ("float32,low_first,", (0x1000, 0x4496), 1200.5),
        ("int32,high_first,0.001", (0xFFFE, 0x7960), -100),
        ("uint32,low_first,0.001", (0x86A0, 0x0001), 100),
        ("int16,,10", (0xFFFF,), -10),
        ("float32,high_first,", (0x7FC0, 0), None),
    ],
)
async def test_types_word_orders_and_scales(gateway, polling, columns, words, p_kw):
    gateway.put(1, "input_register", 1010, *words)
    async with polling(f"{POSITION}p_kw,input_register,10,,{columns}", ["S1,own.csv,1,1000"]) as heard:
        assert (await heard.first(SwitchReport)).p_kw == p_kw


async def test_a_switch_between_its_contacts_has_no_position(gateway, polling):
    gateway.put(1, "input_register", 0, 3)
    async with polling("closed,input_register,0,,uint16,,,2\nopened,input_register,0,,uint16,,,1") as heard:
        await until(lambda: heard.drops["no_position"])
        gateway.put(1, "input_register", 0, 2)
        assert (await heard.first(SwitchReport)).closed


async def test_a_trip_between_two_reads_is_not_reported_without_its_flag(gateway, polling):
    def trip_after_the_flag_is_read(_unit, function, _address):
        if function == 1:
            gateway.put(1, "coil", 0, 1)
            gateway.put(1, "discrete_input", 0, 0)

    gateway.put(1, "discrete_input", 0, 1)
    async with polling(POSITION + "fault,coil,0") as heard:
        await heard.first(SwitchReport, closed=True)
        gateway.misbehave = trip_after_the_flag_is_read
        assert (await heard.first(SwitchReport, closed=False)).fault


async def test_reads_are_split_for_a_device_that_refuses_a_gap(gateway, polling):
    gateway.misbehave = lambda *_: 2 if gateway.reads[-1][3] > 1 else None
    async with polling(POSITION + "fault,discrete_input,5") as heard:
        await until(lambda: len(heard.all(SwitchReport)) > 2)
    assert [read[2:] for read in gateway.reads].count((0, 6)) == 1


@pytest.mark.parametrize(
    ("rows", "writes"),
    [
        ("close,coil,4", [(5, 4, ON)]),
        ("close,coil,4,,,,,0", [(5, 4, OFF)]),
        ("close,coil,4,,,,,,,15", [(15, 4, 1)]),
        ("close,coil,4,,,,,,0.01", [(5, 4, ON), (5, 4, OFF)]),
        ("close,holding_register,4,,uint16,,,0x55AA,,16", [(16, 4, 0x55AA)]),
        ("close,holding_register,4,3,,,,,0.01,22", [(22, 4, 0xFFF7, 8), (22, 4, 0xFFF7, 0)]),
        ("close,coil,4\nselect_close,coil,9", [(5, 9, ON), (5, 4, ON)]),
    ],
)
async def test_each_way_to_write_a_command(gateway, polling, rows, writes):
    async with polling(POSITION + rows) as heard:
        await heard.link.send(command("S1", "close"))
    assert [write[1:] for write in gateway.writes] == writes
    assert heard.all(CommandResult, ok=True)


@pytest.mark.parametrize("mishap", ["silent", 3, None])
async def test_nothing_is_operated_unless_it_was_selected(gateway, polling, mishap):
    gateway.misbehave = lambda _unit, function, _address: mishap if function == 5 else None
    async with polling(POSITION + "select_close,coil,9\nselected,coil,10\nclose,coil,4", timeout_s=0.5) as heard:
        await heard.link.send(command("S1", "close"))
    assert gateway.writes == [(1, 5, 9, ON)]
    assert heard.all(CommandResult, ok=False)


@pytest.mark.parametrize(("mishap", "results"), [("silent", []), (4, []), (11, []), (2, [False]), (6, [False])])
async def test_a_write_is_never_repeated_and_only_a_sure_refusal_is_called_one(gateway, polling, mishap, results):
    gateway.misbehave = lambda _unit, function, _address: mishap if function == 5 else None
    async with polling(POSITION + "close,coil,4", timeout_s=0.5 if mishap == "silent" else 30) as heard:
        await heard.link.send(command("S1", "close"))
        gateway.put(1, "discrete_input", 0, 1)
        await heard.first(SwitchReport, closed=True)
    assert gateway.writes == [(1, 5, 4, ON)]
    assert [result.ok for result in heard.all(CommandResult)] == results


async def test_a_command_that_expires_while_it_waits_for_the_line_is_not_written(gateway, polling):
    gateway.misbehave = lambda *_: "silent"
    async with polling(POSITION + "close,coil,4", timeout_s=1) as heard:
        await until(lambda: gateway.reads)
        await heard.link.send(command("S1", "close", life_s=0.01))
    assert gateway.writes == []
    assert heard.all(CommandResult, unsent=True)


async def test_a_pulse_is_ended_even_if_the_device_was_away_at_its_end(gateway, polling):
    gateway.misbehave = lambda *_: 11 if gateway.writes else None
    async with polling(POSITION + "close,coil,4,,,,,,0.01") as heard:
        await heard.link.send(command("S1", "close"))
        gateway.writes.clear()
        gateway.misbehave = lambda *_: None
        await until(lambda: gateway.writes)
    assert gateway.writes == [(1, 5, 4, OFF)]


async def test_a_command_that_the_profile_lacks_is_refused_for_good(gateway, polling):
    async with polling() as heard:
        await heard.link.send(command("S1", "close"))
    assert gateway.writes == []
    assert heard.all(CommandResult, ok=False, unsent=False, reason="its profile has no close command")


async def test_a_pulse_is_ended_at_a_stop(gateway, polling):
    async with polling(POSITION + "close,coil,4,,,,,,10") as heard:
        sending = asyncio.create_task(heard.link.send(command("S1", "close")))
        await until(lambda: gateway.writes)
        sending.cancel()
    assert gateway.writes == [(1, 5, 4, ON), (1, 5, 4, OFF)]


async def test_the_others_are_polled_and_operated_while_a_dead_unit_is_still_waited_for(gateway, polling):
    gateway.misbehave = lambda unit, *_: "silent" if unit == 1 else None
    async with polling(POSITION + "close,coil,4", FOUR_UNITS, timeout_s=60) as heard:
        await until(lambda: len(heard.all(SwitchReport, switch="S4")) >= 10)
        await heard.link.send(command("S3", "close"))
    assert [read[0] for read in gateway.reads].count(1) == 1
    assert gateway.writes == [(3, 5, 4, ON)]


async def test_on_a_single_connection_a_dead_unit_is_set_aside_until_it_answers(polling):
    async with Gateway(most_connections=1) as gateway:
        gateway.misbehave = lambda unit, *_: "silent" if unit == 1 else None
        async with polling(lines=FOUR_UNITS, via=gateway, timeout_s=0.2, connections=1) as heard:
            await heard.first(LinkChanged, up=False, devices=(switch("S1"),))
            gateway.reads.clear()
            await until(lambda: len(heard.all(SwitchReport, switch="S2")) >= 20)
            asked = [read[0] for read in gateway.reads]
            gateway.misbehave = lambda *_: None
            await heard.first(SwitchReport, switch="S1")
    assert asked.count(1) < asked.count(2) / 2
    assert heard.all(LinkChanged, up=True, devices=(switch("S1"),))


async def test_a_gateway_that_turns_away_spare_connections_still_serves_all(polling):
    async with Gateway(most_connections=1) as gateway, polling(lines=FOUR_UNITS, via=gateway) as heard:
        await until(lambda: all(len(heard.all(SwitchReport, switch=f"S{n}")) >= 20 for n in range(1, 5)), 20)
    assert not heard.all(LinkChanged, up=False)


async def test_polling_resumes_after_the_gateway_restarts_and_no_command_is_kept_for_it(gateway, polling):
    async with polling(POSITION + "close,coil,4", FOUR_UNITS) as heard:
        await heard.first(SwitchReport)
        await gateway.__aexit__()
        assert len((await heard.first(LinkChanged, up=False)).devices) == 4
        await heard.link.send(command("S1", "close"))
        gateway.put(4, "discrete_input", 0, 1)
        await gateway.__aenter__()
        await heard.first(SwitchReport, switch="S4", closed=True)
    assert heard.all(CommandResult, unsent=True)
    assert gateway.writes == []


async def test_a_trip_and_a_command_do_not_wait_for_the_next_poll(gateway, polling):
    gateway.put(1, "discrete_input", 0, 1)
    async with polling(POSITION + "close,coil,4", FOUR_UNITS, poll_s=3600) as heard:
        await until(lambda: len({report.switch for report in heard.all(SwitchReport)}) == 4)
        await heard.link.send(command("S3", "close"))
        gateway.put(3, "discrete_input", 0, 1)
        await heard.first(SwitchReport, switch="S3", closed=True)
        gateway.put(1, "discrete_input", 0, 0)
        gateway.put(2, "discrete_input", 0, 1)
        heard.link._pollers[switch("S1")].wake()
        await heard.first(SwitchReport, switch="S2", closed=True)


async def test_a_command_and_its_read_back_go_ahead_of_the_reads_that_are_waiting(gateway, polling):
    async with polling(POSITION + "close,coil,4", FOUR_UNITS, connections=1, poll_s=3600) as heard:
        await until(lambda: len({report.switch for report in heard.all(SwitchReport)}) == 4)
        (channel,) = heard.link._channels
        async with channel.turn("the test"):
            for poller in heard.link._pollers.values():
                poller.wake()
            await until(lambda: len(channel._reads) == 4)
            gateway.reads.clear()
            sending = asyncio.create_task(heard.link.send(command("S4", "close")))
            await asyncio.sleep(0)
        await sending
        assert (len(gateway.writes), gateway.reads[1:]) == (1, [])
        await until(lambda: len(gateway.reads) >= 4)
    assert [read[0] for read in gateway.reads[:2]] == [1, 4]
