"""The keys of a plan's JSON and of the HTTP answers.

Where the agent writes out one of its own types whole, that type stands here. Elsewhere a class lists the keys, and a
key that is `Same` takes its type from the class that is mirrored, and its meaning too unless it has one here.
Tests hold real plans and answers to these, and allow no other key.
"""

from collections.abc import Callable
from typing import Annotated, Literal, TypeVar

from feedermend.adapters.console.tokens import Role
from feedermend.adapters.replay import incidents as replayed
from feedermend.adapters.replay.incidents import Comparison, OutageCost
from feedermend.agent.control import effects, view
from feedermend.agent.control.events import Direction, OperatorVerb
from feedermend.agent.control.view import AlarmView, Progress
from feedermend.agent.grid import network, state
from feedermend.agent.grid.flow.limits import Limit
from feedermend.agent.restoration import plan
from feedermend.agent.restoration.plan import Margins, StageResult
from feedermend.agent.switching import steps

_T = TypeVar("_T")
SOMETIMES = "the key may be absent"
Sometimes = Annotated[_T, SOMETIMES]
MIRRORED: dict[type, type] = {}


class Same:
    """Stands for the type of the mirrored class's attribute of the same name."""


def mirrors(original: type) -> Callable[[type[_T]], type[_T]]:
    def register(shape: type[_T]) -> type[_T]:
        MIRRORED[shape] = original
        return shape

    return register


class _OfADevice:
    switch: Sometimes[str]
    """The device's id, under the key of its kind."""
    tap: Sometimes[str]
    """The device's id, under the key of its kind."""
    capacitor: Sometimes[str]
    """The device's id, under the key of its kind."""
    generator: Sometimes[str]
    """The device's id, under the key of its kind."""
    load: Sometimes[str]
    """The device's id, under the key of its kind."""


class _Setting:
    position: Sometimes[int]
    """A tap's position, or the number of capacitor steps that are in."""
    p_kw: Sometimes[float]
    """A generator's output."""
    q_kvar: Sometimes[float]
    """A generator's output."""
    shed: Sometimes[float]
    """The share of a load that is off."""


@mirrors(steps.Step)
class Step(_Setting, _OfADevice):
    """One action in a switching order."""

    action: Same
    """A switch opens or closes. Any other device is `set`."""
    reason: Same
    restores_kw: Same
    unserved_kw: Same
    wait_s: Same
    crew: Same
    text: Sometimes[str]
    """The step in words. Only the HTTP API gives it."""


@mirrors(plan.DarkArea)
class UnservedArea:
    """Connected sections that a plan leaves de-energised."""

    buses: Same
    kw: Same
    switches: Same
    customers: Same
    priority_loads: Same
    cause: Same
    reason: Same
    bottleneck: Same


@mirrors(plan.Remedy)
class Remedy:
    """An option that would restore more."""

    option: Same
    kw: Same


@mirrors(plan.EmergencyUse)
class EmergencyUse(Limit):
    """A normal limit that a plan passes on the strength of an emergency rating."""

    excess: Same
    duration_s: Same
    ends_s: Same


@mirrors(plan.Plan)
class Plan:
    """A switching order, with what it restores and how far that is proven."""

    faults: Same
    steps: list[Step]
    """The switch operations alone. On a network with other devices, carry out `sequence` instead."""
    sequence: list[Step]
    """Every action in order: switches, taps, capacitors, generators and loads."""
    lockout: Same
    unserved_kw: Same
    customers_off: Same
    weighted_unserved_kw: Same
    shed_kw: Same
    changes: Same
    optimal: Same
    gap_kw: Same
    proof: Same
    method: Same
    stages: list[StageResult]
    seconds: Same
    dark: list[UnservedArea]
    """What is left de-energised, and why."""
    bottleneck: Limit | None
    """The limit that keeps the most load off."""
    margins: Margins
    remedies: list[Remedy]
    emergency: list[EmergencyUse]
    unchecked: Same
    notes: Same
    """All that a reader should be told besides the steps, as sentences."""
    alternatives: "list[Plan]"
    """Ranked plans for other end states."""


