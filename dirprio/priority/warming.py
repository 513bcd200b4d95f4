"""Loading files and trees ahead of their use, into memory and onto the disk tier."""

import contextlib
import errno
import stat
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from dirprio.cache.blocks import block_span
from dirprio.fs.ahead.bulk import is_worth_listing
from dirprio.fs.ahead.workers import MAX_DEPTH, Urgency, Workers
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.priority.residency import Amount, map_for, walk
from dirprio.source.volumes import Volume

_STEP_BYTES = 1 << 20
_REMOTE_STEP_BYTES = 256 << 10  # four times as many of these are in flight
_PROGRESS_SECONDS = 0.1


@dataclass
class Warmed(Amount):
    total_files: int = 0
    total_bytes: int = 0
    errors: int = 0


@dataclass(eq=False, slots=True)
class _Item:
    """A file, directory or symlink to load."""

    path: bytes
    size_bytes: int
    parts_left: int = 1
    is_whole: bool = True
    has_failed: bool = False


_Part = tuple[_Item, int, int | None]  # with an offset and an end; None is the file's


class _Room:
    """What one warming may put into one cache: it pushes out only what ranks lower. Not thread-safe."""

    def __init__(self) -> None:
        self.promised_bytes = 0  # being read now
        self._normal_bytes = 0  # warmed into the normal pool, where it must not push itself out

    def promise(self, is_normal: bool, whole_bytes: int, missing_bytes: int, room_bytes: int) -> int | None:
        """Set room aside for a range, if there is any, and return how much to give back afterwards."""
        if is_normal:
            if whole_bytes > room_bytes - self._normal_bytes:
                return None
            self._normal_bytes += whole_bytes
            return 0
        if missing_bytes and missing_bytes > room_bytes - self.promised_bytes:
            return None
        self.promised_bytes += missing_bytes
        return missing_bytes


def find(fs: Filesystem, paths: list[bytes]) -> tuple[list[bytes], list[bytes], list[bytes]]:
    """Look many paths up at once. Returns those that exist, that do not, and that lead through a symlink."""
    each = map_for(fs, fs.tree.root)

    def is_known(directory: Directory) -> bool:
        return directory.is_trusted_for_good and directory.listing is not None

    def list_directory(wanted: tuple[bytes, int]) -> None:
        with contextlib.suppress(OSError), fs.tree.at(wanted[0]) as node:
            if isinstance(node, Directory) and is_worth_listing(node, wanted[1]) and not is_known(node):
                fs.tree.prime_attributes(node)

    def mode_at(path: bytes) -> int:
        """Of the first symlink on the way, if there is one; 0 if the path leads nowhere."""
        try:
            with fs.tree.at(path) as node:
                return node.mode
        except OSError as error:
            above = mode_at(path.rpartition(b"/")[0]) if error.errno == errno.ENOTDIR and path else 0
            return above if stat.S_ISLNK(above) else 0

    if fs.tree.root.volume.remote:
        each(list_directory, list(Counter(path.rpartition(b"/")[0] for path in paths).items()))
    found: list[bytes] = []
    missing: list[bytes] = []
    linked: list[bytes] = []
    for path, mode in zip(paths, each(mode_at, paths), strict=True):
        (linked if stat.S_ISLNK(mode) else found if mode else missing).append(path)
    return found, missing, linked


