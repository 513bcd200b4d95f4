"""A directory of 50,000 files, beside 2,000 small directories.

Making it takes seconds, so the checks share one tree and run as one test for each driver. That can take
minutes on a busy machine, so it has no time limit: the mount's watchdog ends it if it stops making progress.
"""

import collections
import os
import shutil

import pytest

from checked_mount import LOW_DESCRIPTOR_LIMIT, checked_mount
from modes import narrowed

pytestmark = [pytest.mark.timeout(0), pytest.mark.slow]
FILES = [f"file-{index}" for index in range(50_000)]
FOLDERS = [f"folder-{index}" for index in range(2000)]


def write(path, data):
    fd = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    os.write(fd, data)
    os.close(fd)


def read(path):
    fd = os.open(path, os.O_RDONLY)
    try:
        return os.read(fd, 100)
    finally:
        os.close(fd)


@pytest.fixture(scope="session")
def large_tree(tmp_path_factory):
    """Every tenth file holds its name. The others are empty, to spare the disk."""
    root = tmp_path_factory.mktemp("large")
    (root / "flat").mkdir()
    for name in FILES:
        write(f"{root}/flat/{name}", content_of(name))
    for name in FOLDERS:
        (root / name).mkdir()
        write(f"{root}/{name}/file", name.encode())
    yield root
    shutil.rmtree(root)


def content_of(name):
    return name.encode() if name.endswith("0") else b""


def check_listed_twice(root):
    first = os.listdir(root / "flat")
    assert len(first) == len(FILES)
    assert not set(FILES) - set(first)
    assert (os.listdir(root / "flat") == first) is True


def check_listed_while_changing(root):
    """Entries that are there throughout appear exactly once. Others may or may not, but never twice."""
    flat, seen, removed, added = root / "flat", collections.Counter(), set(), set()
    try:
        with os.scandir(flat) as entries:
            for position, entry in enumerate(entries):
                seen[entry.name] += 1
                if position % 2000 == 0:
                    for name in {entry.name, FILES[position % len(FILES)]} - removed - added:
                        (flat / name).unlink()
                        removed.add(name)
                    write(flat / f"new-{position}", b"")
                    added.add(f"new-{position}")
        assert max(seen.values()) == 1
        assert not set(FILES) - removed - set(seen)
        assert not set(os.listdir(flat)) ^ ((set(FILES) - removed) | added)
    finally:
        for name in added:
            (flat / name).unlink()
        for name in removed:
            write(flat / name, content_of(name))


def check_scan(root, note_progress):
    """Ten times as many files as the daemon may have descriptors."""
    for count, name in enumerate(FILES[::5]):
        assert read(f"{root}/flat/{name}") == content_of(name)
        if count % 1000 == 0:
            note_progress()
    for name in FOLDERS:
        assert read(f"{root}/{name}/{os.listdir(root / name)[0]}") == name.encode()


def check_all(root, note_progress=lambda: None):
    check_listed_twice(root)
    check_scan(root, note_progress)
    note_progress()
    check_listed_while_changing(root)
    note_progress()


@pytest.mark.parametrize("mode_name", narrowed("plain", "kernel", "fusepy"))
def test_a_large_tree_is_listed_and_scanned_with_few_descriptors(large_tree, tmp_path, mode_name):
    if mode_name == "plain":
        check_all(large_tree)
        return
    with checked_mount(
        mode_name, tmp_path, "--size", "8M", source=large_tree, prefix=LOW_DESCRIPTOR_LIMIT
    ) as mounted:
        check_all(mounted.path, mounted.start_watchdog)


def test_mounting_does_not_walk_the_tree(large_tree, mount, driver):
    mounted = mount("--driver", driver, source=large_tree)
    assert read(mounted.path / "folder-7/file") == b"folder-7"
    status = mounted.status()
    assert status["source"]["metadata_reads"] < 50
    assert 1 <= status["watch"]["directories"] <= 2
    assert status["inodes"] < 10
