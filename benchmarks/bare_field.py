"""A field of metered switches that costs far less than the simulator, so that a small machine can play a large one."""

import heapq
import json
import random
import select
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count, cycle, islice

from benchmarks.bare_mqtt import BareClient, prefixed, publication
from feedermend.adapters.mqtt.topics import Topics
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.model import Grid
from feedermend.agent.grid.state import Device
from feedermend.agent.grid.topology import connected, trace

LOCKOUT_AFTER_S = 0.25
_OPERATE_S = 0.05
_NOISE = 0.005
_SLICE_S = 0.002
_WORDS = b"false", b"true"
_STATE = b'{"ts":%.4f,"closed":%b,"fault":%b,"lockout":%b,"v_pu":%.4f,"i_a":%.2f,"p_kw":%.2f,"q_kvar":%.2f}'


@dataclass
class Lockout:
    fault: str
    tripped: str
    dark: set[int]
    reported_at: float | None = None
    commanded_at: float | None = None

    @property
    def first_command_ms(self) -> float:
        return 1000 * (self.commanded_at - self.reported_at) if self.commanded_at and self.reported_at else float("inf")


class BareField:
    """At a trip the whole feeder reports. The lockout follows, and is the last report that the agent needs."""

    def __init__(self, grid: Grid, port: int, reports_per_s: float) -> None:
        self._grid, self._state, self._rate = grid, grid.normal, reports_per_s
        topics = Topics(grid.name)
        self._client = BareClient(port, [topics.every("command"), topics.every("poll")])
        devices = {name: Device("switch", name) for name in grid.switches}
        self._topics = {
            kind: {name: prefixed(topics.of(device, kind)) for name, device in devices.items()}
            for kind in ("state", "result")
        }
        self._asked = {topics.of(d, kind): (name, kind) for name, d in devices.items() for kind in ("command", "poll")}
        self._flagged: set[str] = set()
        self._locked_out: set[str] = set()
        self._readings: dict[str, tuple[float, float, float, float]] = {}
        self._measure(range(len(grid.zones)))
        draw = random.Random(1)
        self._errors = cycle([draw.gauss(1, _NOISE) for _ in range(9973)])
        self._in_turn = cycle(grid.switches)
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._tickets = count()
        self.reports = 0
        self.lockouts: list[Lockout] = []
        self.history: list[Lockout | dict[str, str]] = []
        """Each fault and each step, in the order that they happened."""
        self.moved_at = 0.0

    def run(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        began, sent = time.time(), 0
        while (now := time.time()) < began + seconds and not until():
            while self._agenda and self._agenda[0][0] <= now:
                heapq.heappop(self._agenda)[2]()
            due = min(int((now - began) * self._rate) - sent, int(3 * _SLICE_S * self._rate) + 1)
            self._report(islice(self._in_turn, due))
            sent += due
            if select.select([self._client.socket], [], [], _SLICE_S)[0]:
                for topic, payload, at in self._client.receive():
                    self._take(*self._asked[topic], payload, at)

    def report_all(self) -> None:
        self._report(self._grid.switches)

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (time.time() + seconds, next(self._tickets), action))

    def strike(self, fault: str) -> None:
        grid, zone = self._grid, self._grid.fault_zone(fault)
        topology = trace(grid, self._state, set(connected(grid, self._state.opened, [zone], past_stiff=False)))
        if zone not in topology.feed:
            return
        path = [name for name, _ in topology.upstream(zone)]
        tripped = next(name for name in path if grid.switches[name].clears_faults)
        self._flagged.update(path)
        self._move(tripped, closed=False)
        lockout = Lockout(fault, tripped, set(connected(grid, self._state.opened, [zone])))
        self.lockouts.append(lockout)
        self.history.append(lockout)
        self._report(dict.fromkeys([*path, *(name for z in lockout.dark for name, _ in grid.zones[z].switches)]))
        self.after(LOCKOUT_AFTER_S, lambda: self._lock_out(lockout))

    def _lock_out(self, lockout: Lockout) -> None:
        self._locked_out.add(lockout.tripped)
        lockout.reported_at = time.time()
        self._report([lockout.tripped])

    def _take(self, name: str, kind: str, payload: bytes, at: float) -> None:
        command = json.loads(payload)
        if kind == "poll":
            self._report([name])
            return
        if command["action"] != "reset":
            for lockout in self.lockouts:
                if not (lockout.commanded_at or lockout.dark.isdisjoint(self._grid.switch_zones[name])):
                    lockout.commanded_at = at if lockout.reported_at else None
        self.after(_OPERATE_S, lambda: self._obey(name, command["action"], command["id"]))

    def _obey(self, name: str, action: str, command_id: str) -> None:
        if action == "reset":
            self._flagged.discard(name)
        else:
            self._locked_out.discard(name)
            self._move(name, closed=action == "close")
            self.history.append({"switch": name, "action": action})
        self._client.send(
            publication(self._topics["result"][name], json.dumps({"id": command_id, "ok": True}).encode())
        )
        self._report([name])

    def _move(self, name: str, *, closed: bool) -> None:
        self._state, self.moved_at = self._state.switched(name, closed=closed), time.time()
        self._measure(self._grid.switch_zones[name])

    def _measure(self, around: Iterable[int]) -> None:
        grid, state = self._grid, self._state
        zones = set(connected(grid, state.opened, around, past_stiff=False))
        flow = power_flow(grid, state, zones, past_stiff=False)
        assert flow is not None
        for zone in zones - grid.stiff_zones:
            for name, _ in grid.zones[zone].switches:
                near, kva = grid.switch_nodes[name][0], flow.switch_kva.get(name, 0j)
                is_solved = grid.node_zone[near] in zones
                v_pu = abs(flow.node_v.get(near, 0j)) if is_solved else self._readings[name][0]
                self._readings[name] = v_pu, abs(kva) / (3**0.5 * grid.node_kv[near] * (v_pu or 1)), kva.real, kva.imag

    def _report(self, names: Iterable[str]) -> None:
        now, packets, opened = time.time(), [], self._state.opened
        for name in names:
            (v_pu, i_a, p_kw, q_kvar), error = self._readings[name], next(self._errors)
            status = _WORDS[name not in opened], _WORDS[name in self._flagged], _WORDS[name in self._locked_out]
            payload = _STATE % (now, *status, v_pu, i_a * error, p_kw * error, q_kvar * error)
            packets.append(publication(self._topics["state"][name], payload))
        if packets:
            self._client.send(b"".join(packets))
            self.reports += len(packets)
