import os
import random
import shutil
import subprocess
import time

import pytest

from harness import KIB, MIB, detach, dirprio, eventually


def make(path, size_bytes):
    """A file that is old enough for the tier to take."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data := random.Random(str(path)).randbytes(size_bytes))
    time.sleep(0.025)
    return data


def source_bytes(mounted):
    return mounted.status()["source"]["read_bytes"]


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def tiered(mount, cache):
    def start(*options, **more):
        return mount("--size", "1M", "--kernel-cache", "off", "--disk-cache", cache, *options, **more)

    return start


def test_blocks_survive_unmount_and_kill_and_changes_meanwhile_are_seen(tiered, source, driver):
    files = {name: make(source / name, 3 * MIB + 1) for name in ("kept", "changed", "late")}
    first = tiered("--driver", driver)
    for name in ("kept", "changed"):
        assert (first.path / name).read_bytes() == files[name]
    first.stop()
    times = (source / "changed").stat()
    files["changed"] = files["changed"][::-1]
    (source / "changed").write_bytes(files["changed"])
    os.utime(source / "changed", ns=(times.st_atime_ns, times.st_mtime_ns))
    second = tiered("--driver", driver)
    assert {name: (second.path / name).read_bytes() for name in files} == files
    assert source_bytes(second) == 2 * (3 * MIB + 1)
    second.call("flush")
    second.kill()
    detach(second.path)
    third = tiered("--driver", driver)
    assert {name: (third.path / name).read_bytes() for name in files} == files
    assert (source_bytes(third), third.status()["disk"]["faults"]) == (0, 0)


def test_a_scan_cannot_flush_a_priority_directory_even_after_it_is_renamed(tiered, source):
    hot, scan = make(source / "hot/a", 2 * MIB), make(source / "scan", 12 * MIB)
    first = tiered("--disk-size", "4M")
    (first.path / "hot/a").read_bytes()
    first.call("add", path="hot")
    (first.path / "hot").rename(first.path / "moved")
    assert (first.path / "scan").read_bytes() == scan
    first.stop()
    second = tiered("--disk-size", "4M")
    assert (second.path / "scan").read_bytes() == scan
    before = source_bytes(second)
    assert (second.path / "moved/a").read_bytes() == hot
    assert source_bytes(second) == before
    second.call("evict", paths=["moved"])
    assert second.status()["disk"]["protected_bytes"] == 0


def test_changes_through_the_mount_cost_only_the_blocks_that_they_touch(tiered, source):
    data = bytearray(make(source / "a", 4 * MIB))
    make(source / "deleted", MIB)
    first = tiered()
    for name in ("a", "deleted"):
        (first.path / name).read_bytes()
    with (first.path / "a").open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"new", 100)
        file.truncate(3 * MIB + 5)
        file.truncate(3 * MIB + 10)
    data[100:103], data[3 * MIB + 5 :] = b"new", bytes(5)
    (first.path / "a").chmod(0o600)
    (first.path / "a").rename(first.path / "b")
    (first.path / "deleted").unlink()
    first.stop()
    second = tiered()
    assert (second.path / "b").read_bytes() == data
    assert (source_bytes(second), second.status()["disk"]["files"]) == (64 * KIB + 10, 1)


def test_files_that_others_change_or_replace_leave_the_tier(tiered, source):
    make(source / "a", MIB)
    first = tiered()
    (first.path / "a").read_bytes()
    (source / "a").write_bytes(b"edited")
    eventually(lambda: first.status()["disk"]["bytes"] == 0)
    eventually(lambda: (first.path / "a").stat().st_size == 6)
    time.sleep(0.025)
    assert (first.path / "a").read_bytes() == b"edited"
    first.stop()
    data = make(source / "b", 2 * MIB)
    (source / "b").rename(source / "a")
    second = tiered()
    assert (second.path / "a").read_bytes() == data
    assert second.status()["disk"]["bytes"] == 2 * MIB


def test_on_a_fuse_source_files_are_known_by_path(tiered, source, tmp_path):
    files = {name: make(source / name, 2 * MIB) for name in "ab"}
    for name in files:
        os.utime(source / name, ns=(5, 5))
    view = tmp_path / "view"
    view.mkdir()
    subprocess.run(["bindfs", "--no-allow-other", "--ctime-from-mtime", source, view], check=True)
    try:
        first = tiered(source=view)
        assert {name: (first.path / name).read_bytes() for name in files} == files
        first.stop()
        second = tiered(source=view)
        assert ((second.path / "b").read_bytes(), source_bytes(second)) == (files["b"], 0)
        (second.path / "a").rename(second.path / "b")  # the two have the same stamp
        assert (second.path / "b").read_bytes() == files["a"]
        second.stop()
    finally:
        detach(view)


def test_a_damaged_and_then_vanished_cache_gives_right_bytes(tiered, source, cache):
    data = make(source / "a", 4 * MIB)
    mounted = tiered()
    (mounted.path / "a").read_bytes()
    mounted.call("flush")
    (cache / "dirprio.blocks").write_bytes(b"x" * MIB)
    assert (mounted.path / "a").read_bytes() == data
    assert mounted.status()["disk"]["faults"] >= 48
    shutil.rmtree(cache)
    assert (mounted.path / "a").read_bytes() == data
    eventually(lambda: "vanished" in mounted.status()["disk"]["last_fault"])


def test_a_cache_disk_that_fills_up_gives_right_bytes_and_durable_fsyncs(tiered, source):
    data = make(source / "a", 4 * MIB)
    mounted = tiered("--write-back", prefix=["prlimit", f"--fsize={512 * KIB}"])
    for _ in range(2):
        assert (mounted.path / "a").read_bytes() == data
    with (mounted.path / "b").open("wb", buffering=0) as file:
        file.write(b"durable")
        os.fsync(file)
    assert (source / "b").read_bytes() == b"durable"
    eventually(lambda: mounted.status()["disk"]["faults"])
    assert mounted.status()["write_out"]["journal_faults"]


def test_unfit_folders_are_refused_in_one_line(tiered, source, cache, tmp_path):
    tiered()
    (tmp_path / "at").mkdir()
    make(tmp_path / "theirs/notes", 1)
    for folder, cause in [(cache, "in use"), (tmp_path / "at/c", "inside"), (tmp_path / "theirs", "notes")]:
        done = dirprio("mount", source, tmp_path / "at", "--disk-cache", folder, check=False)
        assert (done.returncode, done.stderr.count("\n"), cause in done.stderr) == (1, 1, True), done.stderr
