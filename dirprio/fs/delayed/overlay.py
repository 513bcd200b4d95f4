"""Showing delayed writes on top of what the source has.

The overlay is always taken first. Data leaves it only after reaching what lies beneath, so a look in
that order misses nothing.
"""

import errno
import os
from collections.abc import Callable

from dirprio.errors import os_error
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.blocks import Pieces
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.reading import Reader
from dirprio.source.source import Cost
from dirprio.source.stamp import SECOND_NS
from dirprio.storage.writeback.write_back import Overlay, WriteBack

_SECTOR_BYTES, _SECTORS_PER_PAGE = 512, 8
_PAGE_BYTES = _SECTOR_BYTES * _SECTORS_PER_PAGE


def overlaid_attributes(packed: bytes, overlay: Overlay) -> bytes:
    attrs = attributes.unpack(packed)
    size_bytes = max(attrs.size_bytes, overlay.end)
    # With no blocks, tar and cp would take the file for one hole.
    blocks = -(-min(size_bytes, attrs.blocks * _SECTOR_BYTES + overlay.size_bytes) // _SECTOR_BYTES)
    mtime, mtime_nsec = divmod(overlay.mtime_ns, SECOND_NS)
    ctime, ctime_nsec = divmod(max(overlay.mtime_ns, attrs.ctime_ns), SECOND_NS)
    return attrs._replace(
        size_bytes=size_bytes,
        blocks=max(attrs.blocks, blocks + -blocks % _SECTORS_PER_PAGE),
        mtime=mtime,
        mtime_nsec=mtime_nsec,
        ctime=ctime,
        ctime_nsec=ctime_nsec,
    ).packed()


def overlaid_seek(
    offset: int,
    whence: int,
    size_bytes: int,
    next_dirty: Callable[[int], range | None],
    seek_beneath: Callable[[int, int], int],
) -> int:
    """SEEK_DATA or SEEK_HOLE in a dirty file. As in the source, a page with any data in it is all data."""

    def dirty_pages(start: int) -> range:
        extent = next_dirty(start - start % _PAGE_BYTES)
        if extent is None:
            return range(size_bytes, size_bytes)
        return range(extent.start - extent.start % _PAGE_BYTES, extent.stop + -extent.stop % _PAGE_BYTES)

    def beneath(start: int, past_its_end: int) -> int:
        try:
            return seek_beneath(start, whence)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return past_its_end

    if not 0 <= offset < size_bytes:
        raise os_error(errno.ENXIO)
    if whence == os.SEEK_DATA:
        found = min(max(offset, dirty_pages(offset).start), beneath(offset, size_bytes))
        if found >= size_bytes:
            raise os_error(errno.ENXIO)
        return found
    while offset < size_bytes:
        dirty = dirty_pages(offset)
        end_of_data = dirty.stop if offset in dirty else beneath(offset, offset)
        if end_of_data == offset:
            return offset
        offset = end_of_data
    return size_bytes


class OverlayReader:
    """A `Reader` that also sees dirty data, and does not look beneath it."""

    def __init__(self, reader: Reader, coherence: Coherence, write_back: WriteBack) -> None:
        self._reader = reader
        self._coherence = coherence
        self._write_back = write_back

    def cached_read(self, node: Node, offset: int, length: int) -> Pieces | None:
        truncations = self._write_back.truncations
        overlay = self._write_back.overlay(node, offset, length)
        if overlay is None:
            return self._reader.cached_read(node, offset, length)
        if overlay.truncating or not node.is_valid:
            return None
        hidden = _covers(overlay, offset, min(offset + length, node.size_bytes))
        beneath = [] if hidden else self._reader.cached_read(node, offset, length)
        if beneath is None or truncations != self._write_back.truncations:
            return None
        return _merge(overlay, beneath, offset, length)

    def read(self, node: Node, offset: int, length: int, cost: Cost) -> Pieces:
        """An overlay from before a truncation would pad what is left with zeros, so then it starts again."""
        while True:
            truncations = self._write_back.truncations
            overlay = self._write_back.overlay(node, offset, length)
            if overlay is None:
                return self._reader.read(node, offset, length, cost)
            if overlay.truncating:
                self._write_back.await_truncation(node)
                continue
            self._coherence.revalidate(node)
            hidden = _covers(overlay, offset, min(offset + length, node.size_bytes))
            beneath = [] if hidden else self._reader.read(node, offset, length, cost)
            if truncations == self._write_back.truncations:
                return _merge(overlay, beneath, offset, length)


def _covers(overlay: Overlay, start: int, end: int) -> bool:
    for offset, data in sorted(overlay.parts, key=lambda part: part[0]):
        if offset > start:
            break
        start = max(start, offset + len(data))
    return start >= end


def _merge(overlay: Overlay, beneath: Pieces, offset: int, length: int) -> Pieces:
    buffer = bytearray().join(beneath)
    buffer += bytes(max(0, min(length, overlay.end - offset) - len(buffer)))
    for start, data in overlay.parts:
        buffer[start - offset : start - offset + len(data)] = data
    return [memoryview(buffer)] if buffer else []
