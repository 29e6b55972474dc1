import asyncio
import re
import signal
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.test_utils import TestServer

from feedermend.adapters.console.tokens import remove_user
from feedermend.agent.control.events import LinkChanged
from feedermend.sim.stimuli import Fail
from tests.console.desk import MARKUP, button, desk_in, holds_no_markup, marked_up_grid, phase
from tests.support.cli import FEEDERMEND
from tests.support.shared import grid_named


async def dark_buses(page):
    keys = await page.locator(".overlay .bus.dark").evaluate_all("nodes => nodes.map((node) => node.dataset.key)")
    return sorted(key.removeprefix("bus:") for key in keys)


async def find(page, text):
    await page.get_by_role("searchbox").fill(text)
    await page.keyboard.press("Enter")


@asynccontextmanager
async def served_demo():
    command = *FEEDERMEND, "demo", "cui9", "--serve", "--http", "127.0.0.1:0"
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    try:
        async for line in process.stdout:
            if link := re.search(r"http://\S+#\S+", line.decode()):
                break
        yield process, link[0]
    finally:
        process.send_signal(signal.SIGCONT)
        process.terminate()
        await process.communicate()


async def test_fault_plan_approval_healing_and_history_in_the_demo(page):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    async with served_demo() as (process, link):
        await page.goto(link)
        await phase(page, "Normal")
        assert "token" not in page.url
        line = await page.locator('[data-line="4-5"]').bounding_box()
        await page.mouse.click(line["x"] + line["width"] / 2, line["y"] + line["height"] / 2)
        await phase(page, "Awaiting approval")
        assert await page.locator(".card.fault h2").inner_text() == "Fault between S4 and S5"
        at_lockout = await dark_buses(page)
        assert len(at_lockout) > 1

        await page.locator(".step").last.click()
        assert "PREVIEW" in await page.locator("#caption").inner_text()
        assert await dark_buses(page) == ["5"]
        await button(page, "Back to live").click()
        assert await dark_buses(page) == at_lockout

        await button(page, "Approve and switch").click()
        await phase(page, "Customers still off")
        assert await dark_buses(page) == ["5"]
        assert await page.locator(".steps .done").count() == await page.locator(".step").count()

        await page.get_by_role("tab", name="History").click()
        await page.locator("button.row").click()
        await page.locator(".plot").wait_for()
        assert await dark_buses(page) == at_lockout
        await page.get_by_role("slider").press("End")
        assert await dark_buses(page) == ["5"]

        await page.get_by_role("tab", name="Incidents").click()
        await button(page, "Return to normal…").click()
        await button(page, "Repair and return").click()
        await button(page, "Approve and switch").click()
        await phase(page, "Normal")
        assert await dark_buses(page) == []

        process.send_signal(signal.SIGSTOP)  # it neither answers nor hangs up
        await page.get_by_text("NOT LIVE").wait_for()
        assert await page.get_by_label("Mode", exact=True).is_disabled()
        assert await button(page, "Abort").is_enabled()
        process.send_signal(signal.SIGCONT)
        await page.locator("#contact.live").wait_for()
    await page.get_by_text("No connection to the agent").wait_for()
    assert all(url.startswith(link.partition("#")[0]) and "fm_" not in url.partition("#")[0] for url in asked)


async def test_operating_on_names_that_hold_markup(page, tmp_path):
    async with desk_in(tmp_path, marked_up_grid()) as desk:
        await desk.sign_in(page)
        assert await page.locator("#network").text_content() == f"net {MARKUP}"
        desk.bench.feeder.inject(Fail(MARKUP, "refusing"))
        await desk.offered_plan("bus:5")
        await page.locator(".step", has_text=MARKUP).click()
        await find(page, "name <img")
        assert f"name {MARKUP}" in await page.locator("#inspector").text_content()
        await button(page, "Back to live").click()

        await button(page, "Reject").click()
        await page.locator("#confirm").get_by_role("button", name="Reject").click()
        await phase(page, "Holding")
        await button(page, "Resume…").click()
        await button(page, "Nobody is on the line").click()
        await button(page, "Approve and switch").click()
        await page.locator(".overlay .badge.failed").wait_for()
        await button(page, "Clear failed").click()
        assert MARKUP in await page.locator("#confirm").text_content()
        await page.locator("#confirm .primary").click()
        await button(page, "Tag…").click()
        await page.get_by_label("Reason").fill(f"why {MARKUP}")
        await page.keyboard.press("Enter")
        await page.locator(".overlay .badge.tagged").wait_for()
        await page.get_by_role("tab", name="Devices").click()
        for place in ("#inspector", "#panel"):
            told = re.compile(rf"By olga, .*\d\d:\d\d:\d\d: why {re.escape(MARKUP)}")
            await page.locator(place).get_by_text(told).wait_for()
        await page.get_by_label("Mode", exact=True).select_option("advisory")
        await button(page, "Change mode").click()
        await button(page, "Abort").click()
        await phase(page, "Holding")

        view = desk.agent.view()
        assert (view.mode, view.switches[MARKUP].tagged, view.switches[MARKUP].failed) == ("advisory", True, None)
        assert f"olga: tag {MARKUP}" in await page.locator("#events").text_content()
        assert await page.locator('[data-key="switch:__proto__"]').count() == 1
        assert await holds_no_markup(page)


