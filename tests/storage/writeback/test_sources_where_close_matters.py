"""--write-back on sources that upload a file, or report its failure, only at its close."""

import contextlib
import os
import subprocess

import pytest

from harness import KIB, MIB, dirprio, eventually
from patched_daemon import patched
from write_back_rig import crash, tree, write

SETTINGS = {
    "sshfs": ("sshfs", "rw"),
    "rclone": ("rclone", ("--dir-cache-time", "0")),
    "rclone-cached": ("rclone", ("--vfs-cache-mode", "writes", "--vfs-write-back", "100ms")),
}


@pytest.fixture
def remote(request, make_source):
    """Its server has a small disk of its own."""
    kind, options = SETTINGS[request.param]
    return make_source(kind, backing=make_source("tmpfs", size_bytes=16 * MIB).path, options=options)


def on(*names):
    return pytest.mark.parametrize("remote", names, indirect=True)


@contextlib.contextmanager
def filled(disk):
    with open(disk / "filler", "wb") as filler:
        os.posix_fallocate(filler.fileno(), 0, os.statvfs(disk).f_bavail * os.statvfs(disk).f_frsize)
    yield
    (disk / "filler").unlink()


def remount(disk, options):
    subprocess.run(["mount", "-o", f"remount,{options}", disk], check=True)


def stored(remote, expected):
    """rclone's own cache uploads a moment after the close."""
    return eventually(lambda: tree(remote.backing) == expected)


@on(*SETTINGS)
def test_files_are_delayed_and_arrive_whole(delayed, remote, driver, tmp_path):
    mounted, large = delayed("--driver", driver, source=remote.path), os.urandom(9 * MIB)
    at, original = mounted.path, tmp_path / "original"
    original.write_bytes(b"preserved")
    os.utime(original, (10**9, 10**9))
    subprocess.run(["cp", "--preserve=timestamps", original, at / "copied"], check=True)
    (at / "small").write_bytes(b"small")
    assert (mounted.status()["source"]["writes"], (at / "small").read_bytes()) == (0, b"small")
    for data in (b"the first", b"second"):
        (at / "rewritten").write_bytes(data)
    (at / "draft").write_bytes(b"renamed")
    (at / "draft").rename(at / "renamed")
    (at / "large").write_bytes(large)
    with (at / "interrupted").open("wb", buffering=0) as file:
        file.write(b"one,")
        mounted.call("flush")
        file.write(b"two")
    mounted.call("flush")
    expected = {"copied": b"preserved", "small": b"small", "rewritten": b"second", "renamed": b"renamed"}
    assert stored(remote, expected | {"large": large, "interrupted": b"one,two"})
    assert (remote.path / "copied").stat().st_mtime == 10**9


@on("sshfs", "rclone")
def test_a_failure_at_the_close_is_kept_reported_and_retried(delayed, remote, driver, tmp_path):
    mounted, data = delayed("--driver", driver, source=remote.path), os.urandom(3 * KIB)
    mounted.errors_expected = True
    (tmp_path / "only").write_bytes(data)
    subprocess.run(["mv", tmp_path / "only", mounted.path], check=True)
    with filled(remote.backing):
        for command in ("flush", "flush", "unmount"):
            done = dirprio(command, mounted.path, check=False)
            assert (done.returncode, "only: " in done.stderr) == (1, True)
        assert mounted.status()["write_out"]["failing_files"] == 1
        assert (mounted.path / "only").read_bytes() == data
        with pytest.raises(OSError):
            (mounted.path / "next").write_bytes(b"while one fails, a close waits")
        (mounted.path / "next").unlink()
    eventually(lambda: not mounted.status()["write_out"]["dirty_files"])
    assert stored(remote, {"only": data})


