"""Opening the source's root, and telling whether what is at its path is the tree that was there before."""

import contextlib
import ctypes
import os
import re
from pathlib import Path
from typing import NamedTuple

from dirprio import mounts
from dirprio.source import syscalls
from dirprio.source.descriptors import Descriptor
from dirprio.source.identity import filesystem_identity, kind_of, mount_of
from dirprio.source.kinds import Identity

FSTAB = Path("/etc/fstab")
_OPEN_TREE, _OPEN_TREE_CLONE, _AT_EMPTY_PATH, _AT_RECURSIVE = 428, 1, 0x1000, 0x8000


class TreeIdentity(NamedTuple):
    filesystem: bytes  # its type, with its UUID or its server and export
    directory: object  # its inode where that lasts, and else its path in the filesystem

    @classmethod
    def of(cls, root: Descriptor, path: str) -> "TreeIdentity":
        if kind_of(root.fd).identity is Identity.GENERATION:
            return cls(filesystem_identity(root.fd), (root.status().st_ino, syscalls.generation(root.fd)))
        entry = mount_of(root.fd)
        inside = mounts.relative_to(path, entry.mountpoint) or ""
        return cls(filesystem_identity(root.fd), os.path.join(entry.root, inside))


def open_root(path: str, leaving_free: bool = False) -> Descriptor:
    """With `leaving_free`, go through a private copy of the mount, so that it can still be unmounted.

    That takes root. It is never done for a disk, which people unplug once `umount` has returned.
    """
    root = Descriptor(os.open(path, os.O_PATH | os.O_DIRECTORY))
    if leaving_free and os.major(root.status().st_dev) == 0 and not mount_of(root.fd).source.startswith("/"):
        flags = _OPEN_TREE_CLONE | _AT_EMPTY_PATH | _AT_RECURSIVE | os.O_CLOEXEC
        if (fd := ctypes.CDLL(None).syscall(_OPEN_TREE, root.fd, b"", flags)) >= 0:
            return Descriptor(fd)
    return root


def awaited_mount(path: str, root: Descriptor) -> str | None:
    """The source, if it is an empty directory on which /etc/fstab would have a filesystem mounted."""
    with contextlib.suppress(OSError):
        for line in FSTAB.read_bytes().splitlines():
            fields = line.split()
            if len(fields) < 3 or fields[0].startswith(b"#") or fields[2] == mounts.FILESYSTEM_TYPE.encode():
                continue
            place = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), fields[1])
            if os.path.normpath(os.fsdecode(place)) == path and mount_of(root.fd).mountpoint not in (
                path,
                "",
            ):
                return None if os.listdir(root.path) else path
    return None
