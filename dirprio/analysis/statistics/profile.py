"""What `analyze` tells of a trace, gathered in one pass."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

from dirprio.analysis.statistics.locality import Locality
from dirprio.analysis.traces.events import OPERATIONS, READ, WRITE, Event, as_events, transferred_bytes
from dirprio.analysis.traces.trace import Trace

_TRAFFIC_KEYS = ("reads", "read_bytes", "writes", "write_bytes", "footprint_bytes")


def profile(
    trace: Trace, block_size_bytes: int, progress: Callable[[float], None] | None = None
) -> dict[str, Any]:
    locality, order, service = Locality(block_size_bytes), _Sequentiality(), _Histogram()
    operations = Counter[str]()
    by_path: defaultdict[str, Counter[str]] = defaultdict(Counter)
    by_process: defaultdict[str, Counter[str]] = defaultdict(Counter)
    earliest, latest = math.inf, -math.inf
    for batch in trace.batches(block_size_bytes, progress):
        for event in as_events(batch, block_size_bytes):
            operations[event.op] += 1
            new_bytes = locality.add(event)
            if event.time_seconds is not None:
                earliest, latest = min(earliest, event.time_seconds), max(latest, event.time_seconds)
            if event.op not in (READ, WRITE):
                continue
            length = transferred_bytes(event)
            count_key, bytes_key = _TRAFFIC_KEYS[:2] if event.op == READ else _TRAFFIC_KEYS[2:4]
            for traffic in (by_path[event.path], by_process[event.process]):
                traffic[count_key] += 1
                traffic[bytes_key] += length
                traffic["footprint_bytes"] += new_bytes
            if length:
                order.add(event, length)
            if event.source_seconds:
                service.add(round(event.source_seconds * 1e9))

    total = sum(by_process.values(), Counter())
    by_directory: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for path, traffic in by_path.items():
        if path:
            by_directory[os.path.dirname(os.path.normpath(path)) or "."].update(traffic)
    return {
        "format": trace.format,
        "block_size_bytes": block_size_bytes,
        "operations": {op: operations[op] for op in OPERATIONS},
        "read_bytes": total["read_bytes"],
        "write_bytes": total["write_bytes"],
        "read_write_ratio": total["reads"] / total["writes"] if total["writes"] else None,
        "duration_seconds": round(latest - earliest, 6) if latest >= earliest else None,
        **order.summary(),
        "service_nanoseconds": service.summary(),
        **locality.summary(),
        "directories": _ranked("path", by_directory),
        "processes": _ranked("name", by_process) if any(by_process) else [],
        "notes": trace.notes,
    }


def _ranked(label: str, groups: dict[str, Counter[str]]) -> list[dict[str, Any]]:
    names = sorted(groups, key=lambda name: (-groups[name]["read_bytes"] - groups[name]["write_bytes"], name))
    return [{label: name, **{key: groups[name][key] for key in _TRAFFIC_KEYS}} for name in names]


class _Histogram:
    """Whole numbers from 1 up, kept to their first five bits: percentiles are at most 6 % low."""

    def __init__(self) -> None:
        self._counts = Counter[int]()
        self._sum = 0

    def add(self, value: int) -> None:
        dropped_bits = max(0, value.bit_length() - 5)
        self._counts[value >> dropped_bits << dropped_bits] += 1
        self._sum += value

    def summary(self) -> dict[str, Any] | None:
        if not (count := self._counts.total()):
            return None
        found: dict[str, Any] = {"count": count, "mean": self._sum / count}
        octaves, below = Counter[int](), 0
        for value, times in sorted(self._counts.items()):
            octaves[1 << max(0, value.bit_length() - 1)] += times
            below += times
            for name, share in (("median", 0.5), ("p90", 0.9), ("p99", 0.99)):
                if below >= share * count:
                    found.setdefault(name, value)
        found["histogram"] = [{"from": start, "count": times} for start, times in octaves.items()]
        return found


class _Sequentiality:
    """Sequential runs and seeks. Each file or device is followed by itself, as read-ahead would do."""

    def __init__(self) -> None:
        self._runs, self._seeks = _Histogram(), _Histogram()
        self._open_runs: dict[str, tuple[int, int]] = {}  # file -> (where its run ends, the run's bytes)
        self._requests = self._sequential = self._file_changes = 0
        self._last_file: str | None = None

    def add(self, event: Event, length: int) -> None:
        end, run_bytes = self._open_runs.get(event.file, (0, 0))
        self._requests += 1
        self._file_changes += self._last_file not in (None, event.file)
        self._last_file = event.file
        if run_bytes and event.offset == end:
            self._sequential += 1
        elif run_bytes:
            self._runs.add(run_bytes)
            if event.offset or not event.path:  # a file that is read anew from its start has no seek
                self._seeks.add(abs(event.offset - end))
            run_bytes = 0
        self._open_runs[event.file] = event.offset + length, run_bytes + length

    def summary(self) -> dict[str, Any]:
        while self._open_runs:
            self._runs.add(self._open_runs.popitem()[1][1])
        return {
            "sequential_share": self._sequential / self._requests if self._requests else 0.0,
            "run_bytes": self._runs.summary(),
            "seek_bytes": self._seeks.summary(),
            "file_changes": self._file_changes,
        }
