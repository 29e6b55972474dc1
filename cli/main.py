"""The `feedermend` command. A subcommand is the function `command`, or the Typer `app`, of its own module.

Little is imported at the top, so that Ctrl-C is in hand from the first moment.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Annotated

from . import endings

if TYPE_CHECKING:
    import typer

COMMANDS = (
    *("demo", "check", "plan", "study", "estimate", "convert", "init", "doctor"),
    *("run", "status", "operate", "token", "scada", "sim", "replay", "stress"),
)
_ONLY_COMPUTE = ("check", "plan", "study", "estimate", "convert", "replay", "stress")
_WITH_WORKERS = ("study", "stress")


def build_app(arguments: list[str]) -> "typer.Typer":
    """Only the command asked for is imported, which keeps start-up short."""
    import typer

    def show_version(asked: bool) -> None:
        if asked:
            from importlib.metadata import version

            print(version("feedermend"))
            raise typer.Exit

    def root(
        _: Annotated[bool, typer.Option("--version", callback=show_version, help="Show the version.")] = False,
    ) -> None:
        """A self-healing agent for electric distribution networks."""

    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(root)
    needed = arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS
    for name in needed:
        module = import_module(f".{name}", __package__)
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return app


def main() -> None:
    # The matrices are small, and a pool of BLAS threads only takes cores from the solver.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = sys.argv[1:]
    command = next(iter(arguments), None)
    with endings.in_one_line():
        with endings.at_once_on_ctrl_c(with_workers=command in _WITH_WORKERS):
            app = build_app(arguments)
            if command in _ONLY_COMPUTE:
                app(prog_name="feedermend")
                return
        # The others hold connections and coils, which they must put in order before they stop.
        app(prog_name="feedermend")
