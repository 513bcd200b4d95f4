import errno
import mmap
import os
import resource
import shutil
import subprocess

import pytest

from harness import KIB, MIB, detach, dirprio, eventually, unmount_by
from patched_daemon import patched
from write_back_rig import NEVER_BY_AGE, crash, tree, write

NO_WRITE_OUT_AT_THE_END = "write_back.WriteBack.close = lambda self: None"


def limit_file_size(mounted, size_bytes):
    """From now on the daemon's writes beyond this size fail."""
    resource.prlimit(mounted.process.pid, resource.RLIMIT_FSIZE, (size_bytes, resource.RLIM_INFINITY))


def test_partial_writes_read_nothing_and_are_merged(delayed, source, driver):
    (source / "a").write_bytes(b"." * MIB)
    mounted = delayed("--driver", driver, "--kernel-cache", "off")
    path = mounted.path / "a"
    for offset in range(1000, 11_000, 100):
        write(path, b"x" * 100, offset)
    write(path, b"end", MIB + 10)
    with path.open("rb", buffering=0) as file:
        assert os.pread(file.fileno(), 5000, 2000) == b"x" * 5000
    status, shown = mounted.status(), path.stat()
    assert (status["source"]["reads"], status["source"]["writes"], status["dirty_bytes"]) == (0, 0, 10_003)
    expected = (b"." * 1000 + b"x" * 10_000).ljust(MIB, b".") + bytes(10) + b"end"
    assert (shown.st_size, path.read_bytes()) == (len(expected), expected)
    dirprio("flush", path)
    assert ((source / "a").read_bytes(), (source / "a").stat().st_mtime_ns) == (expected, shown.st_mtime_ns)
    assert (mounted.status()["source"]["writes"], mounted.status()["dirty_bytes"]) == (2, 0)


def test_without_a_tier_fsync_and_sigterm_reach_the_source(delayed, source, driver):
    mounted = delayed("--driver", driver)
    write(mounted.path / "synced", b"one", fsync=True)
    write(mounted.path / "delayed", b"two")
    assert tree(source) == {"synced": b"one", "delayed": b""}
    with (mounted.path / "delayed").open("rb"):  # so that the mount is busy
        mounted.process.terminate()
        assert mounted.process.wait(30) == 0
    assert tree(source) == {"synced": b"one", "delayed": b"two"}


def test_umount_waits_for_the_data_and_df_does_not(delayed, source, driver):
    mounted = delayed("--driver", driver, prefix=patched(NEVER_BY_AGE, NO_WRITE_OUT_AT_THE_END))
    assert "`dirprio unmount`" in mounted.log()
    write(mounted.path / "a", b"data")
    subprocess.run(["df", mounted.path], check=True, capture_output=True)
    assert tree(source) == {"a": b""}
    if os.geteuid():
        pytest.skip("needs root: for others umount reads the mount table instead")
    unmount_by("umount", mounted.path)
    assert (tree(source), mounted.process.wait()) == ({"a": b"data"}, 0)


def test_a_journal_in_memory_is_warned_of(delayed, make_source):
    disk, memory, more_memory = (make_source(kind).path for kind in ("ext4", "tmpfs", "tmpfs"))
    assert "power loss" in delayed("--disk-cache", memory / "a", source=disk).log()
    assert "power loss" not in delayed("--disk-cache", memory / "b", source=more_memory).log()


def test_more_than_the_limit_passes_through_and_unmount_drains(journalled, source, cache, state_home):
    mounted, data = journalled("--size", "4M"), os.urandom(MIB) * 40
    for offset in reversed(range(0, len(data), MIB)):
        write(mounted.path / "large", data[:MIB], offset)
    for number in range(300):
        write(mounted.path / f"small{number}", b"x")
    status = mounted.status()["write_out"]
    assert 0 < status["dirty_bytes"] <= status["limit_bytes"] + MIB
    dirprio("unmount", mounted.path)
    assert tree(source) == {"large": data} | {f"small{number}": b"x" for number in range(300)}
    assert not [*cache.glob("*journal*"), *state_home.glob("dirprio/journals/*")]


