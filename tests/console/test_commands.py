import asyncio
import json

from tests.console.desk import desk_in
from tests.support.cli import cli_json, run_cli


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
