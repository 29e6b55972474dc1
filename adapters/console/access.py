"""What every request passes through: the right host, no other site, and a token where one is needed."""

import json
import time
from collections.abc import Awaitable, Callable
from ipaddress import ip_address

from aiohttp import web

from ...agent.runtime.log import log
from .assets import content_hash
from .settings import HttpSettings
from .tokens import Keyring, User

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
_LOG_EVERY_S = 1.0
_IMPORT_MAP = '{"imports": {"page/": "./page/"}}'  # as in index.html; browsers take one only inline
_POLICY = (
    f"default-src 'none'; script-src 'self' '{content_hash(_IMPORT_MAP)}'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "feedermend",
}


def failure(kind: Callable[..., web.HTTPException], reason: str) -> web.HTTPException:
    return kind(text=json.dumps({"ok": False, "error": reason}), content_type="application/json")


class AccessCheck:
    """Refuses an HTTP request that has the wrong host, origin or token."""

    def __init__(self, settings: HttpSettings, keyring: Keyring) -> None:
        self._names = {"localhost", settings.address.host, *settings.host_names}
        self._keyring = keyring
        self._logged_at, self._unlogged = -_LOG_EVERY_S, 0

    def install(self, app: web.Application) -> None:
        @web.middleware
        async def same_site_only(request: web.Request, handler: Handler) -> web.StreamResponse:
            self._check_site(request)
            return await handler(request)

        async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(_HEADERS)
            if response.status == web.HTTPUnauthorized.status_code:
                response.headers["WWW-Authenticate"] = "Bearer"

        app.middlewares.append(same_site_only)
        app.on_response_prepare.append(add_headers)

    def viewer(self, request: web.Request) -> User | None:
        """None where no tokens are set up, which is only ever so on loopback."""
        if not self._keyring.in_use:
            return None
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise self._refuse(request, web.HTTPUnauthorized, "a token is needed")
        if (user := self._keyring.user(token.strip())) is None:
            raise self._refuse(request, web.HTTPUnauthorized, "that token is not known")
        return user

    def operator(self, request: web.Request) -> User:
        user = self.viewer(request)
        if user is None:
            reason = "an operator's token is needed, and this agent has none; see `feedermend token add`"
            raise self._refuse(request, web.HTTPUnauthorized, reason)
        if user.role != "operator":
            raise self._refuse(request, web.HTTPForbidden, f"{user.name} is a viewer, and can only look")
        return user

    def _check_site(self, request: web.Request) -> None:
        host = request.headers.get("Host", "localhost").lower()
        if not self._is_own(host):
            reason = "this is not a name of the agent's; if it should be, add it to http.host_names"
            raise self._refuse(request, web.HTTPMisdirectedRequest, reason)
        origin, site = request.headers.get("Origin"), request.headers.get("Sec-Fetch-Site", "none")
        follows_link = request.path == "/" and request.headers.get("Sec-Fetch-Dest") == "document"
        is_foreign = origin is not None and origin.lower().partition("://")[2] != host
        if is_foreign or (site not in ("same-origin", "none") and not follows_link):
            raise self._refuse(request, web.HTTPForbidden, "other web pages may not use the agent")

    def _is_own(self, host: str) -> bool:
        """A page that has pointed its own DNS name at the agent still sends that name. An address cannot be rebound."""
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0].rstrip(".")
        try:
            ip_address(name)
        except ValueError:
            return name in self._names
        return True

    def _refuse(self, request: web.Request, kind: type[web.HTTPException], reason: str) -> web.HTTPException:
        """Nothing that the caller wrote is logged: it might be a token in the wrong place."""
        if time.monotonic() < self._logged_at + _LOG_EVERY_S:
            self._unlogged += 1
        else:
            log.warning("request_refused", peer=request.remote, reason=reason, more_since_last=self._unlogged)
            self._logged_at, self._unlogged = time.monotonic(), 0
        return failure(kind, reason)
