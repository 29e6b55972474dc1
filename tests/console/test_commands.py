import asyncio
import json
import re
import shlex

from aiohttp import web
from aiohttp.test_utils import TestServer

from feedermend.agent.control.events import InhibitReport
from tests.console.desk import desk_in
from tests.support.cli import cli_json, run_cli
from tests.support.district import district
from tests.support.shared import grid_named


async def test_status_and_operate(tmp_path):
    async with desk_in(tmp_path, people=False) as desk:

        def cli(*arguments):
            return asyncio.to_thread(run_cli, *arguments, "--url", desk.url, "--token-file", tmp_path / "mine")

        made = await asyncio.to_thread(run_cli, "token", "add", "Åsa", "--role", "operator", "--state-dir", tmp_path)
        (tmp_path / "mine").write_text(made.stdout)
        plan_id = await desk.offered_plan("bus:5")
        shown = (await cli("status")).stdout
        assert "suspect: bus:5" in shown
        assert f"feedermend operate approve {plan_id}" in shown
        stale = await cli("operate", "approve", "an-old-one", "--json")
        assert stale.returncode == 1
        assert "is not the current one" in json.loads(stale.stdout)["error"]
        assert "journalled for Åsa" in (await cli("operate", "approve", plan_id)).stdout
        await desk.bench.until(lambda: desk.agent.view().phase == "restored")
        status = json.loads((await cli("status", "--json")).stdout)
        assert (status["plan"]["approved_by"], status["dark_buses"]) == ("Åsa", ["5"])
        assert (await cli("operate", "mode", "off", "--feeder", "S1")).returncode == 0
        assert {feeder.head: feeder.mode for feeder in desk.agent.view().feeders}["S1"] == "off"
        assert (await cli("operate", "approve")).returncode == 2


async def test_each_incident_is_shown_with_a_command_that_acts_on_it_alone(tmp_path):
    async with desk_in(tmp_path, grid_named("cui49")) as desk:
        (token := tmp_path / "my token").write_text(desk.tokens["olga"])

        async def cli(*arguments, ends_with=0):
            done = await asyncio.to_thread(run_cli, *arguments, "--url", desk.url, "--token-file", token)
            assert done.returncode == ends_with, done.stderr
            return done.stdout + done.stderr

        async def paste(text, lead, *more):
            (line,) = re.findall(f"{lead}: feedermend (.*)", text)
            done = await asyncio.to_thread(run_cli, *shlex.split(line), *more)
            assert done.returncode == 0, done.stderr

        one, other = await desk.two_incidents()
        await cli("operate", "abort", "--incident", one.id)
        await cli("operate", "tag", "S4", "--reason", "[bold]tree work")
        overview, held, waiting, tags, alarms = (await cli("status")).split("\n\n")
        assert "with 2 incidents open" in overview
        assert "operate resume" not in overview
        assert re.search(rf"Incident {one.id},.*\n  Feeders: S9; [\d,]+ kW off\n  Holding: aborted by olga", held)
        assert re.search(r"Feeders: S15;.*\n  Proposed: .*\n  Permit: \d+ min \d+ s left", waiting)
        assert all(str(step) in waiting for step in other.plan.plan.sequence)
        assert re.search(r"S4, by olga at \d{4}-.*: \[bold\]tree work", tags)

        assert re.search(r"Off, bounded by S9, .* customers\): the fault is here", held)
        await paste(alarms, r"aborted by olga \(high priority\)\n +To acknowledge")
        assert [alarm.kind for alarm in desk.agent.view().alarms if alarm.acknowledged_by == "olga"] == ["hold"]
        await paste(waiting, "To release it", "--steps", 1)
        await desk.bench.until(lambda: (plan := desk.incident("S15").plan) and plan.awaits_approval)
        assert desk.bench.operations() == [str(other.plan.plan.sequence[0])]

        await desk.act("reject", plan_id=desk.incident("S15").plan.id)
        assert "incident" in await cli("operate", "resume", "--incident", "", ends_with=1)
        assert f"--incident {one.id} --revision {one.revision}" in held
        outdated = "--incident", one.id, "--revision", one.revision - 1
        assert "has changed; look again" in await cli("operate", "resume", *outdated, ends_with=1)
        await paste(held, "Once nobody is on its lines")
        assert [desk.incident(head).needs_resume for head in ("S9", "S15")] == [False, True]
        await desk.act("approve", plan_id=(await desk.reaches("S9", "proposed")).plan.id)
        await desk.reaches("S9", "restored")
        shown = await cli("status")
        assert "No permit: olga rejected plan" in shown
        await paste(shown, "crews are clear", "--feeder", "S9")
        assert [len(desk.incident(head).faults) for head in ("S9", "S15")] == [0, 1]

        await desk.act("abort")
        desk.bench.deliver(InhibitReport(0, active=True, reason="storm"))
        await desk.bench.until(lambda: desk.agent.view().inhibit)
        shown = await cli("status")
        assert "INHIBITED by SCADA, so nothing is switched: storm" in shown
        await paste(shown, "nobody is on any incident's lines")
        assert desk.agent.view().abort is None
        assert [desk.incident(head).needs_resume for head in ("S9", "S15")] == [False, True]  # its plan was rejected
        await paste(await cli("status"), "Once nobody is on its lines")
        assert not desk.agent.view().needs_resume

        assert "goes only with `abort`" in await cli("operate", "approve", "1", "--incident", one.id, ends_with=2)
        assert "goes only with `approve`" in await cli("operate", "abort", "--revision", 1, ends_with=2)
        assert "--steps" in await cli("operate", "approve", "1", "--steps", 0, ends_with=2)


