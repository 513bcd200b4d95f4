"""What a simulated cache does with writes: pass them through, as a mount does, or hold them back."""

from collections import defaultdict

from dirprio.analysis.simulation.associativity import TracedFile
from dirprio.analysis.simulation.design import SECTOR_BYTES
from dirprio.analysis.simulation.hierarchy import Hierarchy
from dirprio.analysis.traces.events import Event
from dirprio.cache.blocks import block_length, pieces, runs


def write_through(hierarchy: Hierarchy, file: TracedFile, event: Event) -> None:
    """The write goes to the source. It updates resident blocks, and admits those that it fills."""
    hierarchy.source.transfer(True, file.key, file.path, event.offset, event.length)
    for index, start, end in pieces(event.offset, event.length, hierarchy.block_bytes):
        if hierarchy.count_write(file, index) or end - start == hierarchy.length(file, index):
            hierarchy.admit(file, index)


class WriteBack:
    """The papers' store-in cache: a written block reaches the source when it is evicted.

    Sets of sectors within a block are bit masks.
    """

    def __init__(self, hierarchy: Hierarchy, write_miss: str) -> None:
        self._hierarchy, self._memory = hierarchy, hierarchy.memory
        self._block_bytes = hierarchy.block_bytes
        self._whole_blocks = write_miss == "block"
        self._dirty: defaultdict[TracedFile, dict[int, int]] = defaultdict(dict)
        self._absent: defaultdict[TracedFile, dict[int, int]] = defaultdict(dict)  # still only in the source

    def look_up(self, file: TracedFile, offset: int, end: int) -> list[int]:
        """Reference the blocks of a read, and return those that lack any sector that it needs."""
        absent = self._absent[file]
        return [
            index
            for index, start, stop in pieces(offset, end - offset, self._block_bytes)
            if self._memory.get(file, index) is None or absent.get(index, 0) & _touched(start, stop)
        ]

    def admit_all(self, file: TracedFile, indexes: list[int]) -> None:
        for index in indexes:
            self._absent[file].pop(index, None)
            self._hierarchy.admit(file, index)

    def write(self, file: TracedFile, event: Event, old_size_bytes: int) -> None:
        hierarchy = self._hierarchy
        for index, start, end in pieces(event.offset, event.length, self._block_bytes):
            old_length = block_length(index, old_size_bytes, self._block_bytes)
            is_resident = hierarchy.count_write(file, index)
            absent = self._absent[file].get(index, 0) if is_resident else _touched(0, old_length)
            written = _touched(start, end)
            absent &= ~_covered(start, end + SECTOR_BYTES - 1 if end >= old_length else end)
            if absent & written or (absent and self._whole_blocks):
                hierarchy.fetch(file, [index], event.process)
                absent = 0
            block = self._memory.get(file, index)
            if block is None or block.size_bytes != hierarchy.length(file, index):
                block = hierarchy.admit(file, index)
            self._absent[file][index] = absent
            self._dirty[file][index] = self._dirty[file].get(index, 0) | written
            if block is None:
                self.evicted(file, index)

    def sync(self, file: TracedFile) -> None:
        for index in sorted(self._dirty[file]):
            self._write_out(file, index)

    def sync_all(self) -> None:
        for file in list(self._dirty):
            self.sync(file)

    def discard(self, file: TracedFile, first_index: int) -> None:
        for table in (self._dirty, self._absent):
            if kept := {index: mask for index, mask in table.pop(file, {}).items() if index < first_index}:
                table[file] = kept

    def evicted(self, file: TracedFile, index: int) -> None:
        self._absent[file].pop(index, None)
        self._write_out(file, index)

    def _write_out(self, file: TracedFile, index: int) -> None:
        if not (dirty := self._dirty[file].pop(index, 0)):
            return
        length = self._hierarchy.length(file, index)
        if self._whole_blocks:
            dirty = _touched(0, length)
        for run in runs(sector for sector, bit in enumerate(reversed(f"{dirty:b}")) if bit == "1"):
            start, end = run.start * SECTOR_BYTES, min(run.stop * SECTOR_BYTES, length)
            if end > start:
                offset = index * self._block_bytes + start
                self._hierarchy.source.transfer(True, file.key, file.path, offset, end - start)


def _touched(start: int, end: int) -> int:
    return (1 << -(-end // SECTOR_BYTES)) - (1 << start // SECTOR_BYTES) if end > start else 0


def _covered(start: int, end: int) -> int:
    return max(0, (1 << end // SECTOR_BYTES) - (1 << -(-start // SECTOR_BYTES)))
