import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

from harness import detach, eventually

HERE = Path(__file__).parent


class FlakySource:
    """The far end of flaky_filesystem.py. Mount `path`; `backing` is where its files really are."""

    def __init__(self, folder):
        self.backing, self.path, self._orders = folder / "backing", folder / "flaky", folder / "orders"
        for path in (self.backing, self.path, self._orders):
            path.mkdir()
        command = [sys.executable, HERE / "flaky_filesystem.py", self.backing, self.path, self._orders]
        self.process = subprocess.Popen(command)

    @contextlib.contextmanager
    def misbehaving(self, operation, order):
        """For a while, `operation` fails with the errno `order`, or does as `order` says."""
        (self._orders / operation).write_text(str(order))
        try:
            yield
        finally:
            (self._orders / operation).unlink()

    def count_waiting(self):
        return len(list(self._orders.glob("waiting-*")))


@pytest.fixture
def flaky(tmp_path):
    """Ask for this before `mount`, so that it is stopped after it."""
    source = FlakySource(tmp_path)
    try:
        eventually(lambda: os.path.ismount(source.path), 30)
        yield source
    finally:
        detach(source.path)
        source.process.kill()
        source.process.wait()
