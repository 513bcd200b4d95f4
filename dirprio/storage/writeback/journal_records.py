"""The journal's records: how each is encoded, and what a sequence of them leaves pending.

docs/formats.md describes the format.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from dirprio.errors import DirprioError
from dirprio.source.stamp import SECOND_NS, Stamp
from dirprio.storage.writeback.extents import Extents
from dirprio.storage.writeback.files import COPY_BYTES
from dirprio.storage.writeback.identities import DirectoryIdentity

VERSION = 2
MAGIC = b"dirprio journal\n"
PREAMBLE = MAGIC + struct.pack("<I", VERSION)
# How long after a write-out's last note a change to the file can still be that write-out's.
OWN_CHANGE_NS = 2 * SECOND_NS

SOURCE, FILE, DATA, BEGIN, PROGRESS, PAUSE, RETIRE, UNLINK, DROP = range(1, 10)
ROOT, DETAILS, TRUNCATE, TRUNCATED = range(10, 14)  # since version 2

_CHECKSUM = struct.Struct("<Q")
_HEAD = struct.Struct("<IBQ")  # the payload's length, the kind, the entry's number
_FRAME_BYTES = _CHECKSUM.size + _HEAD.size
_SOURCE = struct.Struct("<16sQ")
_STAMP = struct.Struct("<QqIqI")
_DATA = struct.Struct("<qI")
_RANGE = struct.Struct("<QI")
_BEGIN = struct.Struct("<qQQ")
_PROGRESS = struct.Struct("<qQ")
_TRUNCATE = struct.Struct("<qQ")
_DETAILS = struct.Struct("<Q4I")


@dataclass(frozen=True)
class Origin:
    """Whose journal it is."""

    token: bytes
    root_inode: int
    source: str
    root: DirectoryIdentity | None = None  # version 1 has only `root_inode`


class Details(NamedTuple):
    """Where a file was when its entry began, and what else about it can change its ctime."""

    filesystem: bytes
    mount_id: int  # never reused until a reboot; 0 where the kernel has no such number
    metadata: tuple[int, ...]  # link count, mode, owner, group


class Truncation(NamedTuple):
    """One that was announced, and may or may not have happened."""

    time_ns: int
    size_bytes: int


@dataclass
class Attempt:
    """A write-out that began and is not known to be durable."""

    time_ns: int  # when it last said that it was about to change the source
    least_size_bytes: int
    most_size_bytes: int
    written_to: int = 0
    paused: bool = False  # it is changing the source no more, and left it with the entry's stamp

    def could_leave(self, size_bytes: int, changed_ns: int) -> bool:
        """Whether a file of this size, last changed at this time, can be its work."""
        in_time = changed_ns <= self.time_ns + OWN_CHANGE_NS
        return in_time and self.least_size_bytes <= size_bytes <= self.most_size_bytes


@dataclass
class Entry:
    """One file's pending writes, as places in the journal."""

    path: bytes
    identity: bytes
    stamp: Stamp
    mtime_ns: int = 0
    writing: Extents[range] = field(default_factory=Extents)
    later: Extents[range] = field(default_factory=Extents)
    attempt: Attempt | None = None
    unlinking: bool = False
    details: Details | None = None  # version 1 has none
    truncation: Truncation | None = None

    def truncate(self, stamp: Stamp) -> None:
        """Take in a truncation that left the file with this stamp."""
        for extents in (self.writing, self.later):
            extents.remove(stamp.size_bytes, extents.end)
        self.stamp, self.mtime_ns = stamp, stamp.mtime_ns
        self.attempt = self.truncation = None


@dataclass
class Contents:
    origin: Origin | None = None
    entries: dict[int, Entry] = field(default_factory=dict)
    end: int = 0  # of the last whole record
    unread_bytes: int = 0  # beyond it, less the zeros at the end
    damaged: bool = False  # more follows than one record that was cut short

    @property
    def pending(self) -> dict[int, Entry]:
        return {number: entry for number, entry in self.entries.items() if entry.writing or entry.later}


def record(kind: int, number: int, *payload: bytes) -> bytes:
    body = b"".join((_HEAD.pack(sum(map(len, payload)), kind, number), *payload))
    return _CHECKSUM.pack(xxh3_64_intdigest(body)) + body


