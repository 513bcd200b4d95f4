"""What is allowed but seldom meant: sizes that look like slips, and mounts that shut people out."""

import contextlib
import os
import pwd
import stat
from collections.abc import Iterator
from typing import TYPE_CHECKING

from dirprio import mounts
from dirprio.sizes import format_size

if TYPE_CHECKING:  # `status` and `add` load this module, and must start quickly
    from dirprio.options import MountOptions


def mount_cautions(options: "MountOptions") -> list[str]:
    """Ask before mounting, while the mountpoint is still the directory that will be covered."""
    found = [
        options.size_bytes and size_caution(options.size_bytes),
        options.disk_size_bytes and _too_small("a disk cache", options.disk_size_bytes),
    ]
    if not options.allow_other and (uid := next(_shut_out(options), None)) is not None:
        found.append(
            f"only {_user(os.geteuid())} can enter {options.mountpoint} while it is mounted, "
            f"so {_user(uid)} is locked out: mount with --allow-other, or as that user"
        )
    return [caution for caution in found if caution]


def size_caution(size_bytes: int) -> str | None:
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if size_bytes > memory_bytes:
        return (
            f"a cache of {format_size(size_bytes)} exceeds this machine's {format_size(memory_bytes)} "
            "of memory, and will be held to what is free: for more, use --disk-cache"
        )
    return _too_small("a cache", size_bytes)


def covered_caution() -> str | None:
    """A process that stood in a directory before it was mounted over goes on seeing the bare one."""
    with contextlib.suppress(OSError):
        here = os.getcwd()
        entry = mounts.holder(here, mounts.mount_table())
        if entry and entry.is_dirprio and mounts.mount_id_of("/proc/self/cwd") != entry.mount_id:
            return (
                "this shell is still in the covered directory, so what it runs here goes past the cache: "
                'run `cd "$PWD"`'
            )
    return None


def _too_small(what: str, size_bytes: int) -> str | None:
    from dirprio.options import DEFAULT_BLOCK_SIZE_BYTES

    if size_bytes >= DEFAULT_BLOCK_SIZE_BYTES:
        return None
    return f"{what} of {size_bytes:,} bytes holds next to nothing: a size with no unit is bytes, unlike 512M"


def _shut_out(options: "MountOptions") -> Iterator[int]:
    """The other users who would expect to use the mount: the directory's owner, and whoever ran sudo."""
    from pathlib import Path

    own = os.geteuid()
    with contextlib.suppress(OSError):
        places = [options.mountpoint, options.source] if own == 0 else [options.mountpoint]
        yield from (uid for place in places if (uid := os.stat(place).st_uid) not in (own, 0))
        caller, path = os.environ.get("SUDO_UID", ""), Path(options.mountpoint)
        if own == 0 and caller.isdecimal() and int(caller):
            above = (each.stat() for each in (path, *path.parents))
            if all(each.st_mode & stat.S_IXOTH or each.st_uid == int(caller) for each in above):
                yield int(caller)


def _user(uid: int) -> str:
    try:
        return f"user {pwd.getpwuid(uid).pw_name}"
    except (KeyError, OverflowError):
        return f"user {uid}"
