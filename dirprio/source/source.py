"""The source tree: its root, the filesystems beneath it, and counted reads and writes."""

import os
import resource
import threading
import time
from dataclasses import dataclass

from dirprio.mounts import mount_table
from dirprio.source.descriptors import Descriptor, DescriptorCache
from dirprio.source.gate import Gate

_NETWORK_TYPES = frozenset(
    [
        "9p",
        "afs",
        "beegfs",
        "ceph",
        "cifs",
        "coda",
        "gfs2",
        "gpfs",
        "lustre",
        "nfs",
        "nfs4",
        "ocfs2",
        "orangefs",
        "smb3",
        "vboxsf",
        "virtiofs",
    ]
)
_MAX_DESCRIPTORS = 512
VOLUME_SHIFT = 52


@dataclass(frozen=True)
class Volume:
    """One filesystem beneath the source."""

    device: int
    inode_mask: int  # mixed into inode numbers, which are unique only within a filesystem
    remote: bool  # others can change it without an inotify event
    # FUSE filesystems often number files by path and forget the numbers, so these prove nothing.
    stable_inodes: bool


class Cost:
    """What one request took from the source."""

    __slots__ = ("misses", "source_bytes", "source_ns")

    def __init__(self) -> None:
        self.misses = self.source_bytes = self.source_ns = 0


class Source:
    """Opened before mounting, so that it stays in reach when the mount covers it. Thread-safe."""

    def __init__(self, path: str, root: int | None = None) -> None:
        self.path = path
        self.root = Descriptor(os.open(path, os.O_PATH | os.O_DIRECTORY) if root is None else os.dup(root))
        open_files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self.descriptors = DescriptorCache(min(_MAX_DESCRIPTORS, open_files // 4))
        self.metadata_reads = 0
        self._lock = threading.Lock()  # guards the counters below, and additions to _volumes
        self._reads = self._read_bytes = self._writes = self._write_bytes = self._busy_ns = 0
        self._volumes: dict[int, Volume] = {}
        self._gate = Gate()
        self.root_volume = self.volume(os.fstat(self.root.fd).st_dev)

    def volume(self, device: int) -> Volume:
        volume = self._volumes.get(device)
        if volume is None:
            kind = _filesystem_type(device) if device >= 0 else ""
            is_fuse = kind.partition(".")[0] == "fuse"
            with self._lock:
                mask = len(self._volumes) << VOLUME_SHIFT
                volume = Volume(device, mask, is_fuse or kind in _NETWORK_TYPES, not is_fuse)
                volume = self._volumes.setdefault(device, volume)
        return volume

    def adopt_volumes(self, devices: dict[int, int]) -> dict[int, Volume]:
        """Number the volumes as an earlier daemon did. Only the root's may be known yet."""
        for number in range(1, max(devices, default=0) + 1):
            self.volume(devices.get(number, -number))
        return dict(enumerate(self._volumes.values()))

    def read(self, descriptor: Descriptor, offset: int, length: int, priority: bool, cost: Cost) -> bytes:
        """Read a range, short only at the end of the file, and leave no copy in the source's page cache."""
        fd = descriptor.fd
        self._gate.enter(priority)
        started_ns = time.monotonic_ns()
        try:
            data = os.pread(fd, length, offset)
            while 0 < len(data) < length and (more := os.pread(fd, length - len(data), offset + len(data))):
                data += more
        finally:
            self._gate.leave(priority)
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
        if append:
            written = os.pwritev(descriptor.fd, [data], offset, os.RWF_APPEND)
        else:
            written = os.pwrite(descriptor.fd, data, offset)
        with self._lock:
            self._busy_ns += time.monotonic_ns() - started_ns
            self._writes += 1
            self._write_bytes += written
        return written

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


def _filesystem_type(device: int) -> str:
    """Empty if no mount has the device, as with a btrfs subvolume."""
    number = f"{os.major(device)}:{os.minor(device)}"
    return next((entry.filesystem_type for entry in mount_table() if entry.device == number), "")
