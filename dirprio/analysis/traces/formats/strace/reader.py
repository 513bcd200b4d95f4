"""Turns system calls into events."""

import os
import re
from collections.abc import Callable, Iterator

from dirprio.analysis.traces.events import (
    DELETE,
    FSYNC,
    MAX_OFFSET_BYTES,
    MAX_REQUEST_BYTES,
    READ,
    TRUNCATE,
    UNBOUNDED_BYTES,
    WRITE,
    Columns,
    Event,
)
from dirprio.analysis.traces.formats.parsing import BATCH_EVENTS
from dirprio.analysis.traces.formats.strace import calls
from dirprio.analysis.traces.formats.strace.calls import Call, CallReader, split_arguments
from dirprio.analysis.traces.formats.strace.descriptors import (
    File,
    FileTable,
    OpenFile,
    Process,
    absolute_path,
    annotated_path,
)
from dirprio.analysis.traces.lines import BadLine
from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.reading import ReadPass, Sample

_MAX_CALL_BYTES = 1 << 31  # Linux moves no more in one call
_REGULAR_SIZE = re.compile(r"_mode=S_IFREG\b.*?_size=(\d+)")
_NUMBER = re.compile(r"\d+")


def find_start(sample: Sample, options: TraceOptions) -> int | None:
    if not any(calls.is_call(line) for _, line in sample):
        return None
    return next(number for number, line in sample if calls.LINE.match(line))


def read(reading: ReadPass) -> Iterator[Columns]:
    replay = _Replay(reading)
    for call in CallReader(reading):
        try:
            replay.apply(call)
        except (ValueError, IndexError):
            raise BadLine(call.line_number, f"{call.name}({call.arguments[:60]!r}) is damaged") from None
        # A file's size often shows only after its first reads, so the newest events are held back.
        if len(replay.events) >= 2 * BATCH_EVENTS:
            yield replay.take(BATCH_EVENTS)
    if replay.events:
        yield replay.take(len(replay.events))


