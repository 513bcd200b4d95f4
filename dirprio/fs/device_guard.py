"""Refusing what programs would destroy because the whole mount has one device number of its own.

cp and mv take a file's path in the source and its path in the mount for two files: cp then empties it before
reading it, and mv removes it. `rm --one-file-system` and `find -xdev` see no border where another filesystem
is mounted beneath the source. FUSE cannot show other device numbers, so we read these programs' arguments.
"""

import errno
import logging
import os
import time
from pathlib import Path
from typing import NamedTuple

from dirprio.errors import os_error
from dirprio.fs.inodes.nodes import Node
from dirprio.mounts import relative_to
from dirprio.source.source import Source

log = logging.getLogger(__name__)

_COPIERS = ("cp", "mv", "install")
_STAYING = {"rm": {"--one-file-system"}, "find": {"-xdev", "-mount"}}
_REMEMBERED_SECONDS = 0.5  # a process id may go to another program


class _Intent(NamedTuple):
    copies: tuple[str, ...] = ()  # the paths that it copies or moves from
    stays_within: tuple[str, ...] = ()  # the paths whose filesystems it was told not to leave


class DeviceGuard:
    def __init__(self, source: Source, mountpoint: str) -> None:
        self._source = source
        self._mountpoint = mountpoint
        self._is_in_place = source.path == mountpoint
        self._last = 0, 0.0, _Intent()  # a process, until when it is known, and what it is about

    def check(self, node: Node, pid: int) -> None:
        """Before a file is emptied or removed."""
        is_beneath = node.volume is not self._source.root_volume and not self._source.is_on_root_mount(
            node.volume
        )
        if not is_beneath and (self._is_in_place or not node.is_file or not node.size_bytes):
            return
        intent = self._intent(pid)
        if not any(intent) or (path := node.path()) is None:
            return
        in_source = os.path.join(self._source.path, os.fsdecode(path))
        if not self._is_in_place and any(relative_to(in_source, each) is not None for each in intent.copies):
            log.warning("refused to destroy %s, which process %d is copying onto itself", in_source, pid)
            raise os_error(errno.EINVAL)
        if is_beneath and intent.stays_within and node.volume.mount is not None:
            inside = os.path.relpath(node.volume.mount.mountpoint, self._source.path)
            border = os.path.join(self._mountpoint, inside)
            if all(relative_to(each, border) is None for each in intent.stays_within):
                raise os_error(errno.EXDEV)

    def _intent(self, pid: int) -> _Intent:
        last_pid, expires, intent = self._last
        if pid != last_pid or expires <= time.monotonic():
            try:
                intent = _read_intent(pid)
            except OSError:
                intent = _Intent()
            self._last = pid, time.monotonic() + _REMEMBERED_SECONDS, intent
        return intent


def _read_intent(pid: int) -> _Intent:
    program = os.fsdecode(Path(f"/proc/{pid}/comm").read_bytes()[:-1])
    if program not in _COPIERS and program not in _STAYING:
        return _Intent()
    words = os.fsdecode(Path(f"/proc/{pid}/cmdline").read_bytes()).split("\0")[1:-1]
    directory = os.readlink(f"/proc/{pid}/cwd")
    paths = [os.path.normpath(os.path.join(directory, word)) for word in words if not word.startswith("-")]
    if program in _STAYING:
        return (
            _Intent()
            if _STAYING[program].isdisjoint(words)
            else _Intent(stays_within=(*paths,) or (directory,))
        )
    names_target_first = any(word.startswith(("-t", "--target-directory")) for word in words)
    return _Intent(copies=tuple(paths if names_target_first else paths[:-1]))
