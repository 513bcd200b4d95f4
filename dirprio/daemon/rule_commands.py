"""The daemon's side of `add`, `remove` and `list`, and the saving of what they change."""

import builtins
import importlib
import os
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from dirprio.cache.rules import Rule
from dirprio.daemon.server import Progress
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.priority.saved_rules import relative_path, rule_from_json, rule_to_json
from dirprio.priority.tree_sizes import MEASURING_SECONDS, TreeSizes

MAX_RULES = 10_000
_RULES_IN_STATUS = 100


def shown_path(mountpoint: str, path: bytes) -> str:
    return os.path.join(mountpoint, os.fsdecode(path)) if path else mountpoint


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn a bad argument or a refusal by the source into one line about `what`."""
    try:
        yield
    except ValueError as error:
        raise DirprioError(f"{what}: {error}") from None
    except NotADirectoryError:
        raise DirprioError(f"{what} is not a directory; name the directory that holds it") from None
    except OSError as error:
        raise DirprioError(f"{what}: {error.strerror}") from None


class RuleStore(Protocol):
    def load(self) -> list[Rule]: ...

    def save(self, rules: Iterable[Rule]) -> None: ...


class RuleCommands:
    def __init__(self, fs: Filesystem, mountpoint: str, saved: RuleStore | None) -> None:
        # Rule imports it when first needed; by then the mount may cover the Python environment.
        importlib.import_module("pathspec")
        self._fs = fs
        self._mountpoint = mountpoint
        self._saved = saved
        self._editing = threading.Lock()
        self._sizes = TreeSizes(fs)
        self._at_reset: dict[Rule, dict[str, int]] = {}  # each rule's counters at the last `status --reset`
        self._saving = threading.Lock()
        self._unsaved = threading.Event()
        if saved is not None:
            for rule in saved.load():
                fs.priorities.restore(rule)
            fs.priorities.on_change.append(self._unsaved.set)
            threading.Thread(target=self._keep_saving, name="rules", daemon=True).start()

    def protect(self, directory: str) -> None:
        """A --priority directory. A saved rule on it keeps its settings, unless it is a bypass."""
        with explained(f"--priority {directory}"):
            path = relative_path(directory)
            saved = self._fs.rules.get(path)
            if saved is None or saved.bypass:
                self._fs.add_rule(Rule(path))

    def bind_all(self) -> None:
        """Find the directories of the rules that were loaded."""
        for rule in self._fs.rules:
            with suppress(OSError), self._fs.tree.at(rule.path):
                pass

    def add(self, arguments: dict[str, Any], _: Progress) -> dict[str, Any]:
        rules = self._fs.rules
        with explained("add"):
            rule = rule_from_json(arguments)
        with explained(shown_path(self._mountpoint, rule.path)):
            with self._editing:
                existing, outer = rules.counterpart(rule), rules.rule_for(rule.path, True)
                if existing is None and len(rules) >= MAX_RULES:
                    raise ValueError(f"a mount takes at most {MAX_RULES} rules")
                changed = existing is None or rule_to_json(existing) != rule_to_json(rule)
                if existing is None or changed:
                    self._fs.add_rule(rule)
                else:
                    rule = existing
            self.save()
            deadline = time.monotonic() + MEASURING_SECONDS
            tree = self._sizes.measure(rule, None if existing else outer, deadline)
        self._sizes.measure_new(deadline)
        return {
            "rule": self.describe(rule),
            "changed": changed,
            "tree_bytes": tree.bytes,
            "tree_files": tree.files,
            "tree_complete": tree.complete,
            "protected_bytes": sum(self._sizes.demands().values()),
        }

    def remove(self, arguments: dict[str, Any], _: Progress) -> dict[str, Any]:
        with explained("remove"):
            path = relative_path(arguments.get("path"))
        shown = shown_path(self._mountpoint, path)
        with self._editing:
            if not self._fs.priorities.remove(path):
                raise DirprioError(f"{shown} has no rule of its own; `dirprio list` shows the rules")
        self.save()
        return {"path": shown}

    def list(self, since_mount: bool) -> builtins.list[dict[str, Any]]:
        rules = sorted(self._fs.rules, key=lambda rule: (rule.is_automatic, rule.path))
        return [self.describe(rule, since_mount) for rule in rules]

    def largest(self, since_mount: bool) -> dict[str, Any]:
        """The rules' part of a status."""
        rules = sorted(self._fs.rules, key=lambda rule: (-self._fs.blocks.account(rule).bytes, rule.path))
        described = [self.describe(rule, since_mount) for rule in rules[:_RULES_IN_STATUS]]
        return {"rules": described, "rule_count": len(rules)}

    def describe(self, rule: Rule, since_mount: bool = False) -> dict[str, Any]:
        before = {} if since_mount else self._at_reset.get(rule, {})
        return rule_to_json(rule) | {
            "path": shown_path(self._mountpoint, rule.path),
            "inode": self._fs.priorities.inode(rule),
            "auto": rule.is_automatic,
            "reason": rule.reason,
            "resident_bytes": self._fs.blocks.account(rule).bytes,
            **{key: count - before.get(key, 0) for key, count in self._counters(rule).items()},
        }

    def reset_counters(self) -> None:
        self._at_reset = {rule: self._counters(rule) for rule in self._fs.rules}

    def measure_new(self) -> None:
        self._sizes.measure_new_in_background()

    def fit(self) -> dict[str, Any]:
        """Whether the protected trees fit, by their sizes as last measured and by what has been pushed out.

        Evictions count only while the rules still fill the cache: it may have grown since.
        """
        blocks, demands = self._fs.blocks, self._sizes.demands()
        room_bytes = self._fs.priorities.unclaimed_room()[0]
        is_crowded = room_bytes < max(blocks.size_bytes / 10, 2 * blocks.block_size_bytes) and any(
            not rule.is_capped and self.describe(rule)["evictions"] for rule in demands
        )
        largest = max(demands, key=demands.__getitem__, default=None)
        return {
            "fits": sum(demands.values()) <= blocks.size_bytes and not is_crowded,
            "protected_bytes": sum(demands.values()),
            "measured": self._sizes.is_complete(),
            "largest": largest and shown_path(self._mountpoint, largest.path),
        }

    def save(self) -> None:
        with self._saving:
            if self._saved is not None and self._unsaved.is_set():
                self._unsaved.clear()
                self._saved.save(rule for rule in self._fs.rules if not rule.is_automatic)

    def _keep_saving(self) -> None:
        """Rules also change by themselves, when their directories are renamed."""
        while self._unsaved.wait():
            self.save()

    def _counters(self, rule: Rule) -> dict[str, int]:
        account = self._fs.blocks.account(rule)
        return {
            "hits": account.hits,
            "misses": account.misses,
            "evictions": account.evictions,
            "saved_bytes": account.hit_bytes,
        }
