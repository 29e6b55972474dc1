"""A COMTRADE record's configuration and samples, revisions 1991 to 2013, as devices really write them."""

import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...agent.errors import InputError, Problem
from ..files.text import decode, read_bytes

Reals = NDArray[np.float64]

_MOST_CHANNELS = 10_000
_UNSOUND = "is not a sound COMTRADE record"
_SECTION = re.compile(rb"^--- *file type: *(\w+)[^\n]*---[ \r]*\n", re.IGNORECASE | re.MULTILINE)
_STAMP = re.compile(r"(\d{1,4})[/.-](\d\d?)[/.-](\d{1,4})[, ]+(\d\d?):(\d\d?):(\d\d?)(?:[.,](\d*))?,*")
_UTC_OFFSET = re.compile(r"([+-]?)(\d\d?)(?:h(\d\d)?)?", re.IGNORECASE)
_BINARY = {"BINARY": ("<i2", -(2**15)), "BINARY32": ("<i4", -(2**31)), "FLOAT32": ("<f4", math.nan)}
"""Each form's type of sample, and the value that marks a missing one."""
_MISSING_IN_TEXT = (99_999, 999_999)
_MISSING_TIME = 0xFFFFFFFF


@dataclass(frozen=True)
class ComtradeChannel:
    name: str
    phase: str
    unit: str
    gain: float
    offset: float
    most: float
    primary: float
    secondary: float
    """With `primary`, its transformer's ratio. Each is 0 where the record does not say."""
    side: str
    """P if its values are primary ones, S if secondary, and empty where the record does not say."""


@dataclass(frozen=True)
class Comtrade:
    station: str
    recorder: str
    frequency_hz: float
    began: datetime
    utc_offset: timedelta | None
    times_s: Reals
    analog: list[tuple[ComtradeChannel, Reals]]
    """A missing sample is NaN."""
    status: list[tuple[str, NDArray[np.bool_]]]


def read_comtrade(path: Path, encoding: str | None) -> Comtrade:
    header, body = _sections(path)
    lines = _Lines(decode(header, str(path), encoding), str(path))
    station, recorder, year = _identity(lines.take("the station's name", 2))
    counts = lines.take("the numbers of channels", 2)
    analog_count, status_count = (_count(lines, counts[1:], letter) for letter in "AD")
    channels = [_channel(lines, lines.take("an analog channel", 7)) for _ in range(analog_count)]
    names = [lines.take("a status channel", 2)[1] for _ in range(status_count)]
    # The frequency and the trigger's time may be blank, which shows by what follows.
    is_blank = "," not in lines.ahead(0) and "," in lines.ahead(1)
    frequency_hz = lines.number("" if is_blank else _only(lines, "the frequency"), "the frequency", 0.0)
    rate_count = int(lines.number(_only(lines, "the number of sampling rates"), "the number of sampling rates"))
    rates = [_rate(lines) for _ in range(max(rate_count, 1))]
    began, tick_s = _stamp(lines, month_first=year == "1991")
    if not lines.ahead(0)[:1].isalpha():
        lines.take("the time of the trigger")
    if (form := _only(lines, "the type of file").upper()) not in ("ASCII", *_BINARY):
        raise lines.error(f"the type of file should be ASCII or one of {', '.join(_BINARY)}, not {form[:20]!r}")
    tick_s *= lines.number(lines.take_if_any()[0], "the time multiplier", 1.0) or 1.0
    zone = _UTC_OFFSET.fullmatch(lines.take_if_any()[0])
    offset = zone and int(f"{zone[1]}1") * timedelta(hours=int(zone[2]), minutes=int(zone[3] or 0))
    samples = _Samples(path, channels, status_count, stated=rates[-1][1])
    ticks, raw, bits = samples.from_text(body) if form == "ASCII" else samples.from_binary(body, *_BINARY[form])
    times_s = _times(path, rates if rate_count else [], ticks * tick_s)
    with np.errstate(all="ignore"):
        values = raw * [channel.gain for channel in channels] + [channel.offset for channel in channels]
    analog = list(zip(channels, np.where(abs(values) < 1e30, values, np.nan).T, strict=True))
    return Comtrade(
        station, recorder, frequency_hz, began, offset, times_s, analog, list(zip(names, bits.T, strict=True))
    )


