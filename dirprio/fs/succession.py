"""The filesystem's part in a change of daemon: what it records for the next, and takes over from the last."""

import contextlib
import logging
import os
import threading
from typing import Any

from dirprio.errors import DirprioError
from dirprio.fs.coherence.catching_up import CatchUp
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.inherited import Inheritance, InheritedNodes
from dirprio.fs.inodes.nodes import Node, Place
from dirprio.fs.inodes.record import DELAYED, NodeRecord
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.opens.open_state import OpenState, Passed
from dirprio.source.source import Source
from dirprio.source.volumes import Volume

log = logging.getLogger(__name__)

_LOST_FILES_IN_LOG = 20


class Succession:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, opener: Opener, record: NodeRecord,
        inherited: InheritedNodes, catch_up: CatchUp, open_state: OpenState | None,
    ) -> None:  # fmt: skip
        self.record = record
        self.lost_files = 0
        self._source = source
        self._table = table
        self._dentries = dentries
        self._opener = opener
        self._inherited = inherited
        self._catch_up = catch_up
        self._open_state = open_state
        self._inheritance: Inheritance | None = None
        self._passed = Passed()

    def take_over(self, restarts: int, state: dict[str, Any] | None) -> None:
        """Fill the table with the nodes that the kernel knows. `state` is None after a crash."""
        if not self.record.is_complete:
            raise DirprioError("the last daemon could not record all of its files")
        volumes = self._source.volumes.adopt(self.record.devices())
        self._inheritance = found = self._inherited.restore(volumes, restarts, is_crash=state is None)
        for node in found.delayed:
            self.expect_own_change(node)
            self.record.mark(node, clear=DELAYED)
        self._lose(found.lost)
        if state is not None:
            passed = Passed(state["descriptors"])
            for node_id, fd, is_unlinked in state["pins"]:
                if (pin := passed.take(fd)) is not None:
                    self._inherited.adopt_pin(self._table.by_id[node_id], pin, is_unlinked)
            if self._open_state is not None:
                self._open_state.adopt(found.opens, restarts, state["opens"], passed)

    def recover_opens(self, restarts: int) -> None:
        """After a crash, once the renames that were in flight have been recorded."""
        if self._open_state is not None and self._inheritance is not None:
            self._lose(self._open_state.recover(self._inheritance.opens, restarts))

    def start_catching_up(self) -> None:
        found, self._inheritance = self._inheritance, None
        if found is not None:
            work = found.directories, found.files
            threading.Thread(target=self._catch_up.run, args=work, name="catch-up", daemon=True).start()

    def reopen_files(self, volume: Volume) -> None:
        """The descriptors of what programs have open there have died."""
        if self._open_state is not None:
            self._lose(self._open_state.reconnect(volume))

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

    def export(self) -> dict[str, Any]:
        """What only descriptors hold, as JSON. They are made to survive exec."""
        passed = self._passed
        pins = [(node.id, passed.give(pin), node.is_unlinked) for node, pin in self._inherited.pins().items()]
        opens = None if self._open_state is None else self._open_state.export(passed)
        return {"pins": pins, "opens": opens, "descriptors": passed.flags}

    def _lose(self, nodes: list[Node]) -> None:
        paths = [path for node in nodes if (path := self._inherited.lose(node)) is not None]
        if self._open_state is not None:
            self._open_state.cut_off(set(nodes))
        self.lost_files += len(paths)
        for path in paths[:_LOST_FILES_IN_LOG]:
            log.error(
                "%s lost its locks, or writes that were not fsynced; those who have it open get errors",
                os.fsdecode(path),
            )
        if len(paths) > _LOST_FILES_IN_LOG:
            log.error("so did %d more files", len(paths) - _LOST_FILES_IN_LOG)

    def _status(self, place: Place) -> os.stat_result | None:
        above = self._opener.directory(place[0])
        try:
            return os.lstat(place[1], dir_fd=above.fd)
        except FileNotFoundError:
            return None
