"""What an operator is told, and can do, when things do not simply heal."""

import re

import pytest

from feedermend.agent.control.events import InhibitReport, LinkChanged
from feedermend.sim import stimuli as do
from tests.console.desk import button, desk_in, phase, sent_by, serious_findings
from tests.support.district import district
from tests.support.shared import grid_named

HOSPITAL = {"name": "Hospital", "priority": 10, "customers": 40}
MILL_ROAD = {"name": "Mill Road"}
# The tie cannot switch load, so the hospital is switched off while it closes.
WEAK_TIE = district(loads={"b3": HOSPITAL}, AB={"kind": "sectionalizer"})
ALTERNATIVES = {"control__planner__alternatives": 1}


def marks(page, kind):
    return page.locator(f".overlay {kind}").count()


async def test_a_partial_restoration_names_who_is_off_and_why_and_never_looks_like_success(page, tmp_path):
    async with desk_in(tmp_path, district(loads={"a3": HOSPITAL}, AB={"locked": True}, A3=MILL_ROAD)) as desk:
        await desk.sign_in(page)
        await desk.act("approve", plan_id=await desk.offered_plan("bus:a2"))
        await page.locator(".pill.alarm", has_text="Customers still off").wait_for()
        assert "restored" not in (await page.locator("#desk").inner_text()).lower()
        for place in ("#unserved", "#annunciator", "#incidents", ".card.off", ".overlay .vital"):
            await page.locator(place, has_text="Hospital").wait_for()
        told = r"41 customers, [\d,]+ kW off for \d+ s ★ Hospital .* Permit: \d+ min left"
        assert re.search(told, " ".join((await page.locator("#incidents").inner_text()).split()))
        assert await page.locator(".areas p").all_text_contents() == [
            "Its way to a supply is barred: AB is locked",
            "The fault is here",
        ]
        assert await page.locator(".card.fault h2").inner_text() == "Fault between A2 and A3 (Mill Road)"
        for place in (".steps", "#events", ".overlay"):
            assert "Mill Road" in await page.locator(place).text_content()
        await page.keyboard.press("/")
        await page.keyboard.type("hospital\n")
        assert "priority 10" in await page.locator("#inspector:focus").inner_text()


async def test_an_uncertain_fault_is_one_shaded_section_with_one_mark(page, tmp_path):
    blind = {"fault_flag": False}
    async with desk_in(tmp_path, district(A2=blind, A3=blind)) as desk:
        await desk.sign_in(page)
        desk.bench.feeder.inject(do.Fault("bus:a2"))
        await page.get_by_text("It could be in any of these 3 zones").wait_for()
        assert await page.locator(".card.fault h2").inner_text() == "Fault between A1 and AB"
        assert (await marks(page, ".fault"), await marks(page, ".fault.unsure")) == (1, 1)
        assert await page.locator("path.wire.faulted").count() >= 3


async def test_an_abort_in_mid_transfer_says_who_is_off_before_and_after_and_offers_the_way_back(page, tmp_path):
    async with desk_in(tmp_path, WEAK_TIE, control={"control__confirm_s": 300}) as desk:
        await desk.sign_in(page)
        plan_id = await desk.offered_plan("bus:a2")
        steps = [str(step) for step in desk.agent.view().plan.plan.sequence]
        desk.bench.feeder.inject(do.Fail("AB", "deaf"))  # so that the transfer lasts
        await desk.act("approve", plan_id=plan_id)
        notice = page.locator("#transfer", has_text=re.compile(r"40 customers, \d+ kW, with ★ Hospital"))
        await notice.get_by_text("An abort leaves them off").wait_for()
        assert await button(notice, "Stop, and plan the way back").is_enabled()
        assert await serious_findings(page) == []
        await page.keyboard.press("F9")
        await notice.get_by_text("The transfer was stopped half-way").wait_for()
        assert desk.bench.operations() == steps[: steps.index("open B3") + 1]


async def test_the_way_back_is_shown_approved_and_leaves_the_abort_in_force(page, tmp_path):
    async with desk_in(tmp_path, WEAK_TIE) as desk:
        await desk.sign_in(page)
        plan_id = await desk.offered_plan("bus:a2")
        steps = [str(step) for step in desk.agent.view().plan.plan.sequence]
        await desk.act("approve", plan_id=plan_id, steps=steps.index("open B3") + 1)
        await page.get_by_text("They wait for its next step").wait_for()
        await button(page, "Stop, and plan the way back").click()
        await page.locator(".card.plan", has_text="The way back").get_by_text("Close B3").wait_for()
        assert await serious_findings(page) == []
        await button(page, "Approve and switch").click()
        await page.locator("#transfer").wait_for(state="hidden")
        await phase(page, "Holding")
        assert ("b3" in desk.bench.feeder.dark_buses(), "AB" in desk.bench.feeder.state.opened) == (False, True)


