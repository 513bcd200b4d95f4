"""The disk tier's data file: which of its pages are free, and checked reads and writes of blocks.

A block takes whole pages, adjoining or not, so the file never outgrows the tier and needs no
compaction. Its location says where they are and what they must hash to; docs/formats.md has the layout.
"""

import contextlib
import errno
import os
import struct
from collections.abc import Iterable, Iterator

from xxhash import xxh3_64_intdigest

PAGE_BYTES = 4096
MAX_PAGES = 1 << 32
MAX_BUFFERS = 1024  # IOV_MAX

Span = tuple[int, int]  # (first page, pages)

_HEAD = struct.Struct("<QI")  # checksum, length
_SPAN = struct.Struct("<II")
_VOLUME_BYTES = 17  # "@" and 16 hex digits
_ZEROS = memoryview(bytes(PAGE_BYTES))


def pages_for(length: int) -> int:
    return -(-length // PAGE_BYTES)


def _checksum(identity: bytes, block_index: int, data: bytes) -> int:
    """Seeded with whose block it is, so that another block's intact bytes do not pass."""
    return xxh3_64_intdigest(data, xxh3_64_intdigest(_without_volume(identity), block_index))


def _without_volume(identity: bytes) -> bytes:
    """Version 1 named no volume, and its checksums stay good."""
    return identity[_VOLUME_BYTES:] if identity.startswith(b"@") else identity


def relocate(descriptor: int, old: bytes, new: bytes, block_index: int, location: bytes) -> bytes:
    """A block's location once its file has a new identity. A damaged block stays damaged."""
    if _without_volume(old) != _without_volume(new):
        with contextlib.suppress(OSError, struct.error):
            return locate(
                new, block_index, read_block(descriptor, old, block_index, location), spans_of(location)
            )
    return location


def locate(identity: bytes, block_index: int, data: bytes, spans: list[Span]) -> bytes:
    head = _HEAD.pack(_checksum(identity, block_index, data), len(data))
    return head + b"".join([_SPAN.pack(*span) for span in spans])


def spans_of(location: bytes) -> list[Span]:
    return list(_SPAN.iter_unpack(location[_HEAD.size :]))


def read_block(descriptor: int, identity: bytes, block_index: int, location: bytes) -> bytes:
    checksum, left = _HEAD.unpack_from(location)
    parts = []
    for page, pages in spans_of(location):
        parts.append(os.pread(descriptor, min(left, pages * PAGE_BYTES), page * PAGE_BYTES))
        left -= len(parts[-1])
    data = b"".join(parts)
    if _checksum(identity, block_index, data) != checksum:
        raise OSError(errno.EBADMSG, "a block failed its checksum")
    return data


def write_blocks(descriptor: int, blocks: Iterable[tuple[bytes, list[Span]]]) -> None:
    """Write blocks to their pages, with one call for each stretch of adjoining pages."""
    buffers: list[memoryview] = []
    start = end = 0

    def write() -> None:
        if buffers and os.pwritev(descriptor, buffers, start) != end - start:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    for offset, part in sorted(_parts(blocks), key=lambda each: each[0]):
        if offset != end or len(buffers) == MAX_BUFFERS:
            write()
            buffers, start, end = [], offset, offset
        buffers.append(part)
        end += len(part)
    write()


def _parts(blocks: Iterable[tuple[bytes, list[Span]]]) -> Iterator[tuple[int, memoryview]]:
    for data, spans in blocks:
        rest = memoryview(data)
        for page, pages in spans:
            part, rest = rest[: pages * PAGE_BYTES], rest[pages * PAGE_BYTES :]
            yield page * PAGE_BYTES, part
            if padding := -len(part) % PAGE_BYTES:  # a whole page is written without being read first
                yield page * PAGE_BYTES + len(part), _ZEROS[:padding]


class FreePages:
    """The holes in the data file. It grows only when there are none. Not thread-safe."""

    def __init__(self, taken: Iterable[Span] = ()) -> None:
        self.end = 0
        self._end_of: dict[int, int] = {}
        self._start_of: dict[int, int] = {}
        for page, pages in sorted(taken):
            if page < self.end:
                raise ValueError("two blocks claim one page")
            if page > self.end:
                self._add(self.end, page)
            self.end = page + pages

    def take(self, pages: int) -> list[Span]:
        spans = []
        while pages and self._end_of:
            start, end = self._end_of.popitem()
            del self._start_of[end]
            if end - start > pages:
                self._add(start + pages, end)
                end = start + pages
            spans.append((start, end - start))
            pages -= end - start
        if pages:
            spans.append((self.end, pages))
            self.end += pages
        return spans

    def give_back(self, spans: list[Span]) -> None:
        for start, pages in spans:
            end = start + pages
            if start in self._start_of:
                start = self._start_of.pop(start)
                del self._end_of[start]
            if end in self._end_of:
                end = self._end_of.pop(end)
                del self._start_of[end]
            self._add(start, end)

    def _add(self, start: int, end: int) -> None:
        self._end_of[start] = end
        self._start_of[end] = start