async def test_an_alternative_and_the_way_back_from_the_terminal(tmp_path):
    weak = {"kind": "sectionalizer"}
    grid = district(ties={"AD": ("a3", "d3")}, AB=weak, AD=weak)
    async with desk_in(tmp_path, grid, control={"control__planner__alternatives": 1}) as desk:
        (token := tmp_path / "token").write_text(desk.tokens["olga"])

        async def paste(pattern, *more):
            shown = await asyncio.to_thread(run_cli, "status", "--url", desk.url, "--token-file", token)
            (line,) = re.findall(f"feedermend (operate {pattern}.*)", shown.stdout)
            done = await asyncio.to_thread(run_cli, *shlex.split(line), *more)
            assert done.returncode == 0, done.stderr

        await desk.offered_plan("bus:a2")
        other = desk.agent.view().plan.plan.alternatives[0].sequence
        count, cut = next((n, step) for n, step in enumerate(other, 1) if step.restores_kw < 0)
        await paste(r"approve \S+ --alternative 1", "--steps", count)
        await desk.bench.until(lambda: desk.incident("A1").interrupting and desk.incident("A1").phase == "proposed")
        await desk.act("abort")
        await paste("restore-interrupted")
        assert [str(step) for step in (await desk.reaches("A1", "proposed")).plan.plan.sequence][-1:] == [
            f"close {cut.device.id}"
        ]


async def test_status_reads_an_agent_of_the_first_release(tmp_path):
    async with desk_in(tmp_path) as desk:
        plan_id = await desk.offered_plan("bus:5")
        _, status = await desk.ask("status")
    old = {key: value for key, value in status.items() if key not in ("incidents", "tags", "alarms", "inhibit")}
    old["incident"] = {key: status["incident"][key] for key in ("id", "opened_at", "faults")}

    async def answer(_):
        return web.json_response(old | {"needs_resume": True})

    app = web.Application()
    app.router.add_get("/api/v1/status", answer)
    async with TestServer(app, host="127.0.0.1") as server:
        shown = (await asyncio.to_thread(run_cli, "status", "--url", server.make_url("/"))).stdout
    for text in ("suspect: bus:5", f"operate approve {plan_id}", "nothing until: feedermend operate resume"):
        assert text in shown
    assert "--incident" not in shown


def test_token_file(tmp_path):
    config = tmp_path / "feedermend.toml"
    config.write_text('network = "cui9"\n[http]\ntokens_file = "people.json"\n')
    made = cli_json("token", "add", "victor", "--config", config)
    assert made["token"] not in (tmp_path / "people.json").read_text()
    assert "has a token already" in run_cli("token", "add", "Victor", "--config", config).stderr
    assert cli_json("token", "list", "--file", made["file"]) == {"users": [{"name": "victor", "role": "viewer"}]}


def test_run_refuses_an_open_console_before_it_starts(tmp_path):
    done = run_cli("run", "cui9", "--http", "0.0.0.0:0", "--state-dir", tmp_path / "state")
    assert done.returncode == 2
    assert "beyond loopback" in done.stderr
    assert not (tmp_path / "state").exists()
