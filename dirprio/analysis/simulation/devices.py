"""Device models: from counts of requests and bytes to estimates of time and energy."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

from dirprio.analysis.traces.events import READ, WRITE, Columns, is_constant

_MS, _KIB, _MIB = 1e-3, 1 << 10, 1 << 20


@dataclass(slots=True)
class Traffic:
    """The requests of one direction that reached a device."""

    requests: int = 0
    seeks: int = 0  # those that did not begin where the device's last request ended
    bytes: int = 0

    def add(self, requests: int, seeks: int, size_bytes: int) -> None:
        self.requests += requests
        self.seeks += seeks
        self.bytes += size_bytes


@dataclass(frozen=True)
class Cost:
    request_seconds: float
    seek_seconds: float
    byte_seconds: float

    def seconds(self, traffic: Traffic) -> float:
        return (
            traffic.requests * self.request_seconds
            + traffic.seeks * self.seek_seconds
            + traffic.bytes * self.byte_seconds
        )


@dataclass(frozen=True)
class Device:
    name: str
    read: Cost
    write: Cost
    busy_watts: float | None = None

    def seconds(self, reads: Traffic, writes: Traffic) -> float:
        return self.read.seconds(reads) + self.write.seconds(writes)

    def joules(self, reads: Traffic, writes: Traffic) -> float | None:
        """The energy drawn while serving requests. Idle time is not counted."""
        return None if self.busy_watts is None else self.busy_watts * self.seconds(reads, writes)


def _symmetric(name: str, cost: Cost, busy_watts: float | None = None) -> Device:
    return Device(name, cost, cost, busy_watts)


DEVICES = {
    device.name: device
    for device in (
        # Round figures for a 7,200 rpm disk, a SATA SSD and a file server on gigabit Ethernet.
        _symmetric("disk", Cost(0.1 * _MS, 12.5 * _MS, 1 / (150 * _MIB)), busy_watts=8.0),
        Device("ssd", Cost(0.1 * _MS, 0, 1 / (500 * _MIB)), Cost(0.1 * _MS, 0, 1 / (400 * _MIB)), 3.0),
        _symmetric("network", Cost(1 * _MS, 0, 1 / (110 * _MIB))),
        # The papers' formulas charge every request for positioning, sequential or not.
        _symmetric("workstation", Cost(20.6 * _MS, 0, 3.9 * _MS / (4 * _KIB))),
        _symmetric("messiah", Cost((30 + 8.3) * _MS, 0, 1 / (60 * 17 * _KIB))),
        _symmetric("database", Cost((8.3 + 13.5 + 1.5) * _MS, 0, 0.5 * _MS / _KIB)),
    )
}


class _LinearFit:
    """A least-squares line through (bytes, seconds), with neither cost below zero."""

    def __init__(self) -> None:
        self.count = self._bytes = self._squares = 0
        self._seconds = self._products = 0.0

    def add_all(self, sizes_bytes: Sequence[int], seconds: Sequence[float]) -> None:
        self.count += len(sizes_bytes)
        if is_constant(sizes_bytes):
            size_bytes, total_seconds = sizes_bytes[0], sum(seconds)
            self._bytes += size_bytes * len(sizes_bytes)
            self._squares += size_bytes * size_bytes * len(sizes_bytes)
            self._seconds += total_seconds
            self._products += size_bytes * total_seconds
            return
        self._bytes += sum(sizes_bytes)
        self._squares += sum(map(operator.mul, sizes_bytes, sizes_bytes))
        self._seconds += sum(seconds)
        self._products += sum(map(operator.mul, sizes_bytes, seconds))

    def cost(self) -> Cost:
        """Where all sizes are equal the two costs cannot be told apart, and all goes to the request."""
        spread = self.count * self._squares - self._bytes**2
        slope = (self.count * self._products - self._bytes * self._seconds) / spread if spread else 0.0
        slope = min(max(slope, 0.0), self._seconds / self._bytes)
        return Cost(max(0.0, self._seconds - slope * self._bytes) / self.count, 0, slope)


class Measurement:
    """Fits a device to the service times in a trace."""

    def __init__(self) -> None:
        self._lines = {READ: _LinearFit(), WRITE: _LinearFit()}

    def feed(self, batch: Columns) -> None:
        if not any(batch.source_seconds):
            return
        ops, sizes_bytes, seconds = batch.ops, batch.source_bytes, batch.source_seconds
        if not (all(sizes_bytes) and all(seconds)):
            ops = [
                op if size and time else "" for op, size, time in zip(ops, sizes_bytes, seconds, strict=True)
            ]
        for op, line in self._lines.items():
            if (count := ops.count(op)) == len(ops):
                line.add_all(sizes_bytes, seconds)
            elif count:
                wanted = [each == op for each in ops]
                line.add_all(list(compress(sizes_bytes, wanted)), list(compress(seconds, wanted)))

    def device(self) -> Device | None:
        """None if nothing was timed. A direction that was never timed borrows the other's costs."""
        costs = [line.cost() for line in self._lines.values() if line.count]
        return Device("measured", costs[0], costs[-1]) if costs else None
