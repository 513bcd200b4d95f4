"""A server that logs requests and checks callers: `python strict_filesystem.py BACKING MOUNTPOINT LOG`.

As on an export with root_squash, root is nobody. It alone decides who may do what, and it also keeps whatever
is named `secret*` from all but its owner, whatever its mode says.
"""

import errno
import os
import sys

import fuse

STAT_FIELDS = ("st_mode", "st_ino", "st_nlink", "st_uid", "st_gid", "st_size", "st_blocks")
NOBODY = 65534


def caller():
    uid, gid, pid = fuse.fuse_get_context()
    with open(f"/proc/{pid}/status") as status:
        groups = next(line for line in status if line.startswith("Groups:")).split()[1:]
    return (uid, gid, {gid, *map(int, groups)}) if uid else (NOBODY, NOBODY, {NOBODY})


def require(path, rights):
    (uid, _, groups), status = caller(), os.lstat(path)
    shift = 6 if uid == status.st_uid else 3 if status.st_gid in groups else 0
    is_secret = os.path.basename(path).startswith("secret") and uid != status.st_uid
    if is_secret or status.st_mode >> shift & rights != rights:
        raise fuse.FuseOSError(errno.EACCES)


class Strict(fuse.Operations):
    use_ns = True
    access = None

    def __init__(self, backing, log):
        self.backing, self.log = backing, log

    def __call__(self, operation, path, *arguments):
        if operation in ("open", "create", "write", "truncate", "flush", "release", "fsync", "fsyncdir"):
            with open(self.log, "a") as log:
                print(operation, path, file=log)
        return super().__call__(operation, (self.backing + path).rstrip("/"), *arguments)

    def getattr(self, path, fd=None):
        if fd is None and path != self.backing:
            require(os.path.dirname(path), os.X_OK)
        status = os.lstat(path)
        times = {f"st_{kind}time": getattr(status, f"st_{kind}time_ns") for kind in "amc"}
        return times | {field: getattr(status, field) for field in STAT_FIELDS}

    def readdir(self, path, fd):
        require(path, os.R_OK)
        return [".", "..", *os.listdir(path)]

    def open(self, path, flags):
        require(path, (os.R_OK, os.W_OK, os.R_OK | os.W_OK)[flags & os.O_ACCMODE])
        return os.open(path, flags & ~os.O_DIRECT)

    def create(self, path, mode):
        require(os.path.dirname(path), os.W_OK)
        fd = os.open(path, os.O_RDWR | os.O_CREAT, mode)
        os.fchown(fd, *caller()[:2])
        return fd

    def mkdir(self, path, mode):
        os.mkdir(path, mode)

    def read(self, path, length, offset, fd):
        return os.pread(fd, length, offset)

    def write(self, path, data, offset, fd):
        return os.pwrite(fd, data, offset)

    def truncate(self, path, length, fd=None):
        os.truncate(path, length)

    def release(self, path, fd):
        os.close(fd)


if __name__ == "__main__":
    backing, mountpoint, log = sys.argv[1:]
    fuse.FUSE(
        Strict(backing, log),
        mountpoint,
        foreground=True,
        **dict.fromkeys(["use_ino", "big_writes", "atomic_o_trunc"], True),
        **dict.fromkeys(["attr_timeout", "entry_timeout"], 0),
        **({} if os.geteuid() else {"allow_other": True}),
    )