def _sections(path: Path) -> tuple[bytes, bytes]:
    data = read_bytes(path)
    if path.suffix.lower() == ".cfg":
        beside = sorted(other for other in path.parent.iterdir() if other.name.lower() == f"{path.stem}.dat".lower())
        if not beside:
            raise InputError(str(path), f"its samples are missing: there is no {path.stem}.dat beside it")
        return data, read_bytes(beside[0])
    parts = _SECTION.split(data.removeprefix(b"\xef\xbb\xbf"), maxsplit=4)
    sections = {kind.upper(): body for kind, body in zip(parts[1::2], parts[2::2], strict=True)}
    if not sections.keys() >= {b"CFG", b"DAT"}:
        raise InputError(str(path), f"{_UNSOUND}: it needs a CFG and a DAT section")
    return sections[b"CFG"], sections[b"DAT"]


class _Lines:
    """The configuration's lines that are not blank, one after another. Each error names the line."""

    def __init__(self, text: str, origin: str) -> None:
        self._origin = origin
        self._left = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()][::-1]
        self._number = 0

    def error(self, cause: str) -> InputError:
        return InputError(self._origin, [Problem(f"line {self._number}", f"{_UNSOUND}: {cause}")])

    def ahead(self, skipped: int) -> str:
        return self._left[-1 - skipped][1].strip(" \t,") if len(self._left) > skipped else ""

    def take(self, what: str, least: int = 1) -> list[str]:
        if not self._left:
            raise self.error(f"it ends before {what}")
        if len(fields := self.take_if_any()) < least:
            raise self.error(f"{what} should stand here, in at least {least} fields, not {','.join(fields)[:60]!r}")
        return fields

    def take_if_any(self) -> list[str]:
        self._number, line = self._left.pop() if self._left else (self._number, "")
        return [field.strip().strip('"') for field in line.split(",")]

    def number(self, text: str, what: str, blank: float | None = None) -> float:
        if not text and blank is not None:
            return blank
        if not math.isfinite(value := _number(text)):
            raise self.error(f"{what} should be a number, not {text[:60]!r}")
        return value


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _only(lines: _Lines, what: str) -> str:
    first, *others = lines.take(what)
    if any(others):
        raise lines.error(f"{what} should stand here alone; the numbers of channels in line 2 may be wrong")
    return first


def _identity(fields: list[str]) -> tuple[str, str, str]:
    """A station's name may hold commas."""
    has_year = len(fields) > 2 and re.fullmatch(r"\d{4}|", fields[-1])
    *station, recorder = fields[:-1] if has_year else fields
    return ", ".join(station), recorder, (fields[-1] if has_year else "") or "1991"


def _count(lines: _Lines, fields: list[str], letter: str) -> int:
    text = next((field[:-1] for field in fields if field.upper().endswith(letter)), None)
    if text is None or not text.strip().isdecimal():
        raise lines.error(f"the numbers of channels should be written like 12,8A,4D, and none ends in {letter}")
    if len(text) > 20 or int(text) > _MOST_CHANNELS:
        raise lines.error(f"more channels than the limit of {_MOST_CHANNELS:,}")
    return int(text)


def _channel(lines: _Lines, fields: list[str]) -> ComtradeChannel:
    _, name, phase, _, unit, gain, offset, _, _, most, primary, secondary, side, *more = [*fields, *[""] * 6]
    if any(more):
        raise lines.error(f"the channel {name[:60]!r} has more than 13 fields; a name or a number may hold a comma")
    stated = {"multiplier": gain, "offset": offset, "largest value": most, "primary": primary, "secondary": secondary}
    numbers = (
        lines.number(text, f"the {what} of {name[:60]!r}", None if what == "multiplier" else 0.0)
        for what, text in stated.items()
    )
    a, b, largest, high, low = numbers
    return ComtradeChannel(name, phase, unit, a, b, largest, high, low, side[:1].upper() if side[:1] in "pPsS" else "")


def _rate(lines: _Lines) -> tuple[float, int]:
    rate, last, *_ = lines.take("a sampling rate and its last sample", 2)
    return lines.number(rate, "the sampling rate", 0.0), int(lines.number(last, "the last sample's number"))


