"""Several filesystems beneath one source, whose inode numbers collide."""

import errno
import os
import subprocess

import pytest

from children import needs_root
from contents import assert_holds, describe_tree, noise, opened
from harness import eventually
from syscalls import fails_with, tmpfs

pytestmark = needs_root


@pytest.fixture
def twins(source):
    """Two filesystems, each with a file of the same inode number, size and mtime."""
    (source / "a").mkdir()
    (source / "b").mkdir()
    with tmpfs(source / "a", "4m"), tmpfs(source / "b", "8m"):
        for name in "ab":
            (source / name / "file").write_bytes(noise(100_000, name))
            os.utime(source / name / "file", ns=(1, 1))
            os.link(source / name / "file", source / name / "link")
        assert (source / "a/file").stat().st_ino == (source / "b/file").stat().st_ino
        yield


@pytest.fixture
def mounted(twins, mount, driver):
    return mount("--driver", driver)


def test_files_with_one_number_keep_their_own_bytes(mounted, source):
    for name in "abab":
        assert_holds(mounted.path / name / "file", noise(100_000, name))
    (mounted.path / "a/file").write_bytes(b"changed")
    assert_holds(mounted.path / "b/file", noise(100_000, "b"))
    assert (source / "a/file").read_bytes() == b"changed"


def test_programs_can_tell_them_apart(mounted, tmp_path):
    assert not os.path.samefile(mounted.path / "a", mounted.path / "b")
    assert not os.path.samefile(mounted.path / "a/file", mounted.path / "b/file")
    assert os.path.samefile(mounted.path / "a/file", mounted.path / "a/link")
    for entry in os.scandir(mounted.path / "b"):
        assert entry.inode() == os.lstat(entry).st_ino
    subprocess.run(["cp", "-a", mounted.path, tmp_path / "copy"], check=True)
    for name in "ab":
        assert_holds(tmp_path / "copy" / name / "link", noise(100_000, name))


def test_renames_and_links_between_them_are_refused_and_mv_copes(mounted):
    for call in (os.rename, os.link):
        with fails_with(errno.EXDEV):
            call(mounted.path / "a/file", mounted.path / "b/new")
    subprocess.run(["mv", mounted.path / "a/file", mounted.path / "b/new"], check=True)
    assert_holds(mounted.path / "b/new", noise(100_000, "a"))
    assert os.listdir(mounted.path / "a") == ["link"]


def test_a_refused_rename_leaves_its_open_target_as_it_was(mounted, source):
    before = describe_tree(source / "b")
    with opened(mounted.path / "b/file") as fd:
        with fails_with(errno.EXDEV):
            os.rename(mounted.path / "a/file", mounted.path / "b/file")
        assert describe_tree(source / "b")["file"] == before["file"]
        os.write(fd, b"not lost")
    assert (source / "b/file").read_bytes().startswith(b"not lost")


def test_each_reports_its_own_space(mounted):
    spaces = [os.statvfs(mounted.path / name) for name in "ab"]
    assert [space.f_blocks * space.f_frsize for space in spaces] == [4 << 20, 8 << 20]


def test_a_rule_on_one_does_not_cover_its_twin(mounted):
    mounted.call("add", path="a")
    (mounted.path / "b/file").read_bytes()
    assert mounted.call("list")[0]["resident_bytes"] < 100_000
    (mounted.path / "a/file").read_bytes()
    assert mounted.call("list")[0]["resident_bytes"] >= 100_000


def test_changes_in_each_are_noticed(mounted, source):
    for name in "ab":
        (mounted.path / name / "file").read_bytes()
    for name in "ab":
        (source / name / "file").write_text(name)
    eventually(lambda: [(mounted.path / name / "file").read_bytes() for name in "ab"] == [b"a", b"b"])


def test_they_stay_visible_when_mounted_in_place(twins, mount, driver, source):
    mount("--driver", driver, at=source)
    for name in "ab":
        assert_holds(source / name / "file", noise(100_000, name))
