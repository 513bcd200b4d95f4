"""Candidate rules, drawn from what each directory holds and how much of it is read again after eviction."""

import itertools
import os
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

_MAX_PACKED = 8


class Candidate(NamedTuple):
    path: str
    recursive: bool = True

    def covers(self, directory: str) -> bool:
        return directory == self.path or (self.recursive and directory.startswith(self.path + "/"))


RuleSet = frozenset[Candidate]


def ranked_choices(waste: dict[str, float]) -> list[Candidate]:
    """Subtrees and single directories, the most wasteful first. Of those that hold the same, the deepest."""
    members: dict[Candidate, list[str]] = {}
    for directory in sorted(waste):
        members[Candidate(directory, recursive=False)] = [directory]
        above = directory
        while above.strip("/"):  # protecting everything protects nothing
            members.setdefault(Candidate(above), []).append(directory)
            above = os.path.dirname(above)
    by_members = {
        tuple(members[choice]): choice for choice in sorted(members, key=lambda c: (c.recursive, len(c.path)))
    }
    ranked = sorted(by_members, key=lambda held: (-sum(waste[each] for each in held), held))
    return [by_members[held] for held in ranked[:200]]


def packings(
    choices: list[Candidate], waste: dict[str, float], sizes: Counter[str], size_bytes: int
) -> Iterator[RuleSet]:
    """Fill parts of the cache with the choices that waste most for their size."""
    weights = {choice: total(sizes, choice) or 1 for choice in choices}
    dense = sorted(choices, key=lambda choice: -total(waste, choice) / weights[choice])
    for share in (0.6, 0.85, 1.0):
        plan = RuleSet()
        for choice in itertools.islice(dense, 50):
            if not any(includes(old, choice) for old in plan):
                larger = joined(plan, choice)
                if len(larger) <= _MAX_PACKED and sum(weights[each] for each in larger) <= share * size_bytes:
                    plan = larger
        yield plan


def total(by_directory: dict[str, float] | Counter[str], choice: Candidate) -> float:
    return sum(value for directory, value in by_directory.items() if choice.covers(directory))


def includes(outer: Candidate, inner: Candidate) -> bool:
    return outer.covers(inner.path) and (outer.recursive or not inner.recursive)


def joined(plan: RuleSet, choice: Candidate) -> RuleSet:
    return RuleSet(old for old in plan if not includes(choice, old)) | {choice}


def narrowings(
    plan: RuleSet, wide: Candidate, choices: list[Candidate], sizes: Counter[str]
) -> Iterator[RuleSet]:
    """The plan with one rule replaced by the best one or two inside it, if those hold clearly less."""
    parts: list[Candidate] = []
    limit = total(sizes, wide) * 0.95
    for choice in choices:
        is_inside = choice != wide and includes(wide, choice) and total(sizes, choice) < limit
        if is_inside and not any(includes(part, choice) or includes(choice, part) for part in parts):
            parts.append(choice)
            if len(parts) > 2 or sum(total(sizes, part) for part in parts) >= limit:
                return
            yield plan - {wide} | set(parts)
