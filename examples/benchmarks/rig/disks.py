"""ext4 on a loop device with direct I/O, so that nothing beneath the device caches for it."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dirprio.errors import DirprioError

from .tools import run

SECTOR_BYTES = 512


@dataclass(frozen=True)
class Traffic:
    """Requests that a device has completed."""

    reads: int
    read_bytes: int
    writes: int

    @classmethod
    def parse(cls, stat: str) -> "Traffic":
        """Read the line that the kernel keeps in /sys/block/DEVICE/stat."""
        fields = [int(field) for field in stat.split()]
        return cls(reads=fields[0], read_bytes=fields[2] * SECTOR_BYTES, writes=fields[4])

    def __sub__(self, other: "Traffic") -> "Traffic":
        return Traffic(
            self.reads - other.reads, self.read_bytes - other.read_bytes, self.writes - other.writes
        )


@dataclass(frozen=True)
class Disk:
    device: str
    root: Path
    writable: bool

    def attribute(self, name: str) -> str:
        return Path("/sys/block", os.path.basename(self.device), name).read_text().strip()

    def traffic(self) -> Traffic:
        return Traffic.parse(self.attribute("stat"))

    def mount(self) -> None:
        # The throttle would charge one request of inode read-ahead as 32, a block at a time.
        options = f"inode_readahead_blks=0,{'noatime' if self.writable else 'ro'}"
        run("mount", "-t", "ext4", "-o", options, self.device, self.root)

    def remount(self) -> None:
        """Write everything out and forget it."""
        run("umount", self.root)
        self.mount()


def format_image(image: Path, size_bytes: int, inodes: int = 200_000) -> None:
    """Initialise everything now: ext4 would otherwise write in the background of a measurement."""
    with open(image, "wb") as file:
        file.truncate(size_bytes)
    eager = "lazy_itable_init=0,lazy_journal_init=0"
    run("mkfs.ext4", "-q", "-b", 4096, "-N", inodes, "-E", eager, image)


@contextlib.contextmanager
def attached(image: Path, root: Path, writable: bool) -> Iterator[Disk]:
    """Mount an image. Each attachment has its own device, and so its own page cache, which starts empty."""
    access = [] if writable else ["--read-only"]
    device = run("losetup", "--find", "--show", "--direct-io=on", *access, image).strip()
    with contextlib.ExitStack() as undo:
        undo.callback(run, "losetup", "--detach", device)
        disk = Disk(device, root, writable)
        if disk.attribute("loop/dio") != "1":
            raise DirprioError(f"{image.parent} does not support direct I/O: choose another --work folder")
        undo.enter_context(mountpoint(root))
        disk.mount()
        yield disk


@contextlib.contextmanager
def bound(folder: Path, at: Path) -> Iterator[None]:
    with mountpoint(at):
        run("mount", "--bind", folder, at)
        yield


@contextlib.contextmanager
def mountpoint(path: Path) -> Iterator[None]:
    """A folder to mount on. Whatever is still mounted there at the end is detached, even if busy or dead."""
    path.mkdir(exist_ok=True)
    try:
        yield
    finally:
        with contextlib.suppress(DirprioError):  # nothing was mounted
            run("umount", "--lazy", "--no-canonicalize", path)
        path.rmdir()
