"""The kernel's size of a file lags behind. No reader may get zeros for that, or too few bytes."""

import contextlib
import ctypes
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from contents import opened, read_all
from harness import KIB, MIB, PATIENCE_SECONDS, eventually
from patched_daemon import patched

HELD_AT = 2 * MIB

# It learns of a change only by reading, and waits long enough for the slowest machine.
UNHEARING_DAEMON = f"""
import time
from dirprio.drivers.kernel import short_reads
from dirprio.fs.coherence.event_applier import EventApplier
from dirprio.fs.filesystem import Filesystem

def read(fs, node, offset, *rest, read=Filesystem.read):
    pieces = (gated("read", read) if offset == {HELD_AT} else read)(fs, node, offset, *rest)
    time.sleep(0.01)  # an invalidation arrives before the reply
    return pieces

EventApplier.start, Filesystem.read = lambda self: None, read
short_reads._ARRIVAL_SECONDS = short_reads._RETRY_SECONDS = short_reads._REREAD_SECONDS = 10
short_reads.WAKING_SECONDS = 0.5
"""

COARSE_TIMES = """
from dirprio.fs.inodes import attributes
from dirprio.source.stamp import Stamp
Stamp.is_settled, attributes.unchanged = lambda self, now_ns: False, attributes.same_size_and_mtime
"""

SLOWER_THAN_A_RETRY = """
short_reads._RETRY_SECONDS = 1
Filesystem.read = lambda *arguments: (read(*arguments), time.sleep(1.1))[0]
"""

SLOW_TRUNCATIONS = """
from dirprio.fs import truncations
from dirprio.fs.writing import Writer
truncations.WAKING_SECONDS = 0.5
Writer.set_attributes = gated("truncated", Writer.set_attributes, after=True)
truncations.Truncations.wait = gated("read", truncations.Truncations.wait)
"""


@pytest.fixture
def unheard(mount, source, gates):
    def start(contents, *options, patch=""):
        (source / "file").write_bytes(contents)
        prefix = patched(gates.definition, UNHEARING_DAEMON, patch)
        return mount("--driver", "kernel", *options, prefix=prefix).path / "file"

    return start


@contextlib.contextmanager
def background(gates, *closed):
    with ThreadPoolExecutor() as threads:
        try:
            for name in closed:
                gates.close(name)
            yield threads
        finally:
            gates.open_all()


@pytest.mark.parametrize("left_bytes", [0, 3, 9000])
@pytest.mark.parametrize("track_opens", ["off", "on"])
def test_a_read_that_finds_the_file_cut_short_gives_no_zeros(unheard, source, gates, left_bytes, track_opens):
    path = unheard(b"x" * 8 * MIB, "--track-opens", track_opens)
    with opened(path, os.O_RDONLY) as fd, background(gates, "read") as threads:
        threads.submit(os.pread, fd, 1, HELD_AT)  # or the invalidation might happen to drop the zeros in time
        gates.await_arrival("read")
        os.truncate(source / "file", 6 * MIB + left_bytes)
        assert os.pread(fd, 16 * KIB, 6 * MIB) == b"x" * left_bytes


def test_a_slow_source_does_not_get_the_second_try_refused_too(unheard, source):
    path = unheard(b"x" * 16 * MIB, "--revalidate", "0", patch=COARSE_TIMES + SLOWER_THAN_A_RETRY)
    with opened(path, os.O_RDONLY) as fd:
        os.truncate(source / "file", 3)
        buffer = ctypes.create_string_buffer(100)
        assert ctypes.CDLL(None).read(fd, buffer, 100) == 3  # unlike Python's, it does not hide EINTR


def test_a_read_past_the_new_end_does_not_spoil_one_that_is_under_way(unheard, source, gates):
    with opened(unheard(b"x" * 8 * MIB), os.O_RDONLY) as fd:
        os.truncate(source / "file", HELD_AT + 3)
        assert os.pread(fd, 1, MIB) == b"x"
        with background(gates, "read") as threads:
            last_bytes = threads.submit(os.pread, fd, 16 * KIB, HELD_AT)
            gates.await_arrival("read")
            assert os.pread(fd, 16 * KIB, 6 * MIB) == b""
        assert last_bytes.result() == b"xxx"


@pytest.mark.parametrize("new_bytes", [3, 50 * KIB])
def test_a_file_whose_times_prove_nothing_is_read_at_its_new_size(unheard, source, new_bytes):
    path = unheard(b"o" * 9000, "--revalidate", "0", patch=COARSE_TIMES)
    assert path.read_bytes() == b"o" * 9000
    for contents in b"n" * new_bytes, b"m" * new_bytes:
        (source / "file").write_bytes(contents)
        os.utime(source / "file", (0, 0))
        with opened(path, os.O_RDONLY) as fd:
            assert read_all(fd) == contents


def test_a_read_does_not_overtake_a_truncation_through_the_mount(mount, source, gates, driver):
    (source / "file").write_bytes(b"x" * 9000)
    path = mount("--driver", driver, prefix=patched(gates.definition, SLOW_TRUNCATIONS)).path / "file"
    with opened(path, os.O_RDONLY) as fd:
        with background(gates, "truncated", "read") as threads:
            threads.submit(os.truncate, path, 0)
            gates.await_arrival("truncated")
            read = threads.submit(os.pread, fd, 8 * KIB, 0)
            eventually(lambda: read.done() or (gates.folder / "read.waiting").exists())
        assert read.result(PATIENCE_SECONDS) == b""
