"""Choosing the protected files whose pages the kernel must keep, for --lock-pages.

A lock only keeps the kernel from dropping a page for want of memory. Invalidation still removes it, so a lock
that is late or out of date costs time and never gives old bytes.
"""

import contextlib
import json
import logging
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.nodes import Node
from dirprio.options import MountOptions
from dirprio.priority.page_mapping import PAGE_BYTES, in_whole_pages, mapping_allowance
from dirprio.sizes import format_size

log = logging.getLogger(__name__)

_MOST_BLOCKS_SEEN = 200_000  # in one round
_PAUSE_SECONDS = 0.2
_PAUSE_PER_SECOND_OF_WORK = 10
_TRIES = 10  # the kernel can take a moment to learn what a path leads to
_WAIT_SECONDS = 10.0  # for the holder, which may be stuck behind a source that hangs


class _File(NamedTuple):
    """If any of this changes, the file is locked anew."""

    node: Node
    path: bytes
    version: int
    size_bytes: int

    @property
    def page_bytes(self) -> int:
        return in_whole_pages(self.size_bytes)


class PageLocks:
    """Made before the mount, which may cover the files that Python needs to start the holder."""

    def __init__(self, fs: Filesystem, options: MountOptions) -> None:
        self._blocks, self._dentries = fs.blocks, fs.dentries
        self._limit_bytes = options.lock_pages_bytes
        self._most_files = mapping_allowance()
        self._talking = threading.Lock()  # guards the pipes and the three below
        self._chosen: dict[Node, _File] = {}
        self._tries_left = 0
        self._seen: object = None  # the state of the cache at the last round
        self._rule_changes = 0
        self._locked = {"files": 0, "bytes": 0}
        self._closed = threading.Event()
        self._holder = subprocess.Popen(
            [sys.executable, "-E", "-S", "-m", "dirprio.priority.page_holder", options.mountpoint],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parents[2],  # it then finds this very package
        )
        if (allowed_bytes := self._receive()) is not None and allowed_bytes < self._limit_bytes:
            self.close()
            raise DirprioError(
                f"--lock-pages is more than the {format_size(allowed_bytes)} that this user may lock: "
                "ask for less, or raise the memlock limit (ulimit -l)"
            )
        fs.priorities.on_change.append(self._note_rule_change)

    def start(self) -> None:
        threading.Thread(target=self._run, name="page-locks", daemon=True).start()

    def status(self) -> dict[str, int]:
        return self._locked | {"limit_bytes": self._limit_bytes}

    @contextlib.contextmanager
    def lifted(self) -> Iterator[None]:
        """Around an attempt to unmount, which a locked file would make fail."""
        with contextlib.ExitStack() as locked:
            if self._talking.acquire(timeout=_WAIT_SECONDS):
                locked.callback(self._talking.release)
                self._seen = None
                self._apply({})
            yield

    def close(self) -> None:
        self._closed.set()
        self._holder.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._holder.wait(_WAIT_SECONDS)

    def _note_rule_change(self) -> None:
        self._rule_changes += 1

    def _run(self) -> None:
        work_seconds = 0.0
        while not self._closed.wait(max(_PAUSE_SECONDS, work_seconds * _PAUSE_PER_SECOND_OF_WORK)):
            started = time.thread_time()
            state = self._blocks.pool_totals()["protected"], self._dentries.moves, self._rule_changes
            with self._talking:
                if state != self._seen:
                    self._seen, self._tries_left = state, _TRIES
                if self._tries_left or self._holder.poll() is not None:
                    self._tries_left = 0 if self._apply(self._choose()) else self._tries_left - 1
            work_seconds = time.thread_time() - started

    def _choose(self) -> dict[Node, _File]:
        """Higher levels first; within one, those that are locked already, then those used last."""
        nodes = dict.fromkeys([*self._chosen, *self._blocks.youngest_protected(_MOST_BLOCKS_SEEN)])
        chosen: dict[Node, _File] = {}
        room_bytes = self._limit_bytes
        for node in sorted(nodes, key=lambda node: -node.account.level):
            if len(chosen) == self._most_files or room_bytes < PAGE_BYTES:
                break
            if (file := self._if_eligible(node)) is not None and file.page_bytes <= room_bytes:
                chosen[node] = file
                room_bytes -= file.page_bytes
        return chosen

    def _if_eligible(self, node: Node) -> _File | None:
        """A file must be wholly in the protected pool, so that locking it reads nothing from the source."""
        found = self._blocks.wholly_protected(node)
        return None if found is None else _File(node, *found)

    def _apply(self, chosen: dict[Node, _File]) -> bool:
        """Have just these files locked. False if another round is due, to try again or to confirm."""
        unlock = [id(node) for node, file in self._chosen.items() if chosen.get(node) != file]
        lock = [
            (id(node), file.path.decode("latin-1"), node.inode, file.size_bytes)
            for node, file in chosen.items()
            if self._chosen.get(node) != file
        ]
        assert self._holder.stdin
        try:
            self._holder.stdin.write(json.dumps({"unlock": unlock, "lock": lock}).encode() + b"\n")
            self._holder.stdin.flush()
            failed = set(self._receive())
        except (OSError, DirprioError):
            if not self._closed.is_set():
                log.warning("the process that locked pages has ended; the mount goes on without it")
            self._closed.set()
            failed = set(map(id, chosen))
        self._chosen = {node: file for node, file in chosen.items() if id(node) not in failed}
        sizes = [file.page_bytes for file in self._chosen.values()]
        self._locked = {"files": len(sizes), "bytes": sum(sizes)}
        return not lock

    def _receive(self) -> Any:
        assert self._holder.stdout
        if not (line := self._holder.stdout.readline()).endswith(b"\n"):
            raise DirprioError("the process for --lock-pages has ended")
        return json.loads(line)
