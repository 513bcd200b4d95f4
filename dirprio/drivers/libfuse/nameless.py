"""Answering fstat for an open file that libfuse has no path for, because its directory is gone too.

The kernel names no handle in that request, so the handles are noted here as they pass.
"""

import errno
import threading
from collections.abc import Callable

from dirprio.drivers import protocol as fuse
from dirprio.drivers.protocol import BODY, NODE_ID, OPCODE, Header, Op, Reply, Request


class NamelessFiles:
    def __init__(self, ask: Callable[[Header, Request], Reply]) -> None:
        self._ask = ask
        self._lock = threading.Lock()  # guards the table, and keeps a handle open while it is asked about
        self._handles: dict[int, list[int]] = {}  # by libfuse's node id

    def process(self, header: Header, request: Request) -> Reply:
        opcode, node_id = header[OPCODE], header[NODE_ID]
        if opcode in (Op.RELEASE, Op.RELEASEDIR):
            with self._lock:
                self._handles[node_id].remove(fuse.NUMBER.unpack_from(request, BODY)[0])
                if not self._handles[node_id]:
                    del self._handles[node_id]
        reply = self._ask(header, request)
        if opcode in (Op.OPEN, Op.OPENDIR, Op.CREATE) and isinstance(reply, list):
            body = b"".join(reply)
            if opcode == Op.CREATE:
                (node_id,) = fuse.NUMBER.unpack_from(body)
            with self._lock:
                self._handles.setdefault(node_id, []).extend(
                    fuse.NUMBER.unpack_from(body, -fuse.OPEN_OUT.size)
                )
        elif opcode == Op.GETATTR and reply == errno.ENOENT:
            with self._lock:
                if handles := self._handles.get(node_id):
                    return self._ask(
                        header, request[:BODY] + fuse.GETATTR_IN.pack(fuse.GETATTR_FH, handles[0])
                    )
        return reply
