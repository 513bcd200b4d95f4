"""The kernel acts on what it knew before a change in the source. The daemon is slowed to force that."""

import os
import sys
import time

import pytest

from contents import opened
from harness import eventually

SLOWED_DAEMON = """
import sys, time
from dirprio.cli.main import main
from dirprio.drivers.kernel.notices import _Sender
from dirprio.drivers.kernel.queries import Queries
from dirprio.fs import watcher

def slow_down(kind, name, seconds):
    method = getattr(kind, name)
    setattr(kind, name, lambda *args, **more: (method(*args, **more), time.sleep(seconds))[0])

slowed = sys.argv[1].split()
if "events" in slowed:
    watcher._PAUSE_SECONDS = 0.4
if "notices" in slowed:
    slow_down(_Sender, "_next", 0.4)
if "listings" in slowed:
    slow_down(Queries, "_readdir", 0.5)
del sys.argv[1:5]
sys.exit(main())
"""


@pytest.fixture
def slowed(mount):
    return lambda what: mount("--driver", "kernel", prefix=[sys.executable, "-c", SLOWED_DAEMON, what]).path


def let_events_be_read():
    time.sleep(0.1)


@pytest.mark.parametrize("late", ["events", "notices"])
@pytest.mark.parametrize("removal", ["rmdir", "rename"])
def test_a_directory_that_moved_away_outlives_the_removal_of_its_old_name(slowed, source, late, removal):
    for name in ("old", "other"):
        (source / name).mkdir()
    (source / "old/file").write_bytes(b"kept")
    root = slowed(late)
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


@pytest.mark.parametrize("late", ["events", "notices"])
def test_a_file_that_was_just_replaced_is_renamed_with_its_new_contents(slowed, source, late):
    (source / "file").write_bytes(b"old")
    (source / "replacement").write_bytes(b"new")
    root = slowed(late)
    assert (root / "file").read_bytes() == b"old"
    (source / "starts a pause").touch()
    let_events_be_read()
    (source / "file").rename(source / "backup")
    (source / "replacement").rename(source / "file")
    let_events_be_read()
    (root / "file").rename(root / "moved")
    eventually(lambda: (root / "moved").read_bytes() == b"new")


def test_a_listing_that_a_change_overtakes_is_not_kept(slowed, source):
    root = slowed("events listings")
    assert os.listdir(root) == []
    (source / "starts a pause").touch()
    let_events_be_read()
    for number in range(20):
        (source / f"theirs{number}").touch()
    (root / "ours").mkdir()  # so the directory's mtime no longer tells
    root.stat()
    eventually(lambda: len(os.listdir(root)) == 22)
