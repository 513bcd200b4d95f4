"""What lies beneath the pools: the disk tier, then what was prefetched or read ahead, then the source."""

import time
from typing import TYPE_CHECKING

from dirprio.cache.blocks import block_span
from dirprio.fs.ahead.ahead import Ahead
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.tier import stamp_of, tier_identity
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import Node
from dirprio.source.read_ahead import ReadAhead
from dirprio.source.source import Cost, Source

if TYPE_CHECKING:  # a mount without a tier does not load SQLite
    from dirprio.storage.tier.disk_tier import DiskTier


class LowerLayers:
    def __init__(
        self, source: Source, opener: Opener, block_size_bytes: int, read_ahead: ReadAhead | None,
        tier: "DiskTier | None", ahead: Ahead,
    ) -> None:  # fmt: skip
        self.tier = tier
        self.read_ahead = read_ahead
        self._ahead = ahead
        self._source = source
        self._opener = opener
        self._block_size_bytes = block_size_bytes

    def blocks(self, node: Node, attrs: bytes, run: range, cost: Cost) -> list[bytes]:
        """A stretch of blocks of the file that `attrs` describe. They are short if it has shrunk."""
        size_bytes, step = attributes.SIZE.unpack_from(attrs)[0], self._block_size_bytes

        def read(offset: int, length: int) -> bytes:
            in_order = not (cost.is_warming and node.volume.remote)
            return self.read(node, offset, length, size_bytes if in_order else None, cost)

        def fetch(run: range) -> list[bytes]:
            offset = run.start * step
            length = min(run.stop * step, size_bytes) - offset
            if node.volume.remote or self._ahead.is_forced:
                data = self._ahead.read(node, offset, length, cost, read)
            else:
                data = read(offset, length)
            return [data[at : at + step] for at in range(0, len(run) * step, step)]

        if self.tier is None or (path := node.path()) is None:
            return fetch(run)
        identity, rule = tier_identity(node, path), node.account.rule
        return self.tier.read(identity, stamp_of(attrs), path, rule, run, fetch, not cost.is_warming)

    def peek(self, node: Node, offset: int, length: int) -> bytes | None:
        """A range, if the disk tier holds all of it. The tier's order stays as it was."""
        if self.tier is None or (path := node.path()) is None:
            return None
        version, stamp, step = node.version, stamp_of(node.attrs), self._block_size_bytes
        span = block_span(offset, min(length, stamp.size_bytes - offset), step)
        blocks = self.tier.peek(tier_identity(node, path), stamp, span)
        if not blocks or node.version != version or version % 2:
            return None
        return b"".join(blocks)[offset % step :][:length]

    def read(self, node: Node, offset: int, length: int, size_bytes: int | None, cost: Cost) -> bytes:
        """A range of the source's file; through read-ahead if the file's size is given."""
        version = node.version
        descriptor = self._opener.reader(node)
        priority = node.account.level > 0
        if self.read_ahead is None or size_bytes is None or length == size_bytes or version % 2:
            data = self._source.read(node.volume, descriptor, offset, length, priority, cost)
        else:
            started_ns = time.monotonic_ns()
            data = self.read_ahead.read(
                (node, version),
                offset,
                length,
                size_bytes,
                lambda offset, length: self._source.read(
                    node.volume, descriptor, offset, length, priority, Cost()
                ),
                lambda start, end: self._missing_until(node, start, end),
            )
            cost.source_ns += time.monotonic_ns() - started_ns
        cost.source_bytes += len(data)
        return data

    def close(self) -> None:
        if self.read_ahead is not None:
            self.read_ahead.close()
        if self.tier is not None:
            self.tier.close()

    def _missing_until(self, node: Node, start: int, end: int) -> int:
        span, resident = block_span(start, end - start, self._block_size_bytes), node.blocks or ()
        stop = next((index for index in span if index in resident), span.stop)
        if self.tier is not None:
            stop = self.tier.missing_until(tier_identity(node, node.path()), range(span.start, stop))
        return max(start, min(end, stop * self._block_size_bytes))
