"""Feeding requests to libfuse from our own threads, in place of its loop.

Its callbacks do not say which request they serve, and that is needed to tell an unlink of an open file from
a rename over one, and to work around what libfuse gets wrong. Python's own threads also enter a callback
far faster than libfuse's, for which the interpreter builds a new state every time.
"""

import ctypes
import errno
import os
import threading
from collections.abc import Callable
from typing import Any

from dirprio.drivers.channel import MAX_THREADS, Channel, Handler
from dirprio.drivers.libfuse.current import Current
from dirprio.drivers.libfuse.nameless import NamelessFiles
from dirprio.drivers.libfuse.opens import FollowedOpens
from dirprio.drivers.libfuse.replaced import ReplacedFiles
from dirprio.drivers.protocol import (
    ATTR_OUT,
    BODY,
    ENTRY_OUT,
    LENGTH,
    NO_REPLY,
    NODE_ID,
    NUMBER,
    OPCODE,
    OUT_HEADER,
    Header,
    Op,
    Reply,
    Request,
    made_up,
    name_at,
    two_names,
)
from dirprio.drivers.replies import Replies

_SERVED = set(Op) - {
    Op.GETLK,
    Op.SETLK,
    Op.SETLKW,
    Op.FLUSH,
    Op.INTERRUPT,
    Op.ACCESS,
    Op.IOCTL,
    Op.READDIRPLUS,
    Op.RENAME2,
    Op.LSEEK,
    Op.TMPFILE,
}
# One at a time: libfuse 2 locks their paths bit by bit, and two of them can deadlock.
_TAKING_NAMES = {Op.RENAME, Op.UNLINK, Op.RMDIR}
_HITS = (Op.LOOKUP, Op.GETATTR, Op.GETXATTR, Op.OPEN, Op.READ, Op.RELEASE, Op.OPENDIR, Op.RELEASEDIR)
_MOST_THREADS = 16 * MAX_THREADS  # some hits need a thread too, and must get past reads that hang
_BUFFER_BYTES = (128 << 10) + 4096


class _Piece(ctypes.Structure):  # struct iovec
    _fields_ = (("start", ctypes.c_void_p), ("length", ctypes.c_size_t))


_Send = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.POINTER(_Piece), ctypes.c_size_t)


class _ChannelCallbacks(ctypes.Structure):  # struct fuse_chan_ops
    _fields_ = (("receive", ctypes.c_void_p), ("send", _Send), ("destroy", ctypes.c_void_p))


