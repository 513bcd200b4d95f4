"""S3-FIFO, by its parts and against an independent implementation."""

import itertools
import random

import pytest

from dirprio.cache.pools import BlockCache, CachedFile


def count_hits(cache, indexes):
    file = CachedFile(cache.normal)
    for index in indexes:
        if cache.get(file, index) is None:
            cache.put(file, index, 1)
    return cache.normal.hits


def zipf(count):
    weights = list(itertools.accumulate(1 / rank**0.9 for rank in range(1, 3001)))
    return random.Random(1).choices(range(3000), cum_weights=weights, k=count)


TRACES = {
    "zipf": lambda: zipf(20_000),
    "moving": lambda: [block + at // 5000 * 3000 for at, block in enumerate(zipf(20_000))],
    "loop": lambda: list(range(1000)) * 20,
    "hot beside a scan": lambda: [each for at in range(10_000) for each in (at * 7 % 300, 1000 + at)],
}
# Hits of libCacheSim 0.3.5's S3FIFO with its default parameters, by trace and by the cache's size in blocks.
HITS = {
    ("zipf", 100): 9228,
    ("zipf", 500): 13161,
    ("moving", 100): 8560,
    ("moving", 500): 11256,
    ("loop", 100): 1710,
    ("loop", 500): 8550,
    ("hot beside a scan", 100): 1485,
    ("hot beside a scan", 500): 9599,
}


@pytest.mark.parametrize(("trace", "blocks"), HITS)
def test_it_hits_as_libcachesim_does(trace, blocks):
    indexes, cache = TRACES[trace](), BlockCache(blocks, "s3fifo")
    hits = count_hits(cache, indexes)
    assert hits == pytest.approx(HITS[trace, blocks], abs=len(indexes) / 1000)


class ShortLivedFile(CachedFile):
    """Like a mount's node, it is made anew when its file is read after all its blocks have gone."""

    def __init__(self, cache, name):
        super().__init__(cache.normal)
        self.name = name

    def lasting_id(self):
        return self.name


def test_a_ghost_outlasts_the_object_that_stood_for_its_file():
    cache, files = BlockCache(100, "s3fifo"), {}

    def read(name):
        if name not in files or files[name].blocks is None:
            files[name] = ShortLivedFile(cache, name)
        return cache.get(files[name], 0) or not cache.put(files[name], 0, 1)

    for name in [*range(100), "hot", *range(100, 150), "hot", *range(150, 1000)]:
        assert not read(name)
    assert read("hot")


def test_ghosts_go_when_the_cache_shrinks():
    cache = BlockCache(1000, "s3fifo")
    count_hits(cache, range(5000))
    cache.resize(10)
    assert len(cache.normal.order._ghosts) <= 12
