"""The hidden names under which a network source keeps files that were deleted through the mount.

NFS and libfuse rename a deleted file while it is open, and remove it a moment after the last close. Our own
descriptors draw that moment out. Such a name is not listed, or `rm -r` and `cp -r` would trip over it.
"""

import os
import re
import threading
import time
from collections import deque

from dirprio.fs.coherence.opener import GONE
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.source.descriptors import Descriptor

HIDDEN_NAME = re.compile(rb"\.nfs[0-9a-f]{24}|\.fuse_hidden[0-9a-f]{16}")
_CLOSING_SECONDS = 10.0  # no longer, since the source may give the inode number to another file

_Identity = tuple[int, int]  # device and inode number, as the source tells them


class SillyRenames:
    def __init__(self) -> None:
        self._lock = threading.Lock()  # guards the two below
        self._open: dict[Node, _Identity] = {}
        self._closing: deque[tuple[float, _Identity]] = deque()

    def expect(self, node: Node, status: os.stat_result) -> None:
        """Note a file that has just lost a name, with its status from before."""
        if node.volume.remote:
            with self._lock:
                self._open[node] = status.st_dev, status.st_ino

    def conceals(self, directory: Directory, above: Descriptor, name: bytes) -> bool:
        """Whether to keep a name that the source has listed out of our listing."""
        if not directory.volume.remote or not HIDDEN_NAME.fullmatch(name) or name in directory.children:
            return False
        try:
            status = os.lstat(name, dir_fd=above.fd)
        except OSError as error:
            return error.errno in GONE
        identity = status.st_dev, status.st_ino
        with self._lock:
            self._forget_closed()
            return identity in self._open.values() or any(each == identity for _, each in self._closing)

    def note_dropped(self, node: Node) -> None:
        """Our descriptors of a file are about to close, and the source will then remove its hidden name."""
        if node in self._open:
            with self._lock:
                self._forget_closed()
                self._closing.append((time.monotonic() + _CLOSING_SECONDS, self._open.pop(node)))

    def _forget_closed(self) -> None:
        while self._closing and self._closing[0][0] < time.monotonic():
            self._closing.popleft()
