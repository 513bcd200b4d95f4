"""Runs a trace through the mount's cache code, making the calls that the mount would make."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dirprio.analysis.simulation.associativity import FullyAssociative, SetAssociative, TracedFile
from dirprio.analysis.simulation.design import Design
from dirprio.analysis.simulation.device_counters import DeviceCounters
from dirprio.analysis.simulation.disk_tier import DiskTier
from dirprio.analysis.simulation.optimal import NextUses, Optimal
from dirprio.analysis.traces.events import (
    DELETE,
    FSYNC,
    READ,
    UNBOUNDED_BYTES,
    WRITE,
    Batch,
    BlockNumbers,
    Event,
    as_events,
)
from dirprio.cache.blocks import block_length, block_span, pieces, runs
from dirprio.cache.pools import MOUNT_OVERHEAD, Block, BlockCache
from dirprio.cache.replay import replay
from dirprio.cache.rules import PriorityTable


@dataclass(slots=True)
class Counts:
    """References to blocks. As in a mount, `hits` and `misses` are those of reads."""

    hits: int = 0
    misses: int = 0
    write_hits: int = 0
    write_misses: int = 0


class Simulator:
    """A write-through cache. `next_uses` is needed for the optimal policy alone."""

    def __init__(self, design: Design, next_uses: NextUses | None = None) -> None:
        self.design = design
        self.counts = Counts()
        self.source = DeviceCounters()
        self.disk = DiskTier(design) if design.disk_size_bytes else None
        self.matched_rules: set[bytes] = set()
        self.on_fetch: Callable[[Event, int], None] | None = None  # (the cause, the bytes) of a source read
        self._block_bytes = design.block_size_bytes
        self._next_uses = next_uses
        self._position = 0
        self._files: dict[str, TracedFile] = {}
        self._table = PriorityTable()
        for rule in design.rules:
            self._table.add(rule)
        self._cache = self._new_cache(design.size_bytes)
        self._memory: FullyAssociative | SetAssociative = FullyAssociative(self._cache)
        if design.ways:
            set_bytes = design.ways * design.block_size_bytes
            self._memory = SetAssociative(design.size_bytes // set_bytes, lambda: self._new_cache(set_bytes))
        self._is_plain = design == Design(design.size_bytes, design.block_size_bytes, design.policy)

    def feed(self, batch: Batch) -> None:
        if isinstance(batch, BlockNumbers) and self._is_plain and not self._next_uses:
            self._replay(batch)
            return
        files = self._files
        for event in as_events(batch, self._block_bytes):
            self._position += 1
            file = files.get(event.file)
            if file is None or file.path != event.path:
                file = self._file(event.file, event.path)
            if event.op == READ:
                self._read(file, event)
            else:
                self._change(file, event)

    def finish(self) -> None:
        """The trace has ended."""

    def _replay(self, numbers: BlockNumbers) -> None:
        missed = replay(self._cache, self._file("", ""), numbers, self._block_bytes)
        self.counts.hits += len(numbers) - len(missed)
        self.counts.misses += len(missed)
        self.source.read_blocks(missed, self._block_bytes)

    def _new_cache(self, size_bytes: int) -> BlockCache:
        overhead = MOUNT_OVERHEAD if self.design.charges_bookkeeping and not self.design.ways else None
        if (next_uses := self._next_uses) is None:
            return BlockCache(size_bytes, self.design.policy, overhead, self._eviction_handler())

        def next_read(block: Block) -> float:
            return next_uses.next_read(block.data.key, block.index, self._position)

        return BlockCache(size_bytes, lambda: Optimal(next_read), overhead, self._eviction_handler())

    def _eviction_handler(self) -> Callable[[Block], None] | None:
        return None

    def _file(self, key: str, path: str) -> TracedFile:
        """Find or make a file, and put it under the rule for the path that it now has."""
        if (file := self._files.get(key)) is None:
            file = self._files[key] = TracedFile(self._cache, key)
        file.path = path
        if path and self.design.rules:
            file.rule = self._table.rule_for(os.fsencode(os.path.normpath(path)))
            self._memory.assign(file, file.rule)
            if file.rule:
                self.matched_rules.add(file.rule.path)
        return file

    def _read(self, file: TracedFile, event: Event) -> None:
        size_bytes = event.file_size_bytes
        if size_bytes != file.size_bytes:
            if UNBOUNDED_BYTES not in (size_bytes, file.size_bytes):  # it changed behind the mount's back
                self._discard(file, 0)
            file.size_bytes = size_bytes
        offset = event.offset
        end = min(offset + event.length, size_bytes)
        if end <= offset:
            return
        indexes = range(offset // self._block_bytes, (end - 1) // self._block_bytes + 1)
        missing = self._missing(file, indexes, offset, end)
        self.counts.hits += len(indexes) - len(missing)
        if missing:
            self.counts.misses += len(missing)
            if self.design.staging_bytes:
                missing += self._staged(file, missing)
            self._fetch(file, missing, event)
            self._admit_all(file, missing)

    def _missing(self, file: TracedFile, indexes: range, offset: int, end: int) -> list[int]:
        return self._memory.get_all(file, indexes)

    def _staged(self, file: TracedFile, missing: list[int]) -> list[int]:
        """The blocks that lengthen the last run of missing ones, up to a resident block or the end."""
        run = list(runs(missing))[-1]
        end = min(run.start * self._block_bytes + self.design.staging_bytes, file.size_bytes)
        staged = []
        for index in range(run.stop, -(-end // self._block_bytes)):
            if self._memory.peek(file, index):
                break
            staged.append(index)
        return staged

    def _fetch(self, file: TracedFile, indexes: Sequence[int], cause: Event) -> None:
        """Bring blocks in from the disk tier, or from the source with one read for each run."""
        if disk := self.disk:
            indexes = [index for index in indexes if not disk.read(file, index)]
            for index in indexes:
                disk.keep(file, index, self._length(file, index))
        is_one_run = indexes and indexes[-1] - indexes[0] == len(indexes) - 1
        for run in [range(indexes[0], indexes[-1] + 1)] if is_one_run else runs(indexes):
            offset = run.start * self._block_bytes
            length = min(run.stop * self._block_bytes, file.size_bytes) - offset
            self.source.transfer(False, file.key, file.path, offset, length)
            if self.on_fetch:
                self.on_fetch(cause, length)

    def _admit(self, file: TracedFile, index: int) -> Block | None:
        return self._memory.put(file, index, self._length(file, index), file)

    def _admit_all(self, file: TracedFile, indexes: list[int]) -> None:
        if len(indexes) > 1:  # only the last can be short
            self._memory.put_all(file, indexes[:-1], self._block_bytes, file)
        self._admit(file, indexes[-1])

    def _length(self, file: TracedFile, index: int) -> int:
        if file.size_bytes == UNBOUNDED_BYTES:
            return self._block_bytes
        return block_length(index, file.size_bytes, self._block_bytes)

    def _change(self, file: TracedFile, event: Event) -> None:
        if event.op == FSYNC:
            self._sync(file)
        elif event.op == DELETE:
            self._discard(file, 0)
            del self._files[file.key]
        elif event.op != WRITE:
            kept_bytes = min(file.size_bytes, event.file_size_bytes)
            self._discard(file, -(-kept_bytes // self._block_bytes))
            file.size_bytes = event.file_size_bytes
            self._fit_tail(file, kept_bytes)
        elif event.length:
            old_size_bytes = file.size_bytes
            file.size_bytes = max(event.file_size_bytes, event.offset + event.length)
            if old_size_bytes == UNBOUNDED_BYTES and file.size_bytes == event.offset + event.length:
                old_size_bytes = event.offset  # a file that is first seen being written at its end is growing
            if old_size_bytes < event.offset:
                self._fit_tail(file, old_size_bytes)
            self._write(file, event, old_size_bytes)
            if self.disk:
                self.disk.forget(file, block_span(event.offset, event.length, self._block_bytes))

    def _fit_tail(self, file: TracedFile, kept_bytes: int) -> None:
        """After a change of size, the block in which the old contents end is cut or filled out."""
        index = kept_bytes // self._block_bytes
        if (block := self._memory.peek(file, index)) and block.size_bytes != self._length(file, index):
            self._memory.put(file, index, self._length(file, index), file)
        if self.disk:
            self.disk.discard_file(file, index)

    def _write(self, file: TracedFile, event: Event, old_size_bytes: int) -> None:
        self.source.transfer(True, file.key, file.path, event.offset, event.length)
        for index, start, end in pieces(event.offset, event.length, self._block_bytes):
            if self._count_write(file, index) or end - start == self._length(file, index):
                self._admit(file, index)

    def _count_write(self, file: TracedFile, index: int) -> bool:
        is_resident = self._memory.peek(file, index) is not None
        self.counts.write_hits += is_resident
        self.counts.write_misses += not is_resident
        return is_resident

    def _sync(self, file: TracedFile) -> None:
        """Nothing is held back."""

    def _discard(self, file: TracedFile, first_index: int) -> None:
        self._memory.discard_file(file, first_index)
        if self.disk:
            self.disk.discard_file(file, first_index)
