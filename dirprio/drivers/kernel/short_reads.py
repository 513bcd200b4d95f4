"""Having the kernel believe that a file ends sooner than it thought.

The kernel pads a short reply to READ with zeros, and then lowers its size of the file so that nobody sees
them. It skips the second step if an invalidation has arrived since it made the request, and the reader would
get the zeros. Such an invalidation cannot end before the reply, since it needs the request's pages. So while
one is pending the read is refused, and further ones are held back. The first try at a page is nearly always
read-ahead, whose failure the kernel hides: it asks again, and believes that answer.
"""

import errno
import mmap
import threading
import time
from typing import NamedTuple

from dirprio.drivers.kernel.sender import Sender
from dirprio.fs.inodes.nodes import INHERITED, SHRUNK, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.truncations import WAKING_SECONDS

MAY_BE_SHORTER = SHRUNK | INHERITED  # than the kernel thinks
REFUSED = errno.EINTR  # should it ever reach a program, most try again

_RETRY_SECONDS = 0.1  # for the kernel to ask again
_REREAD_SECONDS = 1.0  # for that, and for a slow source to answer
_ARRIVAL_SECONDS = 0.05


class _Refusals(NamedTuple):
    spans: tuple[range, ...]
    size_bytes: int  # the file's, at the last of them
    deadline: float
    held_until: float  # no invalidation begins before then

    def came_before(self, offset: int) -> bool:
        """Whether a read begins among pages that were locked until a refusal, and so was asked for since."""
        return any(offset in span for span in self.spans)


class ShortReads:
    def __init__(self, table: InodeTable, invalidations: Sender) -> None:
        self._table = table
        self._invalidations = invalidations
        self._lock = threading.Lock()
        self._refusals: dict[int, _Refusals] = {}  # by node id

    def begin_slow_read(self, node: Node, offset: int) -> None:
        with self._lock:
            last = self._refusals.get(node.id)
            if last is not None and last.held_until > time.monotonic() and last.came_before(offset):
                self._hold(node, last._replace(held_until=last.deadline))

    def may_send(self, node: Node, offset: int, length: int, found_bytes: int) -> bool:
        """Whether a reply will show the reader nothing but its bytes. If so, it must be sent at once."""
        now, is_short = time.monotonic(), found_bytes < length
        soon = now + WAKING_SECONDS
        with self._lock:
            last = self._refusals.get(node.id)
            if last is not None and last.held_until > now:
                if node.size_bytes < last.size_bytes or not last.came_before(offset):
                    return not is_short
                self._hold(node, last._replace(held_until=min(last.deadline, soon)))
            elif not is_short or not (node.flags & SHRUNK or length > mmap.PAGESIZE):
                return True  # one page may be no read-ahead, so it is not refused on mere suspicion
            elif self._invalidations.hold_unless_pending((node.id, b""), soon):
                self._table.note_end_told(node, offset + found_bytes)
            else:
                return False
            if not found_bytes and offset > node.size_bytes:
                # The kernel's size will still be too large, and it will ignore the reads now under way.
                self._hold(node, _Refusals((), node.size_bytes, soon, soon))
        return True

    def refuse(self, node: Node, offset: int, length: int) -> int:
        """The reply in place of one that may not be sent. It blocks."""
        now, spans = time.monotonic(), [range(offset, offset + length)]
        with self._lock:
            if (last := self._refusals.get(node.id)) is not None and last.held_until > now:
                spans += last.spans
            refusals = _Refusals(tuple(spans), node.size_bytes, now + _REREAD_SECONDS, now + _RETRY_SECONDS)
            self._hold(node, refusals)
        self._invalidations.await_arrival((node.id, b""), _ARRIVAL_SECONDS)
        return REFUSED

    def _hold(self, node: Node, refusals: _Refusals) -> None:
        now = time.monotonic()
        self._refusals = {key: each for key, each in self._refusals.items() if each.held_until > now}
        self._refusals[node.id] = refusals
        self._invalidations.hold((node.id, b""), refusals.held_until)
