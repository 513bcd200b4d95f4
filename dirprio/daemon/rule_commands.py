"""The daemon's side of `add`, `remove` and `list`, and the saving of what they change."""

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
from dirprio.priority import residency
from dirprio.priority.saved_rules import relative_path, rule_from_json, rule_to_json

MAX_RULES = 10_000
_MEASURING_SECONDS = 2.0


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
        self._tree_bytes: dict[Rule, int] = {}  # as last measured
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
            deadline = time.monotonic() + _MEASURING_SECONDS
            tree = residency.measure(self._fs, rule, deadline)
        self._tree_bytes[rule] = tree.bytes
        if outer and outer in self._tree_bytes and outer.recursive and not (existing or rule.processes):
            self._tree_bytes[outer] = max(0, self._tree_bytes[outer] - tree.bytes)
        return {
            "rule": self.describe(rule),
            "changed": changed,
            "tree_bytes": tree.bytes,
            "tree_files": tree.files,
            "tree_complete": tree.complete,
            "protected_bytes": self._protected_bytes(deadline),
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

    def list(self, *_: object) -> list[dict[str, Any]]:
        return [self.describe(rule) for rule in sorted(self._fs.rules, key=lambda rule: rule.path)]

    def describe(self, rule: Rule) -> dict[str, Any]:
        account = self._fs.blocks.account(rule)
        return rule_to_json(rule) | {
            "path": shown_path(self._mountpoint, rule.path),
            "inode": self._fs.priorities.inode(rule),
            "resident_bytes": account.bytes,
            "hits": account.hits,
            "misses": account.misses,
            "evictions": account.evictions,
            "saved_bytes": account.hit_bytes,
        }

    def save(self) -> None:
        with self._saving:
            if self._saved is not None and self._unsaved.is_set():
                self._unsaved.clear()
                self._saved.save(self._fs.rules)

    def _keep_saving(self) -> None:
        """Rules also change by themselves, when their directories are renamed."""
        while self._unsaved.wait():
            self.save()

    def _protected_bytes(self, deadline: float) -> int:
        """What all the protected trees would take. Those not measured yet are, while there is time."""
        known, self._tree_bytes = self._tree_bytes, {}
        total_bytes = 0
        for rule in self._fs.rules:
            if rule in known:
                self._tree_bytes[rule] = known[rule]
            elif not rule.bypass and time.monotonic() < deadline:
                with suppress(OSError):
                    self._tree_bytes[rule] = residency.measure(self._fs, rule, deadline).bytes
            if not rule.bypass:
                tree_bytes = self._tree_bytes.get(rule, 0)
                total_bytes += min(tree_bytes, rule.cap_bytes(self._fs.blocks.size_bytes) or tree_bytes)
        return total_bytes
