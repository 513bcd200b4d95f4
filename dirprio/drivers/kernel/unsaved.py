"""With --write-back: marking in the node record the files that would lose writes if the daemon died."""

import itertools
import threading
import time
from collections.abc import Container, Mapping

from dirprio.drivers.channel import Handler
from dirprio.drivers.protocol import NODE_ID, Header, Op, Reply, Request
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.inodes.record import DELAYED, UNSYNCED, NodeRecord

_SWEEP_SECONDS = 0.1


class UnsavedWrites:
    """A file is marked before its write is answered, and unmarked once it is fsynced or written out."""

    def __init__(
        self,
        record: NodeRecord,
        nodes: Mapping[int, Node],
        dirty: Container[object],
        slow: Mapping[int, Handler],
    ) -> None:
        self.slow: dict[int, Handler] = {Op.WRITE: self._write, Op.FSYNC: self._sync}
        self._record = record
        self._nodes = nodes
        self._dirty = dirty
        self._handle_write, self._handle_sync = slow[Op.WRITE], slow[Op.FSYNC]
        self._serial = itertools.count(1)
        self._lock = threading.Lock()  # guards the marks, here and in the record
        self._marked: dict[Node, int] = {}  # the serial number of the last write, or 0 if that is fsynced
        self._any_marked = threading.Event()
        threading.Thread(target=self._keep_sweeping, name="unsaved", daemon=True).start()

    def sweep(self) -> None:
        """Unmark the files that have been written out."""
        with self._lock:
            for node in [node for node in self._marked if node not in self._dirty]:
                del self._marked[node]
                self._record.mark(node, clear=UNSYNCED | DELAYED)
            if not self._marked:
                self._any_marked.clear()

    def _write(self, header: Header, request: Request) -> Reply:
        reply = self._handle_write(header, request)
        if (node := self._nodes[header[NODE_ID]]) in self._dirty:
            with self._lock:
                if not self._marked.get(node):
                    self._record.mark(node, add=UNSYNCED | DELAYED)
                    self._any_marked.set()
                self._marked[node] = next(self._serial)
        return reply

    def _sync(self, header: Header, request: Request) -> Reply:
        node = self._nodes[header[NODE_ID]]
        last_write = self._marked.get(node)
        reply = self._handle_sync(header, request)
        with self._lock:
            if last_write and reply == b"" and self._marked.get(node) == last_write:
                self._marked[node] = 0
                self._record.mark(node, clear=UNSYNCED)
        return reply

    def _keep_sweeping(self) -> None:
        while self._any_marked.wait():
            time.sleep(_SWEEP_SECONDS)
            self.sweep()
