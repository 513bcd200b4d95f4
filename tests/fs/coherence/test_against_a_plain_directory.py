"""The same random operations on a mount and on a plain directory give the same results.

The cache holds a few blocks, and its rules and size change along the way. The seed is fixed;
DIRPRIO_TEST_SEED and DIRPRIO_TEST_EXAMPLES make a different or a longer run.
"""

import contextlib
import hashlib
import itertools
import mmap
import os
import shutil
import stat

import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

import syscalls
from checked_mount import checked_mount
from contents import describe_tree, drop_pages, noise, read_all
from modes import MODES, MOUNTED

BLOCK_BYTES = 4096
SETTINGS = settings(
    max_examples=int(os.environ.get("DIRPRIO_TEST_EXAMPLES", 20)),
    stateful_step_count=60,
    deadline=None,
    database=None,
    report_multiple_bugs=False,
    suppress_health_check=list(HealthCheck),
)

picks = st.integers(0, 11)  # an index into whatever exists when the step runs
names = st.sampled_from("abc")
near_edges = st.builds(
    lambda block, slip: max(0, block * BLOCK_BYTES + slip), st.integers(0, 12), st.integers(-2, 2)
)
positions = near_edges | st.integers(0, 12 * BLOCK_BYTES)
payloads = st.builds(noise, positions, st.integers(0, 255))
_serial = itertools.count()


class Side:
    """One of the two trees, and the files that are open in it."""

    def __init__(self, root):
        self.root, self.fds = root, []
        root.mkdir()

    def open(self, path, flags):
        self.fds.append(os.open(self.root / path, os.O_RDWR | os.O_NOFOLLOW | flags, 0o644))

    def outcome(self, action):
        try:
            result = action(self)
        except OSError as error:
            return "failed", error.strerror
        return (len(result), hashlib.sha1(result).hexdigest()) if isinstance(result, bytes) else result


def facts(status):
    return status.st_mode, None if stat.S_ISDIR(status.st_mode) else (status.st_size, status.st_nlink)


