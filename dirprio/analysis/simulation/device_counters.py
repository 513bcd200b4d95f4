"""Counters of the requests, seeks and bytes that reach a simulated device."""

import operator
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

from dirprio.analysis.simulation.devices import Traffic
from dirprio.analysis.traces.events import UNBOUNDED_BYTES, WRITE, Batch, BlockNumbers, is_constant


class Transfer(NamedTuple):
    is_write: bool
    file: str
    offset: int
    length: int


class DeviceCounters:
    """A request is a seek unless it begins where the last one on its disk ended.

    Each device of a block trace is a disk of its own, while all files with a path share one.
    """

    def __init__(self) -> None:
        self.reads, self.writes = Traffic(), Traffic()
        self.log: list[Transfer] | None = None
        self._ends: dict[str | None, int] = {}  # by device; under None, in the file that was used last
        self._last_file = ""

    def transfer(self, is_write: bool, file: str, path: str, offset: int, length: int) -> None:
        traffic = self.writes if is_write else self.reads
        traffic.requests += 1
        traffic.bytes += length
        traffic.seeks += self._is_seek(file, path, offset, offset + length)
        if self.log is not None:
            self.log.append(Transfer(is_write, file, offset, length))

    def transfer_all(
        self,
        ops: Sequence[str],
        files: Sequence[str],
        paths: Sequence[str],
        offsets: Sequence[int],
        lengths: Sequence[int],
    ) -> None:
        """The same as a `transfer` for each read or write in the columns, with no log."""
        if not ops:
            return
        ends = list(map(operator.add, offsets, lengths))
        if is_constant(files) and is_constant(paths):
            seeks = [self._is_seek(files[0], paths[0], offsets[0], ends[-1])]
            seeks += map(operator.ne, offsets[1:], ends)
        elif any(paths):
            seeks = list(map(self._is_seek, files, paths, offsets, ends))
        else:  # the same for several devices, without a call for each request
            seeks, last_ends = [], self._ends
            for file, offset, end in zip(files, offsets, ends, strict=True):
                seeks.append(last_ends.get(file) != offset)
                last_ends[file] = end
        written = Traffic()
        if WRITE in ops:
            is_write = [op == WRITE for op in ops]
            write_seeks = list(compress(seeks, is_write))
            written = Traffic(len(write_seeks), write_seeks.count(True), sum(compress(lengths, is_write)))
        self.writes.add(written.requests, written.seeks, written.bytes)
        self.reads.add(
            len(ops) - written.requests, seeks.count(True) - written.seeks, sum(lengths) - written.bytes
        )

    def read_blocks(self, numbers: Sequence[int], block_size_bytes: int) -> None:
        """Reads of one block each from the trace's only device."""
        if numbers:
            steps = list(map(operator.sub, numbers[1:], numbers))
            is_seek = self._is_seek(
                "", "", numbers[0] * block_size_bytes, (numbers[-1] + 1) * block_size_bytes
            )
            self.reads.add(
                len(numbers), is_seek + len(steps) - steps.count(1), len(numbers) * block_size_bytes
            )

    def pass_through(self, batch: Batch, block_size_bytes: int) -> None:
        """Take a trace's requests as they come, with no cache."""
        if isinstance(batch, BlockNumbers):
            self.read_blocks(batch, block_size_bytes)
            return
        ops, files, paths, offsets, lengths = (
            batch.ops,
            batch.files,
            batch.paths,
            batch.offsets,
            batch.lengths,
        )
        if batch.file_sizes_bytes.count(UNBOUNDED_BYTES) < len(ops):
            lengths = [
                max(0, min(n, size - at))
                for at, n, size in zip(offsets, lengths, batch.file_sizes_bytes, strict=True)
            ]
        if not all(lengths):  # only reads and writes have a length
            ops, files, paths = (list(compress(column, lengths)) for column in (ops, files, paths))
            offsets, lengths = list(compress(offsets, lengths)), list(filter(None, lengths))
        self.transfer_all(ops, files, paths, offsets, lengths)

    def _is_seek(self, file: str, path: str, offset: int, end: int) -> bool:
        """Also moves the disk's head to `end`."""
        if path:
            is_seek = file != self._last_file or self._ends.get(None) != offset
            self._last_file, self._ends[None] = file, end
        else:
            is_seek = self._ends.get(file) != offset
            self._ends[file] = end
        return is_seek
