"""Passwords and passphrases, which come from a file or the environment and print as asterisks."""

import os
from pathlib import Path

from pydantic import SecretStr

from ..agent.errors import InputError
from .files.text import read_bytes

_MOST_BYTES = 10_000


def read_secret(what: str, file: Path | None, variable: str | None) -> SecretStr | None:
    """`what` is the setting, such as "mqtt.password". No error quotes the secret, or what may be one by mistake."""
    if file is not None and variable is not None:
        raise InputError(what, "name a file or an environment variable, not both")
    if variable is not None:
        if not os.environ.get(variable):
            raise InputError(f"{what}_env", "the environment variable that it names is not set")
        return SecretStr(os.environ[variable])
    if file is None:
        return None
    try:
        # Not `read_text`: that would normalise the secret, and quote it when it cannot be decoded.
        secret = read_bytes(file, _MOST_BYTES).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        secret = ""
    if not secret or any(mark in secret for mark in "\0\r\n"):
        raise InputError(str(file), f"should hold {what} on one line, in UTF-8")
    return SecretStr(secret)