class Loop:
    def __init__(
        self,
        library: Any,
        current: Current,
        on_end: Callable[[], None],
        shared: bool,
        remote: bool,
        opens: FollowedOpens | None,
    ) -> None:
        self._library = library
        self._on_end = on_end
        self._current = current
        self._shared = shared  # other users come too, and checking their ACLs can take the source
        self._remote = remote
        self._opens = opens
        self._naming = threading.Lock()
        self._replaced = ReplacedFiles(self._ask_parting)
        self._nameless = NamelessFiles(self._ask, self._may_be_renewed)
        self._callbacks = _ChannelCallbacks(send=_Send(self._take_reply))
        for name in ("fuse_setup", "fuse_get_session", "fuse_session_next_chan", "fuse_chan_new"):
            getattr(library, name).restype = ctypes.c_void_p
        library.fuse_session_process.argtypes = (
            ctypes.c_void_p,
            ctypes.c_void_p,
            ctypes.c_size_t,
            ctypes.c_void_p,
        )

    def access(self, path: bytes, _: int) -> None:
        """The kernel never asks for this callback, which leaves it free to tell us a node id's path."""
        self._current.path = path

    def main(self, count: int, arguments: Any, callbacks: Any, callbacks_bytes: int, data: None) -> int:
        """As `fuse_main_real`, but it returns once the mount is being served."""
        library, pointer = self._library, ctypes.c_void_p
        self._kept_alive = callbacks
        unused = ctypes.byref(ctypes.c_char_p()), ctypes.byref(ctypes.c_int())
        mounted = library.fuse_setup(
            count, arguments, callbacks, ctypes.c_size_t(callbacks_bytes), *unused, data
        )
        if not mounted:
            return 1
        self._session = library.fuse_get_session(pointer(mounted))
        fd = library.fuse_chan_fd(pointer(library.fuse_session_next_chan(pointer(self._session), None)))
        self._replies = library.fuse_chan_new(
            ctypes.byref(self._callbacks), fd, ctypes.c_size_t(_BUFFER_BYTES), None
        )
        quick: dict[int, Handler] = {} if self._shared else dict.fromkeys(_HITS, self._process_hit)
        quick[Op.IOCTL] = lambda *_: errno.ENOTTY
        slow: dict[int, Handler] = dict.fromkeys(_SERVED, self._process)
        replies = Replies(fd)
        if self._opens is not None:
            quick, slow = self._opens.add_to(quick, slow, replies)
        self.channel = Channel(replies, quick, slow, self._on_end, _MOST_THREADS)
        self.channel.start()
        return 0

    def open_files(self) -> list[int]:
        """Their node ids."""
        return self._nameless.open_files()

    def _process_hit(self, header: Header, request: Request) -> Reply:
        """None if the callback needs the source, or if another thread has a lock that may be needed."""
        if not self._naming.acquire(False):  # libfuse locks paths against others only under this
            return None
        self._current.may_block = False
        try:
            reply = self._nameless.process_unless_locked(header, request)
        finally:
            self._current.may_block = True
            self._naming.release()
        return None if reply == errno.EWOULDBLOCK else reply

    def _process(self, header: Header, request: Request) -> Reply:
        opcode = header[OPCODE]
        if opcode in _TAKING_NAMES:
            with self._naming:
                return self._take_name(header, request)
        if opcode in (Op.FORGET, Op.BATCH_FORGET):
            self._replaced.let_go(header, request)
        reply = self._nameless.process(header, request)
        if opcode == Op.LOOKUP and reply == errno.EWOULDBLOCK:
            with self._naming:
                return self._ask_parting(header, request)
        return reply

    def _ask_parting(self, header: Header, request: Request) -> Reply:
        """Like `_ask`, but a look-up first parts an open file from its successor. That needs `_naming`."""
        reply = self._ask(header, request)
        if header[OPCODE] != Op.LOOKUP or reply != errno.EWOULDBLOCK:
            return reply
        self._current.is_parting = True
        try:
            self._ask(*made_up(header, Op.UNLINK, header[NODE_ID], name_at(request, BODY) + b"\0"))
            return self._ask(header, request)
        finally:
            self._current.is_parting = False

    def _take_name(self, header: Header, request: Request) -> Reply:
        if header[OPCODE] == Op.UNLINK:
            self._replaced.keep(header, header[NODE_ID], name_at(request, BODY))
        elif header[OPCODE] == Op.RMDIR:
            if self._remote:  # such a source shows them as hidden files in the directory
                self._replaced.let_all_go()
        else:
            old_name, new_name = two_names(request, BODY + NUMBER.size)
            target = NUMBER.unpack_from(request, BODY)[0], new_name
            if (verdict := self._overlap(header, (header[NODE_ID], old_name), target)) is not None:
                return verdict
            self._replaced.keep(header, *target)
        return self._ask(header, request)

    def _overlap(self, header: Header, old: tuple[int, bytes], new: tuple[int, bytes]) -> Reply:
        """The answer to a rename of which one path holds the other, on which libfuse would wait for ever.

        The kernel lets one through if the source changes between its two look-ups.
        """
        if old[0] == new[0]:
            return b"" if old == new else None
        paths = []
        for directory_id, name in (old, new):
            if (above := self._path_of(header, directory_id)) is None:
                return errno.ENOENT
            paths.append(os.path.join(above, name, b""))
        if paths[0].startswith(paths[1]):
            return errno.ENOTEMPTY
        return errno.EINVAL if paths[1].startswith(paths[0]) else None

    def _may_be_renewed(self, header: Header) -> bool:
        """Whether a file that was not found may have a successor. Not so if its directory was removed."""
        return header[NODE_ID] in self._replaced.lost or self._path_of(header, header[NODE_ID]) is not None

    def _path_of(self, header: Header, node_id: int) -> bytes | None:
        reply = self._ask(*made_up(header, Op.ACCESS, node_id, NUMBER.pack(0)))
        return None if reply == errno.ENOENT else self._current.path

    def _ask(self, header: Header, request: Request) -> Reply:
        current = self._current
        current.opcode, current.is_contested, current.reply = header[OPCODE], False, NO_REPLY
        start = request if isinstance(request, bytes) else ctypes.byref(ctypes.c_char.from_buffer(request))
        self._library.fuse_session_process(self._session, start, header[LENGTH], self._replies)
        reply, current.reply = current.reply, None
        if current.is_contested and isinstance(reply, list):
            return [_expired(header[OPCODE], b"".join(reply))]
        return reply

    def _take_reply(self, _: int, pieces: Any, count: int) -> int:
        if count:
            error = OUT_HEADER.unpack(ctypes.string_at(pieces[0].start, OUT_HEADER.size))[1]
            self._current.reply = -error or [
                ctypes.string_at(each.start, each.length) for each in pieces[1:count]
            ]
        return 0


def _expired(opcode: int, reply: bytes) -> bytes:
    """Attributes that serve one call only, or the older file would end where the newer one does."""
    if opcode in (Op.GETATTR, Op.SETATTR):
        return ATTR_OUT.pack(0, 0) + reply[ATTR_OUT.size :]
    if opcode in (Op.LOOKUP, Op.CREATE, Op.MKNOD, Op.LINK):
        return ENTRY_OUT.pack(*ENTRY_OUT.unpack_from(reply)[:2], 0, 0, 0, 0) + reply[ENTRY_OUT.size :]
    return reply
