"""Prometheus metrics. Label values come from fixed lists, never from devices or users."""

import mmap
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..agent.control.effects import Command, Effect, FindPlan, Notice
from ..agent.control.events import CommandResult, Event, LoadsEstimated, Mode, PlanReady, SwitchReport
from ..agent.control.incidents.phases import Phase
from ..agent.control.view import SettingView, SwitchView, View
from ..agent.runtime.worker import Worker

_STAGES = ("decide", "locate", "plan", "journal", "first_command", "confirm", "estimate")
_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
# A series that is born at 1 shows no increase, so these start at 0.
_DROP_CAUSES = (
    *("junk", "oversized", "retained", "unknown_device"),
    *("duplicate", "out_of_order", "late", "flood", "superseded", "chatter"),
)


@dataclass(frozen=True)
class Gauges:
    """How things stand at the moment of a scrape."""

    view: View
    healthy: bool
    events: int
    waiting_events: int
    journal_writable: bool
    journal_bytes: int
    clock_lag_s: float
    workers: Sequence[Worker]


class Metrics(Collector):
    """The counters and histograms of one live agent."""

    content_type = "text/plain; version=0.0.4; charset=utf-8"

    def __init__(self, gauges: Callable[[], Gauges]) -> None:
        self.dropped = Counter(dict.fromkeys(_DROP_CAUSES, 0))
        self._gauges = gauges
        self._commands = Counter(dict.fromkeys(("open", "close", "set", "reset"), 0))
        self._outcomes = Counter(dict.fromkeys(("refused", "unsent"), 0))
        self._notices = Counter(dict.fromkeys(("info", "warning", "alarm"), 0))
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        latency = Histogram(
            "feedermend_stage_seconds", "Latency by stage.", ["stage"], buckets=_BUCKETS_S, registry=self._registry
        )
        self._stages = {stage: latency.labels(stage) for stage in _STAGES}
        self._began: dict[tuple[str, str | None], float] = {}
        """By stage, and by the incident or the switch that is being timed."""
        self._awaited: dict[str, Command] = {}

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def count_drop(self, cause: str) -> None:
        self.dropped[cause] += 1

    def time_stage(self, stage: str, seconds: float) -> None:
        self._stages[stage].observe(seconds)

    def observe(self, event: Event, effects: Sequence[Effect], done_at: float) -> None:
        self._observe_event(event)
        for effect in effects:
            match effect:
                case FindPlan():
                    self._began["plan", effect.incident] = done_at
                case Command(action=action):
                    self._commands[action] += 1
                    if action in ("open", "close"):
                        self._awaited[effect.device.id], self._began["confirm", effect.device.id] = effect, done_at
                case Notice():
                    self._notices[effect.level] += 1
                    self._observe_notice(effect, event.at, done_at)

    def _observe_notice(self, notice: Notice, at: float, done_at: float) -> None:
        match notice.kind:
            case "trip":
                self._began.setdefault(("locate", None), at)
            case "reclosed" | "left_open":
                self._began.pop(("locate", None), None)
            case "lockout" | "source_lost":
                self._began.setdefault(("locate", notice.incident), self._began.pop(("locate", None), at))
            case "located":
                self._end("locate", notice.incident, done_at)
                self._began["first_command", notice.incident] = at
            case "command":
                self._end("first_command", notice.incident, done_at)
            case "hold" | "operator" | "restored" | "closed" | "merged":
                # What follows waits for people, not for the agent.
                for stage in ("locate", "first_command"):
                    self._began.pop((stage, notice.incident), None)

    def _observe_event(self, event: Event) -> None:
        match event:
            case SwitchReport():
                awaited = self._awaited.get(event.switch)
                if awaited and event.closed == (awaited.action == "close"):
                    del self._awaited[event.switch]
                    self._end("confirm", event.switch, event.at)
            case PlanReady():
                self._end("plan", event.request_id.rpartition(".")[0], event.at)
            case LoadsEstimated():
                self.time_stage("estimate", event.at - event.measured_at)
            case CommandResult(ok=False):
                self._outcomes["unsent" if event.unsent else "refused"] += 1

    def _end(self, stage: str, subject: str | None, at: float) -> None:
        if (began := self._began.pop((stage, subject), None)) is not None:
            self.time_stage(stage, max(at - began, 0.0))

    def collect(self) -> Iterator[Metric]:
        now = self._gauges()
        view = now.view
        devices: list[SwitchView | SettingView] = [*view.switches.values(), *view.settings]
        yield _counter("commands", "Commands sent.", "action", self._commands)
        yield _counter("command_failures", "Commands that were refused or not sent.", "outcome", self._outcomes)
        yield _counter("dropped_messages", "Messages dropped.", "cause", self.dropped)
        yield _counter("notices", "Lines of the timeline.", "level", self._notices)
        replaced = {worker.name: worker.replacements for worker in now.workers}
        yield _counter("worker_replacements", "Worker processes that hung or died.", "worker", replaced)
        yield CounterMetricFamily("feedermend_events", "Events handled.", now.events)
        yield _gauge("mode", "The system's mode.", "mode", {mode: mode == view.mode for mode in get_args(Mode)})
        yield _gauge("phase", "What it is doing.", "phase", {phase: phase == view.phase for phase in get_args(Phase)})
        phases = Counter(incident.phase for incident in view.incidents)
        in_each = {str(phase): phases[phase] for phase in get_args(Phase) if phase != "watching"}
        yield _gauge("incidents", "Open incidents.", "phase", in_each)
        yield _gauge("worker_ready", "Whether it is warm.", "worker", {w.name: w.warm.is_set() for w in now.workers})
        memory = {worker.name: _resident_bytes(worker.pid) for worker in now.workers}
        yield _gauge("worker_resident_memory_bytes", "Resident memory.", "worker", memory)
        for name, meaning, value in (
            ("healthy", "Whether the health check passes.", now.healthy),
            ("stale_devices", "Devices that have been silent too long.", sum(d.stale for d in devices)),
            ("failed_devices", "Devices marked failed.", sum(d.failed is not None for d in devices)),
            ("tagged_devices", "Devices that are tagged.", sum(d.tagged for d in devices)),
            ("links_down", "Brokers and Modbus connections that are lost.", sum(not up for up in view.links.values())),
            ("unserved_watts", "Load without supply.", view.unserved_kw * 1000),
            (
                "awaiting_approval",
                "Whether a plan waits for an operator.",
                any(incident.plan and incident.plan.awaits_approval for incident in view.incidents),
            ),
            ("incidents_without_permit", "Those that have load to restore, and need a person.", _without_permit(view)),
            ("alarms", "Standing alarms.", len(view.alarms)),
            ("unacknowledged_alarms", "Those that nobody has seen.", sum(not a.acknowledged_by for a in view.alarms)),
            ("inhibited", "Whether SCADA inhibits all switching.", view.inhibit is not None),
            ("waiting_events", "Events in the inbox.", now.waiting_events),
            ("journal_writable", "While 0, nothing is commanded.", now.journal_writable),
            ("journal_bytes", "Size of what the journal keeps.", now.journal_bytes),
            ("clock_lag_seconds", "How far the system clock is ahead of the agent's.", now.clock_lag_s),
        ):
            yield GaugeMetricFamily(f"feedermend_{name}", meaning, value)


def _without_permit(view: View) -> int:
    return sum(incident.phase == "proposed" and incident.no_permit is not None for incident in view.incidents)


def _counter(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    return _filled(CounterMetricFamily(f"feedermend_{name}", meaning, labels=[label]), values)


def _gauge(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    return _filled(GaugeMetricFamily(f"feedermend_{name}", meaning, labels=[label]), values)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, values: Mapping[str, float]) -> Metric:
    for label, value in values.items():
        family.add_metric([label], value)
    return family


def _resident_bytes(pid: int | None) -> int:
    try:
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0
