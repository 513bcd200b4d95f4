"""A machine whose power can be cut, and a workload that knows what must survive.

A cut stops the daemon and copies the images of the source's disk and of the cache's. The copies lack whatever
was only in the page cache. The daemon then goes on, so one mount serves many cuts.
"""

import contextlib
import itertools
import os
import random
import shutil
import signal
import subprocess
import threading
from dataclasses import dataclass, field
from pathlib import Path

from dirprio.storage.cache_folder import CacheFolder
from dirprio.storage.writeback.identities import inode_identity
from dirprio.storage.writeback.recovery import Destination, recover
from harness import KIB, MIB, eventually

MOST_FILES, MOST_BYTES = 5, 24 * KIB


class Machine:
    def __init__(self, make_source):
        self._scratch = make_source("tmpfs").path
        # ext4 commits only when asked, so nothing becomes durable by luck.
        self._disks = [make_source("ext4", size_bytes=16 * MIB, options="commit=600") for _ in range(2)]
        self.source, self.cache = self._disks[0].path, self._disks[1].path / "cache"
        self.options = ["--write-back", "--disk-cache", self.cache, "--disk-size", "1M"]

    def commit_metadata(self, disk):
        """What another program's fsync does: the disk gets all pending metadata, but not all data."""
        with open(self._disks[disk].path / "neighbour", "wb") as file:
            os.fsync(file)

    def copy_disks(self):
        before = None
        while before != (before := self._disk_counters()):  # the kernel may have written meanwhile
            for number, disk in enumerate(self._disks):
                shutil.copyfile(disk.backing, self._scratch / f"{number}.image")

    @contextlib.contextmanager
    def rebooted(self):
        """Mount the copies and recover. Yields the source."""
        source, cache_disk = places = [self._scratch / name for name in "01"]
        with contextlib.ExitStack() as mounts:
            for place in places:
                place.mkdir(exist_ok=True)
                subprocess.run(["mount", "-t", "ext4", "-o", "loop", f"{place}.image", place], check=True)
                mounts.callback(subprocess.run, ["umount", "--lazy", place], check=True)
            with contextlib.closing(CacheFolder(str(cache_disk / "cache"))) as folder:
                self.report = recover(folder, Destination(str(source)))
            yield source
        for place in places:
            os.unlink(f"{place}.image")  # a loop device may hold it a moment longer

    def _disk_counters(self):
        devices = (disk.path.stat().st_dev for disk in self._disks)
        return [Path(f"/sys/dev/block/{os.major(d)}:{os.minor(d)}/stat").read_text() for d in devices]


@contextlib.contextmanager
def stopped(pid):
    def states():
        for task in Path(f"/proc/{pid}/task").iterdir():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                yield (task / "stat").read_text().rpartition(") ")[2][0]

    os.kill(pid, signal.SIGSTOP)
    try:
        eventually(lambda: set(states()) == {"T"})
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def identity_of(path):
    fd = os.open(path, os.O_PATH)
    try:
        return inode_identity(fd)
    finally:
        os.close(fd)


@dataclass
class File:
    identity: bytes
    names: list  # of (directory's number, name)
    contents: bytes = b""
    versions: tuple = ()  # as of the last fsync that returned, and after each change begun since
    doomed: bool = False  # the removal of its last name has begun


@dataclass
class Promise:
    """What one file must hold after a cut."""

    identity: bytes
    versions: tuple
    may_be_gone: bool

    def breach(self, files):
        found = files.get(self.identity)
        if found is None:
            return None if self.may_be_gone else "the file is gone"
        if found in self.versions:
            return None
        if len(found) < min(map(len, self.versions)):
            return f"only {len(found)} of {len(self.versions[0])} bytes are left"
        for offset, byte in enumerate(found[: len(self.versions[0])]):
            if not any(byte == (each[offset] if offset < len(each) else 0) for each in self.versions):
                return f"byte {offset} is {byte}, and {self.versions[0][offset]} was fsynced"
        return None


