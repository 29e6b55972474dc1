"""Plain MQTT with a topic for each point."""

import aiomqtt
import pytest

from feedermend.adapters.files.documents import validated
from feedermend.adapters.mqtt.link import MqttLink
from feedermend.adapters.mqtt.routes import TopicRoutes
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.adapters.points import Dropped
from feedermend.agent.control.events import LinkChanged, SwitchReport
from feedermend.agent.errors import InputError
from tests.support.brokers import Mosquitto
from tests.support.links import command, running, switch
from tests.support.shared import grid_named

PROFILE = {
    "state": {
        "closed": {"topic": "{address}/position", "true": "ON", "false": "OFF"},
        "fault": {"topic": "{address}/fault"},
        "tagged": {"topic": "{address}/tag", "path": "v", "quality": "q", "good": 192},
        "i_a": {"topic": "{address}/amps"},
    },
    "command_topics": {"open": "{address}/trip", "close": "{address}/close"},
    "commands": {"open": "1", "close": "1"},
}
ROUND = {"position": "ON", "fault": "0", "tag": '{"v": false, "q": 192}', "amps": "12.5"}


def settings_of(profile=PROFILE, **more):
    table = {"profiles": {"p": profile}, "devices": [{"device": "S1", "profile": "p"}], **more}
    return validated(MqttSettings, table, "test")


@pytest.fixture
def routes():
    return TopicRoutes(grid_named("cui4"), settings_of())


def said(routes, at, **points):
    """The outcome of each that has one. They come a millisecond apart."""
    messages = ((at + n / 1000, f"S1/{name}", text.encode()) for n, (name, text) in enumerate(points.items()))
    return [outcome for message in messages for _, outcome in routes.read(*message, False) if outcome]


def test_there_is_no_report_until_every_flag_has_been_heard(routes):
    assert said(routes, 100, position="ON", amps="3", fault="0") == []
    (report,) = said(routes, 100.1, tag=ROUND["tag"])
    assert (report.closed, report.fault, report.tagged, report.i_a, report.ts) == (True, False, False, 3, 100)


def test_each_round_is_reported_as_of_its_own_beginning_wherever_the_listening_began(routes):
    said(routes, 90, tag=ROUND["tag"], amps="1")
    said(routes, 100, **ROUND)
    for at in (110, 120):
        reports = said(routes, at, **ROUND | {"amps": str(at)})
        assert ({report.ts for report in reports}, reports[-1].i_a) == ({at}, at)


def test_a_current_that_keeps_changing_does_not_vouch_for_a_flag(routes):
    said(routes, 100, **ROUND)
    assert [said(routes, at, amps="0", position="ON") for at in (105, 110, 200)] == [[], [], []]


@pytest.mark.parametrize(("at", "fault"), [(105, False), (500, None)])
def test_a_change_is_told_at_once_without_the_current_from_before_it_or_an_old_clear_flag(routes, at, fault):
    said(routes, 100, **ROUND)
    (report,) = said(routes, at, position="OFF")
    assert (report.closed, report.fault, report.i_a, report.ts) == (False, fault, None, at)
    assert routes.wants_poll(switch("S1")) == (fault is None)


@pytest.mark.parametrize("payload", ['{"v": null, "q": 192}', '{"q": 192}', '{"v": "?", "q": 192}', '{"v": 0}'])
def test_a_tag_with_no_value_is_not_lifted(routes, payload):
    said(routes, 100, **ROUND | {"tag": '{"v": 1, "q": 192}'})
    assert [dropped.cause for dropped in said(routes, 101, tag=payload)] == ["bad_quality"]


@pytest.mark.parametrize("payload", ["MOVING", "null", ""])
def test_a_position_that_cannot_be_read_is_not_replaced_by_the_last_good_one(routes, payload):
    said(routes, 100, **ROUND)
    (dropped,) = said(routes, 101, position=payload)
    assert (type(dropped), said(routes, 102, fault="1")) == (Dropped, [])


def test_nothing_heard_before_a_lost_connection_is_used_after_it(routes):
    said(routes, 100, **ROUND)
    routes.forget()
    assert said(routes, 101, fault="1") == []


def test_each_command_has_its_topic(routes):
    assert [routes.command(command("S1", action)) for action in ("open", "close", "reset")] == [
        ("S1/trip", b"1"),
        ("S1/close", b"1"),
        None,
    ]


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"state": {"closed": "position"}}, "give state_topic, or a topic for every field"),
        ({"state": {"closed": {"topic": "a", "quality": "q"}}}, "both quality and"),
        ({"state": {"closed": {"topic": "a/+"}}}, r"no \+"),
        ({"command_topics": {"open": "trip"}}, "command_topics for each"),
        ({"command_topics": {"open": "a", "close": "a"}}, "send the same thing"),
    ],
)
def test_a_profile_that_cannot_work_is_refused(change, why):
    with pytest.raises(InputError, match=why):
        TopicRoutes(grid_named("cui4"), settings_of(PROFILE | change))


async def test_a_tag_of_bad_quality_makes_the_switch_unknown_until_it_is_good_again(tmp_path):
    with Mosquitto(tmp_path) as broker:
        link = MqttLink(grid_named("cui4"), settings_of(url=broker.url))
        async with running(link) as heard, aiomqtt.Client("127.0.0.1", broker.port) as gateway:
            for name, text in [*ROUND.items(), ("tag", '{"v": false, "q": 0}'), ("tag", '{"v": true, "q": 192}')]:
                await gateway.publish(f"S1/{name}", text)
            await heard.first(SwitchReport, tagged=True)
    assert [event.up for event in heard.all(LinkChanged, devices=(switch("S1"),))] == [False, True]