def _stamp(lines: _Lines, *, month_first: bool) -> tuple[datetime, float]:
    """With the unit of the samples' own times, which is as fine as this one's."""
    text = ",".join(lines.take("the time of the first sample"))
    if parts := _STAMP.fullmatch(text):
        a, b, c, hour, minute, second = map(int, parts.groups()[:6])
        year, month, day = (a, b, c) if len(parts[1]) == 4 else (c, a, b) if month_first else (c, b, a)
        if month > 12:
            month, day = day, month  # written in the other revision's order
        year += 0 if year >= 100 else 2000 if year < 70 else 1900
        fraction = parts[7] or "0"
        try:
            began = datetime(year, month, day, hour, minute) + timedelta(seconds=second + float(f"0.{fraction}"))
        except (ValueError, OverflowError):
            pass
        else:
            if year >= 1970:
                return began, 1e-9 if len(fraction) > 6 else 1e-6
    raise lines.error(f"it has no date: {text[:60]!r} should be written like 14/03/2025,09:26:53.000000")


@dataclass(frozen=True)
class _Samples:
    """Each reader gives the samples' own times, the analog values before scaling, and the status bits."""

    path: Path
    channels: list[ComtradeChannel]
    status_count: int
    stated: int

    def from_text(self, body: bytes) -> tuple[Reals, Reals, NDArray[np.bool_]]:
        origin, width = f"{self.path}, its samples", 2 + len(self.channels) + self.status_count
        text = decode(body, origin, "latin-1")
        lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t,\x1a\0")]
        self._check_count(len(lines))
        table = np.stack([self._row(origin, number, line, width) for number, line in lines[: self.stated]])
        raw, bits = np.hsplit(table[:, 2:], [len(self.channels)])
        if np.isnan(bits).any():
            number = lines[int(np.isnan(bits).any(axis=1).argmax())][0]
            raise InputError(origin, [Problem(f"line {number}", "a status channel has no value")])
        in_range = abs(raw) <= [channel.most for channel in self.channels]
        return table[:, 1], np.where(np.isin(raw, _MISSING_IN_TEXT) & ~in_range, np.nan, raw), bits != 0

    def _row(self, origin: str, number: int, line: str, width: int) -> Reals:
        fields = [field.strip() for field in line.split(",")]
        cause = f"has {len(fields)} values, and the channels that the record lists make {width}"
        if len(fields) >= width and not any(fields[width:]):
            try:
                return np.array([float(field or "nan") for field in fields[:width]])
            except ValueError:
                cause = f"{next(field for field in fields if field and math.isnan(_number(field)))[:60]!r} is no number"
        raise InputError(origin, [Problem(f"line {number}", cause)])

    def from_binary(self, body: bytes, kind: str, missing: float) -> tuple[Reals, Reals, NDArray[np.bool_]]:
        status_bytes = 2 * math.ceil(self.status_count / 16)
        fields = [("analog", kind, (len(self.channels),)), ("status", "u1", (status_bytes,))]
        layout = np.dtype([("number", "<u4"), ("time", "<u4"), *fields])
        self._check_count(len(body) // layout.itemsize)
        rows = np.frombuffer(body, layout, self.stated)
        # Samples are numbered in turn, so rows of another length show at once.
        in_turn = np.count_nonzero(np.diff(rows["number"].astype(np.int64)) == 1)
        if len(body) != rows.nbytes and 2 * in_turn < len(rows) - 1:
            raise InputError(str(self.path), "its samples do not fit the channels and the type of file that it lists")
        with np.errstate(all="ignore"):
            raw = np.where(rows["analog"] == missing, np.nan, rows["analog"].astype(float))
        bits = np.unpackbits(rows["status"], axis=1, count=self.status_count, bitorder="little")
        return np.where(rows["time"] == _MISSING_TIME, np.nan, rows["time"]), raw, bits != 0

    def _check_count(self, found: int) -> None:
        """Samples that are not there must not read as no current."""
        if not 0 < self.stated <= found:
            cause = f"it states {self.stated:,} samples, and there are {found:,}; it may be cut short"
            raise InputError(str(self.path), cause)


def _times(path: Path, rates: list[tuple[float, int]], stamped_s: Reals) -> Reals:
    """By the sampling rates, or where there is none, by the samples' own times."""
    times_s = stamped_s
    if rates and all(rate > 0 for rate, _ in rates):
        stretch = np.searchsorted([last for _, last in rates], np.arange(2, len(stamped_s) + 1))
        steps_s = np.array([1 / rate for rate, _ in rates])[np.minimum(stretch, len(rates) - 1)]
        times_s = np.concatenate(([0.0], np.cumsum(steps_s)))
    if not np.isfinite(times_s).all() or (np.diff(times_s) < 0).any() or np.abs(times_s).max() > 86_400:
        raise InputError(str(path), "its samples' times are missing, do not run forward, or span more than a day")
    return times_s
