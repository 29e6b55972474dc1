"""Topics and payloads, feedermend's own and a site's."""

import json
import tomllib
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from feedermend.adapters.files.documents import validated
from feedermend.adapters.mqtt.routes import TopicRoutes
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.adapters.mqtt.topics import topic_level
from feedermend.adapters.points import Dropped
from feedermend.agent.control.events import SwitchReport
from feedermend.agent.errors import InputError
from tests.support.links import command, switch
from tests.support.shared import grid_named

SITE = """
devices = [
  { device = "S1", profile = "rtu", address = "yard/7" },
  { device = "S2", profile = "rtu", reversed = true },
  { device = "S3", profile = "shared", address = "a" },
  { device = "S4", profile = "shared", address = "b" },
]
[profiles.rtu]
state_topic = "scada/{address}/status"
command_topic = "scada/{address}/control"
result_topic = "scada/{address}/ack"
state.ts = { path = "time_ms", scale = 0.001 }
state.closed = { path = "sw.pos", true = ["CLOSED", 2], false = ["OPEN", 1] }
state.fault = ["flags.0", "flags.1", "flags.2"]
state.direction = { path = "dir", true = "A", false = "B" }
state.local = { path = "remote", invert = true }
state.v_kv = { path = "volts", scale = 0.001 }
state.p_kw = { path = "mw", scale = 1000 }
commands.open = { op = "TRIP", ref = "cmd-{id}", until = "{expires}" }
poll_topic = "scada/{address}/control"
poll = { op = "READ", ref = "{id}" }
result = { id = "ref", ok = { path = "code", true = 0, false = [1, 2] } }
[profiles.shared]
state_topic = "cabinet"
command_topic = "cabinet/set"
state.closed = "{address}.closed"
commands.close = "{address}=1"
"""


def routes_for(toml=""):
    return TopicRoutes(grid_named("cui4"), validated(MqttSettings, tomllib.loads(toml), "test"))


def read(payload, topic="feedermend/cui4/switch/S1/state", routes=routes_for()):  # noqa: B008
    raw = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return [outcome for _, outcome in routes.read(0.0, topic, raw, False)]


def test_the_mandatory_fields_are_enough_and_extra_ones_are_passed_over():
    message = {"ts": 12, "closed": True, "vendor": {"serial": [1]}, "fault": None, "at": 5, "switch": "S2"}
    assert read(message) == [SwitchReport(0.0, "S1", True, ts=12)]


@pytest.mark.parametrize(
    ("spelt", "meant"),
    [
        *((spelt, "forward") for spelt in ("forward", "FWD", " Forward", "+", 1, 1.0, "+1")),
        *((spelt, "reverse") for spelt in ("reverse", "Rev", "backward", "-", -1)),
        *((spelt, None) for spelt in ("none", "", "downstream", 0, False, True, [1])),
    ],
)
def test_direction_as_people_spell_it(spelt, meant):
    (report,) = read({"ts": 1, "closed": True, "fault": True, "direction": spelt})
    assert (report.fault, report.direction) == (True, meant)


