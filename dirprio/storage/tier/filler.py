"""The thread that writes admitted blocks to the disk tier's data file, and keeps its index up to date."""

import errno
import logging
import os
import sqlite3
import threading
import time

from dirprio.source.stamp import CLOCK_TICK_NS, SECOND_NS
from dirprio.storage.tier import pages as tier_pages
from dirprio.storage.tier.catalog import Catalog, owner
from dirprio.storage.tier.index import TierIndex
from dirprio.storage.tier.pages import PAGE_BYTES

log = logging.getLogger(__name__)

QUEUE_BYTES = 8 << 20
BATCH_BYTES = 1 << 20
GATHER_SECONDS = 0.1
# Misses wait out a hiccup of the cache disk, not a slow one: this long at once, and this share of the time.
PATIENCE_SECONDS, PATIENCE_SHARE = 1.0, 0.1
IDLE_SECONDS = 1.0
RETRY_SECONDS = 5.0


class Faults:
    """What has gone wrong with the tier. A message that repeats is logged once."""

    def __init__(self) -> None:
        self.count = 0
        self.last: str | None = None

    def note(self, message: str) -> None:
        self.count += 1
        if message != self.last:
            log.warning("disk tier: %s", message)
        self.last = message


class Filler:
    """`lock` guards the catalog, the faults and the fields here. Callers hold it, except for `join`."""

    def __init__(
        self, catalog: Catalog, index: TierIndex, descriptor: int, lock: threading.Lock, faults: Faults
    ) -> None:
        self.written_bytes = 0
        self._catalog = catalog
        self._index = index
        self._descriptor = descriptor
        self._faults = faults
        self._lock = lock
        self._work = threading.Condition(lock)
        self._progress = threading.Condition(lock)
        self._closing = self._busy = self._asleep = False
        # The index was unusable or has lost a transaction, so the next one must hold everything.
        self._index_is_behind = faults.count > 0
        self._paused_until = self._patience_spent_at = 0.0
        self._thread = threading.Thread(target=self._fill, name="disk-tier", daemon=True)
        self._thread.start()

    def has_room(self) -> bool:
        """Whether more blocks may be queued. It may let go of the lock, to wait briefly for the disk."""
        if self._catalog.queued_bytes >= QUEUE_BYTES:
            self._wait_for_room()
        return self._catalog.queued_bytes < QUEUE_BYTES and time.monotonic() >= self._paused_until

    def wake(self) -> None:
        if self._asleep or self._catalog.queued_bytes >= BATCH_BYTES:
            self._asleep = False
            self._work.notify()

    def flush(self, timeout_seconds: float) -> None:
        self._work.notify()
        self._progress.wait_for(lambda: not (self._busy or self._has_work()), timeout_seconds)

    def finish(self) -> None:
        """Have the thread write what is queued, close the index and end."""
        self._closing = True
        self._work.notify()

    def join(self) -> None:
        self._thread.join()

    def _wait_for_room(self) -> None:
        began = time.monotonic()
        since = max(self._patience_spent_at, began - PATIENCE_SECONDS / PATIENCE_SHARE)
        allowed_seconds = (began - since) * PATIENCE_SHARE
        self._progress.wait_for(lambda: self._catalog.queued_bytes < QUEUE_BYTES, allowed_seconds)
        self._patience_spent_at = since + (time.monotonic() - began) / PATIENCE_SHARE

    def _has_work(self) -> bool:
        catalog = self._catalog
        return bool(catalog.queue or catalog.unsaved)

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
                self.written_bytes += len(data)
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
        self._faults.note(message)
        self._paused_until = time.monotonic() + RETRY_SECONDS
