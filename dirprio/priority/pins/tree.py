"""The directories of one pin as last seen, and the work that brings them up to date.

An event only says which name to look at. What is done follows from what is found there, so events may be
late, merged or out of order.
"""

import contextlib
import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from dirprio.priority.page_mapping import PAGE_BYTES
from dirprio.priority.pins.files import File, Files
from dirprio.priority.pins.watches import Watches

_STEP_SECONDS = 0.005
_GONE = (FileNotFoundError, NotADirectoryError)


def key_of(found: os.stat_result) -> int:
    return found.st_dev << 64 | found.st_ino


class Directory:
    __slots__ = ("children", "dropped", "files", "key", "path", "tree")

    def __init__(self, tree: "Tree", path: str, key: int) -> None:
        self.tree = tree
        self.path = path  # absolute, with a slash at the end
        self.key = key
        self.files: dict[str, File] = {}
        self.children: dict[str, Directory] = {}
        self.dropped = False


_Names = dict[Directory, dict[str, None]]  # names to look at


class Tree:
    """It leaves out what `excludes(path, is_directory)`, and does not even look at paths in `boundaries`."""

    def __init__(
        self,
        root: str,
        key: int,
        files: Files,
        watches: Watches[Directory],
        excludes: Callable[[str, bool], bool],
        boundaries: set[str],
    ) -> None:
        self.top = Directory(self, os.path.join(root, ""), key)
        self.unwatched: set[Directory] = set()
        self.unreadable: dict[Directory, str | None] = {}  # with the reason; None if it has moved or gone
        self.unfinished: dict[tuple[Directory, str], None] = {}  # files that are left to `fill`
        self._files = files
        self._watches = watches
        self._excludes = excludes
        self._boundaries = boundaries
        self._changed: _Names = {}
        self._unscanned: dict[Directory, None] = {self.top: None}
        self._listed: _Names = {}  # what is left of the one being scanned

    @property
    def is_scanning(self) -> bool:
        return bool(self._listed or self._unscanned)

    def directories(self, top: Directory | None = None) -> list[Directory]:
        found = [top or self.top]
        for directory in found:
            found += directory.children.values()
        return found

    def note_change(self, directory: Directory, name: str) -> None:
        if name:
            self._changed.setdefault(directory, {})[name] = None
        else:
            self.rescan([directory])

    def note_change_at(self, path: str) -> None:
        if path.startswith(self.top.path):
            *parents, name = path.removeprefix(self.top.path).split("/")
            with contextlib.suppress(KeyError):  # in a part that is left out
                directory = self.top
                for parent in parents:
                    directory = directory.children[parent]
                self.note_change(directory, name)

    def rescan(self, directories: Iterable[Directory]) -> None:
        self._unscanned.update(dict.fromkeys(directories))

    def step(self) -> bool:
        """Do a little of each kind of work, so that a long scan delays no change. False if there was none."""
        had_work = bool(self._changed or self.is_scanning)
        if self._changed:
            self._continue(self._changed)
        if self._listed:
            self._continue(self._listed)
        elif self._unscanned:
            directory, _ = self._unscanned.popitem()
            self._within(directory, partial(self._list, directory))
        return had_work

    def note_short_files(self) -> None:
        for directory in self.directories():
            short = (name for name, file in directory.files.items() if file.locked_bytes < file.size_bytes)
            self.unfinished.update(((directory, name), None) for name in short)

    def fill(self) -> Iterator[None]:
        """Lock the unfinished files in steps, the smallest first, as far as there is room."""
        places, self.unfinished = self.unfinished, {}
        queue = [(each.files[name], each, name) for each, name in places if name in each.files]
        for file, directory, name in sorted(queue, key=lambda item: item[0].size_bytes):
            if directory.files.get(name) is file and (file.mapping or self._files.room_bytes() >= PAGE_BYTES):
                self._within(directory, partial(self._files.begin_steps, file, directory.path, name))
                yield from self._files.steps(file, directory.path + name)

    def close(self) -> None:
        self._drop(self.top)

    def _list(self, directory: Directory, fd: int) -> None:
        self.unreadable.pop(directory, None)
        if self._watches.add(directory, fd):  # before the listing, so that no change falls between the two
            self.unwatched.discard(directory)
        else:
            self.unwatched.add(directory)
        names = dict.fromkeys(os.listdir(fd))
        for name in [each for each in (*directory.files, *directory.children) if each not in names]:
            self._forget(directory, name)
        self._visit_some(directory, names, self._listed, fd)

    def _continue(self, pending: _Names) -> None:
        directory = next(iter(pending))
        self._within(directory, partial(self._visit_some, directory, pending.pop(directory), pending))

    def _visit_some(self, directory: Directory, names: dict[str, None], rest: _Names, fd: int) -> None:
        deadline = time.monotonic() + _STEP_SECONDS
        while names and time.monotonic() < deadline:
            self._visit(directory, fd, names.popitem()[0])
        if names:
            rest[directory] = names

    def _visit(self, directory: Directory, fd: int, name: str) -> None:
        """Bring one name up to date."""
        path = directory.path + name
        try:
            found = None if path in self._boundaries else os.lstat(name, dir_fd=fd)
        except _GONE:
            found = None
        if found and stat.S_ISREG(found.st_mode) and not self._excludes(path, False):
            self._visit_file(directory, fd, name, found)
        elif found and stat.S_ISDIR(found.st_mode) and not self._excludes(path, True):
            if name not in directory.children or directory.children[name].key != key_of(found):
                self._forget(directory, name)
                child = directory.children[name] = Directory(self, path + "/", key_of(found))
                self._unscanned[child] = None
        else:
            self._forget(directory, name)

    def _visit_file(self, directory: Directory, fd: int, name: str, found: os.stat_result) -> None:
        key = key_of(found)
        file = directory.files.get(name)
        if file is None or file.key != key:
            if file or name in directory.children:
                self._forget(directory, name)
            file = directory.files[name] = self._files.link(key)
        if self._files.update(file, directory.path, name, found, fd):
            return
        if file.mapping or self._files.room_bytes() >= PAGE_BYTES:
            self.unfinished[directory, name] = None

    def _within(self, directory: Directory, work: Callable[[int], None]) -> None:
        """Do work with a directory's descriptor. One that cannot be read is emptied and noted."""
        if directory.dropped:
            return
        reason = None
        try:
            fd = os.open(directory.path, os.O_RDONLY | os.O_DIRECTORY)
            try:
                if key_of(os.fstat(fd)) == directory.key:  # or a rename or a symlink has led us elsewhere
                    return work(fd)
            finally:
                os.close(fd)
        except OSError as error:
            reason = None if isinstance(error, _GONE) else error.strerror
        for name in (*directory.files, *directory.children):
            self._forget(directory, name)
        self.unreadable[directory] = reason

    def _forget(self, directory: Directory, name: str) -> None:
        if file := directory.files.pop(name, None):
            self._files.unlink(file)
        elif child := directory.children.pop(name, None):
            self._drop(child)

    def _drop(self, top: Directory) -> None:
        for directory in self.directories(top):
            directory.dropped = True
            self._watches.remove(directory)
            self.unwatched.discard(directory)
            self.unreadable.pop(directory, None)
            while directory.files:
                self._files.unlink(directory.files.popitem()[1])
            directory.children.clear()
