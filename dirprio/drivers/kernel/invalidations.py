"""Telling the kernel that something it has cached is out of date.

An invalidation can wait for a kernel lock that a pending request holds, so they are sent from threads that
serve no requests. Dentries and contents have a thread each: a look-up holds its directory's `i_rwsem`, which
a dentry's invalidation needs, while it waits for the contents' invalidation.

A listing that was answered before a change can enter the kernel's cache after its invalidation. Its reader
holds the directory's `i_rwsem` until then, so the invalidation is repeated behind one for a dentry, which
takes that lock.
"""

import threading

from dirprio.drivers.kernel.sender import Key, Sender
from dirprio.fs.inodes.listener import Listener
from dirprio.fs.inodes.nodes import Directory, Node

_WAIT_SECONDS = 1.0
_NO_CHILD = b"."


class Invalidations(Listener):
    def __init__(self, fd: int, kept: list[int]) -> None:
        """`kept` are the other descriptors that should stay open for as long as a sender is in the kernel."""
        self.contents = Sender(fd, kept, "content-invalidations")
        self._names = Sender(fd, kept, "name-invalidations", self._note_sent)
        self._lock = threading.Lock()
        # Names with an invalidation under way, and who had them.
        self._stale: dict[Key, list[Directory]] = {}

    def node_changed(self, node: Node) -> None:
        if node.refcount:
            self.contents.add((node.id, b""))

    def listing_changed(self, directory: Directory) -> None:
        if directory.refcount:
            self.contents.add((directory.id, b""))
            self._names.add((directory.id, _NO_CHILD))

    def name_changed(self, directory: Directory, name: bytes, former: Node | None = None) -> None:
        if directory.refcount:
            self._add_name((directory.id, name), [former] if isinstance(former, Directory) else [])

    def name_moved(self, old: tuple[Directory, bytes], new: tuple[Directory, bytes]) -> None:
        if (formers := self._stale.get((old[0].id, old[1]))) is not None:
            self._add_name((new[0].id, new[1]), formers)

    def stale_directories(self, directory: Directory, name: bytes) -> list[Directory]:
        return list(self._stale.get((directory.id, name), ()))

    def is_pending(self, node: Node) -> bool:
        """Whether the kernel may still have pages of a node that are known to be stale."""
        return self.contents.is_pending((node.id, b""))

    def await_contents(self, node: Node) -> None:
        """Hold back a reply that would let its caller go on to read pages that are known to be stale."""
        self.contents.wait((node.id, b""), _WAIT_SECONDS)

    def await_after_lock(self, node: Node) -> None:
        """Hold back a lock until the kernel has dropped the file's stale pages, and stale dentries."""
        self.await_contents(node)
        self._names.wait(None, _WAIT_SECONDS)

    def await_all(self, seconds: float) -> None:
        self.contents.wait(None, seconds)

    def end(self, seconds: float) -> None:
        self._names.end(seconds)  # first, since a look-up that holds it up may wait for the other
        self.contents.end(seconds)

    def pause(self, seconds: float) -> bool:
        return self._names.pause(seconds) and self.contents.pause(seconds)

    def resume(self) -> None:
        self._names.resume()
        self.contents.resume()

    def _add_name(self, key: Key, formers: list[Directory]) -> None:
        with self._lock:
            self._stale[key] = list({*self._stale.get(key, ()), *formers})
            self._names.add(key)

    def _note_sent(self, key: Key) -> None:
        if key[1] == _NO_CHILD:
            self.contents.add((key[0], b""))
        with self._lock:
            if not self._names.is_queued(key):
                self._stale.pop(key, None)
