import errno
import os
import random
import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dirprio.cache.rules import PriorityTable, Rule
from dirprio.errors import DirprioError
from dirprio.source.stamp import Stamp
from dirprio.storage.cache_folder import BLOCKS, INDEX, CacheFolder
from dirprio.storage.tier import filler
from dirprio.storage.tier.disk_tier import DiskTier
from dirprio.storage.tier.index import TierIndex
from harness import KIB, MIB

BLOCK = 16 * KIB


class Rig:
    """A tier over files that live in memory."""

    def __init__(self, path):
        self.path, self.table, self.tier = path, PriorityTable(), None
        self.contents, self.stamps = {}, {}

    def open(self, size_bytes=MIB, block_size_bytes=BLOCK, source="/source"):
        self.close()
        self.block_size_bytes = block_size_bytes
        self.folder = CacheFolder(str(self.path))
        self.tier = DiskTier(self.folder, source, size_bytes, block_size_bytes, "lru", self.table.rule_for)
        return self

    def close(self):
        if self.tier is not None:
            self.tier.close()
            self.folder.close()
            self.tier = None

    def write(self, name, size_bytes, ctime_ns=1):
        self.contents[name] = random.Random(name + b"%d" % ctime_ns).randbytes(size_bytes)
        self.stamps[name] = Stamp(size_bytes, 1, ctime_ns)

    def read(self, name, during=lambda: None):
        """Read and check a whole file; return how many blocks came from the source."""
        data, size, fetched = self.contents[name], self.block_size_bytes, []

        def fetch(indexes):
            fetched.extend(indexes)
            during()
            return [data[index * size : (index + 1) * size] for index in indexes]

        indexes = range(-(-len(data) // size))
        blocks = self.tier.read(name, self.stamps[name], name, self.table.rule_for(name), indexes, fetch)
        assert b"".join(blocks) == data
        return len(fetched)

    def scan(self, files=40):
        for number in range(files):
            self.write(b"scan/%d" % number, 5 * BLOCK - 100 * number)
            self.read(b"scan/%d" % number)


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path / "cache").open()
    rig.write(b"hot/a", 10 * BLOCK + 5)
    yield rig
    rig.close()


def fail_with(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_blocks_outlive_the_mount(rig):
    assert [rig.read(b"hot/a"), rig.read(b"hot/a"), rig.open().read(b"hot/a")] == [11, 0, 0]
    assert rig.tier.status()["hits"] == 11


def test_blocks_outlive_a_crash(rig, tmp_path):
    rig.read(b"hot/a")
    rig.tier.flush()
    rig.path = shutil.copytree(rig.path, tmp_path / "as the crash left it")
    assert rig.open().read(b"hot/a") == 0


def test_a_change_that_moved_only_ctime_is_seen(rig):
    rig.read(b"hot/a")
    rig.open().write(b"hot/a", 10 * BLOCK + 5, ctime_ns=2)
    assert [rig.read(b"hot/a"), rig.open().read(b"hot/a")] == [11, 0]


def test_a_file_that_could_change_under_the_same_stamp_is_not_kept(rig):
    rig.write(b"fresh", BLOCK, ctime_ns=int(time.time()) * 10**9)
    assert [rig.read(b"fresh"), rig.read(b"fresh")] == [1, 1]


def test_an_own_write_costs_only_the_blocks_that_it_touched(rig):
    rig.read(b"hot/a")
    old, data = rig.stamps[b"hot/a"], rig.contents[b"hot/a"]
    rig.contents[b"hot/a"] = b"new" + data[3:] + b"longer"
    rig.stamps[b"hot/a"] = new = Stamp(len(data) + 6, 2, 2)
    rig.tier.revise(b"hot/a", old, new, range(1))
    assert rig.open().read(b"hot/a") == 2


def test_a_source_read_that_overlaps_a_write_is_not_kept(rig):
    stamp = rig.stamps[b"hot/a"]
    rig.read(b"hot/a", during=lambda: rig.tier.revise(b"hot/a", stamp, stamp, range(11)))
    assert rig.read(b"hot/a") == 11


def test_a_scan_flushes_normal_blocks_but_not_protected_ones(rig):
    rig.write(b"cold", BLOCK)
    rig.read(b"cold")
    rig.read(b"hot/a")
    rig.table.add(Rule(b"hot"))
    rig.tier.note_rules_changed()
    rig.scan()
    rig.open().scan()
    assert [rig.read(b"hot/a"), rig.read(b"cold")] == [0, 1]
    rig.table.discard(rig.table.get(b"hot"))
    rig.tier.note_rules_changed()
    rig.scan()
    assert rig.read(b"hot/a") == 11
    rig.close()
    assert (rig.path / BLOCKS).stat().st_size <= MIB


def test_caps_bypass_and_renamed_directories_apply(rig):
    rig.read(b"hot/a")
    rig.table.add(Rule(b"capped", max_bytes=4 * BLOCK))
    rig.tier.moved((b"hot", b"capped"))
    assert 3 * BLOCK < rig.open().tier.status()["protected_bytes"] <= 4 * BLOCK
    rig.table.add(Rule(b"capped", bypass=True))
    rig.table.add(Rule(b"scan", bypass=True))
    rig.tier.note_rules_changed()
    rig.scan(2)
    assert rig.open().tier.status()["bytes"] == 0


def test_the_order_of_use_outlives_the_mount(rig):
    rig.read(b"hot/a")
    rig.scan(10)
    rig.open().read(b"hot/a")
    rig.open().write(b"new", 20 * BLOCK)
    rig.read(b"new")
    assert rig.read(b"hot/a") == 0


@pytest.mark.parametrize(
    ("change", "fetched"),
    [({"block_size_bytes": 2 * BLOCK}, 6), ({"source": "/other"}, 11), ({"size_bytes": 12 * BLOCK}, 0)],
)
def test_changed_settings_are_safe(rig, change, fetched):
    rig.read(b"hot/a")
    rig.scan(5)
    rig.open(**change)
    assert (rig.path / BLOCKS).stat().st_size <= change.get("size_bytes", 0)
    assert rig.read(b"hot/a") == fetched
    rig.scan(5)
    assert rig.tier.status()["faults"] == 0


@pytest.mark.parametrize("name", [BLOCKS, INDEX])
@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2], lambda data: data[::-1]])
def test_damage_gives_right_bytes_and_a_fault_and_heals(rig, name, damage):
    rig.read(b"hot/a")
    rig.close()
    (rig.path / name).write_bytes(damage((rig.path / name).read_bytes()))
    assert rig.open().read(b"hot/a") > 0
    assert rig.tier.status()["faults"] > 0
    assert rig.open().read(b"hot/a") == 0


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE blocks SET block_index = -block_index - 1; UPDATE blocks SET block_index = 11 + block_index",
        "UPDATE blocks SET location = x'00'",
        "UPDATE blocks SET location = (SELECT location FROM blocks)",
        "UPDATE files SET stamp = 'x'",
        "DROP TABLE files",
    ],
)
def test_an_index_that_lies_is_found_out(rig, damage):
    rig.read(b"hot/a")
    rig.close()
    database = sqlite3.connect(rig.path / INDEX)
    database.executescript(damage)
    database.close()
    assert rig.open().read(b"hot/a") >= 10
    assert rig.tier.status()["faults"] > 0