async def test_only_the_plan_on_show_can_be_approved(page, tmp_path):
    async with desk_in(tmp_path, grid_named("cui14"), control={"control__planner__alternatives": 1}) as desk:
        await desk.sign_in(page)
        first = await desk.offered_plan("bus:6")
        await page.locator("button.row", has_text="Alternative 1").click()
        await button(page, "Approve alternative 1").wait_for()
        assert await button(page, "Approve and switch").count() == 0

        await desk.ask("actions", {"action": "tag", "switch": desk.agent.view().plan.plan.steps[0].device.id})
        second, revision = await desk.offered_plan(besides=first), desk.agent.view().incident.revision
        await page.locator("#decision", has_text=second).get_by_text("The plan has changed").wait_for()
        assert await page.locator("#caption").is_hidden()
        async with page.expect_request("**/actions") as sent:
            await button(page, "Approve and switch").click()
        assert (await sent.value).post_data_json == {"action": "approve", "plan_id": second, "revision": revision}


async def test_a_viewer_only_looks(page, tmp_path):
    async with desk_in(tmp_path) as desk:
        await desk.sign_in(page, "victor")
        await desk.offered_plan("bus:5")
        await find(page, "S4")
        await phase(page, "Awaiting approval")
        for name in ("Approve and switch", "Next step only", "Reject", "Abort this incident", "Abort", "Tag…"):
            assert await button(page, name).is_disabled()

        wires = page.locator(".wires")
        await button(page, "Fit the whole network").click()
        await button(page, "Loading").click()
        await page.locator(".label.figure").first.wait_for()
        fitted = await wires.get_attribute("transform")
        await page.mouse.move(600, 300)
        await page.mouse.wheel(0, -200)
        await page.wait_for_function(
            "was => document.querySelector('.wires').getAttribute('transform') !== was", arg=fitted
        )

        desk.bench.deliver(LinkChanged(0, "bench", up=False))
        await page.get_by_text("The agent hears nothing from the field").wait_for()
        remove_user(tmp_path / "tokens.json", "victor")
        await page.get_by_text("has been withdrawn").wait_for()


async def test_another_page_can_neither_read_nor_act_nor_frame(page, tmp_path):
    async def blank(_):
        return web.Response(text="<p>elsewhere", content_type="text/html")

    elsewhere = web.Application()
    elsewhere.router.add_get("/", blank)
    async with desk_in(tmp_path, open_metrics=True) as desk, TestServer(elsewhere, host="127.0.0.1") as other:
        await desk.sign_in(page)
        await page.goto(str(other.make_url("/")))
        outcomes = await page.evaluate(
            """async ([url, token]) => {
              const tried = (path, options) => fetch(url + path, options).then(() => "answered", () => "blocked");
              const post = { method: "POST", body: '{"action": "abort"}' };
              const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
              const frame = document.body.appendChild(Object.assign(document.createElement("iframe"), { src: url }));
              await new Promise((loaded) => (frame.onload = loaded));
              return Promise.all([
                tried("/metrics"),
                tried("/api/v1/status", { headers }),
                tried("/api/v1/actions", { ...post, headers }),
                tried("/api/v1/actions", { ...post, mode: "no-cors", credentials: "include" }),
              ]);
            }""",
            [desk.url, desk.tokens["olga"]],
        )
        assert outcomes == ["blocked"] * 4
        assert not any(frame.url.startswith(desk.url) for frame in page.frames)
        assert not desk.agent.view().needs_resume
