"""FLUSH and RELEASE on a mount that follows opens. Only FLUSH can carry an error to `close`."""

from collections.abc import Callable

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler
from dirprio.drivers.protocol import BODY, Header, Op, Reply, Request
from dirprio.fs.opens.handles import Opens
from dirprio.fs.opens.open_file import OpenFile


class CloseRequests:
    def __init__(self, opens: Opens, find: Callable[[int], OpenFile | None]) -> None:
        self._find = find  # by the handle that the kernel has
        self._opens = opens
        self.quick: dict[int, Handler] = {Op.FLUSH: self.quick_flush, Op.RELEASE: self.quick_release}
        self.slow: dict[int, Handler] = {Op.FLUSH: self.flush, Op.RELEASE: self.release}

    def quick_flush(self, header: Header, request: Request) -> Reply:
        opened = self._find(fuse.FLUSH_IN.unpack_from(request, BODY)[0])
        return None if opened is not None and self._opens.has_work_at_close(opened) else b""

    def flush(self, header: Header, request: Request) -> Reply:
        handle, lock_owner = fuse.FLUSH_IN.unpack_from(request, BODY)
        if (opened := self._find(handle)) is not None:
            self._opens.flush(opened, lock_owner)
        return b""

    def quick_release(self, header: Header, request: Request) -> Reply:
        opened = self._find(fuse.NUMBER.unpack_from(request, BODY)[0])
        return b"" if opened is None or self._opens.begin_release(opened) else None

    def release(self, header: Header, request: Request) -> Reply:
        if (opened := self._find(fuse.NUMBER.unpack_from(request, BODY)[0])) is not None:
            self._opens.finish_releases(opened.node)
        return b""
