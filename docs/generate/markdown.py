"""The little Markdown that the reference needs."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby

_CODE = re.compile(r"(`[^`]*`)")


def code(*names: object) -> str:
    return ", ".join(f"`{name}`" for name in names)


def either(choices: Sequence[str]) -> str:
    *others, last = choices
    return f"{', '.join(others)} or {last}" if others else last


def anchor(heading: str) -> str:
    """As a git host makes it."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def prose(text: str | None) -> str:
    """A docstring or a help text, with each paragraph on one line and nothing that could be taken for HTML."""
    joined = "\n\n".join(" ".join(paragraph.split()) for paragraph in (text or "").strip().split("\n\n"))
    return "".join(part if _CODE.fullmatch(part) else re.sub(r"([<*])", r"\\\1", part) for part in _CODE.split(joined))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Neighbouring rows that differ only in their first cell become one, and an empty column is left out."""
    merged = [(", ".join(row[0] for row in alike), *rest) for rest, alike in groupby(rows, lambda row: tuple(row[1:]))]
    used = [index for index in range(len(headings)) if any(row[index] for row in merged)]
    lines = [headings, ["---"] * len(headings), *merged] if merged else []
    return "\n".join(f"| {' | '.join(_cell(line[index]) for index in used)} |" for line in lines)


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", r"\|")


def paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))
