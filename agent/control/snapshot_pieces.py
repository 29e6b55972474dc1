"""A snapshot's JSON, a little at a time, so that events need not wait while a large network's is written.

The switches' records, the loads, the outages and the incidents grow with the network. They are copied cheaply at once,
and are written out later.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from itertools import islice
from secrets import token_hex
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import PydanticSerializationError, to_json, to_jsonable_python

from . import snapshot
from .incidents.incident import Incident, PlanInHand, PlanRequest
from .settings import ControlSettings
from .state import MachineState
from .telemetry.copies import SwitchRecordsCopy

_RECORDS_A_PIECE, _ENTRIES_A_PIECE = 40, 400
_INCIDENT = TypeAdapter(Incident)


def in_pieces(
    state: MachineState, switches: SwitchRecordsCopy, layout: str, settings: ControlSettings
) -> Iterator[bytes]:
    later: list[Iterator[bytes]] = []
    gap = token_hex(16)  # which no user's text can be

    def left_out(pieces: Iterator[bytes]) -> str:
        later.append(pieces)
        return f"{gap}{len(later) - 1}{gap}"

    telemetry, demand, supply = state.telemetry, state.demand, state.supply
    small = replace(
        state,
        telemetry=replace(telemetry, switches={}),
        demand=replace(demand, estimates=[replace(estimate, load_kva={}) for estimate in demand.estimates]),
        supply=replace(supply, outages={}, back_since={}, changed_at={}),
        incidents=replace(state.incidents, open=[]),
    )
    outline = snapshot.dump(small, layout, settings)
    memory = outline["memory"]
    memory["telemetry"]["switches"] = left_out(_as_object(switches, _RECORDS_A_PIECE))
    for written, estimate in zip(memory["demand"]["estimates"], demand.estimates, strict=True):
        written["load_kva"] = left_out(_copied(estimate.load_kva))
    for name in ("outages", "back_since", "changed_at"):
        memory["supply"][name] = left_out(_copied(getattr(supply, name)))
    memory["incidents"]["open"] = [left_out(_incident(_as_it_stands(each))) for each in state.incidents.open]
    return _filled(outline, gap, later)


def _filled(outline: object, gap: str, later: list[Iterator[bytes]]) -> Iterator[bytes]:
    text = json.dumps(outline, separators=(",", ":")).replace(f'"{gap}', gap).replace(f'{gap}"', gap)
    for index, part in enumerate(text.split(gap)):
        yield from later[int(part)] if index % 2 else [part.encode()]


def _copied(entries: Mapping[Any, object]) -> Iterator[bytes]:
    """Its values are never changed in place."""
    return _as_object(dict(entries).items(), _ENTRIES_A_PIECE)


def _as_it_stands(value: Any) -> Any:
    """A copy of all in it that can change."""
    if isinstance(value, list):
        return list(map(_as_it_stands, value))
    if isinstance(value, set | dict):  # an incident's hold only names and numbers
        return value.copy()
    if isinstance(value, Incident | PlanInHand | PlanRequest):
        return replace(value, **{field.name: _as_it_stands(getattr(value, field.name)) for field in fields(value)})
    return value


def _incident(incident: Incident) -> Iterator[bytes]:
    yield _json(_INCIDENT.dump_python(incident, mode="json"))


def _as_object(entries: Iterable[tuple[Any, Any]], size: int) -> Iterator[bytes]:
    left, lead = iter(entries), b""
    yield b"{"
    while some := dict(islice(left, size)):
        yield lead + _json(some)[1:-1]
        lead = b","
    yield b"}"


def _json(value: object) -> bytes:
    try:
        return to_json(value)
    except PydanticSerializationError:  # text that is no Unicode, which only an escape can hold
        return json.dumps(to_jsonable_python(value)).encode()
