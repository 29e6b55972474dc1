"""The short ways that most reports take give what the general ones do."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.publish import multiple

from feedermend.adapters.cancelling import in_background
from feedermend.adapters.journal import encoding
from feedermend.adapters.mqtt import connection
from feedermend.adapters.mqtt.session import Session
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.adapters.points import Dropped, report_from
from feedermend.agent.grid.state import Device
from tests.support.brokers import Mosquitto
from tests.support.waiting import until

NAMES = "closed", "fault", "lockout", "tagged", "local", "load_shed", "direction", "ts", "v_pu", "i_a", "p_kw", "at"
VALUES = st.booleans() | st.floats() | st.floats(-2, 2) | st.sampled_from([None, 0, 1, "forward", [True, False, True]])


def outcome(fields):
    try:
        return report_from(Device("switch", 'é"'), 5.0, fields)
    except Dropped as dropped:
        return dropped.cause


@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.booleans(), st.dictionaries(st.sampled_from(NAMES), VALUES, max_size=3))
def test_a_report_is_read_and_stored_the_same_either_way(closed, fields):
    fields = {"closed": closed} | fields
    report = outcome(fields)
    assert repr(report) == repr(outcome(fields | {"remark": "which only the general way passes over"}))
    if not isinstance(report, str):
        kind, body = encoding.encode(report)
        assert json.loads(body) == json.loads(encoding.to_json(report))
        assert encoding.decode(kind, body) == report


@pytest.mark.parametrize("is_flood", [False, True])
async def test_messages_of_every_size_come_whole_and_in_order(tmp_path, monkeypatch, is_flood):
    monkeypatch.setattr(connection, "_FLOOD_BYTES_A_SECOND", 0 if is_flood else 1e12)
    sizes = [*range(300), *range(16_370, 16_390), 0, 100_000, 1] * 3
    sent, got = [(f"t/é{index}", bytes([index % 256]) * size) for index, size in enumerate(sizes)], []
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_queued_messages 5000") as broker:
        multiple([("t/kept", b"old", 1, True)], "127.0.0.1", broker.port)
        session = Session(MqttSettings(url=broker.url), ["t/#"], "agent")
        async with in_background(session.run(lambda *message: got.append(message), lambda _: None)):
            await until(lambda: got)
            multiple(sent, "127.0.0.1", broker.port)
            await until(lambda: len(got) > len(sent))
    assert got == [("t/kept", b"old", True), *((*message, False) for message in sent)]
