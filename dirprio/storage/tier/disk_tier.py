"""The disk tier: a second block cache beneath memory, under the same rules, that outlives the mount.

It holds only copies. Whatever goes wrong with it is counted as a fault and answered from the source.

One lock guards the catalog and is never held during I/O. Only the filler thread writes to the data
file and the index. A block's pages may be reused while it is being read; its checksum catches that.
"""

import contextlib
import errno
import logging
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
from dirprio.source.stamp import CLOCK_TICK_NS, SECOND_NS, Stamp
from dirprio.storage.cache_folder import BLOCKS, CacheFolder
from dirprio.storage.tier import pages as tier_pages
from dirprio.storage.tier.catalog import Catalog, RuleFor, TierFile, owner
from dirprio.storage.tier.index import TierIndex
from dirprio.storage.tier.pages import MAX_PAGES, PAGE_BYTES

log = logging.getLogger(__name__)

DEFAULT_SIZE_BYTES = 4 << 30
QUEUE_BYTES = 8 << 20
BATCH_BYTES = 1 << 20
GATHER_SECONDS = 0.1
# Misses wait out a hiccup of the cache disk, not a slow one: this long at once, and this share of the time.
PATIENCE_SECONDS, PATIENCE_SHARE = 1.0, 0.1
IDLE_SECONDS = 1.0
RETRY_SECONDS = 5.0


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
        self._work = threading.Condition(self._lock)
        self._progress = threading.Condition(self._lock)
        self._closing = self._busy = self._asleep = False
        self._index_is_behind = False  # a transaction was lost, so the next one must hold everything
        self._paused_until = self._patience_spent_at = 0.0
        self._faults = self._skipped = self._read_bytes = self._written_bytes = 0
        self._last_fault: str | None = None
        try:
            self._descriptor = folder.open(BLOCKS)
        except OSError as error:
            raise DirprioError(f"cannot use {folder.name} as a disk cache: {error.strerror}") from error
        if size_bytes is None:
            usable_bytes = folder.free_bytes() + os.fstat(self._descriptor).st_size
            size_bytes = min(DEFAULT_SIZE_BYTES, usable_bytes // 2)
        self._index = TierIndex(folder, source, block_size_bytes)
        try:
            self._catalog = self._load(min(size_bytes, (MAX_PAGES - 1) * PAGE_BYTES), policy, upgrade)
        except DirprioError:
            self._index.close()
            os.close(self._descriptor)
            raise
        self._filler = threading.Thread(target=self._fill, name="disk-tier", daemon=True)
        self._filler.start()

    def _load(self, size_bytes: int, policy: str, upgrade: Callable[[bytes, bytes], bytes]) -> Catalog:
        catalog = Catalog(size_bytes, policy)
        try:
            if self._index.open():
                self._index.upgrade(upgrade, self._descriptor)
                catalog.load(self._index.files(), self._index.blocks(), self._rule_for)
            else:
                self._index.start_anew()
        except (sqlite3.Error, OSError, ValueError, TypeError) as error:
            self._fault(f"the index is unusable and starts anew: {error}")
            catalog, self._index_is_behind = Catalog(size_bytes, policy), True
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
            self._wake()

    def forget(self, identity: bytes) -> None:
        with self._lock:
            if file := self._catalog.files.get(identity):
                self._catalog.drop_file(file)
                self._wake()

    def forget_below(self, directory_path: bytes) -> None:
        with self._lock:
            for file in self._catalog.below(directory_path):
                self._catalog.drop_file(file)
            self._wake()

    def moved(self, *moves: tuple[bytes, bytes]) -> None:
        """Directories were renamed at one moment, each from the first path to the second."""
        with self._lock:
            below = [
                (file, new + file.path[len(old) :]) for old, new in moves for file in self._catalog.below(old)
            ]
            for file, path in below:
                self._catalog.place(file, path, self._rule_for(path))
            self._wake()

    def place(self, identity: bytes, path: bytes, rule: Rule | None) -> None:
        """A file was renamed."""
        with self._lock:
            if file := self._catalog.files.get(identity):
                self._catalog.place(file, path, rule)
                self._wake()

    def note_rules_changed(self) -> None:
        """Never blocks. The rules are applied before anything more can be evicted."""
        self._rules_changed = True

    def flush(self, timeout_seconds: float = 30.0) -> None:
        """Wait until what has been admitted would survive the death of this process."""
        with self._lock:
            self._work.notify()
            self._progress.wait_for(lambda: not (self._busy or self._has_work()), timeout_seconds)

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
                "written_bytes": self._written_bytes,
                "queued_bytes": catalog.queued_bytes,
                "skipped_blocks": self._skipped,
                "faults": self._faults,
                "last_fault": self._last_fault,
            }

    def close(self) -> None:
        with self._lock:
            self._follow_rules()
            self._closing = True
            self._work.notify()
        self._filler.join()
        os.close(self._descriptor)

    def _follow_rules(self) -> None:
        if self._rules_changed:
            self._rules_changed = False
            self._catalog.reassign(self._rule_for)
            self._wake()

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
        if fetched and catalog.queued_bytes >= QUEUE_BYTES:
            self._wait_for_room()
        if catalog.queued_bytes >= QUEUE_BYTES or time.monotonic() < self._paused_until:
            self._skipped += len(fetched)
        elif file.epoch == epoch:
            for index, data in fetched.items():
                if len(data) == block_length(index, file.stamp.size_bytes, self._block_size_bytes):
                    catalog.admit(file, index, data)
        file.readers -= 1
        catalog.prune(file)
        self._wake()

    def _wait_for_room(self) -> None:
        began = time.monotonic()
        since = max(self._patience_spent_at, began - PATIENCE_SECONDS / PATIENCE_SHARE)
        allowed_seconds = (began - since) * PATIENCE_SHARE
        self._progress.wait_for(lambda: self._catalog.queued_bytes < QUEUE_BYTES, allowed_seconds)
        self._patience_spent_at = since + (time.monotonic() - began) / PATIENCE_SHARE

    def _read_block(self, block: Block) -> bytes | None:
        try:
            data = tier_pages.read_block(self._descriptor, owner(block).identity, block.index, block.data)
        except OSError as error:
            with self._lock:
                if self._catalog.holds(block):
                    self._catalog.drop(block)
                    self._fault(f"reading: {error.strerror}")
            return None
        with self._lock:
            self._catalog.note_block(block)
            self._read_bytes += len(data)
        return data

    def _fault(self, message: str) -> None:
        self._faults += 1
        if message != self._last_fault:
            log.warning("disk tier: %s", message)
        self._last_fault = message

    def _has_work(self) -> bool:
        catalog = self._catalog
        return bool(catalog.queue or catalog.unsaved)

    def _wake(self) -> None:
        if self._asleep or self._catalog.queued_bytes >= BATCH_BYTES:
            self._asleep = False
            self._work.notify()

    def _fill(self) -> None:
        saved_at = time.monotonic()
        while self._wait_for_work():
            self._write_queue()
            if self._catalog.queued_bytes < BATCH_BYTES or time.monotonic() > saved_at + IDLE_SECONDS:
                self._save()
                saved_at = time.monotonic()
        self._paused_until = 0.0
        self._write_queue()
        self._sync()
        self._save()
        if self._catalog.unsaved:  # stamps of the last few milliseconds
            time.sleep(CLOCK_TICK_NS / SECOND_NS)
            self._save()
        self._index.close()

    def _wait_for_work(self) -> bool:
        """Wait for a batch, syncing when a lull begins. False at the end."""
        for timeout_seconds in (IDLE_SECONDS, None):
            with self._lock:
                self._busy = False
                self._progress.notify_all()
                while not (self._closing or self._has_work()):
                    self._asleep = True
                    if not self._work.wait(timeout_seconds):
                        break
                else:
                    self._asleep, self._busy = False, True
                    if not self._closing and self._catalog.queued_bytes < BATCH_BYTES:
                        self._work.wait(GATHER_SECONDS)
                    return not self._closing
            self._sync()
        raise AssertionError("a wait without a timeout timed out")

    def _write_queue(self) -> None:
        catalog = self._catalog
        with self._lock:
            batch = [
                (block, data, catalog.free.take(block.size_bytes // PAGE_BYTES))
                for block, data in catalog.queue.items()
            ]
        try:
            if not os.fstat(self._descriptor).st_nlink:
                raise OSError(errno.ENOENT, "its folder has vanished")
            tier_pages.write_blocks(self._descriptor, [(data, spans) for _, data, spans in batch])
        except OSError as error:
            with self._lock:
                for block, _, spans in batch:
                    catalog.free.give_back(spans)
                    catalog.drop(block)
                self._pause(f"writing: {error.strerror}")
                self._progress.notify_all()
            return
        locations = [
            tier_pages.locate(owner(block).identity, block.index, data, spans) for block, data, spans in batch
        ]
        with self._lock:
            for (block, data, _), location in zip(batch, locations, strict=True):
                catalog.written(block, location)
                self._written_bytes += len(data)
            self._progress.notify_all()

    def _save(self) -> None:
        with self._lock:
            paused = self._index_is_behind and time.monotonic() < self._paused_until
            anew = self._index_is_behind and not paused
            changes = self._catalog.take_changes(time.time_ns(), everything=anew)
        if paused:
            return
        try:
            if anew:
                self._index.start_anew()
            self._index.commit(changes)
            self._index_is_behind = False
        except (sqlite3.Error, OSError) as error:
            self._index_is_behind = True
            with self._lock:
                self._pause(f"saving the index: {error}")

    def _sync(self) -> None:
        """Make the blocks durable, and leave no further copy of them in the kernel's page cache."""
        try:
            os.fdatasync(self._descriptor)
            os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        except OSError as error:
            with self._lock:
                self._pause(f"writing: {error.strerror}")

    def _pause(self, message: str) -> None:
        self._fault(message)
        self._paused_until = time.monotonic() + RETRY_SECONDS