class Warming:
    """Loads trees in parallel, and leaves out what would not fit. It counts as no use of the cache."""

    def __init__(self, fs: Filesystem) -> None:
        self._fs = fs
        self._changed = threading.Condition()  # guards everything below, and the items
        self._result = Warmed()
        self._memory, self._disk = _Room(), _Room()
        self._feeders = 0
        self._is_cancelled = False

    def run(self, paths: Iterable[bytes], progress: Callable[[Warmed], None]) -> Warmed:
        try:
            for volume, items in self._survey(list(paths)).items():
                workers, parts = self._fs.ahead.link(volume).workers, self._parts(items, volume.remote)
                for _ in range(MAX_DEPTH):
                    with self._changed:
                        self._feeders += 1
                    workers.submit(Urgency.WARM, partial(self._feed, workers, parts))
            while not self._wait():
                progress(self._result)
        finally:
            self._is_cancelled = True
        return self._result

    def _wait(self) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._feeders, _PROGRESS_SECONDS)

    def _survey(self, tops: list[bytes]) -> dict[Volume, list[_Item]]:
        """What there is to load."""
        rules, result = self._fs.rules, self._result
        by_device: dict[int, list[_Item]] = {}
        seen = set()
        for top, path, status in walk(self._fs, tops):
            rule = rules.rule_for(path, stat.S_ISDIR(status.st_mode))
            # Warming a rule's directory means what the rule covers.
            is_left_out = rule.bypass if rule else path != top and rules.rule_for(top, True) is not None
            if path in seen or is_left_out:
                continue
            seen.add(path)
            size_bytes = status.st_size if stat.S_ISREG(status.st_mode) else 0
            by_device.setdefault(status.st_dev, []).append(_Item(path, size_bytes))
            result.total_files += stat.S_ISREG(status.st_mode)
            result.total_bytes += size_bytes
        by_volume: dict[Volume, list[_Item]] = {}
        for items in by_device.values():
            volume = self._fs.tree.root.volume
            with contextlib.suppress(OSError), self._fs.tree.at(items[0].path) as node:
                volume = node.volume
            by_volume.setdefault(volume, []).extend(items)
        return by_volume

    def _parts(self, items: list[_Item], remote: bool) -> Iterator[_Part]:
        """A disk reads a file best from start to end, and a link in many parts at once."""
        step = self._step_bytes(remote)
        for item in items:
            starts = range(0, max(1, item.size_bytes), step) if remote else range(1)
            item.parts_left = len(starts)
            for start in starts:
                yield item, start, None if start == starts[-1] else start + step

    def _step_bytes(self, remote: bool) -> int:
        blocks = self._fs.blocks
        step = min(_REMOTE_STEP_BYTES if remote else _STEP_BYTES, blocks.size_bytes // 64)
        return max(1, step // blocks.block_size_bytes) * blocks.block_size_bytes

    def _feed(self, workers: Workers, parts: Iterator[_Part]) -> None:
        """Load one part, and queue up again, behind any more urgent job."""
        with self._changed:
            part = None if self._is_cancelled else next(parts, None)
            if part is None:
                self._feeders -= 1
                self._changed.notify()
                return
        try:
            self._load(*part)
        finally:
            workers.submit(Urgency.WARM, partial(self._feed, workers, parts))

    def _load(self, item: _Item, start: int, end: int | None) -> None:
        tree, result = self._fs.tree, self._result
        is_file = is_whole = False
        has_failed = True
        try:
            with tree.at(item.path) as node:
                self._fs.coherence.revalidate(node)
                if isinstance(node, Directory):
                    tree.entries(node, 0, 0)
                elif stat.S_ISLNK(node.mode):
                    tree.readlink(node)
                if node.is_trusted_for_good:  # the kernel asks for ACLs, and that too must need no source
                    self._fs.xattrs.names(node, 0)
                is_file = node.is_file
                is_whole = not is_file or self._load_range(node, start, end)
            has_failed = False
        finally:
            with self._changed:
                result.errors += has_failed and not item.has_failed
                result.complete &= is_whole or has_failed
                item.has_failed |= has_failed
                item.is_whole &= is_whole
                item.parts_left -= 1
                result.files += is_file and item.is_whole and not item.parts_left

    def _load_range(self, node: Node, start: int, end: int | None) -> bool:
        """False if it does not all fit."""
        end, step = min(node.size_bytes, end or node.size_bytes), self._step_bytes(node.volume.remote)
        for offset in range(start, end, step):
            length = min(step, end - offset)
            if self._is_cancelled or not self._load_step(node, offset, length):
                return False
            with self._changed:
                self._result.bytes += length
        return True

    def _load_step(self, node: Node, offset: int, length: int) -> bool:
        fs, is_normal = self._fs, node.account.rule is None
        span = block_span(offset, length, fs.blocks.block_size_bytes)
        with self._changed:
            missing_bytes, room_bytes = fs.blocks.room_for(node, offset, length)
            room_bytes += node.account.bytes if is_normal else 0
            in_memory = self._memory.promise(is_normal, length, missing_bytes, room_bytes)
            on_disk = None
            if fs.tier_coherence is not None:
                on_disk = self._disk.promise(is_normal, *fs.tier_coherence.room_for(node, span))
        try:
            if in_memory is not None:
                fs.reader.warm(node, offset, length, in_memory=True)
                return True
            return on_disk is not None and self._load_onto_tier(node, offset, length, span)
        finally:
            with self._changed:
                self._memory.promised_bytes -= in_memory or 0
                self._disk.promised_bytes -= on_disk or 0

    def _load_onto_tier(self, node: Node, offset: int, length: int, span: range) -> bool:
        """The tier turns blocks away while its disk is behind, so there is a second try."""
        fs = self._fs
        assert fs.tier is not None and fs.tier_coherence is not None
        for is_retry in (False, True):
            if fs.tier_coherence.holds(node, span):
                return True
            if is_retry:
                fs.tier.flush()
            fs.reader.warm(node, offset, length, in_memory=False)
        return fs.tier_coherence.holds(node, span)
