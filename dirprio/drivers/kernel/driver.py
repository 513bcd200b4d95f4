"""Mounting, and agreeing with the kernel on the protocol."""

import contextlib
import mmap
import os
from collections.abc import Callable

from dirprio.drivers import mounting
from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Channel
from dirprio.drivers.kernel.invalidations import Invalidations
from dirprio.drivers.kernel.queries import Queries
from dirprio.drivers.kernel.updates import Updates
from dirprio.drivers.protocol import Feature
from dirprio.drivers.replies import Replies
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.mounts import dirprio_mount_at
from dirprio.options import MountOptions

# So many that reads stuck on a hung source leave room for the read-ahead of hits.
_BACKGROUND_REQUESTS = 1024
_INVALIDATIONS_SECONDS = 30.0


class KernelTooOldError(DirprioError):
    pass


class KernelDriver:
    name = "kernel"

    def __init__(self, filesystem: Filesystem, options: MountOptions) -> None:
        self._fs = filesystem
        self._options = options

    def mount(self, on_end: Callable[[], None]) -> None:
        fd = mounting.attach(self._options)
        try:
            features = self._greet(fd)
        except BaseException:
            os.close(fd)
            mounting.detach(self._options.mountpoint, lazily=True)
            raise
        self._invalidations = Invalidations(fd)
        self._fs.table.listen(self._invalidations)
        queries = Queries(self._fs, self._invalidations, self._options.kernel_cache)
        updates = Updates(self._fs, queries, features, self._options.kernel_cache)
        replies = Replies(fd)
        self.channel = Channel(replies, queries.quick, queries.slow | updates.slow, on_end)
        self.channel.start()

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
            # It has every read check the attributes' term, but also drops pages after our own writes.
            wanted &= ~int(Feature.AUTO_INVAL_DATA)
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
