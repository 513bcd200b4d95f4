"""Mounting, and agreeing with the kernel on the protocol."""

import contextlib
import fcntl
import functools
import mmap
import os
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from dirprio.drivers import mounting
from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Channel, Handler
from dirprio.drivers.close_requests import CloseRequests
from dirprio.drivers.kernel.callers import Callers
from dirprio.drivers.kernel.fallbacks import KernelFallbacks
from dirprio.drivers.kernel.invalidations import Invalidations
from dirprio.drivers.kernel.open_requests import OpenRequests
from dirprio.drivers.kernel.plain_requests import PlainRequests
from dirprio.drivers.kernel.queries import Queries
from dirprio.drivers.kernel.resent import Resent, read_resent
from dirprio.drivers.kernel.unsaved import UnsavedWrites
from dirprio.drivers.kernel.updates import Updates
from dirprio.drivers.lock_requests import LockRequests
from dirprio.drivers.protocol import Feature, Op
from dirprio.drivers.replies import Replies
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.mounts import dirprio_mount_at
from dirprio.options import MountOptions

# So many that reads stuck on a hung source leave room for the read-ahead of hits.
_BACKGROUND_REQUESTS = 1024
_INVALIDATIONS_SECONDS = 30.0
_IOC_CLONE = 0x8004E500


class KernelTooOldError(DirprioError):
    pass


class Connection(NamedTuple):
    fd: int
    features: int


class Predecessor(NamedTuple):
    """What is known of the daemon that served a connection before."""

    restarts: int  # with this one
    died_ns: int | None  # None if it handed over
    open_state: dict[str, Any] | None


