"""A check takes only `directory`: an empty one, on the plain filesystem or in a mount of each mode.

Tests of one mode share a mount, whose cache is smaller than many of their files. After each test the
mount must mirror its source and have logged no error; in the end it must hold no stray descriptor
and exit with status 0.
"""

import contextlib
import itertools
import os
import re
import subprocess

import pytest

from checked_mount import assert_mirrors_source, checked_mount
from known_limits import expect_known_limit
from modes import CHOSEN, MODES

_serial = itertools.count()


@pytest.fixture(scope="session", params=CHOSEN)
def mode(request):
    return request.param


@pytest.fixture(scope="session")
def shared_mounts(mode, tmp_path_factory):
    """`shared_mounts(*options)` is the mode's one mount with those options, started on first use."""
    running = {}
    with contextlib.ExitStack() as stack:

        def get(*options):
            if options not in running or running[options].process.poll() is not None:
                scratch = tmp_path_factory.mktemp(mode)
                running[options] = stack.enter_context(checked_mount(mode, scratch, "--size", "2M", *options))
                running[options].watchdog.cancel()  # it runs only during tests
            return running[options]

        yield get


@pytest.fixture
def mount_options():
    """A test module overrides this to have a shared mount with further options."""
    return ()


@pytest.fixture
def directory(request, mode, shared_mounts, mount_options, tmp_path):
    expect_known_limit(request, mode)
    if MODES[mode].driver is None:
        yield _make(tmp_path / "plain")
        return
    mounted = shared_mounts(*mount_options)
    name, logged = f"test{next(_serial)}", len(mounted.log())
    mounted.start_watchdog()
    try:
        yield _make(mounted.path / name)
        assert_mirrors_source(mounted, name)
        subprocess.run(["rm", "-rf", mounted.path / name], check=True)
    finally:
        mounted.watchdog.cancel()
    assert not (mounted.source / name).exists()
    assert not re.search(r"\bERROR\b|Traceback", mounted.log()[logged:]), mounted.log()[logged:]


def _make(path):
    path.mkdir()
    path.chmod(0o755)
    return path


@pytest.fixture
def file(directory):
    """A small file in `directory`."""
    path = directory / "file"
    path.write_bytes(b"contents")
    return path


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)
