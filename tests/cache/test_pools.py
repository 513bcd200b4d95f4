"""The pools against a model that keeps one list and searches it."""

import random
from collections import OrderedDict

import pytest

from dirprio.cache.metadata import MetadataPools
from dirprio.cache.pools import BlockCache, CachedFile, Overhead
from dirprio.cache.rules import Rule

FILES = 8


class Model:
    def __init__(self, size, moves_on_hit):
        self.size, self.moves_on_hit = size, moves_on_hit
        self.rules = [None] * FILES
        self.blocks = []  # (file, index, size), oldest first
        self.admitted = []  # the same blocks, in the order of admission

    def level(self, block):
        """Automatic rules lie below level 1, and a kept rule with no cap just below the rest of its level."""
        rule = self.rules[block[0]]
        if rule is None or rule.bypass:
            return 0
        return (0.5 if rule.reason else rule.level) - (0.25 if rule.keep and not rule.is_capped else 0)

    def held(self, wanted=lambda block: True):
        return sum(block[2] for block in self.blocks if wanted(block))

    def fit_kept(self, block):
        rule, level = self.rules[block[0]], self.level(block)
        cap = rule.cap_bytes(self.size)
        if cap is not None and self.held(lambda each: self.rules[each[0]] is rule) + block[2] > cap:
            return False
        while self.held() + block[2] > self.size:
            victim = min(self.blocks, key=self.level)
            if self.level(victim) < level:
                may_go = self.held(lambda each: self.level(each) < level) > max(self.size / 64, victim[2])
            else:
                may_go = self.level(victim) == level and not self.rules[victim[0]].keep
            if not may_go:
                return False
            self.drop(victim)
        return True

    def drop(self, block):
        self.blocks.remove(block)
        self.admitted.remove(block)

    def fit_cap(self, rule, incoming):
        cap = rule.cap_bytes(self.size) if rule else None
        while cap is not None:
            own = [block for block in self.blocks if self.rules[block[0]] is rule]
            if sum(block[2] for block in own) + incoming <= cap:
                break
            self.drop(own[0])

    def fit(self, rule, incoming):
        self.fit_cap(rule, incoming)
        while sum(block[2] for block in self.blocks) + incoming > self.size:
            self.drop(min(self.blocks, key=self.level))

    def read(self, block):
        rule = self.rules[block[0]]
        if block in self.blocks:
            if self.moves_on_hit:
                self.blocks.remove(block)
                self.blocks.append(block)
            return True
        cap = rule.cap_bytes(self.size) if rule else None
        if rule and rule.keep and not self.fit_kept(block):
            return False
        if not (rule and rule.bypass) and (cap is None or block[2] <= cap):
            self.fit(rule, block[2])
            self.blocks.append(block)
            self.admitted.append(block)
        return False

    def assign(self, file, rule):
        if rule is self.rules[file]:
            return
        self.rules[file] = rule
        for block in [block for block in self.admitted if block[0] == file]:
            self.blocks.remove(block)
            self.blocks.append(block)
            if rule and rule.bypass:
                self.drop(block)
        self.fit(rule, 0)

    def resize(self, size):
        self.size = size
        for rule in set(self.rules):
            self.fit_cap(rule, 0)
        self.fit(None, 0)


def read(cache, file, index, size):
    hit = cache.get(file, index) is not None
    if not hit:
        cache.put(file, index, size)
    return hit


RULE_SETS = {
    "the paper": lambda: [None, None, Rule(b"a"), Rule(b"b")],
    "levels and caps": lambda: [
        None,
        Rule(b"low", level=1),
        Rule(b"usual"),
        Rule(b"high", level=9),
        Rule(b"capped", max_bytes=25),
        Rule(b"share", level=7, max_percent=20),
        Rule(b"bypass", bypass=True),
    ],
    "kept and automatic": lambda: [
        None,
        Rule(b"found", reason="test"),
        Rule(b"found and kept", keep=True, reason="test"),
        Rule(b"low", level=1),
        Rule(b"usual"),
        Rule(b"kept", keep=True),
        Rule(b"kept as well", keep=True),
        Rule(b"kept and capped", keep=True, max_percent=30),
        Rule(b"kept high", keep=True, level=8),
    ],
}


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("policy", ["lru", "fifo"])
@pytest.mark.parametrize("rule_set", RULE_SETS)
def test_pools_agree_with_the_model(rule_set, policy, seed):
    chance = random.Random(seed)
    rules = RULE_SETS[rule_set]()
    cache, model = BlockCache(120, policy), Model(120, policy == "lru")
    files = [CachedFile(cache.normal) for _ in range(FILES)]
    hits = 0
    for _ in range(1500):
        file, action = chance.randrange(FILES), chance.random()
        if action < 0.05:
            rule = chance.choice(rules)
            cache.assign(files[file], rule)
            model.assign(file, rule)
        elif action < 0.06:
            size = chance.randrange(30, 200)
            cache.resize(size)
            model.resize(size)
        elif action < 0.08:
            cache.discard_file(files[file], 2)
            for block in [block for block in model.blocks if block[0] == file and block[1] >= 2]:
                model.drop(block)
        else:
            index = chance.randrange(5)
            size = 10 if index < 4 else file + 1  # the last block is short
            hit = read(cache, files[file], index, size)
            assert hit == model.read((file, index, size))
            hits += hit
        held = {(at, index) for at, each in enumerate(files) for index in each.blocks or ()}
        assert held == {block[:2] for block in model.blocks}
    totals = cache.pool_totals()
    assert totals["protected"]["bytes"] == sum(block[2] for block in model.blocks if model.level(block))
    assert totals["normal"]["bytes"] == sum(block[2] for block in model.blocks if not model.level(block))
    assert totals["protected"]["hits"] + totals["normal"]["hits"] == hits > 100


@pytest.mark.parametrize("seed", range(5))
def test_with_no_rules_it_is_plain_lru(seed):
    chance = random.Random(seed)
    cache, plain = BlockCache(20), OrderedDict()
    files = [CachedFile(cache.normal) for _ in range(FILES)]
    for _ in range(5000):
        key = chance.randrange(FILES), chance.randrange(5)
        assert read(cache, files[key[0]], key[1], 1) == (plain.pop(key, None) is not None)
        plain[key] = True
        if len(plain) > 20:
            plain.popitem(last=False)


def test_bookkeeping_beyond_the_allowance_comes_out_of_the_budget():
    cache = BlockCache(10_000, overhead=Overhead(per_block_bytes=30, per_file_bytes=69, allowance_bytes=5000))
    for _ in range(1000):
        cache.put(CachedFile(cache.normal), 0, 1)
    assert cache.used_bytes in (150, 151)  # each costs 100


def test_a_removed_rules_counts_stay_in_the_totals():
    cache, rule = BlockCache(10), Rule(b"a")
    file = CachedFile(cache.account(rule))
    read(cache, file, 0, 4)
    read(cache, file, 0, 4)
    cache.assign(file, None)
    cache.close_account(rule)
    totals = cache.pool_totals()
    assert (totals["protected"]["hits"], totals["protected"]["misses"]) == (1, 1)
    assert (totals["protected"]["bytes"], totals["normal"]["bytes"]) == (0, 4)


def test_no_amount_of_normal_metadata_pushes_out_protected():
    pools = MetadataPools(100, 100)
    pools.add("kept", 50, protected=True)
    for item in range(1, 50):
        pools.add(item, 10, protected=False)
    assert list(iter(pools.pop_excess, None)) == list(range(1, 40))
    assert "kept" in pools
