"""Filling a new daemon's inode table from the record that the last one left. No I/O.

Every node comes back expired, so its name and identity are checked against the source before any use.
"""

import stat
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import INHERITED, RETIRED, ROOT_ID, UNLINKED, WRITTEN, Directory, Node
from dirprio.fs.inodes.record import DELAYED, LOCKED, LOST, OPEN, UNSYNCED, NodeRecord
from dirprio.fs.inodes.store import NodeStore
from dirprio.source.credentials import Credentials
from dirprio.source.descriptors import Descriptor
from dirprio.source.volumes import Volume

_FIRST_SPARE_ID, _SPARE_IDS_PER_DAEMON = 1 << 63, 1 << 40


class InheritedOpen(NamedTuple):
    handle: int
    node: Node
    flags: int
    credentials: Credentials | None


class Inheritance(NamedTuple):
    directories: list[tuple[Directory, bytes]]  # parents first, with their attributes as recorded
    files: list[Node]
    lost: list[Node]  # files whose locks or writes have gone
    opens: list[InheritedOpen]
    delayed: list[Node]  # files that the journal's replay may have changed


class InheritedNodes:
    def __init__(self, store: NodeStore, record: NodeRecord) -> None:
        self._store = store
        self._record = record

    def restore(self, volumes: Mapping[int, Volume], restarts: int, is_crash: bool) -> Inheritance:
        """The table must hold only the root. Rules that are set already bind to their directories."""
        store, record = self._store, self._record
        found = Inheritance([], [], [], [], [])
        children: defaultdict[int, list[Node]] = defaultdict(list)
        by_id, normal, mode_of, inode_of = store.by_id, store.cache.normal, attributes.MODE, attributes.INODE
        opens = []
        with store.lock:
            for at, node_id, lookups, parent, generation, attrs, volume, marks, name in record.take_cells():
                if marks & OPEN:
                    opens.append((node_id, parent, generation, record.adopt_open(node_id, at, name)))
                    continue
                if node_id in by_id:  # the daemon died as it moved the cell
                    record.discard(at)
                    continue
                kind = Directory if stat.S_ISDIR(mode_of.unpack_from(attrs)[0]) else Node
                node = kind(normal, volumes[volume], inode_of.unpack_from(attrs)[0], generation, attrs)
                node.refcount, node.record_at, node.name = lookups, at, name
                # A FUSE source may have stamped a file again when the last daemon's descriptors closed.
                node.flags = INHERITED if generation else INHERITED | WRITTEN
                if node_id != node.inode:
                    node.id = node_id
                by_id[node.id] = node
                children[parent].append(node)
                if not marks:
                    continue
                if marks & LOST or (is_crash and marks & (UNSYNCED | LOCKED)):
                    found.lost.append(node)
                    node.flags |= RETIRED
                elif marks & DELAYED:
                    found.delayed.append(node)
            self._attach_all(children, found)
            store.index_inherited(_FIRST_SPARE_ID + restarts * _SPARE_IDS_PER_DAEMON)
        for handle, node_id, flags, user in opens:
            if node_id in by_id:
                found.opens.append(InheritedOpen(handle, by_id[node_id], flags, user))
            else:
                record.note_close(handle)
        return found

    def lose(self, node: Node) -> bytes | None:
        """Have every use of a node's id fail, and its file get a new node. Returns the path that it had."""
        store = self._store
        with store.lock:
            path = node.path()
            self._record.note_lost(node)
            store.retire(node)
            store.listener.node_changed(node)
            store.unlink_all_names(node)
            store.descriptors.release(node)
            store.cache.discard_file(node)
            node.expires = 0.0
            return path

    def expire_volume(self, volume: Volume, keep_open_files: bool) -> list[Node]:
        """It was mounted anew. Have its nodes checked and opened again, and return them."""
        store = self._store
        with store.lock:
            nodes = [node for node in store.by_id.values() if node.volume is volume]
            self._record.note_device(volume)
        for node in nodes:
            with store.lock:  # taken anew, so that hits are answered in between
                if not keep_open_files or node.parent is not None:
                    store.descriptors.release(node)
                store.end_watch(node)
                node.expires = 0.0
                if isinstance(node, Directory):
                    store.drop_index(node)
        return nodes

    def adopt_attributes(self, node: Node, attrs: bytes) -> None:
        """Where only size and time identify a file: these are its own, after a change that was ours."""
        with self._store.lock:
            node.attrs = attrs
            node.flags |= WRITTEN
            self._record.note_own_change(node)

    def pins(self) -> dict[Node, Descriptor]:
        """The files that only a descriptor leads to, and that the kernel still knows."""
        with self._store.lock:
            nameless = [node for node in self._store.by_id.values() if node.parent is None and node.record_at]
            return {
                node: pin for node in nameless if (pin := self._store.descriptors.pinned(node)) is not None
            }

    def adopt_pin(self, node: Node, pin: Descriptor, is_unlinked: bool) -> None:
        with self._store.lock:
            node.flags |= UNLINKED if is_unlinked else 0
            self._store.descriptors.pin(node, pin)

    def _attach_all(self, children: dict[int, list[Node]], found: Inheritance) -> None:
        """Top down, so that each directory has its path and its rule before its children come."""
        store = self._store
        pending = [store.by_id[ROOT_ID], *children.pop(0, ())]
        for node in pending[1:]:
            if not node.generation:  # no one could tell it from a later file with its number
                node.flags |= RETIRED
        for directory in pending:
            if not isinstance(directory, Directory):
                continue
            found.directories.append((directory, directory.attrs))
            names, has_rule = directory.children, directory.account.rule is not None
            for node in children.pop(directory.id, ()):
                if node.name in names:
                    self._orphan(node)
                    continue
                names[node.name], node.parent = node, directory
                if directory.volume.ignores_case:
                    store.spellings.add(directory, node.name)
                if isinstance(node, Directory):
                    pending.append(node)
                    if store.rules:
                        store.on_place(node, False)
                        store.classify(node)
                else:
                    found.files.append(node)
                    if has_rule:
                        store.classify(node)
        for nodes in children.values():
            for node in nodes:
                self._orphan(node)

    def _orphan(self, node: Node) -> None:
        node.flags |= RETIRED
        self._store.on_rename(node)
