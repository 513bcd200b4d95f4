"""Interleavings that a mount meets only by chance, forced here on the filesystem alone."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from dirprio.fs.filesystem import Filesystem
from dirprio.fs.follower import Follower
from dirprio.options import MountOptions
from dirprio.storage import syscalls
from harness import MIB


@pytest.fixture
def events_delayed(monkeypatch):
    """Ask for this before `fs`, which then hears of no change in the source."""
    monkeypatch.setattr(Follower, "start", lambda self: None)


@pytest.fixture
def fs(source):
    (source / "file").write_bytes(b"old")
    filesystem = Filesystem(MountOptions(str(source), "unmounted"), MIB)
    yield filesystem
    filesystem.close()


def read(fs, node):
    return b"".join(fs.read(node, 0, 100, pid=0))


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
    assert {name for _, name, _, _ in fs.tree.entries(root)} == {b"away", b"file", b"home"}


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
