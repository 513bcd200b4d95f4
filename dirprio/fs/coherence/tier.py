"""Telling the disk tier of changes. Unaided, it would take our own chmod for a write, or miss a real one."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from dirprio.cache.blocks import block_span
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.source.stamp import Stamp, file_identity
from dirprio.source.volumes import Volumes

if TYPE_CHECKING:  # a mount without a tier does not load SQLite
    from dirprio.storage.tier.disk_tier import DiskTier


def lasting_identity(node: Node) -> bytes:
    """What names a file across a reboot; empty where the source has nothing that does."""
    if node.volume.has_generations and node.generation:
        return file_identity(node.inode ^ node.volume.inode_mask, node.generation)
    return b""


def tier_identity(node: Node, path: bytes | None) -> bytes:
    return node.volume.tier_prefix + (lasting_identity(node) or (b"" if path is None else b"/" + path))


def version_1_upgrade(volumes: Volumes) -> Callable[[bytes, bytes], bytes]:
    """Gives a file's identity from its path and the one that it had in version 1, which named no volume."""
    places = functools.cache(volumes.by_place)

    def upgrade(identity: bytes, path: bytes) -> bytes:
        place = max((each for each in places() if not each or path.startswith(each + b"/")), key=len)
        volume = places()[place]
        return volume.tier_prefix + (identity if volume.has_generations else b"/" + path)

    return upgrade


def stamp_of(packed: bytes) -> Stamp:
    attrs = attributes.unpack(packed)
    return Stamp(attrs.size_bytes, attrs.mtime_ns, attrs.ctime_ns)


class TierCoherence:
    def __init__(self, tier: "DiskTier", block_size_bytes: int) -> None:
        self._tier = tier
        self._block_size_bytes = block_size_bytes

    def note_own_change(self, node: Node, old_attrs: bytes, offset: int, length: int) -> None:
        """Our own change, to this range and perhaps the size, gave a node its present attributes."""
        if not isinstance(node, Directory):
            changed = block_span(offset, length, self._block_size_bytes)
            identity = tier_identity(node, node.path())
            self._tier.revise(identity, stamp_of(old_attrs), stamp_of(node.attrs), changed)

    def room_for(self, node: Node, span: range) -> tuple[int, int, int]:
        identity = tier_identity(node, node.path())
        return self._tier.room_for(identity, stamp_of(node.attrs), node.account.rule, span)

    def holds(self, node: Node, span: range = range(1)) -> bool:
        """Whether the tier has some blocks of a file; by default the first."""
        identity = tier_identity(node, node.path())
        return all(self._tier.missing_until(identity, range(index, index + 1)) == index for index in span)

    def forget(self, node: Node) -> None:
        if not isinstance(node, Directory):
            self._tier.forget(tier_identity(node, node.path()))

    @contextmanager
    def moving(self, outer: AbstractContextManager[None], *nodes: Node | None) -> Iterator[None]:
        """Around an operation that takes names from nodes, and within `outer`, so that the tier follows."""
        with outer, self._following(nodes):
            yield

    @contextmanager
    def _following(self, nodes: tuple[Node | None, ...]) -> Iterator[None]:
        tier = self._tier
        before = [(node, path) for node in nodes if node is not None and (path := node.path()) is not None]
        # What is known by path must go, or the next file there could pass for it.
        by_path = [(node, path) for node, path in before if not lasting_identity(node)]
        self._forget_paths(by_path)
        yield
        self._forget_paths(by_path)
        moves = []
        for node, old_path in before:
            path = node.path()
            if isinstance(node, Directory):
                moves += [] if path is None else [(old_path, path)]
            elif path is not None:
                tier.place(tier_identity(node, None), path, node.account.rule)
            elif not node.link_count:
                tier.forget(tier_identity(node, None))
        if moves:
            tier.moved(*moves)

    def _forget_paths(self, named: list[tuple[Node, bytes]]) -> None:
        for node, path in named:
            if isinstance(node, Directory):
                self._tier.forget_below(path)
            else:
                self._tier.forget(tier_identity(node, path))
