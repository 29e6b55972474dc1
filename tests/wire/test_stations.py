"""What DNP3 and IEC 104 must both get right."""

import asyncio
import random
import time

import pytest

from feedermend.adapters.field.register import PROTOCOLS
from feedermend.adapters.field.stations import polled, reporter
from feedermend.adapters.field.stations.points import IN_TRANSIT, INDETERMINATE, OFF, ON
from feedermend.adapters.field.wire import SimulatorHooks
from feedermend.agent.control.events import CommandResult, LinkChanged, SwitchReport
from tests.support.certificates import certified_site, tls_files
from tests.support.links import running, switch
from tests.support.stations import GRID, at_rest, yard_on
from tests.support.waiting import until

pytestmark = pytest.mark.parametrize("protocol", ["dnp3", "iec104"])


async def test_a_trip_and_a_reclose_that_come_together_are_both_told_with_their_times(protocol):
    async with yard_on(protocol) as yard:
        at = round(time.time() * 8) / 8
        yard.show(closed=False, ts=at + 0.125)
        yard.show(closed=True, ts=at + 0.25)
        await yard.heard.first(SwitchReport, i_a=100)
    told = [(report.closed, report.ts, report.i_a) for report in yard.heard.all(SwitchReport)]
    assert told[:2] == [(False, at + 0.125, None), (True, at + 0.25, None)]


async def test_a_clock_that_is_ahead_cannot_lengthen_the_life_of_a_command(protocol):
    async with yard_on(protocol) as yard:
        yard.show(closed=False, ts=time.time() + 60)
        assert (await yard.heard.first(SwitchReport, closed=False)).ts is None


async def test_a_measurement_does_not_vouch_for_a_flag_that_makes_no_event(protocol):
    async with yard_on(protocol, refresh_s=0.5) as yard:
        yard.station().values[yard.key("fault")] = True
        yard.station().update({yard.key("i_a"): 0.0}, None)
        report = await yard.heard.first(SwitchReport)
    assert (report.fault, report.i_a) == (True, 0)


async def test_a_lost_voltage_is_told_at_once_and_a_changing_current_is_not(protocol):
    async with yard_on(protocol, refresh_s=600) as yard:
        yard.show("S2", i_a=150.0)
        yard.show("S1", v_pu=0.0)
        await yard.heard.first(SwitchReport, switch="S1", v_pu=0)
    assert yard.reads == ["S1"]


async def test_a_quiet_station_is_read_whole_now_and_then(protocol):
    async with yard_on(protocol, read_s=0.3) as yard:
        await until(lambda: len(yard.heard.all(SwitchReport, switch="S3")) >= 2)


@pytest.mark.parametrize(
    ("point", "raw"), [("closed", None), ("closed", INDETERMINATE), ("tagged", None), ("load_shed", None)]
)
async def test_a_position_or_tag_of_bad_quality_makes_the_switch_unknown_and_inoperable(protocol, point, raw):
    async with yard_on(protocol) as yard:
        yard.station().update({yard.key(point): raw}, None)
        await yard.heard.first(LinkChanged, up=False, devices=(switch("S1"),))
        result = await yard.result_of("close")
        assert (result.unsent, point in result.reason, yard.commands, yard.heard.all(SwitchReport)) == (
            True,
            True,
            [],
            [],
        )
        yard.show()
        await yard.heard.first(LinkChanged, up=True, devices=(switch("S1"),))
        assert (await yard.result_of("close")).ok


async def test_a_flag_or_measurement_of_bad_quality_is_absent_and_not_clear_or_zero(protocol):
    async with yard_on(protocol) as yard:
        yard.station().update({yard.key("fault"): None, yard.key("i_a"): None}, None)
        report = await yard.heard.first(SwitchReport, v_pu=1)
    assert (report.fault, report.i_a, yard.heard.all(LinkChanged)) == (None, None, [])


async def test_a_switch_between_its_contacts_is_waited_for_but_not_for_ever(protocol):
    async with yard_on(protocol) as yard:
        for name in ("S1", "S2"):
            yard.station(name).update({yard.key("closed", name): IN_TRANSIT}, None)
        await until(lambda: "S1" in yard.reads)
        yard.show("S1", closed=False)
        await yard.heard.first(LinkChanged, up=False)
    assert [event.devices for event in yard.heard.all(LinkChanged)] == [(switch("S2"),)]
    assert {(report.switch, report.closed) for report in yard.heard.all(SwitchReport)} == {("S1", False)}


