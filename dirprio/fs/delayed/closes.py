"""Programs' opens and closes of dirty files, where the source may report a failed write only at close.

A close normally returns at once, and the source's own close ends the write-out. If it fails, so does the
write-out, and the data is kept.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

from dirprio.fs.file_data import WriteThrough
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.source.descriptors import Descriptor
from dirprio.source.volumes import Volume
from dirprio.storage.writeback.write_back import WriteBack

_FREE_SPACE_SECONDS = 1.0


class DelayedCloses:
    def __init__(self, write_back: WriteBack, direct: WriteThrough, table: InodeTable) -> None:
        self._write_back = write_back
        self._direct = direct
        self._table = table
        self._free_space: dict[Volume, tuple[float, float]] = {}  # bytes, and until when that counts

    @contextmanager
    def opening(self, node: Node, truncating: bool) -> Iterator[None]:
        """The source must see the last open end before the next begins, or the older upload could win."""
        if self._is_delayed(node):
            with suppress(OSError):  # it is kept and retried, and this open may be about to empty the file
                self._write_back.settle(node)
        with self._write_back.truncating(node, 0) if truncating else nullcontext():
            yield

    def flush(self, node: Node, through: Descriptor) -> None:
        """It waits, and raises the source's error, if a failure is in sight or could not be retried."""
        if self._is_delayed(node):
            self._write_back.note_close(node, through)
            if not (through.unflushed or self._write_back.is_failing or self._lacks_room(node, through)):
                return
            self._write_back.settle(node)
        self._direct.flush(node, through)

    def release(self, node: Node, through: Descriptor) -> None:
        if self._is_delayed(node):
            self._write_back.note_close(node, through)  # again, for mapped pages that came after the close
            if not through.unflushed:
                self._table.end_stream(node)
                return
            with suppress(OSError):
                self._write_back.settle(node)
        self._direct.release(node, through)

    def _is_delayed(self, node: Node) -> bool:
        return node in self._write_back.files and node.volume.kind.close_matters

    def _lacks_room(self, node: Node, through: Descriptor) -> bool:
        free_bytes, expires = self._free_space.get(node.volume, (0.0, 0.0))
        if time.monotonic() >= expires:
            free_bytes = float("inf")
            with suppress(OSError):
                if (usage := os.fstatvfs(through.fd)).f_blocks:
                    free_bytes = usage.f_bavail * usage.f_frsize
            self._free_space[node.volume] = free_bytes, time.monotonic() + _FREE_SPACE_SECONDS
        return free_bytes < self._write_back.dirty_bytes
