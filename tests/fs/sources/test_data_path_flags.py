"""Flags and mount options that the kernel leaves to the daemon."""

import errno
import mmap
import os
import shutil
import subprocess

import pytest

from bind_mounts import bound
from contents import drop_pages, opened
from harness import MIB, dirprio, eventually
from patched_daemon import patched

RWF_NOAPPEND = 0x20
OLD_PYTHON = """
import os
for name in ("RWF_APPEND", "pidfd_open", "memfd_create", "eventfd"):
    vars(os).pop(name, None)
"""
NO_EVENTS = """
from dirprio.fs.coherence.event_applier import EventApplier
EventApplier.start = lambda self: None
"""
NO_IDLE_DESCRIPTORS = """
from dirprio.source import descriptors
descriptors.IDLE_SECONDS = 0
"""


def test_one_large_direct_append_arrives_in_order(source, mount, driver):
    path = mount("--driver", driver).path / "file"
    with mmap.mmap(-1, 16 * MIB) as buffer:
        buffer[:] = b"".join(bytes([number]) * MIB for number in range(16))
        with opened(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_DIRECT) as fd:
            for _ in range(3):
                assert os.write(fd, buffer) == 16 * MIB
    assert list((source / "file").read_bytes()[::MIB]) == [*range(16)] * 3


@pytest.mark.parametrize(
    "options", [(), ("--track-opens", "on"), ("--write-back",)], ids=["plain", "followed", "back"]
)
def test_rwf_noappend_writes_at_its_offset_and_an_append_at_the_true_end(source, mount, driver, options):
    (source / "file").write_bytes(b"0123")
    mounted = mount("--driver", driver, *options, prefix=patched(NO_EVENTS))
    with opened(mounted.path / "file", os.O_WRONLY | os.O_APPEND) as fd:
        try:
            os.pwritev(fd, [b"A"], 1, RWF_NOAPPEND)
        except OSError:
            pytest.skip("RWF_NOAPPEND needs Linux 6.9")
        for theirs, ours in ((b"4", b"x"), (b"55", b"y")):  # the kernel's size is stale each time
            mounted.call("flush")
            with open(source / "file", "ab") as file:
                file.write(theirs)
            os.write(fd, ours)
    mounted.call("flush")
    assert (source / "file").read_bytes() == b"0A234x55y"


@pytest.mark.parametrize("options", [(), ("--write-back",)], ids=["through", "back"])
def test_an_append_only_file_takes_appends_alone(make_source, mount, driver, options):
    disk = make_source("ext4", size_bytes=16 * MIB).path
    (disk / "log").write_bytes(b"one")
    subprocess.run(["chattr", "+a", disk / "log"], check=True)
    path = mount("--driver", driver, *options, source=disk).path / "log"
    with open(path, "ab") as file:
        file.write(b",two")
    with pytest.raises(PermissionError), opened(path, os.O_WRONLY) as fd:
        os.write(fd, b"X")
    assert (disk / "log").read_bytes() == b"one,two"


def test_dirsync_syncs_each_change_of_a_directory(strict, mount, driver):
    root = mount("--driver", driver, "-o", "dirsync", source=strict.path).path
    (root / "folder").mkdir()
    assert strict.requests("").count("fsyncdir") == 1
    (root / "file").touch()
    assert strict.requests("").count("fsyncdir") == 2


def test_a_removed_files_space_is_free_for_the_next(make_source, mount, driver):
    root = mount("--driver", driver, source=make_source("tmpfs", size_bytes=4 * MIB).path).path
    for number in range(5):
        (root / str(number)).write_bytes(bytes(3 * MIB))
        (root / str(number)).unlink()


def test_a_program_that_is_replaced_in_the_source_can_still_be_read(source, mount):
    old = b"#!/bin/sh\n" + b"#" * MIB
    (source / "program").write_bytes(old)
    mounted = mount("--size", "64K", "--read-ahead", "0", prefix=patched(NO_IDLE_DESCRIPTORS))
    with opened(mounted.path / "program", os.O_RDONLY) as fd:
        os.pread(fd, 2, 0)
        descriptors = f"/proc/{mounted.status()['pid']}/fdinfo"
        eventually(lambda: not is_open_for_reading(descriptors, (source / "program").stat().st_ino))
        (source / "next").write_bytes(b"new")
        (source / "next").rename(source / "program")
        eventually(lambda: (mounted.path / "program").read_bytes() == b"new")
        drop_pages(fd)
        assert os.pread(fd, 2 * MIB, 0) == old


