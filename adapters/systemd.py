"""Tells systemd, if it started the agent, that the agent is ready, alive or stopping."""

import os
import socket
from contextlib import suppress


def notify(*fields: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        message = "\n".join(" ".join(field.splitlines()) for field in fields)
        channel.sendto(message.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)