def metadata(status: os.stat_result) -> tuple[int, ...]:
    return status.st_nlink, status.st_mode, status.st_uid, status.st_gid


def header(origin: Origin) -> bytes:
    source = record(SOURCE, 0, _SOURCE.pack(origin.token, origin.root_inode), os.fsencode(origin.source))
    root = origin.root and record(ROOT, 0, _pack_short(origin.root.inode), origin.root.filesystem)
    return PREAMBLE + source + (root or b"")


def opening_records(number: int, entry: Entry) -> bytes:
    opening = record(FILE, number, _pack_stamp(entry.stamp), _pack_short(entry.identity), entry.path)
    if details := entry.details:
        opening += record(
            DETAILS, number, _DETAILS.pack(details.mount_id, *details.metadata), details.filesystem
        )
    return opening


def data_record(number: int, mtime_ns: int, extents: Iterable[tuple[int, bytes]]) -> bytes:
    extents = list(extents)
    ranges = [_RANGE.pack(offset, len(data)) for offset, data in extents]
    return record(DATA, number, _DATA.pack(mtime_ns, len(ranges)), *ranges, *(data for _, data in extents))


def begin_record(number: int, time_ns: int, least_size_bytes: int, most_size_bytes: int) -> bytes:
    return record(BEGIN, number, _BEGIN.pack(time_ns, least_size_bytes, most_size_bytes))


def progress_record(number: int, time_ns: int, written_to: int) -> bytes:
    return record(PROGRESS, number, _PROGRESS.pack(time_ns, written_to))


def truncate_record(number: int, truncation: Truncation) -> bytes:
    return record(TRUNCATE, number, _TRUNCATE.pack(*truncation))


def stamp_record(kind: int, number: int, stamp: Stamp) -> bytes:
    return record(kind, number, _pack_stamp(stamp))


def scan(descriptor: int) -> Contents:
    """Read records up to the first that is cut short or fails its checksum."""
    contents = Contents()
    size_bytes = os.fstat(descriptor).st_size
    preamble = os.pread(descriptor, len(PREAMBLE), 0)
    claimed_end = len(PREAMBLE)
    version = int.from_bytes(preamble[len(MAGIC) :], "little") if preamble.startswith(MAGIC) else 0
    if version > VERSION:
        raise DirprioError("the journal was written by a newer dirprio; recover it with that version")
    if version and len(preamble) == len(PREAMBLE):
        contents.end = len(PREAMBLE)
        while len(frame := os.pread(descriptor, _FRAME_BYTES, contents.end)) == _FRAME_BYTES:
            length, kind, number = _HEAD.unpack_from(frame, _CHECKSUM.size)
            claimed_end = contents.end + _FRAME_BYTES + length
            if claimed_end > size_bytes:
                break
            body = os.pread(descriptor, _HEAD.size + length, contents.end + _CHECKSUM.size)
            if _CHECKSUM.pack(xxh3_64_intdigest(body)) != frame[: _CHECKSUM.size]:
                break
            _apply(contents, kind, number, memoryview(body)[_HEAD.size :], contents.end + _FRAME_BYTES)
            contents.end = claimed_end
        else:
            claimed_end = size_bytes
    last = _end_before_zeros(descriptor, contents.end, size_bytes)
    contents.unread_bytes, contents.damaged = last - contents.end, last > claimed_end
    return contents


def read_extents(descriptor: int, extents: Extents[range]) -> Iterator[tuple[int, bytes]]:
    """The bytes behind places in the journal, in ascending order, adjoining ones joined."""
    for offset, places in extents.stretches(COPY_BYTES):
        yield offset, b"".join([os.pread(descriptor, len(place), place.start) for place in places])


