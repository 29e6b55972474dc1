"""The units that a header, a cell or a channel may state, and how each is spelt."""

import re
import unicodedata
from collections.abc import Mapping

Units = Mapping[str, float]
"""By `unit_key` of each spelling: how many of our own unit it is. Our own comes first."""


def word_key(name: object) -> str:
    """Equal for `p_kw`, `P (kW)` and `P kW`."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def unit_key(name: object) -> str:
    """As `word_key`, but the signs that are units count."""
    return word_key(unicodedata.normalize("NFKC", str(name)).replace("%", "percent").replace("°", "deg"))


def _spelt(sizes: Mapping[str, float]) -> Units:
    return {unit_key(spelling): size for spellings, size in sizes.items() for spelling in spellings.split()}


def _per_length(units: Units) -> Units:
    return {
        f"{above}{per}{below}": size / km
        for above, size in units.items()
        for below, km in KILOMETRES.items()
        for per in ("per", "")
    }


KILOWATTS = _spelt({"kW kilowatts": 1, "MW megawatts": 1e3, "W watts": 1e-3})
KILOVARS = _spelt({"kvar kvars": 1, "Mvar Mvars": 1e3, "var vars": 1e-3})
KILOVOLT_AMPERES = _spelt({"kVA": 1, "MVA": 1e3, "VA": 1e-3})
KILOVOLTS = _spelt({"kV": 1, "V volt volts": 1e-3})
AMPERES = _spelt({"A amp amps ampere amperes ampère ampères Arms \u0410": 1, "kA kamps \u043a\u0410": 1e3, "mA": 1e-3})
OHMS = _spelt({"ohm ohms Ω": 1, "mohm mohms mΩ milliohm milliohms": 1e-3})
MICROSIEMENS = _spelt({"uS µS microsiemens": 1, "mS": 1e3, "S siemens": 1e6})
KILOMETRES = _spelt(
    {"km": 1, "m metres meters": 1e-3, "mi mile miles": 1.609344, "ft feet": 3.048e-4, "kft 1000ft": 0.3048}
)
SECONDS = _spelt({"s sec secs seconds": 1, "ms msec": 1e-3, "min mins minutes": 60, "h hours": 3600})
PER_UNIT = _spelt({"pu per-unit": 1, "% pct": 0.01})
_BY_ENDING: dict[str, Units] = {
    "ohm_per_km": _per_length(OHMS),
    "us_per_km": _per_length(MICROSIEMENS),
    "kw": KILOWATTS,
    "kvar": KILOVARS,
    "kva": KILOVOLT_AMPERES,
    "mva": _spelt({"MVA": 1, "kVA": 1e-3}),
    "kv": KILOVOLTS,
    "ka": {spelling: size / 1e3 for spelling, size in AMPERES.items()},
    "a": AMPERES,
    "ohm": OHMS,
    "us": MICROSIEMENS,
    "km": KILOMETRES,
    "s": SECONDS,
    "pu": PER_UNIT,
    "percent": _spelt({"% pct": 1, "pu per-unit": 100}),
    "deg": _spelt({"° degree degrees": 1}),
}
_SPELLINGS = {spelling for units in _BY_ENDING.values() for spelling in units}


def is_unit(text: object) -> bool:
    return unit_key(text) in _SPELLINGS


def split_unit(key: str) -> tuple[str, Units]:
    """One of our own keys as what it measures and the units for that: `p` and kilowatts for `p_kw`."""
    for ending, units in _BY_ENDING.items():
        if f"_{key}".endswith(f"_{ending}"):
            return key.removesuffix(ending).removesuffix("_"), units
    return key, {}


def converted(value: float, size: float) -> float:
    """Without the last digits that a change of unit leaves, as in 150.00000000000003."""
    return value if size == 1 else float(f"{value * size:.13g}")
