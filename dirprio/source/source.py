"""The source tree: its root, the filesystems beneath it, and counted reads and writes."""

import contextlib
import errno
import os
import resource
import threading
import time

from dirprio.cache.rules import Rule
from dirprio.mounts import MountEntry
from dirprio.source.descriptors import Descriptor, DescriptorCache
from dirprio.source.volumes import Volume, Volumes

_MAX_DESCRIPTORS = 512
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
_FORGET_SECONDS = 0.02


class Cost:
    """What one request took from the source."""

    __slots__ = ("bypass", "is_warming", "misses", "source_bytes", "source_ns", "staged_bytes")

    def __init__(self, is_warming: bool = False) -> None:
        self.is_warming = is_warming  # no program is waiting for it
        self.misses = self.source_bytes = self.source_ns = 0
        self.staged_bytes = 0  # the part of `source_bytes` that had been prefetched
        self.bypass: Rule | None = None  # the rule that keeps this request's process out of the cache


class Source:
    """Opened before mounting, so that it stays in reach when the mount covers it. Thread-safe."""

    def __init__(self, path: str, root: int | None = None) -> None:
        self.path = path
        self.root = Descriptor(os.open(path, os.O_PATH | os.O_DIRECTORY) if root is None else os.dup(root))
        open_files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self.descriptors = DescriptorCache(min(_MAX_DESCRIPTORS, open_files // 4))
        self.metadata_reads = 0
        self.is_bare = False  # it is only the mountpoint of a filesystem, and must get no new files
        self._lock = threading.Lock()  # so that a read is counted as a whole
        self._reads = self._read_bytes = self._writes = self._write_bytes = self._busy_ns = 0
        self.volumes = Volumes(path, self.root)
        self.root_volume = self.volumes.root

    def mounts(self) -> list[MountEntry]:
        return self.volumes.mounts()

    def is_on_root_mount(self, volume: Volume) -> bool:
        """The layers of an overlay and btrfs subvolumes are volumes of their own within one mount."""
        own = self.root_volume.mount
        return volume.mount is not None and own is not None and volume.mount.mount_id == own.mount_id

    def read(
        self, volume: Volume, descriptor: Descriptor, offset: int, length: int, priority: bool, cost: Cost
    ) -> bytes:
        """Read a range, short only at the end of the file, and leave no copy in the source's page cache."""
        fd, gate = descriptor.fd, volume.gate
        gate.enter(priority)
        started_ns = time.monotonic_ns()
        try:
            data = os.pread(fd, length, offset)
            while 0 < len(data) < length and (more := os.pread(fd, length - len(data), offset + len(data))):
                data += more
        finally:
            gate.leave(priority)
        service_ns = time.monotonic_ns() - started_ns  # without the wait at the gate
        cost.source_ns += service_ns
        with self._lock:
            self._busy_ns += service_ns
            self._reads += 1
            self._read_bytes += len(data)
        os.posix_fadvise(fd, offset, length, os.POSIX_FADV_DONTNEED)
        return data

    def write(self, descriptor: Descriptor, offset: int, data: bytes | memoryview, append: bool) -> int:
        """One write, which may be short. With `append` it lands at the true end, wherever that is."""
        started_ns = time.monotonic_ns()
        if append or descriptor.append:
            descriptor.set_append(append)
        descriptor.unflushed = True
        try:
            written = os.pwrite(descriptor.fd, data, offset)
        except OSError as error:
            if not self.made_space(error):
                raise
            written = os.pwrite(descriptor.fd, data, offset)
        if written < len(data):
            self.free_space()
            with contextlib.suppress(OSError):
                written += os.pwrite(descriptor.fd, memoryview(data)[written:], offset + written)
        busy_ns = time.monotonic_ns() - started_ns
        self._busy_ns += busy_ns  # no lock is needed: CPython does not switch threads within `+=`
        self._writes += 1
        self._write_bytes += written
        return written

    def free_space(self) -> None:
        """Close the deleted files that only our descriptors keep."""
        if self.descriptors.has_pins():
            time.sleep(_FORGET_SECONDS)  # the kernel's FORGET, which ends a pin, may be right behind
        self.descriptors.free_space()

    def made_space(self, error: OSError) -> bool:
        """Whether a call failed for want of space, and is worth another try now."""
        if error.errno in _NO_SPACE:
            self.free_space()
        return error.errno in _NO_SPACE

    def close(self) -> None:
        self.descriptors.close()

    def counters(self) -> dict[str, float]:
        with self._lock:
            return {
                "reads": self._reads,
                "read_bytes": self._read_bytes,
                "writes": self._writes,
                "write_bytes": self._write_bytes,
                "metadata_reads": self.metadata_reads,
                "seconds": self._busy_ns / 1e9,
            }
