"""Several disks on one controller, with and without a cache above and a buffer in each disk.

The model is that of Miyachi, Mitsuishi and Mizoguchi (MESSIAH), and so is the disk. Requests arrive at
random, with contents taken from the trace. The controller is busy only while it moves data. A plain disk
whose sector comes round while the controller is busy must wait a whole revolution: an RPS miss.
"""

import itertools
import math
import random
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import simpy

from dirprio.analysis.simulation.associativity import base_address
from dirprio.analysis.simulation.design import DiskArray
from dirprio.analysis.simulation.device_counters import Transfer
from dirprio.analysis.simulation.simulator import Simulator
from dirprio.analysis.traces.events import READ, WRITE, Batch, Columns, as_events, transferred_bytes

SECTOR_BYTES, TRACK_SECTORS, CYLINDER_TRACKS, CYLINDERS = 1024, 17, 19, 808
REVOLUTION_SECONDS = 1 / 60
CACHE_SECONDS = 1e-3  # for a hit; the paper gives no figure
WARM_UP_SECONDS, RUN_SECONDS = 15.0, 60.0
KEPT_REQUESTS = 20_000

_SECTOR_SECONDS = REVOLUTION_SECONDS / TRACK_SECTORS
_CYLINDER_SECTORS = TRACK_SECTORS * CYLINDER_TRACKS
_SEEK_EXPONENT = 0.68  # makes the mean between random cylinders 30 ms

Request = Sequence[Transfer]  # what one request of the host asks of its disk; nothing on a hit
Steps = Generator[simpy.Event, Any, None]


def seek_seconds(cylinders: int) -> float:
    """From 10 ms to the next cylinder up to 55 ms across the disk."""
    return 0.010 + 0.045 * math.pow((cylinders - 1) / (CYLINDERS - 2), _SEEK_EXPONENT) if cylinders else 0.0