@on("rclone")
def test_a_retry_makes_no_open_whose_close_would_upload_an_empty_file(delayed, remote):
    telling = """
        from dirprio.fs.delayed.target import NodeTarget, log
        def reopen(self, emptied=False, reopen=NodeTarget.reopen):
            log.warning("reopened, emptied: %s", emptied)
            reopen(self, emptied)
        NodeTarget.reopen = reopen
    """
    mounted = delayed(source=remote.path, prefix=patched(telling))
    mounted.errors_expected = True
    (mounted.path / "only").write_bytes(b"data")
    with filled(remote.backing):
        assert dirprio("flush", mounted.path, check=False).returncode == 1
    assert stored(remote, {"only": b"data"})
    assert "emptied: True" in mounted.log() and "emptied: False" not in mounted.log()


@on("sshfs")
def test_mv_to_a_source_that_is_visibly_full_keeps_the_original(delayed, remote, tmp_path):
    mounted = delayed(source=remote.path)
    mounted.errors_expected = True
    (tmp_path / "only").write_bytes(b"data")
    with filled(remote.backing):
        assert subprocess.run(["mv", tmp_path / "only", mounted.path], capture_output=True).returncode == 1
    assert (tmp_path / "only").read_bytes() == b"data"


@on("rclone")
def test_a_file_that_a_failed_upload_left_nothing_of_is_made_again(delayed, remote):
    mounted = delayed(source=remote.path)
    mounted.errors_expected = True
    remount(remote.backing, "ro")
    (mounted.path / "f").write_bytes(b"data")
    for _ in range(3):
        assert dirprio("flush", mounted.path, check=False).returncode == 1
        os.listdir(remote.path)
    remount(remote.backing, "rw")
    eventually(lambda: not mounted.status()["write_out"]["dirty_files"])
    assert stored(remote, {"f": b"data"})


@on("rclone")
def test_a_write_that_the_source_would_never_take_fails_at_once(delayed, remote):
    (remote.backing / "f").write_bytes(b"old data")
    mounted = delayed(source=remote.path)
    with pytest.raises(PermissionError):
        write(mounted.path / "f", b"NEW")
    assert mounted.status()["dirty_bytes"] == 0


@on("sshfs")
def test_another_machines_edit_and_appends_cost_no_data(journalled, remote):
    for name in ("edited", "log"):
        (remote.backing / name).write_bytes(b"old.")
    mounted = journalled(source=remote.path)
    write(mounted.path / "edited", b"NEW", fsync=True)
    write(remote.path / "edited", b"theirs", 4)
    with (mounted.path / "log").open("ab", buffering=0) as ours:
        ours.write(b"ours.")
        os.fsync(ours)
        with (remote.backing / "log").open("ab") as theirs:
            theirs.write(b"theirs.")
    mounted.call("flush")
    assert tree(remote.backing) == {"edited": b"NEW.theirs", "log": b"old.ours.theirs."}


@on("sshfs", "rclone")
def test_the_journal_stays_until_the_source_has_stored_the_file(journalled, remote, cache):
    mounted = journalled(source=remote.path)
    mounted.errors_expected = True
    write(mounted.path / "f", b"data", fsync=True)
    with filled(remote.backing):
        assert dirprio("flush", mounted.path, check=False).returncode == 1
        crash(mounted)
        assert "journal is kept" in dirprio("recover", cache, check=False).stderr
    assert dirprio("recover", cache).stderr == ""
    assert stored(remote, {"f": b"data"})


@on(*SETTINGS)
def test_a_new_file_that_was_fsynced_survives_a_crash(journalled, remote, cache):
    mounted = journalled(source=remote.path)
    write(mounted.path / "f", b"data", fsync=True)
    crash(mounted)
    eventually((remote.backing / "f").exists)
    assert dirprio("recover", cache).stderr == ""
    assert stored(remote, {"f": b"data"})


@on("sshfs")
def test_a_server_whose_own_disk_is_away_keeps_the_journal(journalled, remote, cache):
    mounted = journalled(source=remote.path)
    write(mounted.path / "f", b"data", fsync=True)
    crash(mounted)
    (remote.path / "f").unlink()
    assert "is it mounted?" in dirprio("recover", cache, check=False).stderr
    assert "f.dirprio-recovered" in dirprio("recover", cache, "--source", remote.path).stderr
    assert tree(remote.backing) == {"f.dirprio-recovered": b"data"}
