"""Times are exact, and change when and only when they should: make and rsync depend on it."""

import mmap
import os
import subprocess
import time

import pytest

from contents import describe_tree, noise, opened, read_afresh
from syscalls import AT_SYMLINK_NOFOLLOW, UTIME_NOW, UTIME_OMIT, fallocate, utimensat

ATIME_NS, MTIME_NS = 1_234_567_890_123_456_789, 987_654_321_000_000_001
TICK_SECONDS = 0.02  # more than a step of the kernel's coarse clock


def times(path):
    status = os.lstat(path)
    return status.st_atime_ns, status.st_mtime_ns


def is_recent(time_ns):
    return abs(time.time_ns() - time_ns) < 100 * 10**9


def test_times_are_kept_to_the_nanosecond(directory, file):
    os.mkfifo(directory / "fifo")
    for path in (file, directory, directory / "fifo"):
        for time_ns in (0, 1, 999_999_999, MTIME_NS, 2**31 * 10**9 + 7, 2**33 * 10**9 + 999_999_999):
            os.utime(path, ns=(time_ns + 1, time_ns))
            assert times(path) == (time_ns + 1, time_ns)


def test_times_before_1970(file):
    for time_ns in (-1, -(10**9), -1_500_000_000, -(10**18) + 1):
        os.utime(file, ns=(time_ns, time_ns))
        assert times(file) == (time_ns, time_ns)


@pytest.mark.parametrize("atime", [UTIME_NOW, UTIME_OMIT, 5])
@pytest.mark.parametrize("mtime", [UTIME_NOW, UTIME_OMIT, 7])
def test_each_time_is_set_or_left_alone_by_itself(file, atime, mtime):
    os.utime(file, ns=(ATIME_NS, MTIME_NS))
    utimensat(file, atime, mtime)
    for asked, before, after in zip((atime, mtime), (ATIME_NS, MTIME_NS), times(file), strict=True):
        if asked == UTIME_NOW:
            assert is_recent(after)
        else:
            assert after == (before if asked == UTIME_OMIT else asked)


def test_touch_sets_both_times_to_now(file):
    os.utime(file, ns=(ATIME_NS, MTIME_NS))
    os.utime(file)
    assert all(map(is_recent, times(file)))


@pytest.mark.parametrize("target", ["file", "missing"])
def test_a_symlink_has_times_of_its_own(directory, file, target):
    before = times(file)
    (directory / "link").symlink_to(target)
    utimensat(directory / "link", ATIME_NS, MTIME_NS, AT_SYMLINK_NOFOLLOW)
    assert times(directory / "link") == (ATIME_NS, MTIME_NS)
    assert times(file) == before


def test_times_set_after_writing_survive_fsync_and_close(directory):
    with opened(directory / "file", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, noise(300_000))
        os.utime(fd, ns=(ATIME_NS, MTIME_NS))
        os.fsync(fd)
        assert os.fstat(fd).st_mtime_ns == MTIME_NS
    assert times(directory / "file") == (ATIME_NS, MTIME_NS)


def test_mtime_stays_put_once_a_write_has_returned(file):
    with opened(file) as fd:
        os.write(fd, b"written")
        written_ns = os.fstat(fd).st_mtime_ns
        time.sleep(TICK_SECONDS)
        os.fsync(fd)
    read_afresh(file)
    file.chmod(0o600)
    assert file.stat().st_mtime_ns == written_ns


def store_through_a_mapping(fd):
    with mmap.mmap(fd, 0) as mapping:
        mapping[:1] = b"!"
        mapping.flush()


DATA_CHANGES = {
    "overwrite": lambda fd: os.pwrite(fd, b"C", 0),
    "extend": lambda fd: os.pwrite(fd, b"more", 8),
    "shrink": lambda fd: os.ftruncate(fd, 1),
    "grow": lambda fd: os.ftruncate(fd, 100),
    "allocate": lambda fd: fallocate(fd, 0, 0, 100),
    "reopen-truncating": lambda fd: os.close(os.open(f"/proc/self/fd/{fd}", os.O_WRONLY | os.O_TRUNC)),
}


