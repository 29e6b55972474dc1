"""Who may look and who may act. A token is shown once; only its hash is kept."""

import hashlib
import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from ...agent.errors import InputError
from ...agent.runtime.log import log
from ..files.documents import read_json, validated
from .settings import HttpSettings

Role = Literal["operator", "viewer"]
FILE_NAME = "tokens.json"
_DEFAULT_VARIABLE = "FEEDERMEND_TOKENS"
_SHORTEST_TOKEN = 20


class User(NamedTuple):
    name: str
    role: Role


class _Entry(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    name: Annotated[str, Field(min_length=1, max_length=80, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
    role: Role
    sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]


class _TokenFile(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Literal[1]
    tokens: tuple[_Entry, ...]


def new_token() -> str:
    return f"fm_{secrets.token_urlsafe(32)}"


def digest(token: str) -> str:
    """256 random bits cannot be guessed, so they need neither salt nor a slow hash."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def read_users(path: Path) -> dict[str, User]:
    """By the hash of their token."""
    entries = validated(_TokenFile, read_json(path), str(path)).tokens
    return {entry.sha256: User(entry.name, entry.role) for entry in entries}


def add_user(path: Path, user: User) -> str:
    """The new token."""
    users, token = read_users(path) if path.exists() else {}, new_token()
    validated(_Entry, {**user._asdict(), "sha256": digest(token)}, "token")
    if any(other.name.casefold() == user.name.casefold() for other in users.values()):
        raise InputError(str(path), f"{user.name!r} has a token already; remove it first")
    _write(path, {**users, digest(token): user})
    return token


def remove_user(path: Path, name: str) -> None:
    users = read_users(path)
    kept = {key: user for key, user in users.items() if user.name != name}
    if len(kept) == len(users):
        raise InputError(str(path), f"{name!r} has no token")
    _write(path, kept)


def _write(path: Path, users: Mapping[str, User]) -> None:
    entries = [{**user._asdict(), "sha256": key} for key, user in users.items()]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        before = path.stat() if path.exists() else None
        with NamedTemporaryFile("w", encoding="utf-8", dir=path.parent, prefix=".tokens-", delete=False) as file:
            json.dump({"format": 1, "tokens": entries}, file, indent=1, ensure_ascii=False)
            file.flush()
            os.fsync(file.fileno())
        written = Path(file.name)
        written.chmod(before.st_mode & 0o660 if before else 0o600)
        if hasattr(os, "geteuid") and os.geteuid() == 0:  # the agent's own user must still be able to read it
            owner = before or path.parent.stat()
            os.chown(written, owner.st_uid, owner.st_gid)
        written.replace(path)
    except OSError as error:
        raise InputError(str(path), f"cannot be written: {error.strerror}") from None


def _users_from_environment(named: str | None) -> dict[str, User]:
    variable = named or _DEFAULT_VARIABLE
    text = os.environ.get(variable, "").strip()
    if named and not text:
        raise InputError("http.tokens_env", "the environment variable that it names is not set")
    users: dict[str, User] = {}
    for number, item in enumerate(filter(str.strip, text.replace("\n", ",").split(",")), 1):
        name, role, token = (part.strip() for part in [*item.split(":", 2), "", ""][:3])
        place = f"${variable}, entry {number}"
        if len(token) < _SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
            raise InputError(place, f"write NAME:ROLE:TOKEN, with {_SHORTEST_TOKEN} or more random ASCII characters")
        entry = validated(_Entry, {"name": name, "role": role, "sha256": digest(token)}, place)
        if entry.sha256 in users:
            raise InputError(place, "has the token of an earlier entry, so the journal could not tell who acted")
        users[entry.sha256] = User(entry.name, entry.role)
    return users


class Keyring:
    """It follows the file, so that a token that is removed stops working at once."""

    def __init__(self, users: Mapping[str, User], path: Path | None = None) -> None:
        self._fixed, self._path = users, path
        self._stamp = self._file_stamp()
        self._filed = read_users(path) if path and self._stamp else {}
        self._in_use = bool(users or self._stamp)

    @classmethod
    def configured(cls, settings: HttpSettings, state_folder: Path) -> "Keyring":
        if settings.tokens_file and not settings.tokens_file.exists():
            raise InputError(str(settings.tokens_file), "there is no such file; `feedermend token add` makes it")
        return cls(_users_from_environment(settings.tokens_env), settings.tokens_file or state_folder / FILE_NAME)

    @property
    def is_empty(self) -> bool:
        return not (self._fixed or self._filed)

    @property
    def in_use(self) -> bool:
        """Once there has been a token or a file of them. Losing the last one never opens the console up."""
        self._follow_file()
        return self._in_use

    def user(self, token: str) -> User | None:
        self._follow_file()
        key = digest(token)
        return self._fixed.get(key) or self._filed.get(key)

    def _file_stamp(self) -> tuple[int, ...] | None:
        try:
            found = self._path.stat() if self._path else None
        except OSError:
            return None
        return found and (found.st_ino, found.st_ctime_ns, found.st_size)

    def _follow_file(self) -> None:
        if self._path is None or (stamp := self._file_stamp()) == self._stamp:
            return
        self._stamp, self._filed, self._in_use = stamp, {}, True
        try:
            self._filed = read_users(self._path)
        except InputError as error:
            log.error("tokens_unreadable", reason=str(error))
