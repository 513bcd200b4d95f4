"""What both ends of the pin process's socket agree on: its address, and the shapes of its answers."""

import os
import zlib
from typing import Literal, TypedDict

Limit = Literal["max", "memlock", "mappings", "memory"]
State = Literal["loading", "pinned", "missing", "covered"]  # covered: by a dirprio mount


class Pin(TypedDict):
    """Sizes count whole pages. Later releases may add keys."""

    path: str
    state: State
    max_bytes: int | None
    exclude: list[str]
    files: int
    size_bytes: int
    locked_files: int  # locked whole
    locked_bytes: int
    limited_by: Limit | None
    unwatched_directories: int
    remote: bool
    unreadable: int
    first_unreadable: str | None
    mounts_beneath: list[str]


class PinStatus(TypedDict):
    pid: int
    version: str
    memlock_bytes: int | None  # None if there is no limit
    most_files: int
    pins: list[Pin]


def address_prefix() -> str:
    """Like saved rules, pins belong to a user's state directory. Finding them does not touch it."""
    configured = os.path.normpath(os.environ.get("XDG_STATE_HOME", ""))
    is_usual = not os.path.isabs(configured) or configured == os.path.expanduser("~/.local/state")
    return f"dirprio/pins/{os.geteuid()}/{0 if is_usual else zlib.crc32(os.fsencode(configured)):08x}/"
