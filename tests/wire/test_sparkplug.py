"""The host's rules, against an edge node that is scripted message by message."""

import asyncio
import json
import time
from contextlib import AsyncExitStack, asynccontextmanager

import aiomqtt
import pytest

from feedermend.adapters.cancelling import in_background
from feedermend.adapters.field.stations import reporter
from feedermend.adapters.sparkplug.payloads import Metric, Payload, encode, value_of
from feedermend.adapters.sparkplug.settings import SparkplugSettings
from feedermend.adapters.sparkplug.wire import SparkplugWire
from feedermend.agent.control.effects import Poll
from feedermend.agent.control.events import CommandResult, LinkChanged, SwitchReport
from tests.support.brokers import Mosquitto
from tests.support.links import command, running, switch
from tests.support.shared import grid_named
from tests.support.waiting import until

PROFILE = """point,metric,value
closed,State,CLOSED\nopened,State,OPEN\nfault,Relay/Fault\np_kw,Power\nopen,Control,0\nclose,Control,1\nreset,Relay/Reset
"""
STATE, POWER, CONTROL, RELAY = 1, 2, 3, 4


def birth_metrics(state="CLOSED", first_alias=0):
    members = [{"name": name, "datatype": 11, "boolean_value": False} for name in ("Fault", "Reset")]
    metrics = [
        {"name": "State", "datatype": 12, "string_value": state},
        {"name": "Power", "datatype": 2, "int_value": 2**32 - 30},
        {"name": "Control", "datatype": 5, "is_null": True},
        {"name": "Relay", "datatype": 19, "template_value": {"template_ref": "Relay", "metrics": members}},
    ]
    return [metric | {"alias": first_alias + alias} for alias, metric in enumerate(metrics, 1)]


class Node:
    def __init__(self, client):
        self.client, self.got, self.seq = client, [], 0

    async def listen(self):
        async for message in self.client.messages:
            self.got.append(message)

    def of(self, kind):
        return [message for message in self.got if f"/{kind}/" in message.topic.value]

    async def say(self, kind, *metrics, seq=None, device="sw"):
        seq, self.seq = (self.seq, self.seq + 1) if seq is None else (seq, self.seq)
        payload = Payload(timestamp=round(1000 * time.time()), seq=seq % 256, metrics=metrics).SerializeToString()
        await self.client.publish(f"spBv1.0/g/{kind}/e" + f"/{device}" * kind.startswith("D"), payload)

    async def be_born(self, session=7, **birth):
        self.seq = 0
        await self.say("NBIRTH", {"name": "bdSeq", "datatype": 4, "long_value": session})
        await self.say("DBIRTH", *birth_metrics(**birth))

    async def die(self, session):
        await self.say("NDEATH", {"name": "bdSeq", "datatype": 4, "long_value": session}, seq=0)


@asynccontextmanager
async def hosted(folder, *, born=True, **settings):
    (folder / "rtu.csv").write_text(PROFILE)
    (folder / "map.csv").write_text("device,profile,group,node,address\nS1,rtu.csv,g,e,sw\n")
    async with AsyncExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        node = Node(await stack.enter_async_context(aiomqtt.Client("127.0.0.1", broker.port)))
        await node.client.subscribe("spBv1.0/#", qos=1)
        await stack.enter_async_context(in_background(node.listen()))
        table = SparkplugSettings(url=broker.url, point_map=folder / "map.csv", **{"timeout_s": 30} | settings)
        node.host = await stack.enter_async_context(AsyncExitStack())
        heard = await node.host.enter_async_context(running(await SparkplugWire(grid_named("cui4"), table).link(None)))
        await until(lambda: node.of("NCMD"))
        if born:
            await node.be_born()
            first = await heard.first(SwitchReport)
            assert (first.closed, first.fault, first.p_kw) == (True, False, -30)
            await asyncio.sleep(0.05)
            heard.events.clear()
            node.got[:] = node.of("STATE")
        yield node, heard


