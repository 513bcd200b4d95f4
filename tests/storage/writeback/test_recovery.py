import errno
import itertools
import os
import time
from contextlib import closing
from pathlib import Path

import pytest

from dirprio.errors import DirprioError
from dirprio.source.stamp import Stamp
from dirprio.storage.cache_folder import DAMAGED_JOURNAL, JOURNAL
from dirprio.storage.writeback import journal, replay
from dirprio.storage.writeback import journal_records as records
from write_back_rig import Crash, Rig

BEFORE, AFTER = b"." * 30, b"aaa.......bbb...............ccccc"


@pytest.fixture
def rig(source):
    with closing(Rig(source)) as rig:
        yield rig


@pytest.fixture
def file(rig, source):
    """A file with three journalled ranges."""
    (source / "f").write_bytes(BEFORE)
    for offset, data in ((0, b"aaa"), (10, b"bbb"), (28, b"ccccc")):
        rig.write("f", offset, data, fsync=True, mtime_ns=123)
    return source / "f"


def names(directory):
    return sorted(os.listdir(directory))


def test_what_was_fsynced_is_replayed_with_its_mtime(rig, file):
    rig.write("f", 5, b"never fsynced")
    report = rig.recover()
    assert (file.read_bytes(), file.stat().st_mtime_ns) == (AFTER, 123)
    assert (report.files, report.size_bytes, list(report.warnings(""))) == (1, 11, [])
    assert names(rig.crashed_cache) == []


def test_a_journal_cut_at_any_byte_recovers_to_a_prefix_of_the_fsyncs(rig, source, monkeypatch):
    for call in ("fsync", "fdatasync"):
        monkeypatch.setattr(os, call, lambda _: None)
    monkeypatch.setattr(journal, "GROWTH_BYTES", 4096)
    # Every cut starts from the same source, but no call can put a ctime back.
    monkeypatch.setattr(Stamp, "of", lambda status: Stamp(status.st_size, status.st_mtime_ns, 0))

    def reset():
        for name in "ab":
            (source / name).write_bytes(b"....")
            os.utime(source / name, ns=(1, 1))

    reset()
    states = {0: [b"....", b"...."]}
    for number, name in enumerate("abaab"):
        rig.write(name, number, b"%d" % number * 2)
        rig.write(name, number + 6, b"%d" % number, fsync=True)
        states[rig.journal.size_bytes] = [rig.read("a"), rig.read("b")]
    whole = rig.journal_now()
    for cut, zeros in itertools.product(range(len(whole) + 1), (0, 200)):
        reset()
        report = rig.recover(whole[:cut] + bytes(zeros))
        assert [(source / name).read_bytes() for name in "ab"] == states[max(e for e in states if e <= cut)]
        assert (report.damaged, report.kept_both) == (False, []), cut


def test_damage_is_reported_and_the_journal_is_kept(rig, file):
    damaged = rig.journal_now().replace(b"bbb", b"bxb")
    report = rig.recover(damaged)
    assert file.read_bytes() == b"aaa" + BEFORE[3:]
    assert "damaged" in next(report.warnings(""))
    assert (rig.crashed_cache / DAMAGED_JOURNAL).read_bytes() == damaged


@pytest.mark.parametrize("rebooted", [False, True])
@pytest.mark.parametrize("step", range(5))
def test_our_own_half_finished_write_out_is_completed(rig, file, monkeypatch, step, rebooted):
    left = rig.crash_at(step)
    if rebooted:  # power loss undid a write
        with file.open("r+b") as opened:
            opened.write(b"...")
        monkeypatch.setattr(replay, "boot_time_ns", time.time_ns)
    assert rig.recover(left).kept_both == []
    assert file.read_bytes() == AFTER


@pytest.mark.parametrize("step", [None, 1, 2, 3, 4])
def test_a_change_by_someone_else_keeps_both(rig, file, step):
    left = rig.journal_now() if step is None else rig.crash_at(step)
    time.sleep(0.02)
    status = file.stat()
    file.write_bytes(theirs := b"T" * status.st_size)
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    copy = file.with_name("f.dirprio-recovered")
    assert rig.recover(left).kept_both == [(str(file), str(copy))]
    assert (file.read_bytes(), copy.read_bytes()) == (theirs, AFTER.replace(b".", b"T"))


