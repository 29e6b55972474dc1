"""What `feedermend doctor` measures of each device's timing, and what it suggests."""

import asyncio
import json
import re
import time
import tomllib
from contextlib import asynccontextmanager

import aiomqtt
import pytest

from feedermend.adapters.cancelling import in_background
from feedermend.adapters.commissioning.findings import device_findings, link_findings
from feedermend.adapters.commissioning.survey import take_survey
from feedermend.adapters.commissioning.timings import suggest
from feedermend.adapters.field.observed import Observed, SiteSurvey
from feedermend.adapters.modbus.settings import ModbusSettings
from feedermend.adapters.modbus.wire import ModbusWire
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.adapters.mqtt.wire import MqttWire
from feedermend.agent.control.events import SwitchReport
from feedermend.agent.control.settings import ControlSettings
from feedermend.agent.grid.validation import build_grid
from tests.support.brokers import ROOT, Mosquitto, forbidding
from tests.support.cli import run_cli
from tests.support.gateway import FOUR_UNITS, POSITION, Gateway, point_map_for
from tests.support.links import switch
from tests.support.shared import grid_named, network_data

QUICK = ControlSettings(report_wait_s=1, stale_s=2)
LOGGED = "allow_anonymous true\nlog_type all"


@asynccontextmanager
async def field(broker, periods=(), answers=(), ahead=()):
    """Each is by switch: its period, the time that it takes to answer a poll, and how far its clock is ahead."""
    periods, answers, ahead = dict(periods), dict(answers), dict(ahead)
    async with aiomqtt.Client("127.0.0.1", broker.port, identifier="field", username="field") as client:

        async def report(name, after_s):
            await asyncio.sleep(after_s)
            state = {"ts": time.time() + ahead.get(name, 0), "closed": name != "S4", "fault": False}
            await client.publish(f"{ROOT}/switch/{name}/state", json.dumps(state))

        async def repeat(name):
            while True:
                await report(name, periods[name])

        async def run():
            async with asyncio.TaskGroup() as tasks:
                for name in periods:
                    tasks.create_task(repeat(name))
                async for message in client.messages:
                    if (name := message.topic.value.split("/")[-2]) in answers:
                        tasks.create_task(report(name, answers[name]))

        await client.subscribe(f"{ROOT}/+/+/poll")
        async with in_background(run()):
            yield


def published_by_doctor(broker):
    return set(re.findall(r"Received PUBLISH from feedermend-doctor.*'(.*)'", broker.log.read_text()))


def findings_of(survey, grid=None, control=QUICK):
    grid = grid or grid_named("cui4")
    return [*link_findings(grid, survey, control), *device_findings(grid, survey, control)]


def heard(name, **measured):
    return Observed("there", frozenset(["open", "close"]), report=SwitchReport(0, name, True, 0, False), **measured)


async def test_answers_are_told_from_routine_reports_and_only_polls_are_published(tmp_path):
    with Mosquitto(tmp_path, LOGGED) as broker:
        async with field(broker, {"S1": 1, "S2": 1}, {"S1": 0, "S3": 0.2}, {"S3": 10}):
            survey = await take_survey([MqttWire(grid_named("cui4"), MqttSettings(url=broker.url))], QUICK, 3.2)
    s1, s2, s3, s4 = survey.devices.values()
    assert [seen.by_exception for seen in (s1, s2, s3, s4)] == [False, False, True, None]
    assert (s1.answers_polls, bool(s2.answers_polls), s3.answers_polls, s4.answers_polls) == (True, False, True, False)
    assert (s1.period_s > 0.5, s3.round_trip_s >= 0.2, s3.clock_offset_s > 5) == (True, True, True)
    assert published_by_doctor(broker) == {f"{ROOT}/switch/S{number}/poll" for number in range(1, 5)}
    said = "\n".join(map(str, findings_of(survey)))
    assert re.search("S3: its clock is .* ahead.*will refuse every command as expired", said)
    assert re.search("S4: nothing on .*no answer to polls", said)


