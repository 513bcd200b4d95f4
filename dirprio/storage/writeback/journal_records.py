"""The journal's records: how each is encoded, and what a sequence of them leaves pending.

docs/formats.md describes the format.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from xxhash import xxh3_64_intdigest

from dirprio.errors import DirprioError
from dirprio.source.stamp import SECOND_NS, Stamp
from dirprio.storage.writeback.extents import Extents

VERSION = 1
MAGIC = b"dirprio journal\n"
PREAMBLE = MAGIC + struct.pack("<I", VERSION)
COPY_BYTES = 1 << 20

SOURCE, FILE, DATA, BEGIN, PROGRESS, PAUSE, RETIRE, UNLINK, DROP = range(1, 10)

_CHECKSUM = struct.Struct("<Q")
_HEAD = struct.Struct("<IBQ")  # the payload's length, the kind, the entry's number
_FRAME_BYTES = _CHECKSUM.size + _HEAD.size
_SOURCE = struct.Struct("<16sQ")
_STAMP = struct.Struct("<QqIqI")
_DATA = struct.Struct("<qI")
_RANGE = struct.Struct("<QI")
_BEGIN = struct.Struct("<qQQ")
_PROGRESS = struct.Struct("<qQ")


@dataclass(frozen=True)
class Origin:
    """Whose journal it is."""

    token: bytes
    root_inode: int
    source: str


@dataclass
class Attempt:
    """A write-out that began and is not known to be durable."""

    time_ns: int  # when it last said that it was about to change the source
    least_size_bytes: int
    most_size_bytes: int
    written_to: int = 0
    paused: bool = False  # it is changing the source no more, and left it with the entry's stamp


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


def header(origin: Origin) -> bytes:
    return PREAMBLE + record(
        SOURCE, 0, _SOURCE.pack(origin.token, origin.root_inode), os.fsencode(origin.source)
    )


def file_record(number: int, path: bytes, identity: bytes, stamp: Stamp) -> bytes:
    return record(FILE, number, _pack_stamp(stamp), bytes([len(identity)]), identity, path)


def data_record(number: int, mtime_ns: int, extents: Iterable[tuple[int, bytes]]) -> bytes:
    extents = list(extents)
    ranges = [_RANGE.pack(offset, len(data)) for offset, data in extents]
    return record(DATA, number, _DATA.pack(mtime_ns, len(ranges)), *ranges, *(data for _, data in extents))


def begin_record(number: int, time_ns: int, least_size_bytes: int, most_size_bytes: int) -> bytes:
    return record(BEGIN, number, _BEGIN.pack(time_ns, least_size_bytes, most_size_bytes))


def progress_record(number: int, time_ns: int, written_to: int) -> bytes:
    return record(PROGRESS, number, _PROGRESS.pack(time_ns, written_to))


def stamp_record(kind: int, number: int, stamp: Stamp) -> bytes:
    return record(kind, number, _pack_stamp(stamp))


def scan(descriptor: int) -> Contents:
    """Read records up to the first that is cut short or fails its checksum."""
    contents = Contents()
    size_bytes = os.fstat(descriptor).st_size
    preamble = os.pread(descriptor, len(PREAMBLE), 0)
    claimed_end = len(PREAMBLE)
    if preamble == PREAMBLE:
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
    elif preamble.startswith(MAGIC) and int.from_bytes(preamble[len(MAGIC) :], "little") > VERSION:
        raise DirprioError("the journal was written by a newer dirprio; recover it with that version")
    last = _end_before_zeros(descriptor, contents.end, size_bytes)
    contents.unread_bytes, contents.damaged = last - contents.end, last > claimed_end
    return contents


def read_extents(descriptor: int, extents: Extents[range]) -> Iterator[tuple[int, bytes]]:
    """The bytes behind places in the journal, in ascending order, adjoining ones joined."""
    for offset, places in extents.stretches(COPY_BYTES):
        yield offset, b"".join([os.pread(descriptor, len(place), place.start) for place in places])


def restate(descriptor: int, number: int, entry: Entry) -> Iterator[bytes]:
    """The fewest records that say what an entry's records said."""
    yield file_record(number, entry.path, entry.identity, entry.stamp)
    if entry.writing:
        yield data_record(number, entry.mtime_ns, read_extents(descriptor, entry.writing))
    if attempt := entry.attempt:
        yield begin_record(number, attempt.time_ns, attempt.least_size_bytes, attempt.most_size_bytes)
        yield progress_record(number, attempt.time_ns, attempt.written_to)
        if attempt.paused:
            yield stamp_record(PAUSE, number, entry.stamp)
    if entry.later:
        yield data_record(number, entry.mtime_ns, read_extents(descriptor, entry.later))
    if entry.unlinking:
        yield record(UNLINK, number)


def _apply(contents: Contents, kind: int, number: int, payload: memoryview, payload_at: int) -> None:
    if kind == SOURCE:
        token, root_inode = _SOURCE.unpack_from(payload)
        contents.origin = Origin(token, root_inode, os.fsdecode(bytes(payload[_SOURCE.size :])))
    elif kind == FILE:
        identity_at = _STAMP.size + 1
        path_at = identity_at + payload[_STAMP.size]
        path, identity = bytes(payload[path_at:]), bytes(payload[identity_at:path_at])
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
        entry.later, entry.attempt = Extents(), attempt
    elif kind == PROGRESS and entry.attempt:
        entry.attempt.time_ns, entry.attempt.written_to = _PROGRESS.unpack(payload)
    elif kind == PAUSE and entry.attempt:
        entry.stamp, entry.attempt.paused = _unpack_stamp(payload), True
    elif kind == RETIRE:
        entry.stamp, entry.writing, entry.attempt = _unpack_stamp(payload), Extents(), None
    elif kind == UNLINK:
        entry.unlinking = True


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
