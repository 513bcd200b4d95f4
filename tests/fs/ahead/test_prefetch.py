"""Walks through a distant tree."""

import os
import random
import re
import subprocess
import threading
from pathlib import Path

import psutil
import pytest

from dirprio.fs.ahead.staging import CAPACITY_BYTES
from dirprio.fs.ahead.workers import MAX_DEPTH
from far_trees import FILE_BYTES, NO_SOURCE_CACHE, ahead, await_silence, plant, read_each
from harness import KIB, MIB, dirprio, eventually

TREE = [f"tree/d{number % 5}/{'sub/' * (number % 2)}f{number}.c" for number in range(100)]
FLAT = [f"flat/f{number:03}" for number in range(200)]


def start_walk(mounted, count=6):
    os.listdir(mounted.path / "flat")
    read_each(mounted.path, FLAT[:count])
    eventually(lambda: ahead(mounted)["buffer_bytes"])


def test_a_walk_is_prefetched_and_reads_each_file_once(far, server, mount, driver):
    plant(server, TREE)
    mounted = mount("--driver", driver, source=far().root)
    subprocess.run(["diff", "-r", server / "tree", mounted.path / "tree"], check=True)
    assert ahead(mounted)["used_bytes"] > len(TREE) * FILE_BYTES / 2
    assert mounted.status()["source"]["read_bytes"] < 1.2 * len(TREE) * FILE_BYTES
    assert "used" in next(
        line for line in dirprio("status", mounted.path).stdout.splitlines() if "Prefetch" in line
    )
    assert "dirprio_prefetch_wasted_bytes_total" in dirprio("metrics", mounted.path).stdout


def test_find_has_directories_listed_ahead_and_no_file_read(far, server, mount):
    plant(server, [f"d{number % 6}/e{number}/file" for number in range(36)])
    mounted = mount(source=far().root)
    assert len(subprocess.check_output(["find", mounted.path, "-name", "file"]).splitlines()) == 36
    assert ahead(mounted)["listings"] > 10
    assert mounted.status()["source"]["read_bytes"] == 0


def test_random_reads_fetch_little_more_than_the_bare_source(far, server, mount):
    contents = plant(server, [f"d{number % 20}/f{number}" for number in range(1000)])
    chosen = random.Random(0).sample(sorted(contents), 20)
    bare, beneath = far(), far()
    assert read_each(mount(source=beneath.root).path, chosen) == read_each(bare.root, chosen)
    assert beneath.counts().received_bytes < 1.2 * bare.counts().received_bytes


@pytest.mark.parametrize(("setting", "fetched_kib"), [("on", 200), ("off", 64)])
def test_a_small_file_comes_whole_with_its_first_read(far, server, mount, setting, fetched_kib):
    contents = plant(server, ["file"], 200 * KIB)
    mounted = mount("-o", f"prefetch={setting}", "--kernel-cache", "off", source=far().root)
    with open(mounted.path / "file", "rb", buffering=0) as file:
        assert file.read(1) == contents["file"][:1]
    assert mounted.status()["source"]["read_bytes"] == fetched_kib * KIB
    assert read_each(mounted.path, contents) == contents
    assert mounted.status()["source"]["read_bytes"] == 200 * KIB


def test_prefetched_data_enters_no_pool_and_stops_with_the_walk(far, server, mount):
    plant(server, FLAT, 64 * KIB)
    remote = far()
    mounted = mount("--priority", "flat", source=remote.root)
    start_walk(mounted)
    await_silence(remote, 0.3)
    status = mounted.status()
    assert status["pools"]["protected"]["bytes"] == 6 * 64 * KIB
    assert status["prefetch"]["files"] < 25 and status["prefetch"]["buffer_bytes"] <= CAPACITY_BYTES


def test_the_memory_bound_holds_through_a_walk_and_a_warming(far, server, mount):
    plant(server, FLAT[:96], MIB)
    mounted = mount("--size", "8M", "--priority", ".", source=far().root)
    subprocess.run(["diff", "-r", server, mounted.path], check=True)
    mounted.call("evict", paths=[""])
    mounted.call("warm", paths=[""])
    status = mounted.status()
    peak_kib = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{status['pid']}/status").read_text())[1]
    assert status["prefetch"]["used_bytes"] and int(peak_kib) * KIB < (8 + 64) * MIB


def test_a_file_that_changes_after_it_was_prefetched_shows_its_new_bytes(far, server, mount, driver):
    plant(server, FLAT)
    remote = far(NO_SOURCE_CACHE)
    mounted = mount("--driver", driver, "--revalidate", "0.3", source=remote.root)
    start_walk(mounted)
    await_silence(remote, 0.3)
    (mounted.path / FLAT[6]).write_bytes(b"through the mount")
    assert (mounted.path / FLAT[6]).read_bytes() == b"through the mount"
    for name in FLAT[7:10]:
        (server / name).write_bytes(b"s" * FILE_BYTES)
    await_silence(remote, 0.6)
    assert set(read_each(mounted.path, FLAT[7:10]).values()) == {b"s" * FILE_BYTES}


def test_a_hung_link_leaves_no_pile_of_threads(far, server, mount):
    contents = plant(server, FLAT)
    remote = far()
    mounted = mount(source=remote.root)
    daemon = psutil.Process(mounted.status()["pid"])
    threads = daemon.num_threads()
    start_walk(mounted)
    warmers = [
        threading.Thread(target=mounted.call, args=["warm"], kwargs={"paths": ["flat"]}) for _ in range(4)
    ]
    with remote.hanging():
        for warmer in warmers:
            warmer.start()
        await_silence(remote)
        assert daemon.num_threads() <= threads + MAX_DEPTH + len(warmers) + 8
    for warmer in warmers:
        warmer.join()
    assert read_each(mounted.path, FLAT) == contents
    eventually(lambda: daemon.num_threads() <= threads + 3)


def test_nothing_is_done_ahead_on_a_local_source_unless_it_is_asked_for(source, mount):
    contents = plant(source, FLAT)
    plain, asked = mount(), mount("--prefetch", "on")
    os.listdir(plain.path / "flat")
    read_each(plain.path, FLAT[:20])
    assert ahead(plain) is None
    assert plain.status()["source"]["read_bytes"] == 20 * FILE_BYTES
    start_walk(asked)
    assert read_each(asked.path, FLAT) == contents
