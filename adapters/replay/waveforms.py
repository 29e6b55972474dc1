"""A COMTRADE record's files, read with the `comtrade` package and checked where it is lenient."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ...agent.errors import InputError
from ..files.text import decode, read_bytes
from .mapping import SiteMapping

SUFFIXES = (".cfg", ".cff")
_MOST_CHANNELS = 10_000
_SAMPLE_BYTES = {"BINARY": 2, "BINARY32": 4, "FLOAT32": 4}
_AMPERES = {"a": 1.0, "ka": 1000.0}
_SECTION = re.compile(rb"^--- *file type: *(\w+)[^\n]*---[ \r]*\n", re.IGNORECASE | re.MULTILINE)
_DERIVED = re.compile(r"mag|ang|rms|diff|bias|rest", re.IGNORECASE)
_RESIDUAL = re.compile(r"3?i_?[0ong]\b|3i0|res|neut|earth|gnd", re.IGNORECASE)


@dataclass(frozen=True)
class Waveforms:
    station: str
    recorder: str
    start: float
    cycle_s: float
    times_s: NDArray[np.float64]
    phase_currents_a: dict[str, NDArray[np.float64]]
    """Primary amperes."""
    rated_a: float | None
    """Of the current transformers, where the record says."""
    status: dict[str, NDArray[np.bool_]]


def read_waveforms(path: Path, mapping: SiteMapping) -> Waveforms:
    import comtrade

    header, samples = _sections(path)
    text = decode(header, str(path), mapping.encoding)
    record = comtrade.Comtrade(ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True)
    try:
        if any(int(count) > _MOST_CHANNELS for count in re.findall(r"\d+", text.split("\n")[1])):
            raise InputError(str(path), f"line 2: more channels than the limit of {_MOST_CHANNELS:,}")
        layout = comtrade.Cfg(ignore_warnings=True)
        layout.read(text)
        binary = layout.ft.upper() in _SAMPLE_BYTES
        body = samples if binary else decode(samples, f"{path}, its samples", "latin-1").strip()
        # The package pads a short file with zeros, which would read as a breaker opening.
        row_bytes = (
            8 + layout.analog_count * _SAMPLE_BYTES.get(layout.ft.upper(), 0) + 2 * math.ceil(layout.status_count / 16)
        )
        found, stated = len(body) // row_bytes if binary else len(body.splitlines()), layout.sample_rates[-1][1]
        if not 0 < stated <= found:
            raise InputError(str(path), f"it states {stated:,} samples, and there are {found:,}; it may be cut short")
        with np.errstate(all="raise"):
            record.read(text, body)
    except InputError:
        raise
    except (ValueError, IndexError, TypeError, ArithmeticError, comtrade.ComtradeError) as error:
        raise InputError(str(path), f"is not a sound COMTRADE record: {error}") from None
    currents, ratings_a = {}, []
    for channel, values in zip(record.cfg.analog_channels, record.analog, strict=True):
        name, scale = channel.name.strip(), _AMPERES.get(channel.uu.strip().lower())
        residual = channel.ph.strip().upper() in ("N", "G") or _RESIDUAL.search(name)
        if scale and not residual and not _DERIVED.search(name):
            ratio = (
                channel.primary / channel.secondary if channel.pors.strip().upper() == "S" and channel.secondary else 1
            )
            ratings_a += [channel.primary * scale] if channel.primary > channel.secondary > 0 else []
            currents[name] = np.nan_to_num(np.asarray(values, dtype=float), posinf=0, neginf=0) * scale * ratio
    status = {
        name.strip(): np.asarray(bits) != 0 for name, bits in zip(record.status_channel_ids, record.status, strict=True)
    }
    times_s = np.asarray(record.time, dtype=float)
    if not np.isfinite(times_s).all() or (np.diff(times_s) < 0).any() or np.abs(times_s).max() > 86_400:
        raise InputError(str(path), "its samples' times do not run forward, or span more than a day")
    start = _start(path, record.start_timestamp, text if record.rev_year == "2013" else "", mapping)
    cycle_s = 1 / record.frequency if 1 <= record.frequency <= 1000 else 0.02
    station, recorder = record.station_name.strip(), record.rec_dev_id.strip()
    return Waveforms(station, recorder, start, cycle_s, times_s, currents, max(ratings_a, default=None), status)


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
        raise InputError(str(path), "is not a sound COMTRADE record: it needs a CFG and a DAT section")
    return sections[b"CFG"], sections[b"DAT"]


def _start(path: Path, stamp: datetime, text_of_2013: str, mapping: SiteMapping) -> float:
    if stamp.year < 100:  # the 1991 revision has two-digit years, and a missing date reads as year 1
        if stamp.year == stamp.month == stamp.day == 1:
            raise InputError(str(path), "it has no date")
        stamp = stamp.replace(year=stamp.year + (2000 if stamp.year < 70 else 1900))
    zone: tzinfo = ZoneInfo(mapping.timezone) if mapping.timezone else UTC
    lines = text_of_2013.strip().split("\n")
    if len(lines) > 1 and (code := re.fullmatch(r"([+-]?)(\d\d?)(?:h(\d\d))?\s*,[^,]*", lines[-2].strip())):
        offset = int(f"{code[1]}1") * timedelta(hours=int(code[2]), minutes=int(code[3] or 0))
        return stamp.replace(tzinfo=UTC).timestamp() - offset.total_seconds()
    return stamp.replace(tzinfo=zone).timestamp()
