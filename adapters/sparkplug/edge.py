"""Served stations as edge nodes, for the simulator. Each has a connection of its own, for the sake of its will."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from itertools import count, groupby

import aiomqtt

from ..cancelling import in_background
from ..field.stations.points import Key, Sample, StationLine, StationPoint, StationWrite, Value
from ..field.stations.served import ServedStation
from ..field.stations.simulated import SimulatedStations
from ..field.wire import SimulatorHooks
from ..mqtt.session import Session
from ..points import ACTIONS
from .payloads import (
    BOOLEAN,
    DOUBLE,
    INT64,
    NAMESPACE,
    REBIRTH,
    SEQUENCE_MODULUS,
    SESSION_NUMBER,
    STRING,
    Metric,
    decode,
    encode,
    value_of,
)
from .settings import SparkplugSettings


class _Edge:
    def __init__(self, station: ServedStation, points: Sequence[StationPoint], settings: SparkplugSettings) -> None:
        self._station, (self._group, _, self._id) = station, str(station.address).partition("/")
        aliases = count(1)
        self._metrics = {point.key: Metric(str(point.address), _datatype(point), next(aliases)) for point in points}
        self._by_alias = {metric.alias: key for key, metric in self._metrics.items()}
        self._keys: dict[str, list[Key]] = {"": []}
        for key in self._metrics:
            self._keys.setdefault(key[0], []).append(key)
        self._session = Session(settings, [self._topic("NCMD"), self._topic("DCMD", "+")], "edge")
        self._session_number, self._seq = -1, 0
        self._born: set[str] = set()
        self.problem: str | None = "not yet connected"
        station.listeners.append(self._on_events)

    async def run(self) -> None:
        await self._session.run(self._receive, self._on_connection, self._will)

    def _topic(self, kind: str, device: str = "") -> str:
        return f"{NAMESPACE}/{self._group}/{kind}/{self._id}/{device}".removesuffix("/")

    def _session_metric(self) -> tuple[Metric, Value]:
        return Metric(SESSION_NUMBER, INT64), self._session_number

    def _will(self) -> aiomqtt.Will:
        if self._session.connection is None:  # otherwise it is leaving, and this is its death
            self._session_number = (self._session_number + 1) % SEQUENCE_MODULUS
        return aiomqtt.Will(self._topic("NDEATH"), encode([self._session_metric()]), qos=1)

    def _on_connection(self, problem: str | None) -> None:
        self.problem = problem
        if problem is None:
            self._give_births()

    def _give_births(self) -> None:
        self._born = set()
        self._station.before_read()
        self._seq, self._born = 0, {""}
        own = [self._session_metric(), (Metric(REBIRTH, BOOLEAN), False), *self._held("")]
        self._publish("NBIRTH", "", own)
        for device in self._keys:
            self._tell_of(device, [])

    def _on_events(self, samples: Sequence[Sample]) -> None:
        if not self._born:
            return
        for device, own in groupby(samples, key=lambda sample: sample.key[0]):
            self._tell_of(device, [(self._metrics[sample.key], sample.value) for sample in own])

    def _tell_of(self, device: str, changes: list[tuple[Metric, Value | None]]) -> None:
        is_alive = not device or any(value is not None for _, value in self._held(device))
        if is_alive != (device in self._born):
            self._born ^= {device}
            self._publish("DBIRTH" if is_alive else "DDEATH", device, self._held(device) if is_alive else [])
        elif is_alive and changes:
            self._publish("DDATA" if device else "NDATA", device, changes)

    def _held(self, device: str) -> list[tuple[Metric, Value | None]]:
        return [(self._metrics[key], self._station.values.get(key)) for key in self._keys[device]]

    def _publish(self, kind: str, device: str, values: Sequence[tuple[Metric, Value | None]]) -> None:
        if connection := self._session.connection:
            connection.post(self._topic(kind, device), encode(values, self._seq, birth=kind.endswith("BIRTH")))
            self._seq = (self._seq + 1) % SEQUENCE_MODULUS

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        device = "".join(topic.split("/")[4:])
        with suppress(ValueError):
            if not (retained or self._station.silent):
                for raw in decode(payload).metrics:
                    key = (device, raw.name) if raw.name else self._by_alias.get(raw.alias)
                    if key == ("", REBIRTH) and raw.boolean_value:
                        self._give_births()
                    elif key and key in self._metrics and key[0] == device:
                        self._station.obeys(StationWrite(key, value=value_of(raw, raw.datatype)))


class SimulatedNodes(SimulatedStations):
    def __init__(self, lines: Sequence[StationLine], hooks: SimulatorHooks, settings: SparkplugSettings) -> None:
        super().__init__(lines, hooks, self._connected)
        self._settings = settings
        self._edges: list[_Edge] = []

    @property
    def problem(self) -> str | None:
        return next((edge.problem for edge in self._edges if edge.problem), None)

    @asynccontextmanager
    async def _connected(self, lines: Sequence[StationLine], stations: Sequence[ServedStation]) -> AsyncIterator[str]:
        async with AsyncExitStack() as stack:
            for station in stations:
                points = [point for line in lines if line.station == station.address for point in line.profile.points]
                self._edges.append(edge := _Edge(station, points, self._settings))
                await stack.enter_async_context(in_background(edge.run()))
            yield str(self._settings.broker)


def _datatype(point: StationPoint) -> int:
    if isinstance(point.value, str):
        return STRING
    is_bit = (point.is_flag or point.name in ACTIONS) and (point.value is None or isinstance(point.value, bool))
    return BOOLEAN if is_bit else DOUBLE
