"""The simulated storage: memory, perhaps a disk tier, and the source, with the moves between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dirprio.analysis.simulation.associativity import FullyAssociative, SetAssociative, TracedFile
from dirprio.analysis.simulation.design import Design
from dirprio.analysis.simulation.device_counters import DeviceCounters
from dirprio.analysis.simulation.disk_tier import DiskTier
from dirprio.analysis.traces.events import UNBOUNDED_BYTES
from dirprio.cache.blocks import block_length, runs
from dirprio.cache.pools import Block


@dataclass(slots=True)
class Counts:
    """References to blocks. As in a mount, `hits` and `misses` are those of reads."""

    hits: int = 0
    misses: int = 0
    write_hits: int = 0
    write_misses: int = 0


class Hierarchy:
    def __init__(self, design: Design, memory: FullyAssociative | SetAssociative) -> None:
        self.memory = memory
        self.disk = DiskTier(design) if design.disk_size_bytes else None
        self.source = DeviceCounters()
        self.counts = Counts()
        self.block_bytes = design.block_size_bytes
        self.on_fetch: Callable[[TracedFile, str, int], None] | None = None  # (file, process, bytes)

    def length(self, file: TracedFile, index: int) -> int:
        if file.size_bytes == UNBOUNDED_BYTES:
            return self.block_bytes
        return block_length(index, file.size_bytes, self.block_bytes)

    def fetch(self, file: TracedFile, indexes: Sequence[int], process: str) -> None:
        """Read blocks from the disk tier, or from the source with one request for each run."""
        if disk := self.disk:
            indexes = [index for index in indexes if not disk.read(file, index)]
            for index in indexes:
                disk.keep(file, index, self.length(file, index))
        if indexes and indexes[-1] - indexes[0] == len(indexes) - 1:
            self.read_source(
                file, indexes[0] * self.block_bytes, (indexes[-1] + 1) * self.block_bytes, process
            )
            return
        for run in runs(indexes):
            self.read_source(file, run.start * self.block_bytes, run.stop * self.block_bytes, process)

    def read_source(self, file: TracedFile, offset: int, end: int, process: str) -> None:
        length = (end if end < file.size_bytes else file.size_bytes) - offset
        if self.on_fetch:
            self.on_fetch(file, process, length)
        else:
            self.source.transfer(False, file.key, file.path, offset, length)

    def admit(self, file: TracedFile, index: int) -> Block | None:
        return self.memory.put(file, index, self.length(file, index), file)

    def admit_all(self, file: TracedFile, indexes: list[int]) -> None:
        if len(indexes) > 2:  # only the last can be short
            self.memory.put_all(file, indexes[:-1], self.block_bytes, file)
        elif len(indexes) == 2:
            self.memory.put(file, indexes[0], self.block_bytes, file)
        self.admit(file, indexes[-1])

    def count_write(self, file: TracedFile, index: int) -> bool:
        """Returns whether the block is resident."""
        is_resident = self.memory.peek(file, index) is not None
        self.counts.write_hits += is_resident
        self.counts.write_misses += not is_resident
        return is_resident

    def discard(self, file: TracedFile, first_index: int) -> None:
        self.memory.discard_file(file, first_index)
        if self.disk:
            self.disk.discard_file(file, first_index)

    def fit_tail(self, file: TracedFile, kept_bytes: int) -> None:
        """After a change of size, the block in which the old contents end is cut or filled out."""
        index = kept_bytes // self.block_bytes
        if (block := self.memory.peek(file, index)) and block.size_bytes != self.length(file, index):
            self.admit(file, index)
        if self.disk:
            self.disk.discard_file(file, index)
