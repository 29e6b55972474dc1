"""Application messages, one information object at a time, and their time tags."""

import struct
from datetime import datetime, timedelta, tzinfo
from enum import IntEnum
from typing import Any, NamedTuple

from hat.drivers.iec60870.encodings import iec104 as coding

from ..field.stations.points import DOUBLE, OFF, ON, Sample, StationWrite, Value

INTERROGATION, END_OF_INITIALISATION = 100, 70
WHOLE_STATION = 20
HEADER_BYTES = 6

MONITORED = {"single": (1, 30), DOUBLE: (3, 31), "step": (5, 32)}
MONITORED |= {"normalized": (9, 34), "scaled": (11, 35), "float": (13, 36)}
COMMANDED = {"single": (45, 58), DOUBLE: (46, 59), "normalized": (48, 61), "scaled": (49, 62), "float": (50, 63)}
"""Each table's type of message: plain, and with a time tag."""
MONITORED_TABLES = {kind: table for table, kinds in MONITORED.items() for kind in kinds} | {21: "normalized"}
COMMANDED_TABLES = {kind: table for table, kinds in COMMANDED.items() for kind in kinds}

_ADDRESS_BYTES = 3
_LARGEST = 249
_SEQUENCE, _COUNT = 0x80, 0x7F
_ENCODER = coding.Encoder()


class TransmissionCause(IntEnum):
    SPONTANEOUS = 3
    ACTIVATION = 6
    CONFIRMATION = 7
    DEACTIVATION = 8
    DEACTIVATION_CONFIRMATION = 9
    TERMINATION = 10
    INTERROGATED = 20
    UNKNOWN_TYPE = 44
    UNKNOWN_CAUSE = 45
    UNKNOWN_COMMON_ADDRESS = 46
    UNKNOWN_OBJECT_ADDRESS = 47


class AsduHeader(NamedTuple):
    kind: int
    cause: int
    station: int
    negative: bool = False
    test: bool = False
    originator: int = 0

    @property
    def refusal(self) -> str | None:
        if TransmissionCause.UNKNOWN_TYPE <= self.cause <= TransmissionCause.UNKNOWN_OBJECT_ADDRESS:
            return f"it answers {TransmissionCause(self.cause).name.lower().replace('_', ' ')}"
        return "its confirmation is negative" if self.negative else None


class Information(NamedTuple):
    address: int
    element: Any
    time: Any = None


def header_of(asdu: bytes) -> AsduHeader:
    """Raises ValueError."""
    if len(asdu) < HEADER_BYTES:
        raise ValueError("it is cut short")
    kind, _, cause, originator, station = struct.unpack_from("<BBBBH", asdu)
    return AsduHeader(kind, cause & 0x3F, station, bool(cause & 0x40), bool(cause & 0x80), originator)


def mirrored(asdu: bytes, cause: TransmissionCause, *, negative: bool = False) -> bytes:
    """A request, as its own answer."""
    return asdu[:2] + bytes([cause | 0x40 * negative | asdu[2] & 0x80]) + asdu[3:]


def objects_of(asdu: bytes) -> list[Information]:
    """Raises ValueError unless its length is exactly that of its objects.

    The library gives a sequence one time tag, where the standard gives each object its own, and so reads a time as
    the next switch's position. It is therefore handed one object at a time.
    """
    count, body = asdu[1] & _COUNT, asdu[HEADER_BYTES:]
    first = int.from_bytes(body[:_ADDRESS_BYTES], "little") if asdu[1] & _SEQUENCE else None
    body = body if first is None else body[_ADDRESS_BYTES:]
    if not count or not body or len(body) % count:
        raise ValueError("its length does not fit its count")
    size, found = len(body) // count, []
    for place in range(count):
        try:
            address = b"" if first is None else (first + place).to_bytes(_ADDRESS_BYTES, "little")
            one = asdu[:1] + b"\x01" + asdu[2:HEADER_BYTES] + address + body[place * size : (place + 1) * size]
            decoded, rest = _ENCODER.decode_asdu(one)
        except (IndexError, OverflowError, struct.error, coding.AsduTypeError) as error:
            raise ValueError(str(error)) from None
        if rest:
            raise ValueError("its length does not fit its type")
        (information,) = decoded.ios
        found.append(Information(information.address, information.elements[0], information.time))
    return found