def is_open_for_reading(fdinfo, inode):
    listed = subprocess.run(f"cat {fdinfo}/*", shell=True, capture_output=True, text=True, check=False).stdout
    files = [each for each in listed.split("pos:") if f"\nino:\t{inode}\n" in each]
    return any(not int(each.partition("flags:")[2].split()[0], 8) & os.O_PATH for each in files)


def test_a_file_that_was_just_made_in_the_source_is_there(source, mount):
    root = mount(prefix=patched(NO_EVENTS)).path
    assert os.listdir(root) == []
    (source / "new").touch()
    assert (root / "new").exists()


def test_the_restrictions_of_the_sources_mounts_hold(make_source, mount, driver):
    top, other = make_source("tmpfs", options="nosymfollow").path, make_source("tmpfs").path
    (top / "beneath").mkdir()
    for folder in (top, other):
        shutil.copy("/bin/true", folder)
    (top / "link").symlink_to("true")
    with bound(other, top / "beneath", "noexec,nosuid,nodev"):
        mounted = mount("--driver", driver, "-o", "suid,dev", source=top)
        subprocess.run([mounted.path / "true"], check=True)
        with pytest.raises(PermissionError):
            subprocess.run([mounted.path / "beneath/true"], check=True)
        with pytest.raises(OSError) as refusal:
            (mounted.path / "link").read_bytes()
        assert refusal.value.errno == errno.ELOOP
        assert os.statvfs(mounted.path).f_flag & (os.ST_NOSUID | os.ST_NODEV) == os.ST_NOSUID | os.ST_NODEV
        assert (
            "Kind" in (shown := dirprio("status", mounted.path).stdout) and "1 tmpfs (local) beneath" in shown
        )
        mounted.stop()


def test_a_noexec_filesystem_that_is_mounted_later_runs_nothing(make_source, source, mount):
    other = make_source("tmpfs").path
    shutil.copy("/bin/true", other)
    (source / "beneath").mkdir()
    mounted = mount()
    with bound(other, source / "beneath", "noexec"):
        with pytest.raises(PermissionError):
            subprocess.run([mounted.path / "beneath/true"], check=True)
        mounted.stop()


@pytest.mark.parametrize("command", [["cp"], ["cp", "-f"], ["mv"]], ids=" ".join)
def test_a_file_is_not_destroyed_by_a_copy_onto_itself(source, mount, driver, command):
    for name in ("file", "other"):
        (source / name).write_text(name)
    root = mount("--driver", driver).path
    assert subprocess.run(
        [*command, source / "file", root / "file"], capture_output=True, check=False
    ).returncode
    assert (source / "file").read_text() == "file"
    subprocess.run([*command, source / "other", root / "file"], check=True)
    assert (source / "file").read_text() == "other"


@pytest.mark.parametrize("command", ["rm -rf --one-file-system {}", "find {} -xdev -type f -delete"])
def test_what_must_stay_on_one_filesystem_removes_nothing_from_another(make_source, source, mount, command):
    other = make_source("tmpfs").path
    (other / "precious").touch()
    (source / "chroot/home").mkdir(parents=True)
    (source / "chroot/junk").touch()
    with bound(other, source / "chroot/home"):
        mounted = mount()
        assert "mounted beneath the source" in mounted.log()
        subprocess.run(command.format(mounted.path / "chroot").split(), capture_output=True, check=False)
        assert os.listdir(source / "chroot") == ["home"] and os.listdir(other) == ["precious"]
        subprocess.run(command.format(mounted.path / "chroot/home/precious").split(), check=True)
        assert os.listdir(other) == []
        mounted.stop()


def test_a_python_without_the_newer_calls_will_do(source, mount, driver):
    path = mount("--driver", driver, prefix=patched(OLD_PYTHON)).path / "log"
    for _ in range(2):
        with open(path, "ab") as file:
            file.write(b"x")
    assert (source / "log").read_bytes() == b"xx"
