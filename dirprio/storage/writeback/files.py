"""Plain file I/O that the journal and its recovery share."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from dirprio.source.permissions import as_owner

COPY_BYTES = 1 << 20
_GONE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class Location(NamedTuple):
    """How far a path leads. The descriptors are O_PATH ones."""

    directory: int  # the deepest that exists
    directory_path: bytes
    file: int | None  # None unless the path leads to a regular file
    path: bytes


@contextmanager
def follow(root: int, path: bytes) -> Iterator[Location]:
    """Follow a path through no symlink."""
    *parents, name = path.split(b"/")
    directory, reached, file = root, b"", None
    with ExitStack() as descriptors:
        try:
            for parent in parents:
                directory = os.open(parent, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=directory)
                descriptors.callback(os.close, directory)
                reached = os.path.join(reached, parent)
            found = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)
            descriptors.callback(os.close, found)
            file = found if stat.S_ISREG(os.fstat(found).st_mode) else None
        except OSError as error:
            if error.errno not in _GONE:
                raise
        yield Location(directory, reached, file, path)


def write_all(descriptor: int, data: bytes, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[os.pwrite(descriptor, rest, offset + len(data) - len(rest)) :]


def copy_range(original: int, copy: int, start: int, end: int) -> None:
    """It stops where the original ends."""
    while start < end and (data := os.pread(original, min(end - start, COPY_BYTES), start)):
        write_all(copy, data, start)
        start += len(data)


@contextmanager
def closing(descriptor: int) -> Iterator[int]:
    """A network source may report a failed write only here, so an error of the close is raised too."""
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def opened(found: int, flags: int) -> Iterator[int]:
    """Really open an O_PATH descriptor, even one of our own read-only files, such as git's objects."""
    owner_bit = stat.S_IWUSR if flags & os.O_WRONLY else stat.S_IRUSR
    with closing(as_owner(found, owner_bit, lambda: os.open(f"/proc/self/fd/{found}", flags))) as descriptor:
        yield descriptor
