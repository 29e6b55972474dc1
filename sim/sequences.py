"""When each relay's present reclosing sequence began."""

import math
from collections.abc import Iterable

_SLOWEST_CURVE_S = 3.0  # a trip this soon after a reclose looks like a delayed shot on the same fault
_LONGEST_DEAD_S = 5.0


class ReclosingSequences:
    def __init__(self) -> None:
        self._trips: dict[str, tuple[float, float]] = {}
        """The first of each sequence, and the last."""
        self._closed_at: dict[str, float] = {}

    def on_closed(self, switches: Iterable[str], at: float) -> None:
        self._closed_at |= dict.fromkeys(switches, at)

    def on_trip(self, relay: str, at: float) -> float:
        """When its sequence began."""
        first_at, last_at = self._trips.get(relay, (at, -math.inf))
        closed_at = self._closed_at.get(relay, -math.inf)
        goes_on = last_at <= closed_at < last_at + _LONGEST_DEAD_S and at < closed_at + _SLOWEST_CURVE_S
        self._trips[relay] = first_at if goes_on else at, at
        return self._trips[relay][0]
