"""Who the client is, and whom it trusts."""

import ssl
from dataclasses import dataclass

from pydantic import SecretStr

from ..field.tls import client_context
from ..secrets import read_secret
from .settings import BrokerSettings


@dataclass(frozen=True)
class Login:
    username: SecretStr | None
    password: SecretStr | None
    tls: ssl.SSLContext | None


def read_login(settings: BrokerSettings) -> Login:
    """Every file is read now, so that a wrong one stops the start and not some later reconnection."""
    url = settings.broker
    password = read_secret(f"{settings.table}.password", settings.password_file, settings.password_env) or url.password
    username = SecretStr(settings.username) if settings.username else url.username
    return Login(username, password, client_context(settings) if url.tls else None)
