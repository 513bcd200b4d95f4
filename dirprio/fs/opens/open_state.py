"""Programs' opens and locks, when the descriptors behind them change hands or die.

A restart passes the descriptors on. After a crash, or when the source is mounted anew, each file that was
open for writing is opened again. Where that cannot give its holder what it had, the holder gets errors.
"""

import errno
import itertools
import os
from contextlib import suppress
from typing import Any

from dirprio.errors import os_error
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.inodes.inherited import InheritedOpen
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.opens.handles import Opens
from dirprio.fs.opens.locks import FileLocks, Locks, RecordLock
from dirprio.fs.opens.open_file import OpenFile
from dirprio.source import credentials
from dirprio.source.descriptors import READ, Descriptor, DescriptorCache
from dirprio.source.volumes import Volume

_HANDLES_PER_DAEMON = 1 << 40


class Passed:
    """Descriptors that go through exec. In JSON each is its number."""

    def __init__(self, flags: dict[str, int] | None = None) -> None:
        self.flags = flags or {}  # that each was opened with, by its number
        self._descriptors: dict[int, Descriptor] = {}  # so that none closes
        for fd, opened_with in self.flags.items():
            os.set_inheritable(int(fd), False)
            self._descriptors[int(fd)] = Descriptor(int(fd), opened_with)

    def give(self, descriptor: Descriptor | None) -> int | None:
        if descriptor is None:
            return None
        if descriptor.writable:
            descriptor.set_append(descriptor.opened_to_append)
        os.set_inheritable(descriptor.fd, True)
        self._descriptors[descriptor.fd], self.flags[str(descriptor.fd)] = descriptor, descriptor.flags
        return descriptor.fd

    def take(self, fd: int | None) -> Descriptor | None:
        return None if fd is None else self._descriptors[fd]


class OpenState:
    def __init__(
        self, descriptors: DescriptorCache, table: InodeTable, opener: Opener, opens: Opens, locks: Locks
    ) -> None:
        self._descriptors = descriptors
        self._table = table
        self._opener = opener
        self._opens = opens
        self._locks = locks

    def export(self, passed: Passed) -> dict[str, Any]:
        """No request may be under way. No lock is taken or given up from here on."""
        opens = list(self._opens.by_handle.values())
        readers = {each.node.id: self._descriptors.peek(each.node, READ) for each in opens}
        return {
            "writers": [(each.handle, passed.give(each.descriptor)) for each in opens if each.descriptor],
            "readers": [(node_id, passed.give(reader)) for node_id, reader in readers.items() if reader],
            "locks": [
                {
                    "node": node.id,
                    "records": file.records,
                    "handles": list(file.handles.items()),
                    "descriptor": passed.give(file.descriptor),
                    "flocks": [(handle, passed.give(each)) for handle, each in file.flocks.items()],
                }
                for node, file in self._locks.freeze().items()
            ],
        }

    def adopt(self, opens: list[InheritedOpen], restarts: int, state: dict[str, Any], passed: Passed) -> None:
        """From a daemon that handed over."""
        nodes, writers = self._table.by_id, dict(state["writers"])
        self._opens.handles = itertools.count(restarts * _HANDLES_PER_DAEMON)
        for node_id, fd in state["readers"]:
            if (reader := passed.take(fd)) is not None:
                self._descriptors.add(nodes[node_id], READ, reader)
        for each in opens:
            if (descriptor := passed.take(writers.get(each.handle))) is not None:
                descriptor.unflushed = True
            self._inherit(each, descriptor)
        for fields in state["locks"]:
            file = FileLocks()
            file.records = [RecordLock(*record) for record in fields["records"]]
            file.handles, file.descriptor = dict(fields["handles"]), passed.take(fields["descriptor"])
            file.flocks = {handle: held for handle, fd in fields["flocks"] if (held := passed.take(fd))}
            self._locks.adopt(nodes[fields["node"]], file)

    def recover(self, opens: list[InheritedOpen], restarts: int) -> list[Node]:
        """After a crash. Returns the files whose writes did not all reach the source."""
        self._opens.handles = itertools.count(restarts * _HANDLES_PER_DAEMON)
        inherited = [self._inherit(each, self._reopen(each)) for each in opens]
        return list({each.node for each in inherited if each.is_cut_off and each.node.parent is not None})

    def reconnect(self, volume: Volume) -> list[Node]:
        """After the source was mounted anew. Returns the files that have lost locks or writes."""
        lost = set()
        for opened in list(self._opens.by_handle.values()):
            node, old = opened.node, opened.descriptor
            if node.volume is not volume:
                continue
            if self._locks.has_any(node):
                lost.add(node)
            elif old is not None:
                with self._table.node_lock(node):
                    if (new := self._reopen(opened)) is None:
                        lost.add(node)
                    else:
                        old.replace_with(new)
        return list(lost)

    def cut_off(self, nodes: set[Node]) -> None:
        """Have the closes of those who have these files open for writing fail."""
        for opened in list(self._opens.by_handle.values()):
            if opened.node in nodes and opened.flags & os.O_ACCMODE:
                opened.is_cut_off = True

    def _inherit(self, old: InheritedOpen, descriptor: Descriptor | None) -> OpenFile:
        opened = OpenFile(old.handle, old.node, old.flags, descriptor, old.credentials)
        opened.is_cut_off = bool(old.flags & os.O_ACCMODE) and descriptor is None
        self._opens.register(opened)
        return opened

    def _reopen(self, opened: InheritedOpen | OpenFile) -> Descriptor | None:
        """No one saw the error of the last descriptor's close, but a file that is too short shows it."""
        node, flags = opened.node, opened.flags & (os.O_ACCMODE | os.O_APPEND)
        if flags & os.O_ACCMODE:
            with suppress(OSError), credentials.acting_as(opened.credentials):
                reached = self._opener.by_name(node)
                if node.volume.kind.close_matters and reached.status().st_size < node.size_bytes:
                    raise os_error(errno.EIO)
                descriptor = self._opener.reopen(node, flags, reached)
                self._table.mark_written(node, opened=True)
                return descriptor
        return None