@mirrors(view.PlanView)
class LivePlan(Plan):
    """An open incident's plan. Its `unserved_kw` and `dark` cover the whole network."""

    id: Same
    """What an action calls `plan_id`."""
    goal: Same
    progress: list[Progress]
    """One entry for each step of `sequence`."""
    awaits_approval: Same
    approved_by: Same
    opened_at_start: list[str]
    """The switches that were open before its first step."""


@mirrors(effects.Command)
class Command(_OfADevice):
    """A command that is sent and not yet confirmed."""

    action: Same


@mirrors(view.FaultView)
class Fault:
    """A located fault, or a lost source."""

    at: Same
    tripped: Same
    """The device that tripped. It is null where a source was lost."""
    lost_source: Same
    places: list[str]
    """The suspect sections, each named like a fault, as in `bus:5`."""
    buses: Same
    feeders: list[str]
    """A return to normal of any of these declares the fault repaired."""
    boundary: list[str]
    """The switches round the suspect sections."""
    evidence: Same
    doubts: Same


class Interruption:
    """What an incident's own switching has de-energised, or is about to."""

    kw: float
    customers: int
    priority_loads: list[str]
    switches: list[str]


class _WhoIsOff:
    unserved_kw: float
    dark_buses: list[str]
    """The de-energised buses."""
    customers_off: int
    """A load that states no number counts as one customer."""
    priority_loads_off: list[str]
    """Loads with a priority above 1, by their names or else their ids."""


@mirrors(view.IncidentView)
class Incident(_WhoIsOff):
    """An open incident. Its figures cover this incident alone."""

    id: Same
    """Incidents that come to share a feeder are merged under the older id."""
    opened_at: Same
    revision: Same
    """The number to send back with an action. It is not the state's `revision`."""
    feeders: Same
    """The feeders that it has claimed, by their head switches."""
    phase: Same
    reason: Same
    """Why it holds, or what it waits for."""
    needs_resume: Same
    """It is stopped until an operator resumes."""
    faults: list[Fault]
    off_since: float | None
    """When the first of its customers went off."""
    interrupted: Interruption | None
    way_back: Same
    """Its plan is one that `restore_interrupted` asked for."""
    permit_until: Same
    """When its permit runs out."""
    no_permit: Same
    """Why it has no permit. Both this and `permit_until` are null if it has neither a permit nor a located fault."""
    plan: LivePlan | None
    command: Command | None


@mirrors(view.OffArea)
class OffArea:
    """Neighbouring sections that are de-energised for one reason, or one load that is shed."""

    zones: Same
    """Its sections, numbered as in the network answer."""
    buses: list[str]
    switches: Same
    cause: Same
    """`barred` means that a rule of the guard forbids energising it."""
    reason: Same
    kw: Same
    customers: Same
    priority_loads: Same
    since: Same
    incident: Same
    load: Same
    """The load's id, where the cause is `shed`."""


@mirrors(view.FeederView)
class Feeder:
    head: Same
    """Its head switch."""
    mode: Same
    own_mode: Same


class Attention:
    """The ids of the devices that are in each condition."""

    failed: list[str]
    position_unknown: list[str]
    open_pole: list[str]
    stale: list[str]
    tagged: list[str]
    local: list[str]
    off_normal: list[str]


@mirrors(view.View)
class Status(_WhoIsOff):
    """What the agent is doing, and who is off."""

    at: Same
    """The agent's time."""
    network: str
    """The network's name."""
    mode: Same
    """The mode of the whole system."""
    phase: Same
    """The phase of whatever most needs attention. A hold comes first."""
    reason: Same
    needs_resume: Same
    """An incident, a feeder or the whole agent is stopped until an operator resumes."""
    problems: list[str]
    """What `/healthz` objects to."""
    links: Same
    """Whether each link is up."""
    dark_customers: int | None
    """The customers of the de-energised loads that state a number. It is null if none does."""
    off: list[OffArea]
    feeders: list[Feeder]
    attention: Attention
    incidents: list[Incident]
    """The open incidents, with the most urgent first."""
    incident: Incident | None
    """The first of those."""
    plan: LivePlan | None
    """That incident's plan."""
    command: Command | None
    tags: Same
    alarms: Same
    """The alarms that stand."""
    unseen_alarms: Same
    """Alarms of high or medium priority that have ended and are not acknowledged."""
    abort: Same
    """Who aborted everything, or aborted a feeder that has no incident. An abort of one incident shows in that
    incident's `reason`."""
    inhibit: Same
    """The reason for which SCADA inhibits all switching."""


