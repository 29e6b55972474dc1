"""Arguments and output that the commands share."""

import json
from collections.abc import Mapping
from typing import Annotated

import typer
from rich.console import Console

NetworkArgument = Annotated[
    str, typer.Argument(metavar="NETWORK", help="A network file, or the name of a shipped network.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def terminal(*, stderr: bool = False) -> Console:
    """Markup is off, so that users' names stay text."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def print_json(result: Mapping[str, object]) -> None:
    print(json.dumps(result, allow_nan=False))
