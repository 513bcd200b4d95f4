"""The files of one pin, and how much of each is locked."""

import errno
import os
from collections.abc import Iterator

from dirprio.control.pins import Limit
from dirprio.priority.page_mapping import PAGE_BYTES, LockedMapping, in_whole_pages
from dirprio.priority.pins.budget import UNLIMITED, Budget
from dirprio.source import syscalls

_STEP_BYTES = 4 << 20  # the most that is read between two looks at events and at memory

# The name may lead to something else by now. O_NONBLOCK also keeps us from waiting for another's lease.
_OPEN_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_REASONS: dict[int | None, str] = {
    errno.ENOMEM: "it cannot be read to its end",  # mlock's answer for a page that would raise SIGBUS
    errno.ENODEV: "its filesystem cannot map files",
}


class File:
    """One inode, however many names it has in the tree. Sizes are in whole pages."""

    __slots__ = ("changed_ns", "generation", "key", "locked_bytes", "mapping", "names", "size_bytes")

    def __init__(self, key: int) -> None:
        self.key = key  # device and inode number
        self.names = 0
        self.changed_ns = 0
        self.generation = 0  # of the mapped inode, once it has been locked in steps
        self.size_bytes = 0
        self.locked_bytes = 0  # from its start
        self.mapping: LockedMapping | None = None


class Files:
    def __init__(self, budget: Budget) -> None:
        self.max_bytes = UNLIMITED  # in whole pages
        self.locks_holes = True  # if not, a sparse file ends for us at its first hole
        self.size_bytes = 0
        self.locked_bytes = 0
        self.failures: dict[File, tuple[str, str]] = {}  # a path and the reason
        self._budget = budget
        self._by_key: dict[int, File] = {}

    def all(self) -> list[File]:
        return list(self._by_key.values())

    def room_bytes(self, file: File | None = None) -> int:
        """What may be added to a file's locked part, or to that of a file which has none."""
        shared_bytes = self._budget.room_bytes(needs_mapping=file is None or file.mapping is None)
        return min(shared_bytes, self.max_bytes - self.locked_bytes)

    def limit_reached(self) -> Limit | None:
        """The tightest limit, if it keeps something from being locked."""
        rooms: dict[Limit, int] = {"max": self.max_bytes - self.locked_bytes, **self._budget.rooms()}
        tightest = min(rooms, key=rooms.__getitem__)
        return tightest if max(rooms[tightest], 0) < self.size_bytes - self.locked_bytes else None

    def link(self, key: int) -> File:
        """Count one more name of an inode."""
        file = self._by_key.get(key)
        if file is None:
            file = self._by_key[key] = File(key)
        file.names += 1
        return file

    def unlink(self, file: File) -> None:
        file.names -= 1
        if not file.names:
            self._set_size(file, 0)
            del self._by_key[file.key]

    def shrink(self, file: File, locked_bytes: int) -> None:
        """Keep only this much of a file locked."""
        if file.mapping is None:
            return
        if locked_bytes > 0:
            file.mapping.resize(locked_bytes)
        else:
            file.mapping.close()
            file.mapping = None
            self._budget.mappings -= 1
        self._account(file, max(locked_bytes, 0))

    def give_back(self, excess_bytes: int) -> None:
        """From the ends of the largest files, whose pages cost least to read again."""
        if excess_bytes > 0:
            kept_bytes = self.locked_bytes - in_whole_pages(excess_bytes)
            for file in sorted(self._by_key.values(), key=lambda each: -each.locked_bytes):
                if self.locked_bytes <= kept_bytes:
                    break
                self.shrink(file, file.locked_bytes - (self.locked_bytes - kept_bytes))

    def update(self, file: File, folder: str, name: str, found: os.stat_result, directory_fd: int) -> bool:
        """Take in a file's size, and lock it if it is small and fits. False if it is left to `steps`."""
        size_bytes = in_whole_pages(found.st_size)
        try:
            if not self.locks_holes and found.st_blocks * 512 < size_bytes:
                size_bytes = in_whole_pages(self._first_hole(directory_fd, name))
            is_same = (found.st_ctime_ns, size_bytes) == (file.changed_ns, file.size_bytes)
            file.changed_ns = found.st_ctime_ns
            self._set_size(file, size_bytes)
            if size_bytes > _STEP_BYTES:
                return False
            if file.mapping:
                if is_same and file.locked_bytes == size_bytes:
                    file.mapping.load(0, size_bytes)  # a rewrite can fall within one tick of the clock
                    return True
                self.shrink(file, 0)
            if size_bytes:
                if size_bytes > self.room_bytes():
                    return False
                self._lock_start(file, directory_fd, name, size_bytes)
        except OSError as error:
            self.shrink(file, 0)
            self._note_failure(file, folder + name, error)
        return True

    def begin_steps(self, file: File, folder: str, name: str, directory_fd: int) -> None:
        """See that the file has a mapping for `steps` to extend, if there is room for one."""
        self.failures.pop(file, None)
        generation = syscalls.generation(directory_fd, os.fsencode(name))
        if generation != file.generation:  # as when overlayfs has copied it up, and we hold the lower file
            self.shrink(file, 0)
            file.generation = generation
        if file.mapping is None and min(file.size_bytes, self.room_bytes()) >= PAGE_BYTES:
            try:
                self._lock_start(file, directory_fd, name, PAGE_BYTES)
            except OSError as error:
                self._note_failure(file, folder + name, error)

    def steps(self, file: File, path: str) -> Iterator[None]:
        """Lock again what is mapped, and then as much more as fits. The file may change between steps."""
        offset = 0
        while file.mapping is not None:
            offset = min(offset, file.locked_bytes)
            end = min(
                offset + _STEP_BYTES, file.size_bytes, file.locked_bytes + max(self.room_bytes(file), 0)
            )
            if end <= offset:
                return
            try:
                if end > file.locked_bytes:
                    file.mapping.resize(end)
                    self._account(file, end)
                file.mapping.load(offset, end - offset)
            except OSError as error:
                self.shrink(file, offset)
                self._note_failure(file, path, error)
                return
            offset = end
            yield

    def _lock_start(self, file: File, directory_fd: int, name: str, size_bytes: int) -> None:
        fd = _open(directory_fd, name)
        try:
            file.mapping = LockedMapping(fd, size_bytes)
        finally:
            os.close(fd)
        self._budget.mappings += 1
        self._account(file, size_bytes)

    def _first_hole(self, directory_fd: int, name: str) -> int:
        with open(_open(directory_fd, name), "rb", buffering=0) as file:
            return file.seek(0, os.SEEK_HOLE)

    def _set_size(self, file: File, size_bytes: int) -> None:
        self.size_bytes += size_bytes - file.size_bytes
        file.size_bytes = size_bytes
        self.failures.pop(file, None)
        if file.locked_bytes > size_bytes:
            self.shrink(file, size_bytes)

    def _note_failure(self, file: File, path: str, error: OSError) -> None:
        if error.errno != errno.ENOENT:  # the event of its removal is on its way
            self.failures[file] = path, _REASONS.get(error.errno) or str(error.strerror)

    def _account(self, file: File, locked_bytes: int) -> None:
        change = locked_bytes - file.locked_bytes
        file.locked_bytes = locked_bytes
        self.locked_bytes += change
        self._budget.locked_bytes += change


def _open(directory_fd: int, name: str) -> int:
    try:
        return os.open(name, _OPEN_FLAGS | os.O_NOATIME, dir_fd=directory_fd)
    except PermissionError:  # only a file's owner may spare its access time
        return os.open(name, _OPEN_FLAGS, dir_fd=directory_fd)
