"""Carrying what is known under `--revalidate never` from one mount to the next."""

import itertools
import logging
import stat
import struct
from collections.abc import Iterator
from typing import TYPE_CHECKING

from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.listing import Listing
from dirprio.fs.inodes.nodes import ESTIMATED, FOREVER, FROZEN, RACY, WRITTEN, Directory, Node
from dirprio.fs.inodes.store import NodeStore
from dirprio.source.volumes import VOLUME_SHIFT

if TYPE_CHECKING:
    from dirprio.storage.tier.names_file import NamesFile, Record

log = logging.getLogger(__name__)

# Where a source numbers its files anew at each mount, a saved number may be another file's by now.
_FIRST_OWN_INODE = 1 << VOLUME_SHIFT - 1
_UNSETTLED = WRITTEN | ESTIMATED | FROZEN | RACY


class Snapshot:
    """It covers the source's own volume, if that is remote. Use it only while no requests are served."""

    def __init__(self, store: NodeStore, root: Directory, file: "NamesFile") -> None:
        self._store = store
        self._root = root
        self._file = file
        self._saved = file.take()
        self._own_inodes = itertools.count(_FIRST_OWN_INODE)

    def save(self) -> None:
        """Once every write has reached the source."""
        with self._store.lock:
            if self._root.volume.remote and any(
                rule.revalidate_seconds == FOREVER for rule in self._store.rules
            ):
                self._file.put(self._records())

    def restore(self) -> None:
        """Once the rules are known: only what they still put under `never` is trusted."""
        directories: list[Directory] = []  # by the order of their records; each is held
        with self._store.lock:
            try:
                for record in self._saved:
                    node = (
                        self._attach(directories[record["in"]], record)
                        if directories
                        else self._begin(record)
                    )
                    if isinstance(node, Directory):
                        self._store.hold(node)
                        directories.append(node)
                    if record["trusted"] and self._store.expiry.seconds_of(node) == FOREVER:
                        self._trust(node, record)
                    self._store.hold(node)  # so that the release puts it in its pool
                    self._store.release(node)
            except (KeyError, IndexError, TypeError, ValueError, AttributeError, struct.error) as error:
                log.warning("disk tier: a record of names and attributes makes no sense: %r", error)
            for directory in directories:
                self._store.release(directory)

    def _records(self) -> Iterator["Record"]:
        """Each directory comes before what is in it. One that only leads to a rule is not trusted."""
        root = self._root
        leading = {rule.path for rule in self._store.rules if rule.revalidate_seconds == FOREVER}
        yield _record_of(root) | {"ignores_case": root.volume.ignores_case}
        numbers = itertools.count(1)
        unsaved = [(0, root)]
        while unsaved:
            number, directory = unsaved.pop()
            for name, node in directory.children.items():
                if node.volume is root.volume and (_is_lasting(node) or _leads_to(node, leading)):
                    yield _record_of(node) | {"in": number, "name": _text(name)}
                    if isinstance(node, Directory):
                        unsaved.append((next(numbers), node))

    def _begin(self, record: "Record") -> Directory:
        if self._root.volume.ignores_case is None:
            self._root.volume.ignores_case = record["ignores_case"]
        return self._root

    def _attach(self, directory: Directory, record: "Record") -> Node:
        store, volume, name = self._store, directory.volume, _bytes(record["name"])
        attrs = attributes.unpack(bytes.fromhex(record["attrs"]))
        inode = attrs.inode if volume.stable_inodes else next(self._own_inodes)
        if (node := directory.children.get(name)) is not None:
            return node
        node = None if stat.S_ISDIR(attrs.mode) else store.find(inode)  # by another of its names
        if node is None:
            kind = Directory if stat.S_ISDIR(attrs.mode) else Node
            node = kind(
                store.cache.normal, volume, inode, record["generation"], attrs._replace(inode=inode).packed()
            )
            store.add(node)
        store.attach(directory, name, node)
        return node

    def _trust(self, node: Node, record: "Record") -> None:
        node.expires = FOREVER
        if "target" in record:
            node.target = _bytes(record["target"])
        if "xattrs" in record:
            node.xattrs = tuple(
                (_bytes(name), None if value is None else _bytes(value)) for name, value in record["xattrs"]
            )
        if isinstance(node, Directory) and "absent" in record:
            index = self._store.keep_index(node)
            index.absent = {_bytes(name): FOREVER for name in record["absent"]}
            if "listing" in record:
                entries = ((_bytes(name), inode, kind) for name, inode, kind in record["listing"])
                index.listing = Listing(entries, FOREVER)
            self._store.keep_index(node)  # again, to charge for it


def _is_lasting(node: Node) -> bool:
    if node.expires != FOREVER or isinstance(node, Directory):
        return node.expires == FOREVER
    # Without lasting numbers, the names of a hard-linked file would come back as separate files.
    return not node.flags & _UNSETTLED and (node.volume.stable_inodes or node.link_count == 1)


def _leads_to(node: Node, paths: set[bytes]) -> bool:
    if not isinstance(node, Directory) or (path := node.path()) is None:
        return False
    return any((each + b"/").startswith(path + b"/") for each in paths)


def _record_of(node: Node) -> "Record":
    record = {"attrs": node.attrs.hex(), "generation": node.generation, "trusted": _is_lasting(node)}
    if node.target is not None:
        record["target"] = _text(node.target)
    if node.xattrs is not None:
        record["xattrs"] = [
            (_text(name), None if value is None else _text(value)) for name, value in node.xattrs
        ]
    if isinstance(node, Directory) and (index := node.index) is not None:
        record["absent"] = [_text(name) for name, expires in index.absent.items() if expires == FOREVER]
        if index.listing is not None and index.listing.expires == FOREVER:
            entries = index.listing.after(0, len(index.listing))
            record["listing"] = [(_text(name), inode, kind) for _, name, inode, kind in entries]
    return record


def _text(name: bytes) -> str:
    return name.decode("latin-1")


def _bytes(text: str) -> bytes:
    return text.encode("latin-1")
