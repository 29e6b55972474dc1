"""IEC 104's own ways: sequences, quality, time zones, and a window that fills."""

import asyncio
import time
from contextlib import suppress
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hat.drivers.iec104.encoder import Encoder
from hypothesis import given
from hypothesis import strategies as st

from feedermend.adapters.field.stations import polled
from feedermend.adapters.field.stations.points import OFF, ON, Sample
from feedermend.adapters.iec104 import asdus
from feedermend.agent.control.events import LinkChanged, SwitchReport
from tests.support.stations import yard_on
from tests.support.waiting import until

BERLIN = ZoneInfo("Europe/Berlin")
# Three closed switches at neighbouring addresses, each with its time.
SEQUENCE = bytes.fromhex("1f 83 03 00 01 00 64 00 00" + " 02 01 03 1e 0c 19 0c 1a" * 3)


def samples_in(asdu, zone=UTC):
    return [asdus.sample_of(asdus.MONITORED_TABLES[asdu[0]], found, zone) for found in asdus.objects_of(asdu)]


def test_closed_switches_in_a_time_tagged_sequence_do_not_read_as_open():
    assert [message.data.value.name for message in Encoder().decode(SEQUENCE)] == ["ON", "OFF", "FAULT"]
    at = datetime(2026, 12, 25, 12, 30, 0, 769_000, UTC).timestamp()
    assert samples_in(SEQUENCE) == [Sample(("double", address), ON, at) for address in (100, 101, 102)]


@pytest.mark.parametrize("asdu", [SEQUENCE[:-1], SEQUENCE[:-3], SEQUENCE + bytes(3), b"\x03\x00" + SEQUENCE[2:9]])
def test_a_message_whose_length_does_not_fit_is_refused_whole(asdu):
    with pytest.raises(ValueError, match=r"."):
        asdus.objects_of(asdu)


@given(st.integers(0, 130), st.sampled_from([1, 2, 3, 0x81, 0x82]), st.binary(max_size=30))
def test_any_message_is_read_or_refused_and_nothing_else(kind, count, body):
    with suppress(ValueError):
        assert len(asdus.objects_of(bytes([kind, count, 3, 0, 1, 0]) + body)) == count & 0x7F


@pytest.mark.parametrize("quality", [0x10, 0x20, 0x40, 0x80])
def test_blocked_substituted_old_and_invalid_values_are_unknown(quality):
    assert samples_in(bytes.fromhex(f"03 01 03 00 01 00 64 00 00 {quality | 2:02x}"))[0].value is None


@pytest.mark.parametrize("fold", [0, 1])
def test_the_hour_that_summer_time_repeats_is_told_apart(fold):
    at = datetime(2026, 10, 25, 2, 30, tzinfo=BERLIN, fold=fold).timestamp()
    assert asdus.seconds_of(asdus.tag_of(at, BERLIN), BERLIN) == at


@pytest.mark.parametrize("tag", ["01 03 1e 0c 1f 02 1a", "01 03 9e 0c 19 0c 1a", "00 00 00 00 00 00 00"])
def test_a_bad_time_loses_only_the_time(tag):
    assert samples_in(bytes.fromhex(f"1f 01 03 00 01 00 64 00 00 01 {tag}")) == [Sample(("double", 100), OFF)]


@pytest.mark.parametrize(("ours", "behind_h"), [("Asia/Tokyo", 0), ("Pacific/Kiritimati", 5)])
async def test_a_links_time_zone_dates_its_events_and_commands(ours, behind_h, tmp_path, monkeypatch):
    monkeypatch.setattr(polled, "_BACKLOG_S", 0)
    zones = iter(["Asia/Tokyo", ours])

    def point_map(url):
        line = f"S1,feedermend-switch,{url},1,{next(zones)},yes"
        (path := tmp_path / "map.csv").write_text(f"device,profile,link,station,time_zone,timed_commands\n{line}\n")
        return path

    async with yard_on("iec104", point_map) as yard:
        yard.show(closed=False, ts=(at := round(time.time()) - 1))
        assert (await yard.heard.first(SwitchReport)).ts == at - 3600 * behind_h
        await yard.polled()
        assert (await yard.result_of("close")).ok == (not behind_h)


