"""The disk tier: a second block cache beneath memory, under the same rules, that outlives the mount.

It holds only copies. Whatever goes wrong with it is counted as a fault and answered from the source.

One lock guards the catalog and is never held during I/O. Only the filler thread writes to the data
file and the index. A block's pages may be reused while it is being read; its checksum catches that.
"""

import contextlib
import os
import sqlite3
import threading
import time
from collections.abc import Callable
from typing import Any

from dirprio.cache.blocks import block_length, runs
from dirprio.cache.pools import Block
from dirprio.cache.rules import Rule
from dirprio.errors import DirprioError
from dirprio.source.stamp import Stamp
from dirprio.storage.cache_folder import BLOCKS, CacheFolder
from dirprio.storage.tier import pages as tier_pages
from dirprio.storage.tier.catalog import Catalog, RuleFor, TierFile, owner
from dirprio.storage.tier.filler import Faults, Filler
from dirprio.storage.tier.index import TierIndex
from dirprio.storage.tier.pages import MAX_PAGES, PAGE_BYTES

DEFAULT_SIZE_BYTES = 4 << 30


class DiskTier:
    def __init__(
        self,
        folder: CacheFolder,
        source: str,
        size_bytes: int | None,
        block_size_bytes: int,
        policy: str,
        rule_for: RuleFor,
        upgrade: Callable[[bytes, bytes], bytes] = lambda identity, path: identity,
    ) -> None:
        self._block_size_bytes = block_size_bytes
        self._rule_for = rule_for
        self._rules_changed = False
        self._lock = threading.Lock()
        self._faults = Faults()
        self._skipped = self._read_bytes = 0
        try:
            self._descriptor = folder.open(BLOCKS)
        except OSError as error:
            raise DirprioError(f"cannot use {folder.name} as a disk cache: {error.strerror}") from error
        if size_bytes is None:
            usable_bytes = folder.free_bytes() + os.fstat(self._descriptor).st_size
            size_bytes = min(DEFAULT_SIZE_BYTES, usable_bytes // 2)
        index = TierIndex(folder, source, block_size_bytes)
        try:
            self._catalog = self._load(index, min(size_bytes, (MAX_PAGES - 1) * PAGE_BYTES), policy, upgrade)
        except DirprioError:
            index.close()
            os.close(self._descriptor)
            raise
        self._filler = Filler(self._catalog, index, self._descriptor, self._lock, self._faults)

    def _load(
        self, index: TierIndex, size_bytes: int, policy: str, upgrade: Callable[[bytes, bytes], bytes]
    ) -> Catalog:
        catalog = Catalog(size_bytes, policy)
        try:
            if index.open():
                index.upgrade(upgrade, self._descriptor)
                catalog.load(index.files(), index.blocks(), self._rule_for)
            else:
                index.start_anew()
        except (sqlite3.Error, OSError, ValueError, TypeError) as error:
            self._faults.note(f"the index is unusable and starts anew: {error}")
            catalog = Catalog(size_bytes, policy)
        with contextlib.suppress(OSError):
            if os.fstat(self._descriptor).st_size > catalog.free.end * PAGE_BYTES:
                os.ftruncate(self._descriptor, catalog.free.end * PAGE_BYTES)
        return catalog

    def read(
        self,
        identity: bytes,
        stamp: Stamp,
        path: bytes,
        rule: Rule | None,
        indexes: range,
        fetch: Callable[[range], list[bytes]],
        counted: bool = True,
    ) -> list[bytes]:
        """A file's blocks, from the tier or else through `fetch`, which gives one item for each index.

        `stamp` is what the source last said of the file. `identity` must outlast a reboot.
        """
        with self._lock:
            file = self._enter(identity, stamp, path, rule)
            if file is not None:
                epoch = file.epoch
                get = self._catalog.cache.get if counted else self._catalog.cache.renew
                held = [block for index in indexes if (block := get(file, index))]
                found = {block.index: self._catalog.queue[block] for block in held if block.data is None}
        if file is None:
            return fetch(indexes)
        fetched: dict[int, bytes] = {}
        try:
            for block in held:
                if block.index not in found and (data := self._read_block(block)) is not None:
                    found[block.index] = data
            for run in runs(index for index in indexes if index not in found):
                fetched.update(zip(run, fetch(run), strict=True))
        finally:
            with self._lock:
                self._leave(file, epoch, fetched)
        found |= fetched
        return [found[index] for index in indexes]

    def peek(self, identity: bytes, stamp: Stamp, indexes: range) -> list[bytes] | None:
        """A file's blocks if the tier holds them all. They are not made younger, and count as no hits."""
        with self._lock:
            file = self._catalog.files.get(identity)
            held = (file.blocks if file and file.stamp == stamp else None) or {}
            if not all(index in held for index in indexes):
                return None
            blocks = [(held[index], self._catalog.queue.get(held[index])) for index in indexes]
        found = []
        for block, queued in blocks:
            if (data := queued or self._read_block(block, is_use=False)) is None:
                return None
            found.append(data)
        return found

    def missing_until(self, identity: bytes, indexes: range) -> int:
        """The first of these blocks that the tier holds, or the end of the range."""
        with self._lock:
            file = self._catalog.files.get(identity)
            blocks = (file and file.blocks) or ()
            return next((index for index in indexes if index in blocks), indexes.stop)

    def room_for(
        self, identity: bytes, stamp: Stamp, rule: Rule | None, indexes: range
    ) -> tuple[int, int, int]:
        """The space that some blocks take, that of the missing ones, and the room that their rule has.

        That is what it may take from lower levels; without a rule, all of the normal pool.
        """
        with self._lock:
            self._follow_rules()
            cache, file = self._catalog.cache, self._catalog.files.get(identity)
            held = (file.blocks if file and file.stamp == stamp else None) or ()
            lengths = {
                index: block_length(index, stamp.size_bytes, self._block_size_bytes) for index in indexes
            }
            spaces = {index: tier_pages.pages_for(length) * PAGE_BYTES for index, length in lengths.items()}
            room_bytes = cache.room_bytes(cache.account(rule)) + (0 if rule else cache.normal.bytes)
            return (
                sum(spaces.values()),
                sum(spaces[index] for index in indexes if index not in held),
                room_bytes,
            )

    def revise(self, identity: bytes, old: Stamp, new: Stamp, changed: range = range(0)) -> None:
        """The mount itself changed a file, in these blocks and perhaps in size. The rest stays good."""
        with self._lock:
            file = self._catalog.files.get(identity)
            if file is None:
                return
            if file.stamp != old:
                self._catalog.drop_file(file)
            else:
                file.previous, file.stamp = old, new
                file.epoch += 1
                self._catalog.note_file(file)
                self._catalog.drop_blocks(file, changed)
                if old.size_bytes != new.size_bytes:
                    last = min(old.size_bytes, new.size_bytes) // self._block_size_bytes
                    self._catalog.drop_blocks(file, range(last, old.size_bytes // self._block_size_bytes + 1))
            self._filler.wake()

    def forget(self, identity: bytes) -> None:
        with self._lock:
            if file := self._catalog.files.get(identity):
                self._catalog.drop_file(file)
                self._filler.wake()

    def forget_below(self, directory_path: bytes) -> None:
        with self._lock:
            for file in self._catalog.below(directory_path):
                self._catalog.drop_file(file)
            self._filler.wake()

    def moved(self, *moves: tuple[bytes, bytes]) -> None:
        """Directories were renamed at one moment, each from the first path to the second."""
        with self._lock:
            below = [
                (file, new + file.path[len(old) :]) for old, new in moves for file in self._catalog.below(old)
            ]
            for file, path in below:
                self._catalog.place(file, path, self._rule_for(path))
            self._filler.wake()

    def place(self, identity: bytes, path: bytes, rule: Rule | None) -> None:
        """A file was renamed."""
        with self._lock:
            if file := self._catalog.files.get(identity):
                self._catalog.place(file, path, rule)
                self._filler.wake()

    def note_rules_changed(self) -> None:
        """Never blocks. The rules are applied before anything more can be evicted."""
        self._rules_changed = True

    def flush(self, timeout_seconds: float = 30.0) -> None:
        """Wait until what has been admitted would survive the death of this process."""
        with self._lock:
            self._filler.flush(timeout_seconds)

    def status(self) -> dict[str, Any]:
        with self._lock:
            self._follow_rules()
            catalog = self._catalog
            pools = catalog.cache.pool_totals()
            return {
                "size_bytes": catalog.cache.size_bytes,
                **{
                    counter: sum(pool[counter] for pool in pools.values())
                    for counter in ("bytes", "hits", "misses", "evictions")
                },
                "protected_bytes": pools["protected"]["bytes"],
                "files": len(catalog.files),
                "read_bytes": self._read_bytes,
                "written_bytes": self._filler.written_bytes,
                "queued_bytes": catalog.queued_bytes,
                "skipped_blocks": self._skipped,
                "faults": self._faults.count,
                "last_fault": self._faults.last,
            }

    def close(self) -> None:
        with self._lock:
            self._follow_rules()
            self._filler.finish()
        self._filler.join()
        os.close(self._descriptor)

    def _follow_rules(self) -> None:
        if self._rules_changed:
            self._rules_changed = False
            self._catalog.reassign(self._rule_for)
            self._filler.wake()

    def _enter(self, identity: bytes, stamp: Stamp, path: bytes, rule: Rule | None) -> TierFile | None:
        """Check a file against the source and keep it listed during a read. None: go past the tier."""
        self._follow_rules()
        catalog = self._catalog
        file = catalog.files.get(identity)
        if file is not None and file.stamp != stamp:
            if stamp == file.previous:
                return None  # this read began before a write of ours ended
            catalog.drop_file(file)
            file = None
        if file is None:
            if (rule is not None and rule.bypass) or not stamp.is_settled(time.time_ns()):
                return None
            file = catalog.add_file(identity, path, stamp)
        file.readers += 1
        catalog.place(file, path, rule)
        return file

    def _leave(self, file: TierFile, epoch: int, fetched: dict[int, bytes]) -> None:
        catalog = self._catalog
        if fetched and not self._filler.has_room():
            self._skipped += len(fetched)
        elif file.epoch == epoch:
            for index, data in fetched.items():
                if len(data) == block_length(index, file.stamp.size_bytes, self._block_size_bytes):
                    catalog.admit(file, index, data)
        file.readers -= 1
        catalog.prune(file)
        self._filler.wake()

    def _read_block(self, block: Block, is_use: bool = True) -> bytes | None:
        try:
            data = tier_pages.read_block(self._descriptor, owner(block).identity, block.index, block.data)
        except OSError as error:
            with self._lock:
                if self._catalog.holds(block):
                    self._catalog.drop(block)
                    self._faults.note(f"reading: {error.strerror}")
            return None
        with self._lock:
            if is_use:
                self._catalog.note_block(block)
            self._read_bytes += len(data)
        return data
