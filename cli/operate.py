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
]
_SUBJECTS = {
    **dict.fromkeys(("approve", "reject"), ("plan_id", "the id of the plan that `feedermend status` showed")),
    **dict.fromkeys(("tag", "untag", "mark-open", "mark-closed"), ("switch", "the id of a switch")),
    "clear-failed": ("switch", "the id of a device"),
    "mode": ("mode", f"one of {', '.join(get_args(Mode))}"),
}


def command(
    action: Annotated[Action, typer.Argument(metavar="ACTION", help=f"{', '.join(get_args(Action))}.")],
    subject: Annotated[
        str | None, typer.Argument(metavar="[PLAN|SWITCH|MODE]", help="What the action applies to.")
    ] = None,
    feeder: Annotated[str | None, typer.Option(help="For `mode`: one feeder, by its head switch.")] = None,
    url: UrlOption = DEFAULT_URL,
    token_file: TokenOption = None,
    ca_file: CaOption = None,
    as_json: JsonOption = False,
) -> None:
    """Act on a running agent, with an operator's token. Exits with 1 if it refuses."""
    key, wanted = _SUBJECTS.get(action, ("", ""))
    if bool(key) != (subject is not None) or (action == "mode" and subject not in get_args(Mode)):
        raise InputError(action, f"give {wanted}" if key else "takes no argument")
    if feeder is not None and action != "mode":
        raise InputError("--feeder", "goes only with `mode`")
    body = {"action": "set_mode" if action == "mode" else action.replace("-", "_"), key: subject, "feeder": feeder}
    given = {name: value for name, value in body.items() if value is not None}
    answer = ask(Client(url, token_file, ca_file), "actions", given, as_json=as_json)
    if as_json:
        print_json(answer)
    else:
        done = " ".join(filter(None, (action, subject, feeder and f"on feeder {feeder}")))
        terminal().print(printable(f"Accepted, and journalled for {answer['operator']}: {done}"))
