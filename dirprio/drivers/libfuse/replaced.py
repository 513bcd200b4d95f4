"""Keeping a file in reach for those who looked it up just before it was unlinked or renamed over.

libfuse forgets such a file at once unless it is open, so their opens would fail, even with O_CREAT or when
the name was never absent. Opening it for them, until the kernel forgets it too, keeps it under a hidden name.
"""

import os
import stat
import threading
import time
from collections import deque
from collections.abc import Callable

from dirprio.drivers import protocol as fuse
from dirprio.drivers.protocol import Header, Op, Reply, Request
from dirprio.fs.inodes.attributes import MODE

_KEEP_SECONDS = 1.0  # at most: the kernel never forgets a file that it did not know of
_MOST_LOST = 4096


class ReplacedFiles:
    def __init__(self, ask: Callable[[Header, Request], Reply]) -> None:
        self._ask_libfuse = ask
        self._handles: dict[
            int, tuple[int, Header]
        ] = {}  # by libfuse's node id, with the request behind each
        self.lost: deque[int] = deque(maxlen=_MOST_LOST)  # the node ids that could not be kept, or no longer
        self._closing = threading.RLock()
        self._any_kept = threading.Event()
        threading.Thread(target=self._close_old, name="replaced", daemon=True).start()

    def keep(self, header: Header, directory_id: int, name: bytes) -> None:
        entry = self._ask(header, Op.LOOKUP, directory_id, name + b"\0")
        if not entry or not (node_id := fuse.NUMBER.unpack_from(entry)[0]):
            return
        is_file = stat.S_ISREG(MODE.unpack_from(entry, fuse.ENTRY_OUT.size)[0])
        opened = None
        if is_file and node_id not in self._handles:
            opened = self._ask(header, Op.OPEN, node_id, fuse.OPEN_IN.pack(os.O_PATH))
        if not opened:
            self.lost.append(node_id)
            self._ask(header, Op.FORGET, node_id, fuse.NUMBER.pack(1))
            return
        self._handles[node_id] = fuse.NUMBER.unpack_from(opened)[0], header
        self._any_kept.set()

    def let_go(self, header: Header, forget: Request) -> None:
        if self._handles:
            for node_id, _ in fuse.forgotten(header, forget):
                self._close(node_id)

    def let_all_go(self) -> None:
        with self._closing:
            for node_id in list(self._handles):
                self._close(node_id)

    def _close_old(self) -> None:
        while self._any_kept.wait():
            self._any_kept.clear()
            old = list(self._handles)
            time.sleep(_KEEP_SECONDS)
            for node_id in old:
                self._close(node_id)

    def _close(self, node_id: int) -> None:
        with self._closing:
            if (kept := self._handles.pop(node_id, None)) is not None:
                handle, header = kept
                self.lost.append(node_id)
                self._ask(header, Op.RELEASE, node_id, fuse.RELEASE_IN.pack(handle))
                self._ask(header, Op.FORGET, node_id, fuse.NUMBER.pack(1))

    def _ask(self, on_behalf_of: Header, opcode: Op, node_id: int, body: bytes) -> bytes | None:
        reply = self._ask_libfuse(*fuse.made_up(on_behalf_of, opcode, node_id, body))
        return b"".join(reply) if isinstance(reply, list) else None
