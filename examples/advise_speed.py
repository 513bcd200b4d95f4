#!/usr/bin/env python3
"""How long `dirprio advise` takes on a recording, and on one ten times as long.

The recording is of a build beside a backup, in a cache so small that every read misses without rules.
Each figure is for the whole command, on all cores.
"""

import argparse
import itertools
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from dirprio.analysis.traces.formats.native import Recording, Writer

HEADERS, BACKUP_FILES, BACKUP_READ_BYTES = 900, 5000, 128 << 10
Read = tuple[str, str, int, int, int]  # process, path, offset, length, the file's size


def build_beside_a_backup() -> Iterator[Read]:
    rng, backup_reads = random.Random(1), itertools.count()
    folders = ["include/linux"] * 6 + ["include/uapi"] + ["arch/x86/include"] * 2
    headers = [
        (f"{rng.choice(folders)}/{number}.h", rng.randrange(1000, 30_000)) for number in range(HEADERS)
    ]
    for unit in itertools.count():
        yield "cc1", f"drivers/{unit % 200}/{unit}.c", 0, 20_000, 20_000
        for place, (path, size) in enumerate(headers):
            if rng.random() < 0.8:
                yield "cc1", path, 0, size, size
            if place % 4 == 0:
                file, part = divmod(next(backup_reads), 8)
                path = f"data/{file % 50}/{file % BACKUP_FILES}"
                yield "tar", path, part * BACKUP_READ_BYTES, BACKUP_READ_BYTES, 8 * BACKUP_READ_BYTES


def write_recording(path: Path, events: int) -> None:
    numbers: dict[str, int] = {}
    with path.open("wb") as file:
        writer = Writer(file, Recording("/srv/project", "/srv/project", 64 << 10, False))
        writer.write(
            [at * 50_000, "read", name, numbers.setdefault(name, at), offset, length, size, 1, process, 0, 0]
            for at, (process, name, offset, length, size) in enumerate(
                itertools.islice(build_beside_a_backup(), events)
            )
        )
        writer.close()


def advise(trace: Path) -> tuple[float, str]:
    """The seconds taken, and the directories advised."""
    command = [sys.executable, "-m", "dirprio", "advise", str(trace), "--size", "16M", "--json"]
    started = time.perf_counter()
    rules = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)["rules"]
    return time.perf_counter() - started, ", ".join(rule["trace_path"] for rule in rules)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000, help="in the shorter recording")
    parser.add_argument("--runs", type=int, default=3, help="the median is shown")
    args = parser.parse_args()
    print("| events | seconds (range) | advice |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for events in (args.events, 10 * args.events):
            write_recording(trace := Path(folder, "trace"), events)
            seconds, advice = zip(*sorted(advise(trace) for _ in range(args.runs)), strict=True)
            spread = f"{statistics.median(seconds):.1f} ({seconds[0]:.1f}-{seconds[-1]:.1f})"
            print(f"| {events:,} | {spread} | {advice[0]} |", flush=True)


if __name__ == "__main__":
    main()
