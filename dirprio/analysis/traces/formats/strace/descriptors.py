"""What the kernel knows and strace does not print: the open files of each process, and their offsets."""

import itertools
import os
import re
from dataclasses import dataclass, field

from dirprio.analysis.traces.formats.strace.calls import unescape

_DESCRIPTOR = re.compile(r"(\d+|AT_FDCWD)<((?:/|\\x2f)[^<>]*?)( \(deleted\))?(?:<[^>]*>)?>(\(deleted\))?")
_NOT_STORAGE = re.compile(
    r"/(proc|sys)/|/memfd:|/dev/(?!shm/|mapper/|[shv]d[a-z]|xvd|nvme\d+n|loop\d|dm-|md\d|mmcblk)"
)


@dataclass(eq=False)
class File:
    key: str
    path: str
    is_storage: bool
    size_bytes: int | None = None
    first_size_bytes: int | None = None  # as the trace found it, if that showed before any write
    is_used: bool = False  # it has had an event, so a cache may hold some of it
    is_changed: bool = False

    def saw_size(self, size_bytes: int) -> None:
        if self.size_bytes is None and not self.is_changed:
            self.first_size_bytes = size_bytes
        self.size_bytes = size_bytes


@dataclass
class OpenFile:
    """An open file description: descriptors that came from one `open`, by dup or fork, share it."""

    file: File
    offset: int = 0
    appends: bool = False
    was_open_before: bool = False  # before the trace began, so `offset` is a guess until a seek shows it


@dataclass
class Process:
    name: str = ""
    directory: str | None = None
    descriptors: dict[str, OpenFile] = field(default_factory=dict)
    has_known_parent: bool = False


def annotated_path(argument: str) -> str | None:
    """The path that -y puts after a descriptor."""
    match = _DESCRIPTOR.match(argument)
    return match and unescape(match[2])


class FileTable:
    def __init__(self) -> None:
        self._by_path: dict[str, File] = {}
        self._keys = map(str, itertools.count())
        self._last_opened: dict[tuple[str, str], OpenFile] = {}  # by descriptor and path

    def find(self, path: str) -> File | None:
        return self._by_path.get(path)

    def open(self, process: Process, result: str, appends: bool = False) -> OpenFile | None:
        """Enter a new descriptor. None for a pipe, a socket and the like."""
        if not (match := _DESCRIPTOR.match(result)):
            return None
        number, path = match[1], unescape(match[2])
        is_nameless = bool(match[3] or match[4])
        if (file := None if is_nameless else self._by_path.get(path)) is None:
            file = File(next(self._keys), path, not _NOT_STORAGE.match(path))
            if not is_nameless:
                self._by_path[path] = file
        opened = process.descriptors[number] = self._last_opened[number, path] = OpenFile(file, 0, appends)
        return opened

    def resolve(self, process: Process, argument: str) -> OpenFile | None:
        """What a descriptor stands for. One that the trace did not see opened is entered now."""
        if not (match := _DESCRIPTOR.match(argument)):
            return None
        number, path = match[1], unescape(match[2])
        opened = process.descriptors.get(number)
        if opened and (opened.file.path == path or match[3] or match[4]):
            return opened
        # A filter such as `-e trace=%desc` drops the forks, but a thread or child still shares its parent's.
        if not process.has_known_parent and (opened := self._last_opened.get((number, path))):
            process.descriptors[number] = opened
        elif opened := self.open(process, argument):
            opened.was_open_before = True
        return opened

    def unlink(self, path: str) -> File | None:
        return self._by_path.pop(path, None)

    def rename(self, old: str, new: str) -> None:
        """`old` may be a directory."""
        moved = [old] if old in self._by_path else []
        if not moved or self._by_path[old].size_bytes is None:
            moved += [path for path in self._by_path if path.startswith(old + "/")]
        for path in moved:
            file = self._by_path.pop(path)
            file.path = new + path[len(old) :]
            self._by_path[file.path] = file


def absolute_path(process: Process, directory_argument: str | None, quoted: str) -> str | None:
    """None if the path is relative to a directory that the trace has not shown."""
    if not (quoted.startswith('"') and quoted.endswith('"')):
        return None
    path = unescape(quoted[1:-1])
    directory = annotated_path(directory_argument or "") or process.directory
    return os.path.normpath(os.path.join(directory or "", path)) if directory or path[:1] == "/" else None
