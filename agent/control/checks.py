"""The last look before a command: the interlocks on live state, and what the devices measure."""

from dataclasses import replace

from ..grid.limits import excesses
from ..grid.powerflow import power_flow
from ..grid.state import State
from ..grid.topology import trace
from ..switching.interlocks import Guards, check_step, within_rating
from ..switching.steps import Step
from . import evidence, guards, loads, planning, voltage
from .context import Context, listed


def sides(ctx: Context, step: Step) -> tuple[int, ...]:
    device = step.device
    return ctx.grid.switch_zones[device.id] if device.kind == "switch" else (ctx.grid.device_zone(device),)


def energised_by(ctx: Context, step: Step) -> frozenset[int]:
    if step.action != "close" or not any(map(ctx.is_live, sides(ctx, step))):
        return frozenset()
    return frozenset(ctx.dark_beside(step.device.id))


def breach(ctx: Context, steps: list[Step]) -> str | None:
    """Why these steps, taken in order from where things stand, would be unsafe."""
    grid, incident, job = ctx.grid, ctx.memory.incident, ctx.memory.job
    state = loads.present_state(ctx, dark_too=True)
    rules = Guards(
        barred=frozenset(ctx.suspects | guards.kept_dark(ctx)),
        allowed=planning.widest(incident.allowed if incident else (), job.plan.allowed if job else ()),
        paralleling=ctx.settings.policy.brief_paralleling,
    )
    for step in steps:
        breaches = check_step(grid, state, step, rules)
        if any(found.rule == "limit" for found in breaches):
            # Loads have moved since the plan was made. A limit that is passed already must only get no worse.
            flow = power_flow(grid, state, sides(ctx, step))
            allowed = planning.widest(rules.allowed.items(), excesses(flow).items() if flow else ())
            breaches = check_step(grid, state, step, replace(rules, allowed=allowed))
        if breaches:
            return f"{step}: {breaches[0].text}"
        if step is not steps[-1]:
            state = _after(ctx, state, step)
    return None


def _after(ctx: Context, state: State, step: Step) -> State:
    state = step.applied_to(state)
    if not ctx.grid.generators:
        return state
    live = trace(ctx.grid, state).feed
    dark = {
        unit.id for unit in ctx.grid.network.generators if unit.reconnect_s and ctx.grid.bus_zone(unit.bus) not in live
    }
    return replace(state, tripped_generators=state.tripped_generators | dark)


def reason_to_wait(ctx: Context, step: Step) -> str | None:
    """Something that should be known before this step, and soon will be."""
    return new_disturbance(ctx, step) or flags_outstanding(ctx, step) or laggard(ctx, step)


def laggard(ctx: Context, step: Step) -> str | None:
    """A device that did not move in time may only be slow. Its section is left as it is until it has had more time.

    One opening cannot harm another, so isolating further out need not wait.
    """
    for late in ctx.memory.overdue:
        if late.step.device == step.device or late.step.action == step.action == "open":
            continue
        near = not set(ctx.joined(sides(ctx, step))).isdisjoint(sides(ctx, late.step))
        if near and ctx.before(late.confirm_by + ctx.settings.confirm_s):
            return f"waiting in case {late.step.device.id} still moves"
    return None


def new_disturbance(ctx: Context, step: Step) -> str | None:
    """A new flag or a loss of voltage on the same feeders: the report of a trip may be on its way."""
    memory = ctx.memory
    signs = {name: memory.switches[name].flag_at or ctx.now for name in evidence.new_flags(ctx)} | memory.no_voltage
    if not signs:
        return None
    nearby = set(ctx.joined(sides(ctx, step)))
    for name, since in sorted(signs.items()):
        if not nearby.isdisjoint(ctx.grid.switch_zones[name]) and ctx.before(since + ctx.settings.report_wait_s):
            return f"waiting to learn what disturbed {name}"
    return None


def flags_outstanding(ctx: Context, step: Step) -> str | None:
    """Isolation can start on the nearest flags, but a flag from anywhere in the area could still forbid a close."""
    memory = ctx.memory
    if step.action != "close" or memory.incident is None:
        return None
    for fault in memory.incident.faults:
        switches = ((name, memory.switches[name]) for name in fault.flags)
        unheard = [n for n, s in switches if s.flag_at is None and s.sampled_at < fault.opened_at and ctx.is_fresh(s)]
        if unheard and ctx.before(fault.report_by, unheard):
            return f"waiting for flags from {listed(unheard)}"
    return None


def measured_current(ctx: Context, step: Step) -> str | None:
    """The switch's own word that it carries more than it can break."""
    if step.action != "open":
        return None
    name = step.device.id
    report, rating_a = ctx.memory.switches[name].report, ctx.grid.switches[name].rating_a
    if report is None or report.i_a is None or within_rating(max(rating_a, ctx.settings.dead_a), abs(report.i_a)):
        return None
    return f"{name} measures {abs(report.i_a):.0f} A, and is rated to break {rating_a:.0f} A"


def measured_voltage(ctx: Context, step: Step) -> str | None:
    """Voltage in a section that should be dead: a generator's island, or a supply that the agent does not know of."""
    if step.action != "close":
        return None
    memory = ctx.memory
    for zone in ctx.dark_beside(step.device.id):
        since = memory.dark_since.get(zone, memory.started_at)
        for name, _ in ctx.grid.zones[zone].switches:
            switch = memory.switches[name]
            if ctx.is_fresh(switch) and voltage.reads_live(switch, since + voltage.SETTLE_S):
                return f"{name} measures voltage in a section that should be dead"
    return None
