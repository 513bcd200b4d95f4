"""The short ways leave a cache exactly as `get` and `put` would."""

import random

import pytest

from dirprio.cache.orders import POLICIES
from dirprio.cache.pools import BlockCache, CachedFile, Overhead
from dirprio.cache.replay import get_all, put_all
from dirprio.cache.rules import Rule


def state(cache, files):
    def listed(order):
        return order and [
            (files.index(b.file), b.index, b.size_bytes, b.data, bit) for b, bit in order.queue.items()
        ]

    held = [file.blocks and {index: block.index for index, block in file.blocks.items()} for file in files]
    orders = [(listed(file.account.order), listed(file.account.own_order)) for file in files]
    return cache.used_bytes, cache.charged_bytes, cache.pool_totals(), held, orders


@pytest.mark.parametrize("policy", POLICIES)
def test_get_all_and_put_all(policy):
    rng = random.Random(2)
    for _ in range(60):
        overhead = rng.choice([None, Overhead(1, 3, 20), Overhead(1, 3, 0)])
        rules = [
            None,
            None,
            *rng.choices([None, Rule(b"a"), Rule(b"b", max_bytes=30), Rule(b"c", bypass=True)], k=2),
        ]
        size_bytes = rng.randrange(5, 200)
        fast, slow = (BlockCache(size_bytes, policy, overhead) for _ in range(2))
        fast_files, slow_files = (
            [CachedFile(cache.account(rule)) for rule in rules] for cache in (fast, slow)
        )
        for step in range(40):
            which, first, block_bytes = (
                rng.randrange(4),
                rng.randrange(12),
                rng.choice([10, 10, 10, 4]),
            )
            indexes = range(first, first + rng.randrange(9))
            missed = [index for index in indexes if slow.get(slow_files[which], index) is None]
            assert get_all(fast, fast_files[which], indexes) == missed
            admitted = rng.choice([missed, missed, list(indexes)])
            for index in admitted:
                slow.put(slow_files[which], index, block_bytes, step)
            put_all(fast, fast_files[which], admitted, block_bytes, step)
            assert state(fast, fast_files) == state(slow, slow_files)


@pytest.mark.parametrize("policy", POLICIES)
def test_growing_a_block_is_putting_a_longer_one(policy):
    rng = random.Random(3)
    for _ in range(60):
        overhead, size_bytes = rng.choice([None, Overhead(300, 800, 2000, 24)]), rng.randrange(4000, 60_000)
        rules = [None, None, rng.choice([Rule(b"a"), Rule(b"b", max_bytes=9000), Rule(b"c", keep=True)])]
        fast, slow = (BlockCache(size_bytes, policy, overhead) for _ in range(2))
        fast_files, slow_files = ([CachedFile(each.account(rule)) for rule in rules] for each in (fast, slow))
        for step in range(40):
            which, index, length = rng.randrange(3), rng.randrange(3), rng.randrange(1, 3000)
            if block := (fast_files[which].blocks or {}).get(index):
                length += block.size_bytes
                fast.grow(block, length, step)
            else:
                fast.put(fast_files[which], index, length, step)
            slow.put(slow_files[which], index, length, step)
            assert state(fast, fast_files) == state(slow, slow_files)
