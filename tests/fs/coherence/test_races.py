"""Interleavings that a mount meets only by chance, forced here on the filesystem alone."""

import errno
import mmap
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from contents import opened
from dirprio.daemon.parts import build_filesystem
from dirprio.fs.coherence.event_applier import EventApplier
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import OPENED
from dirprio.fs.namespace import Caller
from dirprio.fs.writing import Changes
from dirprio.options import MountOptions
from dirprio.source import syscalls
from harness import MIB, eventually


@pytest.fixture
def events_delayed(monkeypatch):
    """Ask for this before `fs`, which then hears of no change in the source until this is called."""
    appliers, start = [], EventApplier.start
    monkeypatch.setattr(EventApplier, "start", lambda self: appliers.append(self))
    return lambda: start(appliers[0])


@pytest.fixture
def fs(source):
    (source / "file").write_bytes(b"old")
    filesystem = build_filesystem(MountOptions(str(source), "unmounted"), MIB)
    yield filesystem
    filesystem.close()


def read(fs, node):
    return b"".join(fs.read(node, 0, 100, pid=0))


def listed(fs):
    return {name for _, name, _, _ in fs.tree.entries(fs.tree.root)}


def ignore_timestamps(monkeypatch):
    """As when a write was stamped, and the stamp seen, before its bytes arrived."""
    for comparison in ("unchanged", "same_size_and_mtime"):
        monkeypatch.setattr(attributes, comparison, lambda *_: True)


def test_a_look_up_that_saw_a_name_during_its_rename_does_not_bring_it_back(fs, monkeypatch):
    root, seen = fs.tree.root, threading.Event()
    node = fs.tree.lookup(root, b"file")
    rename, new_node, look_ups = syscalls.rename, fs.tree.new_node, []

    def note_sighting(*arguments):
        candidate = new_node(*arguments)
        seen.set()
        return candidate

    with ThreadPoolExecutor(1) as other:

        def rename_after_a_sighting(*arguments):
            look_ups.append(other.submit(fs.tree.look_again, root, b"file"))
            assert seen.wait(10)
            rename(*arguments)

        monkeypatch.setattr(fs.tree, "new_node", note_sighting)
        monkeypatch.setattr(syscalls, "rename", rename_after_a_sighting)
        fs.rename((root, b"file"), (root, b"moved"), 0, pid=0)
        assert look_ups[0].result() is None
    assert node.names() == [(root, b"moved")]


def test_a_directory_that_is_seen_elsewhere_and_moves_back_stays_listed(
    events_delayed, fs, source, monkeypatch
):
    for name in ("home", "away"):
        (source / name).mkdir()
    root, new_node = fs.tree.root, fs.tree.new_node
    fs.tree.entries(root)
    fs.tree.lookup(root, b"home")
    away = fs.tree.lookup(root, b"away")

    def see_then_move_back(*arguments):
        candidate = new_node(*arguments)
        (source / "away/visitor").rename(source / "home")
        return candidate

    (source / "home").rename(source / "away/visitor")
    monkeypatch.setattr(fs.tree, "new_node", see_then_move_back)
    fs.tree.lookup(away, b"visitor")
    assert listed(fs) == {b"away", b"file", b"home"}


def test_a_directory_is_renamed_into_one_that_has_just_left_it(events_delayed, fs, source):
    (source / "outer/inner").mkdir(parents=True)
    root, outer, inner = fs.tree.root, fs.tree.resolve(b"outer"), fs.tree.resolve(b"outer/inner")
    fs.tree.entries(inner)
    (source / "outer/inner").rename(source / "inner")
    fs.rename((root, b"outer"), (inner, b"outer"), 0, pid=0)
    assert not (outer.parent is inner and inner.parent is outer)
    events_delayed()
    eventually(lambda: outer.path() == b"inner/outer")
    assert fs.source.descriptors.pinned(outer) is None


def test_a_directory_that_was_wrongly_taken_for_removed_is_let_go(events_delayed, fs, source):
    (source / "old").mkdir()
    moved = fs.tree.resolve(b"old")
    fs.tree.entries(moved)
    (source / "old").rename(source / "new")
    (source / "old").mkdir()
    fs.remove(fs.tree.root, b"old", is_directory=True, pid=0)
    fs.namespace.create(moved, b"held", 0o644, Caller(os.geteuid(), os.getegid(), 0))
    fs.tree.release(moved)
    assert fs.source.descriptors.pinned(moved) is None


def test_a_file_stays_in_reach_when_its_event_finds_its_directory_closed(
    events_delayed, fs, source, monkeypatch
):
    node, lstat = fs.tree.lookup(fs.tree.root, b"file"), os.lstat
    assert read(fs, node) == b"old"

    def refuse(path, **more):
        if path == b"file":
            raise PermissionError(errno.EACCES, "as for an ordinary user's daemon")
        return lstat(path, **more)

    monkeypatch.setattr(os, "lstat", refuse)
    (source / "file").write_bytes(b"new")
    fs.source.descriptors.release(node)
    events_delayed()
    eventually(lambda: read(fs, node) == b"new")
    assert node.path() == b"file"


