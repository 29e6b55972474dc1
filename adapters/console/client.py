"""The HTTP API from the other side, for the command line."""

import json
import os
import ssl
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ...agent.errors import InputError
from ..secrets import read_secret

TOKEN_VARIABLE = "FEEDERMEND_TOKEN"
_TIMEOUT_S = 30.0
_MOST_BYTES = 64_000_000


class AgentError(Exception):
    """The agent refused, or gave no answer."""


class Client:
    """It follows no redirect and uses no proxy, so that a token goes only where it was sent."""

    def __init__(self, url: str, token_file: Path | None = None, ca_file: Path | None = None) -> None:
        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or parts.query:
                raise ValueError
            self._address, self._prefix = (parts.hostname, parts.port), parts.path.rstrip("/")
        except ValueError:
            raise InputError("--url", "should be http://HOST:PORT or https://HOST:PORT") from None
        self.url = f"{parts.scheme}://{parts.netloc}"
        secret = read_secret("the token", token_file, None)
        self._token = (secret.get_secret_value() if secret else os.environ.get(TOKEN_VARIABLE, "")).strip()
        if not (self._token.isascii() and self._token.isprintable()):
            raise InputError(str(token_file or f"${TOKEN_VARIABLE}"), "does not hold a token")
        try:
            self._tls = ssl.create_default_context(cafile=ca_file) if parts.scheme == "https" else None
        except OSError as error:
            raise InputError(str(ca_file), f"holds no certificate that can be read: {error.strerror}") from None

    def ask(self, path: str, body: dict[str, Any] | None = None) -> dict[str, Any]:
        """A GET, or with a body a POST, of a path under /api/v1."""
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        headers |= {"Content-Type": "application/json"} if body else {}
        try:
            connection = (
                HTTPSConnection(*self._address, timeout=_TIMEOUT_S, context=self._tls)
                if self._tls
                else HTTPConnection(*self._address, timeout=_TIMEOUT_S)
            )
            connection.connect()
        except (OSError, HTTPException, UnicodeError) as error:
            raise AgentError(f"no agent answers at {self.url}: {error}. Was it started with --http?") from None
        try:
            method, sent = ("POST", json.dumps(body)) if body else ("GET", None)
            connection.request(method, f"{self._prefix}/api/v1/{path}", sent, headers)
            response = connection.getresponse()
            answer = json.loads(response.read(_MOST_BYTES))
            if not isinstance(answer, dict):
                raise ValueError("it is not a JSON object")
        except (OSError, HTTPException, ValueError) as error:
            doubt = " The action may have been carried out: see `feedermend status`." if body else ""
            raise AgentError(f"{self.url} gave no usable answer: {error}.{doubt}") from None
        finally:
            connection.close()
        if response.status != 200:
            hint = f"; set {TOKEN_VARIABLE}, or give --token-file" if response.status == 401 and not self._token else ""
            raise AgentError(f"refused: {answer.get('error', response.reason)}{hint}")
        return answer
