"""Readers and writers in separate processes, on a cache too small for their files, while its rules change."""

import itertools
import mmap
import os
import random

import pytest

from checked_mount import assert_mirrors_source, checked_mount
from children import Child, wait_for_all
from contents import assert_holds, drop_pages, noise, opened
from harness import KIB
from modes import CHOSEN

WRITERS, SLOTS, WRITES, REPLACEMENTS = 2, 64, 500, 60
SLOT_BYTES = 6000  # so that slots of different writers share pages and blocks


def slot_bytes(slot, version):
    return bytes([slot, version]) * (SLOT_BYTES // 2)


class Workload:
    """`begun` and `done` are each slot's latest version to have been started and acknowledged."""

    def __init__(self, root):
        self.root, self.shared, self.replaced = root, root / "folder/shared", root / "folder/replaced"
        self.begun, self.done, self.stopping = (
            memoryview(mmap.mmap(-1, 4 * SLOTS)).cast("I") for _ in range(3)
        )
        (root / "folder").mkdir()
        self.shared.write_bytes(self.expected())
        self.replace_with(0)

    def expected(self):
        return b"".join(slot_bytes(slot, self.done[slot]) for slot in range(SLOTS))

    def rounds(self):
        return itertools.takewhile(lambda count: count < 20 or not self.stopping[0], itertools.count())

    def write_slots(self, writer):
        chance = random.Random(writer)
        with opened(self.shared) as fd:
            for count in range(WRITES):
                slot = chance.randrange(writer, SLOTS, WRITERS)
                version = self.begun[slot] = self.done[slot] + 1
                assert os.pwrite(fd, slot_bytes(slot, version), slot * SLOT_BYTES) == SLOT_BYTES
                self.done[slot] = version
                if count % 100 == 0:
                    os.fsync(fd)

    def read_slots(self, reader):
        """A read that overlaps a write may hold parts of both, but nothing older than a finished one."""
        chance = random.Random(-reader)
        with opened(self.shared, os.O_RDONLY) as fd:
            for _ in self.rounds():
                slot = chance.randrange(SLOTS)
                if chance.random() < 0.3:
                    drop_pages(fd)
                oldest = self.done[slot]
                data = os.pread(fd, SLOT_BYTES, slot * SLOT_BYTES)
                newest = self.begun[slot]
                assert len(data) == SLOT_BYTES
                assert set(data[0::2]) == {slot}
                assert oldest <= min(data[1::2]) <= max(data[1::2]) <= newest

    def replace_with(self, version):
        (self.root / "draft").write_bytes(b"%08d" % version + noise(50 * KIB + version, version))
        (self.root / "draft").rename(self.replaced)

    def replace(self):
        for version in range(1, REPLACEMENTS):
            self.replace_with(version)

    def read_replaced(self):
        """A file that is replaced by rename is always there, whole, and never goes back a version."""
        last = 0
        for _ in self.rounds():
            with opened(self.replaced, os.O_RDONLY) as fd:
                data = b"".join(iter(lambda fd=fd: os.read(fd, 20 * KIB), b""))
            version = int(data[:8])
            assert version >= last and (data[8:] == noise(50 * KIB + version, version)) is True
            last = version

    def change_rules(self, mounted):
        for count in self.rounds():
            mounted.call("add", path="folder", bypass=count % 3 == 0)
            mounted.call("evict" if count % 2 else "warm", paths=["folder"])
            mounted.call("remove", path="folder")

    def run(self, *bystanders):
        watchers = [lambda: self.read_slots(1), lambda: self.read_slots(2), self.read_replaced, *bystanders]
        workers = [
            self.replace,
            *(lambda writer=writer: self.write_slots(writer) for writer in range(WRITERS)),
        ]
        watchers, workers = list(map(Child, watchers)), list(map(Child, workers))
        try:
            wait_for_all(workers)
        finally:
            self.stopping[0] = 1
            wait_for_all(watchers)
        assert_holds(self.shared, self.expected())


@pytest.mark.parametrize("mode", CHOSEN)
def test_no_reader_sees_stale_or_foreign_bytes(tmp_path, mode):
    if mode == "plain":
        Workload(tmp_path).run()
        return
    with (
        checked_mount(mode, tmp_path, "--size", "128K", "--block-size", "16K") as mounted,
    ):
        workload = Workload(mounted.path)
        workload.run(lambda: workload.change_rules(mounted))
        assert_mirrors_source(mounted)
