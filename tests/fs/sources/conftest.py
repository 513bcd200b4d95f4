import os
import subprocess
import sys
from pathlib import Path

import pytest

from harness import detach, eventually


class StrictSource:
    """The far end of strict_filesystem.py. Mount `path`; `backing` is where its files really are."""

    def __init__(self, folder):
        self.backing, self.path, self._log = folder / "backing", folder / "strict", folder / "requests"
        self.backing.mkdir()
        self.backing.chmod(0o777)
        self.path.mkdir()
        self._log.touch()
        script = Path(__file__).with_name("strict_filesystem.py")
        self.process = subprocess.Popen([sys.executable, script, self.backing, self.path, self._log])

    def requests(self, name):
        """What was asked about one file so far."""
        lines = [line.split() for line in self._log.read_text().splitlines()]
        return [operation for operation, path in lines if path == f"/{name}"]


@pytest.fixture
def strict(tmp_path):
    """Ask for this before `mount`, so that it is stopped after it."""
    source = StrictSource(tmp_path)
    try:
        eventually(lambda: os.path.ismount(source.path))
        yield source
    finally:
        detach(source.path)
        source.process.kill()
        source.process.wait()
