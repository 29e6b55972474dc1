"""The agent's own time: Unix seconds that never go backwards, whatever is done to the system clock."""

import time
from collections.abc import Callable

_SLEW = 0.02  # the most by which a timeout can be off while the clock catches up
_STEP_S = 60.0


class Clock:
    def __init__(
        self,
        not_before: float = 0.0,
        *,
        wall: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._wall = wall
        self._monotonic = monotonic
        self._base = max(wall(), not_before)
        self._since = monotonic()
        self._rate = 1.0

    def now(self) -> float:
        return self._base + (self._monotonic() - self._since) * self._rate

    def lag_s(self) -> float:
        """How far the system clock is ahead. Add it to a time that devices will compare with their own."""
        return self._wall() - self.now()

    def follow_wall(self, *, may_step: bool) -> None:
        """Call about once a second. A step makes every report look old, so allow it only while nothing is going on."""
        monotonic = self._monotonic()
        self._base += (monotonic - self._since) * self._rate
        self._since = monotonic
        lag_s = self._wall() - self._base
        if may_step and lag_s > _STEP_S:
            self._base += lag_s
            lag_s = 0.0
        self._rate = 1 + max(-_SLEW, min(lag_s / 10, _SLEW))
