"""The source's errors reach the caller as they are, and leave nothing false in the cache."""

import errno
import mmap
import os

import pytest

import syscalls
from checked_mount import no_leaked_descriptors
from children import needs_root
from contents import assert_holds, assert_same_bytes, describe_tree, noise, opened, read_afresh
from harness import KIB, MIB
from syscalls import fails_with

DATA = noise(200 * KIB)
CODES = [errno.EIO, errno.ENOSPC, errno.EACCES, errno.EDQUOT]


@pytest.fixture(params=["on", "off"], ids=["cached", "direct"])
def options(request, driver):
    """Nothing expires, so that anything cached by mistake would stay to be seen."""
    return ["--driver", driver, "--kernel-cache", request.param, "--revalidate", "3600"]


@pytest.fixture
def mounted(flaky, mount, options):
    (flaky.backing / "file").write_bytes(DATA)
    (flaky.backing / "folder").mkdir()
    (flaky.backing / "folder/unseen").touch()
    (flaky.backing / "link").symlink_to("file")
    mounted = mount(*options, source=flaky.path)
    mounted.call("add", path="")
    return mounted


def test_a_failed_read_is_reported_and_tried_anew(flaky, mounted):
    with opened(mounted.path / "file", os.O_RDONLY) as fd:
        for code in CODES:
            # The kernel may turn the error of a page that it could not fill into EIO.
            with flaky.misbehaving("read", code), fails_with(code, errno.EIO):
                os.pread(fd, 100, 70 * KIB)
        assert os.pread(fd, 100, 70 * KIB) == DATA[70 * KIB :][:100]
    assert_holds(mounted.path / "file", DATA)


def test_a_failed_write_is_reported_and_never_cached(flaky, mounted):
    assert_holds(mounted.path / "file", DATA)
    with opened(mounted.path / "file") as fd:
        for code, (offset, length) in zip(
            CODES, [(10, 5), (0, 64 * KIB), (4096, 4096), (len(DATA), 9)], strict=True
        ):
            with flaky.misbehaving("write", code), fails_with(code):
                os.pwrite(fd, b"!" * length, offset)
            assert_same_bytes(os.pread(fd, MIB, 0), DATA)
    assert_holds(mounted.path / "file", DATA)


def test_a_write_that_half_succeeds_says_how_much_and_shows_just_that(flaky, mounted):
    assert_holds(mounted.path / "file", DATA)
    with opened(mounted.path / "file") as fd, flaky.misbehaving("write", "short"):
        assert os.pwrite(fd, b"!" * 8000, 0) == 4000
    assert_holds(mounted.path / "file", b"!" * 4000 + DATA[4000:])
    assert_holds(flaky.backing / "file", b"!" * 4000 + DATA[4000:])


def test_fsync_reaches_the_source_and_reports_its_errors(flaky, mounted):
    with opened(mounted.path / "file") as fd, opened(mounted.path, os.O_RDONLY) as folder:
        os.write(fd, b"written")
        for sync in (os.fsync, os.fdatasync):
            with flaky.misbehaving("fsync", errno.EIO), fails_with(errno.EIO):
                sync(fd)
        with flaky.misbehaving("fsyncdir", errno.ENOSPC), fails_with(errno.ENOSPC):
            os.fsync(folder)
        os.fsync(fd)
        os.fsync(folder)


@pytest.mark.parametrize("flags", [os.O_SYNC, os.O_DSYNC, os.O_DSYNC | os.O_DIRECT], ids=hex)
def test_a_synchronous_write_is_synced_in_the_source(flaky, mounted, flags):
    aligned = mmap.mmap(-1, 4096)
    with opened(mounted.path / "file", os.O_RDWR | flags) as fd:
        with flaky.misbehaving("fsync", errno.EIO), fails_with(errno.EIO):
            os.write(fd, aligned)
        assert os.write(fd, aligned) == 4096


def test_a_failed_store_through_a_mapping_is_reported_by_msync(flaky, mount, driver):
    (flaky.backing / "file").write_bytes(DATA)
    mounted = mount("--driver", driver, source=flaky.path)
    with opened(mounted.path / "file") as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:4] = b"lost"
        with flaky.misbehaving("write", errno.ENOSPC), fails_with(errno.ENOSPC, errno.EIO):
            mapping.flush()
    assert_same_bytes(read_afresh(mounted.path / "file"), DATA)


def test_failed_changes_and_lookups_leave_no_trace(flaky, mounted):
    root = mounted.path
    before = describe_tree(flaky.backing)
    attempts = [
        ("readdir", lambda: os.listdir(root / "folder")),
        ("getattr", lambda: os.stat(root / "folder/unseen")),
        ("readlink", lambda: os.readlink(root / "link")),
        ("open", lambda: read_afresh(root / "file")),
        ("create", lambda: (root / "new").touch()),
        ("mkdir", lambda: (root / "new").mkdir()),
        ("unlink", lambda: (root / "file").unlink()),
        ("rename", lambda: (root / "file").rename(root / "folder/unseen")),
        ("chmod", lambda: (root / "file").chmod(0o600)),
        ("truncate", lambda: os.truncate(root / "file", 5)),
        ("utimens", lambda: os.utime(root / "file", (1, 1))),
    ]
    with no_leaked_descriptors(mounted):
        for operation, attempt in attempts:
            for code in (errno.EIO, errno.EACCES):
                with (
                    flaky.misbehaving(operation, code),
                    fails_with(code, *[errno.EIO] * (operation == "open")),
                ):
                    attempt()
        assert describe_tree(root) == before


def test_the_mount_outlives_its_source(flaky, mounted):
    assert_holds(mounted.path / "file", DATA)
    flaky.process.kill()
    flaky.process.wait()
    with fails_with(errno.ENOTCONN, errno.EIO):
        (mounted.path / "new").touch()
    assert mounted.status()["pid"] == mounted.process.pid


@pytest.fixture
def small_source(source):
    with syscalls.tmpfs(source, "1m"):
        yield source


@needs_root
def test_a_full_source(small_source, mount, options):
    mounted = mount(*options)
    data, stored = noise(2 * MIB), 0
    with opened(mounted.path / "file", os.O_RDWR | os.O_CREAT) as fd:
        with fails_with(errno.ENOSPC):
            while True:
                stored += os.write(fd, data[stored : stored + 100_000])
        assert_holds(small_source / "file", data[:stored])
        assert_holds(mounted.path / "file", data[:stored])
        with fails_with(errno.ENOSPC):
            syscalls.fallocate(fd, 0, 0, 2 * MIB)
        assert os.statvfs(mounted.path).f_bavail == 0
        os.ftruncate(fd, 10)
        os.pwrite(fd, data[10:5000], 10)
    assert_holds(mounted.path / "file", data[:5000])


@needs_root
def test_a_source_that_turns_read_only(small_source, mount, driver):
    (small_source / "file").write_bytes(DATA)
    mounted = mount("--driver", driver)
    syscalls.mount("tmpfs", small_source, flags=syscalls.MS_REMOUNT | syscalls.MS_RDONLY)
    for attempt in (lambda: (mounted.path / "file").write_bytes(b"no"), (mounted.path / "new").mkdir):
        with fails_with(errno.EROFS):
            attempt()
    assert_holds(mounted.path / "file", DATA)
