"""New files in the source, for data whose own file is gone or has been changed by something else."""

import itertools
import os
from collections.abc import Callable, Iterable
from contextlib import suppress

from dirprio.storage.writeback.files import closing, follow, opened, write_all

COPY_SUFFIX = b".dirprio-recovered"
MAX_STEM_BYTES = 200


def create(directory: int, name: bytes, fill: Callable[[int], None], mode: int | None = None) -> bytes:
    """Make a durable file, overwriting nothing, and return its name. After a failure none is left.

    With a mode, it takes `name` itself if that is free. Otherwise it is named as a copy, and private.
    """
    stem = name[:MAX_STEM_BYTES] + COPY_SUFFIX
    numbered = (b"%s-%d" % (stem, serial) for serial in itertools.count(2))
    for free_name in itertools.chain([] if mode is None else [name], [stem], numbered):
        with suppress(FileExistsError):
            permissions = mode if mode is not None and free_name == name else 0o600
            file = os.open(free_name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, permissions, dir_fd=directory)
            break
    try:
        with closing(file):
            fill(file)
            os.fsync(file)
    except OSError:
        with suppress(OSError):
            os.unlink(free_name, dir_fd=directory)
        raise
    with opened(directory, os.O_RDONLY) as readable:
        os.fsync(readable)
    return free_name


def save(root: int, path: bytes, parts: Iterable[tuple[int, bytes]], mode: int | None) -> bytes:
    """`create` a file of these parts, as near to a path as its directories allow. Returns its path."""

    def fill(file: int) -> None:
        for offset, data in parts:
            write_all(file, data, offset)

    with follow(root, path) as at:
        is_in_place = at.directory_path == os.path.dirname(path)
        name = create(at.directory, os.path.basename(path), fill, mode if is_in_place else None)
        return os.path.join(at.directory_path, name)
