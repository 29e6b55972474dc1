"""`feedermend token`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from ..adapters.console.tokens import FILE_NAME, Role, User, add_user, read_users, remove_user
from ..agent.errors import InputError
from .catalogue import CATALOGUE
from .common import JsonOption, one_of, print_json, terminal
from .help_page import described
from .timeline import printable

app = typer.Typer()

NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="The person's name, as the journal will show it.")]
ConfigOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The agent's configuration, which says where its tokens are.")
]
StateOption = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help=f"The agent's state folder, for {FILE_NAME} in it.")
]
FileOption = Annotated[Path | None, typer.Option("--file", metavar="FILE", help="The tokens file itself.")]


def _subcommand(name: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return lambda function: app.command(name, **described(CATALOGUE[f"token {name}"], function))(function)


def _tokens_file(config: Path | None, state_dir: Path | None, file: Path | None) -> Path:
    if sum(option is not None for option in (config, state_dir, file)) != 1:
        raise InputError("token", "say where the tokens are, with one of --config, --state-dir and --file")
    if config is None:
        return file or Path(state_dir or "", FILE_NAME)
    from ..adapters.config import load_config
    from ..adapters.files.networks import load_grid

    settings = load_config(config)
    if settings.http and settings.http.tokens_file:
        return settings.http.tokens_file
    if settings.state_dir:
        return settings.state_dir / FILE_NAME
    if settings.network is None:
        raise InputError(str(config), "it names no http.tokens_file, state_dir or network")
    return settings.state_folder(load_grid(settings.network).name) / FILE_NAME


@_subcommand("add")
def add(
    name: NameArgument,
    role: Annotated[
        Role, typer.Option(metavar=one_of(Role), help="An operator may act; a viewer can only look.")
    ] = "viewer",
    config: ConfigOption = None,
    state_dir: StateOption = None,
    file: FileOption = None,
    as_json: JsonOption = False,
) -> None:
    """A running agent accepts it with no restart."""
    path, user = _tokens_file(config, state_dir, file), User(name.strip(), role)
    token = add_user(path, user)
    if as_json:
        print_json({**user._asdict(), "token": token, "file": str(path)})
    else:
        terminal(stderr=True).print(printable(f"The {role} token of {user.name}. {path} keeps only its hash."))
        print(token)


@_subcommand("remove")
def remove(
    name: NameArgument, config: ConfigOption = None, state_dir: StateOption = None, file: FileOption = None
) -> None:
    """Consoles that use it are signed out at once."""
    remove_user(_tokens_file(config, state_dir, file), name)
    terminal().print(printable(f"Removed the token of {name}."))


@_subcommand("list")
def list_users(
    config: ConfigOption = None, state_dir: StateOption = None, file: FileOption = None, as_json: JsonOption = False
) -> None:
    users = read_users(_tokens_file(config, state_dir, file)).values()
    if as_json:
        print_json({"users": [user._asdict() for user in users]})
        return
    for user in users:
        terminal().print(printable(f"{user.role:<9} {user.name}"))
