"""`--auto-rules`: a thread that gives the planner a sample of the reads, and keeps its rules in force.

The reasoning is in `cache/`: `sampler` picks the blocks, `planner` decides when to search, and `trials` tries
the same candidates as `advise` does.
"""

import logging
import os
import threading
import time
from collections.abc import Iterator

from dirprio.cache.blocks import block_length
from dirprio.cache.candidates import Candidate
from dirprio.cache.planner import Planner
from dirprio.cache.rules import Rule
from dirprio.cache.sample import Use
from dirprio.cache.sampler import Sampler
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.nodes import Directory, Node

log = logging.getLogger(__name__)

# Searches wait while the thread has used more than this share of one core, beyond a first allowance.
_PROCESSOR_SHARE, _ALLOWANCE_SECONDS = 0.01, 1.0
_FULL_SHARE = 0.9  # of its room, above which a cache is taken to be full
_QUIET_USES = 2048  # after so many with no miss and no automatic rule, hits go unsampled until the next miss
_MAX_REFUSED = 1000


class AutoRules:
    def __init__(self, fs: Filesystem, policy: str) -> None:
        self._fs = fs
        self._has_batch = threading.Event()
        self._sampler: Sampler[Node] = Sampler(
            fs.blocks.block_size_bytes, fs.blocks.size_bytes, self._has_batch.set
        )
        self._planner = Planner(policy, self._is_allowed)
        self._in_force: dict[Candidate, Rule] = {}
        self._quiet_uses = 0
        self._refused: dict[str, None] = {}  # directories whose automatic rule the user removed

    def start(self) -> None:
        self._fs.activity.sampler = self._sampler
        threading.Thread(target=self._run, name="auto-rules", daemon=True).start()

    def _run(self) -> None:
        credit_seconds, wall, processor = _ALLOWANCE_SECONDS, time.monotonic(), time.thread_time()
        while self._has_batch.wait():
            self._has_batch.clear()
            credit_seconds += _PROCESSOR_SHARE * (time.monotonic() - wall) - (time.thread_time() - processor)
            credit_seconds = min(credit_seconds, _ALLOWANCE_SECONDS)
            wall, processor = time.monotonic(), time.thread_time()
            self._step(may_search=credit_seconds > 0)

    def _step(self, may_search: bool) -> None:
        sampler, planner = self._sampler, self._planner
        self._note_removals()
        uses = list(self._sampled_uses())
        planner.observe(uses)
        self._quiet_uses = 0 if any(use.missed for use in uses) else self._quiet_uses + len(uses)
        sampler.wants_hits = self._quiet_uses < _QUIET_USES or bool(self._in_force)
        room_bytes, held_bytes, held_blocks = self._fs.priorities.unclaimed_room()
        old_stride = sampler.stride
        if sampler.fit(held_blocks, is_full=held_bytes > _FULL_SHARE * room_bytes > 0):
            planner.resample(old_stride, sampler.stride)
        planner.decide(room_bytes // sampler.stride, held_blocks // sampler.stride, may_search)
        self._enforce()

    def _sampled_uses(self) -> Iterator[Use]:
        """The pending ones, less those of files that are the user's rules' affair."""
        pending, step = self._sampler.pending, self._fs.blocks.block_size_bytes
        paths: dict[Directory | None, str | None] = {None: None}
        for _ in range(len(pending)):
            key, node, index, missed, is_write = pending.popleft()
            rule, parent = node.account.rule, node.parent
            if (rule is not None and not rule.is_automatic) or key % self._sampler.stride:
                continue
            if parent not in paths:
                path = None if parent is None else self._fs.table.path(parent)
                paths[parent] = None if path is None else os.fsdecode(path)
            size_bytes = block_length(index, node.size_bytes, step)
            if size_bytes and (directory := paths[parent]) is not None:
                yield Use(key, directory, size_bytes, missed, is_write)

    def _is_allowed(self, candidate: Candidate) -> bool:
        if any(map(candidate.covers, self._refused)):
            return False
        return not self._fs.rules.user_decides(os.fsencode(candidate.path))

    def _note_removals(self) -> None:
        """A rule goes behind the planner's back when the user removes it, or sets a rule that reaches it."""
        for member, rule in list(self._in_force.items()):
            if rule not in self._fs.rules:
                del self._in_force[member]
                self._planner.drop(member)
                if not self._fs.rules.user_decides(rule.path):
                    self._refuse(member)

    def _refuse(self, member: Candidate) -> None:
        self._refused[member.path] = None
        if len(self._refused) > _MAX_REFUSED:
            del self._refused[next(iter(self._refused))]

    def _enforce(self) -> None:
        """New rules come before old ones go, so that blocks which both cover stay protected."""
        plan, old = self._planner.plan, self._in_force
        self._in_force = {}
        for member in plan.members():
            rule, keep = old.get(member), member == plan.kept
            if rule is None or rule.keep != keep:
                rule = Rule(
                    os.fsencode(member.path), member.recursive, keep=keep, reason=self._reason(member)
                )
                try:
                    self._fs.add_rule(rule)
                except OSError:  # the directory has gone
                    self._planner.drop(member)
                    continue
                log.info("automatic rule for %r: %s", member.path or ".", rule.reason)
            self._in_force[member] = rule
        for rule in set(old.values()) - set(self._in_force.values()):
            self._fs.priorities.discard(rule)

    def _reason(self, member: Candidate) -> str:
        percent = max(1, round(100 * self._planner.saving(member)))
        return f"read again after being pushed out; {percent}% less source I/O when it was tried"