async def test_a_long_period_is_not_taken_for_a_slow_answer(tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with field(broker, {"S1": 0.7}):
            survey = await take_survey([MqttWire(grid_named("cui4"), MqttSettings(url=broker.url))], QUICK, 1)
    assert not survey.devices[switch("S1")].answers_polls


@pytest.mark.parametrize("refusal", ["drops", "disconnects"])
async def test_under_a_read_only_access_list_devices_are_read_and_not_blamed(tmp_path, refusal):
    (tmp_path / "acl").write_text("topic read #\nuser field\ntopic readwrite #\n")
    data = network_data("cui4")
    data["switches"][3]["report_s"] = 900
    grid = build_grid(data, "test")
    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl") as broker:
        async with (
            field(broker, dict.fromkeys(["S1", "S2", "S3"], 0.1), {"S4": 0}),
            forbidding(broker, b"S1/poll" if refusal == "disconnects" else None) as (url, offences),
        ):
            survey = await take_survey([MqttWire(grid, MqttSettings(url=url))], QUICK, 1)
    assert [bool(seen.report) for seen in survey.devices.values()] == [True, True, True, False]
    assert len(offences) == (refusal == "disconnects")
    found = [(finding.level, finding.subject) for finding in findings_of(survey, grid) if finding.kind == "polls"]
    assert found == [("warning", url), ("warning", switch("S4"))]


async def test_the_command_prints_lines_that_load_and_publishes_nothing_with_no_polls(tmp_path):
    (tmp_path / "site.toml").write_text('network = "cui4"\ncontrol.report_wait_s = 0.5')
    with Mosquitto(tmp_path, LOGGED) as broker:
        async with field(broker, answers=dict.fromkeys(["S1", "S2", "S3", "S4"], 0)):
            options = "doctor", "--config", tmp_path / "site.toml", "--mqtt", broker.url, "--seconds", 1
            unpolled = await asyncio.to_thread(run_cli, *options, "--no-polls")
            assert (unpolled.returncode, published_by_doctor(broker)) == (1, set())
            text = (await asyncio.to_thread(run_cli, *options)).stdout
            result = json.loads((await asyncio.to_thread(run_cli, *options, "--json")).stdout)
    lines = re.search(r"under \[control\]:\n((?:  .*\n)+)", text)[1]
    assert ControlSettings(**tomllib.loads(lines)).report_s == result["suggested"]["control"]["report_s"] == 3600
    assert "operate_s and flag_delay_s cannot be measured" in text
    assert [(t["switch"], t["answers_polls"], t["by_exception"]) for t in result["timings"]] == [
        (f"S{number}", True, True) for number in range(1, 5)
    ]


@pytest.mark.parametrize(
    ("ahead_s", "latency_s", "levels"),
    [(1, None, []), (3, None, ["warning"]), (6, None, ["error"]), (6, 20, []), (-3, None, []), (-9, None, ["warning"])],
)
def test_a_clock_is_held_against_the_life_of_that_devices_commands(ahead_s, latency_s, levels):
    survey = SiteSurvey({switch("S1"): heard("S1", stamped_ahead_s=ahead_s)})
    survey.devices[switch("S1")].report = SwitchReport(1e9, "S1", True, 1e9 + ahead_s)
    findings = findings_of(survey, control=ControlSettings(latency_s=latency_s))
    assert [found.level for found in findings if found.kind == "clock"] == levels


def test_only_timings_that_lengthen_a_wait_are_suggested_and_not_again_once_stated():
    data, control = network_data("cui4"), ControlSettings()
    measured = {
        "S1": {"period_s": 3, "round_trips_s": [0.02]},
        "S2": {"period_s": 30, "round_trips_s": [0.02]},
        "S3": {"by_exception": True, "silence_s": 15, "round_trips_s": [5.2, 7.5]},
    }
    survey = SiteSurvey({switch(name): heard(name, **own) for name, own in measured.items()})
    suggestions = suggest(build_grid(data, "test"), control, survey)
    assert suggestions.control == {}
    assert suggestions.switches == {"S2": {"report_s": 33}, "S3": {"latency_s": 8, "report_s": 3600}}
    for line in list(suggestions.lines())[1:]:
        stated = json.loads(f"{{{line}}}")
        next(element for element in data["switches"] if element["id"] == stated["id"]).update(stated)
    assert list(suggest(build_grid(data, "test"), control, survey).lines()) == []


@pytest.mark.parametrize("need", ["connections", "read_gaps", "pause_s", "timeout_s"])
async def test_doctor_reads_a_picky_modbus_gateway_and_says_what_it_needs(tmp_path, need):
    async with Gateway(1 if need == "connections" else 99, one_line=need == "pause_s") as gateway:
        gateway.misbehave = lambda *_: "silent" if need == "read_gaps" and gateway.reads[-1][3] > 1 else None
        gateway.delay_s = lambda *_: 0.25 if need == "timeout_s" else 0
        gateway.deaf_s = 0.04 if need == "pause_s" else 0
        point_map = point_map_for(tmp_path, gateway, POSITION + "fault,discrete_input,5", FOUR_UNITS)
        survey = await take_survey(
            [ModbusWire(grid_named("cui4"), ModbusSettings(point_map=point_map, timeout_s=0.2))], QUICK
        )
    assert all(seen.report for seen in survey.devices.values())
    assert gateway.writes == []
    suggested = suggest(grid_named("cui4"), QUICK, survey).modbus
    assert getattr(ModbusSettings(**suggested), need) == suggested[need]
    assert any(f"modbus.{need} = " in found.text for found in findings_of(survey) if found.kind == "adapted")
