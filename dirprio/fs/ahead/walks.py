"""Recognising a program that walks a tree, and foreseeing its next steps. No I/O, no clock, no locks."""

import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from dirprio.fs.ahead.orders import ORDERS, Order, Orders, Position
from dirprio.fs.inodes.nodes import Directory, Place

STEPS_TO_START = 2  # chance rarely lines up three files
_MAX_WALKS, _UNPROVEN_WALKS = 12, 3
_TOLERATED_GAP = 3
_SEARCHED_ENTRIES = 128  # beyond the window, in looking for a step
# A window gains for each step and loses for each entry passed over, so it closes if under 2 in 5 are used.
_FIRST_WINDOW, _GAIN, _LOSS = 4, 3, 2

Entry = tuple[Directory, bytes, int]


def suffix_of(name: bytes) -> bytes:
    return os.path.splitext(name)[1]


@dataclass(eq=False)
class Walk:
    position: Position
    top: Directory  # of all that it has touched; it is not expected to leave
    order: Order = ORDERS[0]
    steps: int = 0
    window: int = 0  # how many steps to fetch ahead
    # As with `grep --include`, a suffix that has only ever been passed over is not expected.
    used_suffixes: set[bytes] = field(default_factory=set)
    passed_suffixes: set[bytes] = field(default_factory=set)

    def expects(self, name: bytes) -> bool:
        if not self.passed_suffixes:
            return True
        suffix = suffix_of(name)
        return suffix in self.used_suffixes or suffix not in self.passed_suffixes


class Walks:
    """The walks of one kind: those that read files, list directories or look up names.

    `counts` tells which entries such a walk would have to ask us for. With `descends`, it goes into
    subdirectories.
    """

    def __init__(self, orders: Orders, counts: Callable[[Entry], bool], descends: bool = True) -> None:
        self._orders = orders
        self.counts = counts
        self._descends = descends
        self._walks: list[Walk] = []  # the latest to step comes first

    def step(
        self, place: Place, position: Position, foreseen_for: Walk | None, most_ahead: int
    ) -> Walk | None:
        """Note that an entry was used, which leaves its user at a position. Returns its walk, if any."""
        proven = [walk for walk in self._walks if walk.window]
        unproven = [walk for walk in self._walks if not walk.window][:_UNPROVEN_WALKS]
        candidates = [foreseen_for] if foreseen_for in proven else proven + unproven
        for walk in candidates if place[0].listing is not None else ():
            if walk is not None and (found := self._best_order(walk, place)) is not None:
                self._advance(walk, place[1], position, *found, most_ahead)
                self._walks.remove(walk)
                self._walks.insert(0, walk)
                return walk
        if foreseen_for is not None and foreseen_for in self._walks:
            # It was taken to be passed over, but several threads or processes share the walk.
            foreseen_for.window = min(most_ahead, foreseen_for.window + _GAIN + _LOSS)
            foreseen_for.used_suffixes.add(suffix_of(place[1]))
            return foreseen_for
        started = Walk(position, position.directory, used_suffixes={suffix_of(place[1])})
        self._walks = [*proven[: _MAX_WALKS - _UNPROVEN_WALKS], started, *unproven[: _UNPROVEN_WALKS - 1]]
        return None

    def upcoming(self, walk: Walk) -> Iterator[Entry]:
        """Every entry that lies ahead of a walk, whether it counts or not."""
        return self._after(walk, walk.order, walk.top)

    def clear(self) -> None:
        self._walks = []

    def _after(self, walk: Walk, order: Order, top: Directory | None) -> Iterator[Entry]:
        if self._descends:
            return self._orders.after(walk.position, order, top)
        return self._orders.within(walk.position, order)

    def _best_order(self, walk: Walk, place: Place) -> tuple[Order, list[bytes]] | None:
        """The order in which a place comes soonest, and the names that lie between."""
        best = None
        for order in dict.fromkeys((walk.order, *ORDERS)):
            passed = self._passed_over(walk, order, place)
            if passed is not None and (best is None or len(passed) < len(best[1])):
                best = order, passed
                if not passed:
                    break
        return best

    def _passed_over(self, walk: Walk, order: Order, place: Place) -> list[bytes] | None:
        passed: list[bytes] = []
        gap = 0
        suffixes = walk.used_suffixes | {suffix_of(place[1])}
        for entry in itertools.islice(self._after(walk, order, None), 8 * walk.window + _SEARCHED_ENTRIES):
            if entry[:2] == place:
                return passed
            if self.counts(entry) and walk.expects(entry[1]):
                passed.append(entry[1])
                gap += suffix_of(entry[1]) in suffixes
                if gap > walk.window + _TOLERATED_GAP:
                    break
        return None

    def _advance(
        self, walk: Walk, name: bytes, position: Position, order: Order, passed: list[bytes], most_ahead: int
    ) -> None:
        walk.position, walk.order = position, order
        walk.steps += 1
        while not position.directory.is_within(walk.top) and walk.top.parent is not None:
            walk.top = walk.top.parent
        if len(walk.used_suffixes) + len(walk.passed_suffixes) > _SEARCHED_ENTRIES:
            walk.used_suffixes.clear()
            walk.passed_suffixes.clear()
        walk.used_suffixes.add(suffix_of(name))
        walk.passed_suffixes.update(map(suffix_of, passed))
        change = _GAIN - _LOSS * sum(map(walk.expects, passed))
        if walk.window:
            walk.window = max(0, min(most_ahead, walk.window + change))
        elif walk.steps >= STEPS_TO_START and change > 0:
            walk.window = _FIRST_WINDOW
        if not walk.window and change <= 0:
            walk.steps = 0
