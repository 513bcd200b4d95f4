"""The kernel's mount table, and which mount a path lies in. Nothing here touches a dirprio mount."""

import functools
import os
import re
from typing import NamedTuple

from dirprio.errors import DirprioError

FILESYSTEM_TYPE = "fuse.dirprio"
_MAX_SYMLINKS = 40


class MountEntry(NamedTuple):
    """One line of /proc/self/mountinfo."""

    mount_id: int
    parent_id: int
    device: str  # major:minor
    root: str  # the directory of the filesystem that is shown; not "/" for a bind mount of a part
    mountpoint: str
    filesystem_type: str
    source: str
    options: tuple[str, ...]

    @property
    def is_dirprio(self) -> bool:
        return self.filesystem_type == FILESYSTEM_TYPE

    @property
    def flags(self) -> frozenset[str]:
        """Which of the generic restrictions it has."""
        return frozenset(self.options) & {"ro", "nosuid", "nodev", "noexec", "nosymfollow"}

    @property
    def is_read_only_filesystem(self) -> bool:
        """Not merely a read-only view of one that can be written. The table has "ro" or "rw" for each."""
        return "ro" in self.options and "rw" not in self.options

    @property
    def owner_uid(self) -> int:
        """Who made a FUSE mount."""
        return self._number("user_id=")

    @property
    def owner_gid(self) -> int:
        return self._number("group_id=")

    def _number(self, prefix: str) -> int:
        return next((int(option[len(prefix) :]) for option in self.options if option.startswith(prefix)), 0)


@functools.lru_cache(maxsize=1)  # a command with many paths asks for each
def parse_mount_table(mountinfo: bytes) -> tuple[MountEntry, ...]:
    entries = []
    for line in mountinfo.split(b"\n"):
        if line:
            fields = [_unescape(field) for field in line.split(b" ")]
            mount_id, parent_id, device, root, mountpoint, flags = fields[:6]
            filesystem_type, source, options = fields[fields.index("-", 6) + 1 :][:3]
            all_options = tuple(f"{flags},{options}".split(","))
            entries.append(
                MountEntry(
                    int(mount_id),
                    int(parent_id),
                    device,
                    root,
                    mountpoint,
                    filesystem_type,
                    source,
                    all_options,
                )
            )
    return tuple(entries)


def mount_table() -> list[MountEntry]:
    try:
        with open("/proc/self/mountinfo", "rb") as file:
            return list(parse_mount_table(file.read()))
    except FileNotFoundError:
        raise DirprioError(
            "there is no /proc/self/mountinfo: dirprio needs Linux with /proc mounted"
        ) from None


def dirprio_mounts() -> list[MountEntry]:
    """Every dirprio mount, alive or dead. Bind mounts of one are left out."""
    first: dict[str, MountEntry] = {}
    for entry in mount_table():
        if entry.is_dirprio:
            first.setdefault(entry.device, entry)
    return list(first.values())


def relative_to(path: str, directory: str) -> str | None:
    """What follows `directory` in `path` ("" if they are equal), or None if it lies elsewhere."""
    prefix = directory.rstrip("/") + "/"
    return path[len(prefix) :] if (path + "/").startswith(prefix) else None


def holder(path: str, table: list[MountEntry]) -> MountEntry | None:
    """The mount that shows an absolute, symlink-free path, allowing for mounts that cover others."""
    above = [entry for entry in table if relative_to(path, entry.mountpoint) is not None]
    ids = {entry.mount_id for entry in above}
    found = None
    children = [entry for entry in above if entry.parent_id not in ids or entry.parent_id == entry.mount_id]
    while children:
        found = min(reversed(children), key=lambda entry: len(entry.mountpoint))
        children = [entry for entry in above if entry.parent_id == found.mount_id and entry is not found]
    return found


def mounts_beneath(directory: str, own: MountEntry) -> list[MountEntry]:
    """The mounts below a directory that `own` shows. One on the directory itself covers them, and is none."""
    table = [entry for entry in mount_table() if relative_to(entry.mountpoint, directory)]
    known = {entry.mount_id for entry in table}
    found, parents = [], {own.mount_id}
    while children := [entry for entry in table if entry.parent_id in parents and entry.mount_id in known]:
        found += children
        parents = {entry.mount_id for entry in children}
        known -= parents
    return found


def mount_id_of(link: str) -> int:
    """The mount that a link in /proc leads into. Its filesystem is not asked, so it may be hanging."""
    descriptor = os.open(link, os.O_PATH)
    try:
        with open(f"/proc/self/fdinfo/{descriptor}") as details:
            return int(details.read().partition("mnt_id:")[2].split()[0])
    finally:
        os.close(descriptor)


def dirprio_mount_at(mountpoint: str) -> MountEntry | None:
    """The dirprio mount whose root is seen at exactly this place."""
    entry = holder(mountpoint, mount_table())
    return entry if entry and entry.is_dirprio and entry.mountpoint == mountpoint else None


def absolute(path: str) -> str:
    """`path` from the root, with `..` left in place, as it may follow a symlink."""
    try:
        return path if os.path.isabs(path) else os.path.join(os.getcwd(), path)
    except FileNotFoundError:
        raise DirprioError("the current directory is gone: cd to one that exists") from None


def resolve_outside(path: str, table: list[MountEntry]) -> str:
    """Like realpath, but names inside a dirprio mount are taken as written, since it may hang or be dead."""
    pending = absolute(path).split("/")[::-1]
    resolved, symlinks = "/", 0
    while pending:
        step = os.path.normpath(os.path.join(resolved, pending.pop()))
        if _needs_no_look(step, table) or not os.path.islink(step):
            resolved = step
            continue
        symlinks += 1
        if symlinks > _MAX_SYMLINKS:
            raise DirprioError(f"{path}: too many levels of symbolic links")
        target = os.readlink(step)
        pending += target.split("/")[::-1]
        if os.path.isabs(target):
            resolved = "/"
    return resolved


def _needs_no_look(path: str, table: list[MountEntry]) -> bool:
    """In a dirprio mount, or on the way to one, which has no links but may cross a source that hangs."""
    entry = holder(path, table)
    if entry and entry.is_dirprio:
        return True
    return any(each.is_dirprio and relative_to(each.mountpoint, path) is not None for each in table)


def _unescape(field: bytes) -> str:
    if b"\\" in field:
        field = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field)
    return os.fsdecode(field)
