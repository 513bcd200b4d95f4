"""Finding a journal's files in a tree, and telling whether that tree is the journal's source at all.

A file that is missing may have been deleted, or its filesystem may not be mounted. Only in the first case may
its writes be set aside and its entry closed, so each filesystem must first be recognised.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dirprio.source.identity import filesystem_identity
from dirprio.source.stamp import SECOND_NS, Stamp
from dirprio.storage.writeback.files import Location, follow
from dirprio.storage.writeback.identities import DirectoryIdentity, inode_identity
from dirprio.storage.writeback.journal_records import Entry, Origin


class Locator:
    def __init__(self, root: int, origin: Origin, entries: dict[int, Entry], path: str, chosen: bool) -> None:
        """`root` is the directory at `path`. `chosen` says that the user named it, so it may be a copy."""
        self._root = root
        self._entries = entries
        self._chosen = chosen
        self.is_origin = _is_origin(root, path, origin)
        self._recognised: set[bytes] = set()  # the filesystems, as recorded, whose files are here
        self._moved: dict[bytes, bytes] = {}  # the present path, by identity

    def survey(self) -> set[int]:
        """The entries whose filesystems are here. Their files are sought, if they have been renamed."""
        present, astray, devices = set(), {}, {os.fstat(self._root).st_dev}
        for number, entry in self._entries.items():
            with self.locate(entry) as at:
                if self.is_own(entry, at) or self.is_copy(entry, at):
                    present.add(number)
                    if entry.details:
                        self._recognised.add(entry.details.filesystem)
                    continue
                if self.is_origin and self._is_on_its_filesystem(entry, at):
                    present.add(number)
                if self.is_origin and entry.identity and not entry.unlinking:
                    astray[number] = entry.identity
                    devices.add(os.fstat(at.directory).st_dev)
        self._moved = _search(self._root, set(astray.values()), devices)
        return present | {
            number
            for number, entry in self._entries.items()
            if entry.identity in self._moved
            or (entry.details and entry.details.filesystem in self._recognised)
        }

    @contextmanager
    def locate(self, entry: Entry) -> Iterator[Location]:
        with follow(self._root, self._moved.get(entry.identity, entry.path)) as location:
            yield location

    def is_own(self, entry: Entry, at: Location) -> bool:
        """Whether the very file is there. Where inode numbers do not last, only its stamp can show that."""
        if at.file is None:
            return False
        if entry.identity and (identity := inode_identity(at.file)):
            return identity == entry.identity
        return Stamp.of(os.fstat(at.file)) == entry.stamp

    def is_copy(self, entry: Entry, at: Location) -> bool:
        """Whether the user has led us to what `cp -a` or `mv` would have made of the file."""
        if not self._chosen or self.is_origin or at.file is None:
            return False
        found, stamp, attempt = Stamp.of(os.fstat(at.file)), entry.stamp, entry.attempt
        whole_seconds_ns = stamp.mtime_ns - stamp.mtime_ns % SECOND_NS  # tar and SFTP keep no more
        if found.size_bytes == stamp.size_bytes and found.mtime_ns in (stamp.mtime_ns, whole_seconds_ns):
            return True
        if attempt is None or attempt.paused or found.mtime_ns < whole_seconds_ns:
            return False
        return attempt.could_leave(found.size_bytes, found.mtime_ns)

    def _is_on_its_filesystem(self, entry: Entry, at: Location) -> bool:
        if entry.details:
            # Without lasting inode numbers, a twin disk or a server's bare export looks just the same.
            is_plausible = bool(entry.identity) or at.file is not None or entry.unlinking or self._chosen
            return is_plausible and filesystem_identity(at.directory) == entry.details.filesystem
        # Version 1 names no filesystem. Under a bare mountpoint the file's directory is missing or empty.
        if self._chosen:
            return True
        if at.directory_path != os.path.dirname(entry.path):
            return False
        return entry.unlinking or not at.directory_path or bool(os.listdir(f"/proc/self/fd/{at.directory}"))


def _is_origin(root: int, path: str, origin: Origin) -> bool:
    if origin.root is None:
        return os.fstat(root).st_ino == origin.root_inode and (
            path == origin.source or not os.path.exists(origin.source)
        )
    return DirectoryIdentity.of(root) == origin.root and (bool(origin.root.inode) or path == origin.source)


def _search(root: int, identities: set[bytes], devices: set[int]) -> dict[bytes, bytes]:
    """Walk the tree, on these devices alone, until a path is known for each identity."""
    inodes = {int(identity.partition(b".")[0], 16) for identity in identities}
    found: dict[bytes, bytes] = {}
    unvisited = [b""]
    while unvisited and len(found) < len(identities):
        directory = unvisited.pop()
        with suppress(OSError), os.scandir(b"/proc/self/fd/%d/%s" % (root, directory)) as children:
            for child in children:
                path = os.path.join(directory, child.name)
                with suppress(OSError):
                    if child.is_dir(follow_symlinks=False):
                        unvisited += [path] if child.stat(follow_symlinks=False).st_dev in devices else []
                    elif child.inode() in inodes:
                        with follow(root, path) as at:
                            if at.file is not None and (identity := inode_identity(at.file)) in identities:
                                found[identity] = path
    return found
