"""`feedermend operate`."""

from typing import Annotated, Literal, get_args

import typer

from ..adapters.console.client import Client
from ..agent.control.events import Mode
from ..agent.errors import InputError
from .common import JsonOption, print_json, terminal
from .remote import DEFAULT_URL, CaOption, TokenOption, UrlOption, ask
from .timeline import printable

Action = Literal[
    "approve",
    "reject",
    "abort",
    "resume",
    "mode",
    "tag",
    "untag",
    "clear-failed",
    "mark-open",
    "mark-closed",
    "return-to-normal",
    "acknowledge",
    "restore-interrupted",
]
_SUBJECTS = {
    **dict.fromkeys(("approve", "reject"), ("plan_id", "the id of the plan that `feedermend status` showed")),
    **dict.fromkeys(("tag", "untag", "mark-open", "mark-closed"), ("switch", "the id of a switch")),
    "clear-failed": ("switch", "the id of a device"),
    "mode": ("mode", f"one of {', '.join(get_args(Mode))}"),
    "acknowledge": ("alarm", "the id of the alarm that `feedermend status` showed"),
}
_ON_INCIDENTS = ("abort", "resume", "return-to-normal")
_GOES_WITH = {
    "incident": (*_ON_INCIDENTS, "restore-interrupted"),
    "feeder": (*_ON_INCIDENTS, "mode"),
    "steps": ("approve",),
    "alternative": ("approve",),
    "reason": ("tag",),
    "revision": ("approve", "resume", "return-to-normal"),
}


def command(
    action: Annotated[Action, typer.Argument(metavar="ACTION", help=f"One of: {', '.join(get_args(Action))}.")],
    subject: Annotated[
        str | None,
        typer.Argument(
            metavar="PLAN|SWITCH|MODE|ALARM", help="What the action applies to, named as `status` shows it."
        ),
    ] = None,
    incident: Annotated[
        str | None,
        typer.Option(
            metavar="ID", help="For `abort`, `resume`, `return-to-normal` and `restore-interrupted`: only this one."
        ),
    ] = None,
    feeder: Annotated[
        str | None,
        typer.Option(metavar="SWITCH", help="For those three and `mode`: only this feeder, by its head switch."),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="For `approve`: release only this many steps.")
    ] = None,
    reason: Annotated[str | None, typer.Option(metavar="WHY", help="For `tag`: why the switch is tagged.")] = None,
    revision: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help="Refuse if the incident has changed since `status` showed this number."),
    ] = None,
    url: UrlOption = DEFAULT_URL,
    token_file: TokenOption = None,
    ca_file: CaOption = None,
    as_json: JsonOption = False,
    alternative: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="For `approve`: release this alternative in place of the plan."),
    ] = None,
) -> None:
    """It needs an operator's token. Exits 1 if the agent refuses.

    With neither --incident nor --feeder, `abort`, `resume` and `return-to-normal` cover every incident.

    `approve`, `resume` and `return-to-normal` are each your word that nobody is on the line. `return-to-normal` also
    declares the faults repaired.

    `restore-interrupted --incident ID` offers a plan that re-energises only what a stopped incident had switched off.
    """
    key, wanted = _SUBJECTS.get(action, ("", ""))
    if bool(key) != (subject is not None) or (action == "mode" and subject not in get_args(Mode)):
        raise InputError(action, f"give {wanted}" if key else "takes no argument")
    offered = {"incident": incident, "feeder": feeder, "steps": steps, "reason": reason, "revision": revision}
    offered["alternative"] = alternative
    # An empty name, as from an unset shell variable, is sent and refused. Left out, it would mean every incident.
    options = {name: value for name, value in offered.items() if value is not None}
    for name in options:
        if action not in _GOES_WITH[name]:
            raise InputError(f"--{name}", f"goes only with {', '.join(f'`{verb}`' for verb in _GOES_WITH[name])}")
    verb = "set_mode" if action == "mode" else action.replace("-", "_")
    body = {"action": verb, **({key: subject} if key else {}), **options}
    answer = ask(Client(url, token_file, ca_file), "actions", body, as_json=as_json)
    if as_json:
        print_json(answer)
    else:
        details = (f"{name} {value}" for name, value in options.items())
        done = ", ".join([" ".join(filter(None, (action, subject))), *details])
        terminal().print(printable(f"Accepted, and journalled for {answer['operator']}: {done}"))