def test_a_file_that_was_away_while_its_directory_was_listed_comes_back(events_delayed, fs, source):
    fs.tree.lookup(fs.tree.root, b"file")
    (source / "file").rename(source / "away")
    assert listed(fs) == {b"away"}
    (source / "away").rename(source / "file")
    events_delayed()
    eventually(lambda: listed(fs) == {b"file"})


def test_a_rename_onto_a_link_that_was_just_made_keeps_both_names(events_delayed, fs, source):
    root = fs.tree.root
    assert listed(fs) == {b"file"}
    os.link(source / "file", source / "twin")
    fs.rename((root, b"file"), (root, b"twin"), 0, pid=0)
    assert listed(fs) == {b"file", b"twin"}


def test_a_change_that_timestamps_hide_shows_in_a_file_that_we_once_wrote(fs, source, monkeypatch):
    node = fs.tree.lookup(fs.tree.root, b"file")
    fs.write(node, 0, b"our", pid=0, append=False)
    eventually(lambda: not node.flags & OPENED)
    ignore_timestamps(monkeypatch)
    with opened(source / "file", os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:] = b"new"
    eventually(lambda: read(fs, node) == b"new")


def test_a_write_that_timestamps_hide_shows_before_its_close(fs, source, monkeypatch):
    node = fs.tree.lookup(fs.tree.root, b"file")
    fs.write(node, 0, b"our", pid=0, append=False)
    eventually(lambda: not node.flags & OPENED)
    ignore_timestamps(monkeypatch)
    with opened(source / "file", os.O_WRONLY) as fd:
        eventually(lambda: os.pwrite(fd, b"new", 0) and read(fs, node) == b"new")


def test_a_write_that_timestamps_hide_shows_after_our_rename(events_delayed, fs, source, monkeypatch):
    root = fs.tree.root
    node = fs.tree.lookup(root, b"file")
    assert read(fs, node) == b"old"
    ignore_timestamps(monkeypatch)
    (source / "file").write_bytes(b"new")
    fs.rename((root, b"file"), (root, b"moved"), 0, pid=0)
    events_delayed()
    eventually(lambda: read(fs, node) == b"new")


def test_the_echoes_of_our_own_changes_cost_no_look_up_and_no_cached_data(
    events_delayed, fs, source, monkeypatch
):
    root, looked_for, look_again = fs.tree.root, [], fs.tree.look_again
    fs.tree.entries(root)
    made = [
        fs.namespace.create(root, b"%d" % n, 0o644, Caller(os.geteuid(), os.getegid(), 0)) for n in range(300)
    ]
    for node in made:
        fs.write(node, 0, b"ours", pid=0, append=False)
        fs.change(node, Changes(mode=0o600), pid=0)
    fs.remove(root, made.pop().name, is_directory=False, pid=0)
    monkeypatch.setattr(fs.tree, "look_again", lambda *more: looked_for.append(more[1]) or look_again(*more))
    (source / "theirs").touch()
    events_delayed()
    eventually(lambda: not any(node.flags & OPENED for node in made))
    assert looked_for == [b"theirs"]
    assert all(fs.blocks.contents(node) == {0: b"ours"} for node in made)


def test_a_name_is_not_called_absent_once_events_have_been_lost(events_delayed, fs, source):
    assert fs.tree.lookup(fs.tree.root, b"late") is None
    with opened(source / "file") as one, opened(source / "other", os.O_WRONLY | os.O_CREAT) as other:
        for _ in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) // 2 + 1):
            os.fchmod(one, 0o644)  # in turns, or the kernel would merge them
            os.fchmod(other, 0o644)
    (source / "late").touch()
    assert fs.tree.lookup(fs.tree.root, b"late") is not None


def test_a_write_during_our_chmod_is_not_taken_for_part_of_it(events_delayed, fs, source, monkeypatch):
    node, chmod = fs.tree.lookup(fs.tree.root, b"file"), os.chmod
    assert read(fs, node) == b"old"

    def write_then_chmod(*arguments):
        (source / "file").write_bytes(b"new")
        os.utime(source / "file", (1, 1))
        chmod(*arguments)

    monkeypatch.setattr(os, "chmod", write_then_chmod)
    fs.change(node, Changes(mode=0o600), pid=0)
    assert read(fs, node) == b"new"


@pytest.mark.parametrize("writer", ["the mount", "someone else"])
def test_a_miss_that_a_write_overtakes_is_not_cached(fs, source, monkeypatch, writer):
    node, source_read = fs.tree.lookup(fs.tree.root, b"file"), fs.source.read

    def read_then_write(*arguments):
        monkeypatch.undo()
        data = source_read(*arguments)
        if writer == "the mount":
            fs.write(node, 1, b"ther", pid=0, append=False)
        else:
            (source / "file").write_bytes(b"other")
        return data

    monkeypatch.setattr(fs.source, "read", read_then_write)
    assert read(fs, node) == read(fs, node) == b"other"


def test_a_read_finds_a_file_whose_rename_is_not_yet_recorded(fs, monkeypatch):
    root, rename, results = fs.tree.root, syscalls.rename, []
    node = fs.tree.lookup(root, b"file")

    def rename_then_read(*arguments):
        rename(*arguments)
        results.append(read(fs, node))

    monkeypatch.setattr(syscalls, "rename", rename_then_read)
    fs.rename((root, b"file"), (root, b"moved"), 0, pid=0)
    assert results == [b"old"]