@pytest.mark.parametrize("kernel_cache", ["on", "off"])
def test_every_kind_of_sync_survives_a_crash_without_source_writes(journalled, source, driver, kernel_cache):
    (source / "mapped").write_bytes(bytes(6))
    mounted = journalled("--driver", driver, "--kernel-cache", kernel_cache)
    write(mounted.path / "fsync", b"fsync", fsync=True)
    write(mounted.path / "o_sync", b"o_sync", flags=os.O_DSYNC)
    expected = {"fsync": b"fsync", "o_sync": b"o_sync", "mapped": bytes(6)}
    if kernel_cache == "on":
        with (mounted.path / "mapped").open("r+b") as file, mmap.mmap(file.fileno(), 6) as mapped:
            mapped[:] = expected["mapped"] = b"mapped"
            mapped.flush()
    assert mounted.status()["source"]["writes"] == 0
    crash(mounted)
    again = journalled("--driver", driver)
    assert tree(source) == tree(again.path) == expected


def test_a_truncation_that_changes_no_size_waits_for_nothing(journalled, source, cache, driver):
    mounted = journalled("--driver", driver)
    with (mounted.path / "a").open("wb", buffering=0) as file:
        file.write(b"data")
        file.truncate(4)
        os.fsync(file)
        shown = os.stat(file.fileno())
    assert mounted.status()["source"]["writes"] == 0
    crash(mounted)
    dirprio("recover", cache)
    assert (tree(source), (source / "a").stat().st_mtime_ns) == ({"a": b"data"}, shown.st_mtime_ns)


def test_name_operations_keep_their_order_across_a_crash(journalled, source, cache, driver):
    mounted = journalled("--driver", driver)
    at = mounted.path
    (at / "directory").mkdir()
    for name in (
        "deleted",
        "reborn",
        "replaced",
        "cut",
        "timed",
        "linked",
        "directory/file",
        "mode",
        "tagged",
    ):
        write(at / name, b"journalled", fsync=True)
    (at / "deleted").unlink()
    (at / "reborn").unlink()
    write(at / "reborn", b"new", fsync=True)
    write(at / "draft", b"never fsynced")
    (at / "draft").rename(at / "replaced")
    os.truncate(at / "cut", 4)
    os.utime(at / "timed", ns=(1, 2))
    os.link(at / "linked", at / "link")
    write(at / "linked", b"J", fsync=True)
    (at / "linked").unlink()
    write(at / "directory/unsynced", b"never fsynced")
    (at / "directory").rename(at / "moved")
    (at / "mode").chmod(0o600)
    os.setxattr(at / "tagged", "user.tag", b"x")
    for name in ("moved/file", "mode", "tagged"):
        write(at / name, b"J", fsync=True)
    crash(mounted)
    assert dirprio("recover", cache).stderr == ""
    assert tree(source) == {
        "reborn": b"new",
        "cut": b"jour",
        "timed": b"journalled",
        **dict.fromkeys(("replaced", "moved/unsynced"), b"never fsynced"),
        **dict.fromkeys(("link", "moved/file", "mode", "tagged"), b"Journalled"),
    }
    assert (source / "timed").stat().st_mtime_ns == 2


def test_an_unlinked_file_works_until_closed_and_is_never_written(journalled, driver):
    mounted = journalled("--driver", driver, "--kernel-cache", "off")
    with (mounted.path / "temporary").open("w+b", buffering=0) as file:
        file.write(b"one")
        os.fsync(file)
        (mounted.path / "temporary").unlink()
        file.write(b"two")
        assert os.pread(file.fileno(), 10, 0) == b"onetwo"
    eventually(lambda: mounted.status()["write_out"]["dirty_files"] == 0)
    assert mounted.status()["source"]["writes"] == 0


