"""Which reads fall under a rule that names processes."""

import os

from dirprio.cache.rules import PriorityTable, Rule
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.process_names import SHORT_NAME_BYTES, short_name, thread_group


class ProcessBypass:
    def __init__(self, rules: PriorityTable) -> None:
        self.is_in_use = False  # callers test this first, so that other mounts' reads pay nothing
        self._rules = rules
        self._names: dict[Rule, set[str]] = {}

    def note_rules_changed(self) -> None:
        self._names = {
            rule: set(map(_as_kernel_has_it, rule.processes)) for rule in self._rules.process_rules()
        }
        self.is_in_use = bool(self._names)

    def rule_for(self, node: Node, pid: int) -> Rule | None:
        """The nearest rule that keeps this thread's reads of a file out of the cache.

        The name is read anew each time, since an exec changes it and leaves the id as it was.
        """
        path = node.path()
        rules = self._rules.process_rules_for(path) if path is not None and pid else []
        if not rules:
            return None
        names = {short_name(pid)}
        if (leader := thread_group(pid)) != pid:  # a thread may have a name of its own
            names.add(short_name(leader))
        return next((rule for rule in rules if not names.isdisjoint(self._names.get(rule, ()))), None)


def _as_kernel_has_it(name: str) -> str:
    """The kernel names a process by the first bytes of its program's file name."""
    return os.fsdecode(os.fsencode(os.path.basename(name) or name)[:SHORT_NAME_BYTES])
