"""Locks exclude other users of the same directory tree, and waiting for one stalls nobody else."""

import errno
import fcntl
import os
import struct

import psutil
import pytest

from children import Child
from contents import assert_holds, opened
from harness import eventually


def lock_description(fd, operation):
    """An open file description lock, in the manner of flock."""
    kinds = {fcntl.LOCK_EX: fcntl.F_WRLCK, fcntl.LOCK_SH: fcntl.F_RDLCK, fcntl.LOCK_UN: fcntl.F_UNLCK}
    command = fcntl.F_OFD_SETLK if operation & fcntl.LOCK_NB else fcntl.F_OFD_SETLKW
    fcntl.fcntl(fd, command, struct.pack("hhqqi4x", kinds[operation & ~fcntl.LOCK_NB], 0, 0, 0, 0))


@pytest.fixture(params=[fcntl.flock, fcntl.lockf, lock_description], ids=["flock", "posix", "ofd"])
def lock(request):
    return request.param


def another_process_gets(lock, path, kind, *span):
    def attempt():
        with opened(path) as fd:
            try:
                lock(fd, kind | fcntl.LOCK_NB, *span)
            except OSError as error:
                assert error.errno in (errno.EAGAIN, errno.EACCES)
                return False
            return True

    return Child(attempt).result()


def test_locks_exclude_until_released_or_closed(file, lock):
    with opened(file) as fd:
        lock(fd, fcntl.LOCK_SH)
        assert another_process_gets(lock, file, fcntl.LOCK_SH)
        assert not another_process_gets(lock, file, fcntl.LOCK_EX)
        lock(fd, fcntl.LOCK_UN)
        assert another_process_gets(lock, file, fcntl.LOCK_EX)
        lock(fd, fcntl.LOCK_EX)
        assert not another_process_gets(lock, file, fcntl.LOCK_SH)
    assert another_process_gets(lock, file, fcntl.LOCK_EX)


def test_a_record_lock_covers_only_its_range(file):
    with opened(file) as fd:
        fcntl.lockf(fd, fcntl.LOCK_EX, 10, 100)
        assert another_process_gets(fcntl.lockf, file, fcntl.LOCK_EX, 100, 0)
        assert not another_process_gets(fcntl.lockf, file, fcntl.LOCK_EX, 1, 109)


def test_a_lock_follows_a_rename(directory, file, lock):
    with opened(file) as fd:
        lock(fd, fcntl.LOCK_EX)
        file.rename(directory / "moved")
        file.touch()
        assert not another_process_gets(lock, directory / "moved", fcntl.LOCK_EX)
        assert another_process_gets(lock, file, fcntl.LOCK_EX)


def test_a_lock_holds_under_every_name_of_a_file(directory, file, lock):
    os.link(file, directory / "link")
    with opened(file) as fd:
        lock(fd, fcntl.LOCK_EX)
        assert not another_process_gets(lock, directory / "link", fcntl.LOCK_EX)


def test_waiting_for_a_lock_stalls_nothing_else(directory, file, lock, tmp_path):
    def wait_then_read():
        with opened(file) as own:
            (tmp_path / str(os.getpid())).touch()
            lock(own, fcntl.LOCK_EX)
            data = os.read(own, 100)
            lock(own, fcntl.LOCK_UN)
            return data

    def is_waiting(waiter):
        return (tmp_path / str(waiter.pid)).exists() and psutil.Process(waiter.pid).status() != "running"

    with opened(file) as fd:
        lock(fd, fcntl.LOCK_EX)
        waiters = [Child(wait_then_read) for _ in range(12)]
        try:
            eventually(lambda: all(map(is_waiting, waiters)))
            (directory / "other").write_bytes(b"goes on")
            assert_holds(directory / "other", b"goes on")
            os.pwrite(fd, b"written under the lock", 0)
        finally:
            lock(fd, fcntl.LOCK_UN)
    assert {waiter.result() for waiter in waiters} == {b"written under the lock"}
