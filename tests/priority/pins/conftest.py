import contextlib
import os
from pathlib import Path

import pytest

import dirprio


@pytest.fixture
def tree(tmp_path, make_source):
    """A directory to pin. Every pin is dropped afterwards, before the test's filesystems go."""
    path = tmp_path / "tree"
    path.mkdir()
    yield path
    for each in dirprio.pins():
        dirprio.unpin(each["path"])
    with contextlib.suppress(FileNotFoundError):
        assert "Traceback" not in Path(os.environ["XDG_STATE_HOME"], "dirprio/pins.log").read_text()
