"""JSON and TOML, bounded in size and nesting, with errors that name the line and column."""

import json
import re
import tomllib
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ...agent.errors import InputError, Problem
from .text import MEGABYTE, place_in, read_text

MOST_DEPTH = 64
MOST_CONTAINERS = 4_000_000
MOST_TOML_BYTES = 8 * MEGABYTE

_Model = TypeVar("_Model", bound=BaseModel)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_DEPTH_CHANGE = dict.fromkeys(b"[{", 1) | dict.fromkeys(b"]}", -1)
_JSON_TOKEN = re.compile(r'("(?:[^"\\]|\\.)*+"?)(\s*+:)?|[][{}]|NaN|-?Infinity|\d{400,}+')
_TOML_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MOST_DEPTH}}}""")
_TOML_PLACE = re.compile(r"(.*) \(at (.*)\)", re.DOTALL)
_TOO_DEEP = f"is nested deeper than the limit of {MOST_DEPTH} levels"
_CAUSES = {"missing": "is missing", "extra_forbidden": "is not a known key; check its spelling"}


def read_json(path: str | Path, encoding: str | None = None) -> Any:
    return parse_json(read_text(path, encoding), str(path))


def parse_json(text: str, origin: str, *, allow_nan: bool = False) -> Any:
    """Refuses a key given twice and, unless allowed, NaN and Infinity."""
    plain = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    brackets = b"".join(plain.translate(None, _NOT_STRUCTURE).replace(b'""', b"").split(b'"')[::2])
    if len(brackets) > 2 * MOST_CONTAINERS:
        raise InputError(origin, f"holds more lists and objects than the limit of {MOST_CONTAINERS:,}")
    try:
        if max(accumulate(map(_DEPTH_CHANGE.__getitem__, brackets)), default=0) > MOST_DEPTH:
            _refuse()
        return json.loads(text, object_pairs_hook=_unique_keys, parse_constant=float if allow_nan else _refuse)
    except json.JSONDecodeError as error:
        raise InputError(origin, [Problem(place_in(text, error.pos), _syntax_cause(error))]) from None
    except ValueError:
        # The fast parser knows no positions, so the place is looked for only now.
        problem = next(_json_problems(text, allow_nan), Problem("", "is not valid JSON"))
        raise InputError(origin, [problem]) from None


def read_toml(path: str | Path, encoding: str | None = None) -> dict[str, Any]:
    text = read_text(path, encoding, MOST_TOML_BYTES)
    if deep := _TOML_DEEP_KEY.search(text):
        raise InputError(str(path), [Problem(place_in(text, deep.start()), _TOO_DEEP)])
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise InputError(str(path), _TOO_DEEP) from None
    except ValueError as error:
        raise InputError(str(path), [_toml_problem(text, str(error))]) from None
    level: list[Any] = [data]
    for _ in range(MOST_DEPTH):
        inner = (item for outer in level for item in (outer.values() if isinstance(outer, dict) else outer))
        level = [item for item in inner if isinstance(item, dict | list)]
    if level:
        raise InputError(str(path), _TOO_DEEP)
    return data


def validated(model: type[_Model], data: object, origin: str) -> _Model:
    """`data` as `model`, or an error that lists every problem by its key. It quotes no value: one may be a secret."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(origin, map(_key_problem, error.errors())) from None


def _key_problem(error: ErrorDetails) -> Problem:
    key, stated = ".".join(map(str, error["loc"])), error["msg"].removeprefix("Input ").removeprefix("Value error, ")
    return Problem(key, _CAUSES.get(error["type"], stated), field=key, code=error["type"])


def _refuse(_constant: str = "") -> NoReturn:
    raise ValueError


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    return members if len(members) == len(pairs) else _refuse()


def _json_problems(text: str, allow_nan: bool) -> Iterator[Problem]:
    open_keys: list[set[str]] = []
    for match in _JSON_TOKEN.finditer(text):
        token, cause = match[0], ""
        if token in ("[", "{"):
            open_keys.append(set())
            cause = _TOO_DEEP if len(open_keys) > MOST_DEPTH else ""
        elif token in ("]", "}"):
            del open_keys[-1:]
        elif match[2] and open_keys:
            cause = f"the key {match[1][:60]} is given twice" if match[1] in open_keys[-1] else ""
            open_keys[-1].add(match[1])
        elif token.isdigit():
            cause = "the number has too many digits"
        elif not match[1] and not allow_nan:
            cause = f"{token} is not a number that can be used"
        if cause:
            yield Problem(place_in(text, match.start()), cause)


def _syntax_cause(error: json.JSONDecodeError) -> str:
    ahead = error.doc[error.pos : error.pos + 20]
    if not ahead:
        return "the JSON ends too soon; the file may be cut short"
    if ahead.startswith(("//", "/*", "#")):
        return "JSON allows no comments"
    if ahead[0] in "]}" and error.doc[: error.pos].rstrip().endswith(","):
        return "JSON allows no comma after the last item"
    return f"is not valid JSON: {error.msg.removesuffix(' at').lower()} at {ahead!r}"


def _toml_problem(text: str, message: str) -> Problem:
    parts = _TOML_PLACE.fullmatch(message)
    cause, place = parts.groups() if parts else (message, "")
    if line := re.match(r"line (\d+)", place):
        written = text.split("\n")[int(line[1]) - 1]
        if "\xa0" in written:
            cause += "; the line holds a no-break space, so type its spaces again"
        elif "\\" in written:
            cause += "; write a path with backslashes in single quotes"
    return Problem(place, f"is not valid TOML: {cause}")
