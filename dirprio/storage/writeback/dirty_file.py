"""One file's delayed writes, and the order in which they reach the journal and the source.

Locks are taken in this order: `out_lock` (one write-out at a time; held across source I/O), `log_lock`
(keeps this file's records in the order of its data), then the ledger's (memory only). An fsync that the
journal can serve takes only the last two, so it never waits for the source.
"""

import errno
import logging
import os
import threading
import time
from contextlib import suppress

from dirprio.source.stamp import Stamp
from dirprio.storage.writeback import journal_records as records
from dirprio.storage.writeback.extents import Extents
from dirprio.storage.writeback.journal import Journal
from dirprio.storage.writeback.journal_records import Entry, Truncation
from dirprio.storage.writeback.target import Target
from dirprio.text import printable

log = logging.getLogger(__name__)

WRITE_BYTES = 1 << 20
STREAM_BYTES = 4 << 20
EXTENT_COST_BYTES = 100  # a bytes object, an integer and two list slots


class Ledger:
    """What all dirty files share. `lock` guards it and their layers."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.room = threading.Condition(self.lock)
        self.cost_bytes = self.written_bytes = self.errors = 0
        self.last_error: str | None = None

    def count_failure(self, message: str) -> None:
        with self.lock:
            self.errors += 1
            self.last_error = message
            self.room.notify_all()  # a writer that waits for room may have to give up


class DirtyFile:
    def __init__(self, target: Target, ledger: Ledger, journal: Journal | None) -> None:
        self.target = target
        self.out_lock = threading.Lock()
        self.users = 0
        self.deleted = self.truncating = False
        self.writer: object = None  # where close matters: the program's open that wrote last, until its close
        self.end = self.mtime_ns = 0
        self.dirty_since: float | None = None  # of what no write-out has taken yet
        self.fresh_since: float | None = None
        self.error: OSError | None = None  # of the last write-out
        self.failed_at = 0.0
        self.synced: Stamp | None = None  # the source's stamp when it was last known to be durable
        self.entry: int | None = None  # its number in the journal
        self._ledger = ledger
        self._journal = journal
        self._log_lock = threading.Lock()
        self._entry_path: bytes | None = None
        self._logging = False  # the entry holds all of _writing and _logged, and may take more
        self._cost_bytes = 0
        self._streak_start = self._streak_end = 0  # of the latest writes, as far as they adjoin
        # Three layers, the oldest first.
        self._writing: Extents[bytes] = Extents()
        self._logged: Extents[bytes] = Extents()
        self._fresh: Extents[bytes] = Extents()

    @property
    def name(self) -> str:
        """For messages."""
        path = self.target.path() or self.target.last_path
        return "a deleted file" if path is None else printable(os.fsdecode(path))

    @property
    def size_bytes(self) -> int:
        return self._writing.size_bytes + self._logged.size_bytes + self._fresh.size_bytes

    @property
    def is_streaming(self) -> bool:
        """Whether much has been written in order with no fsync. Waiting would merge nothing more."""
        return min(self._streak_end - self._streak_start, self._fresh.size_bytes) >= STREAM_BYTES

    @property
    def is_abandoned(self) -> bool:
        return self.target.is_abandoned(self.deleted)

    def put(self, offset: int, data: bytes, mtime_ns: int, now: float) -> None:
        """Needs the ledger's lock."""
        self._fresh.put(offset, data)
        if offset != self._streak_end:
            self._streak_start = offset
        self._streak_end = offset + len(data)
        self.end, self.mtime_ns = max(self.end, offset + len(data)), mtime_ns
        if self.fresh_since is None:
            self.fresh_since = now
        if self.dirty_since is None:
            self.dirty_since = now
        self._account()

    def within(self, start: int, end: int) -> list[tuple[int, bytes]]:
        """The dirty parts of a range, the oldest first. Needs the ledger's lock."""
        return [part for layer in self._layers() if layer for part in layer.within(start, end)]

    def next_range(self, offset: int) -> range | None:
        """The first dirty extent that ends after an offset. Needs the ledger's lock."""
        ranges = filter(None, (layer.next_range(offset) for layer in self._layers()))
        return min(ranges, key=lambda extent: extent.start, default=None)

    def log(self) -> bool:
        """Make everything durable through the open entry. False if the journal cannot do that."""
        with self._log_lock:
            if self.error or self._entry_path != self.target.path() or not self._log_fresh():
                return False
        assert self._journal is not None
        try:
            self._journal.commit()
        except OSError:
            return False
        return True

    def start_entry(self) -> bool:
        """Give the file an entry that holds all its dirty data. Needs `out_lock`."""
        path = self.target.path()
        if self._journal is None or self.entry is not None or path is None:
            return False
        stamp = self.target.stamp()
        if stamp != self.synced:  # records mean something only on top of a durable file
            self.target.sync()
            self.synced = stamp = self.target.stamp()
        entry = Entry(path, self.target.identity, stamp, details=self.target.details())
        with self._log_lock:
            try:
                self.entry = self._journal.start(entry)
            except OSError:
                return False
            self._entry_path, self._logging = path, True
            with self._ledger.lock:
                self._writing.update(self._logged)
                self._logged = Extents()
                self._account()
            if self._writing:  # left by a write-out that failed
                self._add_data(self._writing, self.mtime_ns)
            return self._log_fresh()

    def write_out(self, sync: bool = False, keep_entry: bool = False) -> None:
        """Write what is dirty to the source. After a failure it is all still here. Needs `out_lock`."""
        if self.is_abandoned:
            self.discard_from(0)
            self.drop_entry()
            return
        failed_before = self.error is not None
        try:
            if failed_before and self.writer is None and self.target.has_vanished():
                self._save_anew()
            else:
                self._write_out(sync, keep_entry)
        except OSError as error:
            message = f"{self.name}: {error.strerror}"
            self._ledger.count_failure(message)
            if not failed_before:
                log.error("cannot write out %s; the data is kept and will be retried", message)
            raise

    def try_write_out(self) -> None:
        """A failure is logged and retried, like that of any write-out, but is not the caller's."""
        with suppress(OSError):
            self.write_out()

    def rescue(self) -> bool:
        """At the end of the mount, put what the source refuses into the journal. False if that fails too."""
        with self.out_lock, suppress(OSError):
            self.error = None
            self.start_entry()
            return self.log()
        return False

    def announce_unlink(self) -> bool:
        """Make durable that the file may vanish by our hand. Needs `out_lock`."""
        if self._journal is None or self.entry is None:
            return True
        return self._journal.note(records.record(records.UNLINK, self.entry), durable=True)

    def announce_truncation(self, size_bytes: int) -> bool:
        """Make durable that the file may be cut by our hand. Needs `out_lock`."""
        if self._journal is None or self.entry is None:
            return True
        record = records.truncate_record(self.entry, Truncation(time.time_ns(), size_bytes))
        return self._journal.note(record, durable=True)

    def note_truncation(self, size_bytes: int) -> None:
        """Follow a truncation that the source has made. Needs `out_lock`."""
        was_logging = self._logging
        self.discard_from(size_bytes)
        if not self.size_bytes and self.entry is None:
            self.error = None
            return
        if self.entry is not None:
            try:
                self.target.sync()  # or power loss could bring back the old size without its data
            except OSError as error:
                self._fail(error)
        stamp = self.target.stamp()
        with self._log_lock:
            self.mtime_ns = stamp.mtime_ns
            if self._journal and self.entry is not None and self.size_bytes:
                record = records.stamp_record(records.TRUNCATED, self.entry, stamp)
                self._logging = self._journal.note(record, durable=True) and was_logging
        if not self.size_bytes:
            self.drop_entry()

    def drop_entry(self) -> None:
        """Needs `out_lock`."""
        with self._log_lock:
            entry, self.entry, self._logging = self.entry, None, False
        if self._journal and entry is not None:
            self._journal.drop(entry)

    def discard_from(self, offset: int) -> None:
        """Forget data that a truncation or a deletion has made moot. Needs `out_lock`."""
        with self._log_lock, self._ledger.lock:
            self._logging = False
            for layer in self._layers():
                layer.remove(offset, self.end)
            self.end = min(self.end, offset)
            self._account()

    def _write_out(self, sync: bool, keep_entry: bool) -> None:
        journal, entry = self._journal, self.entry
        verifiable = False
        try:
            is_retry = bool(self.error and self.size_bytes)
            from_empty = is_retry and self._is_a_whole_stream()
            if is_retry and not from_empty:
                self.target.reopen()
            mtime_ns, verifiable = self._take_for_writing(keep_entry)
            if journal and entry is not None:
                with suppress(OSError):
                    journal.commit()
            if from_empty:
                self.target.reopen(emptied=True)
            if self._writing:
                self._write(mtime_ns, verifiable)
            self._confirm(sync or entry is not None or self.error is not None)  # it may be a sync that failed
        except Exception as error:
            failure = self._fail(error)
            with self._log_lock:
                self._logging |= verifiable and not keep_entry  # the entry stays after all
            raise OSError(*failure.args) from error
        self.error = None
        self._retire()

    def _is_a_whole_stream(self) -> bool:
        """Whether a retry should empty the file as it opens it.

        rclone refuses a write through any other open, and that open's close then uploads an empty file.
        """
        return self.target.may_be_a_stream and self._writing.covers(max(1, self.target.stamp().size_bytes))

    def _save_anew(self) -> None:
        """Give the data of a file that has vanished a new file, and let go of it. Needs `out_lock`."""
        data: Extents[bytes] = Extents()
        with self._ledger.lock:
            for layer in self._layers():
                data.update(layer)
        parts = ((offset, b"".join(pieces)) for offset, pieces in data.stretches(WRITE_BYTES))
        try:
            self.target.save_anew(parts, data.size_bytes == data.end)
        except OSError as error:
            self._fail(error)
            raise
        self.discard_from(0)
        self.drop_entry()

    def _layers(self) -> tuple[Extents[bytes], ...]:
        return self._writing, self._logged, self._fresh

    def _account(self) -> None:
        extents = len(self._writing) + len(self._logged) + len(self._fresh)
        cost_bytes = self.size_bytes + EXTENT_COST_BYTES * extents
        if cost_bytes < self._cost_bytes:
            self._ledger.room.notify_all()
        self._ledger.cost_bytes += cost_bytes - self._cost_bytes
        self._cost_bytes = cost_bytes

    def _age_fresh(self) -> tuple[Extents[bytes], int]:
        """Move the fresh layer into the logged one. Returns it, and the mtime that goes with it."""
        with self._ledger.lock:
            fresh, self._fresh, self.fresh_since = self._fresh, Extents(), None
            self._logged.update(fresh)
            self._account()
            return fresh, self.mtime_ns

    def _log_fresh(self) -> bool:
        if self._logging:
            self._add_data(*self._age_fresh())
        return self._logging

    def _add_data(self, extents: Extents[bytes], mtime_ns: int) -> None:
        if extents and self._logging and self._journal and self.entry is not None:
            try:
                self._journal.add_data(self.entry, mtime_ns, extents)
            except OSError:
                self._logging = False

    def _take_for_writing(self, keep_entry: bool) -> tuple[int, bool]:
        """Gather the layers into the oldest. An entry gets all of it first, so that it can go on."""
        size_bytes = 0 if self.entry is None else self.target.stamp().size_bytes
        with self._log_lock:
            fresh, mtime_ns = self._age_fresh()
            self._add_data(fresh, mtime_ns)
            with self._ledger.lock:
                if self._writing:
                    self._writing.update(self._logged)
                else:
                    self._writing = self._logged
                self._logged, self.dirty_since = Extents(), self.fresh_since
                self._account()
            if self._journal and self.entry is not None:
                most_bytes = max(size_bytes, self._writing.end)
                begin = records.begin_record(self.entry, time.time_ns(), size_bytes, most_bytes)
                self._logging &= self._journal.note(begin)
            verifiable = self._logging
            self._logging &= keep_entry
        return mtime_ns, verifiable

    def _write(self, mtime_ns: int, verifiable: bool) -> None:
        journal, entry = self._journal, self.entry
        self.synced = None
        try:
            for offset, parts in self._writing.stretches(WRITE_BYTES):
                if journal and entry is not None:
                    journal.note_progress(entry, offset if verifiable else 0)
                self._write_stretch(offset, b"".join(parts))
            if journal and entry is not None:
                journal.note_progress(entry, self._writing.end if verifiable else 0)
            self.target.set_mtime(mtime_ns)
        finally:
            if journal and entry is not None:
                with suppress(OSError):
                    journal.note_pause(entry, self.target.stamp())

    def _write_stretch(self, offset: int, data: bytes) -> None:
        try:
            self.target.write(offset, data)
        except OSError as error:
            if (
                offset
                or error.errno != errno.EPERM
                or not self._writing.covers(self.target.stamp().size_bytes)
            ):
                raise
            self.target.reopen(emptied=True)  # a source that takes each file as one stream insists on this
            self.target.write(offset, data)

    def _confirm(self, sync: bool) -> None:
        """Draw out any failure that the source has yet to report, while the data is still here.

        A close would end an upload, so while more data may come a sync has to do.
        """
        with self._ledger.lock:
            more_may_come = self.writer is not None or bool(self._logged or self._fresh)
        if sync or (more_may_come and self.target.close_matters):
            self.target.sync()
            self.synced = self.target.stamp()
        if not more_may_come:
            self.target.close()

    def _fail(self, error: Exception) -> OSError:
        self.error, self.failed_at = _as_os_error(error), time.monotonic()
        return self.error

    def _retire(self) -> None:
        """Let go of what has been written. Its records end durably before a later fsync can pass them by."""
        with self._log_lock:
            continues = bool(self._logged)  # an fsync came meanwhile
            self._logging &= continues
        if not continues:
            self.drop_entry()
        elif self._journal and self.entry is not None and self.synced:
            self._journal.note(records.stamp_record(records.RETIRE, self.entry, self.synced), durable=True)
        with self._ledger.lock:
            self._ledger.written_bytes += self._writing.size_bytes
            self._writing = Extents()
            self.end = max(self._logged.end, self._fresh.end)
            self._account()


def _as_os_error(error: Exception) -> OSError:
    """A fault of our own must not end the write-out thread, or lose the data."""
    if isinstance(error, OSError) and error.errno:
        return OSError(error.errno, error.strerror)
    log.error("a write-out failed unexpectedly", exc_info=error)
    return OSError(errno.EIO, "internal error")
