"""Changing files' contents: in the source first, and in the pools only once that has worked."""

import errno
import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from dirprio.errors import os_error
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.watcher import Watcher
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.blocks import Blocks, Update
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import ESTIMATED, RETIRED, STREAM, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.source import syscalls
from dirprio.source.descriptors import WRITE, Descriptor
from dirprio.source.source import Cost, Source

_FALLOC_FL_KEEP_SIZE = 1


@dataclass(slots=True)
class Changes:
    """What one setattr asks for."""

    size_bytes: int | None = None
    owner: tuple[int, int] | None = None  # -1 leaves the user or the group alone
    mode: int | None = None
    times: tuple[syscalls.Timespec, syscalls.Timespec] | None = None  # access, modification
    clear_set_id: bool = False


class Writer:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, blocks: Blocks, opener: Opener,
        coherence: Coherence, watcher: Watcher,
    ) -> None:  # fmt: skip
        self._source = source
        self._descriptors = source.descriptors
        self._table = table
        self._dentries = dentries
        self._blocks = blocks
        self._opener = opener
        self._coherence = coherence
        self._watcher = watcher

    def open(self, node: Node, flags: int) -> Descriptor:
        """A program's open for writing. Needs the node lock."""
        self._coherence.ask_server_for_names(node.parent)
        reached = self._opener.by_name(node)
        if self._table.was_replaced(node):
            raise os_error(errno.ESTALE)
        if not flags & os.O_TRUNC:
            descriptor = self._opener.reopen(node, flags, reached)
            self._check(node, descriptor)
            self._table.mark_written(node, opened=True)
            return descriptor
        opened: list[Descriptor] = []
        self._cut(node, 0, lambda _: opened.append(self._opener.reopen(node, flags, reached)), reached)
        self._table.begin_stream(node)
        return opened[0]

    def flush(self, node: Node, through: Descriptor) -> None:
        """A program's close. The source's error is raised, and then nothing that was written stays cached."""
        if not node.volume.kind.close_matters:
            return
        try:
            through.flush()
            if number := self._descriptors.close_errors.pop(node, 0):
                raise os_error(number)
        except OSError:
            self._distrust(node)
            raise
        finally:
            self._descriptors.release_reader(node)  # it may go on showing what was there before
        # A source that takes streams stamps them at close, and the kernel has cached our last fstat.
        is_restamped = node.volume.kind.may_only_stream and bool(node.flags & STREAM)
        if is_restamped or node.flags & ESTIMATED:
            with self._table.node_lock(node), suppress(OSError):
                if is_restamped:
                    syscalls.fetch_attributes(through.fd)
                self._table.renew(node, self._coherence.verify(node, through))

    def release(self, node: Node, through: Descriptor) -> None:
        """A program's last close. Mapped pages may have been written since its last flush."""
        self._table.end_stream(node)
        if through.unflushed:
            self.flush(node, through)

    def write(
        self,
        node: Node,
        offset: int,
        data: bytes | memoryview,
        append: bool = False,
        through: Descriptor | None = None,
        cost: Cost | None = None,
    ) -> int:
        """Write, and return how much the source took. `data` is not kept.

        `through` is the program's own open, or what `check` gave when a delayed write was accepted.
        """
        started_ns = 0 if cost is None else time.monotonic_ns()
        # NFS has no append: a client writes where it takes the end to be, and only when it flushes.
        shared_append = append and node.volume.kind.close_to_open
        if through is not None and through.opened_to_append and not append:
            through = None
        with self._table.node_lock(node):
            descriptor = through or self._opener.writer(node)
            estimate = False
            if through is None:
                self._check(node, descriptor)
            elif node.flags & STREAM and not shared_append and offset == node.size_bytes:
                estimate = True  # a stat would wait for the write to reach the server
            else:
                self._coherence.verify(node, descriptor)
            self._blocks.begin_change(node)
            try:
                if shared_append:
                    syscalls.fetch_attributes(descriptor.fd)
                written = self._source.write(descriptor, offset, data, append)
                if shared_append or node.volume.flush_each_write:
                    descriptor.flush()
                if estimate:
                    attrs = attributes.with_size(node.attrs, offset + written)
                    self._blocks.mark_estimated(node)
                else:
                    attrs = attributes.pack(os.fstat(descriptor.fd), node.inode)
            except BaseException:
                self._blocks.fail_change(node, self._watcher.next_batch)
                raise
            self._blocks.end_write(node, attrs, self._watcher.next_batch, offset, data[:written], append)
        if not offset:
            self._opener.keep_if_program(node, data)
        if cost is not None:
            cost.source_bytes, cost.source_ns = written, time.monotonic_ns() - started_ns
        return written

    def truncate(self, node: Node, size_bytes: int) -> None:
        by_name = None
        if node.volume.kind.close_matters and self._descriptors.get(node, WRITE) is None:
            by_name = self._opener.any(node)  # an open of our own would have a close that nobody sees
        self._cut(node, size_bytes, lambda descriptor: os.truncate(descriptor.target, size_bytes), by_name)

    def _cut(
        self, node: Node, size_bytes: int, act: Callable[[Descriptor], None], through: Descriptor | None
    ) -> None:
        def update(old_size_bytes: int) -> bool:
            self._blocks.apply_discard(node, -(-size_bytes // self._blocks.block_size_bytes))
            self._blocks.apply_resize(node, min(old_size_bytes, size_bytes), size_bytes)
            return node.size_bytes == size_bytes

        self._change(node, act, update, (size_bytes, 0), through)

    def allocate(self, node: Node, mode: int, offset: int, length: int) -> None:
        def update(old_size_bytes: int) -> bool:
            if mode & ~_FALLOC_FL_KEEP_SIZE:  # it punched, zeroed or shifted
                self._blocks.apply_discard(node, offset // self._blocks.block_size_bytes)
            self._blocks.apply_resize(node, old_size_bytes, node.size_bytes)
            return True

        changed = (offset, node.size_bytes if mode & ~_FALLOC_FL_KEEP_SIZE else 0)

        def attempt() -> None:
            self._change(
                node, lambda file: syscalls.fallocate(file.fd, mode, offset, length), update, changed
            )

        try:
            attempt()
        except OSError as error:
            if not self._source.made_space(error):
                raise
            attempt()

    def sync(self, node: Node, data_only: bool = False, through: Descriptor | None = None) -> None:
        if through is not None:
            descriptor = through
        elif isinstance(node, Directory):
            reached = self._opener.directory(node)
            descriptor = Descriptor(os.open(reached.path, os.O_RDONLY))
        else:
            descriptor = self._descriptors.peek(node, WRITE) or self._opener.reader(node)
        try:
            (os.fdatasync if data_only else os.fsync)(descriptor.fd)
            if number := self._descriptors.close_errors.pop(node, 0):
                raise os_error(number)
        except OSError:
            self._distrust(node)
            raise

    def set_attributes(self, node: Node, changes: Changes) -> None:
        if changes.size_bytes is not None:
            if changes.clear_set_id:
                self.clear_set_id(node)
            self.truncate(node, changes.size_bytes)
        if changes.owner is None and changes.mode is None and changes.times is None:
            return
        with self._table.node_lock(node):
            needs_copy_up = node.volume.copies_up and node.parent is None and node.is_file
            descriptor = self._opener.writer(node) if needs_copy_up else self._opener.any(node)
            self._coherence.verify(node, descriptor)
            self._table.mark_written(node)
            try:
                if changes.owner is not None:
                    os.chown(descriptor.target, *changes.owner)
                if changes.mode is not None:
                    os.chmod(descriptor.target, changes.mode & 0o7777)
                if changes.times is not None:
                    syscalls.set_times(descriptor.target, *changes.times)
            finally:
                if node.xattrs:  # a chmod rewrites the ACL, and a chown removes capabilities
                    self._table.record_xattrs(node, None)
                self._coherence.adopt(node, descriptor, times_set=changes.times is not None)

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
            self._table.mark_written(node, opened=True)
            return descriptor

    def _distrust(self, node: Node) -> None:
        """After a failed fsync or close: what the source took earlier may not be there after all."""
        with self._table.node_lock(node):
            self._table.invalidate(node)
            self._table.expire(node)

    def _check(self, node: Node, descriptor: Descriptor) -> os.stat_result:
        status = self._coherence.verify(node, descriptor)
        if (node.flags & RETIRED or not status.st_nlink) and not node.is_unlinked:
            # Someone else replaced it, and the caller may have opened it since: the bytes would vanish.
            self._dentries.unlink_all_names(node)
            raise os_error(errno.ESTALE)
        return status

    def _change(
        self,
        node: Node,
        act: Callable[[Descriptor], None],
        update: Update,
        changed: tuple[int, int] = (0, 0),
        through: Descriptor | None = None,
    ) -> None:
        """`act` on the source, then `update` the pools.

        `changed` is the offset and length of what may differ afterwards, besides the file's end.
        """
        with self._table.node_lock(node):
            descriptor = through or self._opener.writer(node)
            if through is None:
                self._check(node, descriptor)
            else:
                self._coherence.verify(node, descriptor)
            self._blocks.begin_change(node)
            try:
                act(descriptor)
                attrs = attributes.pack(os.fstat(descriptor.fd), node.inode)
            except BaseException:
                self._blocks.fail_change(node, self._watcher.next_batch)
                raise
            self._blocks.end_change(node, attrs, self._watcher.next_batch, changed, update)
