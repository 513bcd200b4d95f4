"""A record of the nodes that the kernel knows, in shared memory that outlives the daemon.

The kernel names files by node id, so the next daemon needs each id's name, identity and look-up count. The
record is a header and then cells of varying size. The daemon can die between any two stores, so a cell counts
only once its id is set, which comes last. `daemon/keeper/handover.py` has the format's version.
"""

import logging
import mmap
import os
import sys
from array import array
from collections import defaultdict
from collections.abc import Iterator
from struct import Struct

from dirprio.fs.inodes.nodes import ROOT_ID, Directory, Node
from dirprio.fs.inodes.store import NodeStore
from dirprio.source import syscalls
from dirprio.source.credentials import Credentials
from dirprio.source.volumes import VOLUME_SHIFT, Volume

log = logging.getLogger(__name__)

# A cell's marks
DELAYED = 1  # it has writes that the source does not have yet
UNSYNCED = 2  # nor has the journal
LOCKED = 4  # the daemon holds locks on it in the source
LOST = 8  # one of the last two went with a daemon
OPEN = 16  # no node but an open of its parent, with a handle, flags and a user for id, generation and name

_NUMBER = Struct("=Q")
_END, _COOKIE_SEED, _IS_BROKEN, _DEVICES = 0, 8, 16, 24  # in the header; then a device for each volume
_FIRST_CELL = _DEVICES + 8 * (1 << 64 - VOLUME_SHIFT)
# id, look-ups, parent's id or 0, generation, attributes, volume, size, length of the name, marks; the name
_CELL = Struct("=QQQQ88sHHHB")
_LOOKUPS, _PARENT, _ATTRS, _SIZE, _MARKS = 8, 16, 32, 122, 126
_ZERO = bytes(8)
_FIRST_BYTES = 1 << 16
_MOST_GROUPS = 4096

# Where it is, and then the fields above, with the name in place of the two lengths.
Cell = tuple[int, int, int, int, int, bytes, int, int, bytes]


