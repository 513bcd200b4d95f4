import contextlib
import itertools

import pytest

from examples.benchmarks.rig.distant import distant

ROUND_TRIP_MS = 6


@pytest.fixture
def server(tmp_path):
    (tmp_path / "server").mkdir()
    return tmp_path / "server"


@pytest.fixture
def far(server, tmp_path):
    """`far(sshfs options)` shows `server` over a slow link. Name it before `mount`, to outlast that."""
    serial = itertools.count()
    with contextlib.ExitStack() as links:

        def start(options="", at=None):
            at = at or tmp_path / f"far{next(serial)}"
            return links.enter_context(distant(server, at, ROUND_TRIP_MS, options))

        start.end_all = links.close
        yield start
