"""Automatic rules on made-up work, with a cache that stands in for the mount's."""

import random

import pytest

from dirprio.cache.planner import Planner
from dirprio.cache.pools import BlockCache, CachedFile
from dirprio.cache.rules import PriorityTable, Rule
from dirprio.cache.sample import WINDOW_USES, Use, Window
from dirprio.cache.sampler import SAMPLED_BLOCKS, Sampler

BLOCKS = 512  # in the cache, each of one byte; a quarter of them are sampled


class Run:
    """Reads `work`, a list of (directory, block), under fixed rules or, with None, automatic ones."""

    def __init__(self, work, rules=None, policy="lru"):
        self.plans, self.missed = [], []
        self._cache, self._table, self._files = BlockCache(BLOCKS, policy), PriorityTable(), {}
        self.planner, self._sampler = Planner(policy), Sampler(1, BLOCKS, self._plan)
        for path in rules or ():
            self._table.add(Rule(path.encode()))
        ids = {}
        for directory, index in work:
            if directory not in self._files:
                self._files[directory] = CachedFile(self._cache.account(self._rule_for(directory)))
            missed = self._cache.get(self._files[directory], index) is None
            if missed:
                self._cache.put(self._files[directory], index, 1)
            self.missed.append(missed)
            if rules is None:
                self._sampler.note(directory, ids.setdefault(directory, len(ids)), index, 1, missed, False)

    def last_quarter(self):
        return sum(self.missed[len(self.missed) * 3 // 4 :])

    def _rule_for(self, directory):
        return self._table.rule_for(f"{directory}/file".encode())

    def _plan(self):
        sampler, planner, before = self._sampler, self.planner, self.planner.plan
        planner.observe(Use(key, directory, 1, missed) for key, directory, _, missed, _ in sampler.pending)
        sampler.pending.clear()
        planner.decide(BLOCKS // sampler.stride, BLOCKS // sampler.stride)
        if planner.plan != before:
            self.plans.append([member.path for member in planner.plan.members()])
            self._table = PriorityTable()
            for member in planner.plan.members():
                keep = member == planner.plan.kept
                self._table.add(Rule(member.path.encode(), member.recursive, keep=keep, reason="test"))
            for directory, file in self._files.items():
                self._cache.assign(file, self._rule_for(directory))


def loop(directory, blocks):
    return [(directory, index) for index in range(blocks)]


def beside_a_scan(hot, rounds, blocks=384):
    return [read for at in rounds for read in loop(hot, blocks) + loop(f"scan/{at}", BLOCKS)]


def at_random(directories, blocks, count):
    return random.Random(1).choices([read for name in directories for read in loop(name, blocks)], k=count)


GAINS = {  # the work, and the best rules for its end
    "two loops": lambda: ((loop("a", 384) + loop("b", 384)) * 12, ["b"]),
    "a loop beside a scan": lambda: (beside_a_scan("hot", range(12)), ["hot"]),
    "the hot directory changes": lambda: (
        beside_a_scan("a", range(10)) + beside_a_scan("b", range(10, 20)),
        ["b"],
    ),
    "random reads in a tree beside a scan": lambda: (
        [
            read
            for at, hot in enumerate(at_random([f"top/hot/{n}" for n in range(20)], 20, 6000))
            for read in (hot, ("top/scan", at))
        ],
        ["top/hot"],
    ),
}


@pytest.mark.parametrize("policy", ["lru", "clock", "fifo"])
@pytest.mark.parametrize("name", GAINS)
def test_it_comes_near_the_best_rule_and_settles(name, policy):
    work, best = GAINS[name]()
    automatic, by_hand, without = (Run(work, rules, policy) for rules in (None, best, []))
    assert automatic.last_quarter() <= 1.15 * by_hand.last_quarter() < without.last_quarter()
    assert sum(automatic.missed) < sum(without.missed)
    assert len(automatic.plans) <= 3
    assert not any("scan" in path for plan in automatic.plans for path in plan)


NO_GAINS = {
    "a scan": lambda: [read for at in range(30) for read in loop(f"scan/{at}", 300)],
    "a scan that comes round": lambda: loop("large", 3 * BLOCKS) * 8,
    "work that fits": lambda: (loop("a", 200) + loop("b", 200)) * 20,
    "even random reads": lambda: at_random([f"d/{n}" for n in range(30)], 60, 30_000),
    "two jobs that each fit, by turns": lambda: [
        read for at in range(40) for read in loop("ab"[at // 4 % 2], 384) + loop(f"scan/{at}", 32)
    ],
}


@pytest.mark.parametrize("name", NO_GAINS)
def test_it_makes_no_rule_where_none_would_help_and_searches_ever_less(name):
    run = Run(NO_GAINS[name]())
    assert run.plans == []
    assert run.planner.searches <= (0 if name in ("a scan", "work that fits") else 15)


def test_a_rule_lapses_when_its_directory_goes_unread():
    assert Run(beside_a_scan("hot", range(5)) + loop("other", 100) * 200).plans == [["hot"], []]


def test_a_rule_gives_way_to_work_that_would_fit_without_it():
    work = beside_a_scan("hot", range(5)) + loop("other", 450) * 20
    run = Run(work)
    assert run.last_quarter() == 0
    assert sum(run.missed) <= 1.02 * sum(Run(work, []).missed)


def test_work_that_keeps_changing_does_not_make_the_rules_flap():
    work = [read for at in range(60) for read in beside_a_scan("ab"[at // 3 % 2], [at])]
    run = Run(work)
    assert len(run.plans) <= 6
    assert sum(run.missed) <= sum(Run(work, []).missed)


def test_the_bookkeeping_is_bounded():
    window = Window()
    for key in range(3 * WINDOW_USES):
        window.add(Use(key, "a", 1, missed=True))
    assert len(window) == len(window._last_used) == WINDOW_USES
    sampler = Sampler(1, 1 << 20, lambda: None)
    sampler.note("file", 1, 0, 1 << 20, True, False)
    assert len(sampler.pending) == SAMPLED_BLOCKS
    assert sampler.fit(held_blocks=1 << 24, is_full=False)  # small files
    assert (1 << 24) // sampler.stride == SAMPLED_BLOCKS
