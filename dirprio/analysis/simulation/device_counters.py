"""Counters of the requests, seeks and bytes that reach a simulated device."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

from dirprio.analysis.simulation.devices import Traffic
from dirprio.analysis.traces.events import READ, WRITE, Batch, BlockNumbers, transferred_bytes


class Transfer(NamedTuple):
    is_write: bool
    file: str
    offset: int
    length: int


class DeviceCounters:
    def __init__(self) -> None:
        self.reads, self.writes = Traffic(), Traffic()
        self.log: list[Transfer] | None = None
        self._heads: dict[str | None, tuple[str, int]] = {}  # each device has its own; all files share one

    def transfer(self, is_write: bool, file: str, path: str, offset: int, length: int) -> None:
        traffic = self.writes if is_write else self.reads
        traffic.requests += 1
        traffic.bytes += length
        arm = None if path else file
        if self._heads.get(arm) != (file, offset):
            traffic.seeks += 1
        self._heads[arm] = file, offset + length
        if self.log is not None:
            self.log.append(Transfer(is_write, file, offset, length))

    def read_blocks(self, numbers: Sequence[int], block_size_bytes: int) -> None:
        """The same as a `transfer` for each number, with no log."""
        if numbers:
            self.transfer(False, "", "", numbers[0] * block_size_bytes, block_size_bytes)
            steps = list(map(operator.sub, numbers[1:], numbers))
            self.reads.requests += len(steps)
            self.reads.bytes += len(steps) * block_size_bytes
            self.reads.seeks += len(steps) - steps.count(1)
            self._heads[""] = "", (numbers[-1] + 1) * block_size_bytes

    def pass_through(self, batch: Batch, block_size_bytes: int) -> None:
        """Take a trace's requests as they come, with no cache."""
        if isinstance(batch, BlockNumbers):
            self.read_blocks(batch, block_size_bytes)
            return
        for event in batch:
            if event.op in (READ, WRITE) and (length := transferred_bytes(event)):
                self.transfer(event.op == WRITE, event.file, event.path, event.offset, length)
