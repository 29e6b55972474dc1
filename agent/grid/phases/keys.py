"""The network file's keys that describe phases. Any one of them makes a network unbalanced."""

from statistics import fmean
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from ..keys import Element, Id, Kilovolts, NonNegative, Number, PerUnit, Positive, Seconds

PHASE_KEYS = frozenset(
    {
        *("phases", "to_phases", "connection", "to_connection", "centre_tap", "single_pole", "control", "response"),
        *("r0_ohm", "x0_ohm", "r_matrix_ohm", "x_matrix_ohm", "b_matrix_us", "impedance", "angle_deg", "earthing"),
    }
)
PHASES = "abc"
NEUTRAL = "n"
NODE_NUMBERS = {"a": 1, "b": 2, "c": 3, NEUTRAL: 4}


def _distinct_conductors(letters: str) -> str:
    if not letters or len(set(letters)) < len(letters) or not set(letters) <= NODE_NUMBERS.keys():
        raise ValueError("should be some of the letters a, b, c and n, each once")
    return letters


Phases = Annotated[str, AfterValidator(_distinct_conductors)]
Phase = Literal["a", "b", "c"]
Connection = Literal["wye", "delta"]
Matrix = Annotated[tuple[tuple[Number, ...], ...], Field(min_length=1, max_length=4)]


def positive_sequence(matrix: Any) -> float:
    """Of a matrix that is not yet validated. The planner's guesses and the fault currents use it."""
    try:
        own = [row[place] for place, row in enumerate(matrix)]
        mutual = [value for place, row in enumerate(matrix) for value in row[:place]]
        return min(max(fmean(own) - fmean(mutual or [0.0]), 0.0), 1e12)
    except (TypeError, ValueError, LookupError, OverflowError):
        return 0.0  # the matrix's own validation says what is wrong


class Impedance(Element):
    r_ohm: NonNegative = 0.0
    x_ohm: Number = 0.0


class SourceImpedance(Impedance):
    r0_ohm: NonNegative | None = None
    """Zero-sequence resistance. Default: r_ohm."""
    x0_ohm: Number | None = None
    """Zero-sequence reactance. Default: x_ohm."""


class CentreTap(Element):
    """The short-circuit voltage between the two legs, on the transformer's `s_kva`."""

    uk_percent: Positive
    ur_percent: NonNegative = 0.0


class VoltageResponse(Element):
    """How a load follows its voltage, besides its shares of constant impedance and current."""

    kv: Kilovolts | None = None
    """The voltage across each of its legs at which it draws its stated power. Default: the nominal one."""
    p_exponent: Annotated[float, Field(strict=True, ge=-10, le=10)] = 0.0
    """Its real power goes with this power of the voltage."""
    q_exponent: Annotated[float, Field(strict=True, ge=-10, le=10)] = 0.0
    v_min_pu: Annotated[float, Field(strict=True, gt=0.5, le=2)] = 0.6
    """Below it the current falls, to that of the rated impedance at half the voltage."""
    v_max_pu: PerUnit = 2.0
    """Above it the load is an impedance."""


class TapControl(Element):
    """A voltage relay. It moves the tap until its voltage is within the band."""

    v_pu: Annotated[float, Field(strict=True, ge=0.5, le=1.5)]
    """The middle of the band, as a share of the nominal voltage across the winding."""
    band_pu: Annotated[float, Field(strict=True, gt=0, le=0.5)]
    """The band's whole width."""
    r_ohm: Number = 0.0
    """Line-drop compensation, in primary ohms."""
    x_ohm: Number = 0.0
    phase: Phase | None = None
    """The one that it senses. Default: the first."""
    side: Literal["from", "to"] = "to"
    """Where it senses."""
    bus: Id | None = None
    """A remote bus that it senses instead."""
    delay_s: Seconds = 30.0
    reverse: Literal["ignore", "regulate", "neutral"] = "ignore"
    """What it does when power flows backwards: the same, regulate its other side, or go to the neutral tap."""
    reverse_kw: NonNegative = 0.0
    """How much backward power that takes."""
    reverse_v_pu: Annotated[float, Field(strict=True, ge=0.5, le=1.5)] | None = None
    """Default: v_pu. There is no line-drop compensation in reverse."""
    reverse_band_pu: Annotated[float, Field(strict=True, gt=0, le=0.5)] | None = None
    """Default: band_pu."""


class CapacitorControl(Element):
    """It switches a step in past `on`, and out past `off`."""

    senses: Literal["v_pu", "kvar", "i_a"]
    on: Number
    off: Number
    line: Id | None = None
    """Where it senses: the flow into this line at `bus`. A voltage needs no line."""
    bus: Id | None = None
    """Default: the capacitor's."""
    phase: Phase | None = None
    """Of a voltage or a current. Default: the first."""
    v_min_pu: PerUnit | None = None
    """Below it a step goes in, whatever else it senses."""
    v_max_pu: PerUnit | None = None
    """Above it a step goes out."""
    delay_s: Seconds = 60.0
