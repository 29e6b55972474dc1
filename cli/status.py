"""`feedermend status`."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from ..adapters.console.client import Client
from .common import JsonOption, print_json, terminal
from .remote import DEFAULT_URL, CaOption, TokenOption, UrlOption, ask
from .timeline import printable

_MOST_NAMED = 20
_MARKS = {"done": "done", "sent": "sent", "pending": ""}


def command(
    url: UrlOption = DEFAULT_URL, token_file: TokenOption = None, ca_file: CaOption = None, as_json: JsonOption = False
) -> None:
    """Show what a running agent knows, and the plan that it holds."""
    status = ask(Client(url, token_file, ca_file), "status", as_json=as_json)
    if as_json:
        print_json(status)
        return
    out = terminal()
    for text, style in (*_overview(status), *_incident(status["incident"]), *_plan(status["plan"])):
        out.print(printable(text), style=style)


def _named(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _overview(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield f"{status['network']}: {status['phase']}, in {status['mode']} mode", "bold"
    if status["reason"]:
        yield status["reason"], "yellow" if status["phase"] == "holding" else ""
    if status["needs_resume"]:
        yield "It commands nothing until: feedermend operate resume", "yellow"
    for problem in status["problems"]:
        yield f"Problem: {problem}", "bold red"
    dark = f" (buses {_named(status['dark_buses'])})" if status["dark_buses"] else ""
    yield f"Unserved: {status['unserved_kw']:,.0f} kW{dark}", ""
    listed = {
        "Links down": [name for name, up in status["links"].items() if not up],
        "Feeder modes": [f"{f['head']} {f['mode']}" for f in status["feeders"] if f["mode"] != status["mode"]],
        **{condition.replace("_", " ").capitalize(): names for condition, names in status["attention"].items()},
    }
    yield from ((f"{title}: {_named(names)}", "") for title, names in listed.items() if names)


def _incident(incident: dict[str, Any] | None) -> Iterator[tuple[str, str]]:
    if incident is None:
        return
    yield "", ""
    opened = datetime.fromtimestamp(incident["opened_at"]).astimezone()
    yield f"Incident {incident['id']}, since {opened:%Y-%m-%d %H:%M:%S %Z}", "bold"
    for fault in incident["faults"]:
        cause = f"{fault['tripped']} tripped" if fault["tripped"] else f"source {fault['lost_source']} was lost"
        yield f"  {cause}; suspect: {_named(fault['places']) or 'not located yet'}", ""
        if flagged := [name for name, flag in fault["evidence"].items() if flag in ("set", "forward", "reverse")]:
            yield f"  fault current through {_named(flagged)}", ""
        yield from ((f"  {doubt}", "yellow") for doubt in fault["doubts"])


def _plan(plan: dict[str, Any] | None) -> Iterator[tuple[str, str]]:
    if plan is None:
        return
    yield "", ""
    approved = f", approved by {plan['approved_by']}" if plan["approved_by"] else ""
    yield f"Plan {plan['id']}: leaves {plan['unserved_kw']:,.0f} kW unserved{approved}", "bold"
    width = max((len(step["text"]) for step in plan["sequence"]), default=0)
    for number, (step, progress) in enumerate(zip(plan["sequence"], plan["progress"], strict=True), 1):
        when = ("by a crew: " if step["crew"] else "") + (f"after {step['wait_s']:.0f} s: " if step["wait_s"] else "")
        line = f"{number:>3} {_MARKS[progress]:<4} {step['text']:<{width}}  {when}{step['reason']}"
        yield line, "dim" if progress == "done" else ""
    if plan["awaits_approval"]:
        yield f"To release it: feedermend operate approve {plan['id']}", "bold yellow"
