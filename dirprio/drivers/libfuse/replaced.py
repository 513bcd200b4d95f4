"""Keeping a file in reach for those who looked it up just before it was renamed over.

libfuse forgets such a file at once unless it is open, so their opens would fail although the name was never
absent. Opening it for them, until the kernel forgets it too, has libfuse keep it under a hidden name.
"""

import os
import stat
import threading
from collections.abc import Callable

from dirprio.drivers import protocol as fuse
from dirprio.drivers.protocol import BODY, Header, Op, Reply, Request
from dirprio.fs.attributes import MODE

_MAX_KEPT = 64  # the kernel never forgets a target that it did not know of


class ReplacedFiles:
    def __init__(self, ask: Callable[[Header, Request], Reply]) -> None:
        self._ask_libfuse = ask
        self._lock = threading.Lock()
        self._handles: dict[int, int] = {}  # by libfuse's node id, oldest first

    def keep_target(self, header: Header, rename: Request) -> None:
        (directory_id,) = fuse.NUMBER.unpack_from(rename, BODY)
        _, name = fuse.two_names(rename, BODY + fuse.NUMBER.size)
        entry = self._ask(header, Op.LOOKUP, directory_id, name + b"\0")
        if not entry or not (node_id := fuse.NUMBER.unpack_from(entry)[0]):
            return
        is_file = stat.S_ISREG(MODE.unpack_from(entry, fuse.ENTRY_OUT.size)[0])
        opened = None
        if is_file and node_id not in self._handles:
            opened = self._ask(header, Op.OPEN, node_id, fuse.OPEN_IN.pack(os.O_PATH))
        if not opened:
            self._ask(header, Op.FORGET, node_id, fuse.NUMBER.pack(1))
            return
        with self._lock:
            self._handles[node_id] = fuse.NUMBER.unpack_from(opened)[0]
            excess = list(self._handles)[:-_MAX_KEPT]
        for node_id in excess:
            self._close(header, node_id)

    def let_go(self, header: Header, forget: Request) -> None:
        if self._handles:
            for node_id, _ in fuse.forgotten(header, forget):
                self._close(header, node_id)

    def _close(self, header: Header, node_id: int) -> None:
        with self._lock:
            handle = self._handles.pop(node_id, None)
        if handle is not None:
            self._ask(header, Op.RELEASE, node_id, fuse.RELEASE_IN.pack(handle))
            self._ask(header, Op.FORGET, node_id, fuse.NUMBER.pack(1))

    def _ask(self, on_behalf_of: Header, opcode: Op, node_id: int, body: bytes) -> bytes | None:
        header = (BODY + len(body), opcode, on_behalf_of[fuse.UNIQUE], node_id, *on_behalf_of[fuse.UID :])
        reply = self._ask_libfuse(header, fuse.IN_HEADER.pack(*header) + body)
        return b"".join(reply) if isinstance(reply, list) else None
