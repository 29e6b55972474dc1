"""The options that `plan` and `study` share."""

import gc
from functools import cache
from pathlib import Path
from typing import Annotated

import typer

from ..agent.grid.model import Grid
from ..agent.restoration.planner import warm_up
from ..agent.restoration.request import Method, Policy, Regulators

_POLICY, _PERIOD = "Policy", "Time"

BudgetOption = Annotated[float, typer.Option("--budget", metavar="SECONDS", help="The time for each plan.")]
MethodOption = Annotated[Method, typer.Option(help="auto is the quickest. The others are the papers' own.")]
ReportOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a self-contained HTML report.")]
LockOption = Annotated[list[str] | None, typer.Option("--lock", metavar="SWITCH", help="Leave this switch as it is.")]
HourOption = Annotated[
    float | None, typer.Option(help="Time of day of the fault. Default: hold at every hour.", rich_help_panel=_PERIOD)
]
PeriodOption = Annotated[
    float, typer.Option("--period", metavar="HOURS", help="How long the plan must hold.", rich_help_panel=_PERIOD)
]
OutOption = Annotated[
    float, typer.Option("--out", metavar="SECONDS", help="Time already out, for cold load.", rich_help_panel=_PERIOD)
]
ParallelingOption = Annotated[
    bool, typer.Option("--brief-paralleling", help="Transfer load by closing first.", rich_help_panel=_POLICY)
]
NeverInterruptOption = Annotated[
    bool, typer.Option("--never-interrupt", help="Keep healthy customers on throughout.", rich_help_panel=_POLICY)
]
DropOption = Annotated[
    bool,
    typer.Option("--drop-healthy", help="Drop healthy customers for more important ones.", rich_help_panel=_POLICY),
]
TolerateOption = Annotated[
    bool,
    typer.Option(
        "--tolerate-prefault", help="Accept excesses from before the fault, on any path.", rich_help_panel=_POLICY
    ),
]
RemoteOnlyOption = Annotated[
    bool, typer.Option("--remote-only", help="Plan no stage for a crew.", rich_help_panel=_POLICY)
]
MarginOption = Annotated[
    float,
    typer.Option("--load-margin", metavar="SHARE", help="Hold with loads this much higher.", rich_help_panel=_POLICY),
]
StrictOption = Annotated[
    bool,
    typer.Option(
        "--strict-limits", help="Accept nothing for having been exceeded before the fault.", rich_help_panel=_POLICY
    ),
]
EmergencyOption = Annotated[
    float,
    typer.Option(
        "--emergency", metavar="MULTIPLE", help="The emergency rating of all that states none.", rich_help_panel=_POLICY
    ),
]
EmergencyVoltageOption = Annotated[
    float,
    typer.Option(
        "--emergency-voltage", metavar="PU", help="How far a voltage may sag below its limit.", rich_help_panel=_POLICY
    ),
]
EmergencyTimeOption = Annotated[
    float,
    typer.Option("--emergency-time", metavar="SECONDS", help="How long those two hold.", rich_help_panel=_POLICY),
]
ReliefOption = Annotated[
    float,
    typer.Option(
        "--relief-time", metavar="SECONDS", help="How long people need to relieve an overload.", rich_help_panel=_POLICY
    ),
]
PriceOption = Annotated[
    float,
    typer.Option(
        "--switching-price", metavar="KW", help="What each switch change must win back.", rich_help_panel=_POLICY
    ),
]
RegulatorsOption = Annotated[
    Regulators, typer.Option(help="frozen: every tap stays, and capacitors' controls too.", rich_help_panel=_POLICY)
]
ShortTimeOption = Annotated[
    float,
    typer.Option(
        "--short-time-voltage",
        metavar="PU",
        help="How far past a limit, until regulators act.",
        rich_help_panel=_POLICY,
    ),
]


def policy_of(
    paralleling: bool,
    never_interrupt: bool,
    drop: bool,
    tolerate: bool,
    remote_only: bool,
    margin: float,
    period: float,
    strict: bool = False,
    emergency: tuple[float, float, float] = (Policy.emergency, Policy.emergency_v_pu, Policy.emergency_s),
    price_kw: float = 0.0,
    relief_s: float = Policy.relief_s,
    regulation: tuple[Regulators, float] = (Policy.regulators, Policy.short_time_pu),
) -> Policy:
    """`emergency` is the multiple of ratings, the sag of voltages, and how long they hold."""
    multiple, sag_pu, duration_s = emergency
    return Policy(
        *(paralleling, not never_interrupt, drop, tolerate, not remote_only, margin, period),
        strict_limits=strict,
        emergency=multiple,
        emergency_v_pu=sag_pu,
        emergency_s=duration_s,
        switching_price_kw=price_kw,
        relief_s=relief_s,
        regulators=regulation[0],
        short_time_pu=regulation[1],
    )


@cache
def make_ready(grid: Grid) -> None:
    warm_up(grid)
    gc.freeze()  # or each full collection during a plan walks the whole network and every library
