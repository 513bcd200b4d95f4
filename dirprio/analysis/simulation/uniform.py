"""A faster simulator for the commonest case: one plain cache over a block trace.

There every block has the same size and no rule applies, so a block can be a bare number in one of the
mount's replacement orders, with no accounts kept. The results are those of `Simulator`.
"""

import itertools
import operator
from collections.abc import Iterable, Sequence

from dirprio.analysis.simulation.design import Design
from dirprio.analysis.simulation.device_counters import DeviceCounters
from dirprio.analysis.simulation.hierarchy import Counts
from dirprio.analysis.traces.events import (
    DELETE,
    MAX_OFFSET_BYTES,
    READ,
    UNBOUNDED_BYTES,
    Batch,
    BlockNumbers,
    Columns,
    is_constant,
)
from dirprio.cache.blocks import runs
from dirprio.cache.orders import POLICIES, Fifo, Lru


class NotUniform(Exception):
    """The trace has files with sizes, or deletes some, and so needs `Simulator`."""


def is_plain(design: Design) -> bool:
    is_bare = design == Design(design.size_bytes, design.block_size_bytes, design.policy)
    return is_bare and design.policy in POLICIES and design.size_bytes >= design.block_size_bytes


class UniformSimulator:
    def __init__(self, design: Design) -> None:
        self.design = design
        self.counts, self.source = Counts(), DeviceCounters()
        self._order: Fifo[int] = POLICIES[design.policy]()
        self._resident = self._order.queue
        self._capacity = design.size_bytes // design.block_size_bytes
        self._first_blocks: dict[str, int] = {}  # each file's blocks have a range of numbers of their own
        self._touch = self._resident.move_to_end if type(self._order) is Lru else self._order.touch
        self._admit = self._admit_to_queue if type(self._order) in (Fifo, Lru) else self._admit_to_order

    def feed(self, batch: Batch) -> None:
        if isinstance(batch, BlockNumbers):
            self._feed_numbers(batch)
        elif batch.file_sizes_bytes.count(UNBOUNDED_BYTES) < len(batch.ops) or DELETE in batch.ops:
            raise NotUniform
        else:
            self._feed_requests(batch)

    def _feed_numbers(self, numbers: Sequence[int]) -> None:
        resident, touch, admit = self._resident, self._touch, self._admit
        missed = []
        for number in numbers:
            if number in resident:
                touch(number)
            else:
                missed.append(number)
                admit(number)
        self.counts.hits += len(numbers) - len(missed)
        self.counts.misses += len(missed)
        self.source.read_blocks(missed, self.design.block_size_bytes)

    def _feed_requests(self, batch: Columns) -> None:
        block_bytes, first_blocks = self.design.block_size_bytes, self._first_blocks
        for file in batch.files[:1] if is_constant(batch.files) else dict.fromkeys(batch.files):
            first_blocks.setdefault(file, len(first_blocks) * 2 * MAX_OFFSET_BYTES)
        blocks = [offset // block_bytes for offset in batch.offsets]
        if len(first_blocks) > 1:
            blocks = list(map(operator.add, blocks, map(first_blocks.__getitem__, batch.files)))
        starts = [offset % block_bytes for offset in batch.offsets]
        resident, touch, admit = self._resident, self._touch, self._admit
        rows, offsets, lengths = [], [], []  # of the requests to the source
        hits = misses = 0
        for row, op, block, start, length in zip(itertools.count(), batch.ops, blocks, starts, batch.lengths):
            if not length:
                continue
            if op != READ:
                self._write(block, start, start + length)
                rows.append(row)
                offsets.append(batch.offsets[row])
                lengths.append(length)
            elif start + length > block_bytes:
                for run in self._read(range(block, block + (start + length - 1) // block_bytes + 1)):
                    rows.append(row)
                    offsets.append(batch.offsets[row] - start + (run.start - block) * block_bytes)
                    lengths.append(len(run) * block_bytes)
            elif block in resident:
                touch(block)
                hits += 1
            else:
                admit(block)
                misses += 1
                rows.append(row)
                offsets.append(batch.offsets[row] - start)
                lengths.append(block_bytes)
        self.counts.hits += hits
        self.counts.misses += misses
        ops, files, paths = (_picked(column, rows) for column in (batch.ops, batch.files, batch.paths))
        self.source.transfer_all(ops, files, paths, offsets, lengths)

    def _read(self, blocks: range) -> Iterable[range]:
        """Returns the runs of blocks that missed."""
        resident, touch, admit = self._resident, self._touch, self._admit
        missed = []
        for block in blocks:
            if block in resident:
                touch(block)
            else:
                missed.append(block)
        for block in missed:
            admit(block)
        self.counts.hits += len(blocks) - len(missed)
        self.counts.misses += len(missed)
        return [blocks] if len(missed) == len(blocks) else runs(missed)

    def _write(self, block: int, start: int, end: int) -> None:
        """`start` and `end` count from the beginning of the first block."""
        block_bytes = self.design.block_size_bytes
        while end > 0:
            if block in self._resident:
                self.counts.write_hits += 1
                self._order.remove(block)
                self._order.add(block)
            else:
                self.counts.write_misses += 1
                if not start and end >= block_bytes:
                    self._admit(block)
            block, start, end = block + 1, 0, end - block_bytes

    def _admit_to_order(self, block: int) -> None:
        order = self._order
        if len(order.queue) >= self._capacity:
            order.remove(order.victim())
        order.add(block)

    def _admit_to_queue(self, block: int) -> None:
        """The same, with fewer calls, for orders whose victim is simply the oldest in their queue."""
        resident = self._resident
        if len(resident) >= self._capacity:
            resident.popitem(False)
        resident[block] = 0


def _picked(column: Sequence[str], rows: list[int]) -> list[str]:
    return [column[0]] * len(rows) if is_constant(column) else [column[row] for row in rows]
