"""`add --keep`, `add --bypass --process` and `--policy s3fifo`, on real mounts."""

import os
import random
import shutil
import subprocess
import sys
import time

import pytest

from harness import KIB, MIB, dirprio
from trees import UNCACHED, fill, pools, read_bytes_for, read_tree, rules

FILE = 16 * KIB
SMALL = ("--size", "1M", "--block-size", "16K", *UNCACHED)  # 64 files


def epoch_bytes(mounted, seed):
    """What one shuffled pass over `data` takes from the source."""
    names = sorted(os.listdir(mounted.source / "data"))
    mounted.call("status", reset=True)
    for name in random.Random(seed).sample(names, len(names)):
        assert (mounted.path / "data" / name).read_bytes() == (mounted.source / "data" / name).read_bytes()
    return mounted.status()["source"]["read_bytes"]


def test_a_kept_rule_admits_nothing_more_until_files_go(mount, source, driver):
    fill(source / "data", 112, FILE)
    mounted = mount("--driver", driver, *SMALL)
    assert dirprio("add", mounted.path / "data", "--keep").stderr == ""
    assert [epoch_bytes(mounted, seed) // FILE for seed in range(3)] == [112, 48, 48]
    assert mounted.call("list", since_mount=True)[0]["evictions"] == 0
    for number in range(40):
        (mounted.path / "data" / f"file{number}").unlink()
    epoch_bytes(mounted, 3)
    assert epoch_bytes(mounted, 4) == (72 - 64) * FILE


def test_the_disk_tier_keeps_its_share_too_and_across_mounts(mount, source, tmp_path):
    fill(source / "data", 224, FILE)
    time.sleep(0.05)  # the tier takes no file whose timestamps could still be repeated
    options = (*SMALL, "--disk-cache", tmp_path / "tier", "--disk-size", "2M")
    first = mount(*options)
    first.call("add", path="data", keep=True)
    assert [epoch_bytes(first, seed) // FILE for seed in range(2)] == [224, 96]
    first.stop()
    second = mount(*options)
    assert epoch_bytes(second, 2) // FILE == 96
    assert second.status()["disk"]["written_bytes"] == 0


def test_a_block_that_finds_no_room_is_fetched_once_for_many_small_reads_and_is_never_stale(mount, source):
    fill(source / "data", 65, FILE)
    mounted = mount(*SMALL)
    mounted.call("add", path="data", keep=True)
    for number in range(64):
        (mounted.path / "data" / f"file{number}").read_bytes()
    mounted.call("status", reset=True)
    with open(mounted.path / "data" / "file64", "r+b", buffering=0) as file:
        assert b"".join(file.read(KIB) for _ in range(16)) == (source / "data" / "file64").read_bytes()
        assert mounted.status()["source"]["read_bytes"] == FILE
        os.pwrite(file.fileno(), b"new", 5)
        assert os.pread(file.fileno(), 3, 5) == b"new"


@pytest.mark.parametrize("tier", [False, True])
def test_s3fifo_keeps_part_of_a_loop_that_lru_loses(mount, source, tmp_path, tier):
    fill(source / "data", 128, FILE)
    time.sleep(0.05)
    sizes = ("--size", "16K", "--disk-cache", tmp_path / "tier", "--disk-size", "1M") if tier else ()
    mounted = mount(*SMALL, *sizes, "-o", "policy=s3fifo")
    fetched = [read_bytes_for(mounted, "data") // FILE for _ in range(3)]
    assert fetched[0] == 128 and fetched[2] <= 128 - 50


@pytest.fixture
def backup(tmp_path):
    """Runs `cat` under a name longer than the kernel keeps, and checks what it reads."""
    program = shutil.copy(shutil.which("cat"), tmp_path / "nightly-backup-agent")

    def run(mounted, *names):
        read = subprocess.run([program, *names], cwd=mounted.path, capture_output=True, check=True).stdout
        assert read == b"".join((mounted.source / name).read_bytes() for name in names)

    return run


def test_a_named_process_enters_no_pool_and_refreshes_nothing(mount, source, driver, backup):
    for name, count in (("work", 64), ("cold", 100), ("kept", 1)):
        fill(source / name, count, FILE)
    mounted = mount("--driver", driver, *SMALL)
    dirprio("add", mounted.path, "--bypass", "--process", "nightly-backup-agent")
    mounted.call("add", path="kept")
    for number in range(64):
        (mounted.path / "work" / f"file{number}").read_bytes()
    backup(mounted, "kept/file0", *(f"cold/file{number}" for number in range(100)), "work/file0")
    assert pools(mounted) == (0, MIB)
    assert [(rule["hits"], rule["misses"]) for rule in mounted.call("list")] == [(1, 101), (0, 0)]
    (mounted.path / "cold" / "file0").read_bytes()
    held = mounted.call("resident", paths=["work/file0", "work/file1", "cold/file0"])
    assert [each["resident_bytes"] for each in held] == [0, FILE, FILE]


def test_it_stands_beside_the_directorys_own_rule_and_only_reads_the_tier(mount, source, backup, tmp_path):
    fill(source / "a", 2, FILE)
    fill(source / "b", 1, FILE)
    time.sleep(0.05)
    mounted = mount("--kernel-cache", "off", "--disk-cache", tmp_path / "tier")
    mounted.call("add", path="a")
    mounted.call("add", path="a", bypass=True, processes=["nightly-backup-agent"])
    (mounted.path / "a").rename(mounted.path / "moved")
    backup(mounted, "moved/file0", "b/file0")
    assert (pools(mounted), mounted.status()["disk"]["bytes"]) == ((0, FILE), FILE)
    read_tree(mounted.path / "moved")
    assert pools(mounted) == (2 * FILE, FILE)
    mounted.call("flush")
    mounted.call("resize", size_bytes=64 * KIB)
    fill(source / "moved" / "more", 4, FILE)
    read_tree(mounted.path / "moved" / "more")
    mounted.call("status", reset=True)
    backup(mounted, "moved/file0")
    status = mounted.status()
    assert (status["source"]["read_bytes"], status["disk"]["read_bytes"], status["disk"]["hits"]) == (
        0,
        FILE,
        0,
    )
    series = [
        line.split()[0] for line in dirprio("metrics", mounted.path).stdout.splitlines() if line[0] != "#"
    ]
    assert len(series) == len(set(series))


def test_it_follows_an_empty_directory_through_a_rename(mount, source):
    (source / "a").mkdir()
    mounted = mount()
    mounted.call("add", path="a", bypass=True, processes=["tar"])
    (mounted.path / "a").rename(mounted.path / "b")
    assert list(rules(mounted)) == ["b"]


NAMED_THREAD = """
import pathlib, sys, threading
def work():
    pathlib.Path("/proc/thread-self/comm").write_text("worker")
    pathlib.Path(sys.argv[1]).read_bytes()
pathlib.Path("/proc/self/comm").write_text("indexer")
threading.Thread(target=work).start()
"""


def test_a_thread_with_a_name_of_its_own_counts_as_its_process(mount, source):
    fill(source, 1, FILE)
    mounted = mount()
    mounted.call("add", path="", bypass=True, processes=["indexer"])
    subprocess.run([sys.executable, "-c", NAMED_THREAD, mounted.path / "file0"], check=True)
    assert (pools(mounted), mounted.status()["source"]["read_bytes"]) == ((0, 0), FILE)


def test_a_named_process_sees_delayed_writes(mount, source):
    fill(source, 1, FILE)
    mounted = mount("--write-back", "--kernel-cache", "off")
    mounted.call("add", path="", bypass=True, processes=["cat"])
    with open(mounted.path / "file0", "r+b", buffering=0) as file:
        expected = b"new" + (source / "file0").read_bytes()[3:]
        file.write(b"new")
        assert subprocess.check_output(["cat", mounted.path / "file0"]) == expected
