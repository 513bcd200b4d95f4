"""A pin holds just the files that are in its tree, however they change."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

import dirprio
from children import needs_root
from harness import MIB, eventually
from pinning import PAGE, await_all_locked, locked_by_path, pid, the_pin, write

LARGE = 5 * MIB  # more than is locked in one step, and within the usual memlock limit


@contextlib.contextmanager
def stopped():
    """The pin process sees all that happens here at once, afterwards."""
    process = pid()
    os.kill(process, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(process, signal.SIGCONT)


def test_pinned_pages_are_loaded_and_cannot_be_dropped(tree):
    def cached_after_dropping():
        with open(tree / "a/file") as file:
            os.fsync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return int(subprocess.check_output(["fincore", "-nbo", "RES", tree / "a/file"]))

    write(tree / "a/file", LARGE)
    if cached_after_dropping():
        pytest.skip("the temporary folder is in memory")
    dirprio.pin(tree)
    assert cached_after_dropping() == LARGE
    dirprio.unpin(tree)
    eventually(lambda: cached_after_dropping() == 0)


@pytest.mark.parametrize("size", [3 * PAGE + 1, LARGE], ids=["small", "large"])
def test_a_file_is_followed_through_its_life(tree, tmp_path, size):
    def append():
        with open(file, "ab") as opened:
            opened.write(bytes(5 * PAGE))

    def replace():
        write(tmp_path / "new", size)
        (tmp_path / "new").rename(file)

    file = tree / "new/deep/file"
    dirprio.pin(tree)
    for change in (
        lambda: write(file, size),
        append,
        lambda: os.truncate(file, size),
        lambda: write(file, size),  # the same inode and size, but other pages
        lambda: os.truncate(file, 0),
        lambda: write(file, size),
        replace,
        lambda: file.rename(tree / "new/renamed"),
        lambda: (tree / "new").rename(tree / "moved"),
        lambda: (tree / "moved").rename(tmp_path / "outside"),
        lambda: (tmp_path / "outside").rename(tree / "back"),
        lambda: (tree / "back/renamed").unlink(),
    ):
        change()
        await_all_locked(tree)


@pytest.mark.parametrize("seed", range(3))
def test_random_changes_seen_late_or_at_once(tree, seed):
    chance = random.Random(seed)

    def place():
        return tree.joinpath(*chance.choices("abc", k=chance.randint(1, 3)))

    changes = [
        lambda: write(place(), chance.randrange(4 * PAGE)),
        lambda: write(place(), chance.randrange(4 * PAGE)),
        lambda: place().rename(place()),
        lambda: place().rename(place()),
        lambda: os.truncate(place(), chance.randrange(4 * PAGE)),
        lambda: place().unlink(),
        lambda: shutil.rmtree(place()),
    ]
    dirprio.pin(tree)
    for late in (True, False) * 4:
        with stopped() if late else contextlib.nullcontext():
            for change in chance.choices(changes, k=60 if late else 600):
                with contextlib.suppress(OSError):
                    change()
        await_all_locked(tree)


def test_lost_events_are_made_up_for(tree):
    write(tree / "quiet/doomed")
    dirprio.pin(tree)
    with stopped(), open(tree / "a", "wb", 0) as a, open(tree / "b", "wb", 0) as b:
        for _ in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) // 2 + 1):
            os.pwrite(a.fileno(), b"a", 0)
            os.pwrite(b.fileno(), b"b", 0)
        (tree / "quiet/doomed").unlink()
        write(tree / "quiet/new/file")
    await_all_locked(tree)


def test_a_pin_stays_at_its_path(tree, tmp_path):
    write(tree / "first")
    dirprio.pin(tree)
    tree.rename(tmp_path / "old")
    eventually(lambda: the_pin(tree)["state"] == "missing")
    assert locked_by_path(tmp_path) == {}
    write(tree / "second")
    await_all_locked(tree)
    with stopped():  # the new directory is likely to get the old one's inode number
        shutil.rmtree(tree)
        write(tree / "third")
    await_all_locked(tree)
    write(tree / "fourth")
    await_all_locked(tree)


def test_hard_links_count_once_and_hold_until_the_last_goes(tree):
    write(tree / "a/one")
    os.link(tree / "a/one", tree / "two")
    assert (dirprio.pin(tree)["files"], the_pin(tree)["locked_bytes"]) == (1, PAGE)
    shutil.rmtree(tree / "a")
    write(tree / "marker")
    eventually(lambda: "marker" in locked_by_path(tree) and the_pin(tree)["locked_bytes"] == 2 * PAGE)
    (tree / "two").unlink()
    await_all_locked(tree)


def test_only_regular_files_are_opened_and_no_symlink_is_followed(tree, tmp_path):
    write(tmp_path / "outside/file")
    write(tree / "odd \udcff\x1b name")
    (tree / "directory").symlink_to(tmp_path / "outside")
    (tree / "link").symlink_to(tmp_path / "outside/file")
    os.mkfifo(tree / "pipe")
    os.utime(tree / "odd \udcff\x1b name", (1, 2))
    assert dirprio.pin(tree)["files"] == 1
    assert locked_by_path(tmp_path) == {"tree/odd \udcff\x1b name": PAGE}
    assert (tree / "odd \udcff\x1b name").stat().st_atime == 1


def test_the_nearest_pin_decides(tree):
    for name in ("top", "inner/kept", "inner/left.o"):
        write(tree / name)
    dirprio.pin(tree)
    dirprio.pin(tree / "inner", exclude=["*.o"])
    eventually(lambda: locked_by_path(tree) == {"top": PAGE, "inner/kept": PAGE})
    dirprio.unpin(tree / "inner")
    await_all_locked(tree)


@needs_root
def test_a_deleted_file_gives_its_space_back(tree, make_source):
    disk = make_source("ext4", size_bytes=32 * MIB).path
    write(disk / "file", 16 * MIB)
    dirprio.pin(disk)
    (disk / "file").unlink()
    eventually(lambda: os.sync() or shutil.disk_usage(disk).free > 16 * MIB)


@needs_root
@pytest.mark.parametrize("size", [PAGE, LARGE], ids=["small", "large"])
def test_on_overlayfs_the_lock_moves_to_the_copy(tree, make_source, size):
    top = make_source("overlayfs", fill=lambda lower: write(lower / "file", size)).path
    dirprio.pin(top)
    with open(top / "file", "r+b") as file:
        file.write(b"changed")

    def pinned_start():
        maps = Path(f"/proc/{pid()}/maps").read_text().splitlines()
        with contextlib.suppress(OSError, ValueError), open(f"/proc/{pid()}/mem", "rb", 0) as memory:
            [address] = [int(line.partition("-")[0], 16) for line in maps if line.endswith("/file")]
            return os.pread(memory.fileno(), 7, address)

    eventually(lambda: pinned_start() == b"changed")


@needs_root
def test_holes_in_tmpfs_are_not_filled(tree, make_source):
    top = make_source("tmpfs", size_bytes=8 * MIB).path
    write(top / "sparse")
    os.truncate(top / "sparse", 100 * MIB)
    assert dirprio.pin(top)["locked_bytes"] == PAGE
    assert shutil.disk_usage(top).used == PAGE


@needs_root
def test_mounts_beneath_are_left_out_and_named(tree, tmp_path, make_source):
    other = make_source("tmpfs").path
    write(other / "file")
    write(tree / "file")
    assert dirprio.pin(tmp_path)["mounts_beneath"] == [str(other)]
    assert locked_by_path(tmp_path) == {"tree/file": PAGE}


def test_a_pin_stands_aside_while_dirprio_is_mounted_over_it(tree, mount):
    write(tree / "file")
    dirprio.pin(tree)
    mounted = mount(source=tree, at=tree)
    eventually(lambda: the_pin(tree)["state"] == "covered")
    with pytest.raises(dirprio.DirprioError, match="--lock-pages"):
        dirprio.pin(tree)
    dirprio.Client(mounted.path).unmount()
    await_all_locked(tree)
