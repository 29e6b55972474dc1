"""Copies of a run in mid-course, so that combinations need not play again what they have in common."""

import io
import itertools
import pickle
from enum import Enum
from types import CodeType, FunctionType
from typing import Any

import cloudpickle
from pydantic import BaseModel

from feedermend.agent.control.effects import Command, Notice
from feedermend.agent.control.events import SwitchReport
from feedermend.agent.control.feeders import Feeders
from feedermend.agent.control.timing import Timing
from feedermend.agent.control.view import IncidentView
from feedermend.agent.grid.flow.powerflow import Flow
from feedermend.agent.grid.model import Grid
from feedermend.agent.grid.state import Device, State
from feedermend.agent.restoration.plan import Plan
from feedermend.agent.switching.steps import Step
from feedermend.sim.campaign.exhaustive import ExhaustiveRun, SmallSite

_NEVER_CHANGED = (
    *(type, CodeType, Enum, BaseModel, SmallSite, Grid, Feeders, Timing, Device, State, Flow),
    *(Plan, Step, Command, Notice, SwitchReport, IncidentView),
)


class Checkpoint:
    def __init__(self, run: ExhaustiveRun) -> None:
        file = io.BytesIO()
        pickler = _Pickler(file)
        pickler.dump(run)
        self._saved, self._shared = file.getvalue(), pickler.shared

    def restore(self) -> ExhaustiveRun:
        class Unpickler(pickle.Unpickler):
            persistent_load = self._shared.__getitem__

        return Unpickler(io.BytesIO(self._saved)).load()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.shared: list[object] = []

    def persistent_id(self, part: object) -> int | None:
        if isinstance(part, _NEVER_CHANGED) or (isinstance(part, FunctionType) and not part.__closure__):
            self.shared.append(part)
            return len(self.shared) - 1
        return None

    def reducer_override(self, part: object) -> Any:
        # These counters only break ties, so a skipped number does no harm.
        return (itertools.count, (next(part),)) if isinstance(part, itertools.count) else super().reducer_override(part)
