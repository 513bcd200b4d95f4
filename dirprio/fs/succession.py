"""The filesystem's part in a change of daemon: what it records for the next, and takes over from the last."""

import contextlib
import logging
import os
import threading

from dirprio.errors import DirprioError
from dirprio.fs.coherence.catching_up import CatchUp
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.inherited import Inheritance, InheritedNodes
from dirprio.fs.inodes.nodes import Node, Place, join
from dirprio.fs.inodes.record import DELAYED, NodeRecord
from dirprio.fs.inodes.table import InodeTable
from dirprio.source.descriptors import Descriptor
from dirprio.source.source import Source

log = logging.getLogger(__name__)

_LOST_FILES_IN_LOG = 20


class Succession:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, opener: Opener, record: NodeRecord,
        inherited: InheritedNodes, catch_up: CatchUp,
    ) -> None:  # fmt: skip
        self.record = record
        self.lost_files = 0
        self._source = source
        self._table = table
        self._dentries = dentries
        self._opener = opener
        self._inherited = inherited
        self._catch_up = catch_up
        self._inheritance = Inheritance([], [], [], [])

    def take_over(self, restarts: int, is_crash: bool) -> None:
        """Fill the table with the nodes that the kernel knows, before any request is served."""
        if not self.record.is_complete:
            raise DirprioError("the last daemon could not record all of its files")
        volumes = self._source.volumes.adopt(self.record.devices())
        self._inheritance = self._inherited.restore(volumes, restarts, is_crash)
        for node in self._inheritance.delayed:
            self.expect_own_change(node)
            self.record.mark(node, clear=DELAYED)
        self.lost_files = len(self._inheritance.lost)
        for node, (directory, name) in self._inheritance.lost:
            self._dentries.invalidate_in_kernel(directory, name, listing=False)
            self._table.invalidate_in_kernel(node)
        for _, (directory, name) in self._inheritance.lost[:_LOST_FILES_IN_LOG]:
            path = os.fsdecode(join(directory.path() or b"", name))
            log.error(
                "%s lost its locks, or writes that were not fsynced; those who have it open get errors", path
            )
        if self.lost_files > _LOST_FILES_IN_LOG:
            log.error("so did %d more files", self.lost_files - _LOST_FILES_IN_LOG)

    def start_catching_up(self) -> None:
        directories, files, _, _ = self._inheritance
        self._inheritance = Inheritance([], [], [], [])
        threading.Thread(
            target=self._catch_up.run, args=(directories, files), name="catch-up", daemon=True
        ).start()

    def expect_own_change(self, node: Node) -> None:
        """The last daemon may have changed this file. Where size and time identify it, take the new ones."""
        if not node.volume.stable_inodes and node.parent is not None:
            with contextlib.suppress(OSError):
                status = self._status((node.parent, node.name))
                if status is not None:
                    self._inherited.adopt_attributes(node, attributes.pack(status, node.inode))

    def record_if_renamed(self, old: Place, new: Place) -> bool:
        """Whether the last daemon made a rename in the source. It may have died before it recorded that."""
        if self._status(old) is not None or self._status(new) is None:
            return False
        if (node := old[0].children.get(old[1])) is not None:
            with self._table.node_locks(old[0], new[0]):
                self._dentries.record_renamed(old, new, node, None, True)
        else:
            self._catch_up.find_again(*new)
        return True

    def export_pins(self) -> list[tuple[int, int, bool]]:
        """Each open file with no name: its id, a descriptor that survives exec, and if we unlinked it."""
        pins = [(node.id, os.dup(pin.fd), node.is_unlinked) for node, pin in self._inherited.pins().items()]
        for _, fd, _ in pins:
            os.set_inheritable(fd, True)
        return pins

    def adopt_pins(self, pins: list[tuple[int, int, bool]]) -> None:
        for node_id, fd, is_unlinked in pins:
            os.set_inheritable(fd, False)
            self._inherited.adopt_pin(self._table.by_id[node_id], Descriptor(fd), is_unlinked)

    def _status(self, place: Place) -> os.stat_result | None:
        above = self._opener.directory(place[0])
        try:
            return os.lstat(place[1], dir_fd=above.fd)
        except FileNotFoundError:
            return None
