import errno
import os
import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from dirprio.errors import DirprioError
from dirprio.storage.cache_folder import JOURNAL
from dirprio.storage.writeback import journal, write_back
from harness import KIB, eventually
from write_back_rig import Rig


@pytest.fixture
def start(source):
    rigs = []
    yield lambda **options: rigs.append(Rig(source, **options)) or rigs[-1]
    for rig in rigs:
        rig.close()


def refuse(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def refuse_writes(step):
    if step == "write":
        refuse()


def test_writes_are_merged_and_keep_their_mtime(start, source):
    rig = start()
    for number in random.Random(0).sample(range(50), 50):
        rig.write("a", number * 5000, bytes([number]) * 5000, mtime_ns=123)
    assert (source / "a").stat().st_size == 0
    assert rig.back.flush() == 250_000
    assert rig.steps == ["write", "set_mtime", "sync"]
    assert (source / "a").read_bytes() == b"".join(bytes([number]) * 5000 for number in range(50))
    assert (source / "a").stat().st_mtime_ns == 123
    eventually(lambda: not rig.open_targets)


def test_old_data_is_written_out_unasked(start, source, monkeypatch):
    monkeypatch.setattr(write_back, "AGE_SECONDS", 0.05)
    monkeypatch.setattr(write_back, "TICK_SECONDS", 0.01)
    start().write("a", 0, b"data")
    eventually(lambda: (source / "a").read_bytes() == b"data")


def test_a_stream_is_written_out_as_it_comes(start):
    rig = start(limit_bytes=64 << 20)
    for number in range(4):
        rig.write("scattered", number << 21, bytes(1 << 20))
        rig.write("stream", number << 20, bytes(1 << 20))
    eventually(lambda: list(rig.back.files) == ["scattered"])


def test_writers_wait_at_the_limits(start):
    rig = start(limit_bytes=64 * KIB, max_files=4)
    for number in range(200):
        rig.write(f"f{number % 20}", number * 16 * KIB, b"x" * (16 * KIB if number < 100 else 1))
        assert rig.back.dirty_bytes <= 80 * KIB
        assert rig.back.status()["dirty_files"] <= 4


def test_without_a_journal_fsync_goes_to_the_source(start, source):
    rig = start(journalled=False)
    rig.write("a", 0, b"data", fsync=True)
    assert (rig.steps[-1], (source / "a").read_bytes()) == ("sync", b"data")


def test_with_a_journal_only_the_first_fsync_touches_the_source(start):
    rig = start()
    for number in range(10):
        rig.write("a", number, b"x", fsync=True)
    assert (rig.steps, rig.journal.commits) == (["sync"], 10)
    rig.back.flush()
    rig.steps.clear()
    rig.write("a", 0, b"y", fsync=True)
    assert rig.steps == []
    with rig.back.settled("a"):
        rig.steps.clear()
    rig.write("a", 0, b"z", fsync=True)
    assert rig.steps == ["sync"]


@pytest.mark.parametrize("journal_fills_up", [False, True])
def test_an_fsync_during_a_write_out_does_not_wait_and_is_kept(start, source, monkeypatch, journal_fills_up):
    rig = start(limit_bytes=64 * KIB)
    rig.write("a", 0, b"first", fsync=True)
    entered, release = threading.Event(), threading.Event()
    rig.hook = lambda step: entered.set() or release.wait()
    rig.write("a", 5, bytes(32 * KIB))
    entered.wait()
    rig.write("a", 0, b"later", fsync=True)
    if journal_fills_up:
        monkeypatch.setattr(rig.journal, "add_data", refuse)
        rig.write("a", 0, b"l")
        assert not rig.back.files["a"].log()
    release.set()
    eventually(lambda: rig.back.dirty_bytes == 5)
    report = rig.recover()
    assert (report.size_bytes, report.kept_both) == (5, [])
    assert (source / "a").read_bytes() == b"later" + bytes(32 * KIB)


@pytest.mark.parametrize("journalled", [False, True])
@pytest.mark.parametrize("failing_step", ["write", "sync"])
def test_a_failed_write_out_is_reported_kept_and_retried(
    start, source, monkeypatch, journalled, failing_step
):
    monkeypatch.setattr(write_back, "RETRY_SECONDS", 0.01)
    monkeypatch.setattr(write_back, "TICK_SECONDS", 0.01)
    rig = start(journalled=journalled)
    rig.write("a", 0, b"one", fsync=True)
    rig.write("a", 3, b"two")
    rig.hook = lambda step: step == failing_step and refuse()
    with pytest.raises(DirprioError, match="a: No space"):
        rig.back.flush()
    rig.write("a", 6, b"three")
    with pytest.raises(OSError, match="No space"):
        rig.back.fsync("a")
    eventually(lambda: rig.back.status()["errors"] > 3)
    assert rig.read("a") == b"onetwothree"
    assert rig.back.status()["failing_files"] == 1
    rig.hook = lambda step: None
    eventually(lambda: not rig.back.files)
    assert (source / "a").read_bytes() == b"onetwothree"


def test_an_unexpected_exception_is_a_failed_write_out_like_any_other(start):
    rig = start(limit_bytes=64 * KIB)
    rig.hook = lambda step: 1 / 0
    rig.write("a", 0, bytes(40 * KIB))
    eventually(lambda: rig.back.status()["last_error"] == "a: internal error")
    assert (rig.back.dirty_bytes, rig.back._writer.is_alive()) == (40 * KIB, True)


def test_at_the_limit_a_failing_source_fails_writers_until_a_truncation_cures_it(start, source):
    rig = start(limit_bytes=64 * KIB)
    rig.hook = refuse_writes
    rig.write("a", 0, bytes(64 * KIB))
    with pytest.raises(OSError, match="No space"):
        rig.write("b", 0, b"x")
    with pytest.raises(OSError, match="No space"), rig.back.settled("a"):
        pytest.fail("an operation overtook the data")
    with rig.back.truncating("a", 0):
        os.truncate(source / "a", 0)
    assert rig.back.dirty_bytes == 0


@pytest.mark.parametrize("fsync", [False, True])
def test_at_the_end_what_the_source_refuses_goes_to_the_journal(start, source, fsync):
    rig = start()
    rig.hook = refuse_writes
    rig.write("a", 0, b"one", fsync=fsync)
    rig.write("a", 3, b"two")
    with pytest.raises(DirprioError, match="journal keeps"):
        rig.back.close()
    assert rig.recover().kept_both == []
    assert (source / "a").read_bytes() == b"onetwo"


def test_at_the_end_without_a_journal_the_loss_is_named(start):
    rig = start(journalled=False)
    rig.hook = refuse_writes
    rig.write("precious", 0, b"one")
    with pytest.raises(DirprioError, match="LOST in precious"):
        rig.back.close()


@pytest.mark.parametrize("fault", ["posix_fallocate", "fdatasync", "removed", "cut"])
def test_when_the_journal_fails_fsync_goes_to_the_source(start, source, monkeypatch, fault):
    rig = start(limit_bytes=8 << 20)
    rig.write("a", 0, b"one", fsync=True)
    with monkeypatch.context() as patch:
        if fault == "removed":
            shutil.rmtree(rig.cache)
        elif fault == "cut":
            os.truncate(rig.cache / JOURNAL, 10)
        else:
            patch.setattr(os, fault, refuse)
        tail = bytes(1 << 20 if fault == "posix_fallocate" else 1)
        rig.write("a", 3, tail, fsync=True)
    assert (rig.steps[-1], (source / "a").read_bytes()) == ("sync", b"one" + tail)
    assert rig.back.status()["journal_faults"] > 0
    rig.write("a", 0, b"two", fsync=True)
    if fault != "removed":
        assert rig.recover().files == 1
    assert (source / "a").read_bytes() == b"two" + tail


def test_nothing_is_journalled_under_a_name_that_is_changing(start, source):
    (source / "d").mkdir()
    rig = start()
    rig.write("d/a", 0, b"one", fsync=True)
    rig.write("d2", 0, b"unrelated")
    with rig.back.settled_below(b"d"):
        rig.write("d/a", 3, b"two", fsync=True)
        assert rig.journal.is_empty
        assert [(source / name).read_bytes() for name in ("d/a", "d2")] == [b"onetwo", b""]


def test_a_deleted_file_is_never_written(start, source):
    rig = start()
    rig.write("a", 0, b"data", fsync=True)
    with rig.back.unlinking("a", lambda: None):
        (source / "a").unlink()
    assert rig.back.overlay("a", 0, 4).parts == [(0, b"data")]
    rig.abandoned.add("a")
    eventually(lambda: not rig.open_targets)
    assert "write" not in rig.steps


def test_concurrent_writers_with_compaction_lose_nothing(start, source, monkeypatch):
    monkeypatch.setattr(journal, "COMPACT_ABOVE_BYTES", 100 * KIB)
    rig = start(limit_bytes=256 * KIB)

    def work(name):
        chance, model = random.Random(name), bytearray(64 * KIB)
        rig.write(name, 0, bytes(model))
        for _ in range(150):
            offset, data = chance.randrange(56 * KIB), chance.randbytes(chance.randrange(1, 8 * KIB))
            rig.write(name, offset, data)
            model[offset : offset + len(data)] = data
            if chance.random() < 0.5:
                rig.back.fsync(name)
            assert rig.read(name) == model
        rig.back.fsync(name)
        return model

    with ThreadPoolExecutor(3) as threads:
        models = list(threads.map(work, "abc"))
    eventually(lambda: not rig.back._is_pressed())
    assert rig.journal.size_bytes < 600 * KIB
    assert rig.recover().kept_both == []
    assert [(source / name).read_bytes() for name in "abc"] == models
