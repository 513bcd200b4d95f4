import errno
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from dirprio.source.read_ahead import ReadAhead
from harness import KIB, MIB

BLOCK = 16 * KIB
WINDOW = 256 * KIB
DATA = random.Random(0).randbytes(4 * MIB + 123)


class Source:
    def __init__(self, data=DATA):
        self.data, self.reads, self.bad_offset = data, [], None

    def fetch(self, offset, length):
        self.reads.append((offset, length))
        if self.bad_offset is not None and offset <= self.bad_offset < offset + length:
            raise OSError(errno.EIO, "bad sector")
        return self.data[offset : offset + length]

    @property
    def read_bytes(self):
        return sum(length for _, length in self.reads)


@pytest.fixture
def clock():
    return [0.0]


@pytest.fixture
def ahead(clock):
    ahead = ReadAhead(WINDOW, lambda: clock[0])
    yield ahead
    ahead.close()


def read(ahead, source, offsets, key="file", **more):
    for offset in offsets:
        length = min(BLOCK, len(DATA) - offset)
        got = ahead.read(key, offset, length, len(DATA), source.fetch, **more)
        assert got == source.data[offset : offset + length]
        assert ahead.status()["buffer_bytes"] <= ahead.capacity_bytes


EVERY_BLOCK = range(0, len(DATA), BLOCK)


def test_each_sequential_pass_reads_every_byte_once_in_large_reads(ahead):
    for _ in range(3):
        source = Source()
        read(ahead, source, EVERY_BLOCK)
        assert source.read_bytes == len(DATA)
        assert len(source.reads) < len(EVERY_BLOCK) / 10
        assert max(length for _, length in source.reads) == WINDOW
    status = ahead.status()
    assert status["used_bytes"] == status["staged_bytes"] > 0
    assert status["buffer_bytes"] == status["wasted_bytes"] == 0


@pytest.mark.parametrize("seed", range(20))
def test_requests_slightly_out_of_order_read_no_byte_twice(ahead, seed):
    chance, source = random.Random(seed), Source()
    read(ahead, source, sorted(EVERY_BLOCK, key=lambda offset: offset + chance.uniform(0, 4 * BLOCK)))
    assert source.read_bytes == len(DATA)
    assert len(source.reads) < len(EVERY_BLOCK) / 5


def test_random_readers_trigger_none(ahead):
    chance, source = random.Random(1), Source()
    read(ahead, source, [chance.choice(EVERY_BLOCK) for _ in range(3000)])
    assert ahead.status()["staged_bytes"] == 0


def test_backward_readers_trigger_none(ahead):
    read(ahead, Source(), reversed(EVERY_BLOCK))
    assert ahead.status()["staged_bytes"] == 0


def test_two_readers_of_one_file_are_both_served(ahead):
    source = Source()
    read(ahead, source, [offset + half for offset in range(0, 2 * MIB, BLOCK) for half in (0, 2 * MIB)])
    assert ahead.status()["used_bytes"] > 3.5 * MIB


def test_more_readers_than_the_buffer_holds_read_no_byte_twice(ahead):
    sources = [Source() for _ in range(8)]
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda source: read(ahead, source, EVERY_BLOCK, key=source), sources))
    assert [source.read_bytes for source in sources] == [len(DATA)] * 8


def test_bytes_staged_for_an_old_version_are_not_served(ahead):
    read(ahead, Source(), EVERY_BLOCK[:20], key=("file", 1))
    read(ahead, Source(DATA[::-1]), EVERY_BLOCK[20:], key=("file", 2))


def test_readers_that_left_give_way(ahead, clock):
    for key in range(8):
        read(ahead, Source(), EVERY_BLOCK[:40], key=key)
    clock[0] += 2
    source = Source()
    read(ahead, source, EVERY_BLOCK)
    assert len(source.reads) < len(EVERY_BLOCK) / 5
    assert ahead.status()["wasted_bytes"] > 0


def test_what_a_cache_above_holds_is_not_staged(ahead):
    source = Source()
    read(ahead, source, range(0, MIB, BLOCK), missing_until=lambda start, end: max(start, min(end, MIB)))
    assert source.read_bytes == MIB


def test_a_bad_sector_fails_only_the_read_that_asks_for_it(ahead):
    source = Source()
    source.bad_offset = MIB + 5
    read(ahead, source, range(0, MIB, BLOCK))
    with pytest.raises(OSError, match="bad sector"):
        read(ahead, source, [MIB])
    read(ahead, source, range(MIB + BLOCK, len(DATA), BLOCK))


def test_a_file_that_is_shorter_than_believed_gives_short_reads(ahead):
    read(ahead, Source(DATA[: MIB + 77]), EVERY_BLOCK)
