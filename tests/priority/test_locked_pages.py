"""--lock-pages: the kernel keeps protected files, and nothing else about the mount changes."""

import errno
import mmap
import os
import re
import signal
from pathlib import Path

import psutil
import pytest

from children import needs_root
from contents import opened, read_afresh
from harness import KIB, dirprio, eventually, is_mounted
from trees import fill, read_tree

FILE = 16 * KIB


@pytest.fixture
def mounted(mount, source, driver):
    """There is room to lock two of the three directories."""
    for name in "abc":
        fill(source / name, 4, FILE)
    mounted = mount("--driver", driver, "--lock-pages", 8 * FILE)
    mounted.call("add", path="a")
    read_tree(mounted.path)
    await_locked(mounted, "a")
    return mounted


def holder(mounted):
    children = psutil.Process(mounted.process.pid).children()
    [process] = (each for each in children if each.pid != mounted.status()["keeper_pid"])
    return process


def locked_paths(mounted):
    """As the kernel has it, relative to the mount."""
    maps = os.fsdecode(Path(f"/proc/{holder(mounted).pid}/smaps").read_bytes())
    mappings = re.findall(rf" {re.escape(str(mounted.path))}/(.*)\n(?:.*\n)*?Locked: +(\d+) kB", maps)
    return {path for path, kib in mappings if int(kib)}


def await_locked(mounted, *folders):
    wanted = {f"{folder}/{name}" for folder in folders for name in os.listdir(mounted.source / folder)}
    eventually(lambda: locked_paths(mounted) == wanted and mounted.status()["locked"]["files"] == len(wanted))


def requests_for(mounted, name):
    """The blocks that the daemon is asked for, once the kernel has been told to drop a file."""

    def blocks():
        return sum(pool["hits"] + pool["misses"] for pool in mounted.status()["pools"].values())

    before = blocks()
    assert read_afresh(mounted.path / name) == (mounted.source / name).read_bytes()
    return blocks() - before


def test_the_kernel_keeps_protected_files_and_no_others(mounted):
    assert requests_for(mounted, "a/file0") == 0
    assert requests_for(mounted, "b/file0") > 0
    assert mounted.status()["locked"] == {"files": 4, "bytes": 4 * FILE, "limit_bytes": 8 * FILE}
    assert re.search(r"Locked +64 KiB of 128 KiB, 4 files", dirprio("status", mounted.path).stdout)
    assert re.search(r"dirprio_locked_files\{.*\} 4", dirprio("metrics", mounted.path).stdout)


def test_locks_follow_rules_and_levels_within_the_limit_and_read_nothing(mounted):
    before = mounted.status()["source"]["read_bytes"]
    mounted.call("add", path="b")
    await_locked(mounted, "a", "b")
    mounted.call("add", path="c", level=7)
    mounted.call("add", path="b", level=6)
    await_locked(mounted, "b", "c")
    mounted.call("remove", path="c")
    await_locked(mounted, "a", "b")
    mounted.call("evict", paths=["a"])
    await_locked(mounted, "b")
    assert mounted.status()["source"]["read_bytes"] == before


@pytest.mark.parametrize("side", ["path", "source"])
def test_locked_files_show_every_change_and_locks_follow(mounted, side):
    folder = getattr(mounted, side) / "a"
    with opened(folder / "file0") as fd:
        os.pwrite(fd, b"edited", 100)
    os.truncate(folder / "file1", 10)
    (folder / "new").write_bytes(b"replacement")
    (folder / "new").rename(folder / "file2")
    (folder / "file3").unlink()
    (folder / os.fsdecode(b"not \xff UTF-8")).write_bytes(b"later")

    def agree():
        try:
            return read_tree(mounted.path) == read_tree(mounted.source)
        except OSError as error:  # the change has not shown yet
            assert error.errno in (errno.ENOENT, errno.ESTALE)
            return False

    eventually(lambda: agree() and mounted.status()["locked"]["bytes"] == FILE + 3 * mmap.PAGESIZE)
    eventually(lambda: agree() and locked_paths(mounted) == {f"a/{name}" for name in os.listdir(folder)})


def test_a_file_that_is_partly_cached_is_not_locked(mount, source):
    fill(source / "a", 1, 4096 * KIB)
    (source / "a/small").write_bytes(b"small")
    mounted = mount("--lock-pages", "8M", "--priority", "a", "--read-ahead", "0")
    with opened(mounted.path / "a/file0", os.O_RDONLY) as fd:
        os.pread(fd, 1, 2048 * KIB)
    (mounted.path / "a/small").read_bytes()
    assert eventually(lambda: locked_paths(mounted)) == {"a/small"}


def test_locks_return_after_an_unmount_that_failed(mounted):
    with opened(mounted.path / "b/file0"):
        assert "busy" in dirprio("unmount", mounted.path, check=False).stderr
    await_locked(mounted, "a")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_holder_ends_with_the_daemon(mounted, number):
    process = holder(mounted)
    mounted.killed = number == signal.SIGKILL
    mounted.process.send_signal(number)
    mounted.process.wait(30)

    def has_ended():
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    eventually(has_ended)
    assert "busy" not in mounted.log()
    assert is_mounted(mounted.path) == mounted.killed


def test_the_mount_outlives_the_holder(mounted):
    holder(mounted).kill()
    eventually(lambda: mounted.status()["locked"]["files"] == 0)
    assert "the mount goes on without it" in mounted.log()
    assert read_tree(mounted.path) == read_tree(mounted.source)


@needs_root
def test_more_than_may_be_locked_is_refused(mount, source):
    limited = ["prlimit", "--memlock=65536", "setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock"]
    with pytest.raises(AssertionError, match="more than the 64 KiB that this user may lock"):
        mount("--lock-pages", "1M", prefix=limited)
    assert mount("--lock-pages", "64K", prefix=limited).status()["locked"]["limit_bytes"] == 64 * KIB


def test_it_needs_the_kernels_cache(source):
    done = dirprio("mount", source, "--lock-pages", "1M", "--kernel-cache", "off", check=False)
    assert (done.returncode, "exclude each other" in done.stderr) == (2, True)
