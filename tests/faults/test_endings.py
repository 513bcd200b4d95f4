"""However the daemon ends, acknowledged writes are in the source and the mountpoint can be used again."""

import contextlib
import errno
import itertools
import os
import signal
import subprocess
import sys

import pytest

from children import Child
from contents import assert_holds, assert_same_bytes, noise, opened
from harness import MIB, detach, dirprio, eventually, is_mounted, unmount_by
from patched_daemon import patched
from syscalls import fails_with

DATA = noise(300_000)
ENDINGS = {
    "SIGTERM": lambda mounted: mounted.process.send_signal(signal.SIGTERM),
    "SIGINT": lambda mounted: mounted.process.send_signal(signal.SIGINT),
    "fusermount3": lambda mounted: unmount_by("fusermount3", "-u", mounted.path),
}


@pytest.mark.parametrize("options", [(), ("--write-back",)], ids=["write-through", "write-back"])
@pytest.mark.parametrize("end", ENDINGS.values(), ids=ENDINGS)
def test_a_clean_ending(mount, driver, source, end, options):
    mounted = mount("--driver", driver, *options, at=source)
    (source / "file").write_bytes(DATA)
    end(mounted)
    assert mounted.process.wait(30) == 0
    assert not is_mounted(source)
    assert_holds(source / "file", DATA)


def test_sigterm_ends_a_mount_that_is_in_use(mount, driver, source):
    mounted = mount("--driver", driver)
    fd = os.open(mounted.path / "file", os.O_WRONLY | os.O_CREAT)
    try:
        os.write(fd, DATA)
        mounted.process.terminate()
        assert mounted.process.wait(30) == 0
        assert not is_mounted(mounted.path)
        with fails_with(errno.ENOTCONN):
            os.write(fd, b"too late")
    finally:
        with contextlib.suppress(OSError):
            os.close(fd)
    assert_holds(source / "file", DATA)


@pytest.mark.parametrize("detached", [False, True], ids=["mounted", "lazily-unmounted"])
def test_sigterm_collects_what_was_stored_through_a_mapping(mount, driver, source, detached):
    with open(source / "file", "wb") as file:
        file.truncate(48 * MIB)
    mounted = mount("--driver", driver)
    program = """
import mmap, os, sys
pages = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
for at in range(0, len(pages), 8192):
    pages[at] = 1
print(flush=True)
sys.stdin.read()
"""
    command = [sys.executable, "-c", program, mounted.path / "file"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        if detached:
            detach(mounted.path)
        mounted.process.terminate()
        assert mounted.process.wait(60) == 0
    assert set((source / "file").read_bytes()[::8192]) == {1}


def test_a_lazy_unmount_serves_open_files_to_the_end(mount, driver, source):
    mounted = mount("--driver", driver)
    with opened(mounted.path / "file", os.O_WRONLY | os.O_CREAT) as fd:
        detach(mounted.path)
        os.write(fd, DATA)
    assert mounted.process.wait(30) == 0
    assert_holds(source / "file", DATA)


def write_until_cut_off(path):
    """Append records and return how many were acknowledged."""
    fd = os.open(path, os.O_WRONLY | os.O_CREAT)
    for count in itertools.count():
        try:
            if os.write(fd, noise(1000, count)) < 1000:
                return count
        except OSError:
            return count


@pytest.mark.parametrize(
    ("signal_number", "options"),
    [(signal.SIGKILL, ("--auto-restart", "off")), (signal.SIGTERM, ()), (signal.SIGTERM, ("--write-back",))],
    ids=["kill-9", "SIGTERM", "SIGTERM-write-back"],
)
def test_no_acknowledged_write_is_lost(mount, driver, source, signal_number, options):
    mounted = mount("--driver", driver, *options)
    paths = [mounted.path / str(index) for index in range(3)]
    writers = [Child(lambda path=path: write_until_cut_off(path)) for path in paths]
    try:
        eventually(lambda: all(path.exists() and path.stat().st_size > 50_000 for path in paths))
    finally:
        mounted.killed = signal_number == signal.SIGKILL
        mounted.process.send_signal(signal_number)
    mounted.process.wait(30)
    for path, writer in zip(paths, writers, strict=True):
        expected = b"".join(noise(1000, index) for index in range(writer.result()))
        assert len(expected) >= 50_000
        assert_same_bytes((source / path.name).read_bytes()[: len(expected)], expected)


@pytest.fixture(params=["beside", "in-place"])
def dead(request, mount, driver, source):
    mounted = mount("--driver", driver, at=source if request.param == "in-place" else None)
    (mounted.path / "file").write_bytes(DATA)
    mounted.kill()
    assert is_mounted(mounted.path)
    with fails_with(errno.ENOTCONN):
        os.statvfs(mounted.path)
    return mounted


def test_unmount_clears_a_dead_mount(dead, source):
    dirprio("unmount", dead.path)
    assert not is_mounted(dead.path)
    assert_holds(source / "file", DATA)


def test_mount_takes_the_place_of_a_dead_mount(dead, mount, driver):
    mounted = mount("--driver", driver, at=dead.path)
    assert_holds(mounted.path / "file", DATA)
    mounted.stop()
    assert not is_mounted(dead.path)


def test_the_dead_mount_of_another_program_is_left_alone(flaky, source):
    flaky.process.kill()
    flaky.process.wait()
    for arguments in (("unmount", flaky.path), ("mount", source, flaky.path)):
        done = dirprio(*arguments, check=False)
        assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
    with fails_with(errno.ENOTCONN):
        os.statvfs(flaky.path)


SLOW_UNMOUNT = """
import time
from dirprio.daemon import server
from dirprio.drivers import mounting

detach, server.CLOSE_TIMEOUT_SECONDS = mounting.detach, 0.5
mounting.detach = lambda *arguments: (detach(*arguments), time.sleep(1.5))
"""


def test_an_unmount_is_answered_although_the_kernel_hangs_up_long_before_it_is_done(mount):
    """With a million inodes to let go of, the system call takes seconds."""
    mounted = mount(prefix=patched(SLOW_UNMOUNT))
    assert mounted.call("unmount") == {"pid": mounted.process.pid}
    assert mounted.process.wait(30) == 0
