"""Showing delayed writes on top of what the source has.

The overlay is always taken first. Data leaves it only after reaching what lies beneath, so a look in
that order misses nothing.
"""

from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.blocks import Pieces
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.reading import Reader
from dirprio.source.source import Cost
from dirprio.source.stamp import SECOND_NS
from dirprio.storage.writeback.write_back import Overlay, WriteBack

_SECTOR_BYTES, _SECTORS_PER_PAGE = 512, 8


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


class OverlayReader:
    """A `Reader` that also sees dirty data, and does not look beneath it."""

    def __init__(self, reader: Reader, coherence: Coherence, write_back: WriteBack) -> None:
        self._reader = reader
        self._coherence = coherence
        self._write_back = write_back

    def cached_read(self, node: Node, offset: int, length: int) -> Pieces | None:
        overlay = self._write_back.overlay(node, offset, length)
        if overlay is None:
            return self._reader.cached_read(node, offset, length)
        if not node.is_valid:
            return None
        size_bytes = node.size_bytes
        hidden = _covers(overlay, offset, min(offset + length, size_bytes))
        beneath = [] if hidden else self._reader.cached_read(node, offset, length)
        return None if beneath is None else _merge(overlay, beneath, offset, length)

    def read(self, node: Node, offset: int, length: int, cost: Cost) -> Pieces:
        overlay = self._write_back.overlay(node, offset, length)
        if overlay is None:
            return self._reader.read(node, offset, length, cost)
        self._coherence.revalidate(node)
        hidden = _covers(overlay, offset, min(offset + length, node.size_bytes))
        return _merge(
            overlay, [] if hidden else self._reader.read(node, offset, length, cost), offset, length
        )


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
