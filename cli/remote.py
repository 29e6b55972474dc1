"""What `status` and `operate` share: how to reach a running agent."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..adapters.console.client import TOKEN_VARIABLE, AgentError, Client
from ..adapters.console.settings import DEFAULT_LISTEN
from .common import print_json, terminal
from .timeline import printable

DEFAULT_URL = f"http://{DEFAULT_LISTEN}"
UrlOption = Annotated[
    str, typer.Option("--url", metavar="URL", envvar="FEEDERMEND_URL", help="The address of the agent's console.")
]
TokenOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help=f"A file that holds your token. Default: the token in ${TOKEN_VARIABLE}."),
]
CaOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", envvar="FEEDERMEND_CA_FILE", help="The certificate of the authority that signed the console's."
    ),
]


def ask(client: Client, path: str, body: dict[str, Any] | None = None, *, as_json: bool) -> dict[str, Any]:
    """Exits with 1 if the agent refuses or cannot be reached."""
    try:
        return client.ask(path, body)
    except AgentError as error:
        if as_json:
            print_json({"ok": False, "error": str(error)})
        terminal(stderr=True).print(printable(f"error: {error}"))
        raise typer.Exit(1) from None
