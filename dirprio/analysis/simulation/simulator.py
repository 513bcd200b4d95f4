"""Runs a trace through the mount's cache code, making the calls that the mount would make."""

import functools
import os
from collections.abc import Callable

from dirprio.analysis.simulation.associativity import FullyAssociative, SetAssociative, TracedFile
from dirprio.analysis.simulation.design import Design
from dirprio.analysis.simulation.hierarchy import Hierarchy
from dirprio.analysis.simulation.optimal import NextUses, Optimal
from dirprio.analysis.simulation.write_policies import WriteBack, write_through
from dirprio.analysis.traces.events import (
    DELETE,
    FSYNC,
    READ,
    UNBOUNDED_BYTES,
    WRITE,
    Batch,
    Event,
    as_columns,
)
from dirprio.cache.blocks import block_span, runs
from dirprio.cache.pools import Block, BlockCache
from dirprio.cache.refused import RefusedBlocks
from dirprio.cache.rules import PriorityTable, Rule

_SHORT_NAME_BYTES = 15


@functools.lru_cache(1024)
def _short_name(program: str) -> bytes:
    """A mount matches a process by the name that the kernel has for it, which is cut short."""
    return os.fsencode(os.path.basename(program) or program)[:_SHORT_NAME_BYTES]


class Simulator:
    """`next_uses` is needed for the optimal policy alone.

    `on_fetch` hears of each read from the source, which `source` then does not count.
    """

    def __init__(
        self,
        design: Design,
        next_uses: NextUses | None = None,
        on_fetch: Callable[[TracedFile, str, int], None] | None = None,
    ) -> None:
        self.design = design
        self.position = 0  # of the event in hand, counted from 1
        self.matched_rules: set[Rule] = set()
        self._block_bytes = design.block_size_bytes
        self._next_uses = next_uses
        self._files: dict[str, TracedFile] = {}
        self._refused = RefusedBlocks(design.block_size_bytes)
        self._table = PriorityTable()
        for rule in design.rules:
            self._table.add(rule)
        self._cache = self._new_cache(design.size_bytes)
        self._memory: FullyAssociative | SetAssociative = FullyAssociative(self._cache)
        if design.ways:
            set_bytes = design.ways * design.block_size_bytes
            self._memory = SetAssociative(design.size_bytes // set_bytes, lambda: self._new_cache(set_bytes))
        self._hierarchy = hierarchy = Hierarchy(design, self._memory)
        hierarchy.on_fetch = on_fetch
        self.counts, self.source, self.disk = hierarchy.counts, hierarchy.source, hierarchy.disk
        self._write_back = WriteBack(hierarchy, design.write_miss) if design.write_back else None
        self._has_memory_alone = not (self.disk or design.staging_bytes)

    def feed(self, batch: Batch) -> None:
        batch = as_columns(batch, self._block_bytes)
        files, read = self._files, self._read
        for op, key, offset, length, path, process, size_bytes in zip(
            *batch[:4], batch.paths, batch.processes, batch.file_sizes_bytes, strict=True
        ):
            self.position += 1
            file = files.get(key)
            if file is None or file.path != path:
                file = self._file(key, path)
            if op != READ:
                self._change(file, Event(op, key, offset, length, None, path, process, 0.0, 0, size_bytes))
                continue
            if size_bytes != file.size_bytes:
                if UNBOUNDED_BYTES not in (size_bytes, file.size_bytes):  # it changed behind the mount's back
                    self._discard(file, 0)
                file.size_bytes = size_bytes
            end = offset + length
            if end > size_bytes:
                end = size_bytes
            if end > offset:
                read(file, offset, end, process)

    def finish(self) -> None:
        """The trace has ended."""
        if self._write_back:
            self._write_back.sync_all()

    def _new_cache(self, size_bytes: int) -> BlockCache:
        overhead = None if self.design.ways else self.design.overhead
        on_evict = self._evicted if self.design.write_back else None
        if (next_uses := self._next_uses) is None:
            return BlockCache(size_bytes, self.design.policy, overhead, on_evict)

        def next_read(block: Block) -> float:
            return next_uses.next_read(block.data.key, block.index, self.position)

        return BlockCache(size_bytes, lambda: Optimal(next_read), overhead, on_evict)

    def _evicted(self, block: Block) -> None:
        assert self._write_back is not None
        self._write_back.evicted(block.data, block.index)

    def _file(self, key: str, path: str) -> TracedFile:
        """Find or make a file, and put it under the rules for the path that it now has."""
        if (file := self._files.get(key)) is None:
            file = self._files[key] = TracedFile(self._cache, key)
        file.path = path
        if path and self.design.rules:
            encoded = os.fsencode(os.path.normpath(path))
            file.rule = self._table.rule_for(encoded)
            self._memory.assign(file, file.rule)
            for_processes = self._table.process_rules_for(encoded)
            file.bypassing_processes = tuple(
                _short_name(name) for rule in for_processes for name in rule.processes
            )
            self.matched_rules.update(filter(None, (file.rule, *for_processes)))
        return file

    def _read(self, file: TracedFile, offset: int, end: int, process: str) -> None:
        first, last = offset // self._block_bytes, (end - 1) // self._block_bytes
        if file.bypassing_processes and _short_name(process) in file.bypassing_processes:
            self._read_past_cache(file, offset, end, process)
            return
        if self._write_back:
            missing = self._write_back.look_up(file, offset, end)
        elif first != last:
            missing = self._memory.get_all(file, range(first, last + 1))
        elif self._memory.get(file, first):
            self.counts.hits += 1
            return
        elif self._has_memory_alone and not (file.rule and file.rule.keep):  # the commonest miss
            self.counts.misses += 1
            start = first * self._block_bytes
            stop = min(start + self._block_bytes, file.size_bytes)
            self._hierarchy.read_source(file, start, stop, process)
            self._memory.put(file, first, stop - start, file)
            return
        else:
            missing = [first]
        self.counts.hits += last + 1 - first - len(missing)
        if not missing:
            return
        self.counts.misses += len(missing)
        if file.rule and file.rule.keep and not self._write_back:
            self._fetch_kept(file, missing, end - offset, process)
            return
        if self.design.staging_bytes:
            missing += self._staged(file, missing)
        self._hierarchy.fetch(file, missing, process)
        (self._write_back or self._hierarchy).admit_all(file, missing)

    def _read_past_cache(self, file: TracedFile, offset: int, end: int, process: str) -> None:
        """Served from memory if it is all there, which counts as no use. Else just the range is fetched."""
        span = block_span(offset, end - offset, self._block_bytes)
        if all(self._memory.peek(file, index) for index in span):
            self.counts.hits += len(span)
        else:
            self.counts.misses += len(span)
            self._hierarchy.read_source(file, offset, end, process)

    def _fetch_kept(self, file: TracedFile, missing: list[int], length: int, process: str) -> None:
        """As in a mount, a block that the rule has no room for is held a while if only part was wanted."""
        hierarchy, refused = self._hierarchy, self._refused
        if not (missing := [index for index in missing if not refused.get((file, file.version, index))]):
            return
        hierarchy.fetch(file, missing, process)
        is_partial = length < sum(hierarchy.length(file, index) for index in missing)
        for index in missing:
            if hierarchy.admit(file, index) is None and is_partial:
                refused.add((file, file.version, index), b"held")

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

    def _change(self, file: TracedFile, event: Event) -> None:
        if event.op == FSYNC:
            if self._write_back:
                self._write_back.sync(file)
        elif event.op == DELETE:
            self._discard(file, 0)
            del self._files[file.key]
        elif event.op != WRITE:
            kept_bytes = min(file.size_bytes, event.file_size_bytes)
            self._discard(file, -(-kept_bytes // self._block_bytes))
            file.size_bytes = event.file_size_bytes
            self._hierarchy.fit_tail(file, kept_bytes)
        elif event.length:
            self._write(file, event)

    def _write(self, file: TracedFile, event: Event) -> None:
        old_size_bytes = file.size_bytes
        file.version += 1
        file.size_bytes = max(event.file_size_bytes, event.offset + event.length)
        if old_size_bytes == UNBOUNDED_BYTES and file.size_bytes == event.offset + event.length:
            old_size_bytes = event.offset  # a file that is first seen being written at its end is growing
        if old_size_bytes < event.offset:
            self._hierarchy.fit_tail(file, old_size_bytes)
        if self._write_back:
            self._write_back.write(file, event, old_size_bytes)
        else:
            write_through(self._hierarchy, file, event)
        if self.disk:
            self.disk.forget(file, block_span(event.offset, event.length, self._block_bytes))

    def _discard(self, file: TracedFile, first_index: int) -> None:
        file.version += 1
        self._hierarchy.discard(file, first_index)
        if self._write_back:
            self._write_back.discard(file, first_index)
