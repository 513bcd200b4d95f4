"""Rules and the priority table. Paths are bytes, relative to the source; the source itself is b""."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

DEFAULT_LEVEL = 5
MAX_LEVEL = 9
AUTOMATIC_LEVEL = 0  # of the rules that a mount makes by itself: below every user's, above the normal pool
MAX_REVALIDATE_SECONDS = 1e9


@dataclass(eq=False)
class Rule:
    """How the files under one directory are cached. Only `path` and `identity` change after creation."""

    path: bytes
    recursive: bool = True
    level: int = DEFAULT_LEVEL
    max_bytes: int | None = None
    max_percent: float | None = None  # of the cache, so it follows a resize
    exclude: tuple[str, ...] = ()  # gitignore patterns, relative to the directory
    bypass: bool = False
    warm: bool = False
    keep: bool = False  # once its share is full, admit nothing rather than replace its own blocks
    processes: tuple[str, ...] = ()  # with `bypass`: it applies only to reads by programs of these names
    revalidate_seconds: float | None = None  # None: as the mount does; infinity: never
    reason: str | None = None  # why the mount made this rule by itself; None for a user's
    identity: tuple[int, int] | None = None  # (device, inode), while the directory exists
    _excludes: Callable[[str], bool] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.is_automatic:
            self.level = AUTOMATIC_LEVEL
        elif not 1 <= self.level <= MAX_LEVEL:
            raise ValueError(f"the level must be from 1 to {MAX_LEVEL}")
        if self.max_bytes is not None and self.max_bytes <= 0:
            raise ValueError("the cap must be above zero")
        if self.max_percent is not None and not 0 < self.max_percent <= 100:
            raise ValueError("the cap must be above 0% and at most 100%")
        if self.processes and not self.bypass:
            raise ValueError("only a bypass rule can name processes")
        if self.keep and self.bypass:
            raise ValueError("a bypass rule caches nothing, so it can keep nothing")
        if (seconds := self.revalidate_seconds) is not None:
            if self.processes:
                raise ValueError("a rule that names processes cannot set an interval of revalidation")
            if not 0 <= seconds <= MAX_REVALIDATE_SECONDS and seconds != math.inf:
                raise ValueError("the interval of revalidation must be from 0 to 1e9 seconds, or never")
        if self.exclude:
            from pathspec import GitIgnoreSpec  # slow to import, and most rules do without

            self._excludes = GitIgnoreSpec.from_lines(self.exclude).match_file

    @property
    def is_automatic(self) -> bool:
        return self.reason is not None

    @property
    def is_capped(self) -> bool:
        return self.max_bytes is not None or self.max_percent is not None

    def cap_bytes(self, cache_size_bytes: int) -> int | None:
        if self.max_percent is not None:
            return int(cache_size_bytes * self.max_percent / 100)
        return self.max_bytes

    def excludes(self, path: bytes, is_directory: bool) -> bool:
        if self._excludes is None or path == self.path:
            return False
        below = path[len(self.path) :].lstrip(b"/")
        return self._excludes(os.fsdecode(below + b"/" if is_directory else below))


class PriorityTable:
    """The rules of one mount. A look-up costs the depth of the path, however many rules there are.

    A directory can have one rule of each of three kinds:

    - An ordinary rule, the user's, decides the pool of the files that it reaches.
    - An automatic rule does so only where no ordinary rule reaches.
    - A rule that names processes decides no file's pool, so `get` and `rule_for` never give it.
    """

    def __init__(self) -> None:
        self._ordinary: dict[bytes, Rule] = {}
        self._automatic: dict[bytes, Rule] = {}
        self._for_processes: dict[bytes, Rule] = {}
        self._kinds = (self._ordinary, self._automatic, self._for_processes)

    def __iter__(self) -> Iterator[Rule]:
        return iter([*self._ordinary.values(), *self._automatic.values(), *self._for_processes.values()])

    def __len__(self) -> int:
        return len(self._ordinary) + len(self._automatic) + len(self._for_processes)

    def __contains__(self, rule: Rule) -> bool:
        return self.counterpart(rule) is rule

    def get(self, path: bytes) -> Rule | None:
        """The ordinary rule on exactly this directory."""
        return self._ordinary.get(path)

    def at(self, path: bytes) -> list[Rule]:
        """The rules of every kind on exactly this directory."""
        return [rules[path] for rules in self._kinds if path in rules]

    def counterpart(self, rule: Rule) -> Rule | None:
        """The rule that `add` would replace: the one of the same kind on the same directory."""
        return self._of_kind(rule).get(rule.path)

    def add(self, rule: Rule) -> Rule | None:
        """Set a rule and return the one it replaces."""
        replaced = self.counterpart(rule)
        self._of_kind(rule)[rule.path] = rule
        return replaced

    def discard(self, rule: Rule) -> None:
        """Drop a rule, unless another has replaced it."""
        if rule in self:
            del self._of_kind(rule)[rule.path]

    def rule_for(self, path: bytes, is_directory: bool = False) -> Rule | None:
        """The nearest rule that reaches a path; None if there is none or that rule excludes it."""
        rule = _nearest(self._ordinary, path, is_directory)
        if rule is None:
            return _nearest(self._automatic, path, is_directory)
        return None if rule.excludes(path, is_directory) else rule

    def user_decides(self, directory_path: bytes) -> bool:
        """Whether an ordinary rule reaches the files in a directory, if only to exclude them."""
        file_path = directory_path + b"/file" if directory_path else b"file"
        return _nearest(self._ordinary, file_path, False) is not None

    def overridden(self) -> list[Rule]:
        """The automatic rules on directories that the user's rules have taken over."""
        return [rule for rule in self._automatic.values() if self.user_decides(rule.path)]

    def process_rules(self) -> list[Rule]:
        return list(self._for_processes.values())

    def process_rules_for(self, path: bytes) -> list[Rule]:
        """Every rule that names processes and reaches a file. Nearer rules do not hide farther ones."""
        found = []
        directory, is_parent = path, True
        while directory:
            directory = directory.rpartition(b"/")[0]
            rule = self._for_processes.get(directory)
            if rule is not None and (rule.recursive or is_parent) and not rule.excludes(path, False):
                found.append(rule)
            is_parent = False
        return found

    def _of_kind(self, rule: Rule) -> dict[bytes, Rule]:
        if rule.processes:
            return self._for_processes
        return self._automatic if rule.is_automatic else self._ordinary


def _nearest(by_path: dict[bytes, Rule], path: bytes, is_directory: bool) -> Rule | None:
    if not by_path:
        return None
    if is_directory and path in by_path:
        return by_path[path]
    directory, is_parent = path, True
    while directory:
        directory = directory.rpartition(b"/")[0]
        rule = by_path.get(directory)
        if rule is not None and (rule.recursive or is_parent):
            return rule
        is_parent = False
    return None
