import os

import pytest

from dirprio import Client, DirprioError, mounts
from harness import detach


@pytest.fixture
def place(tmp_path):
    """An empty mountpoint. Whatever the test leaves mounted under its folder is ended afterwards."""
    path = tmp_path / "place"
    path.mkdir()
    yield path
    for entry in reversed(mounts.dirprio_mounts()):
        if mounts.relative_to(entry.mountpoint, str(tmp_path)) is not None:
            try:
                Client(entry.mountpoint).unmount()
            except DirprioError:
                detach(entry.mountpoint)


@pytest.fixture
def tree(source):
    """A source with 192 KiB in three files under `hot`, and 1 MiB in one under `cold`."""
    for name, size_bytes in {
        "hot/a": 64 << 10,
        "hot/b": 64 << 10,
        "hot/deep/c": 64 << 10,
        "cold/big": 1 << 20,
    }.items():
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).write_bytes(os.urandom(size_bytes))
    return source
