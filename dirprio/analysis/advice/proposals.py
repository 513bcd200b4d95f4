"""The rules that advice can propose."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dirprio.cache.candidates import Candidate
from dirprio.cache.rules import Rule

_NEARLY_ALL = 0.98


class Proposal(NamedTuple):
    """A protected directory; or with `keep` a kept one; or with `processes` one that those bypass."""

    path: str
    recursive: bool = True
    keep: bool = False
    processes: tuple[str, ...] = ()

    @property
    def is_plain(self) -> bool:
        return not (self.keep or self.processes)

    def covers(self, directory: str) -> bool:
        return (self.recursive and not self.path) or Candidate(self.path, self.recursive).covers(directory)

    def rule(self) -> Rule:
        path, bypass = os.fsencode(self.path), bool(self.processes)
        return Rule(path, self.recursive, bypass=bypass, keep=self.keep, processes=self.processes)


Plan = frozenset[Proposal]


def protecting(candidates: Iterable[Candidate]) -> Plan:
    return Plan(Proposal(each.path, each.recursive) for each in candidates)


def with_proposal(plan: Plan, new: Proposal) -> Plan:
    """It may replace another: a directory has at most one rule for its files and one for processes."""
    return Plan(old for old in plan if (old.path, bool(old.processes)) != (new.path, bool(new.processes))) | {
        new
    }


def main_directory(amounts: Mapping[str, float]) -> str | None:
    """The deepest tree that has nearly all of the amounts, which are by directory.

    The top of a mount is "". None stands for the root of the machine, on which no rule can be set.
    """
    by_tree: defaultdict[str, float] = defaultdict(float)
    for directory, amount in amounts.items():
        while directory.strip("/"):
            by_tree[directory] += amount
            directory = os.path.dirname(directory)
    enough = sum(amounts.values()) * _NEARLY_ALL
    top = None if any(directory.startswith("/") for directory in amounts) else ""
    trees = [tree for tree, amount in by_tree.items() if amount >= enough]
    return max(trees, key=len) if trees else top
