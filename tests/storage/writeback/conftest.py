import functools

import pytest

from dirprio.storage.writeback import write_back
from patched_daemon import patched
from write_back_rig import NEVER_BY_AGE


@pytest.fixture(autouse=True)
def never_by_age(monkeypatch):
    """On a slow machine, a write-out by age would change the source in the middle of a test."""
    monkeypatch.setattr(write_back, "AGE_SECONDS", float("inf"))
    monkeypatch.setattr(write_back, "JOURNALLED_AGE_SECONDS", float("inf"))


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def delayed(mount):
    """Like `mount`, with --write-back and no write-out by age."""
    return functools.partial(mount, "--write-back", prefix=patched(NEVER_BY_AGE))


@pytest.fixture
def journalled(delayed, cache):
    return functools.partial(delayed, "--disk-cache", cache)
