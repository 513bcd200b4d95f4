"""The processes that stand in a directory or hold a mount, as far as this user may see them.

Only links and tables in /proc are read. psutil's `open_files` would stat each file, which hangs with the
source, and it leaves out directories and deleted files, which keep a mount just as busy.
"""

import contextlib
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import psutil

from dirprio.mounts import MountEntry, mount_id_of, relative_to

MAX_NAMED = 10


class Occupant(NamedTuple):
    pid: int
    name: str


def standing_in(directory: str) -> list[Occupant]:
    """The other processes whose current directory is this one or beneath it."""
    return _select(lambda each: each.pid != os.getpid() and relative_to(each.cwd(), directory) is not None)


def users_of(entry: MountEntry) -> list[Occupant]:
    """The processes that stand in the mount, or have one of its files open or mapped."""
    return _select(lambda each: _has_link_into(each.pid, entry) or _has_mapping_of(each.pid, entry))


def name_processes(occupants: Sequence[Occupant]) -> str:
    named = ", ".join(f"{name} (pid {pid})" for pid, name in occupants[:MAX_NAMED])
    return named if len(occupants) <= MAX_NAMED else f"{named} and {len(occupants) - MAX_NAMED} more"


def _select(wanted: Callable[[psutil.Process], bool]) -> list[Occupant]:
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if wanted(process):
                found.append(Occupant(process.pid, process.name()))
    return found


def _has_link_into(pid: int, entry: MountEntry) -> bool:
    for name in ("cwd", "root", *(f"fd/{number}" for number in os.listdir(f"/proc/{pid}/fd"))):
        link = f"/proc/{pid}/{name}"
        with contextlib.suppress(OSError):
            # A file in the covered directory has the same path, so the path alone does not tell.
            if (
                relative_to(os.readlink(link), entry.mountpoint) is not None
                and mount_id_of(link) == entry.mount_id
            ):
                return True
    return False


def _has_mapping_of(pid: int, entry: MountEntry) -> bool:
    device = b"%02x:%02x" % tuple(map(int, entry.device.split(":")))
    with open(f"/proc/{pid}/maps", "rb") as maps:
        return any(line.split()[3] == device for line in maps)