def restate(descriptor: int, number: int, entry: Entry) -> Iterator[bytes]:
    """The fewest records that say what an entry's records said."""
    yield opening_records(number, entry)
    if entry.writing:
        yield data_record(number, entry.mtime_ns, read_extents(descriptor, entry.writing))
    if attempt := entry.attempt:
        yield begin_record(number, attempt.time_ns, attempt.least_size_bytes, attempt.most_size_bytes)
        yield progress_record(number, attempt.time_ns, attempt.written_to)
        if attempt.paused:
            yield stamp_record(PAUSE, number, entry.stamp)
    if entry.later:
        yield data_record(number, entry.mtime_ns, read_extents(descriptor, entry.later))
    if entry.truncation:
        yield truncate_record(number, entry.truncation)
    if entry.unlinking:
        yield record(UNLINK, number)


def _apply(contents: Contents, kind: int, number: int, payload: memoryview, payload_at: int) -> None:
    if kind == SOURCE:
        token, root_inode = _SOURCE.unpack_from(payload)
        contents.origin = Origin(token, root_inode, os.fsdecode(bytes(payload[_SOURCE.size :])))
    elif kind == ROOT and contents.origin:
        inode, filesystem = _unpack_short(payload)
        contents.origin = replace(contents.origin, root=DirectoryIdentity(filesystem, inode))
    elif kind == FILE:
        identity, path = _unpack_short(payload[_STAMP.size :])
        contents.entries[number] = Entry(path, identity, _unpack_stamp(payload))
    elif kind == DROP:
        contents.entries.pop(number, None)
    elif entry := contents.entries.get(number):
        _apply_to_entry(entry, kind, payload, payload_at)


def _apply_to_entry(entry: Entry, kind: int, payload: memoryview, payload_at: int) -> None:
    if kind == DATA:
        entry.mtime_ns, count = _DATA.unpack_from(payload)
        ranges_end = _DATA.size + count * _RANGE.size
        at = payload_at + ranges_end
        for offset, length in _RANGE.iter_unpack(payload[_DATA.size : ranges_end]):
            entry.later.put(offset, range(at, at + length))
            at += length
    elif kind == BEGIN:
        attempt = Attempt(*_BEGIN.unpack(payload))
        if entry.attempt:
            attempt.least_size_bytes = min(attempt.least_size_bytes, entry.attempt.least_size_bytes)
        entry.writing.update(entry.later)
        entry.later, entry.attempt, entry.truncation = Extents(), attempt, None
    elif kind == PROGRESS and entry.attempt:
        entry.attempt.time_ns, entry.attempt.written_to = _PROGRESS.unpack(payload)
    elif kind == PAUSE and entry.attempt:
        entry.stamp, entry.attempt.paused = _unpack_stamp(payload), True
    elif kind == RETIRE:
        entry.stamp, entry.writing, entry.attempt = _unpack_stamp(payload), Extents(), None
    elif kind == UNLINK:
        entry.unlinking = True
    elif kind == DETAILS:
        mount_id, *fields = _DETAILS.unpack_from(payload)
        entry.details = Details(bytes(payload[_DETAILS.size :]), mount_id, tuple(fields))
    elif kind == TRUNCATE:
        entry.truncation = Truncation(*_TRUNCATE.unpack(payload))
    elif kind == TRUNCATED:
        entry.truncate(_unpack_stamp(payload))


def _pack_short(value: bytes) -> bytes:
    return bytes([len(value)]) + value


def _unpack_short(payload: memoryview) -> tuple[bytes, bytes]:
    """The value behind a length byte, and the rest of the payload."""
    end = 1 + payload[0]
    return bytes(payload[1:end]), bytes(payload[end:])


def _pack_stamp(stamp: Stamp) -> bytes:
    return _STAMP.pack(
        stamp.size_bytes, *divmod(stamp.mtime_ns, SECOND_NS), *divmod(stamp.ctime_ns, SECOND_NS)
    )


def _unpack_stamp(payload: memoryview) -> Stamp:
    size_bytes, mtime, mtime_nsec, ctime, ctime_nsec = _STAMP.unpack_from(payload)
    return Stamp(size_bytes, mtime * SECOND_NS + mtime_nsec, ctime * SECOND_NS + ctime_nsec)


def _end_before_zeros(descriptor: int, start: int, end: int) -> int:
    while end > start:
        at = max(start, end - COPY_BYTES)
        if kept := len(os.pread(descriptor, end - at, at).rstrip(b"\0")):
            return at + kept
        end = at
    return start
