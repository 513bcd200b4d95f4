"""Whole trees at once: how large they are, how much is cached, loading them and dropping them."""

import os
import stat
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

from dirprio.cache.rules import Rule
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.nodes import Directory, Node, join
from dirprio.source.descriptors import Descriptor
from dirprio.source.source import Cost

_WARMING_THREADS = 8
_WARMING_STEP_BYTES = 1 << 20
_PROGRESS_SECONDS = 0.1


@dataclass
class Amount:
    files: int = 0
    bytes: int = 0
    complete: bool = True


@dataclass
class Warmed(Amount):
    total_files: int = 0
    total_bytes: int = 0
    errors: int = 0


def walk(
    fs: Filesystem, path: bytes, enter: Callable[[bytes], bool] = bool
) -> Iterator[tuple[bytes, os.stat_result]]:
    """Everything at and below a path, straight from the source. What cannot be read is passed over."""
    with fs.tree.at(path) as node:
        top = fs.opener.any(node)
    yield path, os.fstat(top.fd)
    pending = [(top, b".", path)] if isinstance(node, Directory) else []
    linked: set[tuple[int, int]] = set()
    while pending:
        above, name, directory_path = pending.pop()
        try:
            directory = Descriptor(os.open(name, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=above.fd))
            with os.scandir(directory.path) as found:
                entries = sorted(found, key=os.DirEntry.inode)  # the order in which a disk has them
        except OSError:
            continue
        for entry in entries:
            try:
                status = os.lstat(entry.name, dir_fd=directory.fd)
            except OSError:
                continue
            entry_path = join(directory_path, entry.name)
            if stat.S_ISDIR(status.st_mode):
                if enter(entry_path):
                    pending.append((directory, entry.name, entry_path))
            elif status.st_nlink > 1:
                if (status.st_dev, status.st_ino) in linked:
                    continue
                linked.add((status.st_dev, status.st_ino))
            yield entry_path, status


def measure(fs: Filesystem, rule: Rule, deadline: float) -> Amount:
    """The files that a rule governs, as far as they can be counted by a time on the monotonic clock."""
    amount = Amount()
    rule_for = fs.rules.rule_for
    for path, status in walk(fs, rule.path, lambda path: rule.recursive and rule_for(path, True) is not None):
        if stat.S_ISREG(status.st_mode) and rule_for(path) is rule:
            amount.files += 1
            amount.bytes += status.st_size
        if time.monotonic() > deadline:
            amount.complete = False
            break
    return amount


def size_of(fs: Filesystem, path: bytes) -> Amount:
    sizes = [status.st_size for _, status in walk(fs, path) if stat.S_ISREG(status.st_mode)]
    return Amount(len(sizes), sum(sizes))


def resident(fs: Filesystem, node: Node) -> Amount:
    return Amount(*fs.blocks.resident(node))


def evict(fs: Filesystem, node: Node) -> Amount:
    amount = resident(fs, node)
    fs.table.evict(node)
    return amount


class Warming:
    """Loads trees in parallel. It pushes out only what ranks lower, and leaves out what would not fit."""

    def __init__(self, fs: Filesystem, block_size_bytes: int) -> None:
        self._fs = fs
        self._block_size_bytes = block_size_bytes
        self._lock = threading.Lock()  # guards the three below
        self._result = Warmed()
        self._promised_bytes = 0  # being read now
        self._normal_bytes = 0  # warmed into the normal pool, where it must not push itself out
        self._cancelled = threading.Event()

    def run(self, paths: Iterable[bytes], progress: Callable[[Warmed], None]) -> Warmed:
        result, rules = self._result, self._fs.rules
        work: dict[bytes, None] = {}
        for top in paths:
            for path, status in walk(self._fs, top):
                rule = rules.rule_for(path, stat.S_ISDIR(status.st_mode))
                if path in work or (rule.bypass if rule else self._is_left_out(top, path)):
                    continue
                work[path] = None
                if stat.S_ISREG(status.st_mode):
                    result.total_files += 1
                    result.total_bytes += status.st_size
        queue = iter(work)
        with ThreadPoolExecutor(_WARMING_THREADS, "warm") as threads:
            try:
                workers = [threads.submit(self._work, queue) for _ in range(_WARMING_THREADS)]
                while wait(workers, _PROGRESS_SECONDS).not_done:
                    progress(result)
                for worker in workers:
                    worker.result()
            finally:
                self._cancelled.set()
        return result

    def _is_left_out(self, top: bytes, path: bytes) -> bool:
        """Warming a rule's directory means what the rule covers."""
        return path != top and self._fs.rules.rule_for(top, True) is not None

    def _work(self, queue: Iterator[bytes]) -> None:
        tree = self._fs.tree
        for path in queue:
            if self._cancelled.is_set():
                return
            try:
                with tree.at(path) as node:
                    if isinstance(node, Directory):
                        tree.entries(node, 0, 0)
                    elif stat.S_ISLNK(node.mode):
                        tree.readlink(node)
                    elif node.is_file:
                        self._load(node)
            except OSError:
                with self._lock:
                    self._result.errors += 1

    def _load(self, node: Node) -> None:
        size_bytes = node.size_bytes
        step = max(self._block_size_bytes, min(_WARMING_STEP_BYTES, self._fs.blocks.size_bytes // 64))
        step -= step % self._block_size_bytes
        for offset in range(0, size_bytes, step):
            length = min(step, size_bytes - offset)
            promised_bytes = None if self._cancelled.is_set() else self._promise(node, offset, length)
            if promised_bytes is None:
                self._result.complete = False
                return
            try:
                self._fs.reader.read(node, offset, length, Cost())
            finally:
                with self._lock:
                    self._promised_bytes -= promised_bytes
            with self._lock:
                self._result.bytes += length
        with self._lock:
            self._result.files += 1

    def _promise(self, node: Node, offset: int, length: int) -> int | None:
        """Set room aside for a range, if there is any."""
        with self._lock:
            account = node.account
            needed_bytes, room_bytes = self._fs.blocks.room_for(node, offset, length)
            if account.rule is None:
                fits = length <= room_bytes + account.bytes - self._normal_bytes
                self._normal_bytes += length if fits else 0
                return 0 if fits else None
            if needed_bytes and needed_bytes > room_bytes - self._promised_bytes:
                return None
            self._promised_bytes += needed_bytes
            return needed_bytes
