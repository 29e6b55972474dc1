"""The supported Python interface. What is named here keeps working; the other modules are internal."""

from ..adapters.files.networks import load_grid as load
from ..adapters.replay.incidents import (
    Comparison,
    Difference,
    Finding,
    FlagChange,
    LoggedOperation,
    Moment,
    OutageCost,
    Replay,
    WhatIf,
)
from ..adapters.replay.incidents import ReplayedIncident as Incident
from ..adapters.replay.mapping import SiteMapping
from ..adapters.replay.replay import replay
from ..agent.control.effects import Notice
from ..agent.errors import InputError, Problem
from ..agent.estimation.estimator import Estimate, Rejection
from ..agent.grid.flow.limits import Limit
from ..agent.grid.model import Grid, Zone
from ..agent.grid.network import (
    Bus,
    Capacitor,
    ColdLoad,
    Generator,
    Line,
    Load,
    Network,
    OutOfService,
    Profile,
    Regulator,
    Source,
    Switch,
    Tap,
    Transformer,
    Trapezoid,
)
from ..agent.grid.phases.keys import (
    CapacitorControl,
    CentreTap,
    Impedance,
    SourceImpedance,
    TapControl,
    VoltageResponse,
)
from ..agent.grid.state import Device, Setting, State
from ..agent.restoration.plan import DarkArea, EmergencyUse, Margins, Plan, Remedy, StageResult
from ..agent.restoration.request import Policy
from ..agent.switching.steps import Step
from .calls import estimate, from_dict, network_schema, plan

__all__ = [
    "Bus",
    "Capacitor",
    "CapacitorControl",
    "CentreTap",
    "ColdLoad",
    "Comparison",
    "DarkArea",
    "Device",
    "Difference",
    "EmergencyUse",
    "Estimate",
    "Finding",
    "FlagChange",
    "Generator",
    "Grid",
    "Impedance",
    "Incident",
    "InputError",
    "Limit",
    "Line",
    "Load",
    "LoggedOperation",
    "Margins",
    "Moment",
    "Network",
    "Notice",
    "OutOfService",
    "OutageCost",
    "Plan",
    "Policy",
    "Problem",
    "Profile",
    "Regulator",
    "Rejection",
    "Remedy",
    "Replay",
    "Setting",
    "SiteMapping",
    "Source",
    "SourceImpedance",
    "StageResult",
    "State",
    "Step",
    "Switch",
    "Tap",
    "TapControl",
    "Transformer",
    "Trapezoid",
    "VoltageResponse",
    "WhatIf",
    "Zone",
    "estimate",
    "from_dict",
    "load",
    "network_schema",
    "plan",
    "replay",
]
