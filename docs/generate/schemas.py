"""JSON Schemas, and tables of the same, from the classes in `shapes.py` and the agent's types that those mirror."""

from collections.abc import Iterator, Mapping
from types import NoneType
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin, get_type_hints

from . import shapes
from .declarations import attributes, options, summary
from .markdown import anchor, code, either, paragraphs, table

Schema = dict[str, Any]

_DRAFT = "https://json-schema.org/draft/2020-12/schema"
_SIMPLE = {str: "string", float: "number", int: "integer", bool: "boolean", NoneType: "null", object: "object"}


class Key(NamedTuple):
    name: str
    hint: Any
    meaning: str
    is_required: bool
    owner: type


def _keys(shape: type) -> Iterator[Key]:
    hints = get_type_hints(shape, include_extras=True)
    for name, _, meaning, owner in attributes(shape).values():
        hint = hints[name]
        is_required = not (get_origin(hint) is Annotated and shapes.SOMETIMES in get_args(hint))
        if options(hint) == (shapes.Same,):
            mirrored = shapes.MIRRORED[owner]
            hint, meaning = get_type_hints(mirrored)[name], meaning or attributes(mirrored)[name].meaning
        is_required = is_required and name in getattr(shape, "_always", [name])
        yield Key(name.rstrip("_"), hint, meaning, is_required, owner)


def _name(shape: type) -> str:
    return shape.__name__.removesuffix("View")


def _inside(kind: Any) -> tuple[Literal["list", "map"], Any] | None:
    origin = get_origin(kind)
    if origin in (list, tuple):
        return "list", get_args(kind)[0]
    return ("map", get_args(kind)[1]) if origin in (dict, Mapping) else None


def _schema(hint: Any, found: dict[type, Schema]) -> Schema:
    """It adds each object that it meets to `found`."""
    kind, *others = options(hint)
    if others:
        return {"anyOf": [_schema(option, found) for option in (kind, *others)]}
    if kind in _SIMPLE:
        return {"type": _SIMPLE[kind]}
    if get_origin(kind) is Literal:
        return {"enum": list(get_args(kind))}
    match _inside(kind):
        case "list", item:
            return {"type": "array", "items": _schema(item, found)}
        case "map", value:
            return {"type": "object", "additionalProperties": _schema(value, found)}
    if kind not in found:
        found[kind] = {}  # a plan holds plans
        keys = list(_keys(kind))
        found[kind] = _described(summary(kind)) | {
            "type": "object",
            "properties": {key.name: _described(key.meaning) | _schema(key.hint, found) for key in keys},
            "required": [key.name for key in keys if key.is_required],
        }
    return {"$ref": f"#/$defs/{_name(kind)}"}


def _described(text: str) -> Schema:
    return {"description": text} if text else {}


def _definitions(found: dict[type, Schema]) -> Schema:
    named = {_name(shape): schema for shape, schema in found.items()}
    assert len(named) == len(found), "two objects have one name"
    return named


def plan_schema() -> Schema:
    found: dict[type, Schema] = {}
    root = _schema(shapes.Plan, found)
    return {"$schema": _DRAFT, "title": "A feedermend plan", **root, "$defs": _definitions(found)}


def http_schema() -> Schema:
    found: dict[type, Schema] = {}
    answers = [{"title": route, **_schema(shape, found)} for route, shape in shapes.ANSWERS.items()]
    title = "An answer of feedermend's HTTP API"
    return {"$schema": _DRAFT, "title": title, "anyOf": answers, "$defs": _definitions(found)}


def blocks() -> dict[str, str]:
    found: dict[type, Schema] = {}
    _schema(shapes.Plan, found)
    of_plans = list(found)
    for shape in shapes.ANSWERS.values():
        _schema(shape, found)
    others = [shape for shape in found if shape not in of_plans]
    rows = ((code(route) if "/" in route else route, _link(shape)) for route, shape in shapes.ANSWERS.items())
    return {
        "plans": paragraphs(*(_section(shape, found) for shape in of_plans)),
        "answers": paragraphs(table(("Request", "Answer"), rows), *(_section(shape, found) for shape in others)),
    }


def _link(shape: type) -> str:
    return f"[{_name(shape)}](#{anchor(_name(shape))})"


def _section(shape: type, shown: Mapping[type, Schema]) -> str:
    bases = [base for base in shape.__mro__[1:] if base in shown]
    rows = (
        (code(key.name) + "?" * (not key.is_required), _in_words(key.hint), key.meaning)
        for key in _keys(shape)
        if not any(issubclass(base, key.owner) for base in bases)
    )
    inherited = f"It has the keys of {_link(bases[0])} as well." if bases else ""
    about = " ".join(filter(None, (summary(shape), inherited)))
    return paragraphs(f"### {_name(shape)}", about, table(("Key", "Type", "Meaning"), rows))


def _in_words(hint: Any) -> str:
    words = []
    for kind in options(hint):
        if kind in _SIMPLE:
            words.append(_SIMPLE[kind])
        elif get_origin(kind) is Literal:
            words += map(code, get_args(kind))
        elif inside := _inside(kind):
            words.append(f"{inside[0]} of {_in_words(inside[1])}")
        else:
            words.append(_link(kind))
    return either(words)