@pytest.mark.parametrize("size", [(1920, 1080), (1024, 600), (820, 1180), (390, 700), (320, 256)])
async def test_abort_is_in_view_at_every_size_and_one_key_away_from_a_field_in_a_question(page, tmp_path, size):
    await page.set_viewport_size({"width": size[0], "height": size[1]})
    async with desk_in(tmp_path) as desk:
        await desk.sign_in(page)
        await desk.offered_plan("bus:5")
        await page.locator("#events").scroll_into_view_if_needed()
        on_top = """(abort) => { const { x, y } = abort.getBoundingClientRect();
            return abort.contains(document.elementFromPoint(x + 20, y + 20)); }"""
        assert await page.locator("#abort .stop").evaluate(on_top)
        assert await page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        await page.keyboard.press("/")
        await page.keyboard.type("S4\n")
        await button(page, "Tag…").click()
        await page.keyboard.type("crew")
        assert await page.locator("#confirm .stop").evaluate(on_top)
        await page.keyboard.press("F9")
        await phase(page, "Holding")
        assert (desk.agent.view().abort, desk.agent.view().tags) == ("aborted by olga", ())


async def test_the_keyboard_keeps_its_place_from_step_to_step_and_a_held_key_approves_one(page, tmp_path):
    async with desk_in(tmp_path) as desk:
        await desk.sign_in(page)
        await desk.offered_plan("bus:5")
        await page.locator("button:enabled", has_text="Next step only").focus()
        await page.keyboard.down("Enter")
        await page.get_by_text("5 steps to go").wait_for()
        await page.locator("button:focus", has_text="Next step only").wait_for()
        sent = []
        page.on("request", lambda request: request.method == "POST" and sent.append(request.post_data_json["action"]))
        await page.keyboard.down("Enter")  # a repeat
        await page.keyboard.up("Enter")
        await page.keyboard.press("Enter")
        await page.get_by_text("4 steps to go").wait_for()
        assert (sent, len(desk.bench.operations())) == (["approve"], 2)


async def test_an_alternative_is_approved_and_printed_as_shown(page, tmp_path):
    async with desk_in(tmp_path, district(ties={"AD": ("a3", "d3")}), control=ALTERNATIVES) as desk:
        await desk.sign_in(page)
        await desk.offered_plan("bus:a2")
        steps = [str(step) for step in desk.agent.view().plan.plan.alternatives[0].sequence]
        await page.locator("button.row", has_text="Alternative 1").click()
        await page.locator(".step").last.click()  # it stays on show
        await page.pdf()
        assert await page.locator("#order .operation").all_text_contents() == [s[0].upper() + s[1:] for s in steps]
        assert (await sent_by(page, "Approve alternative 1"))["alternative"] == 1
        await desk.reaches("A1", "restored")
        assert desk.bench.operations() == steps


async def test_a_long_switching_order_prints_on_one_page_with_space_to_sign(page, tmp_path):
    async with desk_in(tmp_path, grid_named("cui49")) as desk:
        await desk.sign_in(page)
        await desk.offered_plan("bus:4")
        await button(page, "Print the switching order").wait_for()
        assert len(re.findall(rb"/Type /Page\b", await page.pdf(format="A4"))) == 1
        await page.emulate_media(media="print")
        assert await page.locator("#order .operation").count() >= 10
        assert (await page.get_by_text("Authorised by").is_visible(), await page.is_visible("#desk")) == (True, False)


async def test_a_crews_step_is_ticked_off(page, tmp_path):
    async with desk_in(tmp_path, district(AB={"remote": False}), sim={"manual_switches_report": False}) as desk:
        await desk.sign_in(page)
        await desk.act("approve", plan_id=await desk.offered_plan("bus:a2"))
        await phase(page, "Waiting for a crew")
        desk.bench.feeder.inject(do.HandClose("AB"))
        await button(page, "Tick off this step…").click()
        assert await sent_by(page, "It is closed") == {"action": "mark_closed", "switch": "AB"}
        await phase(page, "Customers still off")
        assert await page.locator(".steps .done").count() == await page.locator(".step").count()


