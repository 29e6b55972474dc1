"""Stimuli as people write them: a typed line, or an object in a message or a scenario file."""

import shlex
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ..adapters.files.documents import parse_json
from ..agent.errors import InputError, Problem
from . import stimuli as do

MOST_CHARACTERS = 16_384
_VERBS: dict[str, tuple[type[do.Stimulus], dict[str, object]]] = {
    "fault": (do.Fault, {}),
    "transient": (do.Fault, {"clears_after": 1}),
    "repair": (do.Repair, {}),
    "fail": (do.Fail, {}),
    "recover": (do.Recover, {}),
    "tag": (do.DeviceTag, {}),
    "untag": (do.DeviceTag, {"on": False}),
    "local": (do.Local, {}),
    "remote": (do.Local, {"on": False}),
    "open": (do.HandOpen, {}),
    "pole": (do.OpenPole, {}),
    "close": (do.HandClose, {}),
    "shed": (do.LoadShed, {}),
    "bustrip": (do.BusTrip, {}),
    "relay": (do.SetRelay, {}),
    "inhibit": (do.Inhibit, {}),
    "release": (do.Inhibit, {"on": False}),
    "grow": (do.LoadGrowth, {}),
}
_CAUSES = {"missing": "is missing", "unexpected_keyword_argument": "is not a known key; check its spelling"}


def stimulus_from_text(text: str, origin: str) -> do.Stimulus:
    """From `fail S4 slow seconds=20`, or from a JSON object."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(origin, f"is longer than the limit of {MOST_CHARACTERS:,} characters")
    if text.lstrip().startswith("{"):
        return stimulus_from(parse_json(text, origin), origin)
    try:
        verb, *words = shlex.split(text)
    except ValueError:
        raise InputError(origin, "write it like `fault bus:5`, with quotes in pairs") from None
    keys = [field.name for field in fields(_verb(verb, origin)[0])]
    data: dict[str, Any] = {"do": verb}
    for word in words:
        key, equals, value = word.partition("=")
        if not (equals and key in keys):
            key, value = next((key for key in keys if key not in data or key == "loads"), ""), word
        if not key:
            raise InputError(origin, f"{verb} takes only {', '.join(keys)}; {word!r} is one too many")
        data[key] = [*data.get(key, ()), value] if key == "loads" else value
    return stimulus_from(data, origin)


def stimulus_from(data: Mapping[str, object], origin: str) -> do.Stimulus:
    """From such as {"do": "fail", "device": "S4", "mode": "stuck"}."""
    kind, implied = _verb(data.get("do"), origin)
    try:
        return TypeAdapter(kind).validate_python(implied | {key: value for key, value in data.items() if key != "do"})
    except ValidationError as error:
        causes = ((str(found["loc"][0]), _CAUSES.get(found["type"], found["msg"])) for found in error.errors())
        raise InputError(origin, [Problem(key, cause.removeprefix("Input ")) for key, cause in causes]) from None


def _verb(verb: object, origin: str) -> tuple[type[do.Stimulus], dict[str, object]]:
    if (known := _VERBS.get(str(verb).lower())) is None:
        raise InputError(origin, f"{str(verb)[:60]!r} is not something to do; there are {', '.join(_VERBS)}")
    return known
