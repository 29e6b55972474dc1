"""Several incidents at once, in a real browser."""

import asyncio
import re

from feedermend.agent.control.events import InhibitReport
from feedermend.sim.stimuli import Fault, Repair
from tests.console.desk import MARKUP, button, desk_in, holds_no_markup, phase, sent_by
from tests.support.shared import grid_named


def row(page, incident):
    return page.locator(f'#incidents [data-key="{incident.id}"]')


def as_shown(incident, action, /, **details):
    return {"action": action, "revision": incident.revision, **details}


async def question(page, name):
    await button(page, name).click()
    return await page.locator("#confirm form").inner_text()


async def test_two_incidents_are_shown_and_acted_on_one_at_a_time(page, tmp_path):
    async with desk_in(tmp_path, grid_named("cui49")) as desk:
        await desk.sign_in(page)
        desk.bench.feeder.inject(Fault("bus:16"))
        await phase(page, "Awaiting approval")
        one, other = await desk.two_incidents()
        await row(page, other).get_by_text("Awaiting approval").wait_for()
        assert await page.locator("#incidents code").all_text_contents() == [other.id, one.id]
        told = r"Feeder S15 Awaiting approval \d+ customers, [\d,]+ kW off for \d+ s Permit: \d+ min left"
        assert re.match(told, " ".join((await row(page, other).inner_text()).split()))
        assert await page.locator('[data-key="bus:15 fault"], [data-key="bus:26 fault"]').count() == 2
        # The newer one is the more urgent, and has not taken the choice.
        assert await page.locator(".card.fault > p").all_text_contents() == ["Buses 15, 16, 17"]
        assert await sent_by(page, "Next step only") == as_shown(one, "approve", plan_id=one.plan.id, steps=1)
        await page.locator("#decision").get_by_text("3 steps to go").wait_for()
        assert desk.bench.operations() == [str(one.plan.plan.sequence[0])]

        await row(page, other).click()
        assert await sent_by(page, "Abort this incident") == {"action": "abort", "incident": other.id}
        asked = await question(page, "Resume…")
        assert (other.id in asked, one.id in asked, "vouch that nobody is on the line" in asked) == (True, False, True)
        await desk.act("abort", incident=one.id)
        await row(page, one).get_by_text("Holding").wait_for()
        assert await sent_by(page, "Nobody is on the line") == as_shown(other, "resume", incident=other.id)
        assert [desk.incident(head).needs_resume for head in ("S9", "S15")] == [True, False]

        assert await sent_by(page, "Abort") == {"action": "abort"}
        await row(page, other).get_by_text("Holding").wait_for()
        asked = await question(page, "Resume all…")
        assert (one.id in asked, other.id in asked, "had a permit at the abort" in asked) == (True, True, True)
        assert await sent_by(page, "Nobody is on the lines") == {"action": "resume"}

        desk.bench.feeder.inject(Repair("bus:27"))
        await row(page, other).get_by_text("Awaiting approval").wait_for()
        asked = await question(page, "Return to normal…")
        assert (other.id in asked, "Buses 26" in asked, "Buses 15" in asked) == (True, True, False)
        word = as_shown(desk.incident("S15"), "return_to_normal", incident=other.id)
        assert await sent_by(page, "Repaired and clear") == word
        await page.locator(".card.plan", has_text="Return to normal").wait_for()
        await button(page, "Approve and switch").click()
        await page.get_by_text("is over, or has joined another").wait_for()
        assert await page.locator("#decision button").count() == 0
        assert (desk.incident("S15"), desk.incident("S9").phase) == (None, "proposed")
        assert desk.bench.feeder.checker.unsafe == 0

        await page.get_by_role("tab", name="History").click()
        await page.locator("button.row").first.wait_for()
        assert await page.locator("button.row", has_text="still open").get_attribute("data-key") == one.id


async def test_a_word_covers_only_the_faults_that_were_named(page, tmp_path):
    async with desk_in(tmp_path) as desk:
        await desk.act("approve", plan_id=await desk.offered_plan("bus:5"))
        incident = await desk.reaches("S1", "restored")
        await desk.sign_in(page)
        await button(page, "Return to normal…").click()
        await asyncio.sleep(1.5)  # a trip any sooner is blamed on the last close, and so is of both feeders
        desk.bench.feeder.inject(Fault("bus:9"))
        await page.locator(".card.fault").nth(1).wait_for()
        await button(page, "Repaired and clear").click()
        await page.get_by_text("Nothing was sent").wait_for()
        assert len(desk.incident("S1").faults) == 2

        desk.bench.feeder.inject(Repair("bus:5"))
        await phase(page, re.compile("Awaiting approval|Customers still off"))
        asked = await question(page, "Return only feeder S1…")
        assert (incident.id in asked, "Bus 5" in asked, "9" in asked.split("Fault")[1]) == (True, True, False)
        word = as_shown(desk.incident("S1"), "return_to_normal", incident=incident.id, feeder="S1")
        assert word["revision"] > incident.revision
        assert await sent_by(page, "Repaired and clear") == word
        assert [fault.tripped for fault in desk.incident("S1").faults] == ["S9"]


async def test_the_inhibit_and_its_alarm(page, tmp_path):
    async with desk_in(tmp_path) as desk:
        await desk.sign_in(page)
        desk.bench.deliver(InhibitReport(0, active=True, reason=MARKUP))
        await page.locator("#inhibit", has_text=MARKUP).wait_for()
        await page.get_by_role("tab", name="Alarms").get_by_text("1").click()
        sent = await sent_by(page.locator("#panel"), "Acknowledge")
        assert sent == {"action": "acknowledge", "alarm": desk.agent.view().alarms[0].id}
        await page.locator("#panel", has_text=MARKUP).get_by_text("Acknowledged by olga").wait_for()
        assert await holds_no_markup(page)
        desk.bench.deliver(InhibitReport(0, active=False))
        await page.locator("#inhibit").wait_for(state="hidden")


async def test_an_approval_with_no_permit_asks_first(page, tmp_path):
    async with desk_in(tmp_path, earlier_fault="bus:5") as desk:
        plan_id = await desk.offered_plan()
        await desk.sign_in(page)
        await page.locator("#incidents").get_by_text("No permit: the agent did not see the outage begin").wait_for()
        assert "vouch that nobody is on the line" in await question(page, "Approve and switch")
        await page.keyboard.press("Enter")
        await page.locator("#confirm").wait_for(state="hidden")
        assert desk.agent.view().plan.awaits_approval
        await button(page, "Approve and switch").click()
        word = as_shown(desk.incident("S1"), "approve", plan_id=plan_id)
        assert await sent_by(page, "Nobody is on the line") == word


async def test_a_word_that_a_new_fault_overtakes_on_its_way_is_refused_and_the_page_says_so(page, tmp_path):
    async with desk_in(tmp_path) as desk:

        async def overtake(route):
            desk.bench.feeder.inject(Fault("bus:9"))
            await desk.bench.until(lambda: len(desk.incident("S1").faults) == 2)
            await route.continue_()

        await desk.act("approve", plan_id=await desk.offered_plan("bus:5"))
        await desk.reaches("S1", "restored")
        await desk.sign_in(page)
        await page.route("**/actions", overtake)
        await button(page, "Return to normal…").click()
        await button(page, "Repaired and clear").click()
        await page.get_by_text("has changed; look again").first.wait_for()
        assert len(desk.incident("S1").faults) == 2