async def test_alarms_sound_if_asked_can_be_searched_and_wait_to_be_seen_after_they_end(page, tmp_path):
    await page.add_init_script("window.tones = 0; OscillatorNode.prototype.start = () => tones++;")
    await page.add_init_script("OscillatorNode.prototype.stop = () => {};")
    async with desk_in(tmp_path) as desk:
        await desk.sign_in(page)
        await desk.offered_plan("bus:5")
        await page.locator("#annunciator", has_text="A fault is in").wait_for()
        assert await page.evaluate("tones") == 0
        await button(page, "Sound off").click()
        await page.wait_for_function("() => tones > 0")
        await button(page, "Silence").click()
        desk.bench.deliver(InhibitReport(0, active=True, reason="fire at the depot"))
        await button(page, "Silence").wait_for()
        desk.bench.deliver(InhibitReport(0, active=False))
        await page.get_by_role("tab", name="Alarms").click()
        await page.get_by_text("Not standing, and not acknowledged: 1").wait_for()
        await page.get_by_label("Search the alarms").fill("DEPOT high")
        assert await page.locator(".alarms li").count() == 1
        await sent_by(page.locator("#panel"), "Acknowledge")
        await page.locator(".card", has_text="Earlier: 1").get_by_text("Acknowledged by olga").wait_for()


async def test_history_shows_no_flag_fault_or_event_before_its_time(page, tmp_path):
    async with desk_in(tmp_path, district()) as desk:
        await desk.act("approve", plan_id=await desk.offered_plan("bus:a1"))
        await desk.reaches("A1", "restored")
        second_at = desk.agent.now()
        desk.bench.feeder.inject(do.Fault("bus:b2"))
        await desk.bench.until(lambda: len(desk.incident("A1").faults) == 2)
        incident = desk.incident("A1")
        course = (await desk.ask(f"incidents/{incident.id}"))[1]["course"]
        await desk.sign_in(page)
        await page.get_by_role("tab", name="History").click()
        await page.locator("button.row").click()
        await page.locator("#course input:focus").press("Home")
        seen = []
        for moment in course:
            told = await page.locator("#panel .events").text_content()
            flagged = await page.locator('.overlay [data-key="switch:B2 flag"]').count()
            seen.append((moment["at"] > second_at, flagged, told.count("the fault is in"), await marks(page, ".fault")))
            await page.keyboard.press("ArrowRight")
        assert {row[1:] for row in seen if not row[0]} <= {(0, 0, 0), (0, 1, 1)}
        assert (False, 0, 1, 1) in seen
        assert seen[-1][:3] == (True, 1, 2)


async def test_no_view_has_a_serious_finding_of_axe(page, tmp_path):
    grid = district(ties={"AD": ("a3", "d3")}, loads={"a2": HOSPITAL}, A3=MILL_ROAD, C2={"remote": False})

    async def check(view):
        assert await serious_findings(page) == [], view

    async with desk_in(tmp_path, grid, control=ALTERNATIVES) as desk:
        await page.goto(desk.url)
        await page.get_by_label("Token").wait_for()
        await check("signing in")
        await desk.sign_in(page)
        await check("normal")
        await desk.act("tag", switch="C3", reason="tree cutting")
        plan_id = await desk.offered_plan("bus:a2")
        await page.locator("button:enabled", has_text="Approve and switch").wait_for()
        await check("a plan")
        await page.locator("button.row", has_text="Alternative 1").click()
        await page.get_by_role("searchbox").fill("mill")
        await check("a preview, and a search")
        await page.keyboard.press("Enter")
        await button(page, "Loading").click()
        await button(page, "Reject").click()
        await check("a question over an element")
        await page.keyboard.press("Escape")
        await button(page, "Keys").click()
        await check("the keys")
        await page.keyboard.press("Escape")
        await desk.act("approve", plan_id=plan_id)
        await phase(page, "Customers still off")
        desk.bench.deliver(InhibitReport(0, active=True, reason="storm"))
        await phase(page, "Holding")
        for tab in ("Incidents", "Alarms", "Devices", "History"):
            await page.get_by_role("tab", name=tab).click()
            await check(tab)
        await page.locator("button.row").click()
        await page.locator(".plot").wait_for()
        await check("a past incident")
        await page.get_by_role("tab", name="Incidents").click()
        await page.set_viewport_size({"width": 820, "height": 1180})
        await check("a tablet")
        desk.bench.deliver(LinkChanged(0, "bench", up=False))
        await page.get_by_text("NOT LIVE").wait_for()
        await check("not live")
