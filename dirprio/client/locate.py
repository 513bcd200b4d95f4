"""From the paths that people give to a mount and a place in it."""

import errno
import os

from dirprio import mounts
from dirprio.errors import DirprioError
from dirprio.mounts import MountEntry
from dirprio.text import shell_quote

StrPath = str | os.PathLike[str]


def find_mount(path: StrPath | None) -> MountEntry:
    """The mount around `path`; with None, the current directory's or the only one. It is not touched."""
    table = mounts.mount_table()
    if path is None:
        return _implied_mount(table)
    resolved = mounts.resolve_outside(checked_path(path), table)
    entry = _enclosing(resolved, table)
    if entry is None:
        real_path(path)  # "does not exist" says more than "not in a mount"
        raise _outside(resolved, table)
    return entry


def locate(path: StrPath) -> tuple[MountEntry, str]:
    """The mount that holds what `path` leads to, and the way there from the mount's root ("" is the root).

    The path need not exist, as a rule can outlive its directory.
    """
    table = mounts.mount_table()
    resolved = os.path.realpath(mounts.absolute(checked_path(path)))
    entry = _enclosing(resolved, table)
    if entry is None:
        real_path(path)
        raise _outside(resolved, table)
    inside = os.path.join(entry.root, mounts.relative_to(resolved, entry.mountpoint) or "")
    return entry, inside.strip("/")


def checked_path(path: StrPath) -> str:
    text = os.fsdecode(path)
    if not text or "\0" in text:
        raise DirprioError(f"{text!r} is not a path")
    return text


def real_path(path: StrPath, cure_if_missing: str = "check the path") -> str:
    """The absolute, symlink-free path of something that exists."""
    text = checked_path(path)
    try:
        return os.path.realpath(mounts.absolute(text), strict=True)
    except FileNotFoundError:
        raise DirprioError(f"{text} does not exist: {cure_if_missing}") from None
    except OSError as error:
        if error.errno == errno.EACCES and (as_written := _in_closed_mount(text)):
            return as_written
        cure = ": `dirprio doctor` shows dead mounts" if error.errno == errno.ENOTCONN else ""
        raise DirprioError(f"cannot reach {text}: {error.strerror}{cure}") from None


def _in_closed_mount(path: str) -> str | None:
    """FUSE keeps even root out of another user's mount. Its daemon can still be told a path as written."""
    table = mounts.mount_table()
    resolved = mounts.resolve_outside(path, table)
    entry = _enclosing(resolved, table)
    return (
        resolved if entry and entry.owner_uid != os.geteuid() and "allow_other" not in entry.options else None
    )


def _enclosing(resolved: str, table: list[MountEntry]) -> MountEntry | None:
    entry = mounts.holder(resolved, table)
    return entry if entry and entry.is_dirprio else None


def _implied_mount(table: list[MountEntry]) -> MountEntry:
    try:
        here = _enclosing(os.getcwd(), table)
    except FileNotFoundError:
        here = None
    if here:
        return here
    every = mounts.dirprio_mounts()
    candidates = [entry for entry in every if entry.owner_uid == os.geteuid()] or every
    if not candidates:
        raise DirprioError("nothing is mounted: start with `dirprio mount SOURCE [MOUNTPOINT]`")
    if len(candidates) > 1:
        places = ", ".join(shell_quote(entry.mountpoint) for entry in candidates)
        raise DirprioError(f"there are {len(candidates)} mounts, so name one: {places}")
    return candidates[0]


def _outside(resolved: str, table: list[MountEntry]) -> DirprioError:
    cure = "mount it, or a directory above it, with `dirprio mount`"
    for entry in table:
        inside = mounts.relative_to(resolved, entry.source)
        if entry.is_dirprio and entry.root == "/" and entry.source != entry.mountpoint and inside is not None:
            through_mount = os.path.normpath(os.path.join(entry.mountpoint, inside))
            cure = f"it is in the source of one, so use {shell_quote(through_mount)}"
    return DirprioError(f"{resolved} is not in a dirprio mount: {cure}")
