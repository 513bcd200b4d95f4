"""Names are bytes: any but NUL and the slash, up to 255 of them, at any depth."""

import errno
import os
import unicodedata

import pytest

from contents import opened
from syscalls import fails_with

NAMES = {
    "not-utf8": b"caf\xe9 \xff\xfe\x80",
    "encoded-surrogate": b"\xed\xa0\x80",
    "newline": b"two\nlines\r\n",
    "punctuation": b" -a, b\\040 'c' \"d\" %s {0} *?[ ",
    "every-byte": bytes(byte for byte in range(1, 256) if byte != ord("/")),
    "255-bytes": b"n" * 255,
    "255-bytes-of-utf8": "語".encode() * 85,
    "dots": b"...",
    "like-a-hidden-file": b".fuse_hidden0000000100000001",
    "like-a-deleted-file": b"name (deleted)",
}


@pytest.mark.parametrize("raw_name", NAMES.values(), ids=NAMES)
def test_a_name_is_made_listed_renamed_and_removed(directory, raw_name):
    path = directory / os.fsdecode(raw_name)
    path.write_bytes(raw_name)
    assert os.listdir(os.fsencode(directory)) == [raw_name]
    path.rename(directory / "moved")
    path.mkdir()
    assert (path.is_dir(), (directory / "moved").read_bytes()) == (True, raw_name)
    path.rmdir()
    assert os.listdir(directory) == ["moved"]


@pytest.mark.parametrize("raw_name", NAMES.values(), ids=NAMES)
def test_a_name_works_in_every_call(directory, raw_name):
    name = os.fsdecode(raw_name)
    folder = directory / name
    folder.mkdir()
    (folder / name).write_bytes(raw_name)
    assert os.listdir(os.fsencode(folder)) == [raw_name]
    os.rename(folder / name, folder / "moved")
    os.symlink(name, folder / "link")
    os.link(folder / "moved", folder / name)
    assert os.readlink(os.fsencode(folder / "link")) == raw_name
    assert (folder / "link").read_bytes() == raw_name
    (folder / name).unlink()
    assert sorted(os.listdir(folder)) == ["link", "moved"]


def test_a_name_of_256_bytes_is_too_long(directory, file):
    long = directory / ("n" * 256)
    for call in (os.stat, os.mkdir, os.mkfifo, os.unlink, os.rmdir, lambda path: path.touch()):
        with fails_with(errno.ENAMETOOLONG):
            call(long)
    for call in (os.symlink, os.link, os.rename):
        with fails_with(errno.ENAMETOOLONG):
            call(file, long)
    assert os.listdir(directory) == ["file"]
    assert os.pathconf(directory, "PC_NAME_MAX") == 255


def test_names_that_look_alike_stay_apart(directory):
    names = ["é", unicodedata.normalize("NFD", "é"), os.fsdecode(b"\xe9"), "\ufffd", "e", "E", "e ", "e."]
    for index, name in enumerate(names):
        (directory / name).write_text(str(index))
    assert [(directory / name).read_text() for name in names] == [str(index) for index in range(len(names))]
    assert sorted(os.listdir(directory)) == sorted(names)


@pytest.mark.parametrize("target", [b"t" * 4095, b"/no/such/place", b"..//a/./", b"\xff\n"], ids=len)
def test_a_symlink_keeps_its_target_to_the_byte(directory, target):
    link = os.fsencode(directory / "link")
    os.symlink(target, link)
    assert os.readlink(link) == target
    assert os.lstat(link).st_size == len(target)


def test_symlinks_are_followed_only_when_asked(directory):
    (directory / "loop").symlink_to("loop")
    (directory / "dangling").symlink_to("target")
    with fails_with(errno.ELOOP):
        (directory / "loop").read_bytes()
    with fails_with(errno.ELOOP):
        os.open(directory / "dangling", os.O_RDONLY | os.O_NOFOLLOW)
    with fails_with(errno.EEXIST):
        os.open(directory / "dangling", os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    (directory / "dangling").write_bytes(b"made through the link")
    assert (directory / "target").read_bytes() == b"made through the link"


def test_a_replaced_symlink_shows_its_new_target(directory):
    link = directory / "link"
    for target in ("first", "other", "a longer one"):
        (directory / "new").symlink_to(target)
        os.replace(directory / "new", link)
        assert os.readlink(link) == target


@pytest.mark.parametrize(
    ("depth", "name"), [(120, "d"), (40, "n" * 255)], ids=["many-levels", "past-PATH_MAX"]
)
def test_a_deep_tree(directory, depth, name):
    fd = os.open(directory, os.O_RDONLY)
    try:
        for _ in range(depth):
            os.mkdir(name, dir_fd=fd)
            parent, fd = fd, os.open(name, os.O_RDONLY, dir_fd=fd)
            os.close(parent)
        with opened("leaf", os.O_WRONLY | os.O_CREAT, dir_fd=fd) as leaf:
            os.write(leaf, b"deep")
        os.rename(directory / name, directory / "top")
        os.rename("leaf", "renamed", src_dir_fd=fd, dst_dir_fd=fd)
        os.chmod("renamed", 0o600, dir_fd=fd)
        assert os.listdir(fd) == ["renamed"]
        with opened("renamed", os.O_RDONLY, dir_fd=fd) as leaf:
            assert os.read(leaf, 10) == b"deep"
    finally:
        os.close(fd)
