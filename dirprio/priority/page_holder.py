"""The process that holds a mount's pages in the kernel's cache. A daemon must not use its own mount.

Its argument is the mountpoint. It needs the standard library alone, and speaks lines of JSON.
Its first line is how many bytes it may lock, or null for any number. It then answers each
`{"unlock": [key...], "lock": [[key, path, inode, size]...]}` with the keys that it could not lock, and ends
with its input.
"""

import contextlib
import json
import os
import stat
import sys

from dirprio.priority.page_mapping import LockedMapping, memlock_allowance


def _lock(mountpoint: str, path: str, inode: int, size_bytes: int) -> LockedMapping | None:
    """The path may lead elsewhere by now, so it is checked, then opened."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as descriptors:
        descriptors.callback(os.close, reached := os.open(f"{mountpoint}/{path}", os.O_PATH | os.O_NOFOLLOW))
        found = os.fstat(reached)
        expected = os.stat(mountpoint).st_dev, inode
        if stat.S_ISREG(found.st_mode) and (found.st_dev, found.st_ino) == expected:
            descriptors.callback(os.close, fd := os.open(f"/proc/self/fd/{reached}", os.O_RDONLY))
            return LockedMapping(fd, size_bytes)
    return None


def main(mountpoint: str) -> None:
    os.chdir("/")  # hold no other filesystem busy
    mappings: dict[int, LockedMapping] = {}
    latest: set[int] = set()
    print(json.dumps(memlock_allowance()), flush=True)
    for request in map(json.loads, sys.stdin):
        for key in request["unlock"]:
            if key in mappings:
                mappings.pop(key).close()
        for key in latest & mappings.keys():  # an invalidation that was under way may have undone the lock
            with contextlib.suppress(OSError):
                mappings[key].load(0, mappings[key].size_bytes)
        latest = {key for key, *_ in request["lock"]}
        for key, path, inode, size_bytes in request["lock"]:
            if mapping := _lock(mountpoint, os.fsdecode(path.encode("latin-1")), inode, size_bytes):
                mappings[key] = mapping
        print(json.dumps(list(latest - mappings.keys())), flush=True)


if __name__ == "__main__":
    with contextlib.suppress(BrokenPipeError, json.JSONDecodeError):  # the daemon was killed in mid-line
        main(sys.argv[1])
