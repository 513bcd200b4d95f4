"""A source that fails or hangs on request: `python flaky_filesystem.py BACKING MOUNTPOINT ORDERS`.

It passes BACKING through, with no caching. While the folder ORDERS holds a file named after an operation
(or `all`), that operation fails with the errno in the file, or does as the file says:

    hang     wait before doing the work
    linger   do the work, then wait before answering
    short    store half of a write's bytes, and fail the next write with ENOSPC
"""

import errno
import os
import sys
import tempfile
import time
from pathlib import Path

import fuse

STAT_FIELDS = ("st_mode", "st_ino", "st_nlink", "st_uid", "st_gid", "st_size", "st_blocks")


class Flaky(fuse.Operations):
    use_ns = True
    access = flush = None

    def __init__(self, backing, orders):
        self.backing, self.orders = backing, Path(orders)

    def __call__(self, operation, path, *arguments):
        hides = operation == "rename" and ".fuse_hidden" in arguments[0]  # how libfuse unlinks an open file
        for name in (operation, "all", *["unlink"] * hides):
            self._wait_while(name, "hang")
            if (order := self._order(name)).isdigit():
                raise fuse.FuseOSError(int(order))
        result = super().__call__(operation, self.backing + path, *arguments)
        self._wait_while(operation, "linger")
        return result

    def _wait_while(self, name, order):
        if self._order(name) == order:
            with tempfile.NamedTemporaryFile(dir=self.orders, prefix="waiting-"):
                while self._order(name) == order:
                    time.sleep(0.02)

    def _order(self, name):
        try:
            return (self.orders / name).read_text()
        except FileNotFoundError:
            return ""

    chmod, chown, mkdir, rmdir = os.chmod, os.chown, os.mkdir, os.rmdir
    open, readlink, unlink = os.open, os.readlink, os.unlink

    def getattr(self, path, fd=None):
        status = os.lstat(path)
        times = {f"st_{kind}time": getattr(status, f"st_{kind}time_ns") for kind in "amc"}
        return times | {field: getattr(status, field) for field in STAT_FIELDS}

    def readdir(self, path, fd):
        return [".", "..", *os.listdir(path)]

    def create(self, path, mode):
        return os.open(path, os.O_RDWR | os.O_CREAT, mode)

    def read(self, path, length, offset, fd):
        return os.pread(fd, length, offset)

    def write(self, path, data, offset, fd):
        if self._order("write") == "short":
            (self.orders / "write").write_text(str(errno.ENOSPC))
            data = data[: len(data) // 2]
        return os.pwrite(fd, data, offset)

    def truncate(self, path, length, fd=None):
        os.truncate(path, length)

    def rename(self, old, new):
        os.rename(old, self.backing + new)

    def utimens(self, path, times):
        os.utime(path, ns=times)

    def release(self, path, fd):
        os.close(fd)


if __name__ == "__main__":
    backing, mountpoint, orders = sys.argv[1:]
    fuse.FUSE(
        Flaky(backing, orders),
        mountpoint,
        foreground=True,
        **dict.fromkeys(["direct_io", "use_ino", "big_writes"], True),
        **dict.fromkeys(["attr_timeout", "entry_timeout"], 0),
    )
