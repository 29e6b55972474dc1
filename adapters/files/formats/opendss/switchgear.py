"""Which lines are switches, which of those are ties, and which clear faults. A switch has the name of its line."""

import re
from collections import defaultdict
from contextlib import suppress

from .....agent.grid.graphs import Groups
from ..draft import LEAST_MEDIUM_KV, Choices, Draft, Fields
from .model import DssModel, Record, is_yes

_KINDS = {"relay": "breaker", "recloser": "recloser", "fuse": "fuse"}
_NAMED_A_SWITCH = re.compile(r"(^|[\W_])sw(itch)?([\W_\d]|$)")
_SWITCH_OHM = 0.01
_FIRST_IS_A_BREAKER = (
    "the first switch after a source or a substation transformer is a breaker, and so is any at a higher voltage"
    " than the feeders' (--breakers)"
)


def add_switchgear(model: DssModel, choices: Choices) -> None:
    draft = model.draft
    spans = {span["id"]: span for span in draft.spans}
    lines = [
        (record, spans[name]) for record in model.all("line") if (name := model.ids.get(model.title(record))) in spans
    ]
    switches: dict[str, Fields] = {}
    marked = any(is_yes(record["switch"]) for record, _ in lines)
    for record, line in lines:
        if is_yes(record["switch"]) or (not marked and _looks_like_a_switch(draft, record, line)):
            line["is_switch"] = True
            _switch_on(switches, line)
    has_switches = bool(switches)
    for record, line in lines:
        _open_if_so(
            model,
            record,
            line,
            switches,
            as_tie={"auto": not has_switches}.get(choices.out_of_service, choices.out_of_service == "tie"),
        )
    _add_devices(model, spans, switches)
    if choices.switches == "every-line" or (choices.switches == "auto" and not has_switches):
        _switch_every_line(draft, switches)
    _undo_single_poles_in_parallel(draft, spans, switches)
    if choices.breakers == "auto":
        _name_the_breakers(draft, switches)
    for switch in switches.values():
        if "kind" not in switch:
            switch["kind"] = choices.kind
            draft.assume(f"switches with no relay, recloser or fuse are {choices.kind} (--kind)", switch["id"])
        draft.add("switches", switch)
    draft.assume("each switch other than a fuse is remote-controlled, has a fault flag, and moves all its poles")
    draft.is_equipped = True


def _switch_on(switches: dict[str, Fields], span: Fields, end: str = "from") -> Fields:
    return switches.setdefault(span["id"], {"id": span["id"], "bus": span[end], "line": span["id"], "closed": True})


def _looks_like_a_switch(draft: Draft, record: Record, line: Fields) -> bool:
    ohms = (line[key] if key in line else line[f"{key[0]}_matrix_ohm"][0][0] for key in ("r_ohm", "x_ohm"))
    if found := bool(_NAMED_A_SWITCH.search(record["name"])) and abs(complex(*ohms)) < _SWITCH_OHM:
        draft.assume("no line says switch=yes, so the short ones that are named like switches are", line["id"])
    return found


def _open_if_so(model: DssModel, record: Record, line: Fields, switches: dict[str, Fields], *, as_tie: bool) -> None:
    if record["enabled"] and not model.is_open(record):
        return
    is_tie = as_tie or record["enabled"] or line["id"] in switches
    switch = _switch_on(switches, line, "to" if all(record["open"][1]) and not all(record["open"][0]) else "from")
    switch["closed"] = False
    if not is_tie:
        switch["locked"] = True
        model.draft.assume(
            "disabled lines are kept, behind switches that are open and locked (--out-of-service)", line["id"]
        )
    elif not line.get("is_switch"):
        model.draft.assume("lines that are open or disabled are normally open ties", line["id"])


