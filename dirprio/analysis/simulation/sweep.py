"""Many designs over one trace. Each worker reads the trace once for all the designs that it was given."""

import dataclasses
import itertools
import mmap
import os
from collections.abc import Callable, Sequence
from typing import Any

from dirprio.analysis.simulation.design import Design, DiskArray
from dirprio.analysis.simulation.device_counters import DeviceCounters
from dirprio.analysis.simulation.devices import DEVICES, Device, Measurement
from dirprio.analysis.simulation.optimal import NextUses
from dirprio.analysis.simulation.simulator import Simulator
from dirprio.analysis.simulation.uniform import NotUniform, UniformSimulator, is_plain
from dirprio.analysis.simulation.workers import core_count, run_all
from dirprio.analysis.traces.events import Batch, Columns, as_events
from dirprio.analysis.traces.trace import Trace
from dirprio.errors import DirprioError

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Hardware:
    device: str | None = None  # None: measured if the trace allows it, else a disk
    disk_device: str = "ssd"
    queue: DiskArray | None = None  # to run the queueing model


def sweep(
    trace: Trace,
    designs: Sequence[Design],
    hardware: Hardware,
    jobs: int | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> list[Row]:
    """One row of results for each design, in order."""
    jobs = jobs or core_count()
    groups = _grouped(designs, jobs)
    shares = memoryview(mmap.mmap(-1, 8 * len(groups))).cast("d")  # shared with forked workers
    parent = os.getpid()

    def show() -> None:
        progress(sum(shares) / len(shares))

    def work(number: int) -> tuple[list[Row], list[str]]:
        def advance(share: float) -> None:
            shares[number] = share
            if os.getpid() == parent:
                show()

        return _run(trace, [designs[place] for place in groups[number]], hardware, advance), trace.notes

    rows: dict[int, Row] = {}
    for group, (found, notes) in zip(groups, run_all(work, range(len(groups)), jobs, show), strict=True):
        rows.update(zip(group, found, strict=True))
        for note in notes:
            trace.note(note)
    return [rows[place] for place in range(len(designs))]


def choose_device(name: str | None, measurement: Measurement) -> Device:
    if name in DEVICES:
        return DEVICES[name]
    measured = measurement.device()
    if name and not measured:
        raise DirprioError(f"the trace holds no service times; give --device one of {', '.join(DEVICES)}")
    return measured or DEVICES["disk"]


def _grouped(designs: Sequence[Design], jobs: int) -> list[list[int]]:
    """The places of designs that share a block size, dealt into enough groups to fill the cores."""
    by_block_size: dict[int, list[int]] = {}
    for place in sorted(range(len(designs)), key=lambda place: designs[place].policy):
        by_block_size.setdefault(designs[place].block_size_bytes, []).append(place)
    count = -(-jobs // len(by_block_size))
    return [
        places[start::count] for places in by_block_size.values() for start in range(min(count, len(places)))
    ]


def _run(
    trace: Trace, designs: list[Design], hardware: Hardware, advance: Callable[[float], None]
) -> list[Row]:
    block_size_bytes = designs[0].block_size_bytes
    next_uses = None
    if any(design.policy == "optimal" for design in designs):
        batches = (as_events(batch, block_size_bytes) for batch in trace.batches(block_size_bytes))
        next_uses = NextUses(itertools.chain.from_iterable(batches), block_size_bytes)

    def general(design: Design) -> Simulator:
        return Simulator(design, next_uses if design.policy == "optimal" else None)

    if hardware.queue:
        from dirprio.analysis.simulation.queueing import Workload

        simulators = [general(design) for design in designs]
        workloads = [Workload(simulator) for simulator in simulators]
        rows = _simulate(trace, simulators, [each.feed for each in workloads], hardware, advance)
        return [
            row | {"queue": each.compare(hardware.queue)} for row, each in zip(rows, workloads, strict=True)
        ]
    try:
        fastest = [UniformSimulator(design) if is_plain(design) else general(design) for design in designs]
        return _simulate(trace, fastest, [each.feed for each in fastest], hardware, advance)
    except NotUniform:
        simulators = [general(design) for design in designs]
        return _simulate(trace, simulators, [each.feed for each in simulators], hardware, advance)


def _simulate(
    trace: Trace,
    simulators: Sequence[Simulator | UniformSimulator],
    feeds: list[Callable[[Batch], None]],
    hardware: Hardware,
    advance: Callable[[float], None],
) -> list[Row]:
    block_size_bytes = simulators[0].design.block_size_bytes
    uncached, measurement = DeviceCounters(), Measurement()
    for batch in trace.batches(block_size_bytes, advance, wants_times=False):
        for feed in feeds:
            feed(batch)
        uncached.pass_through(batch, block_size_bytes)
        if isinstance(batch, Columns) and hardware.device not in DEVICES:
            measurement.feed(batch)
    for simulator in simulators:
        if isinstance(simulator, Simulator):
            simulator.finish()
            for rule in simulator.design.rules:
                if rule not in simulator.matched_rules:
                    trace.note(f"the rule for {os.fsdecode(rule.path) or '.'} reaches no file in the trace")
    device = choose_device(hardware.device, measurement)
    return [_row(simulator, uncached, device, DEVICES[hardware.disk_device]) for simulator in simulators]


def _row(
    simulator: Simulator | UniformSimulator, uncached: DeviceCounters, device: Device, disk_device: Device
) -> Row:
    design, counts, source = simulator.design, simulator.counts, simulator.source
    disk = simulator.disk if isinstance(simulator, Simulator) else None
    requests = uncached.reads.requests + uncached.writes.requests
    seconds = source_seconds = device.seconds(source.reads, source.writes)
    joules = device.joules(source.reads, source.writes)
    if disk:
        seconds += disk_device.seconds(disk.counters.reads, disk.counters.writes)
        disk_joules = disk_device.joules(disk.counters.reads, disk.counters.writes)
        joules = None if joules is None or disk_joules is None else joules + disk_joules
    return {
        "policy": design.policy,
        "size_bytes": design.size_bytes,
        "block_size_bytes": design.block_size_bytes,
        "requests": requests,
        **dataclasses.asdict(counts),
        "hit_ratio": counts.hits / (counts.hits + counts.misses) if counts.hits else 0.0,
        "disk_hits": disk.hits if disk else 0,
        "disk_misses": disk.misses if disk else 0,
        "source_reads": source.reads.requests,
        "source_read_bytes": source.reads.bytes,
        "source_writes": source.writes.requests,
        "source_write_bytes": source.writes.bytes,
        "estimated_with": device.name,
        "source_seconds": source_seconds,
        "source_read_seconds": device.read.seconds(source.reads),
        "uncached_seconds": device.seconds(uncached.reads, uncached.writes),
        "response_seconds": seconds / requests if requests else 0.0,
        "energy_joules": joules,
        "uncached_energy_joules": device.joules(uncached.reads, uncached.writes),
    }
