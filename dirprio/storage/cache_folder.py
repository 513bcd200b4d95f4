"""The --disk-cache folder: private to its owner, used by one process at a time, holding nothing else."""

import fcntl
import os
import stat

from dirprio.errors import DirprioError
from dirprio.source.identity import kind_of
from dirprio.text import printable

BLOCKS = "dirprio.blocks"
INDEX = "dirprio.index"
INDEX_FILES = (INDEX, f"{INDEX}-wal", f"{INDEX}-shm", f"{INDEX}-journal")
NAMES = "dirprio.names"
NEW_NAMES = f"{NAMES}.new"
JOURNAL = "dirprio.journal"
NEW_JOURNAL = f"{JOURNAL}.new"
DAMAGED_JOURNAL = f"{JOURNAL}.damaged"
OWN_FILES = frozenset((BLOCKS, *INDEX_FILES, NAMES, NEW_NAMES, JOURNAL, NEW_JOURNAL, DAMAGED_JOURNAL))


def is_within(path: str, directory: str) -> bool:
    return os.path.commonpath((path, directory)) == directory


class CacheFolder:
    """Holds the folder's lock until it is closed or the process dies."""

    def __init__(self, path: str, *, create: bool = True, outside: tuple[str, ...] = ()) -> None:
        self.path = path
        self.name = printable(path)
        for tree in outside:
            if is_within(path, tree):
                raise DirprioError(
                    f"the disk cache {self.name} lies inside {printable(tree)}; "
                    "choose a folder outside the mount and its source"
                )
        try:
            if create:
                os.makedirs(path, 0o700, exist_ok=True)
            self._descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
            try:
                self._take()
            except BaseException:
                self.close()
                raise
        except OSError as error:
            cause = "Not a directory" if isinstance(error, FileExistsError) else error.strerror
            raise DirprioError(f"cannot use {self.name} as a disk cache: {cause}") from error

    def _take(self) -> None:
        if os.fstat(self._descriptor).st_uid != os.geteuid():
            raise DirprioError(f"the disk cache {self.name} belongs to another user; choose one of your own")
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DirprioError(
                f"the disk cache {self.name} is in use by another mount; each needs a folder of its own"
            ) from None
        with os.scandir(self._descriptor) as entries:
            for entry in entries:
                if entry.name != "lost+found" and not _is_own(entry):
                    raise DirprioError(
                        f"{self.name} holds {printable(entry.name)}, which is not part of a disk cache; "
                        "choose an empty folder"
                    )
        os.fchmod(self._descriptor, 0o700)

    def open(self, name: str, flags: int = os.O_RDWR | os.O_CREAT) -> int:
        return os.open(name, flags | os.O_NOFOLLOW, 0o600, dir_fd=self._descriptor)

    def remove(self, name: str) -> None:
        try:
            os.unlink(name, dir_fd=self._descriptor)
        except FileNotFoundError:
            return

    def rename(self, old_name: str, new_name: str) -> None:
        os.rename(old_name, new_name, src_dir_fd=self._descriptor, dst_dir_fd=self._descriptor)

    def sync(self) -> None:
        """Make the folder's names durable."""
        os.fsync(self._descriptor)

    @property
    def is_volatile(self) -> bool:
        return kind_of(self._descriptor).volatile

    def free_bytes(self) -> int:
        status = os.fstatvfs(self._descriptor)
        return status.f_bavail * status.f_frsize

    def close(self) -> None:
        os.close(self._descriptor)


def _is_own(entry: os.DirEntry[str]) -> bool:
    if entry.name not in OWN_FILES:
        return False
    status = entry.stat(follow_symlinks=False)
    return stat.S_ISREG(status.st_mode) and status.st_uid == os.geteuid()
