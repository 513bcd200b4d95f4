"""The other places at which a mount's filesystem is mounted: bind mounts, and copies in other namespaces."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dirprio import mounts
from dirprio.client.occupants import Occupant, name_processes, users_of
from dirprio.mounts import MountEntry
from dirprio.text import shell_quote


class OtherMount(NamedTuple):
    entry: MountEntry
    resident: Occupant | None  # a process in its namespace, unless that is ours
    is_copy: bool  # it came with its namespace, or by propagation, and no one asked for it


def other_mounts(entry: MountEntry, table: Sequence[MountEntry]) -> list[OtherMount]:
    """As far as this user may see them. `table` is our namespace's, with `entry` in it if it is mounted."""
    place = _place(entry, table)
    return [
        OtherMount(each, resident, each.root == "/" and _place(each, theirs) == place)
        for resident, theirs in _namespaces()
        for each in theirs
        if each.device == entry.device and each.mount_id != entry.mount_id
    ]


def why_busy(others: list[OtherMount]) -> str | None:
    """What must be done before the filesystem can end. A copy that no one uses does not count."""
    for other in others:
        if not other.is_copy and other.resident is None:
            return f"it is also mounted elsewhere; first run `umount {shell_quote(other.entry.mountpoint)}`"
        if not other.is_copy and other.resident is not None:
            return (
                f"it is also mounted at {other.entry.mountpoint} in the container or namespace of "
                f"{name_processes([other.resident])}; end that, or unmount it there"
            )
    for other in others:
        if users := users_of(other.entry):
            return f"in use by {name_processes(users)}; close the files there, or cd out of it"
    return None


def _namespaces() -> Iterator[tuple[Occupant | None, Sequence[MountEntry]]]:
    yield None, mounts.mount_table()
    seen = {_first_mount_id("self")}
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError):
            if (first := _first_mount_id(pid)) not in seen:
                seen.add(first)
                name = os.fsdecode(Path(f"/proc/{pid}/comm").read_bytes().strip())
                table = mounts.parse_mount_table(Path(f"/proc/{pid}/mountinfo").read_bytes())
                yield Occupant(int(pid), name), table


def _first_mount_id(pid: str) -> bytes:
    """It tells namespaces apart, and unlike /proc/PID/ns/mnt anyone may read it."""
    with open(f"/proc/{pid}/mountinfo", "rb", buffering=0) as table:
        return table.read(24).partition(b" ")[0]


def _place(entry: MountEntry, table: Sequence[MountEntry]) -> tuple[str, str] | None:
    """The directory that a mount covers, named so that it is the same in every namespace."""
    parent = next((each for each in table if each.mount_id == entry.parent_id), None)
    if parent is None:
        return None
    return parent.device, os.path.join(
        parent.root, mounts.relative_to(entry.mountpoint, parent.mountpoint) or ""
    )
