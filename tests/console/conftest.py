import pytest
from playwright.async_api import async_playwright

from tests.support.shared import tool

_OFFLINE = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


@pytest.fixture(autouse=True)
def no_tokens_from_outside(monkeypatch):
    for variable in ("FEEDERMEND_TOKEN", "FEEDERMEND_TOKENS", "FEEDERMEND_URL"):
        monkeypatch.delenv(variable, raising=False)


@pytest.fixture
async def page():
    """In headless Chromium. An error in a script fails the test."""
    path, errors = tool("chromium"), []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=_OFFLINE)
        page = await browser.new_page(viewport={"width": 1500, "height": 900})
        page.set_default_timeout(90_000)
        page.on("pageerror", lambda error: errors.append(error.stack))
        yield page
        await browser.close()
    assert not errors
