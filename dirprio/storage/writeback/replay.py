"""Replaying one file's entry: in place, or into a copy if something else has changed the file."""

import errno
import os
import time
from contextlib import nullcontext, suppress

from dirprio.source.stamp import Stamp
from dirprio.storage.writeback import copies
from dirprio.storage.writeback import journal_records as records
from dirprio.storage.writeback.files import Location, copy_range, opened, write_all
from dirprio.storage.writeback.identities import inode_identity, unique_mount_id
from dirprio.storage.writeback.journal import Journal
from dirprio.storage.writeback.journal_records import Entry


class Replay:
    def __init__(self, scanned: int, journal: Journal, number: int, entry: Entry, at: Location) -> None:
        self._scanned = scanned  # the journal as it was read, which outlives a compaction
        self._journal = journal
        self._number = number
        self._entry = entry
        self._at = at
        self.size_bytes = 0  # how much was replayed
        self.copy: bytes | None = None  # its path, if the file itself had to be left alone

    def run(self, is_copy: bool) -> bool:
        """False if the file was deleted through the mount. `is_copy`: what was found stands in for it."""
        entry, found = self._entry, self._at.file
        same_file = found is not None and self._is_same_file(found)
        if found is not None and same_file:
            self._settle_truncation(found)
        in_place = found is not None and (is_copy or (same_file and self._is_unchanged(found)))
        if entry.unlinking and not in_place and not (same_file and entry.identity):
            return False
        entry.writing.update(entry.later)
        self.size_bytes = entry.writing.size_bytes
        if found is not None and in_place:
            self._write_in_place(found)
        elif found is not None and self._holds(found, entry.writing.end):
            with opened(found, os.O_RDONLY) as file:
                os.fsync(file)
        else:
            self.copy = os.path.join(self._at.directory_path, self._write_copy())
        return True

    def _is_same_file(self, found: int) -> bool:
        """True also where there is no telling."""
        return not self._entry.identity or inode_identity(found) in (self._entry.identity, b"")

    def _settle_truncation(self, found: int) -> None:
        """If a truncation was under way and the file shows it, what lay beyond the cut is not replayed."""
        truncation, stamp = self._entry.truncation, Stamp.of(os.fstat(found))
        if truncation is None or stamp == self._entry.stamp or stamp.size_bytes != truncation.size_bytes:
            return
        if stamp.ctime_ns <= truncation.time_ns + records.OWN_CHANGE_NS:
            with opened(found, os.O_RDONLY) as file:
                os.fsync(file)
            self._note(records.stamp_record(records.TRUNCATED, self._number, stamp))
            self._entry.truncate(stamp)

    def _is_unchanged(self, found: int) -> bool:
        """Whether nothing but our own write-out has touched the contents since the entry's stamp."""
        status = os.fstat(found)
        stamp, entry, attempt = Stamp.of(status), self._entry, self._entry.attempt
        if stamp == entry.stamp or (stamp[:2] == entry.stamp[:2] and self._explains_ctime(status)):
            return True
        if not stamp.size_bytes and not entry.stamp.size_bytes:
            return True  # nobody's data is at stake, and some sources stamp a new file again at its close
        if attempt is None:
            return False
        if attempt.paused and stamp.ctime_ns < entry.stamp.ctime_ns and self._was_remounted(found):
            return attempt.least_size_bytes <= stamp.size_bytes <= attempt.most_size_bytes
        if not attempt.could_leave(stamp.size_bytes, stamp.ctime_ns):
            return False
        if self._was_remounted(found):
            return True  # what had been written but not synced may be gone
        return not attempt.paused and self._holds(found, attempt.written_to)

    def _explains_ctime(self, status: os.stat_result) -> bool:
        """Whether a rename, link, chmod or chown accounts for a new ctime, or it precedes our last write."""
        entry = self._entry
        if self._at.path != entry.path or status.st_ctime_ns <= entry.mtime_ns:
            return True
        return entry.details is not None and entry.details.metadata != records.metadata(status)

    def _was_remounted(self, found: int) -> bool:
        """Whether the source's page cache may have been lost since the write-out."""
        details, attempt = self._entry.details, self._entry.attempt
        if attempt is not None and attempt.time_ns < boot_time_ns():
            return True
        return details is not None and details.mount_id != unique_mount_id(found)

    def _holds(self, found: int, end: int) -> bool:
        """Whether the file has the bytes of the write-out, up to an offset."""
        with opened(found, os.O_RDONLY) as file:
            for offset, data in records.read_extents(self._scanned, self._entry.writing):
                wanted = data[: max(0, end - offset)]
                if os.pread(file, len(wanted), offset) != wanted:
                    return False
        return True

    def _write_in_place(self, found: int) -> None:
        size_bytes = os.fstat(found).st_size
        most_bytes = max(size_bytes, self._entry.writing.end)
        self._note(records.begin_record(self._number, time.time_ns(), size_bytes, most_bytes))
        with opened(found, os.O_WRONLY) as file:
            try:
                self._write(file)
                self._set_mtime(file)
            finally:
                self._note(records.stamp_record(records.PAUSE, self._number, Stamp.of(os.fstat(file))))
            os.fsync(file)

    def _write_copy(self) -> bytes:
        """The file as it is now, with the journal's writes on top. It is private, whatever the file was."""

        def fill(copy: int) -> None:
            found = self._at.file
            with nullcontext() if found is None else opened(found, os.O_RDONLY) as file:
                self._merge(file, copy)
            self._set_mtime(copy)

        return copies.create(self._at.directory, os.path.basename(self._at.path), fill)

    def _merge(self, original: int | None, copy: int) -> None:
        """From start to end, since some sources take writes in no other order."""
        end = 0
        for offset, data in records.read_extents(self._scanned, self._entry.writing):
            if original is not None:
                copy_range(original, copy, end, offset)
            write_all(copy, data, offset)
            end = offset + len(data)
        if original is not None:
            copy_range(original, copy, end, self._entry.stamp.size_bytes)
        if os.fstat(copy).st_size < self._entry.stamp.size_bytes:
            os.ftruncate(copy, self._entry.stamp.size_bytes)

    def _write(self, file: int) -> None:
        writing = self._entry.writing
        for offset, data in records.read_extents(self._scanned, writing):
            self._journal.note_progress(self._number, offset)
            try:
                write_all(file, data, offset)
            except OSError as error:
                if offset or error.errno != errno.EPERM or not writing.covers(os.fstat(file).st_size):
                    raise
                os.ftruncate(file, 0)  # a source that takes each file as one stream insists on this
                write_all(file, data, offset)
        self._journal.note_progress(self._number, writing.end)

    def _set_mtime(self, file: int) -> None:
        with suppress(PermissionError):  # only a file's owner may set its times
            os.utime(file, ns=(os.fstat(file).st_atime_ns, self._entry.mtime_ns))

    def _note(self, record: bytes) -> None:
        self._journal.note(record, durable=True)


def boot_time_ns() -> int:
    return time.time_ns() - time.clock_gettime_ns(time.CLOCK_BOOTTIME)
