"""Building the view."""

from ..grid.state import Device
from . import contact, decisions, faults, guards, loads
from .context import Context
from .evidence import CLEARING_S
from .memory import NEVER, Fault, Job
from .view import EstimateView, FaultView, FeederView, IncidentView, PlanView, Progress, SettingView, SwitchView, View


def build_view(ctx: Context) -> View:
    memory, state = ctx.memory, loads.present_state(ctx)
    incident, estimate = memory.incident, memory.estimates[-1] if memory.estimates else None
    own_modes = ctx.feeder_modes
    return View(
        at=ctx.now,
        mode=ctx.mode,
        phase=memory.phase,
        reason=memory.reason,
        needs_resume=memory.halt is not None,
        state=state,
        unserved_kw=loads.dark_kw(ctx),
        kept_dark=tuple(sorted(guards.kept_dark(ctx))),
        switches={name: _switch(ctx, name) for name in memory.switches},
        settings=tuple(
            SettingView(
                device=control.device,
                setting=ctx.grid.setting(state, control.device),
                heard_at=None if control.heard_at == NEVER else control.heard_at,
                stale=not ctx.is_fresh(control),
                tagged=control.tagged,
                local=control.local,
                failed=control.failed,
            )
            for control in memory.controls.values()
        ),
        feeders=tuple(
            FeederView(head, ctx.feeders.zone_mode(zones[0], ctx.mode, own_modes), own_modes.get(head), tuple(zones))
            for head, zones in ctx.feeders.zones.items()
        ),
        links=dict(memory.links),
        incident=IncidentView(incident.id, incident.opened_at, tuple(_fault(ctx, f) for f in incident.faults))
        if incident
        else None,
        plan=_plan(ctx, memory.job) if memory.job else None,
        command=memory.sent.command if memory.sent else None,
        estimate=EstimateView(estimate.measured_at, estimate.load_kva, estimate.bad) if estimate else None,
    )


def _switch(ctx: Context, name: str) -> SwitchView:
    switch = ctx.memory.switches[name]
    return SwitchView(
        closed=switch.report.closed if switch.unknown and switch.report else switch.closed,
        report=switch.report,
        stale=contact.is_stale(ctx, name),
        tagged=guards.is_tagged(ctx, Device("switch", name)),
        local=switch.local,
        failed=switch.failed,
        unknown=switch.unknown,
        old_flag=switch.flag_old and switch.flag_at is not None and not _is_evidence(ctx, name),
    )


def _is_evidence(ctx: Context, name: str) -> bool:
    """Whether its flag was set by a fault of the open incident."""
    flag_at = ctx.memory.switches[name].flag_at or NEVER
    return any(flag_at >= fault.at - CLEARING_S and fault.flags.get(name) != "old" for fault in faults.known(ctx))


def _fault(ctx: Context, fault: Fault) -> FaultView:
    zones = tuple(sorted(fault.suspects))
    buses = tuple(bus for zone in zones for bus in ctx.grid.zones[zone].buses)
    evidence = ({fault.tripped: fault.head} if fault.tripped else {}) | fault.flags
    return FaultView(fault.at, fault.tripped, fault.source, zones, buses, evidence, fault.doubts)


def _plan(ctx: Context, job: Job) -> PlanView:
    sent = ctx.memory.sent
    progress: list[Progress] = ["done" if index in job.done else "pending" for index in range(len(job.plan.sequence))]
    for index, step in enumerate(job.plan.sequence):
        if sent and step.device == sent.command.device and progress[index] == "pending":
            progress[index] = "sent"
            break
    waiting = ctx.memory.phase == "proposed" and decisions.awaits_approval(ctx, job)
    return PlanView(job.asked.id, job.plan, job.goal, tuple(progress), waiting, job.approved_by)