@pytest.mark.parametrize("broken", [(os, "pwritev"), (TierIndex, "commit")])
def test_a_full_disk_is_a_fault_and_filling_resumes(rig, monkeypatch, broken):
    monkeypatch.setattr(filler, "RETRY_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(*broken, fail_with(errno.ENOSPC))
        rig.read(b"hot/a")
        rig.tier.flush()
    assert "No space" in rig.tier.status()["last_fault"]
    rig.read(b"hot/a")
    assert rig.open().read(b"hot/a") == 0


def test_a_failing_or_vanished_disk_is_a_fault(rig, monkeypatch):
    rig.read(b"hot/a")
    rig.tier.flush()
    shutil.rmtree(rig.path)
    monkeypatch.setattr(os, "pread", fail_with(errno.EIO))
    assert rig.read(b"hot/a") == 11
    rig.tier.flush()
    assert rig.tier.status()["faults"] > 11
    assert "vanished" in rig.tier.status()["last_fault"]


def test_a_hung_disk_neither_holds_misses_up_for_long_nor_fills_memory(rig, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(filler, "QUEUE_BYTES", 8 * BLOCK)
    monkeypatch.setattr(filler, "PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(os, "pwritev", lambda *_: release.wait())
    rig.scan()
    status = rig.tier.status()
    release.set()
    assert status["queued_bytes"] <= 13 * BLOCK
    assert status["skipped_blocks"] > 100


def test_readers_that_race_eviction_get_right_bytes_and_no_fault(rig, monkeypatch):
    monkeypatch.setattr(filler, "BATCH_BYTES", BLOCK)
    rig.scan(20)
    names = random.Random(0).choices(list(rig.contents), k=2000)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(rig.read, names))
    status = rig.tier.status()
    assert status["faults"] == 0 < min(status["read_bytes"], status["evictions"])
    rig.close()
    assert (rig.path / BLOCKS).stat().st_size <= MIB


def test_version_1_still_opens(rig, tmp_path):
    rig.path = shutil.copytree(Path(__file__).parent / "samples" / "tier-v1", tmp_path / "sample")
    rig.contents[b"sample"], rig.stamps[b"sample"] = b"0123456789" * 500, Stamp(5000, 1, 1)
    assert rig.open(block_size_bytes=4096).read(b"sample") == 0


def test_a_newer_version_is_refused_and_left_alone(rig):
    rig.close()
    database = sqlite3.connect(rig.path / INDEX)
    database.execute("PRAGMA user_version = 3")
    database.close()
    with pytest.raises(DirprioError, match="newer dirprio"):
        rig.open()
    rig.folder.close()


def test_the_folder_is_private_and_has_one_user(rig):
    rig.read(b"hot/a")
    rig.tier.flush()
    assert [path for path in (rig.path, *rig.path.iterdir()) if path.stat().st_mode & 0o077] == []
    with pytest.raises(DirprioError, match="in use"):
        CacheFolder(str(rig.path))


@pytest.mark.parametrize(
    "make", [lambda path: (path / "notes").touch(), lambda path: (path / BLOCKS).symlink_to("elsewhere")]
)
def test_a_folder_with_other_files_is_refused_untouched(tmp_path, make):
    tmp_path.chmod(0o755)
    make(tmp_path)
    with pytest.raises(DirprioError, match="not part of a disk cache"):
        CacheFolder(str(tmp_path))
    assert (len(os.listdir(tmp_path)), tmp_path.stat().st_mode & 0o777) == (1, 0o755)
