"""A kept rule under shuffled epochs, alone and in company."""

import random

import pytest

from dirprio.cache.orders import POLICIES
from dirprio.cache.pools import BlockCache, CachedFile
from dirprio.cache.rules import Rule

CACHE, DATASET = 570, 1000


def read(cache, file, index):
    hit = cache.get(file, index) is not None
    if not hit:
        cache.put(file, index, 1)
    return hit


def hit_ratio(cache, rule, beside=lambda: None):
    """That of the third epoch. `beside` runs after each read."""
    chance, dataset = random.Random(1), CachedFile(cache.account(rule))
    for _ in range(3):
        hits = 0
        for index in chance.sample(range(DATASET), DATASET):
            hits += read(cache, dataset, index)
            beside()
    return hits / DATASET


@pytest.mark.parametrize("policy", POLICIES)
def test_it_hits_as_often_as_the_data_fits(policy):
    assert hit_ratio(BlockCache(CACHE, policy), Rule(b"a", keep=True)) == CACHE / DATASET
    assert hit_ratio(BlockCache(CACHE, policy), Rule(b"a", keep=True, max_percent=50)) == CACHE / 2 / DATASET
    assert hit_ratio(BlockCache(CACHE, policy), Rule(b"a")) < 0.35


@pytest.mark.parametrize("other", [None, Rule(b"low", level=1)])
@pytest.mark.parametrize("policy", POLICIES)
def test_a_scan_beside_it_does_not_bring_replacement_back(policy, other):
    cache, scanned = BlockCache(CACHE, policy), iter(range(1 << 30))
    scan = CachedFile(cache.account(other))
    ratio = hit_ratio(cache, Rule(b"a", keep=True), lambda: read(cache, scan, next(scanned)))
    assert ratio == pytest.approx(CACHE / DATASET, abs=0.01)


def test_it_makes_do_with_what_the_other_rules_of_its_level_leave():
    cache, places = BlockCache(CACHE), iter(range(1 << 30))
    index = CachedFile(cache.account(Rule(b"index")))
    assert hit_ratio(cache, Rule(b"a", keep=True), lambda: read(cache, index, next(places) // 10 % 70)) == 0.5
    assert index.account.misses == 70
