"""Changing files' contents: in the source first, and in the pools only once that has worked."""

import errno
import os
import stat
from collections.abc import Callable

from dirprio.cache.blocks import block_length, pieces
from dirprio.fs.coherence.opener import os_error
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import OPENED, RETIRED, UNLINKED, WRITTEN, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.lower_layers import LowerLayers
from dirprio.source import syscalls
from dirprio.source.descriptors import WRITE, Descriptor
from dirprio.source.source import Source

_FALLOC_FL_KEEP_SIZE = 1


class Writer:
    def __init__(self, source: Source, table: InodeTable, lower: LowerLayers, block_size_bytes: int) -> None:
        self._source = source
        self._table = table
        self._lower = lower
        self._coherence = lower.coherence
        self._opener = lower.coherence.opener
        self._block_size_bytes = block_size_bytes

    def write(
        self,
        node: Node,
        offset: int,
        data: bytes | memoryview,
        append: bool = False,
        through: Descriptor | None = None,
    ) -> int:
        """Write, and return how much the source took. `data` is not kept.

        `through` is what `check` gave when a delayed write was accepted.
        """
        written = 0

        def act(descriptor: Descriptor) -> None:
            nonlocal written
            written = self._source.write(descriptor, offset, data, append)

        def record(old_size_bytes: int) -> bool:
            if node.size_bytes != max(old_size_bytes, offset + written) or (
                append and offset != old_size_bytes
            ):
                return False
            self._fit_tail(node, old_size_bytes, offset)
            self._patch(node, offset, memoryview(data)[:written], old_size_bytes)
            return True

        self._change(node, act, record, (offset, len(data)), through)
        return written

    def truncate(self, node: Node, size_bytes: int) -> None:
        def record(old_size_bytes: int) -> bool:
            self._table.cache.discard_file(node, -(-size_bytes // self._block_size_bytes))
            self._fit_tail(node, min(old_size_bytes, size_bytes), size_bytes)
            return node.size_bytes == size_bytes

        self._change(node, lambda descriptor: os.ftruncate(descriptor.fd, size_bytes), record)

    def allocate(self, node: Node, mode: int, offset: int, length: int) -> None:
        def record(old_size_bytes: int) -> bool:
            if mode & ~_FALLOC_FL_KEEP_SIZE:  # it punched, zeroed or shifted
                self._table.cache.discard_file(node, offset // self._block_size_bytes)
            self._fit_tail(node, old_size_bytes, node.size_bytes)
            return True

        changed = (offset, node.size_bytes if mode & ~_FALLOC_FL_KEEP_SIZE else 0)
        self._change(
            node, lambda descriptor: syscalls.fallocate(descriptor.fd, mode, offset, length), record, changed
        )

    def sync(self, node: Node, data_only: bool = False, through: Descriptor | None = None) -> None:
        if through is not None:
            descriptor = through
        elif isinstance(node, Directory):
            reached = self._opener.directory(node)
            descriptor = Descriptor(os.open(reached.path, os.O_RDONLY))
        else:
            descriptor = self._source.descriptors.get(node, WRITE) or self._opener.reader(node)
        try:
            (os.fdatasync if data_only else os.fsync)(descriptor.fd)
            if number := self._source.descriptors.close_errors.pop(node, 0):
                raise os_error(number)
        except OSError:
            with self._table.node_lock(node), self._table.lock:
                self._coherence.invalidate(node)  # what the source took earlier may not be there after all
            raise

    def clear_set_id(self, node: Node) -> None:
        """Do what the source would have done had the unprivileged caller written to it."""
        mode = stat.S_IMODE(node.mode)
        cleared = mode & ~(stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0))
        if cleared != mode and os.geteuid() == 0:
            self._change(node, lambda descriptor: os.fchmod(descriptor.fd, cleared), lambda _: False)

    def check(self, node: Node) -> Descriptor:
        """Open a file for writing and see that it is still the source's."""
        with self._table.node_lock(node):
            descriptor = self._opener.writer(node)
            self._check(node, descriptor)
            with self._table.lock:
                node.flags |= WRITTEN | OPENED
            return descriptor

    def _check(self, node: Node, descriptor: Descriptor) -> os.stat_result:
        status = self._coherence.verify(node, descriptor)
        if (node.flags & RETIRED or not status.st_nlink) and not node.flags & UNLINKED:
            # Someone else replaced it, and the caller may have opened it since: the bytes would vanish.
            with self._table.lock:
                self._coherence.unlink_all_names(node)
            raise os_error(errno.ESTALE)
        return status

    def _change(
        self,
        node: Node,
        act: Callable[[Descriptor], None],
        record: Callable[[int], bool],
        changed: tuple[int, int] = (0, 0),
        through: Descriptor | None = None,
    ) -> None:
        """`act` on the source, then `record` (given the old size) in the pools; it may decline with False.

        `changed` is the offset and length of what may differ afterwards, besides the file's end.
        """
        table, coherence = self._table, self._coherence
        with table.node_lock(node):
            descriptor = through or self._opener.writer(node)
            before = coherence.verify(node, descriptor) if through else self._check(node, descriptor)
            old_attrs = node.attrs
            with table.lock:
                node.version += 1
                node.flags |= WRITTEN | OPENED
            after = None
            try:
                act(descriptor)
                after = os.fstat(descriptor.fd)
            finally:
                with table.lock:
                    node.version += 1
                    node.modified_in = coherence.watcher.next_batch
                    if node.xattrs:
                        node.xattrs = None  # a write removes file capabilities
                    if after is None:
                        node.expires = 0.0
                        table.drop_blocks(node)
                        self._lower.forget(node)
                    else:
                        node.attrs = attributes.pack(after, node.inode)
                        self._lower.note_change(node, old_attrs, *changed)
                        if not record(before.st_size) or after.st_mode != before.st_mode:
                            coherence.invalidate(node)
                    table.balance()

    def _fit_tail(self, node: Node, kept_bytes: int, limit: int) -> None:
        """After a change of size, cut the block in which the old contents end, or fill it with zeros."""
        index, kept = divmod(kept_bytes, self._block_size_bytes)
        block = node.blocks.get(index) if node.blocks else None
        if block is None or limit < kept_bytes:
            return
        length = block_length(index, limit, self._block_size_bytes)
        if length != block.size_bytes:
            self._table.cache.put(node, index, length, block.data[:kept].ljust(length, b"\0"))

    def _patch(self, node: Node, offset: int, data: memoryview, old_size_bytes: int) -> None:
        """Update the resident blocks that a write touched, and admit those that it filled."""
        cache = self._table.cache
        if node.account.bypass:
            return
        taken = 0
        for index, start, end in pieces(offset, len(data), self._block_size_bytes):
            piece = data[taken : taken + end - start]
            taken += end - start
            if start == 0 and end >= block_length(index, old_size_bytes, self._block_size_bytes):
                cache.put(node, index, end, bytes(piece))
            elif node.blocks and (block := node.blocks.get(index)) is not None:
                old = memoryview(block.data)
                new = b"".join((old[:start], piece, old[end:]))
                cache.put(node, index, len(new), new)