async def test_the_host_is_online_with_its_wills_time_corrects_a_false_death_and_says_farewell(tmp_path):
    async with hosted(tmp_path) as (node, _):
        await node.client.publish("spBv1.0/STATE/feedermend-cui4", b'{"online": false, "timestamp": 1}')
        await until(lambda: len(node.of("STATE")) == 3)
        await node.host.aclose()
        await until(lambda: len(node.of("STATE")) == 4)
    online, _, again, offline = (json.loads(message.payload) for message in node.of("STATE"))
    assert (online["online"], again, offline["online"], node.of("STATE")[0].qos) == (True, online, False, 1)
    assert offline["timestamp"] >= online["timestamp"]


async def test_data_by_alias_keeps_its_order_across_the_wrap_of_the_sequence(tmp_path):
    async with hosted(tmp_path, reorder_s=30) as (node, heard):
        for _ in range(253):
            await node.say("DDATA", {"name": "x", "int_value": 1}, device="unmapped")
        await node.say("DDATA", {"alias": STATE, "string_value": "CLOSED"}, seq=0)
        await node.say("DDATA", {"alias": STATE, "string_value": "open"}, seq=255)
        await until(lambda: len(heard.events) == 2)
    assert ([report.closed for report in heard.events], node.of("NCMD")) == ([False, True], [])


@pytest.mark.parametrize("cause", ["sequence_gap", "unknown_metric", "junk", "out_of_order"])
async def test_when_track_is_lost_it_asks_for_a_rebirth_and_commands_nothing_until_then(cause, tmp_path):
    async with hosted(tmp_path, reorder_s=0.1) as (node, heard):
        if cause == "junk":
            await node.client.publish("spBv1.0/g/DDATA/e/sw", b"\xff\xff\xff")
        else:
            seq = {"sequence_gap": 3, "out_of_order": 1}.get(cause)
            await node.say("DDATA", {"alias": POWER if seq else 99, "int_value": 5}, seq=seq)
        (request,) = Payload.FromString((await until(lambda: node.of("NCMD")))[0].payload).metrics
        await heard.link.send(command("S1", "close"))
        assert (heard.drops, heard.all(SwitchReport), heard.all(CommandResult)[0].unsent) == ({cause: 1}, [], True)
        await node.be_born(state="OPEN", first_alias=10)
        await heard.first(SwitchReport, closed=False)
        await heard.link.send(command("S1", "close"))
        (sent,) = await until(lambda: node.of("DCMD"))
    assert (request.name, request.datatype, request.boolean_value) == ("Node Control/Rebirth", 11, True)
    (metric,) = (payload := Payload.FromString(sent.payload)).metrics
    assert (metric.alias, metric.name, metric.datatype, metric.int_value) == (10 + CONTROL, "", 5, 1)
    assert (sent.qos, sent.retain, payload.HasField("seq"), heard.all(LinkChanged)) == (0, False, False, [])


async def test_a_node_that_never_answers_a_gap_is_cut_off(tmp_path):
    async with hosted(tmp_path, reorder_s=0.1, timeout_s=2) as (node, heard):
        await node.say("DDATA", seq=9)
        await heard.first(LinkChanged, up=False, devices=(switch("S1"),))


async def test_a_death_counts_only_for_its_own_session(tmp_path):
    async with hosted(tmp_path) as (node, heard):
        await node.die(6)
        await node.say("DDATA", {"alias": POWER, "int_value": 5})
        await heard.first(SwitchReport, p_kw=5)
        assert not heard.all(LinkChanged)
        await node.die(7)
        await heard.first(LinkChanged, up=False, devices=(switch("S1"),))
        await node.be_born(8)
        await heard.first(LinkChanged, up=True)


async def test_a_birth_of_a_new_session_shows_that_the_node_was_away(tmp_path):
    async with hosted(tmp_path) as (node, heard):
        await node.be_born(8, state="OPEN")
        await heard.first(LinkChanged, up=True)
    assert [getattr(event, "up", "report") for event in heard.events] == [False, "report", True]


