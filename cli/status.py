"""`feedermend status`."""

import shlex
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any

from ..adapters.console.client import Client
from ..agent.control.incidents.phases import AT_REST
from .common import JsonOption, print_json, terminal
from .order import customers
from .remote import DEFAULT_URL, CaOption, TokenOption, UrlOption, ask
from .timeline import printable, some

_Json = dict[str, Any]
_Lines = Iterator[tuple[str, str]]
"""Each with its style."""
_Operate = Callable[..., str]
"""Gives the command line for `operate` with these arguments."""

_MOST_NAMED = 20
_MARKS = {"done": "done", "sent": "sent", "pending": ""}


def command(
    url: UrlOption = DEFAULT_URL, token_file: TokenOption = None, ca_file: CaOption = None, as_json: JsonOption = False
) -> None:
    """It prints the `operate` command for whatever waits for a person. Exits 1 if the agent does not answer."""
    status = ask(Client(url, token_file, ca_file), "status", as_json=as_json)
    if as_json:
        print_json(status)
        return
    # A command that is pasted must reach this agent, and not another at the default address.
    reach = {"--url": url != DEFAULT_URL and url, "--token-file": token_file, "--ca-file": ca_file}
    options = [word for flag, value in reach.items() if value for word in (flag, str(value))]
    out = terminal()
    for text, style in _lines(status, lambda *words: shlex.join(["feedermend", "operate", *words, *options])):
        out.print(printable(text), style=style)


def _lines(status: _Json, operate: _Operate) -> _Lines:
    yield from _overview(status, operate)
    for incident in status.get("incidents", ()):
        yield from _heading(incident)
        yield from _standing(incident, status["at"])
        yield from _faults(incident)
        yield from _off([area for area in status["off"] if area["incident"] == incident["id"]])
        yield from _plan(incident["plan"], operate)
        yield from _awaited(incident, operate)
    if "incidents" not in status:  # the first release had one incident and one plan
        if incident := status["incident"]:
            yield from _heading(incident)
            yield from _faults(incident)
        yield from _plan(status["plan"], operate)
    yield from _tags(status.get("tags", []))
    yield from _alarms([*status.get("alarms", []), *status.get("unseen_alarms", [])], operate)


def _named(names: list[str]) -> str:
    return some(names, _MOST_NAMED)


def _when(at: float) -> str:
    return f"{datetime.fromtimestamp(at).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def _overview(status: _Json, operate: _Operate) -> _Lines:
    incidents = status.get("incidents", [])
    count = f", with {len(incidents)} incidents open" if incidents[1:] else ""
    yield f"{status['network']}: {status['phase']}, in {status['mode']} mode{count}", "bold"
    if inhibit := status.get("inhibit"):
        yield f"INHIBITED by SCADA, so nothing is switched: {inhibit}", "bold red"
    if status["reason"]:
        yield status["reason"], "yellow" if status["phase"] == "holding" else ""
    if status["needs_resume"] and not incidents:
        yield f"It commands nothing until: {operate('resume')}", "yellow"
    elif status.get("abort"):
        yield f"To lift the abort, once nobody is on any incident's lines: {operate('resume')}", "yellow"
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


def _heading(incident: _Json) -> _Lines:
    yield "", ""
    yield f"Incident {incident['id']}, since {_when(incident['opened_at'])}", "bold"


def _standing(incident: _Json, now: float) -> _Lines:
    yield f"  Feeders: {_named(incident['feeders']) or 'none'}; {incident['unserved_kw']:,.0f} kW off", ""
    phase, reason, plan = incident["phase"], incident["reason"], incident["plan"]
    lead = "; what stays dark: " if phase == "restored" and plan and plan["goal"] != "normal" else ": "
    yield f"  {phase.capitalize()}{reason and lead}{reason}", "yellow" if phase == "holding" else ""
    if (until := incident["permit_until"]) is not None:
        minutes, seconds = divmod(max(int(until - now), 0), 60)
        yield f"  Permit: {minutes} min {seconds} s left, until {_when(until)}", ""
    elif incident["no_permit"]:
        yield f"  No permit: {incident['no_permit']}", "yellow"
    else:
        yield "  No permit", ""


