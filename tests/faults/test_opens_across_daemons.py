"""Where opens are followed: handles and locks through a restart, and through a crash."""

import errno
import fcntl
import os
import subprocess
import sys

import pytest

from contents import opened
from harness import PATIENCE_SECONDS, dirprio, eventually
from syscalls import fails_with

TRY_LOCK = "import fcntl, sys; getattr(fcntl, sys.argv[2])(open(sys.argv[1], 'r+'), int(sys.argv[3]))"


def locker(path, call, operation):
    return subprocess.Popen(
        [sys.executable, "-c", TRY_LOCK, path, call, str(operation)], stderr=subprocess.DEVNULL
    )


def is_locked(path, call):
    return locker(path, call, fcntl.LOCK_EX | fcntl.LOCK_NB).wait(PATIENCE_SECONDS) != 0


@pytest.mark.parametrize("call", ["flock", "lockf"])
def test_a_restart_keeps_a_lock_and_whoever_waits_for_it(mount, source, call):
    mounted = mount("--track-opens", "on")
    with opened(mounted.path / "file", os.O_RDWR | os.O_CREAT) as fd:
        getattr(fcntl, call)(fd, fcntl.LOCK_EX)
        waiter = locker(mounted.path / "file", call, fcntl.LOCK_EX)
        for _ in range(2):
            dirprio("restart", mounted.path)
        assert is_locked(source / "file", call) and is_locked(mounted.path / "file", call)
        os.write(fd, b"text")
        assert waiter.poll() is None
    assert waiter.wait(PATIENCE_SECONDS) == 0
    eventually(lambda: not is_locked(source / "file", call))


def test_after_a_crash_the_holder_of_a_lock_gets_errors_and_others_go_on(mount, source):
    mounted = mount("--track-opens", "on")
    mounted.errors_expected = True
    locked = os.open(mounted.path / "locked", os.O_RDWR | os.O_CREAT)
    with opened(mounted.path / "unlocked", os.O_RDWR | os.O_CREAT) as unlocked:
        for fd in (locked, unlocked):
            fcntl.lockf(fd, fcntl.LOCK_EX)
        fcntl.lockf(unlocked, fcntl.LOCK_UN)
        assert mounted.crash()["lost_files"] == 1
        with fails_with(errno.ESTALE):
            os.write(locked, b"text")
        with fails_with(errno.EIO):
            os.close(locked)
        fcntl.lockf(unlocked, fcntl.LOCK_EX)
        assert is_locked(source / "unlocked", "lockf")
        os.write(unlocked, b"text")
    assert not is_locked(mounted.path / "locked", "lockf")


def test_a_writer_whose_data_the_source_dropped_with_the_daemon_is_told(mount, make_source):
    remote = make_source("sshfs", options="dir_cache=no,attr_timeout=0")
    mounted = mount(source=remote.path)
    mounted.errors_expected = True
    fd = os.open(mounted.path / "file", os.O_WRONLY | os.O_CREAT)
    os.write(fd, b"text")
    eventually(lambda: (remote.backing / "file").read_text() == "text")
    os.truncate(remote.backing / "file", 1)
    mounted.crash()
    with fails_with(errno.EIO):
        os.close(fd)