def test_a_late_change_to_other_bytes_of_a_half_written_file_keeps_both(rig, file, monkeypatch):
    left = rig.crash_at(1)
    monkeypatch.setattr(records, "OWN_CHANGE_NS", 0)
    time.sleep(0.02)
    with file.open("r+b") as opened:
        os.pwrite(opened.fileno(), b"T", 20)
    assert len(rig.recover(left).kept_both) == 1


def test_a_copy_overwrites_nothing_and_follows_no_symlink(rig, source, tmp_path):
    (source / "d").mkdir()
    rig.write("d/f", 0, b"data", fsync=True)
    (source / "d").rename(tmp_path / "outside")
    (source / "d").symlink_to(tmp_path / "outside")
    (source / "f.dirprio-recovered").write_bytes(b"earlier")
    rig.recover()
    assert (tmp_path / "outside/f").read_bytes() == b""
    assert [(source / f"f.dirprio-recovered{end}").read_bytes() for end in ("", "-2")] == [
        b"earlier",
        b"data",
    ]


def test_nothing_deleted_comes_back_and_nothing_undeleted_is_lost(rig, file, source):
    with rig.back.unlinking("f", lambda: None):
        announced = rig.journal_now()
        assert (rig.recover(announced).files, file.read_bytes()) == (1, AFTER)
        file.unlink()
    for left in (announced, rig.journal_now()):
        assert (rig.recover(left).files, names(source)) == (0, [])
    file.write_bytes(b"a new file")
    assert (rig.recover(announced).files, file.read_bytes()) == (0, b"a new file")


@pytest.mark.parametrize("failure", [Crash(), OSError(errno.ENOSPC, "No space")])
def test_an_interrupted_recovery_can_be_run_again(rig, file, monkeypatch, failure):
    write_all = replay.write_all

    def write_the_first(descriptor, data, offset):
        if offset:
            raise failure
        write_all(descriptor, data, offset)

    with monkeypatch.context() as patch, pytest.raises((Crash, DirprioError)):
        patch.setattr(replay, "write_all", write_the_first)
        rig.recover()
    assert (rig.recover_again().kept_both, file.read_bytes()) == ([], AFTER)


def test_a_source_that_is_away_keeps_the_journal(rig, file, source):
    source.rename(source.with_name("away"))
    with pytest.raises(DirprioError, match="No such file"):
        rig.recover()
    source.mkdir()
    with pytest.raises(DirprioError, match="is it mounted"):
        rig.recover_again()
    source.with_name("away").rename(source)
    assert (rig.recover_again().files, file.read_bytes()) == (1, AFTER)


def test_compaction_keeps_a_write_out_that_is_under_way(rig, file):
    left = []

    def hook(step):
        if step == "set_mtime":
            rig.journal._compact()
            left.append(rig.journal_now())
            raise Crash

    rig.hook = hook
    with pytest.raises(Crash):
        rig.back.flush()
    assert (rig.recover(left[0]).kept_both, file.stat().st_mtime_ns) == ([], 123)


def test_a_newer_journal_is_refused_and_kept(rig, file):
    with pytest.raises(DirprioError, match="newer dirprio"):
        rig.recover(rig.journal_now().replace(records.PREAMBLE, records.MAGIC + b"\3\0\0\0"))
    assert names(rig.crashed_cache) == [JOURNAL]


def test_version_1_still_reads():
    with (Path(__file__).parent / "samples" / "journal-v1").open("rb") as sample:
        contents = records.scan(sample.fileno())
        (entry,) = contents.pending.values()
        data = [list(records.read_extents(sample.fileno(), each)) for each in (entry.writing, entry.later)]
    assert (contents.origin.source, contents.unread_bytes) == ("/source", 0)
    assert (entry.path, entry.identity, entry.stamp, entry.mtime_ns) == (b"d/f", b"c.1", (7, 8, 9), 30)
    assert (entry.attempt, entry.unlinking) == (records.Attempt(41, 4, 7, 5, paused=True), True)
    assert data == [[(4, b"two")], [(9, b"three")]]


def test_version_2_still_reads():
    with (Path(__file__).parent / "samples" / "journal-v2").open("rb") as sample:
        contents = records.scan(sample.fileno())
        (entry,) = contents.pending.values()
        data = list(records.read_extents(sample.fileno(), entry.later))
    assert (contents.origin.root, contents.unread_bytes) == ((b"ext 5a", b"2.7"), 0)
    assert entry.details == (b"ext 5a", 11, (1, 0o100644, 1000, 100))
    assert (entry.stamp, entry.truncation, data) == ((6, 20, 21), (40, 5), [(4, b"tw")])
