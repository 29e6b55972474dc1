"""A live agent with its console on loopback, and the people who use it."""

import time
from contextlib import asynccontextmanager

import aiohttp
from axe_playwright_python.async_playwright import Axe

from feedermend.adapters.console.server import serve_console
from feedermend.adapters.console.settings import HttpSettings
from feedermend.adapters.console.tokens import User, add_user
from feedermend.agent.grid.validation import build_grid
from feedermend.sim.stimuli import Fault
from tests.runtime.bench import QUICK, Bench
from tests.support.shared import network_data

MARKUP = '<img src=x onerror="window.marked=1"></script><b id=marked>'


class Desk:
    def __init__(self, bench, agent, url, tokens, session):
        self.bench, self.agent, self.url, self.tokens, self.session = bench, agent, url, tokens, session

    async def ask(self, path, body=None, *, who="olga", **headers):
        """The status and the JSON. Headers have _ for a hyphen."""
        headers = {key.replace("_", "-"): value for key, value in headers.items()}
        if who in self.tokens:
            headers["Authorization"] = f"Bearer {self.tokens[who]}"
        url = self.url + (path if path.startswith("/") else f"/api/v1/{path}")
        async with self.session.request("POST" if body else "GET", url, json=body, headers=headers) as response:
            return response.status, await response.json() if "json" in response.content_type else await response.text()

    async def act(self, action, **details):
        status, answer = await self.ask("actions", {"action": action, **details})
        assert status == 200, answer

    async def offered_plan(self, fault=None, besides=None):
        """The id of the plan that comes to await approval."""
        if fault:
            self.bench.feeder.inject(Fault(fault))
        await self.bench.until(lambda: (plan := self.agent.view().plan) and plan.awaits_approval and plan.id != besides)
        return self.agent.view().plan.id

    def incident(self, feeder):
        return next((incident for incident in self.agent.view().incidents if feeder in incident.feeders), None)

    async def reaches(self, feeder, phase):
        """The feeder's incident, once it is in that phase."""
        await self.bench.until(lambda: (incident := self.incident(feeder)) and incident.phase == phase)
        return self.incident(feeder)

    async def two_incidents(self):
        """On cui49: feeders S9 and S15, in that order, each with four steps that await approval."""
        for fault, feeder in (("bus:16", "S9"), ("bus:27", "S15")):
            self.bench.feeder.inject(Fault(fault))
            await self.reaches(feeder, "proposed")
        return self.incident("S9"), self.incident("S15")

    async def sign_in(self, page, who="olga"):
        await page.goto(self.url)
        await page.get_by_label("Token").fill(self.tokens[who])
        await page.get_by_role("button", name="Sign in").click()
        await page.locator("#contact.live").wait_for()


@asynccontextmanager
async def desk_in(folder, grid=None, *, people=True, control=None, earlier_fault=None, sim=None, **settings):
    """Olga is an operator and Victor a viewer. The mode is approve."""
    users = (User("olga", "operator"), User("victor", "viewer")) if people else ()
    tokens = {user.name: add_user(folder / "tokens.json", user) for user in users}
    bench = Bench(folder, grid, QUICK.model_copy(update=sim))
    if earlier_fault:  # it has locked out before the agent starts
        bench.feeder.inject(Fault(earlier_fault))
        await bench.until(lambda: bench.feeder.advance(time.time()) and bench.feeder.counts["lockout"])
    async with (
        bench.agent(control__mode="approve", **(control or {})) as agent,
        serve_console(agent, HttpSettings(listen="0", **settings)) as url,
        aiohttp.ClientSession() as session,
    ):
        yield Desk(bench, agent, url, tokens, session)


def marked_up_grid():
    """cui9, with markup in its own name and in the id and the name of S4, which the plan for bus 5 opens."""
    data = network_data("cui9") | {"name": f"net {MARKUP}"}
    for switch in data["switches"]:
        switch |= {"S4": {"id": MARKUP, "name": f"name {MARKUP}"}, "S5": {"id": "__proto__"}}.get(switch["id"], {})
    return build_grid(data, "marked up")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


async def sent_by(within, name):
    """The action that a click on that button sends, once the agent has accepted it."""
    async with getattr(within, "page", within).expect_response("**/actions") as answered:
        await button(within, name).click()
    response = await answered.value
    assert response.ok, await response.text()
    return response.request.post_data_json


async def serious_findings(page):
    """What axe-core holds to be serious or critical, in both themes."""
    found = []
    for theme in ("dark", "light"):
        await page.emulate_media(color_scheme=theme)
        violations = (await Axe().run(page)).response["violations"]
        serious = (one for one in violations if one["impact"] in ("serious", "critical"))
        found += ((theme, one["id"], node["html"], node["failureSummary"]) for one in serious for node in one["nodes"])
    return found


def phase(page, title):
    return page.locator(".pill", has_text=title).wait_for()


async def holds_no_markup(page):
    return await page.evaluate("window.marked === undefined && !document.querySelector('img[src=x], #marked')")
