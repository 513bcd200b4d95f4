"""A source that goes and comes back is picked up again, if it is the same tree."""

import contextlib
import errno
import fcntl
import os
import subprocess

import pytest

from children import needs_root
from contents import opened, read_afresh
from harness import detach, dirprio, eventually
from patched_daemon import patched
from syscalls import fails_with


def problem(mounted):
    return mounted.status()["source_problem"]


def cut(remote):
    remote.process.kill()
    remote.process.wait()
    detach(remote.path)


@contextlib.contextmanager
def mounted_on(path, *what):
    subprocess.run(["mount", *what, path], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", path], check=False, capture_output=True)


def test_sshfs_is_picked_up_again_with_open_files_and_the_cache(mount, make_source, driver):
    remote = make_source("sshfs")
    (remote.backing / "folder").mkdir()
    for name in ("folder/kept", "changed"):
        (remote.backing / name).write_text("old")
        os.utime(remote.backing / name, (0, 0))
    mounted = mount("--driver", driver, source=remote.path)
    mounted.errors_expected = True  # closing a file of a dead source fails
    assert [(mounted.path / name).read_text() for name in ("folder/kept", "changed")] == ["old", "old"]
    with opened(mounted.path / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as log:
        os.write(log, b"one")
        os.fsync(log)
        cut(remote)
        assert "the source has failed" in eventually(
            lambda: "failed" in (text := problem(mounted) or "") and text
        )
        assert "WARNING     the source has failed" in dirprio("status", mounted.path).stdout
        with pytest.raises(OSError, match="not connected"):
            (mounted.path / "new").write_text("text")
        assert os.listdir(remote.path) == []
        (remote.backing / "changed").write_text("newer")
        read_bytes = mounted.status()["source"]["read_bytes"]
        make_source("sshfs", backing=remote.backing, at=remote.path)
        eventually(lambda: not problem(mounted))
        os.write(log, b" two")
    assert read_afresh(mounted.path / "folder/kept") == b"old"
    assert mounted.status()["source"]["read_bytes"] == read_bytes
    eventually(lambda: (mounted.path / "changed").read_text() == "newer")
    assert (remote.backing / "log").read_text() == "one two"


def test_another_tree_in_its_place_is_left_alone(mount, make_source):
    remote = make_source("sshfs")
    mounted = mount(source=remote.path)
    cut(remote)
    other = make_source("sshfs", at=remote.path)
    eventually(lambda: "failed" in (problem(mounted) or ""))
    with pytest.raises(OSError, match="not connected"):
        (mounted.path / "new").write_text("text")
    assert os.listdir(other.backing) == []


def test_a_lock_does_not_come_back_and_its_holder_gets_errors(mount, make_source):
    remote = make_source("sshfs")
    mounted = mount(source=remote.path)
    mounted.errors_expected = True
    fd = os.open(mounted.path / "file", os.O_RDWR | os.O_CREAT)
    fcntl.flock(fd, fcntl.LOCK_EX)
    cut(remote)
    make_source("sshfs", backing=remote.backing, at=remote.path)
    eventually(lambda: mounted.status()["lost_files"] == 1)
    with fails_with(errno.ESTALE, errno.ENOTCONN):
        os.write(fd, b"unlocked")
    with fails_with(errno.EIO):
        os.close(fd)


@needs_root
def test_a_disk_that_is_detached_and_mounted_again(mount, source, make_source):
    disk = make_source("ext4")
    with mounted_on(source, "--bind", disk.path):
        mounted = mount()
    assert "no longer mounted" in eventually(lambda: problem(mounted))
    (mounted.path / "meanwhile").write_text("text")
    assert (os.listdir(source), (disk.path / "meanwhile").read_text()) == ([], "text")
    with mounted_on(source, "--bind", disk.path):
        eventually(lambda: not problem(mounted))
        (source / "after").touch()
        eventually(lambda: "after" in os.listdir(mounted.path))
        mounted.stop()


@needs_root
def test_a_disk_that_comes_late_is_awaited_and_then_served(mount, source, tmp_path):
    (tmp_path / "fstab").write_text(f"# a comment\nnone {source} tmpfs noauto 0 0\n")
    mounted = mount(
        prefix=patched(f"from dirprio.source import root; root.FSTAB = root.Path('{tmp_path}/fstab')")
    )
    assert "not there yet" in problem(mounted)
    assert not (mounted.path / "on-disk").exists()
    with fails_with(errno.EROFS):
        (mounted.path / "early").touch()
    with mounted_on(source, "-t", "tmpfs", "none"):
        (source / "on-disk").touch()
        eventually(lambda: (mounted.path / "on-disk").exists())
        (mounted.path / "written").touch()
        assert sorted(os.listdir(source)) == sorted(os.listdir(mounted.path)) == ["on-disk", "written"]
        assert problem(mounted) is None
    assert os.listdir(source) == []


@needs_root
def test_a_source_with_files_that_gets_covered_takes_no_new_ones(mount, source):
    (source / "file").write_text("text")
    mounted = mount()
    with mounted_on(source, "-t", "tmpfs", "none"):
        assert "covers the source" in eventually(lambda: problem(mounted))
        with fails_with(errno.EROFS):
            (mounted.path / "new").touch()
        assert (mounted.path / "file").read_text() == "text"
    eventually(lambda: not problem(mounted))
    (mounted.path / "new").touch()