def test_noise_below_zero_on_a_dead_line_does_not_cost_the_report():
    (report,) = read({"ts": 1, "closed": False, "v_pu": -0.002, "i_a": -0.1})
    assert (report.v_pu, report.i_a) == (0, 0.1)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        *((raw, "junk") for raw in (b"", b"null", b"[]", b"\xff", b"[" * 9000, b'{"ts": 1, "closed": tru')),
        ({"closed": False}, "junk"),
        ({"ts": 1}, "junk"),
        ({"ts": 1, "closed": "false"}, "junk"),
        ({"ts": 1, "closed": 2}, "junk"),
        ({"ts": "now", "closed": True}, "junk"),
        ({"ts": 1, "closed": True, "tagged": "no"}, "junk"),
        ({"ts": 1, "closed": True, "p_kw": 10**400}, "junk"),
        ({"ts": 1, "closed": True, "p_kw": True}, "junk"),
        ({"ts": float("nan"), "closed": True}, "non_finite"),
        (b'{"ts": 1, "closed": true, "v_pu": -1e999}', "non_finite"),
        ({"ts": 1, "closed": True, "pad": "x" * 17_000}, "oversized"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_what_cannot_be_trusted_is_dropped(payload, cause):
    assert read(payload)[0].cause == cause


def test_a_devices_reason_is_cut_and_holds_no_control_character():
    (result,) = read({"id": "c", "ok": False, "reason": "a\x1b[2J\n" + "b" * 900}, "feedermend/cui4/switch/S1/result")
    assert result.reason == "a [2J " + "b" * 194


VALUES = st.recursive(st.none() | st.booleans() | st.floats() | st.integers() | st.text(), st.lists, max_leaves=3)
KEYS = st.sampled_from(["ts", "closed", "direction", "i_a", "id", "ok", "reason", "flags", "dir", "mw", "remote"])


@given(st.dictionaries(KEYS, VALUES))
def test_no_payload_raises(message):
    sound = {"ts": 1, "closed": True, "sw": {"pos": 1}}
    assert len(read(sound | message) + read(message, "feedermend/cui4/switch/S1/result")) == 2
    assert len(read(sound | message, "scada/S2/status", routes_for(SITE))) == 1


@given(st.text(st.sampled_from("a2F%/+#é \x85\uffff")))
def test_any_name_is_one_topic_level_and_can_be_read_back(name):
    level = topic_level(name)
    assert not set(level) & set("/+#\x85\uffff")
    assert unquote(level) == name


def test_an_ordinary_name_stays_as_it_is():
    assert topic_level("Süd 12-7 (50%)") == "Süd 12-7 (50%)"


def test_a_sites_own_payload_is_mapped():
    message = {"time_ms": 5000, "sw": {"pos": "OPEN"}, "flags": [0, 1, 0], "dir": "B", "remote": False}
    message |= {"volts": "13800", "mw": 1.5}
    routes = routes_for(SITE)
    expected = SwitchReport(0, "S1", False, 5, True, "reverse", local=True, v_pu=1.0, p_kw=1500)
    assert read(message, "scada/yard/7/status", routes) == [expected]
    (turned,) = read(message, "scada/S2/status", routes)
    assert (turned.direction, turned.p_kw) == ("forward", -1500)
    assert read({"ts": 1, "closed": True}, routes=routes) == []


def test_a_position_in_transit_is_not_taken_for_open_nor_a_missing_phase_for_clear():
    routes = routes_for(SITE)
    assert isinstance(read({"sw": {"pos": "MOVING"}}, "scada/S2/status", routes)[0], Dropped)
    assert read({"sw": {"pos": 2}, "flags": [0, 0]}, "scada/S2/status", routes)[0].fault is None
    assert read({"sw": {"pos": 2}, "flags": [0, 0, 0]}, "scada/S2/status", routes)[0].fault is False


def test_a_clear_trip_target_says_nothing_and_one_unhealthy_phase_is_enough():
    routes = routes_for(SITE.replace("state.fault =", 'state.healthy = ["ok.0", "ok.1"]\nstate.trip_target ='))
    for targets, fault in (([0, 0, 0], None), ([0, 1], True)):
        assert read({"sw": {"pos": 2}, "flags": targets}, "scada/S2/status", routes)[0].fault is fault
    assert read({"sw": {"pos": 2}, "ok": [False]}, "scada/S2/status", routes)[0].cause == "unhealthy"


def test_devices_may_share_a_topic():
    reports = read({"a": {"closed": 1}, "b": {"closed": 0}}, "cabinet", routes_for(SITE))
    assert [(report.switch, report.closed) for report in reports] == [("S3", True), ("S4", False)]


def test_a_sites_own_commands_and_results():
    routes, opening = routes_for(SITE), command("S1", "open")
    topic, payload = routes.command(opening)
    assert topic == "scada/yard/7/control"
    assert json.loads(payload) == {"op": "TRIP", "ref": "cmd-open-1", "until": opening.expires}
    assert routes.command(command("S4", "close")) == ("cabinet/set", b"b=1")
    assert routes.command(command("S1", "close")) is None
    (result,) = read({"ref": "open-1", "code": 2}, "scada/yard/7/ack", routes)
    assert (result.command_id, result.ok) == ("open-1", False)


def test_a_sites_devices_are_polled_only_as_their_profile_says():
    routes = routes_for(SITE)
    assert routes.poll(switch("S1"), "7") == ("scada/yard/7/control", b'{"op":"READ","ref":"7"}')
    assert [routes.can_poll(switch(name)) for name in ("S1", "S3", "S9")] == [True, False, False]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"S4"', '"S9"', "'S9': the network has none"),
        ('"S4"', '"S3"', "listed twice"),
        ("poll_topic", "# poll_topic", "both poll_topic and poll"),
        ('"READ", ref = "{id}"', '"READ", ref = "{action}"', "{action} is not known"),
        ("commands.close", 'poll_topic = "cabinet/set"\npoll = "b=1"\ncommands.close', "also a command to 'S4'"),
        ('address = "b"', 'address = "a"', "cannot be told from those of 'S3'"),
        ('"{address}=1"', '"1"', "cannot be told from those of 'S3'"),
        ('"{address}=1"', '"{adress}=1"', "{adress} is not known"),
        ('"yard/7"', '"yard/#"', r"no \+, #"),
        ("scada/{address}/status", "scada/+/status", r"state_topic: should hold no \+"),
        ("state.local", "state.locl", "state.locl is not known"),
        (', false = ["OPEN", 1]', "", "both true and false"),
        ('state.closed = "', 'state.fault = "', "should map state.closed"),
        ('profile = "shared"', 'profile = "shard"', "no profile 'shard'"),
    ],
)
def test_a_wrong_mapping_is_refused(old, new, said):
    with pytest.raises(InputError, match=said):
        routes_for(SITE.replace(old, new))
