"""Drives the state machine in virtual time: its timers, its planner and its estimator."""

from collections.abc import Callable
from dataclasses import replace

from ...agent.control.effects import Command, EstimateLoads, FindPlan, SetTimer
from ...agent.control.events import Event, PlanReady, TimerExpired
from ...agent.control.machine import Machine
from ...agent.estimation.loads import estimate_loads
from ...agent.grid.model import Grid
from ...agent.restoration.planner import plan_restoration
from .chronicle import Chronicle


class Player:
    def __init__(self, grid: Grid, machine: Machine, chronicle: Chronicle, now: float) -> None:
        self.machine, self.chronicle, self.now = machine, chronicle, now
        self.on_command: Callable[[Command], None] = lambda _: None
        self.on_estimate: Callable[[EstimateLoads], None] = self.estimate
        self.on_plan: Callable[[FindPlan], None] = self.plan
        self.timers_set: set[str] = set()
        self._grid = grid
        self._pending: dict[str, Event] = {}

    def give(self, event: Event) -> None:
        """After all that falls due before it."""
        self.advance(event.at)
        self._handle(event)

    def schedule(self, name: str, event: Event) -> None:
        """It replaces a pending event of the same name."""
        self._pending[name] = event

    def advance(self, until: float) -> None:
        while self._pending:
            name = min(self._pending, key=lambda name: self._pending[name].at)
            if self._pending[name].at > until:
                break
            event = self._pending.pop(name)
            self._handle(replace(event, at=max(event.at, self.now)))
        self.now = max(self.now, until)

    def skip_to(self, at: float) -> None:
        """Pass over a quiet time. What falls due in it comes once, just after."""
        self._pending = {name: replace(event, at=max(event.at, at + 1e-4)) for name, event in self._pending.items()}
        self.now = max(self.now, at)

    def plan(self, asked: FindPlan) -> None:
        plan = plan_restoration(self._grid, asked.request)
        self.schedule("plan", PlanReady(self.now, asked.request_id, plan))

    def estimate(self, asked: EstimateLoads) -> None:
        self.schedule("estimate", estimate_loads(self._grid, asked, self.now))

    def _handle(self, event: Event) -> None:
        self.now = max(self.now, event.at)
        effects = self.machine.handle(event)
        self.chronicle.observe(self.machine, event, effects)
        for effect in effects:
            match effect:
                case SetTimer(name=name, due=due):
                    self.timers_set.add(name)
                    self.schedule(f"timer {name}", TimerExpired(due, name))
                case FindPlan():
                    self.on_plan(effect)
                case EstimateLoads():
                    self.on_estimate(effect)
                case Command():
                    self.on_command(effect)
