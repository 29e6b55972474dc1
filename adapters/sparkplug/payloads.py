"""Sparkplug's payload. The schema is built from the specification's field numbers, with only the fields in use."""

import math
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from ..field.stations.points import Value, as_text

NAMESPACE = "spBv1.0"
REBIRTH, SESSION_NUMBER = "Node Control/Rebirth", "bdSeq"
SEQUENCE_MODULUS = 256
INT64, FLOAT, DOUBLE, BOOLEAN, STRING, TEXT, TEMPLATE = 4, 9, 10, 11, 12, 14, 19

_SIGNED_BITS = {1: 8, 2: 16, 3: 32, INT64: 64}
_UNSIGNED_BITS = {5: 8, 6: 16, 7: 32, 8: 64}
_GOOD = 192
_SCHEMA = {
    "Payload": "timestamp:uint64=1 metrics:Metric*=2 seq:uint64=3",
    "Metric": (
        "name:string=1 alias:uint64=2 timestamp:uint64=3 datatype:uint32=4 is_historical:bool=5 is_null:bool=7 "
        "properties:Properties=9 int_value:uint32=10 long_value:uint64=11 float_value:float=12 double_value:double=13 "
        "boolean_value:bool=14 string_value:string=15 template_value:Template=18"
    ),
    "Properties": "keys:string*=1 values:Property*=2",
    "Property": "type:uint32=1 is_null:bool=2 int_value:uint32=3 long_value:uint64=4",
    "Template": "metrics:Metric*=2 template_ref:string=4 is_definition:bool=5",
}
_VALUE_FIELDS = ("int_value", "long_value", "float_value", "double_value", "boolean_value", "string_value")


def _payload_type() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", package="sparkplug", syntax="proto2")
    kinds = descriptor_pb2.FieldDescriptorProto
    for name, fields in _SCHEMA.items():
        message = file.message_type.add(name=name)
        for field, kind, number in (text.replace("=", ":").split(":") for text in fields.split()):
            label, kind = kinds.LABEL_REPEATED if kind.endswith("*") else kinds.LABEL_OPTIONAL, kind.rstrip("*")
            added = message.field.add(name=field, number=int(number), label=label)
            if kind in _SCHEMA:
                added.type, added.type_name = kinds.TYPE_MESSAGE, f".sparkplug.{kind}"
            else:
                added.type = getattr(kinds, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("sparkplug.Payload"))


Payload = _payload_type()


class Metric(NamedTuple):
    """As a birth declares it."""

    name: str
    datatype: int
    alias: int | None = None
    within: "Metric | None" = None
    """The instance of a template that it is a member of."""
    template: str = ""
    """For an instance, the name of its template."""

    @property
    def path(self) -> str:
        return f"{self.within.path}/{self.name}" if self.within else self.name


def decode(data: bytes) -> Any:
    """Raises ValueError."""
    try:
        return Payload.FromString(data)
    except DecodeError:
        raise ValueError("it is not a Sparkplug payload") from None


def encode(values: Iterable[tuple[Metric, Value | None]], seq: int | None = None, *, birth: bool = False) -> bytes:
    """Raises ValueError for a value that its metric cannot hold."""
    payload = Payload(timestamp=round(1000 * time.time()), seq=seq)
    for metric, value in values:
        _set_value(_added(payload, metric, birth), metric.datatype, value)
    return bytes(payload.SerializeToString())


def declared(metrics: Iterable[Any], within: Metric | None = None) -> Iterator[tuple[Metric, Any]]:
    """Each metric of a birth, with the members of its templates."""
    for raw in metrics:
        if isinstance(raw.name, str) and not raw.template_value.is_definition:
            alias = raw.alias if raw.HasField("alias") and not within else None
            metric = Metric(raw.name, raw.datatype, alias, within, str(raw.template_value.template_ref))
            yield metric, raw
            yield from declared(raw.template_value.metrics, metric)


def value_of(raw: Any, datatype: int) -> Value | None:
    """None if it is null, or its quality is not good. `datatype` is the birth's, as later messages may have none."""
    field = next((field for field in _VALUE_FIELDS if raw.HasField(field)), None)
    if raw.is_null or field is None or not is_good(raw):
        return None
    value = getattr(raw, field)
    if isinstance(value, int) and (bits := _SIGNED_BITS.get(datatype)):  # a signed number travels as unsigned
        return int((value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1))
    if field == "float_value":
        return float(f"{value:.7g}")  # so that 0.3 comes back as 0.3
    return value if isinstance(value, int | float | str) else None


def is_good(raw: Any) -> bool:
    qualities = (
        value for key, value in zip(raw.properties.keys, raw.properties.values, strict=False) if key == "Quality"
    )
    return all(quality.is_null or (quality.int_value or quality.long_value) == _GOOD for quality in qualities)


def _added(payload: Any, metric: Metric, birth: bool) -> Any:
    parent = _added(payload, metric.within, birth).template_value if metric.within else payload
    # Some edge nodes read a metric with no datatype as null.
    raw = parent.metrics.add(alias=metric.alias, datatype=metric.datatype, timestamp=payload.timestamp)
    if birth or metric.alias is None:
        raw.name = metric.name
    if metric.datatype == TEMPLATE:
        raw.template_value.template_ref, raw.template_value.is_definition = metric.template, False
    return raw


def _set_value(raw: Any, datatype: int, value: Value | None) -> None:
    bits = _SIGNED_BITS.get(datatype) or _UNSIGNED_BITS.get(datatype)
    if value is None:
        raw.is_null = True
    elif datatype in (STRING, TEXT):
        raw.string_value = value if isinstance(value, str) else as_text(value)
    elif isinstance(value, str) or not math.isfinite(value):
        raise ValueError(f"its metric is not one for {value!r}")
    elif datatype == BOOLEAN and value in (0, 1):
        raw.boolean_value = bool(value)
    elif datatype in (FLOAT, DOUBLE):
        setattr(raw, "float_value" if datatype == FLOAT else "double_value", value)
    elif bits and 0 <= round(value) + (2 ** (bits - 1) if datatype in _SIGNED_BITS else 0) < 2**bits:
        setattr(raw, "long_value" if bits == 64 else "int_value", round(value) % 2 ** max(bits, 32))
    else:
        raise ValueError(f"{value:g} does not fit its metric's type")
