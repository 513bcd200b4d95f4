"""OPEN and CREATE on a mount that follows opens."""

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler
from dirprio.drivers.kernel.invalidations import Invalidations
from dirprio.drivers.kernel.queries import Queries
from dirprio.drivers.protocol import BODY, GID, NODE_ID, OPCODE, PID, UID, Header, Op, Reply, Request, name_at
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.namespace import Caller
from dirprio.fs.opens.handles import Opens


class OpenRequests:
    def __init__(
        self, fs: Filesystem, opens: Opens, queries: Queries, invalidations: Invalidations, kernel_cache: bool
    ) -> None:
        self._fs = fs
        self._opens = opens
        self._nodes = fs.table.by_id
        self._queries = queries
        self._invalidations = invalidations
        self._flags = fuse.FOPEN_KEEP_CACHE if kernel_cache else fuse.FOPEN_DIRECT_IO
        self.quick: dict[int, Handler] = {Op.OPEN: self.quick_open}
        self.slow: dict[int, Handler] = {Op.OPEN: self.open, Op.CREATE: self.create, Op.TMPFILE: self.create}

    def quick_open(self, header: Header, request: Request, unchecked: bool = False) -> Reply:
        node = self._nodes[header[NODE_ID]]
        if self._invalidations.is_pending(node):
            return None
        opened = self._opens.cached_open(node, fuse.OPEN_IN.unpack_from(request, BODY)[0], unchecked)
        return None if opened is None else fuse.HANDLE_OUT.pack(opened.handle, self._flags)

    def open(self, header: Header, request: Request) -> Reply:
        node = self._nodes[header[NODE_ID]]
        flags, more_flags = fuse.OPEN_EXT_IN.unpack_from(request, BODY)
        opened = self._fs.open(node, flags, header[PID], bool(more_flags & fuse.OPEN_KILL_SUIDGID))
        self._invalidations.await_contents(node)
        stale = fuse.FOPEN_KEEP_CACHE if self._invalidations.is_pending(node) else 0
        return fuse.HANDLE_OUT.pack(opened.handle, self._flags & ~stale)

    def create(self, header: Header, request: Request) -> Reply:
        flags, mode, umask = fuse.CREATE_IN.unpack_from(request, BODY)
        name = name_at(request, BODY + fuse.CREATE_IN.size) if header[OPCODE] == Op.CREATE else None
        caller = Caller(header[UID], header[GID], header[PID], umask)
        opened = self._fs.create(self._queries.directory(header[NODE_ID]), name, mode, flags, caller)
        return self._queries.entry(opened.node) + fuse.HANDLE_OUT.pack(opened.handle, self._flags)
