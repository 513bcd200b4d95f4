"""The main job: protected files stay cached while other reads churn."""

import os
import subprocess

import psutil
import pytest

from harness import KIB, MIB, dirprio
from trees import UNCACHED, fill, pools, read_bytes_for, read_tree


@pytest.mark.parametrize(("protect", "expected_mib"), [(False, 60), (True, 33)])
def test_case_1_and_the_counters_count_real_reads(mount, source, driver, protect, expected_mib):
    fill(source / "one", 3, MIB)
    fill(source / "two", 3, MIB)
    mounted = mount("--driver", driver, "--size", "4M", "--kernel-cache", "off")
    if protect:
        dirprio("add", mounted.path / "two")
    daemon = psutil.Process(mounted.process.pid)
    before = daemon.io_counters().read_chars
    for _ in range(10):
        for path in sorted(mounted.path.glob("*/file*")):
            with open(path, "rb", buffering=0) as file:
                while file.read(32 * KIB):
                    pass
    assert mounted.status()["source"]["read_bytes"] == expected_mib * MIB
    # The kernel's own count of the daemon's reads also has the requests in it.
    assert 0 <= daemon.io_counters().read_chars - before - expected_mib * MIB < MIB


def test_a_protected_tree_needs_no_source_after_a_scan_and_an_empty_kernel_cache(mount, source, driver):
    fill(source / "include" / "deep", 40, 5 * KIB)
    fill(source / "include", 10)
    (source / "include" / "link").symlink_to("deep/file0")
    fill(source / "big", 20, MIB)
    fill(source / "many", 15_000, 1)  # more than the normal pool keeps the metadata of
    expected = read_tree(source / "include")
    mounted = mount("--driver", driver, "--size", "2M")
    dirprio("add", mounted.path / "include")

    def use_the_tree():
        assert read_tree(mounted.path / "include") == expected
        assert not (mounted.path / "include" / "deep" / "absent.h").exists()
        return mounted.status()

    use_the_tree()
    subprocess.run("cat big/* >/dev/null; ls -l many >/dev/null", shell=True, cwd=mounted.path, check=True)
    for path in (mounted.path / "include").rglob("file*"):
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    # A remount drops the unused directory entries and inodes of this one filesystem.
    subprocess.run(["mount", "-i", "-o", "remount", mounted.path], check=os.geteuid() == 0)
    before, after = mounted.status(), use_the_tree()
    assert after["source"] == before["source"]
    assert after["pools"]["protected"]["hits"] >= before["pools"]["protected"]["hits"] + 50
    assert after["pools"]["protected"]["evictions"] == 0 < after["pools"]["normal"]["evictions"]


def test_adding_and_removing_a_rule_moves_blocks_without_a_read(mount, source, driver):
    fill(source / "a" / "b", 4, 10 * KIB)
    mounted = mount("--driver", driver, *UNCACHED)
    assert read_bytes_for(mounted, "a") == 40 * KIB
    assert pools(mounted) == (0, 40 * KIB)
    mounted.call("add", path="a")
    assert pools(mounted) == (40 * KIB, 0)
    assert not mounted.call("add", path="a")["changed"]
    mounted.call("remove", path="a")
    assert pools(mounted) == (0, 40 * KIB)
    assert read_bytes_for(mounted, "a") == 0


@pytest.mark.parametrize(("policy", "survivors"), [("lru", [0, 2]), ("clock", [0, 2]), ("fifo", [1, 2])])
def test_the_policy_picks_the_victim(mount, source, policy, survivors):
    fill(source, 3, 4 * KIB)
    mounted = mount("--size", "8K", "--block-size", "4K", "--policy", policy, *UNCACHED)
    for number in (0, 1, 0, 2):
        (mounted.path / f"file{number}").read_bytes()
    rows = mounted.call("resident", paths=["file0", "file1", "file2"])
    assert [number for number, row in enumerate(rows) if row["resident_bytes"]] == survivors


def test_no_third_copy_stays_in_the_sources_page_cache(mount, source, driver):
    fill(source, 1, 8 * MIB)
    with open(source / "file0", "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def cached_bytes():
        return int(subprocess.check_output(["fincore", "-bno", "RES", source / "file0"]))

    before = cached_bytes()  # not zero where the source is itself memory
    assert len((mount("--driver", driver).path / "file0").read_bytes()) == 8 * MIB
    assert cached_bytes() <= before + MIB


def test_two_readers_of_one_missing_block_cause_one_source_read(mount, source, driver):
    fill(source, 1, 16 * MIB)
    mounted = mount("--driver", driver, "--size", "64M", *UNCACHED)
    readers = [subprocess.Popen(["cmp", mounted.path / "file0", source / "file0"]) for _ in range(4)]
    assert [reader.wait() for reader in readers] == [0] * 4
    assert mounted.status()["source"]["read_bytes"] == 16 * MIB


def test_asking_a_protected_file_for_holes_needs_no_source(mount, source):
    fill(source, 1, 256 * KIB)
    mounted = mount("--priority", ".")
    with open(mounted.path / "file0", "rb") as file:
        before = mounted.status()["source"]
        assert os.lseek(file.fileno(), 100, os.SEEK_DATA) == 100
        assert os.lseek(file.fileno(), 100, os.SEEK_HOLE) == 256 * KIB
    assert mounted.status()["source"] == before