def _faults(incident: _Json) -> _Lines:
    for fault in incident["faults"]:
        lost = fault["lost_source"] and f"source {fault['lost_source']} was lost"
        cause = f"{fault['tripped']} tripped" if fault["tripped"] else lost or "there are signs of a fault"
        yield f"  {cause}; suspect: {_named(fault['places']) or 'not located yet'}", ""
        if flagged := [name for name, flag in fault["evidence"].items() if flag in ("set", "forward", "reverse")]:
            yield f"  fault current through {_named(flagged)}", ""
        yield from ((f"  {doubt}", "yellow") for doubt in fault["doubts"])


def _off(areas: list[_Json]) -> _Lines:
    for area in (area for area in areas if area["customers"] or area["kw"]):
        who = f"{area['kw']:,.0f} kW, {customers(area['customers'])}"
        where = f"at load {area['load']}" if area["load"] else f"bounded by {_named(area['switches'])}"
        yield f"  Off, {where} ({who}): {area['reason']}", ""
        if area["priority_loads"]:
            yield f"    Priority loads off: {_named(area['priority_loads'])}", "bold red"


def _plan(plan: _Json | None, operate: _Operate) -> _Lines:
    if plan is None:
        return
    approved = f", approved by {plan['approved_by']}" if plan["approved_by"] else ""
    yield f"  Plan {plan['id']}: leaves {plan['unserved_kw']:,.0f} kW unserved in the whole network{approved}", "bold"
    width = max((len(step["text"]) for step in plan["sequence"]), default=0)
    for number, (step, progress) in enumerate(zip(plan["sequence"], plan["progress"], strict=True), 1):
        when = ("by a crew: " if step["crew"] else "") + (f"after {step['wait_s']:.0f} s: " if step["wait_s"] else "")
        line = f"{number:>5} {_MARKS[progress]:<4} {step['text']:<{width}}  {when}{step['reason']}"
        yield line, "dim" if progress == "done" else ""
    if plan["awaits_approval"]:
        yield f"  To release it: {operate('approve', plan['id'])}", "bold yellow"
        if "done" not in plan["progress"]:
            for number, other in enumerate(plan["alternatives"], 1):
                steps = ", ".join(step["text"] for step in other["sequence"])
                yield f"  Or {steps}, leaving {other['unserved_kw']:,.0f} kW:", ""
                yield f"    {operate('approve', plan['id'], '--alternative', str(number))}", ""


def _awaited(incident: _Json, operate: _Operate) -> _Lines:
    """Each command names its incident, since with none named it would vouch for them all."""
    named, plan = ("--incident", incident["id"], "--revision", str(incident["revision"])), incident["plan"]
    if incident["needs_resume"]:
        if incident["interrupted"] and not incident["way_back"]:
            way_back = operate("restore-interrupted", "--incident", incident["id"])
            yield f"  For a plan that only re-energises what it switched off: {way_back}", "bold yellow"
        yield f"  Once nobody is on its lines: {operate('resume', *named)}", "bold yellow"
    elif incident["phase"] in AT_REST and not (plan and plan["awaits_approval"]):
        yield f"  Once its faults are repaired and its crews are clear: {operate('return-to-normal', *named)}", ""


def _tags(tags: list[_Json]) -> _Lines:
    if tags:
        yield from (("", ""), ("Tags", "bold"))
    for tag in tags:
        why = f": {tag['reason']}" if tag["reason"] else ""
        yield f"  {tag['switch']}, by {tag['by']} at {_when(tag['at'])}{why}", ""


def _alarms(alarms: list[_Json], operate: _Operate) -> _Lines:
    if alarms:
        yield from (("", ""), ("Alarms", "bold"))
    for alarm in alarms:
        about = f", incident {alarm['incident']}" if alarm["incident"] else ""
        seen_by = alarm["acknowledged_by"]
        standing = f"{alarm['priority']} priority{', ended' if alarm['ended_at'] else ''}"
        yield f"  {_when(alarm['at'])}{about}: {alarm['text']} ({standing})", "" if seen_by else "bold red"
        answer = f"Acknowledged by {seen_by}" if seen_by else f"To acknowledge: {operate('acknowledge', alarm['id'])}"
        yield f"    {answer}", ""
