import contextlib
import itertools
import signal

import pytest

from harness import DRIVERS, Mount
from patched_daemon import Gates
from sources import made_source


def pytest_configure():
    """A shell's background job ignores Ctrl-C, and so would the programs that tests interrupt."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def state_home(tmp_path_factory, monkeypatch):
    """Saved rules and logs stay out of the home directory, and out of other tests."""
    path = tmp_path_factory.mktemp("state")
    monkeypatch.setenv("XDG_STATE_HOME", str(path))
    return path


@pytest.fixture(params=DRIVERS)
def driver(request):
    return request.param


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "source"
    path.mkdir()
    return path


@pytest.fixture
def make_source(tmp_path):
    """`make_source(kind, **settings)` mounts a new filesystem and returns a Source. See sources.py."""
    serial = itertools.count()
    with contextlib.ExitStack() as made:
        yield lambda kind, **settings: made.enter_context(
            made_source(kind, tmp_path / f"{kind}{next(serial)}", **settings)
        )


@pytest.fixture
def mount(source, tmp_path, make_source):
    """`mount(*options)` mounts `source` and returns a Mount; all are stopped and checked in teardown.

    It asks for `make_source` so that a mount ends before the filesystem beneath it.
    """
    serial = itertools.count()
    with contextlib.ExitStack() as mounts:

        def start(*options, source=source, at=None, prefix=()):
            number = next(serial)
            if at is None:
                at = tmp_path / f"mount{number}"
                at.mkdir()
            started = Mount(source, at, options, tmp_path / f"daemon{number}.log", prefix)
            mounts.callback(started.stop)
            return started

        yield start


@pytest.fixture
def gates(tmp_path, mount):
    """It asks for `mount` so that the gates are open by the time that the daemon is stopped."""
    made = Gates(tmp_path / "gates")
    yield made
    made.open_all()