class Twins(RuleBasedStateMachine):
    def __init__(self, mounted, plain_folder, mode):
        super().__init__()
        self.mounted, self.name = mounted, f"run{next(_serial)}"
        # What the fusepy driver cannot do is left out for it: see known_limits.py.
        self.whole_identity = mode.driver == "kernel"
        self.maps_shared = mode.driver == "kernel" or mode.kernel_cache
        self.plain, self.cached = Side(plain_folder / self.name), Side(mounted.path / self.name)

    def both(self, action):
        assert self.cached.outcome(action) == self.plain.outcome(action)

    def on_fd(self, pick, action):
        if self.plain.fds:
            self.both(lambda side: action(side.fds[pick % len(side.fds)]))

    def existing(self, pick, wanted=lambda path: True):
        paths = sorted(path for path in self.plain.root.rglob("*") if wanted(path))
        return paths[pick % len(paths)].relative_to(self.plain.root) if paths else "missing"

    def folder(self, pick):
        paths = sorted(folder for folder, _, _ in os.walk(self.plain.root))
        return os.path.relpath(paths[pick % len(paths)], self.plain.root)

    def place(self, pick, name):
        return os.path.join(self.folder(pick), name)

    @initialize(data=payloads)
    def start_with_open_files(self, data):
        self.mkdir(0, "a")
        for folder in (0, 1):
            self.open(folder, "b", os.O_CREAT)
            self.write(folder, data, 0)

    @rule(folder=picks, name=names, flags=st.sampled_from([0, os.O_EXCL, os.O_TRUNC, os.O_APPEND]))
    def open(self, folder, name, flags):
        path = self.place(folder, name)
        self.both(lambda side: side.open(path, flags | os.O_CREAT))

    @precondition(lambda self: len(self.plain.fds) > 2)
    @rule(fd=picks)
    def close(self, fd):
        self.both(lambda side: os.close(side.fds.pop(fd % len(side.fds))))

    @rule(fd=picks, data=payloads, offset=positions)
    def write(self, fd, data, offset):
        self.on_fd(fd, lambda fd: os.pwrite(fd, data, offset))

    @rule(fd=picks, length=positions, offset=positions, afresh=st.booleans())
    def read(self, fd, length, offset, afresh):
        if afresh:
            self.on_fd(fd, drop_pages)
        self.on_fd(fd, lambda fd: os.pread(fd, length, offset))

    @rule(fd=picks, length=positions)
    def truncate(self, fd, length):
        self.on_fd(fd, lambda fd: os.ftruncate(fd, length))

    @rule(fd=picks, offset=positions, length=positions, punch=st.booleans())
    def fallocate(self, fd, offset, length, punch):
        flags = syscalls.FALLOC_PUNCH_HOLE | syscalls.FALLOC_KEEP_SIZE if punch else 0
        self.on_fd(fd, lambda fd: syscalls.fallocate(fd, flags, offset, length))

    @precondition(lambda self: self.maps_shared)
    @rule(fd=picks, data=payloads, offset=positions)
    def store_through_a_mapping(self, fd, data, offset):
        def store(fd):
            if room := max(0, os.lseek(fd, 0, os.SEEK_END) - offset):
                with mmap.mmap(fd, 0) as mapping:
                    mapping[offset : offset + len(data)] = data[:room]

        self.on_fd(fd, store)

    @rule(fd=picks)
    def fsync(self, fd):
        self.on_fd(fd, os.fsync)

    @rule(folder=picks, name=names)
    def mkdir(self, folder, name):
        path = self.place(folder, name)
        self.both(lambda side: os.mkdir(side.root / path))

    @rule(folder=picks, name=names, text=st.sampled_from(["x", "another"]))
    def symlink(self, folder, name, text):
        path = self.place(folder, name)
        self.both(lambda side: os.symlink(text, side.root / path))

    @precondition(lambda self: self.whole_identity)
    @rule(old=picks, folder=picks, name=names)
    def link(self, old, folder, name):
        old, new = self.existing(old, os.path.isfile), self.place(folder, name)
        self.both(lambda side: os.link(side.root / old, side.root / new))

    @rule(old=picks, folder=picks, name=names)
    def rename(self, old, folder, name):
        old, new = self.existing(old), self.place(folder, name)
        self.both(lambda side: os.rename(side.root / old, side.root / new))

    @precondition(lambda self: self.whole_identity)
    @rule(first=picks, second=picks)
    def exchange(self, first, second):
        first, second = self.existing(first), self.existing(second)
        self.both(
            lambda side: syscalls.renameat2(side.root / first, side.root / second, syscalls.RENAME_EXCHANGE)
        )

    @rule(path=picks)
    def remove(self, path):
        path = self.existing(path)
        remove = os.rmdir if (self.plain.root / path).is_dir() else os.unlink
        self.both(lambda side: remove(side.root / path))

    @rule(path=picks, permissions=st.sampled_from([0o700, 0o755]), time_ns=st.integers(0, 2**60))
    def set_attributes(self, path, permissions, time_ns):
        path = self.existing(path, os.path.exists)
        self.both(lambda side: os.chmod(side.root / path, permissions))
        self.both(lambda side: os.utime(side.root / path, ns=(time_ns, time_ns)))
        self.both(lambda side: os.stat(side.root / path).st_mtime_ns)

    @rule(folder=picks, name=names)
    def look(self, folder, name):
        path = self.place(folder, name)
        self.both(lambda side: facts(os.lstat(side.root / path)))
        self.both(lambda side: sorted(os.listdir((side.root / path).parent)))
        self.both(lambda side: (side.root / path).read_bytes())

    def control(self, command, **arguments):
        return self.mounted.call(command, **arguments)

    @rule(
        folder=picks,
        kind=st.sampled_from([{}, {"recursive": False}, {"level": 9}, {"bypass": True}, {"max_bytes": 8192}]),
    )
    def add_rule(self, folder, kind):
        self.control("add", path=os.path.normpath(f"{self.name}/{self.folder(folder)}"), **kind)

    @rule(pick=picks)
    def remove_rule(self, pick):
        if rules := self.control("list"):
            path = os.path.relpath(rules[pick % len(rules)]["path"], self.mounted.path)
            self.control("remove", path="" if path == "." else path)

    @rule(folder=picks, command=st.sampled_from(["evict", "warm"]))
    def evict_or_warm(self, folder, command):
        self.control(command, paths=[os.path.normpath(f"{self.name}/{self.folder(folder)}")])

    @rule(blocks=st.sampled_from([16, 32]))
    def resize(self, blocks):
        self.control("resize", size_bytes=blocks * BLOCK_BYTES)

    def teardown(self):
        with contextlib.ExitStack() as cleanup:
            for side in (self.plain, self.cached):
                cleanup.callback(shutil.rmtree, side.root)
                for fd in side.fds:
                    cleanup.callback(os.close, fd)
            for pick in range(len(self.plain.fds)):
                self.on_fd(pick, read_all)
            expected = describe_tree(self.plain.root, times=False)
            assert describe_tree(self.cached.root, times=False) == expected
            self.control("flush")
            assert describe_tree(self.mounted.source / self.name, times=False) == expected
            status = self.control("status")
            assert sum(pool["bytes"] for pool in status["pools"].values()) <= status["size_bytes"]
            while self.control("list"):
                self.remove_rule(0)


@pytest.mark.parametrize("mode", MOUNTED)
def test_a_mount_behaves_as_a_plain_directory(tmp_path, mode):
    (tmp_path / "plain").mkdir()
    options = ["--block-size", BLOCK_BYTES, "--size", 16 * BLOCK_BYTES]
    with checked_mount(mode, tmp_path, *options) as mounted:

        @seed(int(os.environ.get("DIRPRIO_TEST_SEED", 1)))
        def machine():
            return Twins(mounted, tmp_path / "plain", MODES[mode])

        run_state_machine_as_test(machine, settings=SETTINGS)
        assert sum(pool["evictions"] for pool in mounted.status()["pools"].values()) > 0