async def test_a_message_that_cannot_be_read_brings_an_interrogation_on_the_same_connection():
    async with yard_on("iec104") as yard:
        yard.relay.back = lambda data: data.replace(b"\x1e\x01\x03\x00", b"\x1e\x02\x03\x00")
        yard.show(lockout=True)
        await yard.heard.first(SwitchReport, lockout=True)
    assert (yard.heard.drops["junk"], len(yard.relay.connections)) == (1, 1)


@pytest.mark.parametrize("spoilt", [b"\x88\x05\x14", b"\x0d\x04\x14"])
async def test_a_private_or_malformed_part_of_every_interrogation_costs_only_its_own_points(spoilt):
    async with yard_on("iec104") as yard:
        yard.relay.back = lambda data: data.replace(b"\x0d\x05\x14", spoilt)
        assert (await yard.polled()).i_a is None
        yard.show(closed=False, lockout=True)
        await yard.heard.first(SwitchReport, lockout=True)
    assert len(yard.reads) <= 3


async def test_a_station_whose_events_are_lost_during_every_read_is_cut_off():
    async with yard_on("iec104") as yard:
        yard.relay.back = lambda data: data.replace(b"\x0d\x05\x14", b"\x0d\x04\x03")
        asking = asyncio.create_task(yard.polled())
        assert len((await yard.heard.first(LinkChanged, up=False)).devices) == 1
        asking.cancel()


async def test_stations_on_one_link_are_interrogated_one_at_a_time():
    async with yard_on("iec104") as yard:
        yard.relay.hold("back", 0.5)
        polls = asyncio.gather(*map(yard.polled, ("S1", "S2", "S3")))
        await asyncio.sleep(0.2)
        assert yard.reads == ["S1"]
        await polls


async def test_a_negative_confirmation_of_an_execute_claims_nothing_and_one_of_a_select_is_a_refusal():
    async with yard_on("iec104") as yard:
        yard.station().obeys = lambda _: False
        assert await yard.result_of("close") is None
        yard.station().accepts = lambda _: False
        result = await yard.result_of("close")
    assert (result.ok, result.unsent) == (False, False)


async def test_a_point_of_another_type_is_missing_and_not_misread():
    async with yard_on("iec104") as yard:
        del yard.station().values["double", 1]
        yard.station().values["single", 1] = True  # 1 is open, in a double point
        asking = asyncio.create_task(yard.polled())
        await yard.heard.first(LinkChanged, up=False)
        asking.cancel()
    assert not yard.heard.all(SwitchReport)


async def test_an_interrogated_value_does_not_undo_the_event_that_overtook_it():
    async with yard_on("iec104") as yard:
        station, key = yard.station(), yard.key("closed")

        def overtake():
            station.before_read = lambda: station.values.update({key: OFF})
            station.update({key: OFF}, None)
            station.values[key] = ON

        station.before_read = overtake
        await yard.polled()
        await yard.heard.first(SwitchReport, i_a=100)
    assert {report.closed for report in yard.heard.all(SwitchReport)} == {False}


async def test_a_measurement_that_only_comes_by_itself_is_kept_through_an_interrogation():
    async with yard_on("iec104", refresh_s=0.1) as yard:
        yard.station().update({yard.key("i_a"): 55.0}, None)
        del yard.station().values[yard.key("i_a")]
        assert (await yard.heard.first(SwitchReport)).i_a == 55


async def test_a_command_that_waits_behind_a_full_window_does_not_leave_late(tmp_path):
    (tmp_path / "direct.csv").write_text("point,type,address,code,select\nclosed,double,1\nclose,double,2,on,no\n")

    def point_map(url):
        (path := tmp_path / "map.csv").write_text(f"device,profile,link,station\nS1,direct.csv,{url},1\n")
        return path

    async with yard_on("iec104", point_map) as yard:
        yard.relay.hold("back", 1.5)
        for _ in range(12):
            await yard.heard.link.channels[0].connection.send(asdus.interrogation(9, 0))
        assert await yard.result_of("close", life_s=0.3) is None
        await yard.heard.first(LinkChanged, up=True)
        await until(lambda: yard.reads)
    assert not yard.commands