class Readings:
    """What a switch measures."""

    v_pu: Sometimes[float]
    i_a: Sometimes[float]
    p_kw: Sometimes[float]
    q_kvar: Sometimes[float]


class _Conditions:
    stale: Sometimes[bool]
    tagged: Sometimes[bool]
    local: Sometimes[bool]
    failed: Sometimes[str]
    """Why it is marked failed."""


@mirrors(view.SwitchView)
class SwitchState(_Conditions, Readings):
    """A condition is present only while it holds. A stale switch shows no readings."""

    closed: Same
    unknown: Sometimes[Same]
    never_heard: Sometimes[bool]
    lockout: Sometimes[bool]
    heard_at: Sometimes[float]
    """When a stale switch last reported."""
    flag: Sometimes[Literal["set", Direction, "old"]]
    open_poles: Sometimes[str]
    """The letters of the phases concerned, for a switch that reports by phase."""
    flagged_phases: Sometimes[str]
    """The letters of the phases concerned, for a switch that reports by phase."""
    phases: Sometimes[dict[str, Readings]]
    """Its readings by phase."""


@mirrors(state.Device)
class DeviceState(_Conditions, _Setting):
    """A tap, a capacitor, a generator or a load."""

    kind: Same
    id: Same


class Figures:
    """The results of a power flow. What is de-energised is left out."""

    v_pu: dict[str, float]
    """By bus. On an unbalanced network it is that of the phase nearest to a limit."""
    i_a: dict[str, float]
    """By line."""
    loading: dict[str, float]
    """By line, as a share of its rating."""
    v_pu_by_phase: Sometimes[dict[str, dict[str, float]]]
    """By bus and then by phase, on an unbalanced network."""


@mirrors(effects.Notice)
class Notice:
    """One line of the timeline."""

    at: Same
    kind: Same
    level: Same
    text: Same
    incident: Sometimes[Same]
    """It is left out of a past incident's own timeline."""


class State(Status):
    """All that a console shows. Unless `whole` is true, a key is present only if it has changed."""

    _always = ("revision", "at", "whole")

    revision: str
    """Send it back as `since`."""
    whole: bool
    opened: list[str]
    """Ids, as the agent believes them."""
    lost_sources: list[str]
    """Ids, as the agent believes them."""
    tripped_generators: list[str]
    """Ids, as the agent believes them."""
    kept_dark: list[int]
    """The sections that the agent will not energise, numbered as in the network answer."""
    switches: dict[str, SwitchState]
    """By id."""
    devices: list[DeviceState]
    figures: Figures | None
    """It is null until the present positions have been solved."""
    loads: Literal["estimated", "nominal"]
    """The loads that the power flow took."""
    notices: list[Notice]
    """The last 200 since the agent started."""


@mirrors(network.Bus)
class Bus:
    id: str
    name: Same
    kv: float
    zone: int
    """The number of its section."""
    v_limits_pu: list[float]
    """The lower and the upper limit."""


class Line:
    """A line, a transformer or a regulator."""

    id: str
    kind: str
    from_: str
    to: str
    name: str | None
    zone: int
    i_max_a: float | None


@mirrors(network.Switch)
class Switch:
    id: str
    name: Same
    kind: Same
    bus: Same
    remote: Same
    locked: Same
    normally_closed: bool
    make_break_a: float | None
    zones: list[int]
    """The sections on its two sides."""