def test_dirty_data_follows_a_file_that_someone_else_moves_or_deletes(journalled, source, cache):
    mounted = journalled()
    write(mounted.path / "deleted", b"data")
    with (mounted.path / "a").open("wb", buffering=0) as file:
        file.write(b"one")
        os.fsync(file)
        (source / "deleted").unlink()
        (source / "a").rename(source / "b")
        eventually(lambda: not (mounted.path / "a").exists())
        file.write(b"two")
        os.fsync(file)
    assert tree(source) == {"b": b"onetwo"}
    mounted.call("flush")
    assert mounted.status()["dirty_bytes"] == 0


def test_a_fuse_source_is_recovered_and_keeps_no_deleted_file(journalled, source, cache, tmp_path):
    view = tmp_path / "view"
    view.mkdir()
    subprocess.run(["bindfs", "--no-allow-other", source, view], check=True)
    try:
        mounted = journalled(source=view)
        (mounted.path / "d").mkdir()
        for name in ("d/deleted", "kept"):
            write(mounted.path / name, b"data", fsync=True)
        shutil.rmtree(mounted.path / "d")
        crash(mounted)
        assert dirprio("recover", cache).stderr == ""
    finally:
        detach(view)
    assert tree(source) == {"kept": b"data"}


def test_a_source_under_its_own_dead_mount_is_recovered_by_the_next(mount, journalled, source, cache):
    mounted = journalled(at=source)
    write(source / "a", b"data", fsync=True)
    mounted.kill()
    assert "dirprio unmount" in dirprio("recover", cache, check=False).stderr
    assert tree(mount("--disk-cache", cache, at=source).path) == {"a": b"data"}


def test_a_pending_journal_bars_other_mounts_and_a_conflict_keeps_both(journalled, source, cache, tmp_path):
    (source / "below").mkdir()
    (tmp_path / "at").mkdir()
    mounted = journalled()
    write(mounted.path / "a", b"ours", fsync=True)
    crash(mounted)

    def refusal(*arguments):
        done = dirprio(*arguments, check=False)
        assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
        return done.stderr

    for mounting in (
        [source],
        [source / "below"],
        [source, "--disk-cache", tmp_path / "other"],
        [source, "--disk-cache", cache, "--read-only"],
        [source / "below", "--disk-cache", cache],
    ):
        assert "dirprio recover" in refusal("mount", mounting[0], tmp_path / "at", *mounting[1:])
    shutil.move(cache, tmp_path / "away")
    assert "missing" in refusal("mount", source, tmp_path / "at", "--disk-cache", cache)
    assert "missing" in refusal("recover", cache)
    (source / "a").write_bytes(b"theirs")
    assert "a.dirprio-recovered" in dirprio("recover", tmp_path / "away").stderr
    assert tree(journalled().path) == {"a": b"theirs", "a.dirprio-recovered": b"ours"}


def test_a_failed_write_out_is_reported_everywhere_and_retried(delayed, source, driver):
    mounted = delayed("--driver", driver)
    mounted.errors_expected = True
    limit_file_size(mounted, 64 * KIB)
    with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
        write(mounted.path / "a", b"x" * MIB, fsync=True)
    for command in ("flush", "unmount"):
        done = dirprio(command, mounted.path, check=False)
        assert (done.returncode, "a: File too large" in done.stderr) == (1, True)
    assert mounted.status()["write_out"]["failing_files"] == 1
    limit_file_size(mounted, resource.RLIM_INFINITY)
    eventually(lambda: mounted.status()["dirty_bytes"] == 0)
    assert tree(source) == {"a": b"x" * MIB}


def test_sigterm_with_a_failing_source_fails_loudly_and_keeps_the_data(journalled, source, cache):
    mounted = journalled()
    mounted.errors_expected = True
    limit_file_size(mounted, 2 * MIB)
    write(mounted.path / "a", b"far out", 3 * MIB)
    mounted.process.terminate()
    assert (mounted.process.wait(30), "dirprio recover" in mounted.log()) == (1, True)
    dirprio("recover", cache)
    assert tree(source) == {"a": bytes(3 * MIB) + b"far out"}
