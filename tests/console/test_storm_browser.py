"""Five incidents at once on kraftringen533, worked to the end with the keyboard alone."""

import pytest

from feedermend.sim.stimuli import Repair
from tests.console.desk import button, desk_in, phase
from tests.console.storm import FAULTS, break_out, storm_grid

# Looks at every frame, so that no moment is missed between two steps of the test.
WATCH = """() => {
  window.lapses = new Set();
  const look = () => {
    const abort = document.querySelector("dialog[open] .stop") ?? document.querySelector("#abort .stop");
    const { x, y, width, height } = abort.getBoundingClientRect();
    if (!abort.contains(document.elementFromPoint(x + width / 2, y + height / 2))) lapses.add("Abort is out of view");
    if (document.activeElement === document.body) lapses.add("the focus is on the body");
    requestAnimationFrame(look);
  };
  look();
}"""


async def focused(page):
    return await page.evaluate("document.activeElement.matches('button') ? document.activeElement.textContent : ''")


async def press_on(page, text, key="Tab"):
    """Goes on from the keyboard's place, by a few presses at most."""
    for _ in range(6):
        if text in await focused(page):
            await page.keyboard.press("Enter")
            return
        await page.keyboard.press(key)
    raise AssertionError(f"the keyboard did not reach {text!r}")


async def choose(page, incident):
    await page.locator(f'#incidents [data-key="{incident.id}"]').wait_for(state="attached")
    await page.keyboard.press("i")
    await press_on(page, incident.id, "ArrowDown")


async def decide(page, text):
    await page.locator("#decision button:enabled", has_text=text).wait_for()
    await page.keyboard.press("d")
    await press_on(page, text)


async def approve(page, desk, head):
    incident = await desk.reaches(head, "proposed")
    await choose(page, incident)
    await page.locator("#decision", has_text=incident.plan.id).wait_for()
    await decide(page, "Approve and switch")


@pytest.mark.parametrize("size", [(1500, 900), (820, 1180)], ids=["desk", "tablet"])
async def test_a_storm_is_worked_to_the_end_by_keyboard(page, tmp_path, size):
    await page.set_viewport_size({"width": size[0], "height": size[1]})
    async with desk_in(tmp_path, storm_grid(), sim={"report_s": 1.0}, control={"control__planner__effort": 60}) as desk:
        await page.goto(desk.url)
        await page.get_by_label("Token").wait_for()
        await page.keyboard.type(desk.tokens["olga"] + "\n")
        await phase(page, "Normal")
        await page.evaluate(WATCH)

        await break_out(desk)
        await page.get_by_text("5 incidents are open").wait_for()
        await page.locator("#incidents .incident", has_text="Awaiting approval").nth(4).wait_for()
        rows = await page.locator("#incidents .incident").all_text_contents()
        assert ["★" in row for row in rows] == [True] * 3 + [False] * 2
        assert await page.locator(".overlay .fault").count() <= len(FAULTS)
        await page.locator("#annunciator").get_by_text("and 7 more").wait_for()
        await page.keyboard.press("a")
        await press_on(page, "Acknowledge these 8")
        await page.get_by_text("8 alarms standing, all acknowledged").wait_for()

        await page.keyboard.press("F9")
        await phase(page, "Holding")
        await page.keyboard.press("r")
        await press_on(page, "Resume all…")
        await press_on(page, "Nobody is on the lines")

        for head in FAULTS:
            await approve(page, desk, head)
            await desk.reaches(head, "restored")
        await phase(page, "Customers still off")
        assert "County Hospital" in await page.locator("#unserved").inner_text()

        for head, fault in FAULTS.items():
            desk.bench.feeder.inject(Repair(fault))
            await choose(page, desk.incident(head))
            await decide(page, "Return to normal…")
            await press_on(page, "Repaired and clear")
            await approve(page, desk, head)
            await desk.bench.until(lambda head=head: desk.incident(head) is None)
        await phase(page, "Normal")
        await page.keyboard.press("a")
        await press_on(page, "Acknowledge these")
        await page.locator("#annunciator").get_by_text("No alarm").wait_for()

        assert (desk.bench.feeder.state.opened, desk.bench.feeder.checker.unsafe) == (desk.bench.grid.normal.opened, 0)
        assert await page.evaluate("[...lapses]") == []
        assert await button(page, "Abort").is_enabled()
