"""Small trees, and ways to read them, for the tests of priority on real mounts."""

import os
import random

from harness import KIB

UNCACHED = ("--kernel-cache", "off", "--read-ahead", "0")


def fill(directory, count, size=64 * KIB):
    directory.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        (directory / f"file{number}").write_bytes(random.Random(f"{directory.name}{number}").randbytes(size))


def read_tree(top):
    """Every file's bytes and every symlink's target, by relative path."""
    return {
        path.relative_to(top): os.readlink(path) if path.is_symlink() else path.read_bytes()
        for path in sorted(top.rglob("*"))
        if path.is_symlink() or path.is_file()
    }


def read_bytes_for(mounted, name):
    """What reading a tree takes from the source. It also checks what is read."""
    before = mounted.status()["source"]["read_bytes"]
    assert read_tree(mounted.path / name) == read_tree(mounted.source / name)
    return mounted.status()["source"]["read_bytes"] - before


def pools(mounted):
    status = mounted.status()["pools"]
    return status["protected"]["bytes"], status["normal"]["bytes"]


def rules(mounted):
    """Resident bytes by the rule's relative path."""
    return {
        os.path.relpath(each["path"], mounted.path): each["resident_bytes"] for each in mounted.call("list")
    }
