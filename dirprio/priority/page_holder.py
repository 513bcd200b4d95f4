"""The process that holds a mount's pages in the kernel's cache. A daemon must not use its own mount.

Usage: page_holder.py MOUNTPOINT LIMIT_BYTES. It needs the standard library alone, and speaks lines of JSON.
Its first line is null if it may lock that much, or else how much it may. It then answers each
`{"unlock": [key...], "lock": [[key, path, inode, size]...]}` with the keys that it could not lock, and ends
with its input.
"""

import contextlib
import ctypes
import json
import mmap
import os
import resource
import stat
import sys

_MAP_FAILED = ctypes.c_void_p(-1).value
_MCL_FUTURE = 2
_PROT_NONE = 0

# Python's mmap would keep a descriptor for every file.
_libc = ctypes.CDLL(None)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long)
_libc.munmap.argtypes = _libc.mlock.argtypes = (ctypes.c_void_p, ctypes.c_size_t)


def _lesser_allowance(limit_bytes: int) -> int | None:
    """Only trying tells whether the limit binds this process. An inaccessible mapping takes no memory."""
    _, allowed_bytes = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    resource.setrlimit(resource.RLIMIT_MEMLOCK, (allowed_bytes, allowed_bytes))
    if allowed_bytes == resource.RLIM_INFINITY or limit_bytes <= allowed_bytes:
        return None
    if _libc.mlockall(_MCL_FUTURE):
        return allowed_bytes
    try:
        mmap.mmap(-1, allowed_bytes + 1, mmap.MAP_PRIVATE, _PROT_NONE).close()
        return None
    except OSError:
        return allowed_bytes
    finally:
        _libc.munlockall()


def _lock(mountpoint: str, path: str, inode: int, size_bytes: int) -> int | None:
    """The address of a locked mapping. The path may lead elsewhere by now, so it is checked, then opened."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as descriptors:
        descriptors.callback(os.close, reached := os.open(f"{mountpoint}/{path}", os.O_PATH | os.O_NOFOLLOW))
        found = os.fstat(reached)
        if stat.S_ISREG(found.st_mode) and (found.st_dev, found.st_ino) == (
            os.stat(mountpoint).st_dev,
            inode,
        ):
            descriptors.callback(os.close, fd := os.open(f"/proc/self/fd/{reached}", os.O_RDONLY))
            address: int = _libc.mmap(None, size_bytes, mmap.PROT_READ, mmap.MAP_SHARED, fd, 0)
            if address != _MAP_FAILED:
                if not _libc.mlock(address, size_bytes):
                    return address
                _libc.munmap(address, size_bytes)
    return None


def main(mountpoint: str, limit_bytes: int) -> None:
    mappings: dict[int, tuple[int, int]] = {}
    latest: set[int] = set()
    print(json.dumps(_lesser_allowance(limit_bytes)), flush=True)
    for request in map(json.loads, sys.stdin):
        for key in request["unlock"]:
            if key in mappings:
                _libc.munmap(*mappings.pop(key))
        for key in latest & mappings.keys():  # an invalidation that was under way may have undone the lock
            _libc.mlock(*mappings[key])
        latest = {key for key, *_ in request["lock"]}
        for key, path, inode, size_bytes in request["lock"]:
            if (
                address := _lock(mountpoint, os.fsdecode(path.encode("latin-1")), inode, size_bytes)
            ) is not None:
                mappings[key] = address, size_bytes
        print(json.dumps(list(latest - mappings.keys())), flush=True)


if __name__ == "__main__":
    with contextlib.suppress(BrokenPipeError, json.JSONDecodeError):  # the daemon was killed in mid-line
        main(sys.argv[1], int(sys.argv[2]))
