"""Making, reading and comparing the contents of files and trees."""

import contextlib
import hashlib
import os
import random
import stat

from harness import MIB

LARGEST_HASHED_BYTES = 64 * MIB


def noise(size_bytes, seed=0):
    return random.Random(seed).randbytes(size_bytes)


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR, mode=0o644, dir_fd=None):
    fd = os.open(path, flags, mode, dir_fd=dir_fd)
    try:
        yield fd
    finally:
        os.close(fd)


def drop_pages(fd):
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def read_all(fd):
    data = b""
    while piece := os.pread(fd, MIB, len(data)):
        data += piece
    return data


def read_afresh(path):
    """A file's bytes from beneath the kernel's cache."""
    with opened(path, os.O_RDONLY) as fd:
        drop_pages(fd)
        return read_all(fd)


def assert_same_bytes(found, expected, label=""):
    """Like ==, with a short report: pytest takes minutes to show how megabytes differ."""
    if found != expected:
        shorter = min(len(found), len(expected))
        at = next((index for index in range(shorter) if found[index] != expected[index]), shorter)
        raise AssertionError(
            f"{label}: {len(found)} bytes found, {len(expected)} expected; "
            f"at {at}, {bytes(found[at : at + 12])} is not {bytes(expected[at : at + 12])}"
        )


def assert_holds(path, expected):
    """The kernel's pages and whatever lies beneath them both hold these bytes."""
    assert os.stat(path).st_size == len(expected)
    assert_same_bytes(path.read_bytes(), expected, f"{path}")
    assert_same_bytes(read_afresh(path), expected, f"{path}, read afresh")


def describe_tree(root, times=True, afresh=True):
    """Everything that a program can learn about a tree, by relative path, at any depth."""
    found = {}

    def visit(name, parent_fd, path):
        status = os.stat(name, dir_fd=parent_fd, follow_symlinks=False)
        facts = found[path] = {"mode": stat.filemode(status.st_mode), "owner": (status.st_uid, status.st_gid)}
        if times:
            facts["mtime_ns"] = status.st_mtime_ns
        if not stat.S_ISDIR(status.st_mode):
            facts.update(size=status.st_size, links=status.st_nlink, device=status.st_rdev)
        with contextlib.suppress(PermissionError):
            if stat.S_ISLNK(status.st_mode):
                facts["target"] = os.readlink(name, dir_fd=parent_fd)
            elif stat.S_ISDIR(status.st_mode):
                with opened(name, os.O_RDONLY, dir_fd=parent_fd) as fd:
                    for child in os.listdir(fd):
                        visit(child, fd, os.path.join(path, child))
            elif stat.S_ISREG(status.st_mode) and status.st_size <= LARGEST_HASHED_BYTES:
                with opened(name, os.O_RDONLY, dir_fd=parent_fd) as fd:
                    if afresh:
                        drop_pages(fd)
                    facts["digest"] = hashlib.sha1(read_all(fd)).hexdigest()

    visit(root, None, "")
    return found
