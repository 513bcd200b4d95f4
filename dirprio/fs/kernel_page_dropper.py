"""While a mount is recorded, the kernel is made to drop file pages, so that reads reach the daemon.

Only the kernel's copies go. The pools keep theirs, so the source is read no more than before.
"""

import threading
import time
from collections.abc import Callable

from dirprio.fs.inodes.nodes import Node
from dirprio.fs.inodes.table import InodeTable

_IDLE_SECONDS = 0.05


class KernelPageDropper:
    """A file's pages go once its reader seems done with it. Any sooner, and it would read them twice.

    `is_exempt` names the files whose pages must stay.
    """

    def __init__(self, table: InodeTable, is_exempt: Callable[[Node], bool]) -> None:
        self._table, self._is_exempt = table, is_exempt
        self._lock = threading.Lock()  # guards the two below
        self._read_at: dict[Node, float] = {}
        self._read_to_end: dict[int, Node] = {}  # by the PID that did so last

    def drop_all(self) -> None:
        for node in self._table.known_files():
            self._drop(node)

    def note_read(self, node: Node, pid: int, end: int) -> None:
        with self._lock:
            finished = self._read_to_end.pop(pid, None)
            self._read_at[node] = time.monotonic()
            if end >= node.size_bytes:
                self._read_to_end[pid] = node
        if finished is not None and finished is not node:
            self._drop(finished)

    def drop_idle(self) -> None:
        with self._lock:
            idle = {node for node, at in self._read_at.items() if at < time.monotonic() - _IDLE_SECONDS}
            self._read_at = {node: at for node, at in self._read_at.items() if node not in idle}
            self._read_to_end = {pid: node for pid, node in self._read_to_end.items() if node not in idle}
        for node in idle:
            self._drop(node)

    def _drop(self, node: Node) -> None:
        if not self._is_exempt(node):
            self._table.invalidate_in_kernel(node)
