"""How much the protected trees would take, as last measured."""

import threading
import time
from contextlib import suppress

from dirprio.cache.rules import Rule
from dirprio.fs.filesystem import Filesystem
from dirprio.priority import residency

MEASURING_SECONDS = 2.0
_WAITING_SECONDS = 1.0


class TreeSizes:
    """Measuring walks the source, so it happens only when a user asks, and once for each rule."""

    def __init__(self, fs: Filesystem) -> None:
        self._fs = fs
        self._bytes: dict[Rule, int] = {}
        self._measuring = threading.Lock()  # held by the background thread, so that a hung source gets one

    def measure(self, rule: Rule, outer: Rule | None, deadline: float) -> residency.Amount:
        """`outer` is the rule that this one has just taken its tree from."""
        if rule.processes:
            return residency.Amount()
        tree = residency.measure(self._fs, rule, deadline)
        self._bytes[rule] = tree.bytes
        if outer is not None and outer.recursive and outer in self._bytes:
            self._bytes[outer] = max(0, self._bytes[outer] - tree.bytes)
        return tree

    def measure_new(self, deadline: float) -> None:
        """Measure the trees that never were, while there is time."""
        self._bytes = {rule: size for rule, size in self._bytes.copy().items() if rule in self._fs.rules}
        for rule in self._unmeasured():
            if time.monotonic() < deadline:
                with suppress(OSError):
                    self.measure(rule, None, deadline)

    def measure_new_in_background(self) -> None:
        """The same, but it returns within a second whatever the source does."""

        def run() -> None:
            try:
                self.measure_new(time.monotonic() + MEASURING_SECONDS)
            finally:
                self._measuring.release()

        if self._unmeasured() and self._measuring.acquire(blocking=False):
            thread = threading.Thread(target=run, name="measure", daemon=True)
            thread.start()
            thread.join(_WAITING_SECONDS)

    def demands(self) -> dict[Rule, int]:
        """What each rule that means to hold all of its tree, or all of its cap, would take."""
        size_bytes, demands = self._fs.blocks.size_bytes, {}
        for rule in filter(_wants_all, self._fs.rules):
            tree_bytes = max(self._bytes.get(rule, 0), self._fs.blocks.account(rule).bytes)
            demands[rule] = min(tree_bytes, rule.cap_bytes(size_bytes) or tree_bytes)
        return demands

    def is_complete(self) -> bool:
        return not self._unmeasured()

    def _unmeasured(self) -> list[Rule]:
        return [rule for rule in self._fs.rules if _wants_all(rule) and rule not in self._bytes]


def _wants_all(rule: Rule) -> bool:
    """Automatic rules, and kept ones with no cap, make do with the room that is left."""
    return not (rule.bypass or rule.is_automatic or (rule.keep and not rule.is_capped))
