from feedermend.sim.stimuli import Fault, OpenPole
from tests.console.desk import desk_in, phase, serious_findings
from tests.support.shared import grid_named


async def facts_of(page, name):
    await page.get_by_role("searchbox").fill(name)
    await page.keyboard.press("Enter")
    return page.locator("dl.facts", has_text="Phases").first


async def test_phases_readings_and_an_open_pole_are_shown(page, tmp_path):
    async with desk_in(tmp_path, grid_named("valley16")) as desk:
        await desk.sign_in(page)
        await page.locator('.wire.lateral[data-line="n2-farm"]').wait_for(state="attached")
        await (await facts_of(page, "mill")).get_by_text("A, C", exact=True).wait_for()

        desk.bench.feeder.inject(OpenPole("N3", "b"))
        await page.locator(".overlay .badge.open_poles").wait_for()
        await (await facts_of(page, "N3")).get_by_text("Open on phase B only").wait_for()
        assert (await desk.ask("status"))[1]["attention"]["open_pole"] == ["N3"]

        desk.bench.feeder.inject(Fault("bus:s2", phases="c"))
        await phase(page, "Awaiting approval")
        await (await facts_of(page, "S2")).get_by_text("on phase C").wait_for()
        await page.get_by_text("at bus lane (limit 0.95)").wait_for()
        assert await serious_findings(page) == []
