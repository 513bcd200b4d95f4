"""What both ends of the control socket agree on: its address, who may speak, and the messages.

A connection carries one request, any number of progress messages, then a result or an error. Each is one
line of JSON. The socket is in the abstract namespace, so it needs no directory and goes with its daemon.
Anyone can bind any name there. A name therefore ends in random digits, which no one can take first, clients
look it up in /proc/net/unix, and each end checks the other's user.
"""

import json
import os
import re
import socket
import struct
import time
import zlib
from typing import Any, NamedTuple

from dirprio.errors import DirprioError
from dirprio.mounts import MountEntry

VERSION = 1
MAX_REQUEST_BYTES = 1 << 20
MAX_REPLY_BYTES = 256 << 20

_UCRED = struct.Struct("iII")


class Peer(NamedTuple):
    pid: int
    uid: int


def peer_of(connection: socket.socket) -> Peer:
    pid, uid, _ = _UCRED.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _UCRED.size))
    return Peer(pid, uid)


def new_address(entry: MountEntry) -> str:
    return new_address_under(_prefix(entry))


def new_address_under(prefix: str) -> str:
    return f"\0{prefix}{time.monotonic_ns():016x}{os.urandom(8).hex()}"


def addresses(entry: MountEntry) -> list[str]:
    """Where a mount's daemon may be, newest first: one that is ending may share its device number."""
    return addresses_under(_prefix(entry))


def addresses_under(prefix: str) -> list[str]:
    with open("/proc/net/unix", encoding="latin-1") as sockets:
        names = re.findall(rf" @({prefix}[0-9a-f]{{32}})$", sockets.read(), re.MULTILINE)
    return sorted({"\0" + name for name in names}, reverse=True)


def encode(**fields: Any) -> bytes:
    return json.dumps({"version": VERSION, **fields}, separators=(",", ":")).encode() + b"\n"


def decode(line: bytes) -> dict[str, Any]:
    try:
        message = json.loads(line)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise DirprioError("a control message must be one line that holds a JSON object")
    if message.get("version") != VERSION:
        raise DirprioError(
            f"control protocol version {message.get('version')!r:.20} is not version {VERSION}: "
            "use the release of dirprio that made the mount"
        )
    return message


def _prefix(entry: MountEntry) -> str:
    return f"dirprio/{entry.device}/{zlib.crc32(os.fsencode(entry.source)):08x}/"
