#!/usr/bin/env python3
"""How fast `dirprio simulate` runs LRU on one core, and how time and memory grow with ten times the trace.

Each figure is for the whole command: starting Python, reading the file, simulating and printing.
"""

import argparse
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

DISTINCT_BLOCKS = 100_000
CACHE = ["--size", "40M", "--block-size", "4K"]  # a tenth of the blocks
WINDOWS_TICKS = 128_166_372_000_000_000  # February 2007
UNIX_MICROSECONDS = 1_577_808_000_000_000  # January 2020


def skewed(rng: random.Random, serial: int) -> str:
    return f"{int(DISTINCT_BLOCKS * rng.random() ** 4)}\n"


def looping(rng: random.Random, serial: int) -> str:
    return f"{serial % DISTINCT_BLOCKS}\n"


def msr(rng: random.Random, serial: int) -> str:
    offset, ticks = int(skewed(rng, serial)) * 4096, 1000 + serial % 9000
    return f"{WINDOWS_TICKS + serial},host,0,Read,{offset},4096,{ticks}\n"


def msr_large(rng: random.Random, serial: int) -> str:
    return f"{WINDOWS_TICKS + serial},host,0,Read,{int(skewed(rng, serial)) // 16 * 65536},65536,100\n"


def alibaba(rng: random.Random, serial: int) -> str:
    block = int(skewed(rng, serial))
    return f"{block % 7},{rng.choice('RRW')},{block * 4096},4096,{UNIX_MICROSECONDS + serial}\n"


WORKLOADS = {  # with what to divide the number of lines by
    "block numbers, skewed": (skewed, 1),
    "block numbers, every one a miss": (looping, 1),
    "MSR requests of 16 blocks, skewed": (msr_large, 16),
    "MSR requests of one block, skewed": (msr, 5),
    "Alibaba requests of one block, 7 disks, a third writes": (alibaba, 5),
}


class Run(NamedTuple):
    seconds: float
    peak_bytes: int
    references: int


def write_trace(path: Path, line: Callable[[random.Random, int], str], lines: int) -> None:
    rng = random.Random(1)
    with path.open("w") as file:
        file.writelines(line(rng, serial) for serial in range(lines))


def simulate(trace: Path) -> Run:
    command = [sys.executable, "-m", "dirprio", "simulate", str(trace), *CACHE, "--jobs", "1", "--json"]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        (result,) = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    counted = ("hits", "misses", "write_hits", "write_misses")
    return Run(time.perf_counter() - started, usage.ru_maxrss << 10, sum(result[key] for key in counted))


def table_row(name: str, runs: list[Run]) -> str:
    seconds, references = statistics.median(run.seconds for run in runs), runs[0].references
    return (
        f"| {name} | {references:,} | {seconds:.2f} ({runs[0].seconds:.2f}-{runs[-1].seconds:.2f}) "
        f"| {references / seconds:,.0f} | {max(run.peak_bytes for run in runs) >> 20} MiB |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--references", type=int, default=1_000_000, help="in the shorter block traces")
    parser.add_argument("--runs", type=int, default=3, help="the median is shown")
    args = parser.parse_args()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print(
        "| trace | references | seconds (range) | references a second | peak memory |\n|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "trace")
        for name, (line, divisor) in WORKLOADS.items():
            for lines in (args.references // divisor, args.references // divisor * 10):
                write_trace(trace, line, lines)
                print(table_row(name, sorted(simulate(trace) for _ in range(args.runs))), flush=True)


if __name__ == "__main__":
    main()
