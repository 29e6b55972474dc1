"""The `feedermend` command. A subcommand is the function `command`, or the Typer `app`, of its own module.

Little is imported at the top, so that Ctrl-C is in hand from the first moment.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Annotated

from . import endings
from .catalogue import CATALOGUE, PROGRAM

if TYPE_CHECKING:
    import typer

COMMANDS = tuple(name for name in CATALOGUE if " " not in name)
_ONLY_COMPUTE = ("check", "plan", "study", "estimate", "convert", "replay", "stress")
_WITH_WORKERS = ("study", "stress")


def _print_version() -> None:
    from importlib.metadata import version

    print(version("feedermend"))


def build_app(arguments: list[str]) -> "typer.Typer":
    """Only a command that `arguments` name is imported, which keeps start-up short. With no arguments, all are."""
    import typer

    from .help_page import described

    def show_version(asked: bool) -> None:
        if asked:
            _print_version()
            raise typer.Exit

    def root(
        _: Annotated[bool, typer.Option("--version", callback=show_version, help="Show the version.")] = False,
    ) -> None:
        pass

    def only_listed() -> None:
        raise AssertionError("a command that the arguments do not name cannot be run")

    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.callback(**described(PROGRAM))(root)
    listed = arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS
    for name in listed:
        module = import_module(f".{name}", __package__) if name in arguments or not arguments else None
        if module and hasattr(module, "app"):
            app.add_typer(module.app, name=name, **described(CATALOGUE[name]))
        else:
            command = module.command if module else only_listed
            app.command(name, **described(CATALOGUE[name], command))(command)
    return app


def main() -> None:
    # The matrices are small, and a pool of BLAS threads only takes cores from the solver.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = sys.argv[1:]
    if arguments == ["--version"]:  # Typer would load pydantic to read the flag
        _print_version()
        return
    command = next(iter(arguments), None)
    with endings.in_one_line():
        with endings.at_once_on_ctrl_c(with_workers=command in _WITH_WORKERS):
            app = build_app(arguments or ["--help"])
            if command in _ONLY_COMPUTE:
                app(prog_name="feedermend")
                return
        # The others hold connections and coils, which they must put in order before they stop.
        app(prog_name="feedermend")
