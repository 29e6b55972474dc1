"""For the live benchmarks: `feedermend run` as its own process on Mosquitto, and the simulator in this one."""

import gc
import os
import sqlite3
import tempfile
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.adapters.mqtt.wire import MqttWire
from feedermend.agent.control.effects import Command
from feedermend.agent.control.events import CommandResult, SettingReport, SwitchReport
from feedermend.agent.grid.model import Grid
from feedermend.sim.live import LiveFeeder, Wiring, live_feeder
from feedermend.sim.scenario import Scenario
from feedermend.sim.settings import SimSettings
from feedermend.sim.stimuli import Fault
from tests.runtime.site import Program
from tests.support.brokers import Mosquitto
from tests.support.waiting import until

_STALL_PROBE = Path(__file__).resolve().parent / "stall_probe"


@contextmanager
def mosquitto() -> Iterator[Mosquitto]:
    config = "allow_anonymous true\nmax_queued_messages 50000"
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder), config) as broker:
        yield broker


@dataclass
class Agent:
    program: Program
    folder: Path
    began: float

    def events(self, name: str) -> list[dict]:
        return self.program.lines(name)

    async def logs(self, name: str, times: int = 1) -> float:
        """Waits for that line, and gives the seconds since the agent was launched."""
        await until(lambda: len(self.events(name)) >= times, explain=self.program.log.read_text)
        return time.perf_counter() - self.began

    async def warm(self) -> float:
        await until(lambda: {"solver", "estimator"} <= {line["worker"] for line in self.events("worker_ready")})
        return time.perf_counter() - self.began

    def _processes(self) -> dict[str, Path]:
        pids = {"agent": self.program.process.pid} | {w["worker"]: w["pid"] for w in self.events("worker_ready")}
        return {name: folder for name, pid in pids.items() if (folder := Path(f"/proc/{pid}")).exists()}

    def megabytes(self, field: str = "Rss") -> dict[str, float]:
        """By process. Rss counts a shared library in each of them; Pss divides it among its users."""
        return {
            name: int(line.split()[1]) * 1024 / 1e6
            for name, folder in self._processes().items()
            for line in (folder / "smaps_rollup").read_text().splitlines()
            if line.startswith(f"{field}:")
        }

    def cpu_s(self) -> float:
        """Of the agent and its workers, those that have ended too."""
        stats = ((folder / "stat").read_text().rpartition(")")[2].split() for folder in self._processes().values())
        return sum(int(ticks) for stat in stats for ticks in stat[11:15]) / os.sysconf("SC_CLK_TCK")

    def journalled(self) -> int:
        with closing(sqlite3.connect(self.folder / "state/journal.sqlite")) as database:
            return database.execute("SELECT max(seq) FROM events").fetchone()[0]

    def stalls_s(self, since: float) -> list[float]:
        """The turns of its event loop that took long."""
        turns = (map(float, line.split()) for line in (self.folder / "stalls").read_text().split("\n")[:-1])
        return [took_s for at, took_s in turns if at >= since]


@contextmanager
def running_agent(
    grid: Grid,
    broker: Mosquitto | None,
    config: str = "",
    options: Sequence[str] = (),
    release: Path | None = None,
    *,
    watch_stalls: bool = False,
) -> Iterator[Agent]:
    """`release` is a folder with another release's `feedermend` package, to run in place of this one."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "network.json").write_text(grid.network.model_dump_json(exclude_defaults=True))
        (folder / "agent.toml").write_text(f'network = "network.json"\nstate_dir = "state"\n{config}')
        began = time.perf_counter()
        where = "--config", folder / "agent.toml", *(["--mqtt", broker.url] if broker else [])
        path = release and release.resolve(), watch_stalls and _STALL_PROBE, os.environ.get("PYTHONPATH")
        environment = {"PYTHONPATH": os.pathsep.join(map(str, filter(None, path))), "STALL_LOG": str(folder / "stalls")}
        program = Program(folder / "agent.log", "run", *where, "--mode", "automatic", *options, environment=environment)
        try:
            yield Agent(program, folder, began)
        finally:
            program.kill()


class Field:
    """Times the lockout as it goes to the wire, and each command as it comes from there."""

    def __init__(self, live: LiveFeeder) -> None:
        self.live = live
        self.reports = 0
        self._locked_out: dict[str, float] = {}
        self._commanded_at: list[float] = []
        (end,) = live.ends.values()
        publish, take = end.publish, live.feeder.take

        def published(news: SwitchReport | SettingReport | CommandResult) -> None:
            self.reports += 1
            if isinstance(news, SwitchReport) and news.lockout:
                self._locked_out.setdefault(news.switch, time.perf_counter())
            publish(news)

        def taken(command: Command, sent_at: float) -> None:
            if command.action != "reset":
                self._commanded_at.append(time.perf_counter())
            take(command, sent_at)

        end.publish, live.feeder.take = published, taken

    async def first_command_ms(self, fault: str) -> float:
        """The flags go out with the lockout, so the time includes their journey too."""
        self._commanded_at.clear()
        earlier = set(self._locked_out)
        self.live.inject(Fault(fault))
        await until(lambda: self._commanded_at, explain=lambda: f"no command followed the fault at {fault}")
        (locked_out_at,) = (at for switch, at in self._locked_out.items() if switch not in earlier)
        return 1000 * (self._commanded_at[0] - locked_out_at)


@asynccontextmanager
async def running_field(grid: Grid, broker: Mosquitto, report_s: float) -> AsyncIterator[Field]:
    settings = SimSettings(report_s=report_s, latency_s=0, operate_s=0.05, recloser_dead_s=(), breaker_dead_s=())
    async with live_feeder(
        grid, Scenario(settings=settings), Wiring([MqttWire(grid, MqttSettings(url=broker.url))])
    ) as live:
        # The simulator's own pauses are not the agent's.
        gc.collect()
        gc.freeze()
        yield Field(live)
        if live.feeder.checker.unsafe:
            raise SystemExit(f"unsafe: {list(live.feeder.checker.violations)}")
