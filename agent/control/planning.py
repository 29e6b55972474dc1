"""Asking for plans, and keeping track of the one in hand."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

from ..grid.limits import Limit
from ..grid.state import Device
from ..grid.topology import connected, trace
from ..restoration.plan import Plan
from ..restoration.request import Request
from ..switching.steps import Step
from . import evidence, guards, loads, supply
from .context import Context
from .effects import FindPlan, PublishPlan
from .events import Mode, PlanReady
from .feeders import COMMANDING_MODES
from .memory import Asked, Halt, Incident, Job

_MOST_FAILURES = 3
_SWITCHING_S = 30.0  # dark loads go on cooling while the plan is carried out
_SOLVER_GRACE_S = 30.0
_SECOND_THOUGHTS_S = 900.0  # later than this, crews are out, and only an operator starts more switching


def start_over(ctx: Context) -> None:
    """Plan again from where things stand."""
    memory = ctx.memory
    memory.replan = memory.incident is not None
    memory.asked = memory.job = memory.doubted_at = None


def outdate(ctx: Context) -> None:
    """Something changed that a plan with steps still to go did not reckon with."""
    memory = ctx.memory
    if memory.asked or (memory.job and memory.job.remaining):
        start_over(ctx)


def mark_done(ctx: Context, step: Step) -> None:
    memory = ctx.memory
    memory.doubted_at = None
    if memory.asked:
        memory.asked.done.append(step)
    elif memory.job and not _strike_off(ctx, memory.job, step):
        start_over(ctx)


def _strike_off(ctx: Context, job: Job, done: Step) -> bool:
    for index, step in enumerate(job.plan.sequence):
        if index not in job.done and step.device == done.device:
            job.done.add(index)
            job.stepped_at = ctx.now
            return (step.action, step.setting) == (done.action, done.setting)
    return False


def modes_concerned(ctx: Context, incident: Incident) -> set[Mode]:
    """Those of the feeders that the incident is on."""
    zones = [*ctx.memory.restorable, *ctx.suspects] or incident.affected
    system, by_feeder = ctx.mode, ctx.feeder_modes
    on_feeders = [zone for zone in zones if ctx.feeders.heads_above.get(zone)]
    return {ctx.feeders.zone_mode(zone, system, by_feeder) for zone in on_feeders} or {system}


def _out_of_reach(ctx: Context, *, advice: bool) -> list[Device]:
    """Devices that are blocked, that the modes withhold, or that lead to a feeder whose supply is in doubt."""
    grid, memory = ctx.grid, ctx.memory
    devices = set(guards.blocked(ctx))
    if ctx.feeder_modes:
        usable = (*COMMANDING_MODES, "advisory") if advice else COMMANDING_MODES
        everything = [*(Device("switch", name) for name in grid.switches), *grid.controls()]
        devices.update(device for device in everything if ctx.mode_of(device) not in usable)
    for name in (*memory.no_voltage, *evidence.overdue_flags(ctx)):
        devices.update(Device("switch", tie) for tie in _ties_beyond(ctx, name))
    return sorted(devices)


def _ties_beyond(ctx: Context, name: str) -> list[str]:
    if name in ctx.opened:
        return []
    sides = ctx.grid.switch_zones[name]
    beyond = [zone for zone in sides if (step := ctx.topology.feed.get(zone)) and step[0] == name]
    zones = connected(ctx.grid, ctx.opened | {name}, beyond)
    return [tie for zone in zones for tie, _ in ctx.grid.zones[zone].switches if tie in ctx.opened]


def build_request(ctx: Context, incident: Incident, asked: Asked) -> Request:
    memory = ctx.memory
    lost = sorted(memory.lost_sources)
    suspects = ctx.suspects - {ctx.grid.bus_zone(bus) for bus in lost}
    since = min((memory.dark_since.get(zone, ctx.now) for zone in memory.restorable), default=ctx.now)
    return Request(
        state=loads.present_state(ctx),
        faults=(*(f"source:{bus}" for bus in lost), *ctx.labels(suspects)),
        goal=incident.goal,
        keep_dark=ctx.labels(asked.kept_dark),
        blocked=frozenset(asked.blocked),
        opened_before=incident.opened_before,
        hour=loads.hour_at(ctx, ctx.now),
        out_s=ctx.now - since + _SWITCHING_S,
        policy=ctx.settings.policy,
        options=ctx.settings.planner,
    )


def ask(ctx: Context, incident: Incident, *, advice: bool = False) -> None:
    memory = ctx.memory
    advice = advice or modes_concerned(ctx, incident).isdisjoint(COMMANDING_MODES)
    incident.plans += 1
    blocked, kept_dark = tuple(_out_of_reach(ctx, advice=advice)), frozenset(guards.kept_dark(ctx))
    memory.asked = Asked(f"{incident.id}.{incident.plans}", ctx.now, blocked, kept_dark, advice)
    memory.job, memory.replan = None, False
    ctx.effects.append(FindPlan(memory.asked.id, build_request(ctx, incident, memory.asked)))


def review(ctx: Context, asked: Asked) -> None:
    if not ctx.before(asked.at + ctx.settings.planner.budget_s + _SOLVER_GRACE_S):
        on_plan(ctx, PlanReady(ctx.now, asked.id, None, "it did not answer"))


def on_plan(ctx: Context, event: PlanReady) -> bool:
    memory = ctx.memory
    asked, incident = memory.asked, memory.incident
    if asked is None or incident is None or asked.id != event.request_id:
        return False
    memory.asked = None
    if event.plan is None:
        ctx.note("no_plan", f"the planner failed: {event.failure}", "alarm")
        memory.replan = True
        incident.planner_failures += 1
        if incident.planner_failures >= _MOST_FAILURES:
            memory.halt = memory.halt or Halt("surprise", f"the planner keeps failing: {event.failure}")
        return True
    incident.planner_failures = 0
    plan = event.plan
    if incident.goal == "restore" and not asked.done and not _is_worth_doing(ctx, plan):
        plan = replace(plan, sequence=(), alternatives=())
    if incident.goal == "relieve" and plan.sequence:
        incident.overload, incident.overloads = None, 0
    job = memory.job = Job(asked, plan, incident.goal, ctx.now)
    if not all(_strike_off(ctx, job, step) for step in asked.done):
        start_over(ctx)
        return True
    if incident.goal != "relieve" and not incident.overloads:
        incident.allowed = list(widest(incident.allowed, plan.allowed).items())
    if plan.sequence or not incident.announced:
        incident.announced = True
        ctx.effects.append(PublishPlan(asked.id, incident.id, plan))
        ctx.note("plan", f"plan {asked.id}: {len(plan.sequence)} steps, leaving {plan.unserved_kw:,.0f} kW unserved")
    return True


def widest(*allowances: Iterable[tuple[Limit, float]]) -> dict[Limit, float]:
    """Each limit with the largest excess that any of these allows."""
    return dict(sorted(chain(*allowances)))


def _is_worth_doing(ctx: Context, plan: Plan) -> bool:
    """A plan that neither isolates nor restores would only tidy up, and that is for an operator to ask."""
    state = loads.present_state(ctx)
    end = state
    for step in plan.sequence:
        end = step.applied_to(end)
    if (end.opened - state.opened).intersection(ctx.grid.boundary(ctx.suspects)):
        return True
    live = trace(ctx.grid, end).feed
    return any(not ctx.is_live(zone) for zone in live) or sum(end.shed.values()) < sum(state.shed.values())


def think_again(ctx: Context, incident: Incident, job: Job) -> bool:
    """After a plan is done, ask for another if more might now be restored. Returns whether it did."""
    asked = job.asked
    if ctx.now > incident.changed_at + _SECOND_THOUGHTS_S or not set(supply.outage(ctx)) - ctx.suspects:
        return False
    blocked = _out_of_reach(ctx, advice=asked.advice)
    if not set(blocked).issuperset(asked.blocked) or (
        asked.kept_dark & ctx.memory.restorable.keys()
    ) - ctx.suspects - guards.kept_dark(ctx):
        ask(ctx, incident)
    elif not asked.advice and "advisory" in ctx.feeder_modes.values():
        ask(ctx, incident, advice=True)
    else:
        return False
    return True