class KernelDriver:
    name = "kernel"

    def __init__(self, filesystem: Filesystem, options: MountOptions) -> None:
        self._fs = filesystem
        self._options = options
        self._unsaved: UnsavedWrites | None = None

    def attach(self) -> Connection:
        """Mount. Requests wait until `serve`."""
        fd = mounting.attach(self._options, self._fs.needs.flags)
        try:
            return Connection(fd, self._greet(fd))
        except BaseException:
            os.close(fd)
            mounting.detach(self._options.mountpoint, lazily=True)
            raise

    def serve(
        self,
        connection: Connection,
        control: int,
        on_end: Callable[[], None],
        last: Predecessor | None = None,
    ) -> None:
        """Begin to answer requests. `control` is the socket by which clients tell a daemon that is stuck."""
        fs, kernel_cache = self._fs, self._options.kernel_cache
        os.set_blocking(connection.fd, True)
        self._can_resend = bool(connection.features & Feature.HAS_RESEND)
        # Where the kernel cannot send a dead daemon's requests again, they must fail. They do when the
        # descriptor through which they were read is closed.
        replies = Replies(connection.fd if self._can_resend else _clone(connection.fd))
        self._invalidations = Invalidations(connection.fd, [control])
        fs.table.listen(self._invalidations)
        queries = Queries(fs, self._invalidations, kernel_cache)
        updates = Updates(fs, queries, connection.features, kernel_cache)
        slow = queries.slow | updates.slow
        if fs.plain is not None:
            slow |= PlainRequests(fs.plain, fs.table.by_id, queries, updates).slow
        quick = queries.quick
        stale: dict[int, Handler] = {Op.READDIRPLUS: queries.readdir_without_nodes}
        if fs.opens is not None and fs.locks is not None:
            opening = OpenRequests(fs, fs.opens, queries, self._invalidations, kernel_cache)
            closing = CloseRequests(fs.opens, fs.opens.by_handle.get)
            locking = LockRequests(
                fs.opens,
                fs.opens.by_handle.get,
                fs.locks,
                replies,
                lambda node_id: self._invalidations.await_after_lock(fs.table.by_id[node_id]),
            )
            stale[Op.OPEN] = functools.partial(opening.quick_open, unchecked=True)
            quick = quick | opening.quick | closing.quick
            slow |= opening.slow | closing.slow | locking.slow
        callers = Callers(fs)
        if fs.needs.as_caller:
            quick, slow = callers.guard(quick, slow)
            stale[Op.OPENDIR] = callers.open_directory
        if fs.write_back is not None:
            self._unsaved = UnsavedWrites(fs.succession.record, fs.table.by_id, fs.write_back.files, slow)
            slow |= self._unsaved.slow
        self.answers_flush = Op.FLUSH in slow
        self.channel = Channel(
            replies,
            quick,
            slow,
            on_end,
            fallbacks=KernelFallbacks(fs, queries, quick | stale, slow, callers.was_ever_granted),
        )
        if last is None:
            self.channel.start()
            return
        fs.succession.take_over(last.restarts, last.open_state)
        resent = Resent(
            fs, queries, slow, last.died_ns or 0, read_resent(replies) if self._can_resend else []
        )
        resent.settle_names(replies)
        if last.open_state is None:
            fs.succession.recover_opens(last.restarts)
        self.channel.start(resent.settle_others(replies))
        fs.succession.start_catching_up()

    def pause(self, seconds: float) -> None:
        """Finish every request that has been read, and read no more. Call `resume` even if this fails."""
        if not self._fs.succession.record.is_complete:
            raise DirprioError("the daemon could not record all of its files")
        if not self._invalidations.pause(seconds) or not self.channel.pause(seconds):
            raise DirprioError("some requests still wait for the source")
        if self.channel.replies.deferred() and not self._can_resend:
            raise DirprioError("a program waits for a lock, and before Linux 6.9 that cannot be handed over")

    def resume(self) -> None:
        self.channel.resume()
        self._invalidations.resume()

    def export_open_state(self) -> dict[str, Any]:
        """While paused, with nothing dirty: what only descriptors hold. They are made to survive exec."""
        if self._unsaved is not None:
            self._unsaved.sweep()
        return self._fs.succession.export()

    def mappable_files(self) -> list[int]:
        return [node.id for node in list(self._fs.table.by_id.values()) if node.refcount and node.is_file]

    def await_invalidations(self) -> None:
        self._invalidations.await_all(_INVALIDATIONS_SECONDS)

    def end_invalidations(self) -> None:
        self._invalidations.end(_INVALIDATIONS_SECONDS)

    def _greet(self, fd: int) -> int:
        """Answer INIT, and return the features agreed on."""
        request = os.read(fd, fuse.REQUEST_BUFFER_BYTES).ljust(fuse.BODY + fuse.INIT_IN.size, b"\0")
        major, minor, read_ahead_bytes, flags, more_flags = fuse.INIT_IN.unpack_from(request, fuse.BODY)
        if (major, minor) < (fuse.MAJOR, fuse.OLDEST_MINOR):
            raise KernelTooOldError("the kernel driver needs Linux 5.1 or later; use --driver fusepy")
        wanted = sum(Feature)
        if not self._fs.coherence.timed:
            # It has every read check the attributes' time to live, but also drops pages after our own writes.
            wanted &= ~int(Feature.AUTO_INVAL_DATA)
        if self._fs.opens is None:
            wanted &= ~int(fuse.WITH_OPENS)
        features: int = wanted & (flags | more_flags << 32)
        body = fuse.INIT_OUT.pack(
            fuse.MAJOR, fuse.MINOR, read_ahead_bytes, features & 0xFFFFFFFF, _BACKGROUND_REQUESTS,
            _BACKGROUND_REQUESTS, fuse.MAX_WRITE_BYTES, 1, fuse.MAX_WRITE_BYTES // mmap.PAGESIZE,
            features >> 32,
        )  # fmt: skip
        unique = fuse.IN_HEADER.unpack_from(request)[fuse.UNIQUE]
        os.write(fd, fuse.OUT_HEADER.pack(fuse.OUT_HEADER.size + len(body), 0, unique) + body)
        self._widen_requests()
        return features

    def _widen_requests(self) -> None:
        """Have sequential reads come 1 MiB at a time. The setting is this mount's own, but needs root."""
        entry = dirprio_mount_at(self._options.mountpoint)
        if entry is not None:
            with (
                contextlib.suppress(OSError),
                open(f"/sys/class/bdi/{entry.device}/read_ahead_kb", "w") as setting,
            ):
                setting.write(str(fuse.MAX_WRITE_BYTES >> 10))


def _clone(fd: int) -> int:
    clone = mounting.open_device()
    fcntl.ioctl(clone, _IOC_CLONE, struct.pack("I", fd))
    return clone
