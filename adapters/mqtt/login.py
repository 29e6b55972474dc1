"""Who the client is, and whom it trusts."""

import ssl
from dataclasses import dataclass

from pydantic import SecretStr

from ...agent.errors import InputError
from ..files.text import read_bytes
from ..secrets import read_secret
from .settings import MqttSettings


@dataclass(frozen=True)
class Login:
    username: SecretStr | None
    password: SecretStr | None
    tls: ssl.SSLContext | None


def read_login(settings: MqttSettings) -> Login:
    """Every file is read now, so that a wrong one stops the start and not some later reconnection."""
    url = settings.broker
    password = read_secret("mqtt.password", settings.password_file, settings.password_env) or url.password
    username = SecretStr(settings.username) if settings.username else url.username
    return Login(username, password, _tls_context(settings) if url.tls else None)


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    for path in filter(None, (settings.ca_file, settings.cert_file, settings.key_file)):
        read_bytes(path)  # OpenSSL does not say which file it could not read
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except ssl.SSLError:
        raise InputError(str(settings.ca_file), "holds no certificate in PEM form") from None
    if settings.cert_file:
        secret = read_secret("mqtt.key_password", settings.key_password_file, settings.key_password_env)
        try:
            # With no password at all, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, secret.get_secret_value() if secret else "")
        except (ssl.SSLError, ValueError):
            cause = "cannot be used with its key: both must be PEM and belong together, and key_password must be right"
            raise InputError(str(settings.cert_file), cause) from None
    return context
