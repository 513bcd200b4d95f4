"""A bug in the daemon fails one request with EIO, is logged, and leaves the mount up."""

import errno
import os
import sys
from pathlib import Path

import pytest

from contents import assert_holds, opened, read_afresh
from syscalls import fails_with


def overwrite(path, then=lambda fd: None):
    with opened(path) as fd:
        os.pwrite(fd, b"contents", 0)
        then(fd)


# the functions of `os` that could serve a request -> the request
REQUESTS = {
    ("pread", "preadv"): lambda root: read_afresh(root / "file"),
    ("pwrite", "pwritev"): lambda root: overwrite(root / "file"),
    ("fsync",): lambda root: overwrite(root / "file", then=os.fsync),
    ("scandir", "listdir"): lambda root: os.listdir(root / "folder"),
    ("readlink",): lambda root: os.readlink(root / "link"),
    ("mkdir",): lambda root: (root / "made").mkdir(),
}


@pytest.mark.parametrize("kernel_cache", ["on", "off"])
def test_one_request_fails_and_the_same_one_then_works(mount, driver, kernel_cache, source, tmp_path):
    (source / "file").write_bytes(b"contents")
    (source / "bystander").write_bytes(b"unharmed")
    (source / "link").symlink_to("file")
    (source / "folder").mkdir()
    traps = tmp_path / "traps"
    traps.mkdir()
    prefix = [sys.executable, Path(__file__).with_name("sabotaged_daemon.py"), traps]
    mounted = mount("--driver", driver, "--kernel-cache", kernel_cache, prefix=prefix)
    mounted.errors_expected = True
    for functions, request in REQUESTS.items():
        logged = len(mounted.log())
        for name in functions:
            (traps / name).touch()
        with fails_with(errno.EIO):
            request(mounted.path)
        assert (mounted.path / "bystander").stat().st_size == 8
        for name in functions:
            (traps / name).unlink()
        news = mounted.log()[logged:]
        assert "ERROR" in news and "Traceback" in news and "ZeroDivisionError: sabotaged" in news, functions
        request(mounted.path)
    assert_holds(mounted.path / "file", b"contents")
    mounted.stop()
    assert mounted.process.returncode == 0
