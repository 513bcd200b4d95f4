"""With opens followed, locks exclude those who use the source directly or through another mount."""

import contextlib
import errno
import fcntl
import os
import signal
import sqlite3
import subprocess
import sys

import pytest

from children import Child
from contents import opened
from harness import dirprio, eventually, is_mounted

LOCKERS = {"flock": fcntl.flock, "fcntl": fcntl.lockf}


@pytest.fixture
def path(source, mount, driver):
    (source / "file").write_bytes(b"old")
    return mount("--driver", driver, "--track-opens", "on").path / "file"


def can_lock(path, lock, how=fcntl.LOCK_EX, *span):
    """From another process."""

    def attempt():
        try:
            lock(os.open(path, os.O_RDWR), how | fcntl.LOCK_NB, *span)
        except BlockingIOError:
            return False
        return True

    return Child(attempt).result()


@pytest.mark.parametrize("kind", LOCKERS)
def test_a_lock_holds_on_both_sides_until_its_close(path, source, kind):
    lock, direct = LOCKERS[kind], source / "file"
    for holder, others in ((path, (direct, path)), (direct, (path,))):
        with opened(holder, os.O_RDWR) as fd:
            eventually(lambda: can_lock(direct, lock))
            lock(fd, fcntl.LOCK_SH)
            assert [can_lock(other, lock) for other in others] == [False] * len(others)
            assert all(can_lock(other, lock, fcntl.LOCK_SH) for other in others)
        assert can_lock(path, lock)


def test_the_source_holds_the_union_of_the_ranges(path, source):
    def locked():
        return [at for at in range(6) if not can_lock(source / "file", fcntl.lockf, fcntl.LOCK_EX, 1, at)]

    script = "import fcntl, sys; fcntl.lockf(f := open(sys.argv[1]), 1, 2, 2); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        subprocess.Popen([sys.executable, "-c", script, path], **pipes) as other,
        opened(path, os.O_RDWR) as fd,
    ):
        other.stdout.readline()
        fcntl.lockf(fd, fcntl.LOCK_SH, 3, 0)
        fcntl.lockf(fd, fcntl.LOCK_EX, 1, 5)  # the other's descriptor could not take this one
        assert locked() == [0, 1, 2, 3, 5]
        fcntl.lockf(fd, fcntl.LOCK_UN, 4, 1)
        assert locked() == [0, 2, 3, 5]
        other.communicate(b"\n")
        assert locked() == [0, 5]


@pytest.mark.parametrize("kind", LOCKERS)
def test_a_waiter_stalls_nothing_can_be_interrupted_and_then_sees_the_holders_writes(path, source, kind):
    lock = LOCKERS[kind]

    def wait_until_interrupted():
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.3, 0.3)
        with contextlib.suppress(KeyboardInterrupt):
            lock(os.open(path, os.O_RDWR), fcntl.LOCK_EX)
            return "locked"
        signal.setitimer(signal.ITIMER_REAL, 0)
        return "interrupted"

    def wait_and_read():
        fd = os.open(path, os.O_RDWR)
        os.pread(fd, 3, 0)
        (path.parent / "waiting").touch()
        lock(fd, fcntl.LOCK_EX)
        return os.pread(fd, 3, 0)

    with opened(source / "file", os.O_RDWR) as fd:
        lock(fd, fcntl.LOCK_EX)
        waiter = Child(wait_and_read)
        eventually((source / "waiting").exists)
        assert Child(wait_until_interrupted).result() == "interrupted"
        assert path.read_bytes() == b"old"
        os.pwrite(fd, b"new", 0)
        lock(fd, fcntl.LOCK_UN)
    assert waiter.result() == b"new"


def test_two_waiters_for_each_other_get_edeadlk(path):
    def hold_and_want(own, wanted):
        fd = os.open(path, os.O_RDWR)
        fcntl.lockf(fd, fcntl.LOCK_EX, 1, own)
        (path.parent / str(own)).touch()
        eventually((path.parent / str(wanted)).exists)
        try:
            fcntl.lockf(fd, fcntl.LOCK_EX, 1, wanted)
        except OSError as error:
            return error.errno
        return 0

    children = [Child(lambda: hold_and_want(0, 1)), Child(lambda: hold_and_want(1, 0))]
    assert sorted(child.result() for child in children) == [0, errno.EDEADLK]


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--write-back",)], ids=["through", "back"])
def test_sqlite_through_two_mounts_and_directly_loses_no_update(source, mount, driver, options):
    with contextlib.closing(sqlite3.connect(source / "db")) as database:
        database.executescript("CREATE TABLE t (n); INSERT INTO t VALUES (0)")
    places = [source, *(mount("--driver", driver, "--track-opens", "on", *options).path for _ in range(2))]

    def count(place):
        database = sqlite3.connect(place / "db", timeout=200, isolation_level=None)
        database.execute("PRAGMA synchronous = OFF")
        for _ in range(25):
            database.execute("UPDATE t SET n = n + 1")

    for child in [Child(lambda place=place: count(place)) for place in places]:
        child.result()
    with contextlib.closing(sqlite3.connect(source / "db")) as database:
        assert database.execute("SELECT n FROM t").fetchall() == [(75,)]


@pytest.mark.parametrize("kind", LOCKERS)
def test_mounting_in_place_over_a_held_lock_is_refused_unless_forced(source, mount, kind):
    (source / "db").touch()
    with opened(source / "db", os.O_RDONLY) as fd:
        LOCKERS[kind](fd, fcntl.LOCK_SH)
        refused = dirprio("mount", source, check=False)
        assert refused.returncode == 1 and not is_mounted(source)
        assert f"(pid {os.getpid()}) on {source}/db" in refused.stderr and "--force" in refused.stderr
        assert f"pid {os.getpid()}" in mount("--force", at=source).log()


def test_mounting_in_place_warns_of_files_that_are_open_for_writing(source, mount):
    (source / "read").touch()
    with open(source / "log", "w"), open(source / "read"):
        log = mount(at=source).log()
    assert f"{source}/log" in log and f"{source}/read" not in log
