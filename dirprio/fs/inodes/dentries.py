"""Which names lead to which nodes. A node that is returned is held, and the caller must release it."""

import errno
import os
import stat
import time

from dirprio.errors import os_error
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.listing import Entry, Listing
from dirprio.fs.inodes.nodes import (
    ESTIMATED,
    FOREVER,
    FROZEN,
    MOUNTPOINT,
    OPENED,
    RACY,
    RETIRED,
    UNLINKED,
    WATCHED,
    WRITTEN,
    Directory,
    Node,
    Place,
)
from dirprio.fs.inodes.store import NodeStore
from dirprio.source.volumes import Volume

_MAX_ABSENT_NAMES = 8192  # in one directory


class Dentries:
    """The `record_` methods need the node locks of the directories that they name."""

    def __init__(self, store: NodeStore) -> None:
        self._store = store
        self._lock = store.lock

    @property
    def moves(self) -> int:
        """It grows whenever a name is taken from a node."""
        return self._store.moves

    def candidate(self, volume: Volume, status: os.stat_result, generation: int, is_mountpoint: bool) -> Node:
        """A node for a file that was just seen. It is not in the table yet."""
        inode = status.st_ino ^ volume.inode_mask
        kind = Directory if stat.S_ISDIR(status.st_mode) else Node
        node = kind(self._store.cache.normal, volume, inode, generation, attributes.pack(status, inode))
        node.flags = MOUNTPOINT if is_mountpoint else 0
        return node

    def with_number(self, inode: int) -> Node | None:
        """The node that has an inode number. It is not held."""
        with self._lock:
            return self._store.find(inode)

    def renumber(self, node: Node, volume: Volume, inode: int, generation: int) -> None:
        with self._lock:
            is_new = (volume, inode, generation) != (node.volume, node.inode, node.generation)
            self._store.renumber(node, inode)
            node.volume, node.generation = volume, generation
            if is_new and node.record_at:
                self._store.on_rename(node)

    def named_after(self, directory: Directory, start: bytes) -> set[bytes]:
        """The names that begin so, and are known to be there or known to be absent."""
        with self._lock:
            known = [*directory.children, *(directory.index.absent if directory.index else ())]
        return {name for name in known if name.startswith(start)}

    def other_spellings(self, directory: Directory, name: bytes) -> list[tuple[bytes, Node]]:
        """The names that differ from one only in case, in a directory that ignores it. Nodes are not held."""
        with self._lock:
            return [
                (each, directory.children[each]) for each in self._store.spellings.others(directory, name)
            ]

    def lookup(self, directory: Directory, name: bytes) -> Node | float | None:
        """The node; or, for a name that does not exist, until when that is valid; or None if unknown."""
        now = time.monotonic()
        with self._lock:
            node = directory.children.get(name)
            if node is not None:
                # A hard-linked file has one expiry time, so without a watch we cannot know that this name
                # is still there.
                if node.expires > now and (
                    node.links is None or directory.flags & WATCHED or node.is_trusted_for_good
                ):
                    self._store.hold(node)
                    return node
            elif (index := directory.index) is not None and not directory.ignores_case:
                if directory.volume.remote:
                    expires = min(
                        self._absent_until(directory, name), self._store.expiry.of_negative_dentry(directory)
                    )
                    return expires if expires > now else None
                if (expires := index.absent.get(name, 0.0)) > now:
                    return expires
                listing = index.listing
                if listing is not None and listing.expires == FOREVER and name not in listing:
                    return FOREVER if len(name) <= 255 else None
        return None

    def walk(self, root: Directory, names: list[bytes]) -> tuple[Node, int]:
        """Follow names as far as they are cached and valid: the last node, and how many led to it."""
        now = time.monotonic()
        node: Node = root
        known = 0
        with self._lock:
            for name in names:
                child = node.children.get(name) if isinstance(node, Directory) else None
                if child is None or child.expires <= now or child.links is not None:
                    break
                node, known = child, known + 1
            self._store.hold(node)
        return node, known

    def expires(self, directory: Directory, name: bytes) -> float:
        """Until when it is known where a name on a remote volume leads, or that it is absent.

        A file that is being written, or that only its descriptor still leads to, is never due for a check.
        """
        with self._lock:
            if (node := directory.children.get(name)) is not None:
                return FOREVER if node.flags & (ESTIMATED | FROZEN) else node.expires
            return self._absent_until(directory, name)

    def names(self, node: Node) -> tuple[int, list[Place]]:
        """A node's known names, with `moves` at that moment."""
        with self._lock:
            return self._store.moves, node.names()

    def entries(self, directory: Directory, cookie: int, count: int) -> list[Entry] | None:
        """Up to `count` entries after a position. A pass that is under way goes on with what it has."""
        with self._lock:
            listing = directory.listing
            if listing is None or (not cookie and listing.expires <= time.monotonic()):
                return None
            self._store.keep_index(directory)
            return listing.after(cookie, count)

    def record_listing(self, directory: Directory, listing: Listing, cookie: int, count: int) -> list[Entry]:
        """Keep a listing, and return its entries as `entries` would."""
        with self._lock:
            self._store.keep_index(directory).listing = listing
            self._store.keep_index(directory)  # again, to charge for the listing
            self._store.balance()
            return listing.after(cookie, count)

    def renew_listing(self, listing: Listing, names: set[bytes], expires: float) -> bool:
        """Keep a listing until a new time, if it has exactly these names."""
        if set(listing.names()) != names:
            return False
        listing.expires = expires
        return True

    def record_absent(self, directory: Directory, name: bytes) -> None:
        """The source has no such name."""
        with self._lock:
            _require_current(directory)
            if name in directory.children or name in (directory.listing or ()):
                self._store.unlink_name(directory, name)
            self._note_absent(directory, name)

    def record_present(
        self, directory: Directory, name: bytes, candidate: Node, status: os.stat_result, apart: bool = False
    ) -> tuple[Node, bool]:
        """The source has this file under a name. Returns its node, and whether that is now valid.

        With `apart`, it is not the file of another name that has the same inode number.
        """
        store = self._store
        with self._lock:
            _require_current(directory)
            node = self._name(directory, name, candidate, apart)
            must_check = node.flags & RACY or node.needs_watch
            is_valid = not must_check and attributes.unchanged(node.attrs, candidate.attrs)
            if is_valid:
                store.renew(node, status)
            store.balance()
            return node, is_valid

    def record_created(self, directory: Directory, name: bytes | None, candidate: Node, opened: bool) -> Node:
        """We made a file; with no name, as O_TMPFILE does. `opened`: we have it open for writing."""
        store = self._store
        with self._lock:
            node = self._enter(candidate, apart=not candidate.volume.has_generations)
            node.flags |= WRITTEN | (OPENED if opened else 0)
            if name is None:
                node.flags |= UNLINKED
            else:
                if name in directory.children:
                    store.detach(directory, name)
                self._attach(directory, name, node)
            node.expires = store.expiry.of_node(node)
            store.balance()
            return node

    def record_link(self, directory: Directory, name: bytes, node: Node) -> None:
        """We gave a file a further name. The node is held once more."""
        store = self._store
        with self._lock:
            store.detach(directory, name)
            store.attach(directory, name, node)
            store.hold(node)
            node.flags &= ~UNLINKED
            store.balance()

    def begin_unlink(self, node: Node) -> None:
        """We may be about to take a node's last name; a reader must not take that for a foreign change."""
        with self._lock:
            node.flags |= UNLINKED

    def end_unlink(self, node: Node) -> None:
        """After the attempt. A file that has lost its last known name keeps its pin until it is dropped."""
        store = self._store
        with self._lock:
            if node.parent is None and not node.volume.stable_inodes:
                store.retire(node)
            if not node.needs_pin:
                node.flags &= ~UNLINKED
                store.descriptors.unpin(node)
                if node.expires == FOREVER and not (node.parent and node.parent.flags & WATCHED):
                    node.expires = store.expiry.of_node(node)
            store.balance()

    def record_removed(self, directory: Directory, name: bytes, is_directory: bool) -> None:
        with self._lock:
            removed = self._store.detach(directory, name)
            if is_directory:
                self._retire_removed_directory(directory, name, removed)
            if directory.listing is None:
                self._note_absent(directory, name)

    def record_renamed(self, old: Place, new: Place, node: Node, swapped: Node | None, vacated: bool) -> None:
        """`swapped` moved the other way, by RENAME_EXCHANGE. `vacated`: the old name is known to be free."""
        store = self._store
        with self._lock:
            store.detach(*old)
            replaced = store.detach(*new)
            if swapped is not None:
                store.listener.name_moved(new, old)
            elif isinstance(node, Directory):
                self._retire_removed_directory(*new, replaced, spared=node)
            store.listener.name_moved(old, new)
            self._attach(*new, node)
            if swapped is not None:
                self._attach(*old, swapped)
            elif not vacated:
                store.drop_index(old[0])
            elif old[0].listing is None:
                self._note_absent(*old)

    def note_names_changed(self, directory: Directory) -> None:
        """Have a look-up that may have seen the old names look again. Needs the node lock."""
        directory.version += 2

    def expire_listing(self, directory: Directory) -> None:
        """Have the next pass over a directory ask the source."""
        if (listing := directory.listing) is not None:
            listing.expires = 0.0

    def forget_listing(self, directory: Directory) -> None:
        """With the names that are known to be absent."""
        with self._lock:
            self._store.drop_index(directory)

    def invalidate_listing(self, directory: Directory) -> set[bytes]:
        """Forget a listing in the kernel too, and return the names that have nodes."""
        with self._lock:
            self._store.drop_index(directory)
            self._store.listener.listing_changed(directory)
            return set(directory.children)

    def invalidate_in_kernel(self, directory: Directory, name: bytes | None, listing: bool) -> None:
        """Have the kernel drop a dentry, its copy of the listing, or both."""
        with self._lock:
            if name is not None:
                self._store.listener.name_changed(directory, name)
            if listing:
                self._store.listener.listing_changed(directory)

    def unlink_name(self, directory: Directory, name: bytes) -> None:
        """Someone else took a name away."""
        with self._lock:
            self._store.unlink_name(directory, name)
            self._store.balance()

    def unlink_all_names(self, node: Node) -> None:
        """None of a node's names leads to it any more."""
        with self._lock:
            self._store.unlink_all_names(node)

    def unlink_unless_moved(self, node: Node, moves: int, names: list[Place]) -> bool:
        """The same, unless a rename was recorded or the file pinned since `names` gave these."""
        store = self._store
        with self._lock:
            if node.names() != names or moves != store.moves or store.descriptors.pinned(node):
                return False
            store.unlink_all_names(node)
            return True

    def _absent_until(self, directory: Directory, name: bytes) -> float:
        if (index := directory.index) is None:
            return 0.0
        if self._store.expiry.is_close_to_open(directory):
            return index.absent.get(name, 0.0)  # NFS finds a new name at once, whatever listing it has cached
        return index.absent_until(name)

    def _enter(self, candidate: Node, apart: bool = False) -> Node:
        """Hold the table's node for a candidate's file: the candidate, if there was none."""
        store = self._store
        node = None if apart else store.find(candidate.inode)
        if node is not None and not _same_inode(node, candidate):
            store.retire(node)
            node = None
        elif node is not None and not _may_be_another_name(node, candidate):
            node = None
        if node is None:
            store.add(node := candidate)
        store.hold(node)
        return node

    def _name(self, directory: Directory, name: bytes, candidate: Node, apart: bool) -> Node:
        store = self._store
        known = directory.children.get(name)
        if known is not None and known.inode == candidate.inode and _same_inode(known, candidate):
            store.hold(known)
            store.list_name(directory, name, known)  # the listing may have been read while it was away
            return known
        if known is not None:
            store.unlink_name(directory, name)
        node = self._enter(candidate, apart)
        if not self._attach(directory, name, node):
            store.release(node)
            raise os_error(errno.ELOOP)
        node.flags &= ~UNLINKED if node.links is None else ~0
        store.descriptors.unpin(node)
        return node

    def _attach(self, directory: Directory, name: bytes, node: Node) -> bool:
        """Record a name. A directory has only one, so it loses any other. False if that makes a cycle."""
        store = self._store
        if isinstance(node, Directory):
            if directory.is_within(node):
                # Our table shows the new parent inside this directory: an inotify event is pending, or
                # the source has a bind mount of an ancestor.
                store.drop_index(directory)
                return False
            if node.parent is not None:
                store.unlink_all_names(node)  # with the old listing: it may have moved back since
        store.attach(directory, name, node)
        return True

    def _note_absent(self, directory: Directory, name: bytes) -> None:
        absent = self._store.keep_index(directory).absent
        if len(absent) >= _MAX_ABSENT_NAMES:
            absent.clear()
        absent[name] = self._store.expiry.of_names(directory)
        self._store.balance()

    def _retire_removed_directory(
        self, directory: Directory, name: bytes, removed: Node | None, spared: Node | None = None
    ) -> None:
        """Retire each directory that the kernel may think we have just removed.

        One that was moved away a moment before lives on, but the kernel has marked its inode dead.
        """
        store = self._store
        for node in (removed, *store.listener.stale_directories(directory, name)):
            if isinstance(node, Directory) and node is not spared:
                store.retire(node)
                for child in list(node.children):  # or they would keep it alive
                    store.unlink_name(node, child)
                if node.parent is not None:
                    store.unlink_all_names(node)


def _require_current(directory: Directory) -> None:
    if directory.flags & RETIRED and directory.path() is None:
        raise os_error(errno.ESTALE)  # if it lives on, another node stands for it


def _same_inode(node: Node, candidate: Node) -> bool:
    """Whether two nodes with one inode number stand for one file."""
    if node.volume is not candidate.volume or stat.S_IFMT(node.mode ^ candidate.mode):
        return False
    return node.generation == candidate.generation


def _may_be_another_name(node: Node, candidate: Node) -> bool:
    """A source without lasting inode numbers may have given the node's to an unrelated file."""
    if node.volume.stable_inodes or isinstance(node, Directory) or candidate.link_count > 1:
        return True
    return attributes.same_size_and_mtime(node.attrs, candidate.attrs)
