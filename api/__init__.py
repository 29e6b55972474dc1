"""The supported Python interface. What is named here keeps working; the other modules are internal."""

from ..adapters.files.networks import load_grid as load
from ..adapters.replay.incidents import Replay
from ..adapters.replay.incidents import ReplayedIncident as Incident
from ..adapters.replay.replay import replay
from ..agent.errors import InputError
from ..agent.estimation.estimator import Estimate
from ..agent.grid.model import Grid
from ..agent.restoration.plan import Plan
from ..agent.restoration.request import Policy
from ..agent.switching.steps import Step
from .calls import estimate, from_dict, network_schema, plan

__all__ = [
    "Estimate",
    "Grid",
    "Incident",
    "InputError",
    "Plan",
    "Policy",
    "Replay",
    "Step",
    "estimate",
    "from_dict",
    "load",
    "network_schema",
    "plan",
    "replay",
]
