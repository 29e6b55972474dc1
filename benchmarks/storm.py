"""A lone fault, a storm and a flood of reports, with the agent as a real process on Mosquitto.

lone   From the last needed report to the first command, beside the floor: a process that only syncs and answers.
storm  Twenty lockouts in five seconds on reds10560, with the referee's verdict on every step.
flood  20,000 reports a second on reds10560, with faults among them.
"""

import argparse
import multiprocessing
import os
import random
import sqlite3
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks.bare_field import BareField, Lockout
from benchmarks.bare_mqtt import BareClient, prefixed, publication
from benchmarks.latency import faults_to_isolate
from benchmarks.live import Agent, mosquitto, running_agent
from feedermend.agent.control.feeders import Feeders
from feedermend.agent.grid.model import Grid
from tests.support.shared import grid_named, network_data, referee
from tests.support.waiting import wait_for

LARGE = "reds10560"
_REPORT_S = 5.0
_STORM_FAULTS, _STORM_S = 20, 5.0
_AT_REST_S = 12.0
_FLOOD_FAULT_EVERY_S = 30.0
_STALL_S = 0.02


def _sync_and_answer(port: int, path: Path) -> None:
    database = sqlite3.connect(path, isolation_level=None)
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE events (body)")
    client = BareClient(port, ["state"])
    while True:
        for _, payload, _ in client.receive():
            database.execute("INSERT INTO events VALUES (?)", (payload,))
            client.send(publication(prefixed("command"), payload))


def floor_ms() -> float:
    with mosquitto() as broker, tempfile.TemporaryDirectory() as folder:
        device, times = BareClient(broker.port, ["command"]), []
        answering = multiprocessing.Process(target=_sync_and_answer, args=(broker.port, Path(folder) / "floor.sqlite"))
        answering.start()
        time.sleep(1)
        for _ in range(50):
            time.sleep(0.02)
            sent_at = time.time()
            device.send(publication(prefixed("state"), b" " * 120))
            times += (1000 * (at - sent_at) for _, _, at in device.receive())
        answering.kill()
    return statistics.median(times)


@contextmanager
def site(grid: Grid, release: Path | None, reports_per_s: float) -> Iterator[tuple[Agent, BareField]]:
    """Once the agent has heard every switch, and has had time to estimate the loads."""
    with mosquitto() as broker, running_agent(grid, broker, release=release, watch_stalls=True) as agent:
        field = BareField(grid, broker.port, reports_per_s)
        wait_for(lambda: len(agent.events("worker_ready")) > 1 and agent.events("link"))
        settling_s = 1.5 + len(grid.switches) / 1000
        if settling_s < _REPORT_S:
            field.report_all()
        field.run(settling_s + random.random())
        yield agent, field


def on_separate_feeders(grid: Grid, count: int) -> list[str]:
    feeders = Feeders(grid)
    faults = {frozenset(feeders.of([grid.fault_zone(fault)])): fault for fault in faults_to_isolate(grid, 5 * count)}
    return list(faults.values())[:count]


def _summary(times: list[float]) -> str:
    return f"first command after {statistics.median(times):.1f} ms, worst {max(times):.1f}"


def _memory(agent: Agent) -> str:
    resident, shared_once = agent.megabytes(), sum(agent.megabytes("Pss").values())
    parts = ", ".join(f"{name} {megabytes:.0f}" for name, megabytes in resident.items())
    return f"{sum(resident.values()):.0f} MB resident ({parts}), {shared_once:.0f} with shared pages counted once"


def lone(name: str, release: Path | None, faults: int) -> str:
    """Each fault is the first that its agent sees."""
    grid, times = grid_named(name), []
    for fault in faults_to_isolate(grid, faults):
        with site(grid, release, len(grid.switches) / _REPORT_S) as (agent, field):
            field.strike(fault)
            field.run(30, until=lambda: field.lockouts[0].commanded_at)
            times.append(field.lockouts[0].first_command_ms)
            if len(times) == faults:
                field.run(_REPORT_S + 3)
                memory = _memory(agent)
    return f"{_summary(times)}; {memory}"