class Source:
    bus: str


class _AtABus:
    id: str
    bus: str
    name: str | None


@mirrors(network.Load)
class Load(_AtABus):
    p_kw: Same
    priority: Same
    customers: Same


@mirrors(network.Generator)
class Generator(_AtABus):
    p_kw: Same


@mirrors(network.Capacitor)
class Capacitor(_AtABus):
    step_kvar: Same
    steps: Same


class FeederHead:
    head: str
    zone: int
    """Its first section."""
    colour: int
    """The number of its colour in the console."""


class Network:
    """What there is in the network."""

    name: str
    zones: int
    """How many sections it has. They are numbered from 0."""
    buses: list[Bus]
    lines: list[Line]
    switches: list[Switch]
    sources: list[Source]
    loads: list[Load]
    generators: list[Generator]
    capacitors: list[Capacitor]
    feeders: list[FeederHead]
    phases: dict[str, dict[str, str]] | None
    """On an unbalanced network: under `bus`, `line` and `switch`, the phases of each by id."""
    drawings: list[object]
    """For the console. Its form is not part of the API."""


class Session:
    name: str | None
    """It is null where the agent has no tokens."""
    role: Role
    simulator: bool
    """Whether the feeder is simulated, and takes stimuli."""


class Preview:
    figures: Figures | None
    """It is null if the power flow has no solution."""


class Alarms:
    alarms: list[AlarmView]


class ListedIncident:
    id: str
    began_at: float
    last_at: float
    first: str
    """The text of its first notice."""
    last: str
    """The text of its last notice."""


class Incidents:
    incidents: list[ListedIncident]


@mirrors(replayed.LoggedOperation)
class Operation(_OfADevice):
    """Something that really moved."""

    at: Same
    action: steps.Action
    by: Same


@mirrors(replayed.Moment)
class Moment:
    """The network from `at` until the next moment, with what the agent knew by then."""

    at: Same
    unserved_kw: Same
    customers: Same
    opened: list[str]
    lost_sources: list[str]
    faults: list[str]
    tripped: list[str]
    flags: dict[str, Literal["set", Direction]]
    evidence: dict[str, str]


@mirrors(replayed.ReplayedIncident)
class PastIncident(OutageCost):
    """An incident from the journal, as `feedermend replay --json` gives it, with a fuller `course`."""

    id: Same
    began: str
    """In ISO 8601."""
    began_at: Same
    ended_at: Same
    ongoing: Same
    faults: Same
    faulted_buses: Same
    tripped: Same
    evidence: Same
    doubts: Same
    sequence: list[Step]
    """What the agent commanded to restore supply, or its plan if it commanded nothing."""
    steps: list[Step]
    """The switch operations among those."""
    unserved_kw: float | None
    """What the plan that was made at lockout leaves unserved."""
    operations: list[Operation]
    timeline: list[Notice]
    course: list[Moment]
    comparison: Comparison | None
    """It is null where the agent itself did the switching."""
    network: Network | None
    """The network of that time, or null if it is unchanged."""


class Accepted:
    ok: Literal[True]
    operator: Sometimes[str]
    """Given for an action, and not for a stimulus."""
    action: Sometimes[OperatorVerb]
    """Given for an action, and not for a stimulus."""


class Health:
    ok: bool
    problems: Sometimes[list[str]]
    """Given only to those who may view the agent."""


class Error:
    ok: Literal[False]
    error: str
    """The reason."""


ANSWERS: dict[str, type] = {
    "GET /api/v1/status": Status,
    "GET /api/v1/state": State,
    "GET /api/v1/network": Network,
    "GET /api/v1/session": Session,
    "GET /api/v1/preview": Preview,
    "GET /api/v1/alarms": Alarms,
    "GET /api/v1/incidents": Incidents,
    "GET /api/v1/incidents/{id}": PastIncident,
    "POST /api/v1/actions": Accepted,
    "POST /api/v1/simulator": Accepted,
    "GET /healthz": Health,
    "Any that is refused": Error,
}
