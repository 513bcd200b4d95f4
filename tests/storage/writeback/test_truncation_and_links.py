"""Dirty data is discarded only when nobody can read it again, and it hides no holes."""

import contextlib
import errno
import os
import random
import subprocess
import threading
import time

import pytest

from dirprio.storage.writeback import replay
from harness import KIB, MIB, dirprio
from write_back_rig import Crash, Rig, crash, tree, write


@pytest.fixture
def rig(source):
    with contextlib.closing(Rig(source)) as rig:
        yield rig


def refuse_writes(step):
    if step == "write":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture
def stuck(rig, source):
    """A file whose fsynced b"0123456789" the source has no room for."""
    (source / "f").write_bytes(b"..")
    rig.write("f", 0, b"0123456789", fsync=True)
    rig.hook = refuse_writes
    time.sleep(0.02)  # so that a truncation changes the stamp
    return source / "f"


@pytest.mark.parametrize("size_bytes", [0, 4, 12])
@pytest.mark.parametrize("crash_is", ["before", "just after", "later"])
def test_a_crash_leaves_a_truncation_done_or_not_done(rig, stuck, size_bytes, crash_is):
    with contextlib.suppress(Crash), rig.back.truncating("f", size_bytes):
        if crash_is != "before":
            os.truncate(stuck, size_bytes)
        left = rig.journal_now()
        if crash_is != "later":
            raise Crash
    assert rig.recover(None if crash_is == "later" else left).kept_both == []
    assert stuck.read_bytes() == b"0123456789\0\0"[: 10 if crash_is == "before" else size_bytes]


@pytest.mark.parametrize("size_bytes", [0, 2, 4])
def test_a_truncation_that_fails_discards_nothing(rig, stuck, size_bytes):
    with pytest.raises(PermissionError), rig.back.truncating("f", size_bytes):
        raise PermissionError
    assert rig.read("f") == b"0123456789"
    rig.recover()
    assert stuck.read_bytes() == b"0123456789"


def test_compaction_keeps_a_truncation_that_is_under_way(rig, stuck):
    with rig.back.truncating("f", 4):
        rig.journal._compact()
        left = rig.journal_now()
        os.truncate(stuck, 4)
        rig.recover(left)
    assert stuck.read_bytes() == b"0123"


def test_a_file_on_a_full_source_can_be_emptied_and_shortened(journalled, make_source, cache, driver):
    source = make_source("tmpfs", size_bytes=MIB).path
    mounted, data = journalled("--driver", driver, source=source), os.urandom(3 * MIB)
    mounted.errors_expected = True
    for name in ("emptied", "shortened"):
        write(mounted.path / name, data, fsync=True)
    (mounted.path / "emptied").write_bytes(b"")
    os.truncate(mounted.path / "shortened", 2 * MIB)
    expected = {"emptied": b"", "shortened": data[: 2 * MIB]}
    assert tree(mounted.path) == expected
    crash(mounted)
    assert "No space" in dirprio("recover", cache, check=False).stderr
    subprocess.run(["mount", "-o", "remount,size=8M", source], check=True)
    assert (dirprio("recover", cache).stderr, tree(source)) == ("", expected)


def test_a_read_during_a_truncation_gives_no_zeros(delayed, source):
    mounted, done = delayed("--kernel-cache", "off"), threading.Event()
    path, seen = mounted.path / "f", set()
    path.touch()

    def read():
        with path.open("rb", buffering=0) as file:
            while not done.is_set():
                seen.update(os.pread(file.fileno(), 8 * KIB, 0))

    reader = threading.Thread(target=read)
    reader.start()
    try:
        for _ in range(150):
            write(path, b"x" * 4 * KIB, fsync=True)
            write(path, b"y" * 4 * KIB, 4 * KIB)
            os.truncate(path, 0)
    finally:
        done.set()
        reader.join()
    assert seen <= set(b"xy")


@pytest.mark.parametrize("removal", ["unlink", "replace"])
@pytest.mark.parametrize("then", ["flush", "crash"])
def test_a_link_that_the_mount_never_saw_keeps_the_data(journalled, source, cache, tmp_path, removal, then):
    mounted = journalled()
    write(mounted.path / "f", b"data", fsync=True)
    os.link(source / "f", tmp_path / "outside")
    if removal == "unlink":
        (mounted.path / "f").unlink()
    else:
        write(mounted.path / "other", b"other")
        (mounted.path / "other").rename(mounted.path / "f")
    if then == "flush":
        mounted.call("flush")
    else:
        crash(mounted)
        dirprio("recover", cache)
    assert (tmp_path / "outside").read_bytes() == b"data"


def test_a_link_made_at_the_moment_of_the_unlink_keeps_the_data(rig, source):
    rig.write("f", 0, b"data", fsync=True)
    rig.abandoned.add("f")
    with rig.back.unlinking("f", lambda: None):
        (source / "f").rename(source / "link")
    assert (tree(source), rig.journal.is_empty) == ({"link": b"data"}, True)


def test_an_unlink_that_cannot_be_made_durable_writes_the_data_out(rig, source):
    rig.write("f", 0, b"data", fsync=True)
    rig.abandoned.add("f")
    with rig.back.unlinking("f", lambda: refuse_writes("write")):
        (source / "f").unlink()
    assert rig.steps[-3:] == ["write", "set_mtime", "sync"]


@pytest.mark.parametrize("step", [3, 4])
def test_a_write_out_that_a_remounted_source_has_lost_is_done_again(rig, source, monkeypatch, step):
    """A disk was unplugged, or a server crashed, while this machine stayed up."""
    (source / "f").write_bytes(b"." * 5)
    for offset in (0, 2, 4):
        rig.write("f", offset, b"x", fsync=True)
    left = rig.crash_at(step)
    (source / "f").write_bytes(b"." * 5)
    monkeypatch.setattr(replay, "unique_mount_id", lambda _: -1)
    assert (rig.recover(left).kept_both, tree(source)) == ([], {"f": b"x.x.x"})


def data_and_holes(path):
    def seek(offset, whence):
        try:
            return os.lseek(file.fileno(), offset, whence)
        except OSError as error:
            return error.errno

    with path.open("rb") as file:
        offsets = range(0, path.stat().st_size + 4 * KIB, 1500)
        return [(seek(offset, os.SEEK_DATA), seek(offset, os.SEEK_HOLE)) for offset in offsets]


@pytest.mark.parametrize("seed", range(3))
def test_a_dirty_file_shows_the_holes_that_it_will_have(delayed, make_source, seed):
    source, chance = make_source("tmpfs").path, random.Random(seed)
    mounted = delayed(source=source)
    for step in range(16):
        offset, data = chance.randrange((12 + step) * 8 * KIB), b"x" * chance.randrange(1, 6 * KIB)
        for path in (mounted.path / "delayed", source / "plain"):
            write(path, data, offset)
            if step == 8:
                os.truncate(path, 180 * KIB)
    assert mounted.status()["dirty_bytes"]
    assert data_and_holes(mounted.path / "delayed") == data_and_holes(source / "plain")
