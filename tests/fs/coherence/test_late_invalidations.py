"""The kernel acts on what it knew before a change in the source. The daemon is slowed to force that."""

import os
import subprocess
import sys
import time

import psutil
import pytest

from children import needs_root
from contents import opened
from harness import dirprio, eventually, is_mounted

SLOWED_DAEMON = """
import sys, time
from dirprio.cli.main import main
from dirprio.drivers.kernel.invalidations import _Sender
from dirprio.drivers.kernel.queries import Queries
from dirprio.fs.coherence import watcher
from dirprio.fs.tree import Tree

def slow_down(kind, name, seconds):
    method = getattr(kind, name)
    setattr(kind, name, lambda *args, **more: (method(*args, **more), time.sleep(seconds))[0])

slowed = sys.argv[1].split()
if "events" in slowed:
    watcher._PAUSE_SECONDS = 0.4
if "invalidations" in slowed:
    slow_down(_Sender, "_next", 0.4)
if "listings" in slowed:
    slow_down(Queries, "_readdir", 0.5)
if "reading" in slowed:
    slow_down(Tree, "entries", 3)
del sys.argv[1:5]
sys.exit(main())
"""


@pytest.fixture
def slowed(mount):
    return lambda what: mount("--driver", "kernel", prefix=[sys.executable, "-c", SLOWED_DAEMON, what])


def let_events_be_read():
    time.sleep(0.1)


@pytest.mark.parametrize("late", ["events", "invalidations"])
@pytest.mark.parametrize("removal", ["rmdir", "rename"])
def test_a_directory_that_moved_away_outlives_the_removal_of_its_old_name(slowed, source, late, removal):
    for name in ("old", "other"):
        (source / name).mkdir()
    (source / "old/file").write_bytes(b"kept")
    root = slowed(late).path
    with opened(root / "old", os.O_RDONLY):  # which keeps the kernel's inode
        (root / "old/file").stat()  # and this, for a while, the daemon's descriptor
        (source / "starts a pause").touch()
        let_events_be_read()
        (source / "old").rename(source / "new")
        (source / "old").mkdir()
        let_events_be_read()
        if removal == "rmdir":
            (root / "old").rmdir()
        else:
            (root / "other").rename(root / "old")
        eventually(lambda: [path.read_bytes() for path in root.glob("new/*")] == [b"kept"])
    (source / "new/later").touch()
    eventually(lambda: sorted(os.listdir(root / "new")) == ["file", "later"])


@pytest.mark.parametrize("late", ["events", "invalidations"])
def test_a_file_that_was_just_replaced_is_renamed_with_its_new_contents(slowed, source, late):
    (source / "file").write_bytes(b"old")
    (source / "replacement").write_bytes(b"new")
    root = slowed(late).path
    assert (root / "file").read_bytes() == b"old"
    (source / "starts a pause").touch()
    let_events_be_read()
    (source / "file").rename(source / "backup")
    (source / "replacement").rename(source / "file")
    let_events_be_read()
    (root / "file").rename(root / "moved")
    eventually(lambda: (root / "moved").read_bytes() == b"new")


def test_a_listing_that_a_change_overtakes_is_not_kept(slowed, source):
    root = slowed("events listings").path
    assert os.listdir(root) == []
    (source / "starts a pause").touch()
    let_events_be_read()
    for number in range(20):
        (source / f"theirs{number}").touch()
    (root / "ours").mkdir()  # so the directory's mtime no longer tells
    root.stat()
    eventually(lambda: len(os.listdir(root)) == 22)


@pytest.fixture
def invalidation_waiting(slowed, source):
    """A mount in which an invalidation waits for the lock of a directory that is being listed."""
    mounted = slowed("reading")
    with subprocess.Popen(
        ["ls", mounted.path], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as lister:
        time.sleep(0.5)
        (source / "new").touch()
        time.sleep(0.5)
        yield mounted
        mounted.stop()
        lister.wait(30)


@needs_root
@pytest.mark.parametrize("command", ["unmount", "mount"])
def test_a_daemon_that_is_killed_while_a_invalidation_waits_is_cleared(invalidation_waiting, mount, command):
    mounted = invalidation_waiting
    mounted.killed = True
    mounted.process.kill()
    eventually(lambda: psutil.Process(mounted.process.pid).status() == psutil.STATUS_ZOMBIE)
    assert "dirprio unmount" in dirprio("status", mounted.path, check=False, timeout=30).stderr
    if command == "mount":
        mount(at=mounted.path).stop()
    else:
        dirprio("unmount", mounted.path, timeout=30)
    assert not is_mounted(mounted.path)
    mounted.process.wait(30)


def test_sigterm_ends_a_daemon_in_which_a_invalidation_waits(invalidation_waiting):
    invalidation_waiting.process.terminate()
    assert invalidation_waiting.process.wait(60) == 0