@dataclass
class Workload:
    """One program's seeded operations, in a directory of its own."""

    top: Path  # in the mount
    top_in_source: Path
    chance: random.Random
    files: list = field(default_factory=list)

    def __post_init__(self):
        self._serial = itertools.count()
        self._directories = ["a", "b"]  # the second lies in the first
        self._lock = threading.Lock()  # guards what `promises` reads
        (self.top / "a/b").mkdir(parents=True)

    def promises(self):
        with self._lock:
            return [
                Promise(file.identity, file.versions, file.doomed) for file in self.files if file.versions
            ]

    def step(self):
        live = [file for file in self.files if not file.doomed]
        if len(live) < 2 or (len(live) < MOST_FILES and self.chance.random() < 0.1):
            return self._create()
        weights = {
            self._write: 8, self._fsync: 7, self._truncate: 2, self._rename: 1, self._rename_directory: 1,
            self._link: 1, self._unlink: 1, self._replace: 1,
        }  # fmt: skip
        (operation,) = self.chance.choices(list(weights), list(weights.values()))
        return operation(*self.chance.sample(live, 2))

    def _path(self, name, top=None):
        depth, last = name
        return (top or self.top).joinpath(*self._directories[:depth], last)

    def _new_name(self):
        return self.chance.randrange(3), f"f{next(self._serial)}"

    def _create(self):
        name = self._new_name()
        self._path(name).touch()
        file = File(identity_of(self._path(name, self.top_in_source)), [name])
        with self._lock:
            self.files = [each for each in self.files if not each.doomed or each in self.files[-12:]] + [file]

    def _expect(self, file, contents):
        with self._lock:
            file.contents = contents
            file.versions += (contents,) if file.versions else ()

    @contextlib.contextmanager
    def _opened(self, file):
        with open(self._path(self.chance.choice(file.names)), "r+b", buffering=0) as opened:
            yield opened.fileno()

    def _write(self, file, _):
        with self._opened(file) as fd:
            for _ in range(self.chance.randint(1, 3)):
                offset, data = (
                    self.chance.randrange(MOST_BYTES),
                    self.chance.randbytes(self.chance.randint(1, 6000)),
                )
                old = file.contents
                self._expect(file, old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :])
                os.pwrite(fd, data, offset)
        if self.chance.random() < 0.5:
            self._fsync(file, None)

    def _fsync(self, file, _):
        with self._opened(file) as fd:
            self.chance.choice([os.fsync, os.fdatasync])(fd)
            with self._lock:
                file.versions = (file.contents,)

    def _truncate(self, file, _):
        size_bytes = self.chance.choice([0, len(file.contents), self.chance.randrange(MOST_BYTES)])
        self._expect(file, file.contents[:size_bytes].ljust(size_bytes, b"\0"))
        os.truncate(self._path(file.names[0]), size_bytes)

    def _rename(self, file, _):
        old, file.names[0] = file.names[0], self._new_name()
        self._path(old).rename(self._path(file.names[0]))

    def _rename_directory(self, *_):
        depth, name = self.chance.randrange(2), f"d{next(self._serial)}"
        parent = self.top.joinpath(*self._directories[:depth])
        (parent / self._directories[depth]).rename(parent / name)
        self._directories[depth] = name

    def _link(self, file, _):
        file.names.append(self._new_name())
        os.link(self._path(file.names[0]), self._path(file.names[-1]))

    def _take_name(self, file):
        name = file.names.pop(self.chance.randrange(len(file.names)))
        with self._lock:
            file.doomed = not file.names
        return name

    def _unlink(self, file, _):
        self._path(self._take_name(file)).unlink()

    def _replace(self, file, other):
        old, file.names[0] = file.names[0], self._take_name(other)
        self._path(old).rename(self._path(file.names[0]))
