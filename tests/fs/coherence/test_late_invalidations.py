"""The kernel acts on what it knew before a change in the source. Gates in the daemon force that order."""

import contextlib
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import syscalls
from children import Child, enter_mount_namespace, needs_root
from contents import opened
from harness import PATIENCE_SECONDS, Mount, dirprio, eventually, is_mounted
from ordinary_user import FUSE_CONNECTIONS, as_ordinary_user
from patched_daemon import Gates, patched

GATED_DAEMON = """
import types
from dirprio.drivers.kernel.updates import Updates
from dirprio.fs.coherence import watcher
from dirprio.fs.tree import Tree

watcher.time = types.SimpleNamespace(**vars(time) | {"sleep": gated("between batches", time.sleep)})
Updates.remove, Updates.rename = gated("request", Updates.remove), gated("request", Updates.rename)
Tree.entries = gated("listing", Tree.entries)
"""


@pytest.fixture
def root(mount, gates):
    return mount("--driver", "kernel", prefix=patched(gates.definition, GATED_DAEMON)).path


def hold_events(gates, source):
    gates.close("between batches")
    (source / "ends a batch").touch()
    gates.await_arrival("between batches")


def with_late_events(gates, source, change, call):
    """Neither the daemon nor the kernel has heard of the change when the call is served."""
    hold_events(gates, source)
    change()
    call()
    gates.open_all()


def with_late_invalidations(gates, source, change, call):
    """The daemon hears of the change while the call is on its way to it.

    The kernel has looked the names up by then, and the call holds the lock that their invalidation needs.
    """
    hold_events(gates, source)
    gates.close("request")
    with ThreadPoolExecutor() as background:
        try:
            called = background.submit(call)
            gates.await_arrival("request")
            change()
            gates.let_one_pass("between batches")
        finally:
            gates.open_all()
        called.result()


@pytest.mark.parametrize("race", [with_late_events, with_late_invalidations])
@pytest.mark.parametrize("removal", ["rmdir", "rename"])
def test_a_directory_that_moved_away_outlives_the_removal_of_its_old_name(root, gates, source, race, removal):
    def move_away():
        (source / "old").rename(source / "new")
        (source / "old").mkdir()

    for name in ("old", "other"):
        (root / name).mkdir()
    (root / "old/file").write_bytes(b"kept")
    remove = {"rmdir": (root / "old").rmdir, "rename": lambda: (root / "other").rename(root / "old")}[removal]
    with opened(root / "old", os.O_RDONLY):  # which keeps the kernel's inode
        race(gates, source, move_away, remove)
        eventually(lambda: [path.read_bytes() for path in root.glob("new/*")] == [b"kept"])
    (source / "new/later").touch()
    eventually(lambda: sorted(os.listdir(root / "new")) == ["file", "later"])


@pytest.fixture
def replace_file(root, source):
    """Replaces a cached file in the source, by one of the same size."""

    def replace():
        (source / "file").rename(source / "backup")
        (source / "replacement").rename(source / "file")

    (root / "file").write_bytes(b"old")
    (root / "replacement").write_bytes(b"new")
    assert (root / "file").read_bytes() == b"old"
    return replace


def test_a_file_that_was_replaced_unheard_is_renamed_with_its_new_contents(root, gates, source, replace_file):
    hold_events(gates, source)
    replace_file()
    (root / "file").rename(root / "moved")
    assert (root / "moved").read_bytes() == b"new"


def test_the_invalidation_of_a_replaced_file_follows_its_rename(root, gates, source, replace_file):
    with_late_invalidations(gates, source, replace_file, lambda: (root / "file").rename(root / "moved"))
    eventually(lambda: (root / "moved").read_bytes() == b"new")


SLOW_LISTINGS = """
from dirprio.drivers.kernel.queries import Queries
Queries._readdir = gated("listed", Queries._readdir, after=True)
"""


def test_a_listing_that_a_change_overtakes_is_not_kept(mount, gates, source):
    root = mount("--driver", "kernel", prefix=patched(gates.definition, GATED_DAEMON, SLOW_LISTINGS)).path
    assert os.listdir(root) == []
    hold_events(gates, source)
    for number in range(20):
        (source / f"theirs{number}").touch()
    (root / "ours").mkdir()  # so the directory's mtime no longer tells
    root.stat()
    gates.close("listed")
    with subprocess.Popen(["ls", root], stdout=subprocess.DEVNULL):
        try:
            gates.await_arrival("listed")
            gates.let_one_pass("between batches")
        finally:
            gates.open_all()
    eventually(lambda: len(os.listdir(root)) == 22)


