"""Replaying a journal into its source after a crash. It can itself be interrupted and run again."""

import errno
import itertools
import os
import shutil
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field

from dirprio.errors import DirprioError
from dirprio.source import syscalls
from dirprio.source.stamp import SECOND_NS, Stamp, file_identity
from dirprio.storage.cache_folder import DAMAGED_JOURNAL, JOURNAL, NEW_JOURNAL, CacheFolder
from dirprio.storage.writeback import journal_records as records
from dirprio.storage.writeback import pending
from dirprio.storage.writeback.journal import Journal, write_all
from dirprio.storage.writeback.journal_records import Contents, Entry, Origin
from dirprio.text import printable

# How long after a write-out's last note a change to the file can still be that write-out's.
OWN_CHANGE_NS = 2 * SECOND_NS
COPY_SUFFIX = b".dirprio-recovered"
MAX_STEM_BYTES = 200
GONE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


@dataclass
class Report:
    source: str | None = None
    files: int = 0
    size_bytes: int = 0
    kept_both: list[tuple[str, str]] = field(default_factory=list)  # (the file, the copy)
    unread_bytes: int = 0
    damaged: bool = False

    def warnings(self, folder: str) -> Iterator[str]:
        for path, copy in self.kept_both:
            yield (
                f"{printable(path)} was changed or removed by something else and is left alone; "
                f"the journal's writes are in {printable(copy)}"
            )
        kept = printable(os.path.join(folder, DAMAGED_JOURNAL))
        if self.damaged:
            yield f"the journal is damaged: its last {self.unread_bytes} bytes are lost; it is kept as {kept}"
        elif self.unread_bytes:
            yield f"the journal's last record is incomplete and was left out; the journal is kept as {kept}"


def recover(folder: CacheFolder, only_source: str | None = None) -> Report:
    """Replay and remove a folder's journal. With `only_source`, pending writes for any other are refused."""
    try:
        folder.remove(NEW_JOURNAL)
        try:
            descriptor = folder.open(JOURNAL, os.O_RDONLY)
        except FileNotFoundError:
            return Report()
        with _closing(descriptor):
            contents = records.scan(descriptor)
            origin = contents.origin
            report = Report(unread_bytes=contents.unread_bytes, damaged=contents.damaged)
            if origin and contents.pending and only_source not in (None, origin.source):
                raise DirprioError(
                    f"the disk cache {folder.name} has pending writes for {printable(origin.source)}; "
                    "run `dirprio recover` on it first"
                )
            if contents.unread_bytes:
                with _closing(folder.open(DAMAGED_JOURNAL, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)) as copy:
                    _copy(descriptor, copy)
            if origin and contents.pending:
                report.source = origin.source
                _replay(folder, descriptor, origin, contents, report)
        pending.unmark(origin, folder.path)
        folder.remove(JOURNAL)
        return report
    except OSError as error:
        cause = f"{printable(os.fsdecode(error.filename))}: " if error.filename else ""
        dead_mount = error.errno == errno.ENOTCONN
        cure = "`dirprio unmount` it first" if dead_mount else "the journal is kept"
        raise DirprioError(f"cannot recover {folder.name}: {cause}{error.strerror}; {cure}") from error


def _replay(folder: CacheFolder, descriptor: int, origin: Origin, contents: Contents, report: Report) -> None:
    with ExitStack() as stack:
        root = stack.enter_context(_closing(os.open(origin.source, os.O_RDONLY | os.O_DIRECTORY)))
        if os.fstat(root).st_ino != origin.root_inode and not os.listdir(root):
            raise OSError(
                errno.ENODEV, "it is empty and not the same directory; is it mounted?", origin.source
            )
        journal = Journal(folder, origin, resume=contents)
        stack.callback(journal.close)
        for number, entry in contents.pending.items():
            path = os.path.join(origin.source, os.fsdecode(entry.path))
            try:
                copy = _FileRecovery(root, descriptor, journal, number, entry).run(report)
            except OSError as error:
                raise OSError(error.errno, error.strerror, path) from error
            if copy is not None:
                report.kept_both.append((path, os.path.join(origin.source, os.fsdecode(copy))))
            journal.drop(number)


