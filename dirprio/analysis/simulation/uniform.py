"""A faster simulator for the commonest case: one plain cache over a block trace.

There every block has the same size and no rule applies, so a block can be a bare number in one of the
mount's replacement orders, with no accounts kept. The results are those of `Simulator`.
"""

from collections.abc import Callable, Iterable, Sequence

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

_OTHER = -1  # in place of a block's number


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
        missed: list[int] = []
        self._refer(numbers, numbers, missed, lambda _: None)
        self.counts.hits += len(numbers) - len(missed)
        self.counts.misses += len(missed)
        self.source.read_blocks(missed, self.design.block_size_bytes)

    def _feed_requests(self, batch: Columns) -> None:
        step, first_blocks = self.design.block_size_bytes, self._first_blocks
        ops, files, offsets, lengths = batch[:4]
        for file in files[:1] if is_constant(files) else dict.fromkeys(files):
            first_blocks.setdefault(file, len(first_blocks) * 2 * MAX_OFFSET_BYTES)
        rows: list[int] = []  # one for each request to the source
        ranges: dict[int, tuple[int, int]] = {}  # by place in `rows`, unless it is for the row's one block

        def feed_other(row: int) -> None:
            offset, length = offsets[row], lengths[row]
            index, start = divmod(offset, step)
            block = first_blocks[files[row]] + index
            if length and ops[row] != READ:
                self._write(block, start, start + length)
                ranges[len(rows)] = offset, length
                rows.append(row)
            elif length:
                for run in self._read(range(block, block + (start + length - 1) // step + 1)):
                    ranges[len(rows)] = (index + run.start - block) * step, len(run) * step
                    rows.append(row)

        blocks = self._single_blocks(batch)
        self._refer(range(len(blocks)), blocks, rows, feed_other)
        self.counts.misses += len(rows) - len(ranges)
        self.counts.hits += len(blocks) - blocks.count(_OTHER) - (len(rows) - len(ranges))
        asked_offsets, asked_lengths = [offsets[row] // step * step for row in rows], [step] * len(rows)
        for place, (offset, length) in ranges.items():
            asked_offsets[place], asked_lengths[place] = offset, length
        asked_ops, asked_files, paths = (_picked(column, rows) for column in (ops, files, batch.paths))
        self.source.transfer_all(asked_ops, asked_files, paths, asked_offsets, asked_lengths)

    def _single_blocks(self, batch: Columns) -> list[int]:
        """For each row that reads within one block, that block's number."""
        step, first_blocks = self.design.block_size_bytes, self._first_blocks
        if len(first_blocks) == 1:
            return [
                offset // step if op == READ and 0 < length <= step - offset % step else _OTHER
                for op, offset, length in zip(batch.ops, batch.offsets, batch.lengths, strict=True)
            ]
        return [
            first_blocks[file] + offset // step
            if op == READ and 0 < length <= step - offset % step
            else _OTHER
            for op, file, offset, length in zip(*batch[:4], strict=True)
        ]

    def _refer(
        self, labels: Sequence[int], blocks: Sequence[int], missed: list[int], other: Callable[[int], None]
    ) -> None:
        """Read blocks, and note the label of each that misses. `other` gets those of the rows with none."""
        resident, touch, admit, capacity = self._resident, self._touch, self._admit, self._capacity
        is_queue = admit == self._admit_to_queue
        for label, block in zip(labels, blocks, strict=True):
            if block in resident:
                touch(block)
            elif block < 0:
                other(label)
            elif is_queue and len(resident) >= capacity:  # `_admit_to_queue`, without the call
                missed.append(label)
                resident.popitem(False)
                resident[block] = 0
            else:
                missed.append(label)
                admit(block)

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
