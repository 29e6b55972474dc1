"""Plans, studies and replays, each as one HTML file that needs nothing else.

The tables are plain HTML. The pictures are drawn by the console's own modules, which the file carries.
"""

import hashlib
import json
import time
from base64 import b64encode
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.metadata import version

from ...agent.grid.model import Grid
from ...agent.grid.state import State
from ...agent.grid.topology import lockout, unserved_kw
from ...agent.restoration.plan import Plan
from ..replay.comparison import duration
from ..replay.incidents import Replay, ReplayedIncident
from .assets import one_script, page_files
from .figures import figures, states_along
from .history import incident_json
from .markup import Content, Html, bullets, joined, kw, table, tag, tiles
from .orders import plan_remarks, signatures, switching_order
from .outline import outline
from .status import Json

_MOST_FIGURES = 200_000  # buses times steps


def plan_report(grid: Grid, plan: Plan, start: State | None = None) -> str:
    """`start` is the state that the plan starts from. Default: lockout, after faults in the normal state."""
    start = start or lockout(grid, grid.normal, plan.faults)
    plans = (plan, *plan.alternatives)
    names = ["Best plan", *(f"Alternative {number}" for number in range(1, len(plans)))]
    cases = [_plan_case(grid, one, start, with_figures=True) for one in plans]
    rows = (
        _case_row(number, name, ", ".join(map(str, one.sequence)), numbers=[kw(one.unserved_kw)])
        for number, (name, one) in enumerate(zip(names, plans, strict=True))
    )
    index = table("table.cases", ("Plan", "Steps", "#Unserved"), rows) if plan.alternatives else None
    sections = [
        _plan_section(grid, one, start, f" ({name.lower()})" if number else "")
        for number, (name, one) in enumerate(zip(names, plans, strict=True))
    ]
    return _document(grid, "Restoration plan", None, index, sections, cases)


def study_report(grid: Grid, plans: Sequence[Plan]) -> str:
    """The faults that leave the most healthy load dark come first."""
    plans = sorted(plans, key=lambda plan: -round(_stranded_kw(plan)))
    starts = [lockout(grid, grid.normal, plan.faults) for plan in plans]
    summary = {
        "Faults studied": f"{len(plans):,}",
        "All healthy load restored": f"{sum(_stranded_kw(plan) < 0.5 for plan in plans):,}",
        "Proven optimal": f"{sum(plan.optimal for plan in plans):,}",
        "Mean load in the faulted zone": kw(sum(plan.dark_kw("faulted") for plan in plans) / max(len(plans), 1)),
        "Mean customers left off": f"{sum(plan.customers_off for plan in plans) / max(len(plans), 1):,.0f}",
        "Most healthy load left dark": kw(max(map(_stranded_kw, plans), default=0)),
    }
    limits = Counter(limit for plan in plans for limit in dict.fromkeys(a.bottleneck for a in plan.dark) if limit)
    worst = [f"{limit}: {count} fault{'s' if count > 1 else ''}" for limit, count in limits.most_common(5)]
    rows = (
        _case_row(
            number,
            " + ".join(plan.faults),
            "; ".join(dict.fromkeys(str(a.bottleneck or a.reason) for a in plan.dark if a.kw and a.cause != "faulted")),
            numbers=[
                kw(_stranded_kw(plan)),
                kw(plan.unserved_kw),
                str(len(plan.sequence)),
                "yes" if plan.optimal else "no",
            ],
        )
        for number, plan in enumerate(plans)
    )
    headings = ("Fault", "What stops more", "#Healthy load dark", "#Unserved in all", "#Steps", "#Proven")
    pairs = list(zip(plans, starts, strict=True))
    sections = [_plan_section(grid, plan, start) for plan, start in pairs]
    with_figures = len(grid.bus_ids) * sum(len(plan.sequence) + 1 for plan in plans) < _MOST_FIGURES
    cases = [_plan_case(grid, plan, start, with_figures=with_figures) for plan, start in pairs]
    top = [tiles(summary), bullets("Bottlenecks", worst)]
    return _document(grid, "Fault study", top, table("table.cases", headings, rows), sections, cases)


def replay_report(replay: Replay) -> str:
    incidents = replay.incidents
    summary = {
        "Events read": f"{replay.events:,}",
        "Incidents": f"{len(incidents):,}",
        "Energy not supplied": f"{sum(one.outage.energy_not_supplied_kwh for one in incidents):,.1f} kWh",
        "Customer minutes": f"{sum(one.outage.customer_minutes for one in incidents):,.1f}",
    }
    differences = [f"{_when(d.at)}: recorded {d.recorded}; rerun {d.rerun}" for d in replay.differences]
    top = [
        tiles(summary),
        bullets("Where the rerun differs from the journal", differences),
        bullets("Trips that a reclose cured", [f"{_when(n.at)}: {n.text}" for n in replay.momentary]),
        bullets("Notes", replay.notes),
    ]
    rows = (
        _case_row(
            number,
            _when(one.began_at),
            ", ".join(one.faults),
            numbers=[kw(one.outage.peak_kw), f"{one.outage.energy_not_supplied_kwh:,.1f} kWh"],
        )
        for number, one in enumerate(incidents)
    )
    index = table("table.cases", ("Began", "Fault", "#Most dark", "#Not supplied"), rows) if incidents[1:] else None
    what_if = {other.incident: other.remarks for other in replay.what_if}
    sections = [_incident_section(replay.grid, one, what_if.get(one.id, ())) for one in incidents]
    cases = [{"incident": incident_json(one)} for one in incidents]
    return _document(replay.grid, "Replay", top, index, sections, cases)


