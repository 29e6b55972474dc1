"""What the planner is asked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

from ..errors import InputError, Problem
from ..grid.demand import at_hour
from ..grid.model import Grid
from ..grid.state import Device, Setting, State
from ..grid.topology import lockout

Method = Literal["auto", "routes", "relaxed", "exact", "two-stage", "two-level", "fuzzy"]
Ranking = Literal["unserved", "operations", "reserve", "voltage", "deviation"]
Regulators = Literal["act", "frozen"]
Goal = Literal["restore", "relieve", "normal"]


@dataclass(frozen=True)
class Policy:
    """What the utility allows. The defaults are the strictest that still restore all they can."""

    brief_paralleling: bool = False
    """Load may be transferred by closing before opening."""
    interrupt_healthy: bool = True
    """Supplied customers may be de-energised for a few steps."""
    drop_healthy: bool = False
    """Supplied customers may be left de-energised, to make room for more important ones."""
    tolerate_prefault: bool = False
    """A limit that was exceeded before the fault may stay exceeded by as much on any supply path. By default that is
    allowed only on the usual path."""
    crew_stage: bool = True
    """Manual switches may be used, after all that can be done remotely."""
    load_margin: float = 0.0
    """Limits must hold with every load higher by this share."""
    period_h: float = 24.0
    """Where the network has hourly profiles, a plan must hold for this many hours."""
    loading_threshold: float = 0.5
    """Among settings that are otherwise equal, the planner prefers the least loading above this share of a rating."""
    strict_limits: bool = False
    """A limit that was exceeded before the fault may not stay exceeded, even on the usual supply path."""
    emergency: float = 1.0
    """The emergency rating of equipment that states none, as a multiple of its normal rating."""
    emergency_s: float = 7200.0
    """How long an emergency rating holds, where the network file does not say."""
    emergency_v_pu: float = 0.0
    """How far below its lower limit a voltage may be for `emergency_s`."""
    relief_s: float = 3600.0
    """How long people need to relieve an overload. An emergency rating that is shorter than this covers only an
    overload that ends by itself."""
    switching_price_kw: float = 0.0
    """Each switch that ends away from its normal position must win back this many kW, weighted by priority."""
    regulators: Regulators = "act"
    """With `frozen`, a plan counts on no tap moving, and on no capacitor switching by its own control."""
    short_time_pu: float = 0.05
    """How far outside its limits a voltage may be after a step, until the regulators have acted."""
    band_slack: float = 1.0
    """By how many tap steps a voltage may pass what is otherwise allowed, with every regulator at one edge of its
    band."""

    @property
    def until_regulated_pu(self) -> float | None:
        return self.short_time_pu if self.regulators == "act" else None

    def problems(self) -> list[Problem]:
        """The figures that are out of range."""
        ranges = {
            "period": (self.period_h, 0, 1e6),
            "load margin": (self.load_margin, 0, 10),
            "emergency rating": (self.emergency, 1, 5),
            "emergency time": (self.emergency_s, 0, 1e7),
            "emergency voltage": (self.emergency_v_pu, 0, 1),
            "relief time": (self.relief_s, 0, 1e7),
            "switching price": (self.switching_price_kw, 0, 1e6),
            "short-time voltage range": (self.short_time_pu, 0, 0.2),
            "band slack": (self.band_slack, 0, 4),
        }
        both = [Problem("strict limits", "cannot go with tolerating what was exceeded before the fault")]
        unknown = [Problem("regulators", f"should be act or frozen, not {self.regulators!r}")]
        found = _out_of_range(ranges) + (both if self.strict_limits and self.tolerate_prefault else [])
        return found + ([] if self.regulators in get_args(Regulators) else unknown)


def _out_of_range(ranges: Mapping[str, tuple[float, float, float]]) -> list[Problem]:
    return [
        Problem(name, f"should be from {least} to {most:,.10g}, not {value}")
        for name, (value, least, most) in ranges.items()
        if not least <= value <= most
    ]


@dataclass(frozen=True)
class Options:
    budget_s: float = 2.0
    """The time for one plan."""
    method: Method = "auto"
    """The planning method, as for `feedermend plan --method`."""
    alternatives: int = 0
    """How many runners-up are listed beside the best plan."""
    effort: int | None = None
    """Ends the search after this many states, instead of by the clock, and uses no solver. Plans are then
    repeatable."""
    soft_limits: bool = False
    """A limit that is exceeded between the first and the last state is penalised instead of forbidden. It is for study
    only, and the live agent refuses it."""
    ranking: Ranking | None = None
    """The criterion by which the fuzzy method ranks plans."""
    load_spread: float = 0.1
    """For the fuzzy method: the uncertainty of each load, as a share of it."""


@dataclass(frozen=True)
class Request:
    state: State
    """As things stand, with the loads as they were before the fault."""
    faults: tuple[str, ...] = ()
    """Each is `bus:ID`, `line:ID` or `source:BUS`. Its zone is isolated."""
    goal: Goal = "restore"
    """`relieve` also ends every exceeded limit. `normal` goes back to `opened_before`, as far as it may."""
    keep_dark: tuple[str, ...] = ()
    """Zones, named like faults, that must not be energised though they need no isolating."""
    blocked: frozenset[Device] = frozenset()
    """Devices to leave as they are, besides those that the file locks."""
    opened_before: frozenset[str] | None = None
    """The open switches before the fault. Default: the normal ones."""
    hour: float | None = None
    """Time of day, at which the powers in `state` hold. With None, the plan holds at every hour of the profiles."""
    out_s: float = 0.0
    """How long the dark loads have been out."""
    policy: Policy = field(default_factory=Policy)
    options: Options = field(default_factory=Options)
    feeder_current_a: Mapping[str, float] = field(default_factory=dict)
    """For the fuzzy method: the current measured before the fault, by the switch at each feeder's head."""
    settings_before: tuple[tuple[Device, Setting], ...] | None = None
    """For `normal`: the only settings to put back. Default: all, to the file's."""
    around: tuple[str, ...] | None = None
    """For `relieve`: zones, named like faults, whose feeders are to be relieved. Default: all."""
    opened_at_fault: frozenset[str] | None = None
    """Where others have switched since, and that is to stand: the switches that really were open when the fault
    struck. Only that state's excesses are tolerated. Default: `opened_before`."""


