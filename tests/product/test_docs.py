"""The manual: its links, its site, and the reference that `make reference` generates."""

import doctest
import json
import re
import runpy
import subprocess
import sys

import jsonschema
import pytest

from docs.generate import reference, shapes
from feedermend import api
from feedermend.agent.control.notice_kinds import NOTICE_KINDS
from feedermend.agent.restoration.planner import plan_restoration
from feedermend.agent.restoration.request import Options, after_faults
from tests.console.desk import desk_in
from tests.support.active_network import active_network
from tests.support.shared import CHECKOUT, grid_named

DOCS = CHECKOUT / "docs"
README = CHECKOUT / "README.md"
IN_DOCS = sorted([*DOCS.glob("*.md"), *DOCS.glob("reference/*.md")])


def text_of(page):
    return page.read_text(encoding="utf-8")


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testfile(str(DOCS / "python.md"), module_relative=False, encoding="utf-8")
    assert (failed, tried > 10) == (0, True)


@pytest.mark.parametrize("page", [*sorted(CHECKOUT.glob("*.md")), *IN_DOCS], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings], (path, anchor)


def test_every_page_is_in_the_navigation_once():
    pytest.importorskip("sphinx")
    listed = [DOCS / f"{name}.md" for part in runpy.run_path(DOCS / "conf.py")["NAVIGATION"].values() for name in part]
    assert sorted(listed) == IN_DOCS


def test_every_page_can_be_found_on_a_git_host():
    """The README lists the pages of docs/, and those lead to the pages of docs/reference/."""
    pages = sorted(DOCS.glob("*.md"))
    assert [page.name for page in pages if f"docs/{page.name}" not in text_of(README)] == []
    manual = "".join(map(text_of, pages))
    assert [page.name for page in DOCS.glob("reference/*.md") if f"(reference/{page.name}" not in manual] == []


def test_the_site_builds_with_no_warning_and_works_offline(tmp_path):
    pytest.importorskip("sphinx")
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir", "docs", ".", tmp_path]
    built = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert "make demo" in re.sub(r"<[^>]*>", "", text_of(tmp_path / "index.html"))

    index = json.loads(text_of(tmp_path / "searchindex.js").removeprefix("Search.setIndex(").removesuffix(")"))
    assert {f"docs/{page.relative_to(DOCS).with_suffix('').as_posix()}" for page in IN_DOCS} < set(index["docnames"])
    assert {"docs/operating", "docs/reference/notices"} <= {index["docnames"][n] for n in index["terms"]["lockout"]}

    fetched = re.compile(r"""(?:\bsrc=|<link[^>]*\bhref=|url\(|@import )["']?(?:https?:)?//""")
    files = [*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")]
    assert [file.name for file in files if fetched.search(text_of(file))] == []


@pytest.mark.parametrize("path", reference.FILES)
def test_the_reference_is_current(path):
    read = json.loads if path.endswith(".json") else str.splitlines
    assert read(text_of(DOCS / path)) == read(reference.generated(path)), "run `make reference`"


def test_the_reference_has_every_public_name():
    assert [name for name in api.__all__ if f"`{name}`" not in text_of(DOCS / "reference/python-api.md")] == []


def strict(schema):
    """The published schemas allow further keys, for later releases. This release may have none."""
    jsonschema.Draft202012Validator.check_schema(schema)
    closed = {name: shape | {"additionalProperties": False} for name, shape in schema["$defs"].items()}
    return jsonschema.Draft202012Validator(schema | {"$defs": closed})


def test_real_plans_fit_their_schema():
    validator = strict(json.loads(text_of(DOCS / "plan.schema.json")))
    cui9, options = grid_named("cui9"), Options(effort=200, alternatives=1)
    cases = [
        (cui9, "bus:2", api.Policy(emergency=1.3, emergency_v_pu=0.03)),
        (grid_named("valley16"), "bus:n2", api.Policy()),
        (api.from_dict(active_network()), "bus:bar2", api.Policy(load_margin=2)),
    ]
    plans = [plan_restoration(grid, after_faults(grid, [fault], policy, options)) for grid, fault, policy in cases]
    plans.append(api.plan(cui9, "bus:2", budget_s=30))
    printed = [json.loads(json.dumps(plan.to_json())) for plan in plans]
    assert {"alternatives", "bottleneck", "emergency", "remedies"} <= {k for plan in printed for k in plan if plan[k]}
    assert any(step["action"] == "set" for plan in printed for step in plan["sequence"])
    for plan in printed:
        validator.validate(plan)
    assert not validator.is_valid(printed[0] | {"undeclared": 1})


@pytest.mark.parametrize(("network", "fault"), [("active", "bus:r"), ("valley16", "bus:n2")])
async def test_real_http_answers_fit_their_schema(tmp_path, network, fault):
    schema = json.loads(text_of(DOCS / "http.schema.json"))
    validator, routes = strict(schema), {answer["title"]: answer for answer in schema["anyOf"]}
    asked = set()

    async def ask(path, body=None, *, route=None):
        _, answer = await desk.ask(path, body)
        route = route or f"{'POST' if body else 'GET'} /api/v1/{path.partition('?')[0]}"
        validator.evolve(schema={"$defs": validator.schema["$defs"], **routes[route]}).validate(answer)
        asked.add(route)
        return answer

    grid = api.from_dict(active_network()) if network == "active" else grid_named(network)
    async with desk_in(tmp_path, grid) as desk:
        await ask("session")
        await ask("network")
        await ask("/healthz", route="GET /healthz")
        await ask("actions", {"action": "explode"}, route="Any that is refused")
        revision = (await ask("state"))["revision"]
        plan_id = await desk.offered_plan(fault)
        assert (await ask("status"))["incident"]["plan"]["sequence"]
        assert (await ask(f"preview?plan_id={plan_id}&step=1"))["figures"]
        await ask("actions", {"action": "approve", "plan_id": plan_id})
        await desk.bench.until(lambda: desk.bench.commands)
        await ask("status")
        await ask("actions", {"action": "tag", "switch": next(iter(grid.switches))})
        assert (await ask(f"state?since={revision}"))["tags"]
        assert (await ask("state"))["notices"]
        assert (await ask("alarms"))["alarms"]
        (listed,) = (await ask("incidents"))["incidents"]
        assert (await ask(f"incidents/{listed['id']}", route="GET /api/v1/incidents/{id}"))["course"]
    assert {shapes.ANSWERS[route] for route in asked} == set(shapes.ANSWERS.values())
    assert {notice.kind for notice in desk.bench.notices} <= {kind for kinds in NOTICE_KINDS.values() for kind in kinds}
