"""Write-back: which files are dirty, when they are written out, and how other operations wait for that.

It lies above the write-through filesystem, whose locks must not be held when calling anything here that
can wait. Names, sizes and modes are never delayed; an operation on them first settles the data that it
would otherwise overtake. `dirty_file` has the order of the locks.
"""

import logging
import os
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

from dirprio.errors import DirprioError
from dirprio.sizes import format_size
from dirprio.source.stamp import Stamp
from dirprio.storage.writeback.dirty_file import DirtyFile, Ledger
from dirprio.storage.writeback.journal import Journal
from dirprio.storage.writeback.target import Target

log = logging.getLogger(__name__)

AGE_SECONDS = 5.0
JOURNALLED_AGE_SECONDS = 15.0  # it is safe already, and waiting merges more
RETRY_SECONDS = 1.0
TICK_SECONDS = 0.5
MAX_FILES = 256  # each keeps a descriptor
REMEMBERED_SYNCS = 1024


def dirty_limit_bytes(cache_size_bytes: int) -> int:
    return min(max(cache_size_bytes // 4, 16 << 20), 256 << 20)


class Overlay(NamedTuple):
    """A file's dirty state at one moment. Take it before looking at what lies beneath."""

    end: int
    size_bytes: int
    mtime_ns: int
    parts: list[tuple[int, bytes]]  # later ones cover earlier ones
    truncating: bool  # the source may have been cut already, and these not yet


class WriteBack:
    def __init__(self, limit_bytes: int, journal: Journal | None = None, max_files: int = MAX_FILES) -> None:
        self.limit_bytes = limit_bytes
        self.files: dict[Hashable, DirtyFile] = {}  # may be tested for a key without the lock
        self.truncations = 0  # changes before any file is truncated
        self._journal = journal
        self._max_files = max_files
        self._ledger = Ledger()
        self._lock = self._ledger.lock  # guards `files` and all below
        self._work = threading.Condition(self._lock)
        self._unsettled: Counter[Hashable] = Counter()  # under an operation; None stands for all files
        self._synced: OrderedDict[Hashable, Stamp] = OrderedDict()  # of files that are clean now
        self._durable_directories: set[bytes] = set()  # paths that power loss cannot undo
        self._waits = 0
        self._closed = False
        self._writer = threading.Thread(target=self._write_out_when_due, name="write-out", daemon=True)
        self._writer.start()

    def write(
        self,
        key: Hashable,
        offset: int,
        data: bytes,
        mtime_ns: int,
        open_target: Callable[[], Target],
        writer: object = None,
    ) -> bool:
        """Take a write, waiting at the limit; False once closed. Raises if no room can be made.

        `writer` stands for the program's open, if `note_close` will follow.
        """
        spare: Target | None = None
        try:
            while True:
                with self._lock:
                    self._wait_for_room(key)
                    if self._closed:
                        return False
                    file = self.files.get(key)
                    if file is None and spare is not None:
                        file = self.files[key] = DirtyFile(spare, self._ledger, self._journal)
                        file.synced, spare = self._synced.pop(key, None), None
                        if len(self.files) == 1:
                            self._work.notify()
                    if file is not None:
                        file.put(offset, data, mtime_ns, time.monotonic())
                        file.writer = writer
                        if self._is_pressed() or file.is_streaming:
                            self._work.notify()
                        return True
                spare = open_target()
        finally:
            if spare is not None:
                spare.release()

    def note_close(self, key: Hashable, writer: object) -> None:
        with self._lock:
            if (file := self.files.get(key)) is not None and file.writer is writer:
                file.writer = None

    def touch(self, key: Hashable, mtime_ns: int) -> bool:
        """Give a file a later mtime. False unless it has unsynced writes that can carry it."""
        with self._lock:
            file = self.files.get(key)
            if file is None or file.fresh_since is None:
                return False
            file.mtime_ns = mtime_ns
            return True

    def overlay(self, key: Hashable, offset: int = 0, length: int = 0) -> Overlay | None:
        if key not in self.files:
            return None
        with self._lock:
            file = self.files.get(key)
            if file is None or not file.size_bytes:
                return None
            parts = file.within(offset, offset + length) if length else []
            return Overlay(file.end, file.size_bytes, file.mtime_ns, parts, file.truncating)

    def next_range(self, key: Hashable, offset: int) -> range | None:
        """A file's first dirty extent that ends after an offset."""
        with self._lock:
            file = self.files.get(key)
            return file.next_range(offset) if file else None

    def fsync(self, key: Hashable) -> bool:
        """Make a file durable. False if it is not dirty, which leaves that to the caller."""
        with self._using(key) as file:
            if file is None:
                return False
            if not file.log():
                with file.out_lock:
                    if not (file.log() or (not file.error and self._start_entry(key, file) and file.log())):
                        file.write_out(sync=True)
            return True

    def settle(self, key: Hashable) -> None:
        """Write a file out now."""
        with self._using(key) as file:
            if file is not None:
                with file.out_lock:
                    file.write_out()

    @contextmanager
    def settled(self, key: Hashable) -> Iterator[None]:
        """Around an operation on a file: its data is in the source, and the journal says nothing of it."""
        with self._unsettling(key):
            self.settle(key)
            yield

    @contextmanager
    def changing_attributes(self, key: Hashable, sets_mtime: bool) -> Iterator[None]:
        """Like `settled`, but data may stay behind unless it is journalled. Its write-out keeps the mtime."""
        with self._unsettling(key), self._using(key) as file, file.out_lock if file else nullcontext():
            if file is not None and file.entry is not None:
                file.write_out()
            yield
            if file is not None and sets_mtime:
                file.mtime_ns = file.target.stamp().mtime_ns

    @contextmanager
    def settled_below(self, path: bytes) -> Iterator[None]:
        """The same for every file below a directory that is being renamed."""
        with self._unsettling(None):
            for key, file in self._snapshot():
                if (file.target.path() or b"").startswith(path + b"/"):
                    self.settle(key)
            self._durable_directories.clear()
            yield

    @contextmanager
    def truncating(self, key: Hashable, size_bytes: int) -> Iterator[None]:
        """Around a truncation. It works even if the source is full, and discards nothing if it fails."""
        with self._unsettling(key), self._using(key) as file:
            if file is None:
                self.truncations += 1
                yield
                return
            with file.out_lock:
                if size_bytes and not file.error:
                    file.try_write_out()
                if not file.announce_truncation(size_bytes):
                    file.write_out()
                with self._lock:
                    file.truncating = True
                    self.truncations += 1
                try:
                    yield
                    file.note_truncation(size_bytes)
                finally:
                    file.truncating = False
                    file.try_write_out()  # which also ends the announcement of one that failed

    def await_truncation(self, key: Hashable) -> None:
        if file := self.files.get(key):
            with file.out_lock:
                pass

    @contextmanager
    def unlinking(self, key: Hashable, sync_directory: Callable[[], None]) -> Iterator[None]:
        """Around the removal of a file's name. If that is its last, its data need never reach the source."""
        with self._unsettling(key), self._using(key) as file:
            if file is None:
                yield
                return
            with file.out_lock:
                if file.target.link_count() > 1 or not file.announce_unlink():
                    file.write_out()
                try:
                    yield
                    with suppress(OSError):
                        file.deleted = not file.target.link_count()
                        if file.deleted and file.entry is not None:
                            sync_directory()  # or power loss could bring the file back without its data
                            file.drop_entry()
                finally:
                    if file.entry is not None:  # the file may live on, so the announcement must end
                        file.deleted = False
                        file.try_write_out()

    def flush(self, progress: Callable[[int], None] = lambda dirty_bytes: None) -> int:
        """Make all that is dirty now durable in the source. Returns how many bytes were written."""
        before = self._ledger.written_bytes
        failures = []
        report_at = 0.0
        for key, _ in self._snapshot():
            if time.monotonic() >= report_at:
                report_at = time.monotonic() + TICK_SECONDS
                progress(self.dirty_bytes)
            with self._using(key) as file:
                try:
                    if file is not None:
                        with file.out_lock:
                            file.write_out(sync=True)
                except OSError:
                    failures.append(self._ledger.last_error)
        if failures:
            others = f" (and {len(failures) - 1} more)" if len(failures) > 1 else ""
            raise DirprioError(
                f"cannot write out {failures[0]}{others}; the data is kept and will be retried"
            )
        return self._ledger.written_bytes - before

    def close(self) -> None:
        """Drain and stop. What the source refuses goes to the journal if it can, and DirprioError says so."""
        with self._lock:
            self._closed = True
            self._work.notify()
        self._writer.join()
        with suppress(DirprioError):
            self.flush(lambda dirty_bytes: log.info("writing out: %s to go", format_size(dirty_bytes)))
        stranded = [file for _, file in self._snapshot() if file.size_bytes]
        lost = [file for file in stranded if not file.rescue()]
        if lost:
            names = ", ".join(file.name for file in lost)
            raise DirprioError(f"cannot write out {self._ledger.last_error}; writes are LOST in {names}")
        if stranded:
            raise DirprioError(
                f"cannot write out {self._ledger.last_error}; the journal keeps it for `dirprio recover`"
            )

    @property
    def dirty_bytes(self) -> int:
        with self._lock:
            return sum(file.size_bytes for file in self.files.values())

    @property
    def is_failing(self) -> bool:
        return any(file.error for _, file in self._snapshot())

    def status(self) -> dict[str, Any]:
        journal, ledger = self._journal, self._ledger
        files = [file for _, file in self._snapshot()]
        return {
            "dirty_bytes": self.dirty_bytes,
            "dirty_files": len(files),
            "limit_bytes": self.limit_bytes,
            "written_bytes": ledger.written_bytes,
            "waits": self._waits,
            "errors": ledger.errors,
            "failing_files": sum(file.error is not None for file in files),
            "last_error": ledger.last_error,
            "journal_bytes": journal.size_bytes if journal and not journal.is_empty else 0,
            "journal_commits": journal.commits if journal else 0,
            "journal_faults": journal.faults if journal else 0,
        }

    def _is_pressed(self) -> bool:
        return 2 * self._ledger.cost_bytes >= self.limit_bytes or 2 * len(self.files) > self._max_files

    def _wait_for_room(self, key: Hashable) -> None:
        while self._ledger.cost_bytes >= self.limit_bytes or (
            len(self.files) >= self._max_files and key not in self.files
        ):
            errors = [file.error for file in self.files.values() if file.size_bytes]
            if errors and errors[0] is not None and all(errors):
                raise OSError(errors[0].errno, errors[0].strerror)
            self._waits += 1
            self._work.notify()
            self._ledger.room.wait()

    def _snapshot(self) -> list[tuple[Hashable, DirtyFile]]:
        with self._lock:
            return list(self.files.items())

    @contextmanager
    def _using(self, key: Hashable) -> Iterator[DirtyFile | None]:
        """A dirty file, which is let go of when its last user leaves it clean."""
        with self._lock:
            file = self.files.get(key)
            if file is not None:
                file.users += 1
        try:
            yield file
        finally:
            if file is not None and self._leave(key, file):
                file.target.release()

    def _leave(self, key: Hashable, file: DirtyFile) -> bool:
        with self._lock:
            file.users -= 1
            if file.users or file.size_bytes or file.entry is not None:
                return False
            del self.files[key]
            file.writer = None  # a thread's loop variable may keep the file, and that must keep nothing open
            if file.synced is not None:
                self._synced[key] = file.synced
                if len(self._synced) > REMEMBERED_SYNCS:
                    self._synced.popitem(last=False)
            self._ledger.room.notify_all()
            return True

    @contextmanager
    def _unsettling(self, key: Hashable) -> Iterator[None]:
        """No entry starts meanwhile: it would record a name or a stamp that is about to change."""
        with self._lock:
            self._unsettled[key] += 1
        try:
            yield
        finally:
            with self._lock:
                self._unsettled[key] -= 1
                if not self._unsettled[key]:
                    del self._unsettled[key]
                self._synced.pop(key, None)
                if file := self.files.get(key):
                    file.synced = None

    def _start_entry(self, key: Hashable, file: DirtyFile) -> bool:
        with self._lock:
            if self._journal is None or self._closed or key in self._unsettled or None in self._unsettled:
                return False
        directory = os.path.dirname(file.target.path() or b"")
        if directory and directory not in self._durable_directories:
            try:
                file.target.sync_ancestors()  # the entry's path must be true after power loss
            except OSError:
                return False
            if len(self._durable_directories) >= REMEMBERED_SYNCS:
                self._durable_directories.clear()
            self._durable_directories.add(directory)
        return file.start_entry()

    def _is_due(self, file: DirtyFile) -> bool:
        now = time.monotonic()
        if file.error is not None:
            return now >= file.failed_at + RETRY_SECONDS
        if self._is_pressed() or file.is_streaming:
            return True
        if self._journal and self._journal.is_broken and file.entry is not None:
            return True
        fresh_since, dirty_since = file.fresh_since, file.dirty_since
        if fresh_since is not None and now >= fresh_since + AGE_SECONDS:
            return True
        return dirty_since is None or now >= dirty_since + JOURNALLED_AGE_SECONDS

    def _write_out_when_due(self) -> None:
        while not self._closed:
            for key, seen in self._snapshot():
                if self._closed or not (self._is_due(seen) or seen.is_abandoned):
                    continue
                with self._using(key) as file, suppress(OSError):
                    if file is not None and (file.size_bytes or file.entry is not None):
                        with file.out_lock:
                            if self._is_due(file) or file.is_abandoned:  # it may have been written meanwhile
                                file.write_out(keep_entry=True)
            with self._lock:
                urgent = any(
                    file.size_bytes and not file.error and (self._is_pressed() or file.is_streaming)
                    for file in self.files.values()
                )
                if not (self._closed or urgent):
                    self._work.wait(TICK_SECONDS if self.files else None)
