"""Under `ulimit -n 1024` the daemon serves more files than that. See also test_large_trees."""

import contextlib
import os
import resource
import shutil

import pytest

from checked_mount import LOW_DESCRIPTOR_LIMIT, checked_mount
from contents import drop_pages, opened

NAMES = [str(index) for index in range(1500)]


@pytest.fixture
def mounted(driver, tmp_path):
    with checked_mount(driver, tmp_path, "--size", "64K", prefix=LOW_DESCRIPTOR_LIMIT) as mounted:
        yield mounted


@pytest.fixture
def high_limit():
    """For the test's own descriptors."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 4096), hard))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_programs_hold_more_files_open_than_the_daemon_may(mounted, high_limit):
    with contextlib.ExitStack() as stack:
        fds = [stack.enter_context(opened(mounted.path / name, os.O_RDWR | os.O_CREAT)) for name in NAMES]
        for fd, name in zip(fds, NAMES, strict=True):
            os.write(fd, name.encode())
            drop_pages(fd)
        assert [os.pread(fd, 10, 0).decode() for fd in fds] == NAMES


def test_deleting_and_replacing_many_files_uses_up_nothing(mounted, tmp_path):
    """Also where a file lives on under a name that the mount has never seen."""
    for folder in (tmp_path / "originals", mounted.source / "links", mounted.source / "doomed"):
        folder.mkdir()
    for name in NAMES:
        (tmp_path / "originals" / name).write_text(name)
        os.link(tmp_path / "originals" / name, mounted.source / "links" / name)
        (mounted.source / "doomed" / name).write_text(name)
    for name in NAMES:
        assert (mounted.path / "doomed" / name).read_text() == name
        (mounted.source / "doomed" / name).unlink()
        (mounted.path / "draft").write_text(name)
        (mounted.path / "draft").rename(mounted.path / "final")
    shutil.rmtree(mounted.path / "links")
    assert sorted(os.listdir(mounted.source)) == ["doomed", "final"]
    assert (mounted.path / "final").read_text() == NAMES[-1]
