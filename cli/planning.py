"""The options that `plan` and `study` share."""

import gc
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

import typer

from ..agent.grid.model import Grid
from ..agent.restoration.planner import warm_up
from ..agent.restoration.request import Method, Options, Policy, Regulators, Request, after_faults
from .common import one_of, option_group


def _in_panel(panel: str, declaration: str, meaning: str) -> Any:
    flag, _, metavar = declaration.partition(" ")
    return typer.Option(flag, metavar=metavar or None, help=meaning, rich_help_panel=panel)


def _policy(declaration: str, meaning: str) -> Any:
    return _in_panel("Policy", declaration, meaning)


def _time(declaration: str, meaning: str) -> Any:
    return _in_panel("Time", declaration, meaning)


EMERGENCY = _policy(
    "--emergency MULTIPLE", "The emergency rating of equipment that states none, as a multiple of its normal rating."
)


def _policy_options(
    period_h: Annotated[float, _time("--period HOURS", "How long the plan must hold.")] = Policy.period_h,
    paralleling: Annotated[
        bool, _policy("--brief-paralleling", "Allow load to be transferred by closing before opening.")
    ] = False,
    never_interrupt: Annotated[
        bool, _policy("--never-interrupt", "Never de-energise customers who have supply, even for one step.")
    ] = False,
    drop_healthy: Annotated[
        bool, _policy("--drop-healthy", "Allow customers who have supply to end de-energised, for more important ones.")
    ] = False,
    remote_only: Annotated[bool, _policy("--remote-only", "Use no switch that needs a crew.")] = False,
    tolerate: Annotated[
        bool,
        _policy("--tolerate-prefault", "Let a limit stay exceeded as it was before the fault, on any supply path."),
    ] = False,
    strict: Annotated[
        bool, _policy("--strict-limits", "Let no limit stay exceeded, even one that was so before the fault.")
    ] = False,
    margin: Annotated[
        float, _policy("--load-margin SHARE", "Limits must also hold with every load this much higher: 0.1 is 10%.")
    ] = Policy.load_margin,
    emergency: Annotated[float, EMERGENCY] = Policy.emergency,
    sag_pu: Annotated[
        float, _policy("--emergency-voltage PU", "How far a voltage may be below its lower limit in an emergency.")
    ] = Policy.emergency_v_pu,
    emergency_s: Annotated[
        float, _policy("--emergency-time SECONDS", "How long emergency ratings and voltages may be used.")
    ] = Policy.emergency_s,
    relief_s: Annotated[
        float, _policy("--relief-time SECONDS", "How long people need to relieve an overload.")
    ] = Policy.relief_s,
    price_kw: Annotated[
        float, _policy("--switching-price KW", "The load that each change of a switch must restore to be worth it.")
    ] = Policy.switching_price_kw,
    regulators: Annotated[
        Regulators,
        _policy(f"--regulators {one_of(Regulators)}", "With frozen, no tap moves and no capacitor switches by itself."),
    ] = Policy.regulators,
    short_time_pu: Annotated[
        float, _policy("--short-time-voltage PU", "How far a voltage may be outside its limits until regulators act.")
    ] = Policy.short_time_pu,
) -> Policy:
    return Policy(
        brief_paralleling=paralleling,
        interrupt_healthy=not never_interrupt,
        drop_healthy=drop_healthy,
        tolerate_prefault=tolerate,
        crew_stage=not remote_only,
        load_margin=margin,
        period_h=period_h,
        strict_limits=strict,
        emergency=emergency,
        emergency_v_pu=sag_pu,
        emergency_s=emergency_s,
        switching_price_kw=price_kw,
        relief_s=relief_s,
        regulators=regulators,
        short_time_pu=short_time_pu,
    )


@dataclass(frozen=True, kw_only=True)
class PlanningTerms:
    """What holds for every plan that a command makes. Each field but `policy` is an option."""

    budget_s: Annotated[
        float, typer.Option("--budget", metavar="SECONDS", help="The longest time to search for each plan.")
    ] = Options.budget_s
    method: Annotated[
        Method,
        typer.Option(metavar=one_of(Method), help="How to search. auto is the quickest; the others are from papers."),
    ] = Options.method
    locked: Annotated[
        list[str] | None, typer.Option("--lock", metavar="SWITCH", help="Leave this switch as it is. Repeat for more.")
    ] = None
    hour: Annotated[
        float | None, _time("--hour HOUR", "The time of day of the fault. Default: the plan must hold at every hour.")
    ] = None
    out_s: Annotated[
        float, _time("--out SECONDS", "How long the load has been de-energised already, for cold load pickup.")
    ] = 0.0
    policy: Policy

    def request(self, grid: Grid, faults: Iterable[str], origin: str, **search: Any) -> Request:
        """`search` has further fields of `Options`."""
        options, locked = Options(self.budget_s, self.method, **search), self.locked or ()
        return after_faults(
            grid, faults, self.policy, options, hour=self.hour, out_s=self.out_s, locked=locked, origin=origin
        )


with_planning_options = option_group("terms", option_group("policy", _policy_options)(PlanningTerms))


@cache
def make_ready(grid: Grid) -> None:
    warm_up(grid)
    gc.freeze()  # or each full collection during a plan walks the whole network and every library
