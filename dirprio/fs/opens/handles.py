"""Programs' open files, on a mount that follows opens.

An open for writing is one open in the source, and its close is the source's. An open for reading is only
counted, so that reading what is cached asks nothing of the source.
"""

import errno
import itertools
import logging
import os
import threading
import time
from contextlib import suppress

from dirprio.errors import os_error
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.file_data import FileData
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.inodes.record import NodeRecord
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.opens.locks import Locks
from dirprio.fs.opens.open_file import SOURCE_OPEN_FLAGS, OpenFile
from dirprio.fs.writing import Writer
from dirprio.source import credentials
from dirprio.source.descriptors import READ, Descriptor, DescriptorCache

log = logging.getLogger(__name__)

OPENED_TO_RUN = 0x20  # the kernel's FMODE_EXEC
_LONG_OPEN_SECONDS = 0.25


class Opens:
    def __init__(
        self, descriptors: DescriptorCache, table: InodeTable, opener: Opener, coherence: Coherence,
        writer: Writer, data: FileData, locks: Locks, record: NodeRecord, guards_exec: bool,
    ) -> None:  # fmt: skip
        self.by_handle: dict[int, OpenFile] = {}
        self.handles = itertools.count(1)
        self._descriptors = descriptors
        self._table = table
        self._opener = opener
        self._coherence = coherence
        self._writer = writer
        self._data = data
        self._locks = locks
        self._record = record
        self._guards_exec = guards_exec
        self._released: dict[int, OpenFile] = {}  # by the kernel, but not yet closed in the source
        self._unanchored: dict[int, OpenFile] = {}  # open for reading, with no descriptor in the source
        self._any_unanchored = threading.Event()
        threading.Thread(target=self._anchor_long_opens, name="long-opens", daemon=True).start()

    def cached_open(self, node: Node, flags: int, unchecked: bool = False) -> OpenFile | None:
        """Open a file for reading if that needs nothing from the source. `unchecked` waives close-to-open."""
        if flags & (os.O_ACCMODE | os.O_TRUNC) or (self._coherence.checks_at_open(node) and not unchecked):
            return None
        if node.parent is None or (self._guards_exec and flags & OPENED_TO_RUN):
            return None
        opened = self._add(node, flags, None)
        if node.is_valid:  # checked last: whoever finds a change expires the node, then looks for opens
            return opened
        self._remove(opened)
        return None

    def open(self, node: Node, flags: int, clear_set_id: bool = False) -> OpenFile:
        """ESTALE has the kernel look the name up again, if it leads to another file by now."""
        self.finish_releases(node)
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            return self._open_writable(node, flags, clear_set_id)
        with self._table.node_lock(node):
            if self._coherence.checks_at_open(node):
                self._coherence.check_at_open(node)
            else:
                self._coherence.revalidate(node)
            if self._table.was_replaced(node):
                raise os_error(errno.ESTALE)
            if self._guards_exec and flags & OPENED_TO_RUN:
                reached = self._opener.any(node)
                if os.fstatvfs(reached.fd).f_flag & os.ST_NOEXEC:
                    raise os_error(errno.EACCES)
            return self._add(node, flags, None)

    def adopt(self, node: Node, flags: int, descriptor: Descriptor) -> OpenFile:
        """The open through which a file was just created."""
        if not flags & os.O_ACCMODE:
            self._descriptors.add(node, READ, descriptor)
            return self._add(node, flags, None)
        self._table.begin_stream(node)
        return self._add(node, flags, descriptor)

    def register(self, opened: OpenFile) -> None:
        self._table.hold(opened.node)
        self._descriptors.note_open(opened.node, opened.descriptor)
        self._record.note_open(opened.handle, opened.node, opened.flags, opened.credentials)
        self.by_handle[opened.handle] = opened
        if opened.descriptor is None:
            self._want_anchor(opened)

    def has_work_at_close(self, opened: OpenFile) -> bool:
        return opened.descriptor is not None or opened.is_cut_off or self._locks.has_any(opened.node)

    def flush(self, opened: OpenFile, lock_owner: int) -> None:
        """A program has closed one of an open file's descriptors. Raises what the source's close does."""
        try:
            if opened.is_cut_off:
                raise os_error(errno.EIO)
            if opened.descriptor is not None:
                self._data.flush(opened.node, opened.descriptor)
        finally:
            self._locks.release_owner(opened, lock_owner)

    def begin_release(self, opened: OpenFile) -> bool:
        """The last close. It does not block; if it returns False, `finish_releases` must follow.

        The kernel does not wait for a release, so later requests that it would affect finish it first.
        """
        if opened.is_released:
            return opened.handle not in self._released
        opened.is_released = True
        if self.has_work_at_close(opened):
            self._released[opened.handle] = opened
            return False
        self._remove(opened)
        return True

    def finish_releases(self, node: Node) -> None:
        for opened in list(self._released.values()):
            if opened.node is node:
                with opened.closing:
                    if opened.handle in self._released:
                        try:
                            self._close(opened)
                        finally:
                            del self._released[opened.handle]

    def _open_writable(self, node: Node, flags: int, clear_set_id: bool) -> OpenFile:
        truncating = bool(flags & os.O_TRUNC)
        if not flags & os.O_ACCMODE:  # Linux empties a file even if it is opened only for reading
            flags |= os.O_RDWR
        if truncating and clear_set_id:
            self._writer.clear_set_id(node)
        with self._data.opening(node, truncating), self._table.node_lock(node):
            return self._add(node, flags, self._writer.open(node, flags & SOURCE_OPEN_FLAGS))

    def _add(self, node: Node, flags: int, descriptor: Descriptor | None) -> OpenFile:
        opened = OpenFile(next(self.handles), node, flags, descriptor, credentials.current())
        self.register(opened)
        return opened

    def _want_anchor(self, opened: OpenFile) -> None:
        if opened.node.is_trusted_for_good:  # the user has said that nobody else changes it
            return
        if not opened.node.volume.kind.close_to_open:  # NFS does not keep a deleted file for other machines
            self._unanchored[opened.handle] = opened
            if not self._any_unanchored.is_set():
                self._any_unanchored.set()

    def _remove(self, opened: OpenFile) -> None:
        del self.by_handle[opened.handle]
        self._record.note_close(opened.handle)
        self._unanchored.pop(opened.handle, None)
        self._descriptors.note_close(opened.node, opened.descriptor)
        self._table.release(opened.node)

    def _close(self, opened: OpenFile) -> None:
        try:
            with credentials.acting_as(opened.credentials):
                if opened.descriptor is not None:
                    self._data.release(opened.node, opened.descriptor)
        except OSError as error:  # nobody waits for a release, so the file's next fsync or close reports it
            log.error("the source failed to store a file when it was closed: %s", error.strerror)
            self._descriptors.close_errors[opened.node] = error.errno or errno.EIO
        finally:
            self._locks.release_open(opened)
            self._remove(opened)
            opened.descriptor = None
        if self._descriptors.is_open(opened.node):  # its writes took the readers' descriptor away
            for other in list(self.by_handle.values()):
                if other.node is opened.node and other.descriptor is None:
                    self._want_anchor(other)

    def _anchor_long_opens(self) -> None:
        """Open in the source what stays open here, so that it outlasts a replacement and an edit is told."""
        while self._any_unanchored.wait():
            self._any_unanchored.clear()
            waiting = list(self._unanchored)
            time.sleep(_LONG_OPEN_SECONDS)
            for handle in waiting:
                opened = self._unanchored.pop(handle, None)
                if opened is not None and handle in self.by_handle and self._table.hold(opened.node):
                    with suppress(OSError), credentials.acting_as(opened.credentials):
                        if not self._descriptors.has_writer(opened.node):
                            self._opener.reader(opened.node)
                    self._table.release(opened.node)
