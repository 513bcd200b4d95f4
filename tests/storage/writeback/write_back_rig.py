"""Write-back over plain files, with a hook before every step that touches the source; and steps on mounts."""

import itertools
import os
import shutil
import time
from contextlib import closing, suppress

from dirprio.errors import DirprioError
from dirprio.source.identity import filesystem_identity
from dirprio.source.stamp import Stamp
from dirprio.storage.cache_folder import JOURNAL, CacheFolder
from dirprio.storage.writeback.identities import inode_identity, lineage, unique_mount_id
from dirprio.storage.writeback.journal import Journal
from dirprio.storage.writeback.journal_records import Details, Origin, metadata
from dirprio.storage.writeback.recovery import recover
from dirprio.storage.writeback.write_back import WriteBack
from harness import detach

# For `patched`: data is written out only when something asks for that, however slow the machine is.
NEVER_BY_AGE = """
    from dirprio.storage.writeback import write_back
    write_back.AGE_SECONDS = write_back.JOURNALLED_AGE_SECONDS = float("inf")
"""


class Crash(BaseException):
    """Passes every handler that the death of the process would."""


class PlainTarget:
    close_matters, last_path = False, None
    may_be_a_stream = False

    def __init__(self, rig, name):
        self.rig, self.name = rig, name
        self.fd = os.open(rig.source / name, os.O_WRONLY | os.O_CREAT)
        self.identity = inode_identity(self.fd)
        rig.open_targets.add(self)

    def path(self):
        return os.fsencode(self.name) if os.fstat(self.fd).st_nlink else None

    def is_abandoned(self, deleted):
        return deleted and self.name in self.rig.abandoned

    def has_vanished(self):
        return False

    def reopen(self, emptied=False):
        pass

    def close(self):
        pass

    def link_count(self):
        return os.fstat(self.fd).st_nlink

    def details(self):
        return Details(filesystem_identity(self.fd), unique_mount_id(self.fd), metadata(os.fstat(self.fd)))

    def stamp(self):
        return Stamp.of(os.fstat(self.fd))

    def write(self, offset, data):
        self.rig.step("write")
        os.pwrite(self.fd, data, offset)

    def set_mtime(self, mtime_ns):
        self.rig.step("set_mtime")
        os.utime(self.fd, ns=(0, mtime_ns))

    def sync(self):
        self.rig.step("sync")

    def sync_ancestors(self):
        self.rig.step("sync_ancestors")

    def release(self):
        self.rig.open_targets.remove(self)
        os.close(self.fd)


class Rig:
    def __init__(self, source, journalled=True, limit_bytes=1 << 20, **limits):
        self.source, self.cache = source, source.parent / "cache"
        self.steps, self.hook = [], lambda step: None
        self.open_targets, self.abandoned = set(), set()
        self._serial = itertools.count()
        self.folder = CacheFolder(str(self.cache))
        origin = Origin(bytes(16), source.stat().st_ino, str(source), lineage(str(source))[0])
        self.journal = Journal(self.folder, origin) if journalled else None
        self.back = WriteBack(limit_bytes, self.journal, **limits)

    def step(self, step):
        self.hook(step)
        self.steps.append(step)

    def write(self, name, offset, data, fsync=False, mtime_ns=None):
        self.back.write(name, offset, data, mtime_ns or time.time_ns(), lambda: PlainTarget(self, name))
        if fsync:
            assert self.back.fsync(name)

    def read(self, name):
        overlay = self.back.overlay(name, 0, 1 << 40)
        data = bytearray((self.source / name).read_bytes().ljust(overlay.end if overlay else 0, b"\0"))
        for offset, part in overlay.parts if overlay else ():
            data[offset : offset + len(part)] = part
        return bytes(data)

    def journal_now(self):
        """The journal as the death of the process would leave it."""
        return (self.cache / JOURNAL).read_bytes()[: self.journal.size_bytes]

    def recover(self, journal=None, destination=None):
        path = self.cache.with_name(f"crash{next(self._serial)}")
        path.mkdir()
        (path / JOURNAL).write_bytes(self.journal_now() if journal is None else journal)
        self.crashed_cache = path
        return self.recover_again(destination)

    def recover_again(self, destination=None):
        with closing(CacheFolder(str(self.crashed_cache))) as folder:
            return recover(folder, destination)

    def crash_at(self, step_number):
        """Flush, and die before one of its steps. Returns the journal of that moment, or None."""
        left, journal = itertools.count(step_number, -1), []

        def hook(_):
            if next(left) == 0:
                journal.append(self.journal_now())
                raise Crash

        self.hook = hook
        with suppress(Crash):
            self.back.flush()
        return journal[0] if journal else None

    def close(self):
        self.hook = lambda step: None
        with suppress(DirprioError):
            self.back.close()
        if self.journal:
            self.journal.close()
        self.folder.close()
        shutil.rmtree(self.cache, ignore_errors=True)


def write(path, data, offset=0, fsync=False, flags=0):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
    try:
        assert os.pwrite(descriptor, data, offset) == len(data)
        if fsync:
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def crash(mounted):
    mounted.kill()
    detach(mounted.path)


def tree(root):
    return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()}
