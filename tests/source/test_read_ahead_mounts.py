import os
import random

import pytest

from harness import KIB, MIB, eventually

DATA = random.Random(0).randbytes(12 * MIB + 7)


@pytest.fixture(autouse=True)
def _large_file(source):
    (source / "large").write_bytes(DATA)


def read(path, offsets, length=16 * KIB):
    with path.open("rb", buffering=0) as file:
        return b"".join(os.pread(file.fileno(), length, offset) for offset in offsets)


@pytest.mark.parametrize("kernel_cache", ["on", "off"])
def test_a_sequential_pass_reads_the_source_once_in_large_reads(mount, driver, kernel_cache):
    mounted = mount("--driver", driver, "--kernel-cache", kernel_cache, "--size", "4M")
    assert read(mounted.path / "large", range(0, len(DATA), 16 * KIB)) == DATA
    status = mounted.status()
    assert status["source"]["read_bytes"] == len(DATA)
    assert status["source"]["reads"] < 25
    assert status["read_ahead"]["used_bytes"] == status["read_ahead"]["staged_bytes"] > len(DATA) / 2


def test_random_readers_stage_nothing_and_staged_bytes_enter_no_pool(mount):
    mounted = mount("--kernel-cache", "off", "--size", "16M")
    read(mounted.path / "large", random.Random(1).sample(range(0, len(DATA), 4 * KIB), 60), 4 * KIB)
    assert mounted.status()["read_ahead"]["staged_bytes"] == 0
    mounted.call("evict", paths=[""])
    read(mounted.path / "large", range(0, MIB, 16 * KIB))
    status = mounted.status()
    assert status["read_ahead"]["staged_bytes"] > status["read_ahead"]["used_bytes"]
    assert status["pools"]["normal"]["bytes"] == MIB


def test_a_write_makes_staged_bytes_void(mount, source):
    mounted = mount("--kernel-cache", "off")
    path = mounted.path / "large"
    read(path, range(0, MIB, 16 * KIB))
    with path.open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"ours", MIB + 5)
    assert read(path, range(MIB, 2 * MIB, 16 * KIB))[5:9] == b"ours"
    with (source / "large").open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"theirs", 2 * MIB)
    eventually(lambda: mounted.status()["pools"]["normal"]["bytes"] == 0)
    assert read(path, [2 * MIB], 6) == b"theirs"


def test_the_buffer_works_without_the_cache(mount):
    mounted = mount("--kernel-cache", "off")
    mounted.call("add", path="", bypass=True)
    assert read(mounted.path / "large", range(0, len(DATA), 16 * KIB)) == DATA
    status = mounted.status()
    assert (status["source"]["read_bytes"], status["pools"]["normal"]["bytes"]) == (len(DATA), 0)
    assert status["source"]["reads"] < 25


def test_it_can_be_turned_off(mount):
    mounted = mount("--kernel-cache", "off", "--read-ahead", "0")
    read(mounted.path / "large", range(0, MIB, 16 * KIB))
    assert (mounted.status()["source"]["reads"], mounted.status()["read_ahead"]) == (16, None)
