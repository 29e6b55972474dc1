"""The text of an OpenDSS script, as statements. Nothing here runs any of it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .....agent.errors import InputError, Problem
from ...text import decode, read_bytes

_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_TOKEN = re.compile(rf"\s*(?:(?P<comment>!|//)|(?P<word>{_QUOTED}|(?:(?!//)[^\s,=!])+)?\s*(?P<end>[,=])?)")
_CLOSING = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ufeff]")


class Word(NamedTuple):
    """A value, with the name that an equals sign gives it."""

    name: str
    value: str
    quote: str = ""

    @property
    def written(self) -> str:
        return f"{self.quote}{self.value}{_CLOSING[self.quote]}" if self.quote else self.value


class Statement(NamedTuple):
    path: Path
    line: int
    words: list[Word]

    @property
    def place(self) -> str:
        return f"{self.path.name} line {self.line}"

    def error(self, cause: str) -> InputError:
        return InputError(str(self.path), [Problem(f"line {self.line}", cause)])


def lines_of(path: Path) -> list[str]:
    """Old models have comments in a code page, which need not be understood."""
    data = read_bytes(path)
    try:
        text = decode(data, str(path))
    except InputError:
        text = data.decode(errors="replace")
    return [_CONTROL.sub(" ", line) for line in re.split(r"\r\n|\r|\n", text)]


def statements(path: Path) -> Iterator[Statement]:
    in_comment = False
    for number, line in enumerate(lines_of(path), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif words := words_in(line):
            if any("\ufffd" in word.name + word.value for word in words):
                decode(read_bytes(path), str(path))  # it says how to name the code page
            yield Statement(path, number, words)


def words_in(line: str) -> list[Word]:
    words, name = [], ""
    for token in _TOKEN.finditer(re.sub(r"^\s*~", "~ ", line)):
        text = token["word"] or ""
        if token["comment"] or not (text or token["end"]):
            break
        quote = text[:1] if text[:1] in _CLOSING else ""
        value = text[1:].removesuffix(_CLOSING[quote]) if quote else text
        if token["end"] == "=" and not name:
            name = value.lower()
        elif text:
            words.append(Word(name, value, quote))
            name = ""
    return words


def find_file(folder: Path, name: str) -> Path | None:
    """As Windows would find it: in any letter case, with either slash."""
    name = name.strip().replace("\\", "/")
    for wanted in (name, f"{name}.dss"):
        path = Path("/") if wanted.startswith("/") else folder
        try:
            for part in filter(None, wanted.split("/")):
                alike = (
                    ()
                    if (path / part).exists()
                    else (p for p in sorted(path.iterdir()) if p.name.lower() == part.lower())
                )
                path = next(iter(alike), path / part)
            if path.exists():
                return path
        except OSError:
            continue
    return None
