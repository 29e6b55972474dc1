"""What a COMTRADE record's channels are: which of them carry a phase's current, and in what amperes."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ..files.units import AMPERES, is_unit, unit_key
from .comtrade_files import ComtradeChannel, Reals, read_comtrade
from .mapping import IGNORE, SiteMapping
from .point_names import words_of

SUFFIXES = (".cfg", ".cff")

_PHASES = {
    name: phase
    for phase, names in {"A": "a l1 1 r", "B": "b l2 2 s y", "C": "c l3 3 t"}.items()
    for name in names.split()
}
_PHASE_CURRENT = re.compile(r"i(a|b|c|l[123]|[123]|r|s|t|y)(?:[wxyz]\d?|rms|mag)?")
_PLAIN_PHASE = re.compile(r"i(?:a|b|c|l[123])")
_NOT_A_PHASE = re.compile(r"3?i[0ong][wxyz]?\d?|ie|ie[en]|isef|isen|isens|ires|ipol|3i[12]|iab|ibc|ica")
_NOT_A_PHASE_BY_WORD = re.compile(r"[neg0]|res|residual|neut|neutral|earth|ground|gnd|sef|zero|pos|neg|seq|sequence")
_COMPUTED = re.compile(r"i?diff|differential|i?bias|irest|irt\d?|iop\d?|restraint?|ang|angle|harm|harmonic|thd|demand")
_MAGNITUDE = re.compile(r"\w*(?:rms|mag)|magnitude")
_OTHER_UNIT = re.compile(r"hz|mv|degrees?|rad|c")
_SIDE_IN_UNIT = re.compile(r"(pri|prim|primary|sec|secondary)$")


@dataclass(frozen=True)
class Current:
    name: str
    phase: str
    """A, B or C. Where the record does not say, the channel's own name."""
    amperes: Reals
    """Primary ones, if `side` is P. A missing sample is NaN."""
    side: str
    """S where they are secondary and there is no ratio, and empty where the record does not say."""
    is_magnitude: bool


@dataclass(frozen=True)
class Waveforms:
    station: str
    recorder: str
    start: float
    cycle_s: float
    times_s: Reals
    currents: list[Current]
    ratio: tuple[float, float] | None
    """The current transformers' primary and secondary figures, where the record says."""
    status: list[tuple[str, NDArray[np.bool_]]]
    passed_over: list[str]
    """The channels that may carry current and are not used, each with the reason."""


def read_waveforms(path: Path, mapping: SiteMapping) -> Waveforms:
    record = read_comtrade(path, mapping.encoding)
    all_words = {word for channel, _ in record.analog for word in words_of(channel.name)}
    currents, ratios, passed_over = [], [], []
    for channel, values in record.analog:
        stated = mapping.points.get(channel.name)
        size, side = _amperes_and_side(channel)
        if stated == IGNORE or (size is None and stated != "i_a" and _measures_something_else(channel)):
            continue
        phase = _phase(channel, all_words)
        if size is None:
            passed_over.append(f"{channel.name!r} (its unit {channel.unit!r} is not known)")
        elif phase is None and stated != "i_a":
            passed_over.append(f"{channel.name!r} (no phase's current)")
        elif not channel.gain or np.isnan(values).all():
            passed_over.append(f"{channel.name!r} (no values)")
        else:
            has_ratio = channel.primary > channel.secondary > 0
            ratios += [(channel.primary, channel.secondary)] * has_ratio
            if side == "S" and has_ratio:
                size, side = size * channel.primary / channel.secondary, "P"
            is_magnitude = any(map(_MAGNITUDE.fullmatch, words_of(channel.name))) and np.nanmin(values) >= 0
            currents.append(Current(channel.name, phase or channel.name, values * size, side, bool(is_magnitude)))
    zone: tzinfo = ZoneInfo(mapping.timezone) if mapping.timezone else UTC
    if record.utc_offset is None:
        start = record.began.replace(tzinfo=zone).timestamp()
    else:
        start = record.began.replace(tzinfo=UTC).timestamp() - record.utc_offset.total_seconds()
    cycle_s = 1 / record.frequency_hz if 1 <= record.frequency_hz <= 1000 else 0.02
    described = _without_copies(currents), max(ratios, default=None), record.status, passed_over
    return Waveforms(record.station, record.recorder, start, cycle_s, record.times_s, *described)


def _amperes_and_side(channel: ComtradeChannel) -> tuple[float | None, str]:
    """The size of its unit, which may also say the side, as in `A sec`."""
    key = unit_key(channel.unit)
    if (side := _SIDE_IN_UNIT.search(key)) and key[: side.start()] in AMPERES:
        return AMPERES[key[: side.start()]], channel.side or side[0][0].upper()
    return AMPERES.get(key), channel.side


def _measures_something_else(channel: ComtradeChannel) -> bool:
    """Plainly so, by both its unit and its name."""
    is_known = is_unit(channel.unit) or _OTHER_UNIT.fullmatch(unit_key(channel.unit))
    words = words_of(channel.name)
    named_as_current = any(map(_PHASE_CURRENT.fullmatch, words)) and not any(map(_COMPUTED.fullmatch, words))
    return bool(is_known) and not named_as_current


def _phase(channel: ComtradeChannel, all_words: set[str]) -> str | None:
    """None for a residual, sequence or computed current. A word that names the current outranks a bay's name."""
    words, stated = words_of(channel.name), channel.phase.casefold()
    if any(map(_COMPUTED.fullmatch, words)) or _NOT_A_PHASE_BY_WORD.fullmatch(stated):
        return None
    joined = [word + after if word == "i" else word for word, after in zip(words, [*words[1:], ""], strict=False)]
    # IN, IS and IT are also words, so IA and IL1 come first.
    for word in sorted(joined, key=lambda word: not _PLAIN_PHASE.fullmatch(word)):
        if _NOT_A_PHASE.fullmatch(word):
            return None
        if named := _PHASE_CURRENT.fullmatch(word):
            return _named_phase(named[1], all_words)
    if stated in _PHASES:
        return _PHASES[stated]
    return None if any(map(_NOT_A_PHASE_BY_WORD.fullmatch, words)) else channel.name


def _named_phase(letters: str, all_words: set[str]) -> str | None:
    """Its neighbours tell: I1 is a sequence current beside IA or I0, and IB is blue beside IR and IY."""
    if letters in ("1", "2") and "i3" not in all_words and not all_words.isdisjoint(("ia", "il1", "i0")):
        return None
    if letters == "r" and "ia" in all_words and all_words.isdisjoint(("iy", "it")):
        return None  # residual
    return "C" if letters == "b" and "iy" in all_words else _PHASES[letters]


def _without_copies(currents: list[Current]) -> list[Current]:
    """A relay may record a phase's magnitude beside its waveform."""
    sampled = {current.phase for current in currents if not current.is_magnitude}
    return [current for current in currents if not current.is_magnitude or current.phase not in sampled]