@pytest.mark.parametrize("change", DATA_CHANGES.values(), ids=DATA_CHANGES)
def test_changing_data_moves_mtime_and_ctime(file, change):
    os.utime(file, ns=(ATIME_NS, MTIME_NS))
    before = file.stat()
    time.sleep(TICK_SECONDS)
    with opened(file) as fd:
        change(fd)
    assert is_recent(file.stat().st_mtime_ns)
    assert file.stat().st_ctime_ns > before.st_ctime_ns


def test_a_store_through_a_mapping_moves_mtime(file):
    os.utime(file, ns=(ATIME_NS, MTIME_NS))
    with opened(file) as fd:
        store_through_a_mapping(fd)
    assert is_recent(file.stat().st_mtime_ns)


STATUS_CHANGES = {
    "chmod": lambda path: path.chmod(0o600),
    "chown": lambda path: os.chown(path, os.getuid(), os.getgid()),
    "xattr": lambda path: os.setxattr(path, "user.note", b"x"),
    "rename": lambda path: path.rename(path.with_name("away")).rename(path),
}


@pytest.mark.parametrize("change", STATUS_CHANGES.values(), ids=STATUS_CHANGES)
def test_changing_status_moves_ctime_alone(file, change):
    before = file.stat()
    time.sleep(TICK_SECONDS)
    change(file)
    assert file.stat().st_ctime_ns > before.st_ctime_ns
    assert file.stat().st_mtime_ns == before.st_mtime_ns


def test_reading_moves_neither_mtime_nor_ctime(file):
    before = file.stat()
    time.sleep(TICK_SECONDS)
    read_afresh(file)
    with opened(file):
        pass
    assert (file.stat().st_mtime_ns, file.stat().st_ctime_ns) == (before.st_mtime_ns, before.st_ctime_ns)


def test_changing_entries_moves_the_mtime_of_their_directory(directory, file):
    folder = directory / "folder"
    folder.mkdir()
    changes = [
        lambda: (folder / "a").touch(),
        lambda: (folder / "b").mkdir(),
        lambda: (folder / "c").symlink_to("a"),
        lambda: os.mkfifo(folder / "d"),
        lambda: os.link(file, folder / "e"),
        lambda: file.rename(folder / "f"),
        lambda: (folder / "f").rename(file),
        lambda: (folder / "a").unlink(),
        lambda: (folder / "b").rmdir(),
    ]
    for index, change in enumerate(changes):
        os.utime(folder, ns=(ATIME_NS, MTIME_NS))
        assert folder.stat().st_mtime_ns == MTIME_NS
        change()
        assert is_recent(folder.stat().st_mtime_ns), index


def test_a_later_write_is_never_older(directory):
    stamps = []
    for index in range(50):
        path = directory / str(index % 5)
        path.write_bytes(b"x")
        stamps.append(path.stat().st_mtime_ns)
    assert stamps == sorted(stamps)


@pytest.fixture
def original(tmp_path):
    root = tmp_path / "original"
    (root / "folder").mkdir(parents=True)
    (root / "folder/large").write_bytes(noise(300_000))
    (root / "empty").touch()
    (root / "read-only").write_bytes(b"text")
    (root / "read-only").chmod(0o444)
    (root / "link").symlink_to("folder/large")
    for index, path in enumerate([*root.rglob("*"), root]):
        os.utime(path, ns=(ATIME_NS, MTIME_NS + index), follow_symlinks=False)
    return root


@pytest.mark.parametrize("command", ["cp -pPR", "cp -a", "rsync -a", "rsync -a --inplace"])
def test_copying_programs_preserve_times_both_ways(directory, original, tmp_path, command):
    for origin, copy in ((original, directory / "copy"), (directory / "copy", tmp_path / "back")):
        subprocess.run([*command.split(), f"{origin}/.", copy], check=True)
        assert describe_tree(copy) == describe_tree(original)


def test_a_second_rsync_finds_nothing_to_do(directory, original):
    command = ["rsync", "-a", "--itemize-changes", "--modify-window=-1", f"{original}/", directory / "copy"]
    assert subprocess.check_output(command) != b""
    assert subprocess.check_output(command) == b""
