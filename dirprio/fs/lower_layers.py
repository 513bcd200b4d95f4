"""What lies beneath the pools: the disk tier, then read-ahead, then the source.

The tier's and read-ahead's locks may be taken under the table's, and never the other way round.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dirprio.cache.blocks import block_span
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.options import MountOptions
from dirprio.source.descriptors import Descriptor
from dirprio.source.read_ahead import ReadAhead
from dirprio.source.source import Cost, Source
from dirprio.source.stamp import Stamp, file_identity

if TYPE_CHECKING:  # a mount without a tier does not load SQLite
    from dirprio.storage.tier.disk_tier import DiskTier


def lasting_identity(node: Node) -> bytes:
    """Empty where the source has none to give."""
    if node.volume.stable_inodes and node.generation:
        return file_identity(node.inode ^ node.volume.inode_mask, node.generation)
    return b""


def _tier_identity(node: Node, path: bytes | None) -> bytes:
    return lasting_identity(node) or (b"" if path is None else b"/" + path)


def _stamp(packed: bytes) -> Stamp:
    attrs = attributes.unpack(packed)
    return Stamp(attrs.size_bytes, attrs.mtime_ns, attrs.ctime_ns)


class LowerLayers:
    def __init__(
        self, source: Source, table: InodeTable, options: MountOptions, tier: "DiskTier | None"
    ) -> None:
        self.tier = tier
        self.read_ahead = ReadAhead(options.read_ahead_bytes) if options.read_ahead_bytes else None
        if tier is None:
            self.coherence = Coherence(source, table, options.revalidate_seconds)
        else:
            self.coherence = _TierCoherence(source, table, options.revalidate_seconds, self, tier)
        self._source = source
        self._block_size_bytes = options.block_size_bytes

    def blocks(self, node: Node, attrs: bytes, run: range, cost: Cost) -> list[bytes]:
        """A stretch of blocks of the file that `attrs` describe. They are short if it has shrunk."""
        size_bytes, step = attributes.SIZE.unpack_from(attrs)[0], self._block_size_bytes

        def fetch(run: range) -> list[bytes]:
            offset = run.start * step
            data = self.read(node, offset, min(run.stop * step, size_bytes) - offset, size_bytes, cost)
            return [data[at : at + step] for at in range(0, len(run) * step, step)]

        if self.tier is None or (path := node.path()) is None:
            return fetch(run)
        return self.tier.read(_tier_identity(node, path), _stamp(attrs), path, node.account.rule, run, fetch)

    def read(self, node: Node, offset: int, length: int, size_bytes: int | None, cost: Cost) -> bytes:
        """A range of the source's file; through read-ahead if the file's size is given."""
        version = node.version
        descriptor = self.coherence.opener.reader(node)
        priority = node.account.level > 0
        if self.read_ahead is None or size_bytes is None or length == size_bytes or version % 2:
            data = self._source.read(descriptor, offset, length, priority, cost)
        else:
            started_ns = time.monotonic_ns()
            data = self.read_ahead.read(
                (node, version),
                offset,
                length,
                size_bytes,
                lambda offset, length: self._source.read(descriptor, offset, length, priority, Cost()),
                lambda start, end: self._missing_until(node, start, end),
            )
            cost.source_ns += time.monotonic_ns() - started_ns
        cost.source_bytes += len(data)
        return data

    def note_change(self, node: Node, old_attrs: bytes, offset: int = 0, length: int = 0) -> None:
        """Our own change, to this range and perhaps the size, set its attributes. Needs the node lock."""
        if self.tier is not None and not isinstance(node, Directory):
            changed = block_span(offset, length, self._block_size_bytes)
            self.tier.revise(
                _tier_identity(node, node.path()), _stamp(old_attrs), _stamp(node.attrs), changed
            )

    def forget(self, node: Node) -> None:
        if self.tier is not None and not isinstance(node, Directory):
            self.tier.forget(_tier_identity(node, node.path()))

    @contextmanager
    def moving(self, *nodes: Node | None) -> Iterator[None]:
        """Around an operation that takes names from nodes, so that the tier follows."""
        tier = self.tier
        if tier is None:
            yield
            return
        before = [(node, path) for node in nodes if node is not None and (path := node.path()) is not None]
        # What is known by path must go, or the next file there could pass for it.
        by_path = [(node, path) for node, path in before if not lasting_identity(node)]
        _forget_paths(tier, by_path)
        yield
        _forget_paths(tier, by_path)
        moves = []
        for node, old_path in before:
            path = node.path()
            if isinstance(node, Directory):
                moves += [] if path is None else [(old_path, path)]
            elif path is not None:
                tier.place(lasting_identity(node), path, node.account.rule)
            elif not node.link_count:
                tier.forget(lasting_identity(node))
        if moves:
            tier.moved(*moves)

    def close(self) -> None:
        if self.read_ahead is not None:
            self.read_ahead.close()
        if self.tier is not None:
            self.tier.close()

    def _missing_until(self, node: Node, start: int, end: int) -> int:
        span, resident = block_span(start, end - start, self._block_size_bytes), node.blocks or ()
        stop = next((index for index in span if index in resident), span.stop)
        if self.tier is not None:
            stop = self.tier.missing_until(_tier_identity(node, node.path()), range(span.start, stop))
        return max(start, min(end, stop * self._block_size_bytes))


def _forget_paths(tier: "DiskTier", named: list[tuple[Node, bytes]]) -> None:
    for node, path in named:
        if isinstance(node, Directory):
            tier.forget_below(path)
        else:
            tier.forget(_tier_identity(node, path))


class _TierCoherence(Coherence):
    """Tells the tier too, which would take our own chmod for someone's write, or miss a real one."""

    def __init__(
        self,
        source: Source,
        table: InodeTable,
        revalidate_seconds: float | None,
        lower: LowerLayers,
        tier: "DiskTier",
    ) -> None:
        super().__init__(source, table, revalidate_seconds)
        self._lower = lower
        self._tier = tier

    def adopt(self, node: Node, descriptor: Descriptor, times_set: bool = False) -> None:
        old_attrs = node.attrs
        super().adopt(node, descriptor, times_set)
        self._lower.note_change(node, old_attrs)

    def invalidate(self, node: Node) -> None:
        identity = _tier_identity(node, node.path())  # the node may not outlive its blocks
        super().invalidate(node)
        self._tier.forget(identity)

    def unname(self, directory: Directory, name: bytes) -> None:
        node = directory.children.get(name)
        identity = b"" if node is None else _tier_identity(node, node.path())
        super().unname(directory, name)
        if node is not None and node.parent is None:
            self._tier.forget(identity)