class Workload:
    """Feeds a simulator, and keeps the trace's last requests as they are and as the cache passes them on."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._direct: deque[Request] = deque(maxlen=KEPT_REQUESTS)
        self._cached: deque[Request] = deque(maxlen=KEPT_REQUESTS)

    def feed(self, batch: Batch) -> None:
        simulator = self._simulator
        for event in as_events(batch, simulator.design.block_size_bytes):
            log = simulator.source.log = []
            simulator.feed(Columns.of([event]))
            if event.op in (READ, WRITE) and (length := transferred_bytes(event)):
                self._direct.append([Transfer(event.op == WRITE, event.file, event.offset, length)])
                self._cached.append(log)
            elif log and self._cached:  # an fsync's writes go with the request before it
                self._cached[-1] = [*self._cached[-1], *log]
        simulator.source.log = None

    def compare(self, array: DiskArray) -> dict[str, dict[str, Any]]:
        """The four arrangements, under the same arrivals."""
        results = {
            name: run(list(requests), array, has_buffer)
            for name, requests, has_buffer in (
                ("plain", self._direct, False),
                ("cache", self._cached, False),
                ("buffer", self._direct, True),
                ("both", self._cached, True),
            )
        }
        plain = results["plain"]["service_seconds"]
        for result in results.values():
            result["speedup"] = (
                plain / result["service_seconds"] if plain and result["service_seconds"] else None
            )
        return results


def run(requests: Sequence[Request], array: DiskArray, has_buffer: bool) -> dict[str, Any]:
    """Every disk gets the same requests, from a different starting point. Means are None if none ended."""
    system, disks = _System(array), array.disks
    for number in range(disks if requests else 0):
        disk = (_BufferedDisk if has_buffer else _Disk)(
            system, phase_seconds=REVOLUTION_SECONDS * number / disks
        )
        stream = itertools.islice(itertools.cycle(requests), len(requests) * number // disks, None)
        system.clock.process(disk.arrivals(stream, array.rate, random.Random(number)))
    system.clock.run(WARM_UP_SECONDS)
    system.reset()
    system.clock.run(WARM_UP_SECONDS + RUN_SECONDS)
    return {
        "service_seconds": system.service_seconds / system.done if system.done else None,
        "response_seconds": system.response_seconds / system.done if system.done else None,
        "rps_miss_ratio": system.rps_misses / system.rps_tries if system.rps_tries else 0.0,
        "controller_busy_ratio": min(1.0, system.busy_seconds / RUN_SECONDS),
        "saturated": system.arrived - system.done > 0.02 * system.arrived + disks,
    }


class _System:
    def __init__(self, array: DiskArray) -> None:
        rate = array.buffer_bytes_per_second
        self.buffer_sector_seconds = SECTOR_BYTES / rate if rate else _SECTOR_SECONDS
        self.clock = simpy.Environment()
        self.controller = simpy.Resource(self.clock)
        self.reset()

    def reset(self) -> None:
        self.arrived = self.done = self.rps_tries = self.rps_misses = 0
        self.service_seconds = self.response_seconds = self.busy_seconds = 0.0

    def transfer(self, seconds: float) -> Steps:
        with self.controller.request() as grant:
            yield grant
            yield self.clock.timeout(seconds)
            self.busy_seconds += seconds


class _Disk:
    def __init__(self, system: _System, phase_seconds: float) -> None:
        self._system, self._clock = system, system.clock
        self._queue = simpy.Resource(system.clock)
        self._phase_seconds = phase_seconds
        self._cylinder = 0

    def arrivals(self, requests: Iterator[Request], rate: float, rng: random.Random) -> Steps:
        for request in requests:
            yield self._clock.timeout(rng.expovariate(rate))
            self._clock.process(self._serve(request))

    def _serve(self, request: Request) -> Steps:
        system, clock = self._system, self._clock
        system.arrived += 1
        arrived = started = clock.now
        if request:
            with self._queue.request() as grant:
                yield grant
                started = clock.now
                for transfer in request:
                    first, within = divmod(transfer.offset, SECTOR_BYTES)
                    first = (first + base_address(transfer.file)) % (_CYLINDER_SECTORS * CYLINDERS)
                    yield from self._access(
                        transfer.is_write, first, -(-(within + transfer.length) // SECTOR_BYTES)
                    )
        else:
            yield clock.timeout(CACHE_SECONDS)
        system.done += 1
        system.service_seconds += clock.now - started
        system.response_seconds += clock.now - arrived

    def _access(self, is_write: bool, first: int, sectors: int) -> Steps:
        system = self._system
        yield self._until(self._next_pass(first, self._clock.now + self._seek(first)))
        system.rps_tries += 1
        while system.controller.count:
            system.rps_tries += 1
            system.rps_misses += 1
            yield self._clock.timeout(REVOLUTION_SECONDS)
        yield from system.transfer(sectors * _SECTOR_SECONDS)

    def _seek(self, sector: int) -> float:
        old, self._cylinder = self._cylinder, sector // _CYLINDER_SECTORS
        return seek_seconds(abs(self._cylinder - old))

    def _next_pass(self, sector: int, earliest: float) -> float:
        """When a sector next comes under the head. The margin keeps rounding from costing a revolution."""
        wait = (self._phase_seconds + sector * _SECTOR_SECONDS - earliest + 1e-9) % REVOLUTION_SECONDS
        return earliest + wait - 1e-9

    def _until(self, moment: float) -> simpy.Event:
        return self._clock.timeout(max(0.0, moment - self._clock.now))


class _BufferedDisk(_Disk):
    """Reads the wanted track and both neighbours into a buffer as they pass, and takes writes at once."""

    def __init__(self, system: _System, phase_seconds: float) -> None:
        super().__init__(system, phase_seconds)
        self._buffered_since: dict[int, float] = {}  # by track
        self._free_at = 0.0  # when the last write will have reached the platter

    def _access(self, is_write: bool, first: int, sectors: int) -> Steps:
        yield self._until(self._free_at)
        settled = self._clock.now + self._seek(first)
        track = first // TRACK_SECTORS
        self._buffered_since = {
            near: self._buffered_since.get(near, settled)
            for near in (track - 1, track, track + 1)
            if near // CYLINDER_TRACKS == self._cylinder
        }
        seconds = sectors * self._system.buffer_sector_seconds
        if not is_write:  # a buffer that is faster than the platter starts late enough never to run dry
            head_start = max(0.0, sectors * _SECTOR_SECONDS - seconds)
            yield self._until(self._next_pass(first, self._buffered_since[track]) + head_start)
        yield from self._system.transfer(seconds)
        if is_write:
            began = self._clock.now - seconds
            self._free_at = self._next_pass(first, max(settled, began)) + sectors * _SECTOR_SECONDS
