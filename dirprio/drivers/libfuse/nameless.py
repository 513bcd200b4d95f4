"""Requests about a file that libfuse has no path for any more.

fstat must work on one that is open. The kernel names no handle for it, so handles are noted as they pass.
"""

import errno
import threading
from collections.abc import Callable

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler
from dirprio.drivers.protocol import BODY, NODE_ID, OPCODE, Header, Op, Reply, Request

# These name a file by its kernel inode. If that has just been replaced, libfuse says ENOENT although the name
# was never absent. On ESTALE the kernel looks it up again, but only once, so it is kept for that case.
_BY_INODE = {Op.OPEN, Op.OPENDIR, Op.GETATTR, Op.SETATTR, Op.READLINK, Op.GETXATTR, Op.LISTXATTR}
_OPENING, _CLOSING = {Op.OPEN, Op.OPENDIR, Op.CREATE}, {Op.RELEASE, Op.RELEASEDIR}
_OF_DIRECTORIES = {Op.OPENDIR, Op.RELEASEDIR}


class NamelessFiles:
    def __init__(self, ask: Handler, may_be_renewed: Callable[[Header], bool]) -> None:
        self._ask = ask
        self._may_be_renewed = may_be_renewed
        self._lock = threading.RLock()  # guards the table, and keeps a handle open while it is asked about
        self._handles: dict[int, list[int | None]] = {}  # by libfuse's node id

    def open_files(self) -> list[int]:
        return list(self._handles)

    def process_unless_locked(self, header: Header, request: Request) -> Reply:
        if not self._lock.acquire(False):
            return None
        try:
            return self.process(header, request)
        finally:
            self._lock.release()

    def process(self, header: Header, request: Request) -> Reply:
        opcode, node_id = header[OPCODE], header[NODE_ID]
        if opcode in _CLOSING:
            with self._lock:
                self._handles[node_id].remove(_handle(request, BODY, opcode))
                if not self._handles[node_id]:
                    del self._handles[node_id]
        reply = self._ask(header, request)
        if opcode in _OPENING and isinstance(reply, list):
            body = b"".join(reply)
            if opcode == Op.CREATE:
                (node_id,) = fuse.NUMBER.unpack_from(body)
            with self._lock:
                self._handles.setdefault(node_id, []).append(_handle(body, -fuse.OPEN_OUT.size, opcode))
        if reply != errno.ENOENT or opcode not in _BY_INODE:
            return reply
        with self._lock:
            if opcode == Op.GETATTR and (handles := self._handles.get(node_id)):
                if handles[0] is None:
                    return errno.ENOENT
                return self._ask(header, request[:BODY] + fuse.GETATTR_IN.pack(fuse.GETATTR_FH, handles[0]))
        return errno.ESTALE if self._may_be_renewed(header) else errno.ENOENT


def _handle(message: Request, offset: int, opcode: int) -> int | None:
    """None for a directory's, which libfuse wraps and would not unwrap for fstat."""
    return None if opcode in _OF_DIRECTORIES else fuse.NUMBER.unpack_from(message, offset)[0]