def _when(at: float) -> str:
    return f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _stranded_kw(plan: Plan) -> float:
    return max(plan.unserved_kw - plan.dark_kw("faulted"), 0.0)


def _case_row(number: int, *texts: str, numbers: Sequence[str]) -> Html:
    cells = [*(tag("td", text) for text in texts), *(tag("td.number", text) for text in numbers)]
    return tag("tr", cells, data_case=number, tabindex=0)


def _plan_case(grid: Grid, plan: Plan, start: State, *, with_figures: bool) -> Json:
    with_figures = with_figures and len(grid.bus_ids) * len(plan.sequence) < _MOST_FIGURES
    return {
        "faults": plan.faults,
        "moved": sorted(start.opened ^ grid.normal.opened),
        "lost_sources": sorted(start.lost_sources),
        "sequence": [{s.device.kind: s.device.id, "action": s.action, "text": str(s)} for s in plan.sequence],
        "figures": [figures(grid, state) for state in states_along(grid, start, plan.sequence)] if with_figures else [],
    }


def _plan_section(grid: Grid, plan: Plan, start: State, suffix: str = "") -> tuple[Content, Content]:
    before_kw, tripped = unserved_kw(grid, start), sorted(start.opened - grid.normal.opened)
    figures = {
        "Tripped": ", ".join(tripped) or "nothing",
        "Unserved at the start": kw(before_kw),
        "Restored": kw(before_kw - plan.unserved_kw),
        "Unserved at the end": kw(plan.unserved_kw),
    }
    title = f"Switching order for {' and '.join(plan.faults) or grid.name}{suffix}"
    return [tag("h2", title), tiles(figures)], [switching_order(grid, plan.sequence), plan_remarks(plan), signatures()]


def _incident_section(grid: Grid, incident: ReplayedIncident, what_if: Sequence[str]) -> tuple[Content, Content]:
    outage = incident.outage
    figures = {
        "Lasted": duration(incident.ended_at - incident.began_at) + (" so far" if incident.ongoing else ""),
        "Most dark": kw(outage.peak_kw),
        "Energy not supplied": f"{outage.energy_not_supplied_kwh:,.1f} kWh",
        "Customer minutes": f"{outage.customer_minutes:,.1f}",
    }
    flagged = [name for name, flag in incident.evidence.items() if flag in ("set", "forward", "reverse")]
    evidence = [
        f"{label}: {', '.join(names)}"
        for label, names in (("Tripped", incident.tripped), ("Fault current through", flagged))
        if names
    ]
    timeline = (
        tag("tr", tag("td.number", f"{notice.at - incident.began_at:,.2f} s"), tag(f"td.{notice.level}", notice.text))
        for notice in incident.timeline
    )
    remarks = [
        bullets("Evidence", [*evidence, *incident.doubts]),
        bullets("Beside what happened", incident.comparison.remarks if incident.comparison else ()),
        bullets("With the other settings", what_if),
    ]
    body = [
        tag("div.remarks", (tag("div", group) for group in remarks if group)),
        [tag("h3", "The agent's switching order"), switching_order(grid, incident.steps)],
        [tag("h3", "Timeline"), table("table.timeline", ("#After", "What"), timeline)],
    ]
    title = f"Incident at {' and '.join(incident.faults) or grid.name}, {_when(incident.began_at)}"
    return [tag("h2", title), tiles(figures)], body


def _document(
    grid: Grid, kind: str, top: Content, index: Content, sections: Sequence[tuple[Content, Content]], cases: list[Json]
) -> str:
    script = one_script("report.js")
    style = "\n".join(page_files()[name] for name in ("base.css", "diagram.css", "report.css"))
    policy = f"default-src 'none'; script-src {_hashed(script)}; style-src {_hashed(style)}; base-uri 'none'"
    # With no "<" in it, no name can end the element that holds the data.
    data = json.dumps({"network": outline(grid), "cases": cases}, separators=(",", ":")).replace("<", "\\u003c")
    made = f"feedermend {version('feedermend')}, {_when(time.time())}"
    head = [
        Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{policy}">'),
        tag("title", f"{grid.name}: {kind.lower()}"),
        tag("style", Html(style)),
    ]
    shown = (tag("section.case", tag("div.lead", lead), rest, data_case=n) for n, (lead, rest) in enumerate(sections))
    body = [
        tag("header", tag("h1", f"{kind}: ", tag("bdi", grid.name)), tag("p", made), tag("nav")),
        tag("main", tag("div.summary", top, index and tag("div.index", index)), shown),
        tag("noscript", "The diagram needs JavaScript."),
        tag("script", Html(data), type="application/json", id="data"),
        tag("script", Html(script), type="module"),
    ]
    return f"<!doctype html>\n{joined(tag('html', tag('head', head), tag('body', body), lang='en'))}\n"


def _hashed(text: str) -> str:
    return f"'sha256-{b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