def _add_devices(model: DssModel, spans: dict[str, Fields], switches: dict[str, Fields]) -> None:
    for title, device in model.survey["devices"].items():
        kind, target = title.partition(".")[0], device.get("switchedobj") or device.get("monitoredobj", "")
        span = spans.get(model.ids.get(target, ""))
        if span is None or not is_yes(device.get("enabled", "yes")):
            model.draft.leave_out("protective devices that are disabled, or are on no line or transformer", title)
            continue
        terminal = device.get("switchedterm") or device.get("monitoredterm")
        switch = _switch_on(switches, span, "to" if terminal == "2" else "from")
        if is_yes(device.get("lock", "no")):
            switch["locked"] = True
        by_current = device.get("type", "current").startswith("c")
        if kind in _KINDS and by_current and switch.get("kind") in (None, "fuse"):
            switch["kind"] = _KINDS[kind]
            with suppress(ValueError):  # with no setting, its curve is in amperes
                if kind != "fuse" and (trip_a := float(device.get("phasetrip", "1"))) > 1:
                    switch["trip_a"] = trip_a


def _fed_by(draft: Draft, switches: dict[str, Fields]) -> dict[str, tuple[str, Fields] | None]:
    """For each live bus, upstream ones first: the bus before it, and the span between them."""
    around = defaultdict(list)
    for span in draft.spans:
        if switches.get(span["id"], {}).get("closed", True):
            around[span["from"]].append((span["to"], span))
            around[span["to"]].append((span["from"], span))
    fed_by: dict[str, tuple[str, Fields] | None] = {source["bus"]: None for source in draft.tables["sources"]}
    order = list(fed_by)
    for bus in order:
        for other, span in around[bus]:
            if other not in fed_by:
                fed_by[other] = bus, span
                order.append(other)
    return fed_by


def _switch_every_line(draft: Draft, switches: dict[str, Fields]) -> None:
    lines, served = {line["id"] for line in draft.tables["lines"]} - switches.keys(), set[str]()
    for bus, step in _fed_by(draft, switches).items():
        if step is None:
            continue
        before, span = step
        if span.get("service") or before in served:
            served.add(bus)
        elif span["id"] in lines and bus not in draft.inner_buses:
            _switch_on(switches, span, "from" if span["from"] == before else "to")
            draft.assume("each line has a switch at its supply end (--switches)", span["id"])


def _undo_single_poles_in_parallel(draft: Draft, spans: dict[str, Fields], switches: dict[str, Fields]) -> None:
    """Opening one of them would leave the section beyond with a phase missing, so they divide nothing."""
    numbers, joined = {bus["id"]: number for number, bus in enumerate(draft.tables["buses"])}, Groups()
    for span in (span for span in spans.values() if span["id"] not in switches):
        joined.join(numbers[span["from"]], numbers[span["to"]])
    between: dict[frozenset[int], list[Fields]] = defaultdict(list)
    for span in (spans[name] for name, switch in switches.items() if switch["closed"]):
        between[frozenset(joined.find(numbers[span[end]]) for end in ("from", "to"))].append(span)
    for sections, group in between.items():
        poles = "".join(span["phases"] for span in group)
        is_bypassed = len(sections) == 1 and all(len(span["phases"]) < 3 for span in group)
        if not (is_bypassed or (group[1:] and len(set(poles)) == len(poles))):
            continue
        for span in group:
            del switches[span["id"]]
            span.pop("is_switch", None)
            draft.assume("switches that each carry only some of a section's phases are plain lines", span["id"])


def _name_the_breakers(draft: Draft, switches: dict[str, Fields]) -> None:
    kv, feeder_kv = {bus["id"]: bus["kv"] for bus in draft.tables["buses"]}, draft.base_kv or 0.0
    unguarded: set[str] = set()
    for bus, step in _fed_by(draft, switches).items():
        if step is None:
            unguarded.add(bus)
            continue
        before, span = step
        switch = switches.get(span["id"])
        if switch and "kind" not in switch and (before in unguarded or kv[bus] > feeder_kv):
            switch["kind"] = "breaker"
            draft.assume(_FIRST_IS_A_BREAKER, switch["id"])
        is_substation = kv[before] > kv[bus] >= min(feeder_kv, LEAST_MEDIUM_KV) and not span.get("service")
        if is_substation or (before in unguarded and not switch and not span.get("service")):
            unguarded.add(bus)