class NodeRecord:
    def __init__(self, store: NodeStore, fd: int | None = None) -> None:
        """Start a new record, or carry on the one in `fd`."""
        self._lock = store.lock  # it guards the record too
        self._free: defaultdict[int, list[int]] = defaultdict(list)  # cells by their size
        self._opens: dict[int, int] = {}  # cells by handle
        self._volumes: set[int] = set()
        self.fd = syscalls.memfd_create("dirprio-nodes") if fd is None else fd
        if fd is None:
            os.pwrite(self.fd, _NUMBER.pack(_FIRST_CELL) + os.urandom(8), 0)
            os.ftruncate(self.fd, _FIRST_BYTES)
        self._map = mmap.mmap(self.fd, 0)
        self._end = self._number(_END)
        store.on_drop.append(self._erase)
        self._on_own_change = store.on_own_change
        store.on_rename = self._rename

    @property
    def cookie_seed(self) -> int:
        """Of the hash that gives positions in listings, which open directories go on using."""
        return self._number(_COOKIE_SEED)

    @property
    def is_complete(self) -> bool:
        return not self._number(_IS_BROKEN)

    def count_lookup(self, node: Node) -> None:
        """The kernel is about to be given a node."""
        with self._lock:
            if at := node.record_at:
                at += _LOOKUPS
                self._map[at : at + 8] = _NUMBER.pack(_NUMBER.unpack_from(self._map, at)[0] + 1)
            elif node.id != ROOT_ID:
                self._write(node, 1, node.attrs, 0)

    def count_forget(self, node: Node, count: int) -> None:
        with self._lock:
            if at := node.record_at:
                left = max(0, _NUMBER.unpack_from(self._map, at + _LOOKUPS)[0] - count)
                # A directory's cell is the way to those below it.
                if left or isinstance(node, Directory) or self._map[at + _MARKS] & ~LOST:
                    self._set(at + _LOOKUPS, left)
                else:
                    self._erase(node)

    def mark(self, node: Node, add: int = 0, clear: int = 0) -> None:
        with self._lock:
            if at := node.record_at:
                self._map[at + _MARKS] = self._map[at + _MARKS] & ~clear | add

    def devices(self) -> dict[int, int]:
        """By the number of the volume."""
        listed = _NUMBER.iter_unpack(self._map[_DEVICES:_FIRST_CELL])
        return {volume: device for volume, (device,) in enumerate(listed) if device}

    def note_open(self, handle: int, node: Node, flags: int, user: Credentials | None) -> None:
        with self._lock:
            if handle not in self._opens:
                numbers = array(
                    "I", () if user is None else (user.uid, user.gid, *(user.groups or ())[:_MOST_GROUPS])
                )
                self._opens[handle] = self._add(handle, 0, node.id, flags, b"", 0, OPEN, numbers.tobytes())

    def note_close(self, handle: int) -> None:
        with self._lock:
            if at := self._opens.pop(handle, 0):
                self.discard(at)

    def adopt_open(self, handle: int, at: int, name: bytes) -> Credentials | None:
        """Take a cell that is marked OPEN, and return its user. Needs the table's lock."""
        self._opens[handle] = at
        numbers = array("I", name)
        return Credentials(numbers[0], numbers[1], tuple(numbers[2:])) if numbers else None

    def take_cells(self) -> Iterator[Cell]:
        """Those of an earlier daemon. Each must be given to a node as its `record_at`, or discarded."""
        memory, unpack, at, end = self._map, _CELL.unpack_from, _FIRST_CELL, self._end
        while at < end:
            node_id, lookups, parent, generation, attrs, volume, size, length, marks = unpack(memory, at)
            if node_id:
                name = memory[at + _CELL.size : at + _CELL.size + length]
                yield at, node_id, lookups, parent, generation, attrs, volume, marks, name
            else:
                self._free[size].append(at)
            at += size

    def discard(self, at: int) -> None:
        """Needs the table's lock."""
        self._map[at : at + 8] = _ZERO
        self._free[int.from_bytes(self._map[at + _SIZE : at + _SIZE + 2], sys.byteorder)].append(at)

    def note_lost(self, node: Node) -> None:
        """Needs the table's lock."""
        if node.record_at:
            self._map[node.record_at + _MARKS] = LOST

    def note_device(self, volume: Volume) -> None:
        """Needs the table's lock."""
        self._set(_DEVICES + 8 * (volume.inode_mask >> VOLUME_SHIFT), volume.device)

    def note_volume(self, volume: Volume) -> None:
        """Where an inode number tells all, as on a local disk, a cell's attributes need not be kept up."""
        with self._lock:
            if _needs_attributes(volume) and self.note_own_change not in self._on_own_change:
                self._on_own_change.append(self.note_own_change)

    def note_own_change(self, node: Node, *_: object) -> None:
        """Size and time may have to identify the file, or show a failed close. Needs the table's lock."""
        if _needs_attributes(node.volume) and (at := node.record_at):
            self._map[at + _ATTRS : at + _ATTRS + len(node.attrs)] = node.attrs

    def _erase(self, node: Node) -> None:
        if node.record_at:
            self.discard(node.record_at)
            node.record_at = 0

    def _rename(self, node: Node) -> None:
        if node.parent is None:
            self._set(node.record_at + _PARENT, 0)
        else:
            old = node.record_at
            _, lookups, _, _, attrs, _, _, _, marks = _CELL.unpack_from(self._map, old)
            self._write(node, lookups, _NUMBER.pack(node.inode) + attrs[8:], marks)
            if node.record_at != old:
                self.discard(old)

    def _write(self, node: Node, lookups: int, attrs: bytes, marks: int) -> None:
        """Give a node a new cell, and first each directory above it that has none."""
        parent = node.parent
        if parent is not None and not parent.record_at and parent.id != ROOT_ID:
            unrecorded: list[Node] = [parent]
            while (
                (above := unrecorded[-1].parent) is not None and not above.record_at and above.id != ROOT_ID
            ):
                unrecorded.append(above)
            for directory in reversed(unrecorded):
                self._write(directory, 0, directory.attrs, 0)
        volume, name = node.volume.inode_mask >> VOLUME_SHIFT, node.name
        if volume not in self._volumes:
            self._volumes.add(volume)
            self.note_device(node.volume)
        parent_id = 0 if parent is None else parent.id
        at = self._add(node.id, lookups, parent_id, node.generation, attrs, volume, marks, name)
        node.record_at = at or node.record_at

    def _add(
        self, key: int, lookups: int, parent: int, generation: int, attrs: bytes, volume: int, marks: int,
        name: bytes,
    ) -> int:  # fmt: skip
        """Where the new cell is, or 0 if there is no room."""
        size = _CELL.size + len(name) + 15 & ~15
        free, memory = self._free[size], self._map
        at = free.pop() if free else self._end
        if at + size > len(memory) and not self._grow():
            return 0
        cell = _CELL.pack(0, lookups, parent, generation, attrs, volume, size, len(name), marks) + name
        memory[at : at + len(cell)] = cell
        if at == self._end:
            self._end += size
            memory[_END : _END + 8] = _NUMBER.pack(self._end)
        memory[at : at + 8] = _NUMBER.pack(key)
        return at

    def _grow(self) -> bool:
        if self.is_complete:
            try:
                self._map.resize(2 * len(self._map))
                return True
            except OSError as error:
                self._set(_IS_BROKEN, 1)
                log.warning(
                    "cannot record more files (%s): the mount will not survive a restart", error.strerror
                )
        return False

    def _number(self, at: int) -> int:
        return _NUMBER.unpack_from(self._map, at)[0]  # type: ignore[no-any-return]

    def _set(self, at: int, number: int) -> None:
        """In one store. `pack_into` would write zeros first."""
        self._map[at : at + 8] = _NUMBER.pack(number)


def _needs_attributes(volume: Volume) -> bool:
    return volume.remote or not volume.stable_inodes