async def test_a_move_that_no_event_told_of_is_not_dated_from_the_read_that_finds_it(protocol, monkeypatch):
    monkeypatch.setattr(reporter, "_RECENTLY_S", 0.1)
    async with yard_on(protocol) as yard:
        yard.station().values[yard.key("closed")] = OFF
        assert not (await yard.polled()).closed
    assert [(type(event), getattr(event, "up", None)) for event in yard.heard.events[:2]] == [
        (LinkChanged, False),
        (SwitchReport, None),
    ]


async def test_the_move_that_a_command_brings_comes_with_fresh_measurements(protocol):
    async with yard_on(protocol) as yard:
        await yard.result_of("open")
        yard.show(closed=False, i_a=0.0)
        assert (await yard.heard.first(SwitchReport, closed=False)).i_a == 0


async def test_a_poll_is_not_answered_from_a_read_that_began_before_it(protocol):
    async with yard_on(protocol) as yard:
        yard.relay.back = lambda data: yard.relay.hold("back", 0.2) or data
        earlier = []
        for reads in range(3):
            earlier.append(asyncio.create_task(yard.polled()))
            await until(lambda: len(yard.reads) > reads)  # noqa: B023
        yard.station().values[yard.key("fault")] = True
        assert (await yard.polled()).fault
        await asyncio.gather(*earlier)


async def test_stored_events_that_follow_the_first_read_do_not_undo_it(protocol):
    async with yard_on(protocol) as yard:
        yard.station().update({yard.key("closed"): OFF}, time.time() - 8)
        yard.station().values[yard.key("closed")] = ON
        assert (await yard.heard.first(SwitchReport)).closed


async def test_a_slow_clock_does_not_date_the_read_that_confirms_a_command(protocol, monkeypatch):
    monkeypatch.setattr(polled, "_BACKLOG_S", 0)
    async with yard_on(protocol) as yard:
        await yard.result_of("open")
        yard.show(closed=False, ts=time.time() - 120)
        assert (await yard.heard.first(SwitchReport, closed=False)).ts is None


@pytest.mark.parametrize("mark", ["tagged", "local", "load_shed"])
async def test_a_switch_that_is_known_to_be_barred_is_not_closed(protocol, mark):
    async with yard_on(protocol) as yard:
        yard.show(**{mark: True})
        await yard.heard.first(SwitchReport, **{mark: True})
        assert ((await yard.result_of("close")).unsent, yard.commands) == (True, [])


async def test_a_lockout_stands_through_bad_quality(protocol):
    async with yard_on(protocol) as yard:
        yard.show(closed=False, lockout=True)
        await yard.heard.first(SwitchReport, lockout=True, v_pu=1)
        yard.station().update({yard.key("lockout"): None}, None)
        assert (await yard.polled()).lockout


async def test_nothing_is_operated_after_a_late_answer_to_its_select(protocol):
    async with yard_on(protocol) as yard:
        yard.relay.hold("back", 1)
        result = await yard.result_of("close", life_s=0.3)
        await yard.polled()
        assert (result.ok, result.unsent, yard.commands) == (False, True, [])
        assert (await yard.result_of("open")).ok
    assert [got.action for got in yard.commands] == ["open"]


async def test_a_switch_that_never_answers_a_select_is_given_up(protocol):
    async with yard_on(protocol) as yard:
        yard.relay.back = lambda _: b""
        assert [(await yard.result_of("close", life_s=0.1)).unsent for _ in range(3)] == [True, True, False]


async def test_a_tag_that_comes_between_select_and_operate_stops_the_operate(protocol):
    async with yard_on(protocol) as yard:
        yard.relay.hold("onward", 0.5)
        asyncio.get_running_loop().call_later(0.1, lambda: yard.show(tagged=True))
        result = await yard.result_of("close")
    assert (result.unsent, "changed" in result.reason, yard.commands) == (True, True, [])


async def test_an_operate_that_is_not_answered_is_never_repeated_and_claims_nothing(protocol):
    async with yard_on(protocol) as yard:
        yard.relay.back = lambda data: b"" if yard.commands and len(yard.relay.connections) == 1 else data
        assert await yard.result_of("close", life_s=1) is None
        await yard.heard.first(LinkChanged, up=True)
        await yard.polled()
    assert (len(yard.commands), yard.heard.all(CommandResult)) == (1, [])


async def test_a_command_whose_connection_is_lost_does_not_wait_for_its_expiry(protocol):
    async with yard_on(protocol) as yard:
        yard.station().obeys = lambda _: yard.relay.cut() or True
        assert await yard.result_of("close", life_s=3600) is None
        await yard.heard.first(LinkChanged, up=True)