def waits_to_invalidate_a_name(pid):
    for task in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(OSError):
            if (task / "wchan").read_text().startswith(("fuse_reverse_inval_entry", "rwsem_down_write")):
                return True
    return False


def abort_connection(number):
    """Nothing else frees a daemon that a failed test leaves stuck, once its mount is detached."""

    def abort():
        if not os.path.ismount(FUSE_CONNECTIONS):
            enter_mount_namespace()
            syscalls.mount("fusectl", FUSE_CONNECTIONS, "fusectl")
        (FUSE_CONNECTIONS / str(number) / "abort").write_text("1")

    Child(abort).result()


@contextlib.contextmanager
def invalidation_waiting(mounted, gates):
    """An invalidation waits for the lock of a directory that is being listed. Yields the daemon."""
    daemon = psutil.Process(mounted.status()["pid"])
    connection = os.minor(mounted.path.stat().st_dev)
    gates.close("listing")
    lister = subprocess.Popen(["ls", mounted.path], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        gates.await_arrival("listing")
        (mounted.source / "new").touch()
        eventually(lambda: waits_to_invalidate_a_name(daemon.pid))
        yield daemon
    except BaseException:
        if lister.poll() is None:  # it holds the mount, so the number is still that mount's
            abort_connection(connection)
        raise
    finally:
        gates.open_all()
    lister.wait(PATIENCE_SECONDS)


def kill_and_see_it_stuck(mounted, daemon):
    mounted.killed = True
    daemon.kill()
    eventually(lambda: daemon.status() == psutil.STATUS_ZOMBIE)
    assert "dirprio unmount" in dirprio("status", mounted.path, check=False).stderr


@needs_root
@pytest.mark.parametrize("command", ["unmount", "mount"])
def test_a_daemon_that_is_killed_while_an_invalidation_waits_is_cleared(mount, gates, command):
    mounted = mount(
        "--driver", "kernel", "--auto-restart", "off", prefix=patched(gates.definition, GATED_DAEMON)
    )
    with invalidation_waiting(mounted, gates) as daemon:
        kill_and_see_it_stuck(mounted, daemon)
        if command == "mount":
            mount(at=mounted.path).stop()
        else:
            dirprio("unmount", mounted.path)
    assert not is_mounted(mounted.path)
    mounted.process.wait(PATIENCE_SECONDS)


@needs_root
def test_an_ordinary_user_clears_such_a_daemon_through_fusectl(tmp_path):
    """A forced unmount, which root falls back on, is not open to them."""

    def session(home):
        gates, source, at = Gates(home / "gates"), home / "source", home / "mount"
        source.mkdir()
        at.mkdir()
        prefix = patched(gates.definition, GATED_DAEMON)
        mounted = Mount(source, at, ["--driver", "kernel", "--auto-restart", "off"], home / "log", prefix)
        try:
            with invalidation_waiting(mounted, gates) as daemon:
                kill_and_see_it_stuck(mounted, daemon)
                dirprio("unmount", at)
            assert not is_mounted(at)
        finally:
            mounted.stop()

    as_ordinary_user(tmp_path, session)


# The listing goes on only a while after the daemon has begun to wait for it. One that exits at once is stuck.
ANSWER_LATE = """
import threading
from dirprio.drivers.kernel.invalidations import Invalidations

def end(self, seconds, end=Invalidations.end):
    answer = threading.Timer(0.5, os.unlink, [{gate!r}])
    answer.daemon = True
    answer.start()
    end(self, seconds)

Invalidations.end = end
"""


def test_sigterm_ends_a_daemon_in_which_an_invalidation_waits(mount, gates):
    answer_late = ANSWER_LATE.format(gate=str(gates.folder / "listing.closed"))
    mounted = mount("--driver", "kernel", prefix=patched(gates.definition, GATED_DAEMON, answer_late))
    with invalidation_waiting(mounted, gates):
        mounted.process.terminate()
        assert mounted.process.wait(PATIENCE_SECONDS) == 0
