import asyncio
import re

from docs.generate.shapes import ANSWERS
from feedermend.adapters.console.api import Api
from feedermend.sim.stimuli import DeviceTag
from tests.console.desk import desk_in
from tests.support.shared import CHECKOUT


async def follow(desk, condition):
    """Merges differences as the docs say to, until the condition holds."""
    state = {"revision": ""}
    async with asyncio.timeout(90):
        while "phase" not in state or not condition(state):
            _, news = await desk.ask(f"state?since={state['revision']}")
            switches = {} if news["whole"] else state["switches"]
            state = {**state, **news, "switches": switches | news.get("switches", {})}
    return state


async def test_an_incident_through_the_api(tmp_path):
    async with desk_in(tmp_path) as desk:
        before = await follow(desk, lambda state: state["figures"])
        assert len(before["figures"]["v_pu"]) == 9
        following = asyncio.create_task(follow(desk, lambda s: s["phase"] == "restored" and s["figures"]))
        plan_id = await desk.offered_plan("bus:5")
        _, status = await desk.ask("status")
        assert status["incident"]["faults"][0]["places"] == ["bus:5"]
        steps = status["plan"]["sequence"]
        _, ahead = await desk.ask(f"preview?plan_id={plan_id}&step={len(steps)}")
        assert (await desk.ask(f"preview?plan_id={plan_id}&step=99"))[0] == 409
        assert (await desk.ask(f"preview?plan_id={plan_id}&step=x"))[0] == 400
        await desk.ask("actions", {"action": "approve", "plan_id": plan_id})
        after = await following
        assert [step["text"] for step in steps] == desk.bench.operations()
        assert after["dark_buses"] == desk.bench.feeder.dark_buses() == ["5"]
        assert after["plan"]["opened_at_start"] == status["plan"]["opened_at_start"]
        assert {name for name, row in after["switches"].items() if not row["closed"]} == desk.bench.feeder.state.opened
        assert ahead["figures"]["v_pu"].keys() == after["figures"]["v_pu"].keys() == set("12346789")
        (listed,) = (await desk.ask("incidents"))[1]["incidents"]
        _, past = await desk.ask(f"incidents/{listed['id']}")
        assert past["course"][-1]["opened"] == after["opened"]
        assert (await desk.ask("incidents/none"))[0] == 404


async def test_consoles_share_one_state_and_get_only_what_changed(tmp_path):
    async with desk_in(tmp_path) as desk:
        revision = (await desk.ask("state"))[1]["revision"]
        desk.bench.feeder.inject(DeviceTag(desk.bench.grid.switches["S4"].id))
        await desk.bench.until(lambda: desk.agent.view().switches["S4"].tagged)
        answers = [news for _, news in await asyncio.gather(*(desk.ask(f"state?since={revision}") for _ in range(20)))]
        assert len({news["revision"] for news in answers}) <= 2
        assert answers[0]["switches"]["S4"]["tagged"]
        assert not answers[0]["whole"]
        assert "opened" not in answers[0]
        assert (await desk.ask("state?since=another-run"))[1]["whole"]


async def test_bad_actions_get_their_reason(tmp_path):
    async with desk_in(tmp_path) as desk:
        for body, status, reason in (
            ({"action": "explode"}, 400, "action"),
            ({"action": "set_mode"}, 400, "set_mode takes mode"),
            ({"action": "abort", "switch": "S1"}, 400, "abort takes optionally feeder, optionally incident"),
            ({"action": "tag", "switch": "S1\nforged line"}, 400, "switch"),
            ({"action": "tag", "switch": "\ud800"}, 400, "the request"),
            ({"action": "tag", "switch": "S99"}, 409, "there is no switch 'S99'"),
            (["abort"], 400, "the request"),
        ):
            found, answer = await desk.ask("actions", body)
            assert found == status
            assert reason in answer["error"]
        assert (await desk.ask("actions", {"action": "tag", "switch": "S" * 100_000}))[0] == 413
        routes = {route.path for route in Api(desk.agent, None, print).routes()}
    assert routes == set(re.findall(r"`(?:GET|POST) (/api/v1/[^`?]+)", (CHECKOUT / "docs/http-api.md").read_text()))
    assert routes == {route.partition(" ")[2] for route in ANSWERS if "/api/" in route}