async def test_a_command_given_while_the_link_is_down_does_not_leave_when_it_is_back(protocol):
    async with yard_on(protocol) as yard:
        yard.relay.cut(0.5)
        down = await yard.heard.first(LinkChanged, up=False)
        assert (len(down.devices), (await yard.result_of("close")).unsent) == (4, True)
        yard.show(closed=False, lockout=True)
        yard.show(closed=True)
        await yard.heard.first(LinkChanged, up=True)
        await yard.polled()
    # What happened meanwhile is history, and is not told as if it were now.
    assert (yard.commands, yard.heard.all(SwitchReport, closed=False)) == ([], [])


async def test_a_silent_station_is_cut_off_alone_and_the_others_can_be_operated(protocol):
    async with yard_on(protocol, timeout_s=1) as yard:
        yard.end.silence(switch("S1"))
        asking = asyncio.create_task(yard.polled())
        assert (await yard.heard.first(LinkChanged, up=False)).devices == (switch("S1"),)
        assert (await yard.result_of("open", "S2")).ok
        yard.show(closed=False)
        assert not (await asking).closed
    assert len(yard.relay.connections) == 1


async def test_a_link_that_has_gone_quiet_is_noticed(protocol):
    timers = {"t1_s": 0.5} if protocol == "iec104" else {"timeout_s": 0.5}
    async with yard_on(protocol, keepalive_s=0.2, **timers) as yard:
        yard.relay.hold("onward", 600)
        await yard.heard.first(LinkChanged, up=False)


async def test_noise_is_counted_and_stops_neither_end(protocol):
    draw = random.Random(1)

    def spoil(data):
        place = draw.randrange(len(data))
        return draw.choice([data, data, draw.randbytes(20) + data, data[:place], data[:place] + data[place + 1 :]])

    async with yard_on(protocol, timeout_s=0.3, keepalive_s=0.3) as yard:
        yard.relay.tell_client(b"\x05\x64" + draw.randbytes(40))
        await until(lambda: yard.heard.drops["junk"])
        yard.relay.onward = yard.relay.back = spoil
        for step in range(50):
            yard.show("S2", fault=bool(step % 2))
            await asyncio.sleep(0.02)
        yard.relay.onward = yard.relay.back = lambda data: data
        yard.show(closed=False, lockout=True)
        await yard.heard.first(SwitchReport, switch="S1", closed=False, lockout=True)
    assert not yard.commands


async def test_a_device_on_two_stations_reports_once_both_are_read_and_outlives_the_lesser(protocol, tmp_path):
    bit = "binary" if protocol == "dnp3" else "single"
    (tmp_path / "relay.csv").write_text("point,type,address\nclosed,double,1\n")
    (tmp_path / "indicator.csv").write_text(f"point,type,address\nfault,{bit},2\n")

    def point_map(url):
        (path := tmp_path / "map.csv").write_text(
            f"device,profile,link,station\nS1,relay.csv,{url},5\nS1,indicator.csv,{url},6\n"
        )
        return path

    async with yard_on(protocol, point_map, timeout_s=0.5) as yard:
        _, indicator = yard.end.stations.values()
        indicator.values[bit, 2] = True
        assert (await yard.polled()).fault
        indicator.silent = True
        report = await yard.polled()
    assert (report.closed, report.fault) == (True, None)
    assert not [event for event in yard.heard.all(LinkChanged) if event.devices]


@pytest.mark.parametrize(
    ("theirs", "ours", "server_name", "connects"),
    [
        ("rtu", "agent", "", True),
        ("misnamed", "agent", "", False),
        ("misnamed", "agent", "other.invalid", True),
        ("stranger", "agent", "", False),
        ("rtu", "stranger", "", False),
    ],
)
async def test_each_end_checks_the_others_certificate(protocol, theirs, ours, server_name, connects, tmp_path):
    kind, site = PROTOCOLS[protocol], certified_site(tmp_path)
    served = kind(GRID, kind.settings_type(url=f"{protocol}s://127.0.0.1:0", **tls_files(site, theirs)))
    async with served.simulated(SimulatorHooks(print)) as end:
        end.publish(at_rest("S1"))
        line = f"S1,feedermend-switch,{end.url},{served.lines[0].station},{server_name}"
        (site / "map.csv").write_text(f"device,profile,link,station,server_name\n{line}\n")
        link = await kind(GRID, kind.settings_type(point_map=site / "map.csv", **tls_files(site, ours))).link(None)
        async with running(link, wait=False) as heard:
            assert (await heard.first(LinkChanged)).up == connects
