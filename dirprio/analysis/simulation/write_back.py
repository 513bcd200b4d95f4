"""The papers' write-back (store-in) cache: a written block reaches the source when it is pushed out.

Sets of sectors within a block are bit masks.
"""

from collections import defaultdict
from collections.abc import Callable

from dirprio.analysis.simulation.associativity import TracedFile
from dirprio.analysis.simulation.design import SECTOR_BYTES, Design
from dirprio.analysis.simulation.optimal import NextUses
from dirprio.analysis.simulation.simulator import Simulator
from dirprio.analysis.traces.events import Event
from dirprio.cache.blocks import block_length, pieces, runs
from dirprio.cache.pools import Block


def new_simulator(design: Design, next_uses: NextUses | None = None) -> Simulator:
    return (WriteBackSimulator if design.write_back else Simulator)(design, next_uses)


class WriteBackSimulator(Simulator):
    def __init__(self, design: Design, next_uses: NextUses | None = None) -> None:
        super().__init__(design, next_uses)
        self._dirty: defaultdict[TracedFile, dict[int, int]] = defaultdict(dict)
        self._absent: defaultdict[TracedFile, dict[int, int]] = defaultdict(dict)  # still only in the source

    def finish(self) -> None:
        for file in list(self._dirty):
            self._sync(file)

    def _eviction_handler(self) -> Callable[[Block], None]:
        return lambda block: self._evicted(block.data, block.index)

    def _missing(self, file: TracedFile, indexes: range, offset: int, end: int) -> list[int]:
        absent = self._absent[file]
        return [
            index
            for index, start, stop in pieces(offset, end - offset, self._block_bytes)
            if self._memory.get(file, index) is None or absent.get(index, 0) & _touched(start, stop)
        ]

    def _admit_all(self, file: TracedFile, indexes: list[int]) -> None:
        for index in indexes:
            self._absent[file].pop(index, None)
            self._admit(file, index)

    def _write(self, file: TracedFile, event: Event, old_size_bytes: int) -> None:
        for index, start, end in pieces(event.offset, event.length, self._block_bytes):
            old_length = block_length(index, old_size_bytes, self._block_bytes)
            is_resident = self._count_write(file, index)
            absent = self._absent[file].get(index, 0) if is_resident else _touched(0, old_length)
            written = _touched(start, end)
            absent &= ~_covered(start, end + SECTOR_BYTES - 1 if end >= old_length else end)
            if absent & written or (absent and self.design.write_miss == "block"):
                self._fetch(file, [index], event)
                absent = 0
            block = self._memory.get(file, index)
            if block is None or block.size_bytes != self._length(file, index):
                block = self._admit(file, index)
            self._absent[file][index] = absent
            self._dirty[file][index] = self._dirty[file].get(index, 0) | written
            if block is None:
                self._evicted(file, index)

    def _sync(self, file: TracedFile) -> None:
        for index in sorted(self._dirty[file]):
            self._write_out(file, index)

    def _discard(self, file: TracedFile, first_index: int) -> None:
        super()._discard(file, first_index)
        for table in (self._dirty, self._absent):
            if kept := {index: mask for index, mask in table.pop(file, {}).items() if index < first_index}:
                table[file] = kept

    def _evicted(self, file: TracedFile, index: int) -> None:
        self._absent[file].pop(index, None)
        self._write_out(file, index)

    def _write_out(self, file: TracedFile, index: int) -> None:
        if not (dirty := self._dirty[file].pop(index, 0)):
            return
        length = self._length(file, index)
        if self.design.write_miss == "block":
            dirty = _touched(0, length)
        for run in runs(sector for sector, bit in enumerate(reversed(f"{dirty:b}")) if bit == "1"):
            start, end = run.start * SECTOR_BYTES, min(run.stop * SECTOR_BYTES, length)
            if end > start:
                self.source.transfer(
                    True, file.key, file.path, index * self._block_bytes + start, end - start
                )


def _touched(start: int, end: int) -> int:
    return (1 << -(-end // SECTOR_BYTES)) - (1 << start // SECTOR_BYTES) if end > start else 0


def _covered(start: int, end: int) -> int:
    return max(0, (1 << end // SECTOR_BYTES) - (1 << -(-start // SECTOR_BYTES)))
