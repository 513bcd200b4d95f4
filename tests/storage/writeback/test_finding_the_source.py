"""The journal goes only once its data is in the right filesystem, wherever that is by then."""

import contextlib
import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest

from dirprio.errors import DirprioError
from dirprio.source.stamp import Stamp
from dirprio.storage.cache_folder import JOURNAL
from dirprio.storage.writeback import journal_records as records
from dirprio.storage.writeback import pending
from dirprio.storage.writeback.identities import inode_identity
from dirprio.storage.writeback.recovery import Destination
from harness import MIB, dirprio
from write_back_rig import Rig, crash, tree, write


@pytest.fixture
def rig(source):
    """`d/f` holds b"old data" in the source, and b"NEW data" with the journal."""
    (source / "d").mkdir()
    (source / "d/f").write_bytes(b"old data")
    with contextlib.closing(Rig(source)) as rig:
        rig.write("d/f", 0, b"NEW", fsync=True)
        time.sleep(0.02)  # so that any later change has a later ctime
        yield rig


def refusal(*arguments):
    done = dirprio(*arguments, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    return done.stderr


def run(*command):
    subprocess.run(list(map(str, command)), check=True)


@pytest.mark.parametrize("impostor", [{}, {"stray": b""}, {"d/f": b"old data"}])
@pytest.mark.parametrize("named", [False, True])
def test_another_directory_at_the_path_is_left_alone(rig, source, impostor, named):
    away = source.rename(source.with_name("away"))
    (source / "d").mkdir(parents=True)
    for name, data in impostor.items():
        (source / name).write_bytes(data)
    with pytest.raises(DirprioError, match="journal is kept"):
        rig.recover(destination=Destination(str(source), chosen=named))
    assert tree(source) == impostor
    assert rig.recover_again(Destination(str(away), chosen=True)).kept_both == []
    assert tree(away) == {"d/f": b"NEW data"}


@pytest.mark.parametrize("whole_seconds", [False, True])
def test_a_copy_of_the_source_is_served_only_when_it_is_named(rig, source, whole_seconds):
    copy = shutil.copytree(source, source.with_name("copy"))
    if whole_seconds:
        os.utime(copy / "d/f", (0, (source / "d/f").stat().st_mtime_ns // 10**9))
    with pytest.raises(DirprioError, match="pending writes for"):
        rig.recover(destination=Destination(str(copy)))
    rig.recover_again(Destination(str(copy), chosen=True))
    assert (tree(copy), tree(source)) == ({"d/f": b"NEW data"}, {"d/f": b"old data"})


@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("mv d e", ["e/f"]),
        ("mv d/f g", ["g"]),
        ("ln d/f g", ["d/f", "g"]),
        ("ln d/f g && rm -r d", ["g"]),
        ("chmod 600 d/f", ["d/f"]),
    ],
)
def test_a_file_that_was_only_renamed_linked_or_protected_is_recovered_in_place(rig, source, command, names):
    subprocess.run(command, shell=True, check=True, cwd=source)
    assert rig.recover().kept_both == []
    assert tree(source) == dict.fromkeys(names, b"NEW data")


def test_a_rotated_file_gets_its_writes_and_its_successor_none(rig, source):
    (source / "d/f").rename(source / "d/f.1")
    (source / "d/f").write_bytes(b"next log")
    rig.recover()
    assert tree(source) == {"d/f.1": b"NEW data", "d/f": b"next log"}


def test_a_file_that_was_deleted_from_the_right_filesystem_is_set_aside(rig, source):
    shutil.rmtree(source / "d")
    assert len(rig.recover().kept_both) == 1
    assert tree(source) == {"f.dirprio-recovered": b"NEW" + bytes(5)}


@pytest.mark.parametrize("in_its_place", ["nothing", "twin"])
@pytest.mark.parametrize("place", [".", "nested"])
def test_a_filesystem_that_is_not_mounted_keeps_the_journal(
    journalled, make_source, cache, place, in_its_place
):
    """The root of every ext4 has one inode number, and so does the first file on each."""
    source = make_source("tmpfs").path
    at = source / place
    at.mkdir(exist_ok=True)
    disk, twin = (make_source("ext4", size_bytes=16 * MIB).path for _ in range(2))
    for each in (disk, twin):
        (each / "f").write_bytes(b"old data")
    (at / "f").write_bytes(b"under it")

    @contextlib.contextmanager
    def attached(filesystem):
        run("mount", "--bind", filesystem, at)
        try:
            yield
        finally:
            run("umount", "--lazy", at)

    with attached(disk):
        mounted = journalled(source=source)
        for name in (f"{place}/f", "g"):
            write(mounted.path / name, b"NEW", fsync=True)
        crash(mounted)
    with attached(twin) if in_its_place == "twin" else contextlib.nullcontext():
        before = tree(at)
        assert "is it mounted?" in refusal("recover", cache)
        assert tree(at) == before
    with attached(disk):
        assert dirprio("recover", cache).stderr == ""
        assert [(source / name).read_bytes() for name in (f"{place}/f", "g")] == [b"NEW data", b"NEW"]
    assert not (cache / JOURNAL).exists()


@pytest.mark.parametrize("kind", ["ext4", "sshfs"])
def test_a_renamed_source_cannot_be_mounted_until_it_is_recovered(
    journalled, make_source, cache, tmp_path, kind
):
    top = make_source(kind).path
    (top / "old/source/below").mkdir(parents=True)
    (tmp_path / "at").mkdir()
    write(top / "old/source/f", b"old data")
    mounted = journalled(source=top / "old/source")
    write(mounted.path / "f", b"NEW", fsync=True)
    crash(mounted)
    moved = (top / "old").rename(top / "new") / "source"
    for overlapping in (moved, moved.parent, moved / "below"):
        assert "--source" in refusal("mount", overlapping, tmp_path / "at")
    assert "--source" in refusal("recover", cache)
    assert "journal is kept" in refusal("recover", cache, "--source", moved / "below")
    assert str(moved) in dirprio("recover", cache, "--source", moved).stdout
    assert tree(journalled(source=moved).path) == {"f": b"NEW data"}


def test_a_mount_of_a_renamed_source_with_the_same_cache_recovers_it(journalled, source):
    mounted = journalled()
    write(mounted.path / "f", b"data", fsync=True)
    crash(mounted)
    assert tree(journalled(source=source.rename(source.with_name("moved"))).path) == {"f": b"data"}


def version_1_journal(source):
    """Of the kinds of record that version 1 had, with the fields that it had."""
    with open(source / "d/f") as file:
        entry = records.Entry(b"d/f", inode_identity(file.fileno()), Stamp.of(os.fstat(file.fileno())))
    header = records.header(records.Origin(bytes(16), source.stat().st_ino, str(source)))
    body = records.opening_records(1, entry) + records.data_record(1, 5, [(0, b"ONE")])
    return records.MAGIC + b"\1\0\0\0" + header[len(records.PREAMBLE) :] + body


@pytest.mark.parametrize("then", ["true", "mv d e", "mv ../source ../moved"])
def test_a_journal_of_version_1_is_replayed(rig, source, then):
    journal = version_1_journal(source)
    subprocess.run(then, shell=True, check=True, cwd=source)
    top = source if source.exists() else source.with_name("moved")
    assert rig.recover(journal, Destination(str(top))).kept_both == []
    assert list(tree(top).values()) == [b"ONE data"]


def test_a_journal_of_version_1_is_kept_while_its_directory_is_bare(rig, source):
    journal = version_1_journal(source)
    away = (source / "d").rename(source.with_name("away"))
    (source / "d").mkdir()
    with pytest.raises(DirprioError, match="is it mounted"):
        rig.recover(journal)
    away.rename(source / "d")
    assert (rig.recover_again().files, tree(source)) == (1, {"d/f": b"ONE data"})


def test_a_marker_of_version_1_bars_its_source_even_when_renamed(rig, source, state_home):
    (rig.cache / JOURNAL).write_bytes(version_1_journal(source))
    marker = Path(state_home, "dirprio/journals", f"{bytes(16).hex()}.json")
    marker.parent.mkdir(parents=True)
    marker.write_text(json.dumps({"version": 1, "source": str(source), "disk_cache": str(rig.cache)}))
    moved = source.rename(source.with_name("moved"))
    for path in (source, moved):
        with pytest.raises(DirprioError, match="has pending writes"):
            pending.refuse_if_pending(str(path))