class _FileRecovery:
    def __init__(self, root: int, descriptor: int, journal: Journal, number: int, entry: Entry) -> None:
        self._root = root
        self._descriptor = descriptor  # of the journal as it was scanned, which outlives a compaction
        self._journal = journal
        self._number = number
        self._entry = entry

    def run(self, report: Report) -> bytes | None:
        """Replay the entry. Returns the path of a copy, if the file itself had to be left alone."""
        entry = self._entry
        with ExitStack() as stack:
            directory, reached, found = self._find(stack)
            same_file = found is not None and self._is_same_file(found)
            in_place = found is not None and same_file and self._is_unchanged(found)
            if entry.unlinking and not in_place and not (same_file and entry.identity):
                return None
            entry.writing.update(entry.later)
            report.files += 1
            report.size_bytes += entry.writing.size_bytes
            if found is not None and in_place:
                self._write_in_place(found)
                return None
            return os.path.join(reached, self._write_copy(directory, found))

    def _find(self, stack: ExitStack) -> tuple[int, bytes, int | None]:
        """The deepest directory of the entry's path that exists, its path, and the file if it is there."""
        *parents, name = self._entry.path.split(b"/")
        directory, reached = self._root, b""
        try:
            for parent in parents:
                flags = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
                directory = stack.enter_context(_closing(os.open(parent, flags, dir_fd=directory)))
                reached = os.path.join(reached, parent)
            found = stack.enter_context(_closing(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)))
        except OSError as error:
            if error.errno not in GONE:
                raise
            return directory, reached, None
        return directory, reached, found if stat.S_ISREG(os.fstat(found).st_mode) else None

    def _is_same_file(self, found: int) -> bool:
        identity = self._entry.identity
        return not identity or identity == file_identity(os.fstat(found).st_ino, syscalls.generation(found))

    def _is_unchanged(self, found: int) -> bool:
        """Whether nothing but our own write-out has touched the file since the entry's stamp."""
        stamp, attempt = Stamp.of(os.fstat(found)), self._entry.attempt
        if stamp == self._entry.stamp:
            return True
        if attempt is None or stamp.ctime_ns > attempt.time_ns + OWN_CHANGE_NS:
            return False
        if not attempt.least_size_bytes <= stamp.size_bytes <= attempt.most_size_bytes:
            return False
        if attempt.time_ns < boot_time_ns():
            return True  # what had been written but not synced may be gone
        if attempt.paused:
            return False
        with _opened(found, os.O_RDONLY) as file:
            for offset, data in records.read_extents(self._descriptor, self._entry.writing):
                written = data[: max(0, attempt.written_to - offset)]
                if os.pread(file, len(written), offset) != written:
                    return False
        return True

    def _write_in_place(self, found: int) -> None:
        size_bytes = os.fstat(found).st_size
        most_bytes = max(size_bytes, self._entry.writing.end)
        self._note(records.begin_record(self._number, time.time_ns(), size_bytes, most_bytes))
        with _opened(found, os.O_WRONLY) as file:
            try:
                self._write(file, noted=True)
            finally:
                self._note(records.stamp_record(records.PAUSE, self._number, Stamp.of(os.fstat(file))))
            os.fsync(file)

    def _write_copy(self, directory: int, found: int | None) -> bytes:
        """The file as it is now, with the journal's writes on top. It is private, whatever the file was."""
        stem = os.path.basename(self._entry.path)[:MAX_STEM_BYTES] + COPY_SUFFIX
        for serial in itertools.count(1):
            name = stem if serial == 1 else b"%s-%d" % (stem, serial)
            with suppress(FileExistsError):
                copy = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=directory)
                break
        with _closing(copy):
            try:
                if found is not None:
                    with _opened(found, os.O_RDONLY) as file:
                        _copy(file, copy)
                os.ftruncate(copy, max(self._entry.stamp.size_bytes, self._entry.writing.end))
                self._write(copy, noted=False)
                os.fsync(copy)
            except OSError:
                os.unlink(name, dir_fd=directory)
                raise
        with _opened(directory, os.O_RDONLY) as readable:
            os.fsync(readable)
        return name

    def _write(self, file: int, noted: bool) -> None:
        for offset, data in records.read_extents(self._descriptor, self._entry.writing):
            if noted:
                self._journal.note_progress(self._number, offset)
            write_all(file, data, offset)
        if noted:
            self._journal.note_progress(self._number, self._entry.writing.end)
        with suppress(PermissionError):  # only a file's owner may set its times
            os.utime(file, ns=(os.fstat(file).st_atime_ns, self._entry.mtime_ns))

    def _note(self, record: bytes) -> None:
        self._journal.note(record, durable=True)


def boot_time_ns() -> int:
    return time.time_ns() - time.clock_gettime_ns(time.CLOCK_BOOTTIME)


@contextmanager
def _closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def _opened(found: int, flags: int) -> Iterator[int]:
    """Really open an O_PATH descriptor, even one of our own read-only files, such as git's objects."""
    path = f"/proc/self/fd/{found}"
    try:
        descriptor = os.open(path, flags)
    except PermissionError:
        mode = stat.S_IMODE(os.fstat(found).st_mode)
        os.chmod(path, mode | stat.S_IRUSR | stat.S_IWUSR)
        try:
            descriptor = os.open(path, flags)
        finally:
            os.chmod(path, mode)
    with _closing(descriptor):
        yield descriptor


def _copy(original: int, copy: int) -> None:
    with open(original, "rb", closefd=False) as reader, open(copy, "wb", closefd=False) as writer:
        shutil.copyfileobj(reader, writer)
