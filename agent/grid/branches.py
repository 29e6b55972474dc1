"""Lines, transformers and regulators as one per-unit circuit, on a 1 MVA base."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from .network import Line, Regulator, Tap, Transformer

BASE_KVA = 1000.0
_LEAST_IMPEDANCE_PU = 1e-7  # a power flow cannot take none at all


def base_a(kv: float) -> float:
    return BASE_KVA / (math.sqrt(3) * kv)


@dataclass(frozen=True, slots=True)
class Branch:
    """A pi section with an ideal transformer at each end: it sees each node's voltage over that end's ratio."""

    id: str
    kind: str
    ends: tuple[int, int]
    z_pu: complex
    y_pu: complex
    """Shunt admittance, half at each end."""
    i_max_pu: tuple[float, float]
    """At each end, on that node's base. Infinite with no rating."""
    rated_ratios: tuple[float, float] = (1.0, 1.0)
    tap: Tap | None = None
    shift_deg: float = 0.0
    steps_down: bool = True

    def ratios(self, taps: Mapping[str, Any]) -> tuple[Any, Any]:
        """A position may be an array, and then so is its end's ratio."""
        if self.tap is None:
            return self.rated_ratios
        near, far = self.rated_ratios
        moved = self.tap.ratio(taps.get(self.id, self.tap.position))
        return (near * moved, far) if self.tap.side == "from" else (near, far * moved)


def cores(transformer: Transformer) -> int:
    """How many single-phase units it is made of."""
    count = len((transformer.phases or "abc").replace("n", ""))
    return 1 if count == 2 and transformer.connection == "delta" else count


def compile_branch(span: Line | Transformer | Regulator, ends: tuple[int, int], kv: tuple[float, float]) -> Branch:
    if isinstance(span, Transformer):
        return _transformer(span, ends, kv)
    base_ohm = kv[0] ** 2 * 1000 / BASE_KVA
    z_pu = complex(span.r_ohm, span.x_ohm) / base_ohm
    if abs(z_pu) < _LEAST_IMPEDANCE_PU:
        z_pu = z_pu / abs(z_pu) * _LEAST_IMPEDANCE_PU if z_pu else 1j * _LEAST_IMPEDANCE_PU
    limits = _at_both_ends((span.i_max_a or math.inf) / base_a(kv[0]))
    if isinstance(span, Regulator):
        return Branch(span.id, "regulator", ends, z_pu, 0j, limits, tap=_tap_of(span))
    return Branch(span.id, "line", ends, z_pu, complex(span.g_us, span.b_us) * 1e-6 * base_ohm or 0j, limits)


@lru_cache(maxsize=1024)
def _at_both_ends(limit: float) -> tuple[float, float]:
    """Lines of one rating share it."""
    return limit, limit


def _tap_of(span: Transformer | Regulator) -> Tap | None:
    return span.tap.model_copy(update={"controllable": False}) if span.tap and span.control else span.tap


def _transformer(span: Transformer, ends: tuple[int, int], kv: tuple[float, float]) -> Branch:
    """One of fewer than three cores counts as the whole bank that such cores would make."""
    base_kva = BASE_KVA * (cores(span) / 3)
    size = span.s_kva / base_kva
    z_pu = complex(span.ur_percent, math.sqrt(span.uk_percent**2 - span.ur_percent**2)) / 100 / size
    g_pu = span.no_load_kw / base_kva
    b_pu = -math.sqrt(max((span.i0_percent / 100 * size) ** 2 - g_pu**2, 0.0))
    ratios = (span.from_kv or kv[0]) / kv[0], (span.to_kv or kv[1]) / kv[1]
    limit = (span.s_max_kva or span.s_kva) / base_kva
    limits = limit / ratios[0], limit / ratios[1]
    gearing = ratios, _tap_of(span), span.shift_deg, kv[0] >= kv[1]
    return Branch(span.id, "transformer", ends, z_pu, complex(g_pu, b_pu), limits, *gearing)