def after_faults(
    grid: Grid,
    faults: Iterable[str],
    policy: Policy | None = None,
    options: Options | None = None,
    *,
    hour: float | None = None,
    out_s: float = 0.0,
    locked: Iterable[str] = (),
    origin: str | None = None,
) -> Request:
    """The request at lockout, for faults that strike the normal state. `origin` names the network in errors."""
    faults, locked, policy, options = (
        tuple(dict.fromkeys(faults)),
        tuple(locked),
        policy or Policy(),
        options or Options(),
    )
    problems = [Problem(f"locked switch {name!r}", "there is none") for name in locked if name not in grid.switches]
    for fault in faults:
        try:
            grid.fault_zone(fault)
        except InputError as error:
            problems += error.problems
    ranges = {
        "budget": (options.budget_s, 0, 86_400),
        "alternatives": (options.alternatives, 0, 100),
        "load spread": (options.load_spread, 0, 10),
        "hour": (hour or 0, 0, 24),
        "time out": (out_s, 0, 1e9),
    }
    problems += [*_out_of_range(ranges), *policy.problems()]
    if options.method not in get_args(Method):
        problems.append(Problem("method", f"should be one of {', '.join(get_args(Method))}, not {options.method!r}"))
    elif grid.unbalanced and options.method != "auto":
        problems.append(Problem("method", f"{options.method} is for balanced networks; this one takes auto"))
    if problems:
        raise InputError(origin or grid.name, problems)
    blocked = frozenset(Device("switch", name) for name in locked)
    state = lockout(grid, grid.normal if hour is None else at_hour(grid, grid.normal, hour), faults)
    return Request(state, faults, blocked=blocked, hour=hour, out_s=out_s, policy=policy, options=options)
