"""Device models: from counts of requests and bytes to estimates of time and energy."""

from collections.abc import Iterable
from dataclasses import dataclass

from dirprio.analysis.traces.events import READ, WRITE, Event

_MS, _KIB, _MIB = 1e-3, 1 << 10, 1 << 20


@dataclass(slots=True)
class Traffic:
    """The requests of one direction that reached a device."""

    requests: int = 0
    seeks: int = 0  # those that did not begin where the device's last request ended
    bytes: int = 0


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

    def add(self, size_bytes: int, seconds: float) -> None:
        self.count += 1
        self._bytes += size_bytes
        self._squares += size_bytes * size_bytes
        self._seconds += seconds
        self._products += size_bytes * seconds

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

    def feed(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.source_seconds and event.source_bytes and event.op in self._lines:
                self._lines[event.op].add(event.source_bytes, event.source_seconds)

    def device(self) -> Device | None:
        """None if nothing was timed. A direction that was never timed borrows the other's costs."""
        costs = [line.cost() for line in self._lines.values() if line.count]
        return Device("measured", costs[0], costs[-1]) if costs else None
