"""Serves a live agent's console, API, metrics and health."""

import asyncio
import logging
import os
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from pathlib import Path
from typing import NoReturn

from aiohttp import web

from ...agent.errors import InputError
from ...agent.runtime.log import log
from ..secrets import read_secret
from ..service import LiveAgent
from ..unavailable import failure_to_listen
from .access import AccessCheck, Handler
from .api import Api, Inject
from .assets import page_files
from .settings import DEFAULT_LISTEN, Address, HttpSettings, is_loopback, parse_address
from .tokens import Keyring, User, digest, new_token

MOST_CONNECTIONS = 256
_IDLE_S = 30.0
_HANDSHAKE_S = 5.0
_MOST_BODY_BYTES = 8192
_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def check_access(settings: HttpSettings, state_folder: Path) -> Keyring:
    """Raises `InputError` for settings that are unsafe or unusable. It needs no agent, so it can come first."""
    keyring = Keyring.configured(settings, state_folder)
    if keyring.is_empty and not is_loopback(settings.address.host):
        cause = "is beyond loopback, and there are no tokens; make one with `feedermend token add`"
        raise InputError("http.listen", f"{settings.listen} {cause}")
    _tls(settings)
    return keyring


@asynccontextmanager
async def serve_console(agent: LiveAgent, settings: HttpSettings) -> AsyncIterator[str]:
    """Yields its URL."""
    async with _serving(agent, settings, check_access(settings, agent.journal_path.parent), None) as url:
        yield url


@asynccontextmanager
async def serve_demo(agent: LiveAgent, inject: Inject, listen: str = DEFAULT_LISTEN) -> AsyncIterator[str]:
    """Yields a link that signs an operator in for this run. Browsers send no server what follows its #."""
    try:
        address = parse_address(listen)
    except ValueError as error:
        raise InputError("--http", str(error)) from None
    token = new_token()
    keyring = Keyring({digest(token): User("demo", "operator")})
    async with _serving(agent, HttpSettings(listen=str(address)), keyring, inject) as url:
        yield f"{url}/#token={token}"


@asynccontextmanager
async def _serving(
    agent: LiveAgent, settings: HttpSettings, keyring: Keyring, inject: Inject | None
) -> AsyncIterator[str]:
    tls, host, guard = _tls(settings), settings.address.host, AccessCheck(settings, keyring)
    if tls is None and not is_loopback(host):
        log.warning("console_without_tls", advice="tokens cross the network in the clear; set http.cert_file")

    async def metrics(request: web.Request) -> web.Response:
        if not settings.open_metrics:
            guard.viewer(request)
        return web.Response(body=agent.metrics.render(), headers={"Content-Type": agent.metrics.content_type})

    async def health(request: web.Request) -> web.Response:
        found = agent.health()
        may_look = not keyring.in_use or ("Authorization" in request.headers and guard.viewer(request))
        details = {"problems": found.problems} if may_look else {}
        return web.json_response({"ok": found.ok, **details}, status=200 if found.ok else 503)

    app, api = web.Application(client_max_size=_MOST_BODY_BYTES), Api(agent, guard, inject)
    guard.install(app)
    app.add_routes([*api.routes(), web.get("/metrics", metrics), web.get("/healthz", health)])
    app.add_routes(web.get(path, handler) for path, handler in _page_handlers().items())
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=_discreet_logger(),
        keepalive_timeout=_IDLE_S,
        shutdown_timeout=0.2,
        auto_decompress=False,
    )
    async with AsyncExitStack() as stack:
        stack.push_async_callback(api.close)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        listener = stack.enter_context(closing(await _listen(runner, settings.address, tls)))
        yield f"{'https' if tls else 'http'}://{Address(host, listener.sockets[0].getsockname()[1])}"


class _HangUp(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


async def _listen(runner: web.AppRunner, address: Address, tls: ssl.SSLContext | None) -> asyncio.Server:
    """Connections are bounded, so that they cannot use up the files that the journal and the links need."""
    server = runner.server
    assert server

    def answer() -> asyncio.BaseProtocol:
        return server() if len(server.connections) < MOST_CONNECTIONS else _HangUp()

    try:
        handshake_s = _HANDSHAKE_S if tls else None
        return await asyncio.get_running_loop().create_server(
            answer, *address, ssl=tls, ssl_handshake_timeout=handshake_s
        )
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "that host is not known"
        raise failure_to_listen(error)("http.listen", f"cannot listen on {address}: {cause}") from None


def _page_handlers() -> dict[str, Handler]:
    """The page holds nothing about the network, so it needs no token."""

    def handler(name: str, text: str) -> Handler:
        async def send(_: web.Request) -> web.Response:
            return web.Response(text=text, content_type=_CONTENT_TYPES[name.rpartition(".")[2]])

        return send

    return {
        "/" if name == "index.html" else f"/page/{name}": handler(name, text) for name, text in page_files().items()
    }


def _tls(settings: HttpSettings) -> ssl.SSLContext | None:
    if settings.cert_file is None:
        return None

    def no_password() -> NoReturn:  # OpenSSL would otherwise ask at the terminal
        raise InputError("http.key_file", "is encrypted; set key_password_file or key_password_env")

    for path in (settings.cert_file, settings.key_file):
        if path and not os.access(path, os.R_OK):
            raise InputError(str(path), "is missing, or may not be read")
    password = read_secret("http.key_password", settings.key_password_file, settings.key_password_env)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        unlock = password.get_secret_value if password else no_password
        context.load_cert_chain(settings.cert_file, settings.key_file, unlock)
    except OSError:
        cause = "is not a PEM certificate that goes with http.key_file and its password"
        raise InputError(str(settings.cert_file), cause) from None
    return context


def _discreet_logger() -> logging.Logger:
    """aiohttp's complaint about a malformed request quotes it, token and all."""
    logger = logging.getLogger("aiohttp.console")
    logger.addFilter(_is_our_own_failure)
    return logger


def _is_our_own_failure(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, ConnectionError) or type(error).__module__.startswith("aiohttp"))
