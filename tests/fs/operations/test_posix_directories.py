"""A listing is complete, current and free of repeats. Very large ones are in test_large_trees."""

import collections
import errno
import os
import shutil
import subprocess

from contents import opened
from syscalls import fails_with


def fill(folder, count):
    """Names of many lengths, so that a reply's buffer ends at every alignment."""
    names = [f"{index}-{'n' * (index % 200)}" for index in range(count)]
    for name in names:
        (folder / name).touch()
    return names


def test_a_listing_shows_each_change_at_once(directory):
    steps = [
        (lambda: (directory / "a").touch(), "a"),
        (lambda: (directory / "b").mkdir(), "ab"),
        (lambda: (directory / "c").symlink_to("a"), "abc"),
        (lambda: os.link(directory / "a", directory / "d"), "abcd"),
        (lambda: os.mkfifo(directory / "e"), "abcde"),
        (lambda: (directory / "a").rename(directory / "f"), "bcdef"),
        (lambda: (directory / "f").rename(directory / "b/f"), "bcde"),
        (lambda: (directory / "b/f").rename(directory / "c"), "bcde"),
        (lambda: (directory / "b").rmdir(), "cde"),
        (lambda: (directory / "d").unlink(), "ce"),
    ]
    for change, expected in steps:
        change()
        assert "".join(sorted(os.listdir(directory))) == expected
        assert "".join(name for name in "abcdef" if os.path.lexists(directory / name)) == expected


def test_entries_carry_their_type_and_inode_number(directory, file):
    (directory / "folder").mkdir()
    (directory / "link").symlink_to("folder")
    for _ in range(2):
        entries = list(os.scandir(directory))
        kinds = {entry.name: (entry.is_dir(follow_symlinks=False), entry.is_symlink()) for entry in entries}
        assert kinds == {"file": (False, False), "folder": (True, False), "link": (False, True)}
        assert [entry.inode() for entry in entries] == [os.lstat(entry).st_ino for entry in entries]


def test_a_listing_has_dot_and_dot_dot(directory, file):
    assert sorted(subprocess.check_output(["ls", "-f", directory]).split()) == [b".", b"..", b"file"]


def test_a_listing_does_not_bring_back_old_attributes(directory, file):
    for size_bytes in (100, 3):
        os.listdir(directory)
        file.write_bytes(bytes(size_bytes))
        assert [entry.stat().st_size for entry in os.scandir(directory)] == [size_bytes]


def test_a_directory_counts_its_subdirectories(directory, beneath):
    def counts(root):
        (root / "a/inner").mkdir(parents=True)
        (root / "b").mkdir()
        before = [(root / name).stat().st_nlink for name in "ab"]
        (root / "a/inner").rename(root / "b/inner")
        return before, [(root / name).stat().st_nlink for name in "ab"]

    assert counts(directory) == counts(beneath / f"{directory.name}-twin")


def test_directory_errors(directory, file):
    (directory / "full/inner").mkdir(parents=True)
    for call, name, code in (
        (os.rmdir, "full", errno.ENOTEMPTY),
        (os.rmdir, "file", errno.ENOTDIR),
        (os.rmdir, "missing", errno.ENOENT),
        (os.unlink, "full", errno.EISDIR),
        (os.mkdir, "file", errno.EEXIST),
        (os.mkdir, "missing/inner", errno.ENOENT),
        (os.listdir, "file", errno.ENOTDIR),
        (os.readlink, "file", errno.EINVAL),
    ):
        with fails_with(code):
            call(directory / name)


def test_a_rewound_listing_shows_what_is_new(directory):
    with opened(directory, os.O_RDONLY) as fd:
        assert os.listdir(fd) == []
        (directory / "new").touch()
        assert os.listdir(fd) == ["new"]


def test_removing_entries_as_they_are_listed_misses_none(directory):
    names, seen = fill(directory, 700), []
    with os.scandir(directory) as entries:
        for entry in entries:
            seen.append(entry.name)
            os.unlink(entry)
    assert sorted(seen) == sorted(names)
    assert os.listdir(directory) == []


def test_two_listings_at_different_points_of_a_changing_directory(directory):
    names = fill(directory, 700)
    with os.scandir(directory) as slow:
        seen = [next(slow).name for _ in range(100)]
        for name in seen[:50]:
            (directory / name).unlink()
        (directory / "new").touch()
        assert sorted(os.listdir(directory)) == sorted({*names, "new"} - set(seen[:50]))
        seen += [entry.name for entry in slow]
    assert collections.Counter(name for name in seen if name != "new") == collections.Counter(names)


def test_a_tree_that_is_made_anew_has_nothing_of_the_old(directory):
    for name in ("first", "second"):
        (directory / "tree/inner").mkdir(parents=True)
        (directory / "tree/inner" / name).touch()
        assert os.listdir(directory / "tree/inner") == [name]
        assert (directory / "tree/inner/first").exists() == (name == "first")
        assert (directory / "tree/inner/second").exists() == (name == "second")
        shutil.rmtree(directory / "tree")
