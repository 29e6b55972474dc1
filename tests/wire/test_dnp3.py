"""DNP3's own ways: its objects, its indications, and its controls."""

import asyncio
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from py1815 import link
from py1815.application import IIN, AppControl, FunctionCode, Response
from py1815.decode import decode_objects

from feedermend.adapters.dnp3.controls import check_answer, control_body
from feedermend.adapters.dnp3.objects import read_objects
from feedermend.adapters.field.sockets import LinkError
from feedermend.adapters.field.stations import polled
from feedermend.adapters.field.stations.points import Sample, StationWrite
from feedermend.adapters.field.stations.station import NotSelected, Refused
from feedermend.agent.control.events import SwitchReport
from tests.support.stations import yard_on
from tests.support.waiting import until

AT_MS = 1_767_225_600_250
TIME = AT_MS.to_bytes(6, "little").hex()
LOCKOUT = "02 01 17 01 03 81"
RESTARTED, OVERFLOWED = "80 00", "00 08"


@pytest.fixture(autouse=True)
def _past_any_backlog(monkeypatch):
    monkeypatch.setattr(polled, "_UNDATED_BACKLOG_S", 0)


def frame(fragment):
    """From S1's outstation."""
    return link.build(0x44, 1, 10, b"\xc0" + bytes.fromhex(fragment))


def requests_in(relay):
    sent = b"".join(data for way, data in relay.connections[-1] if way == "onward")
    return [(found.destination, found.payload[2]) for found in link.FrameReader().feed(sent)]


@pytest.mark.parametrize(
    "ahead",
    [
        f"04 02 17 01 00 41 {TIME}",  # a double-bit event
        "6f 03 17 01 00 61 62 63",  # a text
        f"0d 02 17 01 00 00 {TIME}",  # the record of a control
        f"32 04 00 00 00 {TIME} 00 00 00 00 00",  # a timer
    ],
)
def test_a_lockout_is_found_behind_an_object_that_the_library_stops_at(ahead):
    body = bytes.fromhex(f"{ahead} {LOCKOUT}")
    assert not decode_objects(body).objects
    found = read_objects(body)
    assert (found.is_whole, found.events[-1]) == (True, Sample(("binary", 3), 1))


@pytest.mark.parametrize(
    ("body", "values"),
    [
        ("03 01 00 02 06 e4 02", [0, 1, 2, 3, 2]),
        ("03 02 00 00 03 01 41 81 c1", [0, 1, 2, 3]),
        ("01 01 01 00 01 02 01 05", [1, 0, 1]),
        ("01 02 00 00 06 81 80 83 85 89 91 a1", [1, None, None, None, None, None, None]),
        ("1e 02 00 00 02 01 fe ff 21 01 00 41 01 00", [-2, None, None]),
        ("1e 04 00 00 00 fe ff", [-2]),
        ("14 01 00 00 00 21 07 00 00 00", [7]),
        (f"1e 05 00 00 00 01 {struct.pack('<f', 0.3).hex()}", [0.3]),
    ],
)
def test_values_and_their_quality(body, values):
    assert [sample.value for sample in read_objects(bytes.fromhex(body)).static] == values


@pytest.mark.parametrize(
    ("body", "ts"),
    [
        (f"04 02 28 01 00 00 00 81 {TIME}", AT_MS / 1000),
        (f"33 01 07 01 {TIME} 04 03 17 01 00 81 fa 00", AT_MS / 1000 + 0.25),
        (f"33 02 07 01 {TIME} 02 03 17 01 00 81 fa 00", None),
    ],
)
def test_an_events_time(body, ts):
    assert read_objects(bytes.fromhex(body)).events[0].ts == ts


@given(st.lists(st.sampled_from([0, 1, 2, 3, 4, 7, 8, 9, 0x17, 0x28, 0x39, 30, 32, 51, 110, 255]), max_size=40))
def test_no_body_makes_the_reader_raise(body):
    found = read_objects(bytes(body))
    assert len(found.events) + len(found.static) <= 8 * len(body)


async def test_a_lockout_behind_an_object_that_nobody_knows_is_found_by_a_read():
    async with yard_on("dnp3") as yard:
        yard.station().values[yard.key("lockout")] = True
        yard.relay.tell_client(frame(f"f7 82 00 00 c8 01 17 01 00 00 {LOCKOUT}"))
        await yard.heard.first(SwitchReport, lockout=True)
    assert yard.heard.drops["junk"] == 1


async def test_points_behind_an_unknown_object_in_class_0_are_read_by_their_groups():
    def hide(data):
        if len(yard.reads) != 1:
            return data
        (found,) = link.FrameReader().feed(data)
        return frame(found.payload[1:5].hex() + "c8 01 00 00 00 00" + found.payload[5:].hex())

    async with yard_on("dnp3") as yard:
        yard.relay.back = hide
        report = await yard.polled()
    assert (report.closed, report.lockout, report.i_a, len(yard.reads)) == (True, False, 100, 4)


