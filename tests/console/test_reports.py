import re
import subprocess
import sys
from dataclasses import replace

from markupsafe import escape

from feedermend.adapters.replay.replay import replay
from feedermend.adapters.reports.plans import plan_report, study_report
from feedermend.adapters.reports.replays import replay_report
from feedermend.agent.grid.state import Device, Setting
from feedermend.agent.grid.validation import build_grid
from feedermend.agent.restoration.planner import plan_restoration
from feedermend.agent.restoration.request import Options, after_faults
from feedermend.agent.switching.steps import Step
from tests.console.desk import MARKUP, desk_in, holds_no_markup, marked_up_grid, serious_findings
from tests.support.active_network import active_network
from tests.support.shared import grid_named


def plan_for(grid, fault):
    return plan_restoration(grid, after_faults(grid, [fault], options=Options(effort=500)))


async def show(page, html, folder):
    """From a file, which must ask for no other."""
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    path = folder / "report.html"
    path.write_text(html, encoding="utf-8")
    await page.goto(path.as_uri())
    await page.locator(".overlay .bus").first.wait_for()
    assert asked == [path.as_uri()]
    assert await serious_findings(page) == []


async def test_reports_draw_their_pictures_and_keep_markup_as_text(page, tmp_path):
    grid = marked_up_grid()
    plans = [plan_for(grid, fault) for fault in ("bus:5", "bus:3")]
    html = plan_report(grid, plans[0])
    assert MARKUP not in html
    assert escape(MARKUP) in html
    await show(page, html, tmp_path)
    operations = await page.locator(".operation").all_text_contents()
    assert operations == [f"{step.action.upper()} {step.device.id}" for step in plans[0].sequence]
    assert await page.locator(".bus.dark").count() == 1
    await page.locator('[data-step="1"]').click()
    assert await page.locator(".bus.dark").count() > 1
    assert await holds_no_markup(page)
    await page.emulate_media(media="print")
    assert await page.get_by_text("Authorised by").is_visible()
    await show(page, plan_report(grid_named("cui9"), plan_for(grid_named("cui9"), "bus:5")), tmp_path)
    assert len(re.findall(rb"/Type /Page\b", await page.pdf(format="A4"))) == 1
    await page.emulate_media(media="screen")

    await show(page, study_report(grid, plans), tmp_path)
    for fault in ("bus:3", "bus:5"):
        await page.locator("tr[data-case]", has_text=fault).click()
        assert await page.locator(".case:visible h2").inner_text() == f"Switching order for {fault}"
        assert await page.locator(f'.case:visible [data-key="{fault} fault"]').count() == 1
    assert await holds_no_markup(page)

    async with desk_in(tmp_path / "state", grid) as desk:
        await desk.ask("actions", {"action": "approve", "plan_id": await desk.offered_plan("bus:5")})
        await desk.bench.until(lambda: desk.agent.view().phase == "restored")
    await show(page, replay_report(replay(grid, tmp_path / "state")), tmp_path)
    assert await page.locator(".plot .curve").count() == 1
    await page.get_by_role("slider").press("End")
    assert await page.locator(".bus.dark").count() == 1
    assert MARKUP in await page.locator(".timeline").text_content()
    assert await holds_no_markup(page)


async def test_a_replay_report_gives_each_of_two_incidents_its_own_case(page, tmp_path):
    grid = grid_named("cui49")
    async with desk_in(tmp_path / "state", grid) as desk:
        incidents = await desk.two_incidents()
        for incident in incidents:
            await desk.act("approve", plan_id=incident.plan.id)
        await desk.bench.until(lambda: desk.agent.view().phase == "restored")
    await show(page, replay_report(replay(grid, tmp_path / "state")), tmp_path)
    for incident, fault in zip(incidents, ("bus:15", "bus:26"), strict=True):
        await page.locator("tr[data-case]", has_text=fault).click()
        operations = await page.locator(".case:visible .operation").all_text_contents()
        assert operations == [f"{step.action.upper()} {step.device.id}" for step in incident.plan.plan.sequence]
        assert await page.locator(f'.case:visible [data-key="{fault} fault"]').count() == 1


async def test_an_order_with_settings_a_wait_and_a_crew(page, tmp_path):
    grid = build_grid(active_network(), "active")
    plan = plan_for(grid, grid.zones[-1].label)
    settings = {"generator": Setting(p_kw=100.0, q_kvar=0.0), "load": Setting(shed=0.25)}
    extra = [Step(device, "set", settings.get(device.kind, Setting(position=1))) for device in grid.controls()]
    assert {step.device.kind for step in extra} == {"tap", "capacitor", "generator", "load"}
    by_hand = Step(Device("switch", next(iter(grid.switches))), "open", wait_s=300, crew=True)
    await show(page, plan_report(grid, replace(plan, sequence=(*extra, by_hand))), tmp_path)
    order = await page.locator(".order").inner_text()
    assert all(str(step).partition(" ")[2] in order for step in extra)
    assert order.index("crew's stage") < order.index("Wait 300 s") < order.index("OPEN")
    numbers = await page.locator(".overlay .step-number").all_text_contents()
    assert sorted(int(n) for text in numbers for n in text.split(",")) == list(range(1, len(extra) + 2))
    assert await page.locator(".overlay .coil").count() == len(grid.network.transformers + grid.network.regulators)


async def test_a_report_runs_no_script_but_its_own(page, tmp_path):
    html = plan_report(grid_named("cui9"), plan_for(grid_named("cui9"), "bus:5"))
    inline, by_url = (
        "<script>window.marked = 1</script>",
        '<script src="data:text/javascript,window.marked=1"></script>',
    )
    await show(page, html.replace("<main>", f"<main>{inline}{by_url}"), tmp_path)
    assert await holds_no_markup(page)
    policy = await page.locator("meta[http-equiv]").get_attribute("content")
    hashes = r"(?: 'sha256-[\w+/=]+')+"
    assert re.fullmatch(f"default-src 'none'; script-src{hashes}; style-src{hashes}; base-uri 'none'", policy)


def test_a_live_agent_with_its_console_does_not_load_the_template_engine():
    modules = ("cli.main", "cli.run", "adapters.service", "adapters.console.server")
    code = f"import sys, {', '.join(f'feedermend.{name}' for name in modules)}; sys.exit('jinja2' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
