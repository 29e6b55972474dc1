"""Every key of the configuration, from the settings' own types, defaults and docstrings."""

import json
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import NoneType
from typing import Any, Literal, get_args, get_origin, get_type_hints

from pydantic import BaseModel, IPvAnyNetwork, JsonValue

from feedermend.adapters.config import Config
from feedermend.adapters.field.sockets import LinkUrl
from feedermend.adapters.field.stations.settings import StationSettings
from feedermend.adapters.field.tls import TlsFiles
from feedermend.adapters.modbus.endpoints import Endpoint
from feedermend.adapters.mqtt.profiles import MappedDevice, MqttProfile, PayloadField, ResultFields
from feedermend.adapters.mqtt.settings import BrokerSettings, BrokerUrl

from .declarations import attributes, options
from .markdown import anchor, code, either, paragraphs, table

_SHARED: dict[type, str] = {StationSettings: "Station keys", BrokerSettings: "Broker keys", TlsFiles: "TLS keys"}
"""Keys that several tables take, each under a heading of its own."""
_NESTED: dict[type, str] = {
    MappedDevice: "Mapped device",
    MqttProfile: "Profile",
    PayloadField: "Payload field",
    ResultFields: "Result fields",
}
_WORDS: dict[Any, str] = {
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "text",
    Path: "path",
    JsonValue: "any",
    IPvAnyNetwork: "IP network",
    **dict.fromkeys((LinkUrl, BrokerUrl, *options(Endpoint)), "URL"),
}
_REQUIRED = object()


def blocks() -> dict[str, str]:
    """One for each table, by its dotted name, and one for each set of shared or nested keys, by its heading."""
    named = {**dict(_tables(Config, "")), **{heading: model for model, heading in (_SHARED | _NESTED).items()}}
    return {name or "Top level": _keys(model) for name, model in named.items()}


def _fields(model: Any) -> dict[str, tuple[Any, object]]:
    """Each key's type and default."""
    if is_dataclass(model):
        return {field.name: (get_type_hints(model)[field.name], field.default) for field in fields(model)}
    return {
        name: (field.annotation, _REQUIRED if field.is_required() else field.default)
        for name, field in model.model_fields.items()
    }


def _table_in(hint: Any) -> type | None:
    kinds = (kind for kind in options(hint) if isinstance(kind, type) and kind not in _WORDS | _NESTED)
    return next((kind for kind in kinds if is_dataclass(kind) or issubclass(kind, BaseModel)), None)


def _tables(model: type, name: str) -> Iterator[tuple[str, type]]:
    yield name, model
    for key, (hint, _) in _fields(model).items():
        if inner := _table_in(hint):
            yield from _tables(inner, f"{name}.{key}".lstrip("."))


def _keys(model: type) -> str:
    declared, shared = attributes(model), [base for base in model.__mro__[1:] if base in _SHARED]
    rows = []
    for key, (hint, default) in _fields(model).items():
        if _table_in(hint) or declared[key].owner in shared:
            continue
        if not declared[key].meaning:
            raise ValueError(f"{model.__name__}.{key} needs a docstring")
        rows.append((code(key), _in_words(hint), _as_toml(default), declared[key].meaning))
    others = " and the ".join(f"[{_lower(_SHARED[base])}](#{anchor(_SHARED[base])})" for base in shared)
    also = f"It also takes the {others}." if others and model not in _SHARED else ""
    return paragraphs(table(("Key", "Type", "Default", "Meaning"), rows), also)


def _lower(heading: str) -> str:
    return heading if heading[1].isupper() else heading.lower()


def _in_words(hint: Any) -> str:
    return either(list(dict.fromkeys(word for kind in options(hint) if kind is not NoneType for word in _words(kind))))


def _words(kind: Any) -> list[str]:
    origin, inside = get_origin(kind), get_args(kind)
    if origin is Literal:
        return [code(choice) for choice in inside]
    if origin is tuple:
        return [f"list of {_in_words(inside[0])}"]
    if origin is dict:
        return [f"table of {_in_words(inside[1])}"]
    return [f"[{_lower(_NESTED[kind])}](#{anchor(_NESTED[kind])})" if kind in _NESTED else _WORDS[kind]]


def _as_toml(default: object) -> str:
    match default:
        case bool() | str():
            return code(json.dumps(default))
        case int() | float():
            return code(f"{default:.12g}")
        case PayloadField(path=path):
            return _as_toml(path)
    return "required" if default is _REQUIRED else ""
