"""While the source hangs, hits and `status` still answer; afterwards the waiting callers go on."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from contents import assert_same_bytes, drop_pages, noise, opened, read_afresh, read_all
from harness import KIB, eventually

ANSWER_SECONDS = 20  # an answer that needs the source never comes, so this only bounds a failure
COLD_FILES = 100  # more than the kernel driver has threads
HOT = noise(200 * KIB)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(COLD_FILES + 10) as pool:
        yield pool


@pytest.fixture
def kernel_cache():
    """Off, so that every read reaches the daemon."""
    return "off"


@pytest.fixture
def mounted(flaky, mount, driver, kernel_cache):
    """What is cached does not expire."""
    for folder in ("hot", "cold"):
        (flaky.backing / folder).mkdir()
    (flaky.backing / "hot/file").write_bytes(HOT)
    for index in range(COLD_FILES):
        (flaky.backing / f"cold/{index}").write_bytes(noise(1000, index))
    mounted = mount(
        "--driver", driver, "--kernel-cache", kernel_cache, "--revalidate", "3600", source=flaky.path
    )
    mounted.call("add", path="hot")
    read_hot(mounted)
    return mounted


def read_hot(mounted):
    assert os.listdir(mounted.path / "hot") == ["file"]
    assert not (mounted.path / "hot/absent").exists()
    assert_same_bytes(read_afresh(mounted.path / "hot/file"), HOT)


def assert_answers(mounted, threads):
    before = threads.submit(mounted.status).result(ANSWER_SECONDS)
    threads.submit(read_hot, mounted).result(ANSWER_SECONDS)
    after = threads.submit(mounted.json, "status", mounted.path).result(ANSWER_SECONDS)
    assert after["pools"]["protected"]["hits"] > before["pools"]["protected"]["hits"]
    assert threads.submit(mounted.call, "list").result(ANSWER_SECONDS)[0]["resident_bytes"] >= len(HOT)


@pytest.mark.parametrize(("operation", "kernel_cache"), [("read", "on"), ("read", "off"), ("all", "off")])
def test_hits_answer_while_many_readers_hang(flaky, mounted, threads, operation):
    with flaky.misbehaving(operation, "hang"):
        readers = [threads.submit(read_afresh, mounted.path / f"cold/{index}") for index in range(COLD_FILES)]
        eventually(lambda: flaky.count_waiting() and all(reader.running() for reader in readers))
        assert_answers(mounted, threads)
        assert not any(reader.done() for reader in readers)
    assert [reader.result() for reader in readers] == [noise(1000, index) for index in range(COLD_FILES)]


def sync(path):
    with opened(path) as fd:
        os.write(fd, b"written")
        os.fsync(fd)


STUCK_CALLS = {
    "getattr": lambda cold: (cold / "0").stat(),
    "readdir": os.listdir,
    "create": lambda cold: (cold / "new").touch(),
    "write": lambda cold: sync(cold / "1"),
    "fsync": lambda cold: sync(cold / "2"),
    "truncate": lambda cold: os.truncate(cold / "3", 1),
    "rename": lambda cold: (cold / "4").rename(cold / "moved"),
    "unlink": lambda cold: (cold / "5").unlink(),
}


def test_hits_answer_whichever_call_hangs(flaky, mounted, threads):
    for operation, call in STUCK_CALLS.items():
        with flaky.misbehaving(operation, "hang"):
            stuck = threads.submit(call, mounted.path / "cold")
            eventually(flaky.count_waiting)
            threads.submit(mounted.status).result(ANSWER_SECONDS)
            threads.submit(read_hot, mounted).result(ANSWER_SECONDS)
            assert not stuck.done(), operation
        stuck.result()
        eventually(lambda: not flaky.count_waiting())


def test_a_hit_answers_while_another_block_of_its_file_hangs(flaky, mounted, threads):
    data = noise(8000 * KIB)
    (flaky.backing / "cold/large").write_bytes(data)
    with opened(mounted.path / "cold/large", os.O_RDONLY) as fd:
        os.pread(fd, 100, 1000 * KIB)
        with flaky.misbehaving("read", "hang"):
            miss = threads.submit(os.pread, fd, 100, 7000 * KIB)
            eventually(flaky.count_waiting)
            assert (
                threads.submit(os.pread, fd, 100, 1000 * KIB).result(ANSWER_SECONDS)
                == data[1000 * KIB :][:100]
            )
        assert miss.result() == data[7000 * KIB :][:100]


def test_readers_of_one_missing_block_share_one_source_read(flaky, mounted, threads):
    with opened(mounted.path / "cold/0", os.O_RDONLY) as fd:
        before = mounted.status()["source"]["read_bytes"]
        with flaky.misbehaving("read", "hang"):
            readers = [threads.submit(os.pread, fd, 1000, 0) for _ in range(6)]
            eventually(flaky.count_waiting)
            assert_answers(mounted, threads)
        assert {reader.result() for reader in readers} == {noise(1000, 0)}
    assert mounted.status()["source"]["read_bytes"] - before == 1000


def test_a_read_that_was_overtaken_by_a_write_caches_no_old_bytes(flaky, mounted, threads):
    with opened(mounted.path / "cold/0") as fd:
        with flaky.misbehaving("read", "linger"):
            reader = threads.submit(os.pread, fd, 1000, 0)
            eventually(flaky.count_waiting)
            writer = threads.submit(os.pwrite, fd, b"new", 0)
            assert_answers(mounted, threads)
        assert (writer.result(), reader.result()[3:]) == (3, noise(1000, 0)[3:])
        drop_pages(fd)
        assert read_all(fd) == b"new" + noise(1000, 0)[3:]
