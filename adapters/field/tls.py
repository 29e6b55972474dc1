"""Certificates, for either end of any wire."""

import ssl
from pathlib import Path
from typing import ClassVar, Self

from pydantic import BaseModel, ConfigDict, model_validator

from ...agent.errors import InputError
from ..files.text import read_bytes
from ..secrets import read_secret


class SettingsTable(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True, use_attribute_docstrings=True
    )


class TlsFiles(SettingsTable):
    table: ClassVar[str]
    """Its name in the configuration."""

    ca_file: Path | None = None
    """The authority that must have signed the other end's certificate. Default, where the agent is the client: the
    system's authorities."""
    cert_file: Path | None = None
    """The agent's own certificate, in PEM."""
    key_file: Path | None = None
    """The certificate's private key. Default: the key is in `cert_file`."""
    key_password_file: Path | None = None
    """A file that holds the password of an encrypted key."""
    key_password_env: str | None = None
    """An environment variable that holds that password."""

    @model_validator(mode="after")
    def _key_has_a_certificate(self) -> Self:
        if (self.key_file or self.key_password_file or self.key_password_env) and not self.cert_file:
            raise ValueError("a key needs its cert_file")
        return self


def client_context(files: TlsFiles) -> ssl.SSLContext:
    """Every file is read now, so that a wrong one stops the start and not some later reconnection."""
    return _context(files, ssl.Purpose.SERVER_AUTH)


def server_context(files: TlsFiles) -> ssl.SSLContext:
    """With a `ca_file`, each client must show a certificate from it."""
    if files.cert_file is None:
        raise InputError(f"{files.table}.cert_file", "is needed to serve TLS")
    context = _context(files, ssl.Purpose.CLIENT_AUTH)
    if files.ca_file:
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def _context(files: TlsFiles, purpose: ssl.Purpose) -> ssl.SSLContext:
    for path in filter(None, (files.ca_file, files.cert_file, files.key_file)):
        read_bytes(path)  # OpenSSL does not say which file it could not read
    try:
        context = ssl.create_default_context(purpose, cafile=files.ca_file)
    except ssl.SSLError:
        raise InputError(str(files.ca_file), "holds no certificate in PEM form") from None
    if files.cert_file:
        secret = read_secret(f"{files.table}.key_password", files.key_password_file, files.key_password_env)
        try:
            # With no password at all, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(files.cert_file, files.key_file, secret.get_secret_value() if secret else "")
        except (ssl.SSLError, ValueError):
            cause = "cannot be used with its key: both must be PEM and belong together, and key_password must be right"
            raise InputError(str(files.cert_file), cause) from None
    return context