def breaches(name: str, history: list[Lockout | dict[str, str]]) -> list[str]:
    """The referee takes the steps after each lockout from the state in which that one struck."""
    grid, faults, found = referee()["Grid"](network_data(name)), [], []
    starts = [index for index, entry in enumerate(history) if isinstance(entry, Lockout)]
    for start, end in zip(starts, [*starts[1:], len(history)], strict=True):
        lockout, *steps = history[start:end]
        faults.append(lockout.fault)
        grid.tripped = lambda _, tripped=lockout.tripped: {tripped}
        found += referee()["judge"](grid, faults, steps)["broken"] if steps else []
        grid.normal -= {lockout.tripped}
        for step in steps:
            grid.normal ^= {step["switch"]}
    return found


def storm(release: Path | None, *, judged: bool) -> str:
    grid = grid_named(LARGE)
    with site(grid, release, len(grid.switches) / _REPORT_S) as (agent, field):
        began, draw = time.time(), random.Random(1)
        for fault in on_separate_feeders(grid, _STORM_FAULTS):
            field.after(draw.uniform(0, _STORM_S), partial(field.strike, fault))
        field.run(2 * _STORM_S)
        memory = _memory(agent)
        field.run(300, until=lambda: time.time() > field.moved_at + _AT_REST_S)
        finished, stall_ms = len(agent.events("restored")), 1000 * max(agent.stalls_s(began), default=0)
    steps = len(field.history) - len(field.lockouts)
    verdict = f"; the referee refuses {breaches(LARGE, field.history) or 'none'}" if judged else ""
    return (
        f"{len(field.lockouts)} lockouts, {_summary([lockout.first_command_ms for lockout in field.lockouts])}; "
        f"{steps} steps in {field.moved_at - began:.0f} s, {finished} times restored; longest stall {stall_ms:.0f} ms; "
        f"{memory}{verdict}"
    )


def flood(release: Path | None, seconds: float, rate: float) -> str:
    grid = grid_named(LARGE)
    with site(grid, release, rate) as (agent, field):
        began, cpu_s, reports, handled, totals = time.time(), agent.cpu_s(), field.reports, agent.journalled(), []
        for index, fault in enumerate(on_separate_feeders(grid, int(seconds / _FLOOD_FAULT_EVERY_S))):
            field.after((index + 0.5) * _FLOOD_FAULT_EVERY_S, partial(field.strike, fault))
        for _ in range(10):
            field.run(seconds / 10)
            totals.append(round(sum(agent.megabytes().values())))
        took_s, stalls = time.time() - began, agent.stalls_s(began)
        cores, handled = (agent.cpu_s() - cpu_s) / took_s, agent.journalled() - handled
    times = [lockout.first_command_ms for lockout in field.lockouts]
    sent, answered = field.reports - reports, sum(bool(lockout.commanded_at) for lockout in field.lockouts)
    return (
        f"{sent / took_s:,.0f} reports a second sent and {handled / took_s:,.0f} events journalled, "
        f"in {cores:.2f} cores; {answered} of {len(times)} trips answered, {_summary(times)}; "
        f"longest stall {1000 * max(stalls, default=0):.0f} ms, {sum(s > _STALL_S for s in stalls)} over 20 ms; "
        f"MB at each tenth of the run: {totals}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["lone", "storm", "flood"])
    parser.add_argument("--networks", nargs="+", default=["cui49", "tpc84", "kraftringen533", LARGE])
    parser.add_argument("--faults", type=int, default=5, help="lone ones, on each network")
    parser.add_argument("--seconds", type=float, default=600, help="of the flood; a tenth of it for the baseline")
    parser.add_argument("--rate", type=float, default=20_000)
    parser.add_argument("--unjudged", action="store_true", help="leave out the referee, which takes a minute")
    parser.add_argument("--baseline", type=Path, help="a folder with another release's feedermend package")
    asked = parser.parse_args()
    print(f"{os.cpu_count()} cores; the floor is {floor_ms():.2f} ms", flush=True)
    releases = {"this": None} | ({"baseline": asked.baseline} if asked.baseline else {})
    for name in asked.networks if "lone" in asked.parts else ():
        for label, release in releases.items():
            print(f"{name}, {label}: {lone(name, release, asked.faults)}", flush=True)
    for label, release in releases.items() if "storm" in asked.parts else ():
        print(f"storm, {label}: {storm(release, judged=not (release or asked.unjudged))}", flush=True)
    for label, release in releases.items() if "flood" in asked.parts else ():
        print(f"flood, {label}: {flood(release, asked.seconds / (10 if release else 1), asked.rate)}", flush=True)


if __name__ == "__main__":
    main()
