"""Trees on a distant server, and what they cost to use."""

import os
import time

from contents import noise

FILE_BYTES = 3000
NO_SOURCE_CACHE = "dir_cache=no,attr_timeout=0,entry_timeout=0"


def plant(root, names, size_bytes=FILE_BYTES):
    """Files whose times are long past: SFTP has only whole seconds. Returns their contents by name."""
    contents = {name: noise(size_bytes, seed) for seed, name in enumerate(names)}
    for name, data in contents.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)
    for path in (root, *root.rglob("*")):
        os.utime(path, (1000, 1000), follow_symlinks=False)
    return contents


def read_each(root, names):
    return {name: (root / name).read_bytes() for name in names}


def ahead(mounted):
    return mounted.status()["prefetch"]


def await_silence(remote, seconds=1.0):
    """Wait until nothing has crossed a link for so long."""
    deadline = time.monotonic() + 60
    before = None
    while before != (before := remote.counts()):
        assert time.monotonic() < deadline, "the link never falls silent"
        time.sleep(seconds)
