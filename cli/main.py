"""The `feedermend` command. A subcommand is the function `command`, or the Typer `app`, of its own module."""

import os
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from ..agent.errors import InputError

COMMANDS = (
    *("demo", "check", "plan", "study", "estimate", "convert", "init", "doctor"),
    *("run", "status", "operate", "token", "sim", "replay", "stress"),
)


def _show_version(asked: bool) -> None:
    if asked:
        print(version("feedermend"))
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """A self-healing agent for electric distribution networks."""


def build_app(arguments: list[str]) -> typer.Typer:
    """Only the command asked for is imported, which keeps start-up short."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        module = import_module(f".{name}", __package__)
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return app


def main() -> None:
    # The matrices are small, and a pool of BLAS threads only takes cores from the solver.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        build_app(sys.argv[1:])(prog_name="feedermend")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