@pytest.mark.parametrize(("indications", "cause"), [(RESTARTED, "restarted"), (OVERFLOWED, "overflow")])
async def test_a_restart_or_an_overflow_brings_a_whole_read_and_what_came_with_it_is_not_believed(indications, cause):
    async with yard_on("dnp3") as yard:
        before = len(requests_in(yard.relay))
        yard.station().values[yard.key("fault")] = True
        yard.relay.tell_client(frame(f"f7 82 {indications} {LOCKOUT}"))
        report = await yard.heard.first(SwitchReport)
        if cause == "restarted":
            await until(lambda: (10, FunctionCode.ENABLE_UNSOLICITED) in requests_in(yard.relay)[before:])
    assert (report.fault, report.lockout, yard.heard.drops[cause]) == (True, False, 1)


async def test_events_that_are_sent_again_are_confirmed_again_and_told_once():
    async with yard_on("dnp3") as yard:
        for _ in range(2):
            yard.relay.tell_client(frame(f"f7 82 00 00 {LOCKOUT}"))
            await asyncio.sleep(0.2)
            await yard.polled()
    assert len(yard.heard.all(SwitchReport, lockout=True)) == 1


async def test_an_overflow_mark_that_stays_set_does_not_hide_a_trip_and_reclose():
    async with yard_on("dnp3") as yard:

        def mark(data):
            fragments = [found.payload[1:] for found in link.FrameReader().feed(data) if found.source == 10]
            return b"".join(frame((own[:3] + bytes([own[3] | 8]) + own[4:]).hex()) for own in fragments) or data

        yard.relay.back = mark
        await yard.polled()
        yard.show(closed=False)
        yard.show(closed=True)
        await yard.heard.first(SwitchReport, closed=False)
    assert not yard.heard.drops


async def test_a_tag_among_the_events_that_wait_at_a_select_stops_the_operate():
    async with yard_on("dnp3", unsolicited=False, poll_s=600) as yard:
        yard.show(tagged=True)
        assert ((await yard.result_of("close")).unsent, yard.commands) == (True, [])
        yard.show("S2", i_a=300.0)
        assert (await yard.result_of("open", "S2")).ok
    assert len(yard.commands) == 1


async def test_with_no_unsolicited_events_it_polls_for_them_and_never_sets_a_clock():
    async with yard_on("dnp3", unsolicited=False, poll_s=0.05) as yard:
        yard.show(closed=False)
        assert (await yard.heard.first(SwitchReport, closed=False)).ts
        sent = [function for address, function in requests_in(yard.relay) if address == 10]
    assert set(sent) == {FunctionCode.READ, FunctionCode.CONFIRM, FunctionCode.WRITE}
    assert sent.count(FunctionCode.WRITE) == 1  # to clear the mark of its restart


@pytest.mark.parametrize(
    ("status", "to_select", "to_operate"),
    [
        (7, Refused, Refused),
        (4, Refused, Refused),
        (2, NotSelected, NotSelected),
        (6, Refused, LinkError),
        (99, Refused, LinkError),
    ],
)
def test_only_an_answer_that_rules_out_an_operation_is_a_refusal(status, to_select, to_operate):
    body = control_body(StationWrite(("binary_output", 300), "trip", pulse_s=0.5))
    assert body.hex(" ") == "0c 01 28 01 00 2c 01 81 01 f4 01 00 00 00 00 00 00 00"
    answer = Response(AppControl(), FunctionCode.RESPONSE, IIN(), body[:-1] + bytes([status]))
    for function, wanted in ((FunctionCode.SELECT, to_select), (FunctionCode.OPERATE, to_operate)):
        with pytest.raises(LinkError) as raised:
            check_answer(body, answer, function)
        assert raised.type is wanted


def test_a_select_that_is_echoed_for_another_output_does_not_count():
    asked, echoed = (control_body(StationWrite(("binary_output", index), "close")) for index in (1, 2))
    with pytest.raises(NotSelected):
        check_answer(asked, Response(AppControl(), FunctionCode.RESPONSE, IIN(), echoed), FunctionCode.SELECT)


def test_a_timeout_in_answer_to_a_direct_operate_leaves_it_in_doubt():
    body = control_body(StationWrite(("binary_output", 1), "close"))
    with pytest.raises(LinkError) as raised:
        check_answer(
            body, Response(AppControl(), FunctionCode.RESPONSE, IIN(), body[:-1] + b"\x01"), FunctionCode.DIRECT_OPERATE
        )
    assert raised.type is LinkError