class _Replay:
    """Does to its own tables what each call did to the kernel's."""

    def __init__(self, reading: ReadPass) -> None:
        self.events: list[tuple[Event, File]] = []
        self._reading = reading
        self._files = FileTable()
        self._processes: dict[str, Process] = {}
        self._process, self._call = Process(), Call(0, "", "", None, "", "", "")  # those being applied
        handlers: dict[str, Callable[[list[str], int], None]] = {
            "read readv pread pread64 preadv preadv2": lambda args, count: self._io(READ, args, count),
            "write writev pwrite pwrite64 pwritev pwritev2": lambda args, count: self._io(WRITE, args, count),
            "copy_file_range splice sendfile sendfile64": self._copy,
            "open openat openat2 creat open_by_handle_at": self._open,
            "dup dup2 dup3 fcntl fcntl64": self._duplicate,
            "close": self._close,
            "lseek _llseek": self._seek,
            "fstat fstat64 newfstatat fstatat64 statx": self._stat,
            "truncate truncate64 ftruncate ftruncate64": self._truncate,
            "fsync fdatasync": self._sync,
            "unlink unlinkat": self._unlink,
            "rename renameat renameat2": self._rename,
            "chdir fchdir": self._change_directory,
            "execve execveat": self._execute,
            "mmap mmap2 io_submit io_uring_enter": self._unseen_io,
            " ".join(calls.FORKS): self._fork,
        }
        self._handlers = {name: handler for names, handler in handlers.items() for name in names.split()}

    def apply(self, call: Call) -> None:
        if call.name == calls.EXIT:
            self._processes.pop(call.pid, None)
        elif (handler := self._handlers.get(call.name)) and (result := _NUMBER.match(call.result)):
            process = self._processes.get(call.pid) or self._processes.setdefault(call.pid, Process())
            process.name = process.name or call.process_name
            self._process, self._call = process, call
            handler(split_arguments(call.arguments), int(result[0]))

    def take(self, count: int) -> Columns:
        taken, self.events = self.events[:count], self.events[count:]
        return Columns.of(
            event._replace(file_size_bytes=max(file.first_size_bytes, event.offset + event.length))
            if event.file_size_bytes == UNBOUNDED_BYTES and file.first_size_bytes is not None
            else event
            for event, file in taken
        )

    def _add(self, op: str, file: File, offset: int = 0, length: int = 0) -> None:
        size_bytes = UNBOUNDED_BYTES if file.size_bytes is None else file.size_bytes
        file.is_used = True
        time, name = self._call.time_seconds, self._process.name
        self.events.append(
            (Event(op, file.key, offset, length, time, file.path, name, 0.0, 0, size_bytes), file)
        )

    def _stored(self, argument: str) -> OpenFile | None:
        opened = self._files.resolve(self._process, argument)
        return opened if opened and opened.file.is_storage else None

    def _io(self, op: str, arguments: list[str], count: int) -> None:
        name, offset, asked = self._call.name, None, 0
        if name[0] == "p":
            offset = int(arguments[-2 if name.endswith("v2") else -1], 0)
        if op == READ and "v" not in name:
            asked = int(arguments[-2 if name[0] == "p" else -1], 0)
        self._transfer(op, arguments[0], None if offset == -1 else offset, count, count < asked)

    def _copy(self, arguments: list[str], count: int) -> None:
        if self._call.name.startswith("sendfile"):
            (target, origin, origin_at), target_at = arguments[:3], "NULL"
        else:
            origin, origin_at, target, target_at = arguments[:4]
        for op, descriptor, at in ((READ, origin, origin_at), (WRITE, target, target_at)):
            given = _NUMBER.search(at)  # NULL, [5] or [5] => [9]
            self._transfer(op, descriptor, given and int(given[0]), count, op == READ and not count)

    def _transfer(self, op: str, descriptor: str, offset: int | None, count: int, reached_end: bool) -> None:
        """`offset` is None for a call that uses and moves the descriptor's own."""
        if not (opened := self._stored(descriptor)):
            if descriptor.isdecimal():
                self._reading.left_out["transfers on descriptors with no path (strace needs -y)"] += 1
            return
        file, uses_position = opened.file, offset is None
        if op == WRITE and opened.appends and file.size_bytes is not None:
            offset = file.size_bytes
        elif offset is None:
            offset = opened.offset
            if opened.was_open_before and op == READ and count:
                self._reading.note(
                    "some files were opened out of the trace's sight, and are assumed to be read from 0"
                )
        if count > _MAX_CALL_BYTES or not 0 <= offset <= MAX_OFFSET_BYTES:
            raise ValueError
        end = offset + count
        if uses_position:
            opened.offset = end
        file.is_changed |= op == WRITE
        if (
            reached_end
            and (count or uses_position)
            and not opened.was_open_before
            and file.size_bytes is None
        ):
            file.saw_size(end)
        elif count and file.size_bytes is not None:
            file.size_bytes = max(file.size_bytes, end)
        for start in range(offset, end, MAX_REQUEST_BYTES):
            self._add(op, file, start, min(MAX_REQUEST_BYTES, end - start))

    def _open(self, arguments: list[str], number: int) -> None:
        if arguments[0].startswith("AT_FDCWD<"):
            self._process.directory = annotated_path(arguments[0])
        flags = self._call.arguments.rpartition('"')[2]
        if opened := self._files.open(self._process, self._call.result, "O_APPEND" in flags):
            is_new = "O_TMPFILE" in flags or ("O_EXCL" in flags and "O_CREAT" in flags)
            if is_new or "O_TRUNC" in flags or self._call.name == "creat":
                self._resize(opened.file, 0, is_event=opened.file.is_used)

    def _duplicate(self, arguments: list[str], number: int) -> None:
        command = arguments[1] if self._call.name.startswith("fcntl") else "F_DUPFD"
        if command.startswith("F_DUPFD"):
            if opened := self._files.resolve(self._process, arguments[0]):
                self._process.descriptors[str(number)] = opened
            else:
                self._process.descriptors.pop(str(number), None)
        elif command == "F_SETFL" and (opened := self._stored(arguments[0])):
            opened.appends = "O_APPEND" in arguments[2]

    def _close(self, arguments: list[str], _: int) -> None:
        self._process.descriptors.pop(arguments[0].partition("<")[0], None)

    def _seek(self, arguments: list[str], offset: int) -> None:
        if opened := self._stored(arguments[0]):
            opened.offset = int(arguments[2].strip("[]")) if self._call.name == "_llseek" else offset
            opened.was_open_before = False
            if arguments[-1] == "SEEK_END":
                opened.file.saw_size(max(0, opened.offset - int(arguments[1])))

    def _stat(self, arguments: list[str], _: int) -> None:
        is_of_descriptor = self._call.name in ("fstat", "fstat64") or arguments[1] in ('""', "NULL")
        size = is_of_descriptor and _REGULAR_SIZE.search(self._call.arguments)
        if size and (opened := self._stored(arguments[0])):
            opened.file.saw_size(int(size[1]))

    def _truncate(self, arguments: list[str], _: int) -> None:
        if self._call.name[0] == "f":
            file = opened.file if (opened := self._stored(arguments[0])) else None
        else:
            file = self._files.find(self._paths(arguments)[0])
        if file:
            self._resize(file, int(arguments[-1], 0), is_event=True)

    def _resize(self, file: File, size_bytes: int, is_event: bool) -> None:
        file.size_bytes, file.is_changed = size_bytes, True
        if is_event and file.is_storage:
            self._add(TRUNCATE, file)

    def _sync(self, arguments: list[str], _: int) -> None:
        if opened := self._stored(arguments[0]):
            self._add(FSYNC, opened.file)

    def _unlink(self, arguments: list[str], _: int) -> None:
        if "AT_REMOVEDIR" not in arguments[-1]:
            self._delete(self._paths(arguments)[0])

    def _delete(self, path: str) -> None:
        if (file := self._files.unlink(path)) and file.is_storage:
            self._add(DELETE, file)

    def _rename(self, arguments: list[str], _: int) -> None:
        old, new = self._paths(arguments)
        if not (old and new) or old == new:
            return
        if "RENAME_EXCHANGE" in arguments[-1]:
            for origin, target in ((old, "\0"), (new, old), ("\0", new)):
                self._files.rename(origin, target)
        else:
            self._delete(new)
            self._files.rename(old, new)

    def _paths(self, arguments: list[str]) -> list[str]:
        """Each path among the arguments, made absolute by the descriptor before it; empty if it cannot be."""
        return [
            absolute_path(self._process, arguments[place - 1] if place else None, argument) or ""
            for place, argument in enumerate(arguments)
            if argument.startswith('"')
        ] or ["", ""]

    def _change_directory(self, arguments: list[str], _: int) -> None:
        self._process.directory = annotated_path(arguments[0]) or self._paths(arguments)[0] or None

    def _execute(self, arguments: list[str], _: int) -> None:
        program = next((each.strip('"') for each in arguments[:2] if each.startswith('"')), "")
        self._process.name = os.path.basename(calls.unescape(program) or annotated_path(arguments[0]) or "")
        self._process.descriptors = dict(self._process.descriptors)  # no longer shared with any thread

    def _fork(self, arguments: list[str], _: int) -> None:
        if child := calls.child_of(self._call):
            parent = self._process
            descriptors = (
                parent.descriptors if "CLONE_FILES" in self._call.arguments else dict(parent.descriptors)
            )
            self._processes[child] = Process(parent.name, parent.directory, descriptors, True)

    def _unseen_io(self, arguments: list[str], _: int) -> None:
        if not self._call.name.startswith("mmap"):
            self._reading.left_out[
                f"calls of {self._call.name}, whose reads and writes are not followed"
            ] += 1
        elif opened := self._stored(arguments[4]):
            is_the_loaders = "MAP_DENYWRITE" in arguments[3] or opened.file.path == "/etc/ld.so.cache"
            if not is_the_loaders:  # every program maps its libraries, which is not worth a warning
                self._reading.left_out["mappings of files, whose reads strace cannot see"] += 1
