"""The host's picture of one edge node: its session, its sequence, and the metrics that its births declare.

Every change of every metric is sent, and numbered. So while no number is missing, all that is held here is current.
"""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from ..field.stations.points import Key, Sample, Value
from ..field.stations.station import NotSent, Order, Refused, Station
from .payloads import (
    BOOLEAN,
    INT64,
    NAMESPACE,
    REBIRTH,
    SEQUENCE_MODULUS,
    SESSION_NUMBER,
    Metric,
    declared,
    encode,
    is_good,
    value_of,
)

if TYPE_CHECKING:
    from .host import Host

_NODE = ""
"""The table of the node's own metrics. Each device's is its id."""
_FIRST_AGAIN_S, _LONGEST_AGAIN_S = 1.0, 60.0
_BETWEEN_REQUESTS_S = 0.2
_RECENTLY_S = 10.0
_LOOK_AGAIN_S = 0.1


class _Birth(NamedTuple):
    metrics: dict[str, Metric]
    """By path."""
    aliases: dict[int, Metric]


class EdgeNode(Station):
    """One Sparkplug edge node, as a station."""

    def __init__(self, host: "Host", name: str) -> None:
        super().__init__(host, f"edge node {name}")
        self._host, (self._group, _, self._id) = host, name.partition("/")
        self._session: Value | None = None
        self._next = 0
        self._early: dict[int, tuple[str, str, Any]] = {}
        """By number, those that have come after a gap."""
        self._born: dict[str, _Birth] = {}
        self._dead: set[str] = set()
        self._unborn: set[str] = set()
        """The mapped devices whose births should follow the node's."""
        self._stirred = asyncio.Event()
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._asked_at = self._born_at = self._heard_at = self._unheard_s = 0.0

    @cached_property
    def _mapped(self) -> dict[str, list[Key]]:
        """By device, so that a birth costs the same however many devices the node has."""
        keys: dict[str, list[Key]] = {}
        for key in self.watchers:
            keys.setdefault(key[0], []).append(key)
        return keys

    def topic(self, kind: str, device: str = _NODE) -> str:
        return f"{NAMESPACE}/{self._group}/{kind}/{self._id}/{device}".removesuffix("/")

    def begin(self) -> None:
        """The host has connected."""
        self.up = None
        self._resynchronise()

    def stop(self) -> None:
        for name in list(self._timers):
            self._cancel(name)
        self._early.clear()

    def ask(self) -> None:
        if "ask" not in self._timers or not self.up:
            self._after("ask", self._asked_at + _BETWEEN_REQUESTS_S - time.monotonic(), self._request, _FIRST_AGAIN_S)

    def awaits(self, key: Key) -> bool:
        return key[0] in self._unborn

    def is_missing(self, key: Key) -> str:
        return "is not in its birth" if key[0] in self._born else "is of a device that is offline"

    def go_down(self, problem: str) -> None:
        self.stop()
        self._unborn, self._dead, self._born = set(), set(), {}
        super().go_down(problem)

    def lose_track(self, cause: str) -> None:
        self.channel.count_drop(cause)
        self._resynchronise()

    def receive(self, kind: str, device: str, message: Any) -> None:
        if kind == "NDEATH":
            # The will of an earlier connection can come after the birth of this one.
            if not self.up or self._session is None or _session_of(message) in (self._session, None):
                self._give_up("it has left the broker")
        elif kind == "NBIRTH":
            self._on_node_birth(message)
        elif not self.in_step:
            self._resynchronise()
        elif not message.HasField("seq"):
            self.lose_track("junk")
        elif (message.seq - self._next) % SEQUENCE_MODULUS >= SEQUENCE_MODULUS // 2:
            self.lose_track("out_of_order")
        else:
            self._early[message.seq % SEQUENCE_MODULUS] = kind, device, message
            self._take_in_order()

    async def operate(self, order: Order) -> bool:
        device = order.writes[0].key[0]
        # Aliases may change at a birth, so none is used while one is on its way.
        loop, asked_at = asyncio.get_running_loop(), self._asked_at
        while self.up and loop.time() < order.deadline and self._is_being_born(device, asked_at):
            self._stirred.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stirred.wait(), _LOOK_AGAIN_S)
        order.check()
        if self._early:
            raise NotSent("one of its messages is missing")
        metrics = self._born[device].metrics if device in self._born else {}
        try:
            payload = encode((metrics[str(write.key[1])], write.value) for write in order.writes)
        except KeyError as error:
            raise Refused(f"its birth has no metric {error}") from None
        except ValueError as error:
            raise Refused(str(error)) from None
        if not self._host.send(self.topic("DCMD" if device else "NCMD", device), payload):
            raise NotSent("the broker is not taking messages")
        return False

    def _is_being_born(self, device: str, asked_at: float) -> bool:
        is_asked = self._born_at < asked_at and time.monotonic() < asked_at + _FIRST_AGAIN_S
        return is_asked or device in self._unborn

    def _take_in_order(self) -> None:
        while self.in_step and (entry := self._early.pop(self._next, None)):
            kind, device, message = entry
            self._next, self._heard_at = (self._next + 1) % SEQUENCE_MODULUS, time.monotonic()
            if device not in self._mapped:
                continue
            if kind == "DBIRTH":
                self._on_birth(device, message)
            elif kind == "DDEATH":
                self._on_deaths([device])
            else:
                self._on_data(device, message)
        if not self._early:
            self._cancel("gap")
        elif "gap" not in self._timers:
            self._after("gap", self._host.settings.reorder_s, self.lose_track, "sequence_gap")

    def _on_node_birth(self, message: Any) -> None:
        if self.up and _session_of(message) != self._session:
            self._give_up("it has connected anew")  # and what happened while it was away has no time
        if self._early:
            self.channel.count_drop("sequence_gap")
        self.stop()
        self._session, self._next = _session_of(message), (message.seq + 1) % SEQUENCE_MODULUS
        self._unheard_s, self._heard_at = time.monotonic() - self._heard_at, time.monotonic()
        self._born, self._unborn = {}, {_NODE, *self._mapped} - self._dead
        self._born_at = time.monotonic()
        self.come_up()
        self._after("births", self._host.settings.timeout_s, lambda: self._on_deaths(list(self._unborn)))
        self._on_birth(_NODE, message)

    def _on_birth(self, device: str, message: Any) -> None:
        self._forget(device)
        birth = self._born[device] = _Birth({}, {})
        self._dead.discard(device)
        raws: dict[str, Any] = {}
        for metric, raw in declared(message.metrics):
            birth.metrics[metric.path], raws[metric.path] = metric, raw
            if metric.alias is not None:
                birth.aliases[metric.alias] = metric
            if (device, metric.path) in self.watchers and not raw.is_historical:
                is_sound = metric.within is None or is_good(raws[metric.within.path])
                self.values[device, metric.path] = value_of(raw, metric.datatype) if is_sound else None
        self._settle([device], _time_of(message))

    def _on_deaths(self, devices: list[str]) -> None:
        for device in devices:
            self._forget(device)
        self._dead.update(self._mapped.keys() & devices)
        self._settle(devices, None)

    def _settle(self, devices: Iterable[str], ts: float | None) -> None:
        own = sorted(devices)
        self._unborn.difference_update(own)
        self._stirred.set()
        told = (reporter for device in own for key in self._mapped.get(device, ()) for reporter in self.watchers[key])
        for reporter in dict.fromkeys(told):
            reporter.on_update(ts, may_be_old_news=self._unheard_s > _RECENTLY_S)
        if not self._unborn:
            self._unheard_s = 0.0
            self._cancel("births")
            self.channel.on_station(self)

    def _forget(self, device: str) -> None:
        self._born.pop(device, None)
        for key in self._mapped.get(device, ()):
            self.values.pop(key, None)

    def _on_data(self, device: str, message: Any) -> None:
        try:
            samples = list(self._samples(device, message.metrics, None, _time_of(message)))
        except KeyError:
            self.lose_track("unknown_metric")
            return
        is_late = any(0 < raw.timestamp < message.timestamp - 1000 * _RECENTLY_S for raw in message.metrics)
        for touched in self.changes_in(samples):
            for reporter, ts in touched.items():
                reporter.on_update(ts, may_be_old_news=is_late)

    def _samples(self, device: str, raws: Iterable[Any], within: Metric | None, ts: float | None) -> Iterator[Sample]:
        """Raises KeyError for a device, an alias or a mapped name that no birth has declared."""
        birth = self._born[device]
        for raw in raws:
            path = f"{within.path}/{raw.name}" if within else raw.name
            if not raw.name:
                metric = birth.aliases[raw.alias if raw.HasField("alias") and not within else -1]
            elif path in birth.metrics or (device, path) in self.watchers:
                metric = birth.metrics[path]
            else:
                continue
            if raw.is_historical:
                continue
            yield Sample((device, metric.path), value_of(raw, metric.datatype), ts)
            if metric.template and (raw.is_null or not is_good(raw)):
                members = (key for key in self._mapped[device] if str(key[1]).startswith(f"{metric.path}/"))
                yield from (Sample(key, None, ts) for key in members)
            else:
                yield from self._samples(device, raw.template_value.metrics, metric, ts)

    def _resynchronise(self) -> None:
        self.in_step = False
        self._early.clear()
        self._cancel("gap")
        if "silence" not in self._timers:
            self._after("silence", self._host.settings.timeout_s, self._give_up, "it does not answer with a birth")
            self.ask()

    def _give_up(self, problem: str) -> None:
        self.go_down(problem)
        self.channel.on_station(self)
        # It is born by itself when it returns. This is in case that is missed.
        self._after("ask", self._host.settings.timeout_s, self._request, 2 * self._host.settings.timeout_s)

    def _request(self, again_s: float) -> None:
        """Again and again, since many nodes pass over a request that comes soon after the last."""
        self._asked_at = time.monotonic()
        self._host.ask_for_births(self.topic("NCMD"), encode([(Metric(REBIRTH, BOOLEAN), True)]))
        if not self.in_step or again_s <= self._host.settings.timeout_s:
            self._after("ask", again_s, self._request, min(2 * again_s, _LONGEST_AGAIN_S))

    def _after(self, name: str, wait_s: float, call: Callable[..., None], *arguments: object) -> None:
        def fire() -> None:
            del self._timers[name]
            call(*arguments)

        self._cancel(name)
        self._timers[name] = asyncio.get_running_loop().call_later(wait_s, fire)

    def _cancel(self, name: str) -> None:
        if timer := self._timers.pop(name, None):
            timer.cancel()


def _session_of(message: Any) -> Value | None:
    return next((value_of(raw, INT64) for raw in message.metrics if raw.name == SESSION_NUMBER), None)


def _time_of(message: Any) -> float | None:
    return float(message.timestamp) / 1000 or None
