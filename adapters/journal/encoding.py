"""Events and effects as the journal stores them: a kind, and a JSON object of the fields by name.

Old journals must stay readable. A kind or a field is never renamed, and a new field has a default.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import SchemaSerializer

from ...agent.control import effects, events

EVENT_KINDS: dict[str, type] = {
    "started": events.Started,
    "switch_report": events.SwitchReport,
    "setting_report": events.SettingReport,
    "inhibit_report": events.InhibitReport,
    "link_alarm": events.LinkAlarm,
    "command_result": events.CommandResult,
    "link_changed": events.LinkChanged,
    "timer_expired": events.TimerExpired,
    "loads_estimated": events.LoadsEstimated,
    "plan_ready": events.PlanReady,
    "operator_action": events.OperatorAction,
    "journal_failed": events.JournalFailed,
    "journal_restored": events.JournalRestored,
}
EFFECT_KINDS: dict[str, type] = {
    "command": effects.Command,
    "find_plan": effects.FindPlan,
    "publish_plan": effects.PublishPlan,
    "publish_status": effects.PublishStatus,
    "notice": effects.Notice,
    "refusal": effects.Refusal,
}
_TYPES = EVENT_KINDS | EFFECT_KINDS
_KINDS = {cls: kind for kind, cls in _TYPES.items()}
_REPORTS = SchemaSerializer(TypeAdapter(events.SwitchReport).core_schema, {"ser_json_inf_nan": "constants"})


def decisions(all_effects: Iterable[effects.Effect]) -> tuple[effects.Effect, ...]:
    """The effects that are stored. Timers, polls and requests for an estimate show in the events that answer them."""
    return tuple(_without_loads(effect) for effect in all_effects if type(effect) in _KINDS)


def _without_loads(effect: effects.Effect) -> effects.Effect:
    """A request has every load of the network, and they follow from the estimates that are stored already."""
    if not isinstance(effect, effects.FindPlan):
        return effect
    return replace(effect, request=replace(effect.request, state=replace(effect.request.state, load_kva={})))


def encode(item: events.Event | effects.Effect) -> tuple[str, str]:
    if isinstance(item, events.SwitchReport):  # nearly all are, and this takes a quarter of the time
        return "switch_report", _REPORTS.to_json(item, exclude_none=True, fallback=_plain, warnings=False).decode()
    return _KINDS[type(item)], to_json(item)


def decode(kind: str, body: str) -> Any:
    """Raises ValueError if it cannot."""
    if kind not in _TYPES:
        raise ValueError(f"unknown kind {kind!r}")
    return _reader(kind).validate_python(json.loads(body))


@cache
def _reader(kind: str) -> TypeAdapter[Any]:
    return TypeAdapter(_TYPES[kind])


@cache
def _layout(cls: type) -> tuple[tuple[str, bool], ...]:
    """Only None is ever left out, so that changing any other default cannot change an old journal's meaning."""
    return tuple((field.name, field.default is not None) for field in fields(cls))


def _plain(value: Any) -> object:
    cls: type = type(value)
    if is_dataclass(cls):
        return {name: item for name, always in _layout(cls) if (item := getattr(value, name)) is not None or always}
    if isinstance(value, complex):
        return f"{float(value.real)!r}{float(value.imag):+}j"
    if isinstance(value, frozenset | set):
        return sorted(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "item"):  # a NumPy scalar
        return value.item()
    raise TypeError(f"{cls.__name__} has no stored form")


to_json = json.JSONEncoder(default=_plain, separators=(",", ":"), check_circular=False).encode
