"""The host's picture of one edge node: its session, its sequence, and the metrics that its births declare.

Every change of every metric is sent, and numbered. So while no number is missing, all that is held here is current.
"""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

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


class EdgeNode(Station):
    def __init__(self, host: "Host", name: str) -> None:
        super().__init__(host, f"edge node {name}")
        self._host, (self._group, _, self._id) = host, name.partition("/")
        self._session: Value | None = None
        self._next = 0
        self._early: dict[int, tuple[str, str, Any]] = {}
        """By number, those that have come after a gap."""
        self._metrics: dict[Key, Metric] = {}
        self._aliases: dict[tuple[str, int], Metric] = {}
        self._born: set[str] = set()
        self._dead: set[str] = set()
        self._unborn: set[str] = set()
        """The mapped devices whose births should follow the node's."""
        self._all_born = asyncio.Event()
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._asked_at = self._heard_at = self._unheard_s = 0.0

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
        self._unborn, self._dead, self._born = set(), set(), set()
        self._all_born.set()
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
        # Aliases may change at a birth, so none is used until the births are in.
        with suppress(TimeoutError):
            async with asyncio.timeout_at(order.deadline):
                await self._all_born.wait()
        order.check()
        if self._early:
            raise NotSent("one of its messages is missing")
        if unknown := [write.key[1] for write in order.writes if write.key not in self._metrics]:
            raise Refused(f"its birth has no metric {unknown[0]!r}")
        try:
            payload = encode((self._metrics[write.key], write.value) for write in order.writes)
        except ValueError as error:
            raise Refused(str(error)) from None
        device = order.writes[0].key[0]
        if not self._host.send(self.topic("DCMD" if device else "NCMD", device), payload):
            raise NotSent("the broker is not taking messages")
        return False

    def _take_in_order(self) -> None:
        while self.in_step and (entry := self._early.pop(self._next, None)):
            kind, device, message = entry
            self._next, self._heard_at = (self._next + 1) % SEQUENCE_MODULUS, time.monotonic()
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
        self.stop()
        self._session, self._next = _session_of(message), (message.seq + 1) % SEQUENCE_MODULUS
        self._unheard_s, self._heard_at = time.monotonic() - self._heard_at, time.monotonic()
        self._metrics, self._aliases, self._born = {}, {}, set()
        self._unborn = {_NODE, *(device for device, _ in self.watchers)} - self._dead
        self._all_born.clear()
        self.come_up()
        self._after("births", self._host.settings.timeout_s, lambda: self._on_deaths(list(self._unborn)))
        self._on_birth(_NODE, message)

    def _on_birth(self, device: str, message: Any) -> None:
        self._forget(device)
        self._born.add(device)
        self._dead.discard(device)
        raws: dict[str, Any] = {}
        for metric, raw in declared(message.metrics):
            self._metrics[device, metric.path], raws[metric.path] = metric, raw
            if metric.alias is not None:
                self._aliases[device, metric.alias] = metric
            if (device, metric.path) in self.watchers and not raw.is_historical:
                is_sound = metric.within is None or is_good(raws[metric.within.path])
                self.values[device, metric.path] = value_of(raw, metric.datatype) if is_sound else None
        self._settle([device], _time_of(message))

    def _on_deaths(self, devices: list[str]) -> None:
        for device in devices:
            self._forget(device)
        self._born.difference_update(devices)
        self._dead.update(devices)
        self._settle(devices, None)

    def _settle(self, devices: Iterable[str], ts: float | None) -> None:
        own = set(devices)
        self._unborn -= own
        told = (reporter for key, reporters in self.watchers.items() if key[0] in own for reporter in reporters)
        for reporter in dict.fromkeys(told):
            reporter.on_update(ts, may_be_old_news=self._unheard_s > _RECENTLY_S)
        if not self._unborn:
            self._unheard_s = 0.0
            self._cancel("births")
            self._all_born.set()
            self.channel.on_station(self)

    def _forget(self, device: str) -> None:
        self.values = {key: value for key, value in self.values.items() if key[0] != device}
        if device in self._born:
            self._metrics = {key: metric for key, metric in self._metrics.items() if key[0] != device}
            self._aliases = {key: metric for key, metric in self._aliases.items() if key[0] != device}

    def _on_data(self, device: str, message: Any) -> None:
        try:
            if device not in self._born:
                raise KeyError(device)
            samples = list(self._samples(device, message.metrics, None, _time_of(message)))
        except KeyError:
            if any(table == device for table, _ in self.watchers):
                self.lose_track("unknown_metric")
            return
        for touched in self.changes_in(samples):
            for reporter, ts in touched.items():
                reporter.on_update(ts)

    def _samples(self, device: str, raws: Iterable[Any], within: Metric | None, ts: float | None) -> Iterator[Sample]:
        """Raises KeyError for an alias, or a mapped name, that its birth did not have."""
        for raw in raws:
            path = f"{within.path}/{raw.name}" if within else raw.name
            if not raw.name:
                metric = self._aliases[device, raw.alias if raw.HasField("alias") and not within else -1]
            elif (device, path) in self._metrics or (device, path) in self.watchers:
                metric = self._metrics[device, path]
            else:
                continue
            if raw.is_historical:
                continue
            yield Sample((device, metric.path), value_of(raw, metric.datatype), ts)
            if metric.template and (raw.is_null or not is_good(raw)):
                members = (key for key in self.watchers if str(key[1]).startswith(f"{metric.path}/"))
                yield from (Sample(key, None, ts) for key in members if key[0] == device)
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
