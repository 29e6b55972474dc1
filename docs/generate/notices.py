"""The kinds of notice: their meanings from `NOTICE_KINDS`, and their levels from the calls that emit them."""

import ast
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from feedermend import agent
from feedermend.agent.control.alarms import PRIORITIES
from feedermend.agent.control.detection.openings import Finding
from feedermend.agent.control.notice_kinds import NOTICE_KINDS
from feedermend.agent.control.outbox import Level

from .markdown import code, either, paragraphs, table

_PRIORITY = {kind: priority for priority, kinds in PRIORITIES.items() for kind in kinds}
_RELAYS = {"_announce": 2, "LockedOut": 3}
"""Calls that pass a kind on to `Outbox.note` as an alarm, and the place of that argument."""
_RELAYED = ["alarms.py: kind", "updates.py: finding.kind", "updates.py: kind"]
"""The calls of `note` that take their kind from `PRIORITIES` or from those."""


def emitted() -> dict[str, set[str]]:
    """The levels of every kind that the agent's source can emit."""
    levels: dict[str, set[str]] = defaultdict(set)
    relayed, built_in = [], []
    for file, name, arguments in _calls():
        if name == "note":
            if not (kinds := _literals(arguments[:1])):
                relayed.append(f"{file}: {ast.unparse(arguments[0])}")
            for kind in kinds:
                levels[kind].update(_literals(arguments[2:3]) or ["info"])
        elif name in _RELAYS:
            for kind in _literals(arguments[_RELAYS[name] :][:1]):
                levels[kind].add("alarm")
        elif name == "Notice":
            built_in.append(file)
    if sorted(relayed) != _RELAYED or built_in != ["outbox.py"]:
        raise ValueError(f"notices come by a way that is not followed here: {relayed}, {built_in}")
    by_default = {finding.kind for finding in get_args(Finding) if hasattr(finding, "kind")}
    for kind in by_default | (_PRIORITY.keys() - {"fault"}):  # the notice of that alarm is `located`
        levels[kind].add("alarm")
    return levels


def _calls() -> Iterator[tuple[str, str, list[ast.expr]]]:
    for path in Path(agent.__path__[0]).rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if not any(f"{name}(" in text for name in ("note", "Notice", *_RELAYS)):
            continue
        for node in ast.walk(ast.parse(text)):
            match node:
                case ast.Call(ast.Name(name) | ast.Attribute(_, name), arguments, keywords):
                    by_name = [keyword.value for keyword in keywords if keyword.arg in ("kind", "text", "level")]
                    yield path.name, name, [*arguments, *by_name]


def _literals(expressions: list[ast.expr]) -> list[str]:
    match expressions:
        case [ast.Constant(str(text))]:
            return [text]
        case [ast.IfExp(_, ast.Constant(str(one)), ast.Constant(str(other)))]:
            return [one, other]
    return []


def blocks() -> dict[str, str]:
    levels = emitted()
    if differing := levels.keys() ^ {kind for kinds in NOTICE_KINDS.values() for kind in kinds}:
        raise ValueError(f"NOTICE_KINDS and the code that emits notices differ in {sorted(differing)}")
    parts = []
    for subject, kinds in NOTICE_KINDS.items():
        rows = (
            (code(kind), either(sorted(levels[kind], key=get_args(Level).index)), _PRIORITY.get(kind, ""), meaning)
            for kind, meaning in kinds.items()
        )
        parts += f"## {subject}", table(("Kind", "Level", "Priority", "Meaning"), rows)
    return {"kinds": paragraphs(*parts)}
