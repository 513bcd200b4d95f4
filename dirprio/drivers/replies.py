"""Answering the kernel's requests: at once, or later from any thread."""

import errno
import functools
import logging
import os
from collections.abc import Callable

from dirprio.drivers.protocol import NO_REPLY, OPCODE, OUT_HEADER, UNIQUE, Header, Reply

log = logging.getLogger(__name__)

_MOST_PIECES = 512  # writev takes only so many
_pack_header = OUT_HEADER.pack


class Replies:
    """Thread-safe."""

    def __init__(self, fd: int) -> None:
        self.fd = fd
        self._deferred: dict[int, Callable[[], object]] = {}

    def send(self, header: Header, reply: Reply) -> None:
        try:
            if type(reply) is bytes:
                os.write(self.fd, _pack_header(16 + len(reply), 0, header[UNIQUE]) + reply)
            elif type(reply) is list:
                if len(reply) > _MOST_PIECES:
                    reply = [b"".join(reply)]
                os.writev(self.fd, [_pack_header(16 + sum(map(len, reply)), 0, header[UNIQUE]), *reply])
            elif isinstance(reply, int) and reply != NO_REPLY:
                os.write(self.fd, _pack_header(16, -reply, header[UNIQUE]))
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENODEV, errno.EFAULT):  # withdrawn, gone, bad buffer
                log.error("the kernel refused the reply to request %d: %s", header[OPCODE], error.strerror)

    def notify(self, kind: int, body: bytes) -> None:
        """It can wait for a kernel lock that a request holds. ENOENT: the kernel has no such node."""
        os.write(self.fd, OUT_HEADER.pack(OUT_HEADER.size + len(body), kind, 0) + body)

    def defer(self, header: Header, on_interrupt: Callable[[], object]) -> Callable[[Reply], bool]:
        """For a handler that returns NO_REPLY and has its request answered later, by calling the result.

        If any signal reaches the caller first, the request is answered with EINTR and `on_interrupt` is
        called, which must not block. The result then sends nothing, and returns False.
        """
        self._deferred[header[UNIQUE]] = on_interrupt
        return functools.partial(self._send_deferred, header)

    def interrupt(self, unique: int) -> None:
        """End a deferred request, if there is one with this number."""
        if (on_interrupt := self._deferred.pop(unique, None)) is not None:
            try:
                on_interrupt()
            except Exception:
                log.exception("could not give up an interrupted request")
            self.send((0, 0, unique), errno.EINTR)

    def deferred(self) -> list[int]:
        """The numbers of the deferred requests that still wait."""
        return list(self._deferred)

    def _send_deferred(self, header: Header, reply: Reply) -> bool:
        is_awaited = self._deferred.pop(header[UNIQUE], None) is not None
        if is_awaited:
            self.send(header, reply)
        return is_awaited
