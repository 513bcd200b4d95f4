"""Keeping each rule on its directory, through renames and through deletion and return."""

from collections.abc import Callable

from dirprio.cache.rules import Rule
from dirprio.fs.inodes.nodes import Directory
from dirprio.fs.inodes.store import NodeStore


class Priorities:
    def __init__(self, store: NodeStore, root: Directory) -> None:
        self.on_change: list[Callable[[], None]] = []  # called under the lock, so none may block
        self._store = store
        self._root = root
        self._bound: dict[Rule, Directory] = {}  # each directory is held; guarded by the table's lock
        store.on_place = self._place

    def add(self, rule: Rule, directory: Directory) -> None:
        """Set a rule on its directory, which the caller holds, in place of any other there."""
        store = self._store
        with store.lock:
            replaced = store.rules.add(rule)
            self._bind(rule, directory)
            store.classify_tree(directory)
            if replaced is not None:
                self._forget(replaced)
            for automatic in store.rules.overridden():
                self._drop(automatic)
            self._changed()
            store.balance()

    def restore(self, rule: Rule) -> None:
        """Set a rule before anything is cached. It binds when its directory is first seen."""
        with self._store.lock:
            self._store.rules.add(rule)
            if not rule.path:
                self._bind(rule, self._root)
                self._store.classify(self._root)
            self._changed()

    def remove(self, path: bytes) -> list[Rule]:
        """Drop the rules on a directory, and return them."""
        with self._store.lock:
            removed = self._store.rules.at(path)
            for rule in removed:
                self._drop(rule)
            self._store.balance()
            return removed

    def discard(self, rule: Rule) -> None:
        with self._store.lock:
            self._drop(rule)
            self._store.balance()

    def unclaimed_room(self) -> tuple[int, int, int]:
        """The room that the user's rules leave to the rest, and the bytes and the blocks that are in it."""
        with self._store.lock:
            return self._store.cache.unclaimed_room()

    def inode(self, rule: Rule) -> int | None:
        """The inode number of a rule's directory, as the mount shows it, or None while there is none."""
        directory = self._bound.get(rule)
        return directory.inode if directory and directory.path() is not None else None

    def _place(self, directory: Directory, moved: bool) -> None:
        """A directory has just got its name."""
        rules = self._store.rules
        # A rule that names processes is in no account, so its directory can only be told by looking.
        is_bound = any(self._bound.get(rule) is directory for rule in rules.process_rules())
        if moved or is_bound or directory.account.rule in self._bound:
            for rule, bound in list(self._bound.items()):
                path = bound.path()
                if path is not None and path != rule.path:
                    self._move(rule, path)
        path = directory.path()
        for waiting in () if path is None else rules.at(path):
            if self._bound.get(waiting) is not directory:
                self._bind(waiting, directory)

    def _move(self, rule: Rule, path: bytes) -> None:
        rules = self._store.rules
        rules.discard(rule)
        rule.path = path
        displaced = rules.add(rule)
        if displaced is not None and displaced not in self._bound:
            self._forget(displaced)
        self._changed()

    def _bind(self, rule: Rule, directory: Directory) -> None:
        self._store.hold(directory)
        old = self._bound.get(rule)
        self._bound[rule] = directory
        rule.identity = directory.volume.device, directory.inode ^ directory.volume.inode_mask
        if old is not None:
            self._unbind(old)

    def _drop(self, rule: Rule) -> None:
        self._store.rules.discard(rule)
        self._forget(rule)
        self._changed()

    def _forget(self, rule: Rule) -> None:
        if (directory := self._bound.pop(rule, None)) is not None:
            self._unbind(directory)
        self._store.cache.close_account(rule)

    def _unbind(self, directory: Directory) -> None:
        self._store.classify_tree(directory)
        self._store.release(directory)

    def _changed(self) -> None:
        for notify in self.on_change:
            notify()
