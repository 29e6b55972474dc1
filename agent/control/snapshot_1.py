"""Version 1 of the snapshot, and its migration. It had one incident, plan and hold for the whole system.

The classes here are the stored form, key for key. They never change.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import ConfigDict, TypeAdapter, with_config

from ..grid.flow.limits import Limit
from ..grid.model import Grid
from ..grid.state import Device, Setting, State
from ..grid.topology import trace
from ..location.flags import Flag
from ..location.locate import Area
from ..restoration.plan import Plan
from ..restoration.request import Goal
from ..switching.steps import Step
from . import permit
from .commands import Sent
from .detection.flags import Raised
from .detection.openings import Closing, LocatedFault, OpenCause, Opening
from .detection.voltage import NoVoltage
from .effects import Command, PublishStatus
from .events import Mode, SwitchReport
from .feeders import Feeders, strictest
from .incidents.incident import Hold, Incident, PlanInHand, PlanRequest, Reach
from .incidents.phases import Phase
from .incidents.planning import energised_by
from .outbox import NEVER, OutboxState
from .settings import ControlSettings
from .state import MachineState
from .telemetry.clocks import DeviceClock
from .telemetry.demand import DemandState, LoadEstimate
from .telemetry.records import LIVE_PU, SettingRecord, SwitchRecord, Tag, TelemetryState
from .telemetry.supply import Outage
from .timing import Timing

_UNNAMED = "an operator"
_CAUSES = {
    "opened by load shedding": OpenCause.LOAD_SHED,
    "opened with no sign of a fault": OpenCause.UNEXPLAINED,
    "opened with no sign of a fault of its own": OpenCause.UNEXPLAINED,
    "tripped, and has neither reclosed nor locked out": OpenCause.NO_LOCKOUT,
    "tripped, and has not reported since": OpenCause.SILENT_AFTER_TRIP,
}


@dataclass
class _Device:
    heard_at: float
    cut_off: bool
    tagged: bool
    local: bool
    failed: str | None
    unknown: bool


@dataclass
class _Switch(_Device):
    closed: bool
    report: SwitchReport | None
    sampled_at: float
    lags_s: tuple[float, ...]
    moved_at: float
    seen_closed_at: float
    lockout_at: float
    flag_at: float | None
    flag_rose: bool
    flag_old: bool
    cleared_at: float
    resets: int
    operator_tag: bool
    tagged_at: float
    unanswered: bool | None
    given_up_at: float = NEVER


@dataclass
class _Control(_Device):
    device: Device
    setting: Setting | None
    connected: bool | None
    commanded: Setting | None


@dataclass
class _Opening:
    name: str
    at: float
    supplied_at: float
    is_source: bool
    cut_off: set[int]
    after_another: bool
    locked_out_at: float | None
    left_open: str | None


@dataclass
class _Fault:
    at: float
    tripped: str | None
    source: str | None
    suspects: frozenset[int]
    doubts: tuple[str, ...]
    area: Area | None
    head: Flag
    flags: dict[str, Flag]
    never_energised: frozenset[int]
    opened_at: float
    report_by: float


@dataclass(kw_only=True)
class _Incident:
    id: str
    opened_at: float
    opened_before: frozenset[str]
    changed_at: float
    goal: Goal
    faults: list[_Fault]
    affected: set[int]
    plans: int
    planner_failures: int
    commands: int
    announced: bool = False
    released: bool
    refused: list[Device]
    refusal: str = ""
    allowed: list[tuple[Limit, float]]
    overloads: int
    overload: str | None


@dataclass
class _Asked:
    id: str
    at: float
    blocked: tuple[Device, ...]
    kept_dark: frozenset[int]
    advice: bool
    shared: list[Step] | None
    done: list[Step]


@dataclass
class _Job:
    asked: _Asked
    plan: Plan
    goal: Goal
    stepped_at: float
    done: set[int]
    approved_by: str | None


@dataclass
class _Sent:
    command: Command
    step: Step
    confirm_by: float
    energises: frozenset[int]
    excused: bool


@dataclass
class _Closing:
    switch: str
    at: float
    energised: frozenset[int]


@dataclass
class _Halt:
    cause: Literal["abort", "reject", "surprise"]
    reason: str


@with_config(ConfigDict(extra="forbid"))
@dataclass(kw_only=True)
class _Memory:
    switches: dict[str, _Switch]
    controls: dict[str, _Control]
    now: float
    started_at: float
    serial: int
    phase: Phase
    reason: str
    status: PublishStatus | None
    operator_mode: Mode | None
    operator_feeder_modes: dict[str, Mode]
    halt: _Halt | None
    journal_failure: str | None
    links: dict[str, bool]
    heard_at: float
    roll_call: set[str]
    roll_call_ends: float
    stale: set[str]
    awaited: set[str]
    wake_at: float | None
    switched_at: float
    lost_sources: set[str]
    latched: set[str]
    no_voltage: dict[str, float]
    openings: list[_Opening]
    dark_since: dict[int, float]
    last_fed_by: dict[int, str] = field(default_factory=dict)
    restorable: dict[int, Literal["fault", "agent"]]
    opened_by_people: set[int] = field(default_factory=set)
    back_since: dict[int, tuple[float, float]]
    rejected_since: dict[str, float] = field(default_factory=dict)
    reconnected: dict[str, tuple[float, float]] = field(default_factory=dict)
    estimates: list[LoadEstimate]
    first_estimate_due: bool
    estimating: LoadEstimate | None
    incident: _Incident | None
    replan: bool
    asked: _Asked | None
    job: _Job | None
    sent: _Sent | None
    doubted_at: float | None
    overdue: list[_Sent] = field(default_factory=list)
    pause_until: float
    closings: list[_Closing]
    resetting: tuple[str, float] | None


def migrated(grid: Grid | None, settings: ControlSettings, stored: Any) -> MachineState:
    """Raises ValidationError. With no `grid`, the network has changed, and only what goes by id is of use."""
    old = TypeAdapter(_Memory).validate_python(stored)
    state = MachineState(telemetry=_telemetry(old, settings))
    state.outbox = OutboxState(old.now, old.started_at, old.serial)
    state.loop.status, state.agenda.timer_at = old.status, old.wake_at
    orders, supply = state.orders, state.supply
    orders.mode, orders.feeder_modes = old.operator_mode, old.operator_feeder_modes
    orders.journal_failure = old.journal_failure
    if old.halt and (old.halt.cause == "abort" or old.incident is None):
        orders.abort, orders.aborted_at = old.halt.reason, old.now
    supply.lost_sources, supply.back_since = old.lost_sources, old.back_since
    supply.outages = {zone: Outage(at, at, old.last_fed_by.get(zone)) for zone, at in old.dark_since.items()}
    state.demand = DemandState(old.estimates, old.estimating, NEVER, old.rejected_since, old.reconnected)
    state.resets.under_way = dict([old.resetting] if old.resetting else [])
    _migrate_detection(old, state, grid)
    if old.incident:
        incident = _incident(old, old.incident, grid, settings) if grid else Incident(id=old.incident.id, opened_at=0)
        state.incidents.open.append(incident)
        timing = Timing(settings)
        for sent in (*old.overdue, *filter(None, [old.sent])):
            at = sent.confirm_by - timing.confirm_s
            times = at, sent.confirm_by, at + timing.may_move_s
            marks = sent.energises, sent.excused, sent is not old.sent
            state.commands.pending.append(Sent(sent.command, sent.step, incident.id, *times, *marks))
    return state


def _telemetry(old: _Memory, settings: ControlSettings) -> TelemetryState:
    switches = {
        name: SwitchRecord(
            **_marks(known),
            sampled_at=known.sampled_at,
            made_at=known.sampled_at,
            clock=DeviceClock(min(known.lags_s, default=None), known.report.ts if known.report else None),
            tagged_at=known.tagged_at if known.tagged_at != NEVER else old.started_at * known.tagged,
            closed=known.closed,
            report=known.report,
            moved_at=known.moved_at,
            seen_closed_at=known.seen_closed_at,
            seen_live_at=known.sampled_at if known.report and (known.report.v_pu or 0) > LIVE_PU else NEVER,
            lockout_at=known.lockout_at,
            flag=known.flag_at is not None,
            flag_changed_at=known.cleared_at if known.flag_at is None else known.flag_at,
            resets=known.resets,
            operator_tag=Tag(_UNNAMED, "", known.tagged_at) if known.operator_tag else None,
        )
        for name, known in old.switches.items()
    }
    controls = {
        key: SettingRecord(
            **_marks(known),
            sampled_at=known.heard_at,
            made_at=known.heard_at,
            device=known.device,
            setting=known.setting,
            connected=known.connected,
            commanded=known.commanded,
        )
        for key, known in old.controls.items()
    }
    state = TelemetryState(switches=switches, controls=controls, links=old.links, heard_at=old.heard_at)
    state.heard_until, state.announced = old.heard_at + settings.stale_s, old.stale
    state.out_of_touch = {Device("switch", name) for name in old.stale}
    return state


def _marks(known: _Device) -> dict[str, Any]:
    return {key: getattr(known, key) for key in _Device.__dataclass_fields__}


def _migrate_detection(old: _Memory, state: MachineState, grid: Grid | None) -> None:
    detection = state.detection
    for opening in old.openings:
        cause = (
            OpenCause.SUPPLY_LOST
            if opening.is_source
            else None
            if opening.locked_out_at is None
            else OpenCause.LOCKED_OUT
        )
        seen = opening.supplied_at != NEVER
        (detection.lost_sources if opening.is_source else detection.openings)[opening.name] = Opening(
            name=opening.name,
            is_source=opening.is_source,
            at=opening.at,
            earliest=opening.at,
            supplied_at=opening.supplied_at,
            seen=seen,
            last_trip_at=opening.at if opening.is_source else old.switches[opening.name].moved_at,
            after_another=opening.after_another,
            cause=_CAUSES.get(opening.left_open, OpenCause.ON_PURPOSE) if opening.left_open else cause,
            cut_off=opening.cut_off,
        )
    for name, known in old.switches.items():
        if known.flag_at is not None and not known.flag_old:
            direction = known.report.direction if known.report else None
            detection.flags.raised[name] = Raised(
                known.flag_at, known.flag_at, direction, None if known.flag_rose else NEVER
            )
        elif known.flag_old and known.flag_at is None:
            detection.flags.owed[name] = old.now, old.now
        # It kept no record of an opening that had de-energised nothing.
        was_moved = old.incident is not None and name not in old.incident.opened_before
        if grid and not known.closed and grid.switches[name].closed and not was_moved:
            detection.openings.setdefault(name, Opening.settled(name, known.moved_at, OpenCause.ON_PURPOSE))
    detection.voltage.missing = {name: NoVoltage(since, watched=True) for name, since in old.no_voltage.items()}
    ties = grid.normal.opened if grid else frozenset()
    transfer = any(closing.switch in ties for closing in old.closings)
    detection.closings = [Closing(c.switch, c.at, c.energised, "agent", transfer) for c in old.closings]


def _incident(old: _Memory, was: _Incident, grid: Grid, settings: ControlSettings) -> Incident:
    feeders = Feeders(grid)
    positions = State(
        frozenset(name for name, known in old.switches.items() if not known.closed), frozenset(old.lost_sources)
    )
    unexplained = {opening.name for opening in old.openings}
    moved = (
        (positions.opened ^ was.opened_before)
        - unexplained
        - {n for n, known in old.switches.items() if known.unknown and n in was.opened_before}
    )
    in_doubt = {zone for sent in old.overdue for zone in sent.energises if zone not in old.dark_since}
    outage = {*old.restorable, *in_doubt, *(z for o in old.openings if o.locked_out_at is not None for z in o.cut_off)}
    steps = old.job.plan.sequence if old.job and was.released else ()
    touched = [
        *(z for name in moved for z in grid.switch_zones[name]),
        *(z for s in steps for z in grid.sides(s.device)),
    ]
    live = trace(grid, positions).feed
    claimed = (zone for zone in (*was.affected, *outage, *touched) if zone not in feeders.stations or zone not in live)
    incident = Incident(
        id=was.id,
        opened_at=was.opened_at,
        feeders=feeders.of(claimed),
        phase="locating" if old.phase == "watching" else old.phase,
        reason=old.reason,
        goal=was.goal,
        faults=[_fault(fault) for fault in was.faults],
        outage=outage,
        interrupted={zone for zone, by in old.restorable.items() if by == "agent"},
        positions_before={name: name not in was.opened_before for name in sorted(moved)},
        settings_before=[(c.device, grid.setting(grid.normal, c.device)) for c in old.controls.values() if c.commanded],
        permit=_permit(old, was, outage, settings.restore_within_s),
        hold=Hold(old.halt.cause, old.halt.reason) if old.halt and old.halt.cause != "abort" else None,
        plans=was.plans,
        planner_failures=was.planner_failures,
        commands=was.commands,
        announced=was.announced,
        has_commanded=was.released,
        finished=old.phase == "restored",
        refused=was.refused,
        refusal=was.refusal,
        allowed=was.allowed,
        overload=was.overload,
        pause_until=old.pause_until,
    )
    modes = settings.feeder_modes | old.operator_feeder_modes
    system = old.operator_mode or settings.mode
    authority = strictest([system, *(modes.get(head, system) for head in incident.feeders)])
    if authority == "automatic" and (old.now >= incident.permit.ends_at or (old.job and old.job.approved_by)):
        authority = "approve"

    def reach(asked: _Asked) -> Reach:
        barred = asked.kept_dark | incident.suspects
        return Reach("advisory" if asked.advice else authority, frozenset(asked.blocked), frozenset(barred & outage))

    if asked := old.asked:
        incident.asked = PlanRequest(asked.id, asked.at, reach(asked), asked.shared, asked.done)
    if job := old.job:
        incident.plan = PlanInHand(
            id=job.asked.id,
            plan=job.plan,
            goal=job.goal,
            reach=reach(job.asked),
            energises=list(energised_by(grid, positions, job.plan.sequence, job.done)),
            stepped_at=job.stepped_at,
            done=job.done,
            released=len(job.plan.sequence) if job.approved_by else 0,
            approved_by=job.approved_by,
        )
    return incident


def _fault(fault: _Fault) -> LocatedFault:
    kept = {key: value for key, value in vars(fault).items() if key not in ("opened_at", "report_by")}
    return LocatedFault(**kept, last_trip_at=None if fault.opened_at == NEVER else fault.opened_at)


def _permit(old: _Memory, was: _Incident, outage: set[int], within_s: float) -> permit.Permit:
    """That release had none. This is the one that today's rules would have granted, as far as its record shows."""
    if old.job and old.job.approved_by:
        return permit.by_operator(permit.Permit(), outage, old.job.stepped_at, within_s)
    if was.goal == "normal":
        return permit.by_operator(permit.Permit(), outage, was.changed_at, within_s)
    if old.halt and old.halt.cause == "reject":
        return permit.ended(old.halt.reason)
    if old.opened_by_people:
        return permit.ended("people are carrying out the plan")
    if any(fault.area and fault.opened_at == NEVER for fault in was.faults):
        return permit.ended("the agent did not see the outage begin, so its age is unknown")
    began = {zone: old.dark_since.get(zone, was.opened_at) for zone in outage}
    until = permit.deadline(max((fault.at for fault in was.faults), default=was.opened_at), within_s)
    return permit.Permit(until, {zone: permit.deadline(at, within_s) for zone, at in began.items()})
