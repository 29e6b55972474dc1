"""What one endpoint proves to need beyond the settings. It has no I/O: it learns from how each request ends."""

import math
import time
from collections.abc import Hashable
from typing import NamedTuple

from .settings import ModbusSettings

_MOST_TIMEOUTS = 4
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 0.4
_ALIKE_S = 0.02
_LAPSES_AFTER_S = 3600.0  # so that one bad moment does not slow an endpoint for good


class Exchange(NamedTuple):
    """One request, as it was sent."""

    unit: int
    quiet_s: float
    """Since the last answer from any unit."""
    ahead: int
    """How many requests were still unanswered on the other connections."""


class _Misses:
    """One miss may be a lost frame. Two, with no success since, have a cause."""

    def __init__(self) -> None:
        self._by: list[Hashable] = []

    def add(self, who: Hashable) -> None:
        self._by.append(who)

    def forgive(self, who: Hashable) -> None:
        self._by = [other for other in self._by if other != who]

    @property
    def conclusive(self) -> bool:
        return len(self._by) > 1


class Needs:
    """The pauses, request sizes and connections that one endpoint has proved to need."""

    def __init__(self, settings: ModbusSettings, most_connections: int) -> None:
        self._settings = settings
        self.most_connections = most_connections
        self.longest_timeout_s = _MOST_TIMEOUTS * settings.timeout_s
        self.pause_s = settings.pause_s
        """From an answer to the next request."""
        self.gapless: set[str] = set()
        """The profiles whose devices cannot be read across addresses that they lack."""
        self.slowest_s = 0.0
        """The slowest answer to a request that had none ahead of it."""
        self._timeout_s, self._slow_until = settings.timeout_s, 0.0
        self._connections, self._narrow_until = most_connections, 0.0
        self._least_quiet_s: dict[int, float] = {}
        """For each unit, the shortest quiet after which it has answered."""
        self._missed_after_s: dict[int, float] = {}
        """Units that have just missed a request that came sooner than that."""
        self._hasty_misses = _Misses()
        self._gap_misses: dict[str, _Misses] = {}

    @property
    def timeout_s(self) -> float:
        return self._timeout_s if time.monotonic() < self._slow_until else self._settings.timeout_s

    @property
    def connections(self) -> int:
        if self.pause_s:  # a gateway would pass on the requests of several with no pause
            return 1
        return self._connections if time.monotonic() < self._narrow_until else self.most_connections

    def pause_before(self, unit: int) -> float:
        return max(self.pause_s, _LONGEST_PAUSE_S) if unit in self._missed_after_s else self.pause_s

    def may_span_gaps(self, profile: str) -> bool:
        return self._settings.read_gaps and profile not in self.gapless

    def on_answer(self, exchange: Exchange, took_s: float) -> None:
        self._learn_pause(exchange, took_s)
        if not exchange.ahead:
            self.slowest_s = max(self.slowest_s, took_s)
            if took_s > 2 / 3 * self._settings.timeout_s:
                self._wait_longer(took_s)
        elif took_s > self.timeout_s:
            # It has queued behind the others, so more connections gain nothing and hold up commands.
            self._narrow_to(1)
            self._wait_longer(took_s)

    def on_silence(self, exchange: Exchange) -> None:
        unit, quiet_s = exchange.unit, 0.0 if exchange.ahead else exchange.quiet_s
        had_a_pause = self._missed_after_s.pop(unit, None) is not None
        if not had_a_pause and quiet_s + _ALIKE_S < min(self._least_quiet_s.get(unit, math.inf), _LONGEST_PAUSE_S):
            self._missed_after_s[unit] = quiet_s

    def on_connection_turned_away(self) -> None:
        self._narrow_to(max(self.connections - 1, 1))

    def on_gap_read(self, profile: str, reader: Hashable, *, answered: bool) -> None:
        """For a device that has answered reads without gaps just before."""
        misses = self._gap_misses.setdefault(profile, _Misses())
        if answered:
            misses.forgive(reader)
        else:
            misses.add(reader)
        if misses.conclusive:
            self.gapless.add(profile)

    def _learn_pause(self, exchange: Exchange, took_s: float) -> None:
        unit, quiet_s = exchange.unit, exchange.quiet_s
        self._least_quiet_s[unit] = min(quiet_s, self._least_quiet_s.get(unit, math.inf))
        missed_after_s = self._missed_after_s.pop(unit, math.inf)
        if quiet_s < self.pause_s + _ALIKE_S:
            self._hasty_misses.forgive(unit)
        elif missed_after_s + _ALIKE_S < quiet_s and missed_after_s >= self.pause_s and took_s < self.timeout_s:
            self._hasty_misses.add(unit)
            if self._hasty_misses.conclusive:
                self._hasty_misses = _Misses()
                self.pause_s = max(min(2 * self.pause_s, _LONGEST_PAUSE_S), self.pause_s, _FIRST_PAUSE_S)

    def _wait_longer(self, took_s: float) -> None:
        self._timeout_s = min(max(self.timeout_s, 2 * took_s), self.longest_timeout_s)
        self._slow_until = time.monotonic() + _LAPSES_AFTER_S

    def _narrow_to(self, connections: int) -> None:
        self._connections, self._narrow_until = connections, time.monotonic() + _LAPSES_AFTER_S

    def as_settings(self) -> dict[str, float | bool]:
        """The keys of [modbus] that would say from the start what has been learnt."""
        learnt: dict[str, float | bool] = {}
        if self.slowest_s > 2 / 3 * self._settings.timeout_s:
            learnt["timeout_s"] = min(math.ceil(4 * self.slowest_s) / 2, 60.0)
        if self.pause_s > self._settings.pause_s:
            learnt["pause_s"] = self.pause_s
        if self.connections < self.most_connections and not self.pause_s:
            learnt["connections"] = self.connections
        if self.gapless:
            learnt["read_gaps"] = False
        return learnt