def messages(header: AsduHeader, objects: list[Information]) -> list[bytes]:
    """As few as hold them. None is a sequence."""
    cause = coding.Cause(header.cause, header.negative, header.test, header.originator)
    packed: list[bytearray] = []
    for address, element, time in objects:
        asdu = coding.ASDU(coding.AsduType(header.kind), cause, header.station, [coding.IO(address, [element], time)])
        one = _ENCODER.encode_asdu(asdu)
        if packed and len(packed[-1]) + len(one) - HEADER_BYTES <= _LARGEST:
            packed[-1][1] += 1
            packed[-1] += one[HEADER_BYTES:]
        else:
            packed.append(bytearray(one))
    return [bytes(asdu) for asdu in packed]


def interrogation(station: int, originator: int) -> bytes:
    header = AsduHeader(INTERROGATION, TransmissionCause.ACTIVATION, station, originator=originator)
    return messages(header, [Information(0, coding.IoElement_C_IC_NA(WHOLE_STATION))])[0]


def sample_of(table: str, information: Information, zone: tzinfo) -> Sample:
    element = information.element
    is_bad = any(getattr(element, "quality", ())) or getattr(element.value, "transient", False)
    return Sample((table, information.address), None if is_bad else _plain(element), seconds_of(information.time, zone))


def write_of(table: str, information: Information) -> StationWrite:
    element, key = information.element, (table, information.address)
    if table == "single":
        return StationWrite(key, "on" if _plain(element) else "off", select=element.select)
    if table == DOUBLE:
        return StationWrite(key, {ON: "on", OFF: "off"}.get(int(_plain(element)), ""), select=element.select)
    return StationWrite(key, value=_plain(element), select=element.select)


def monitored(kind: int, sample: Sample, time: Any = None) -> Information:
    (table, address), value, _ = sample
    held = _held_in_range(table, value or 0)
    marks = value is None, False, False, False
    is_bit = table in ("single", DOUBLE)
    quality = coding.IndicationQuality(*marks) if is_bit else coding.MeasurementQuality(*marks, held != (value or 0))
    return Information(int(address), _element_type(kind)(_typed(table, held), quality), time)


def commanded(kind: int, write: StationWrite, time: Any = None) -> Information:
    """Raises ValueError for a value that its point cannot hold."""
    table, address = write.key
    if write.code:
        on = write.code == "on"
        value = _typed(table, on if table == "single" else ON if on else OFF)
        return Information(int(address), _element_type(kind)(value, write.select, write.qualifier), time)
    if _held_in_range(table, write.value or 0) != (write.value or 0):
        raise ValueError(f"{write.value} does not fit a {table} value")
    return Information(int(address), _element_type(kind)(_typed(table, float(write.value or 0)), write.select), time)


def seconds_of(time: Any, zone: tzinfo) -> float | None:
    """Unix time. None for no tag, one that is marked invalid, or a date that does not exist."""
    if time is None or time.invalid:
        return None
    try:
        # In the hour that the end of summer time repeats, the tag's own mark says which it is.
        date = 2000 + time.years, time.months, time.day_of_month
        minute = datetime(*date, time.hours, time.minutes, tzinfo=zone, fold=0 if time.summer_time else 1)
    except ValueError:
        return None
    return minute.timestamp() + float(time.milliseconds) / 1000


def tag_of(seconds: float, zone: tzinfo) -> Any:
    at = datetime.fromtimestamp(seconds, zone)
    return coding.Time(
        size=coding.TimeSize.SEVEN,
        milliseconds=1000 * at.second + at.microsecond // 1000,
        invalid=False,
        substituted=False,
        minutes=at.minute,
        summer_time=(at.dst() or timedelta()) > timedelta(),
        hours=at.hour,
        day_of_week=at.isoweekday(),
        day_of_month=at.day,
        months=at.month,
        years=at.year % 100,
    )


def _plain(element: Any) -> float:
    value: float = element.value.value
    return float(f"{value:.7g}") if isinstance(value, float) else value  # so that 0.3 comes back as 0.3


def _element_type(kind: int) -> Any:
    return getattr(coding, f"IoElement_{coding.AsduType(kind).name}")


def _held_in_range(table: str, value: Value) -> float:
    lowest, highest = {"step": (-64, 63), "scaled": (-32768, 32767), "normalized": (-1, 1)}.get(table, (-3e38, 3e38))
    return min(max(float(value), lowest), highest)


def _typed(table: str, value: float) -> Any:
    match table:
        case "single":
            return coding.SingleValue(int(value))
        case "double":
            return coding.DoubleValue(int(value))
        case "step":
            return coding.StepPositionValue(round(value), False)
        case "scaled":
            return coding.ScaledValue(round(value))
        case "normalized":
            return coding.NormalizedValue(value)
    return coding.FloatingValue(value)
