"""Serving each user as the source would, where a root daemon shares a source that checks its callers.

Every request that reaches the source runs with its caller's credentials. What is cached was fetched by
someone, so a user is served from it only once the source has let that user do the same: search the directory,
list it or open the file. The kernel's dentries are shared by all users, so it keeps none of such a source.
"""

import errno
import functools
import os
import time
from collections.abc import Mapping

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler
from dirprio.drivers.protocol import BODY, GID, NODE_ID, PID, UID, Header, Op, Reply, Request
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.opens.handles import OPENED_TO_RUN
from dirprio.source.credentials import Credentials, acting_as, groups_of

_MOST_REMEMBERED = 20_000
_GROUPS_SECONDS = 1.0
_OWNERSHIP = slice(60, 76)  # the mode, links, user and group in packed attributes
_CHECKED = (Op.LOOKUP, Op.OPEN, Op.OPENDIR)
# These go through an open that was checked, and the kernel may send them in no caller's name.
_THROUGH_AN_OPEN = (Op.READ, Op.WRITE, Op.FLUSH, Op.RELEASE, Op.FSYNC, Op.FALLOCATE, Op.LSEEK)


class Callers:
    def __init__(self, fs: Filesystem) -> None:
        self._nodes = fs.table.by_id
        self._opener = fs.opener
        self._expiry = fs.expiry
        self._opens = fs.opens.by_handle if fs.opens else {}
        self._known: dict[tuple[int, int, int], tuple[float, Credentials]] = {}
        self._granted: dict[tuple[object, ...], float] = {}  # until when

    def guard(
        self, quick: Mapping[int, Handler], slow: Mapping[int, Handler]
    ) -> tuple[dict[int, Handler], dict[int, Handler]]:
        """The same handlers, behind the checks."""
        directories: dict[int, Handler] = {Op.OPENDIR: self.open_directory}
        quick, slow = {**quick, **directories, Op.RELEASEDIR: lambda *_: b""}, {**slow, **directories}
        checked: dict[int, Handler] = {op: functools.partial(self._if_granted, quick[op]) for op in _CHECKED}
        return quick | checked, {op: functools.partial(self._as_caller, each) for op, each in slow.items()}

    def open_directory(self, header: Header, request: Request) -> Reply:
        return fuse.OPEN_OUT.pack(fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_CACHE_DIR)

    def was_ever_granted(self, header: Header, node: Node) -> bool:
        """While the source hangs, and cannot be asked again."""
        is_checked = node.volume.per_caller and header[fuse.OPCODE] in _CHECKED
        return not is_checked or self._grant(header, node) in self._granted

    def _if_granted(self, handler: Handler, header: Header, request: Request) -> Reply:
        node = self._nodes[header[NODE_ID]]
        if node.volume.per_caller and not self._is_granted(header, node):
            return None
        return handler(header, request)

    def _as_caller(self, handler: Handler, header: Header, request: Request) -> Reply:
        opcode, node = header[fuse.OPCODE], self._nodes[header[NODE_ID]]
        if opcode in _THROUGH_AN_OPEN:
            opened = self._opens.get(fuse.NUMBER.unpack_from(request, BODY)[0])
            with acting_as(opened.credentials if opened else None):
                return handler(header, request)
        if node.volume.sole_user not in (None, header[UID]):
            return errno.EACCES
        with acting_as(self._credentials(header)):
            if not node.volume.per_caller or opcode not in _CHECKED:
                return handler(header, request)
            if opcode == Op.LOOKUP:  # it asks the source, so an answer shows that the caller may search
                reply = handler(header, request)
                self._remember(header, node)
                return reply
            (flags,) = fuse.OPEN_IN.unpack_from(request, BODY)
            # An open for writing reaches the source anyway.
            must_ask = not flags & os.O_ACCMODE and not self._is_granted(header, node)
            if must_ask and self._try_reading(node, flags):
                self._remember(header, node)
            return handler(header, request)

    def _is_granted(self, header: Header, node: Node) -> bool:
        return self._granted.get(self._grant(header, node), 0.0) > time.monotonic()

    def _remember(self, header: Header, node: Node) -> None:
        if len(self._granted) >= _MOST_REMEMBERED:
            self._granted.clear()
        self._granted[self._grant(header, node)] = time.monotonic() + self._expiry.seconds

    def _try_reading(self, node: Node, flags: int) -> bool:
        """Raise the source's refusal. False: the caller may run the file, but not read it."""
        if not node.is_file:
            reached = self._opener.any(node)
            with os.scandir(reached.path) as entries:
                next(entries, None)
            return True
        try:
            self._opener.check_reading(node)
            return True
        except PermissionError:
            reached = self._opener.any(node)
            if flags & OPENED_TO_RUN and os.access(reached.path, os.X_OK, effective_ids=True):
                return False
            raise

    def _grant(self, header: Header, node: Node) -> tuple[object, ...]:
        return (
            node.id,
            node.generation,
            node.attrs[_OWNERSHIP],
            header[fuse.OPCODE],
            self._credentials(header),
        )

    def _credentials(self, header: Header) -> Credentials:
        """A request names no supplementary groups, so they are read from /proc."""
        key, now = (header[UID], header[GID], header[PID]), time.monotonic()
        expires, found = self._known.get(key, (0.0, None))
        if found is None or expires <= now:
            if len(self._known) >= _MOST_REMEMBERED:
                self._known.clear()
            found = Credentials(header[UID], header[GID], groups_of(header[PID]) or ())
            self._known[key] = now + _GROUPS_SECONDS, found
        return found