@pytest.mark.parametrize(
    ("kind", "metrics"),
    [
        ("DDEATH", []),
        ("DDATA", [{"alias": STATE, "is_null": True}]),
        (
            "DDATA",
            [
                {
                    "alias": STATE,
                    "string_value": "OPEN",
                    "properties": {"keys": ["Quality"], "values": [{"int_value": 500}]},
                }
            ],
        ),
        ("DDATA", [{"alias": STATE, "string_value": "FAULTY"}]),
    ],
)
async def test_a_dead_device_and_a_null_stale_or_strange_position_are_unknown(kind, metrics, tmp_path):
    async with hosted(tmp_path) as (node, heard):
        await node.say(kind, *metrics)
        await heard.first(LinkChanged, up=False, devices=(switch("S1"),))
        assert not heard.all(SwitchReport)
        await node.say("DBIRTH", *birth_metrics())
        await heard.first(LinkChanged, up=True)


async def test_history_is_not_state_and_a_templates_members_are_read_and_written(tmp_path):
    async with hosted(tmp_path) as (node, heard):
        await node.say("DDATA", {"alias": STATE, "string_value": "OPEN", "is_historical": True})
        await node.say(
            "DDATA", {"alias": RELAY, "template_value": {"metrics": [{"name": "Fault", "boolean_value": True}]}}
        )
        report = await heard.first(SwitchReport)
        await heard.link.send(command("S1", "reset"))
        (sent,) = await until(lambda: node.of("DCMD"))
    (relay,) = Payload.FromString(sent.payload).metrics
    (member,) = relay.template_value.metrics
    assert (report.closed, report.fault, relay.alias, member.name, member.boolean_value) == (
        True,
        True,
        RELAY,
        "Reset",
        True,
    )


async def test_a_poll_is_a_rebirth_and_is_never_answered_from_memory(tmp_path):
    async with hosted(tmp_path) as (node, heard):
        await heard.link.poll(Poll("p", (switch("S1"),)))
        await until(lambda: len(node.of("NCMD")) == 2)  # it is asked again, in case it passed over the first
        assert not heard.events
        await node.be_born()
        await heard.first(SwitchReport)


async def test_a_command_waits_for_the_birth_that_was_asked_for_and_takes_its_alias(tmp_path):
    async with hosted(tmp_path) as (node, heard):
        await heard.link.poll(Poll("p", (switch("S1"),)))
        await until(lambda: node.of("NCMD"))
        await asyncio.gather(heard.link.send(command("S1", "close")), node.be_born(first_alias=10))
        (sent,) = await until(lambda: node.of("DCMD"))
    assert Payload.FromString(sent.payload).metrics[0].alias == 10 + CONTROL


async def test_a_move_that_is_dated_long_before_its_message_is_not_taken_as_just_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(reporter, "_RECENTLY_S", 0)
    async with hosted(tmp_path) as (node, heard):
        await node.say(
            "DDATA", {"alias": STATE, "string_value": "OPEN", "timestamp": round(1000 * (time.time() - 3600))}
        )
        await heard.first(LinkChanged, up=True)
    assert [getattr(event, "up", "report") for event in heard.events] == [False, "report", True]


async def test_data_from_a_node_that_was_never_born_is_not_believed(tmp_path):
    async with hosted(tmp_path, born=False) as (node, heard):
        await node.say("DDATA", {"name": "State", "string_value": "OPEN"})
        await node.be_born()
        await heard.first(SwitchReport)
    assert [report.closed for report in heard.all(SwitchReport)] == [True]


@pytest.mark.parametrize(
    ("datatype", "field", "sent"), [(1, "int_value", 253), (1, "int_value", 2**32 - 3), (4, "long_value", 2**64 - 3)]
)
def test_a_signed_number_travels_as_unsigned(datatype, field, sent):
    assert value_of(Payload(metrics=[{field: sent}]).metrics[0], datatype) == -3
    assert value_of(Payload.FromString(encode([(Metric("m", datatype), -3)])).metrics[0], datatype) == -3


@pytest.mark.parametrize(("datatype", "value"), [(1, 128), (5, -1), (11, 2), (3, "OPEN"), (17, 1)])
def test_a_value_that_does_not_fit_its_metric_is_not_sent(datatype, value):
    with pytest.raises(ValueError, match="metric"):
        encode([(Metric("m", datatype), value)])
