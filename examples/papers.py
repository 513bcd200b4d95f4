#!/usr/bin/env python3
"""Rerun the experiments of three disk-cache papers with `dirprio simulate`, for docs/papers.md.

Everything is seeded, so the figures are the same on any machine.
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import paper_workloads as workloads

Line = tuple[str, str, str]  # what, the paper's figure, ours
Result = dict[str, Any]

# Cache size, unit, and the paper's speed-ups for the cache alone (from table 4.2) and for both (table 4.3)
MESSIAH_CASES = {
    "Random": [("12M", "pages", 1.8, 3.6), ("12M", "tracks", 1.5, 3.0), ("256K", "tracks", 1.2, 2.2)],
    "Sequential": [("1M", "pages", 1.0, 2.2), ("1M", "tracks", 1.9, 4.5), ("1M", "cylinders", 2.0, 10.2)],
}
# The paper gives no size. Its controller loads imply this one for a cache of pages: docs/papers.md shows how.
DATABASE_MIB = 150
PLATTER_BYTES_PER_SECOND = 60 * workloads.TRACK_BYTES


def save(path: Path, requests: Iterable[workloads.Request]) -> Path:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("op", "offset", "length"), *requests])
    return path


def dirprio(command: str, trace: Path, options: str) -> Any:
    arguments = [sys.executable, "-m", "dirprio", command, str(trace), "--json", *options.split()]
    return json.loads(subprocess.run(arguments, stdout=subprocess.PIPE, check=True).stdout)


def disk_accesses(result: Result) -> float:
    """As a share of those without a cache."""
    return float((result["source_reads"] + result["source_writes"]) / result["requests"])


def hit_ratio(result: Result) -> float:
    return float((result["hits"] + result["write_hits"]) / result["requests"])


def workstation_time(result: Result, unit_bytes: int) -> float:
    """The paper's cost formula and constants, against its measured 19.7 ms a request with no cache."""
    units = result["size_bytes"] / unit_bytes
    search, replace, copy, position, stage, write = (
        units / 64,
        units / 32,
        1,
        20.6,
        3.9 * unit_bytes / 4096,
        0.5,
    )
    milliseconds = (
        result["hits"] * (search + copy)
        + result["misses"] * (search + copy + replace + position + stage)
        + result["write_hits"] * (search + copy + position + write)
        + result["write_misses"] * (search + position + write)
    )
    return float(milliseconds / result["requests"] / 19.7)


def workstation(folder: Path, scale: float) -> Iterator[Line]:
    trace = save(folder / "workstation.csv", workloads.workstation())
    profile = dirprio("analyze", trace, "--block-size 512")
    yield "Workload: read/write ratio", "7.3", f"{profile['read_write_ratio']:.1f}"
    yield "Workload: re-references", "about 30 %", percent(profile["rereference_share"])
    staged = {
        kib: dirprio("simulate", trace, f"--size 256K --block-size 512 --staging {kib}K --policy clock")[0]
        for kib in (1, 2, 4, 8, 16)
    }
    times = {kib: workstation_time(result, kib << 10) for kib, result in staged.items()}
    yield (
        "Read hits among all requests, 256K, 4K staging",
        "75 %",
        percent(staged[4]["hits"] / staged[4]["requests"]),
    )
    yield "I/O time against no cache", "47 % predicted, 45.5 % measured", percent(times[4])
    yield (
        "Staging size with the least time",
        "8K beats 16K; 4K was built",
        f"{min(times, key=times.__getitem__)}K",
    )

    grid = "--size 128K,256K,512K,1M --block-size 512,1K,2K,4K,8K"
    back = dirprio("simulate", trace, f"{grid} --policy lru,fifo,clock --write-back --write-miss block")
    through = dirprio("simulate", trace, f"{grid} --policy clock")
    ratios = [[hit_ratio(result) for result in back[at : at + 3]] for at in range(0, len(back), 3)]
    spread = max(max(three) - min(three) for three in ratios)
    yield "Widest gap in hit ratio between LRU, clock and FIFO", "3.2 points", f"{100 * spread:.1f} points"
    gap = max(
        disk_accesses(one) - disk_accesses(other) for one, other in zip(through, back[2::3], strict=True)
    )
    yield "Most disk accesses saved by write-back", "11 points", f"{100 * gap:.1f} points"


def messiah(folder: Path, scale: float) -> Iterator[Line]:
    units = {
        "pages": workloads.PAGE_BYTES,
        "tracks": workloads.TRACK_BYTES,
        "cylinders": workloads.CYLINDER_BYTES,
    }
    for name, workload, plain, buffer in (
        (
            "Random",
            partial(workloads.messiah_random, database_bytes=DATABASE_MIB << 20),
            "27 ms, 23 %, 25 %",
            1.6,
        ),
        ("Sequential", partial(workloads.messiah_sequential), "29 ms, 30 %, 26 %", 2.2),
    ):
        trace = save(folder / "messiah.csv", workload(int(40_000 * scale)))
        for number, (size, unit, cache, both) in enumerate(MESSIAH_CASES[name]):
            ways = dirprio("simulate", trace, f"--size {size} --block-size {units[unit]} --queue")[0]["queue"]
            if number == 0:
                load = [percent(ways["plain"][key]) for key in ("rps_miss_ratio", "controller_busy_ratio")]
                ours = f"{ways['plain']['service_seconds'] * 1e3:.0f} ms, {load[0]}, {load[1]}"
                yield f"{name}, plain disks: service time, RPS misses, controller load", plain, ours
                yield f"{name}, buffer alone", f"{buffer}x", f"{ways['buffer']['speedup']:.1f}x"
            yield (
                f"{name}, {size} of {unit}: cache alone, both, both over the product",
                synergy(cache, buffer, both),
                synergy(*(ways[way]["speedup"] for way in ("cache", "buffer", "both"))),
            )


def messiah_parameters(folder: Path, scale: float) -> Iterator[Line]:
    """How the two headline figures move with what the paper leaves open."""

    def figures(trace: Path, options: str) -> str:
        ways = dirprio("simulate", trace, f"{options} --queue")[0]["queue"]
        plain, cache, both = (
            ways["plain"]["service_seconds"],
            ways["cache"]["speedup"],
            ways["both"]["speedup"],
        )
        return f"{plain * 1e3:.0f} ms, {cache:.1f}x, {both:.1f}x"

    count, path = int(40_000 * scale), folder / "messiah.csv"
    for mib in (16, 45, DATABASE_MIB, 254):
        ours = figures(save(path, workloads.messiah_random(count, mib << 20)), "--size 12M --block-size 2K")
        yield f"Random, 12M of pages, a database of {mib}M", "27 ms, 1.8x, 3.6x", ours
    trace = save(path, workloads.messiah_sequential(count))
    for times in (1, 2, 4, 16):
        options = f"--block-size {workloads.CYLINDER_BYTES} --buffer-rate {times * PLATTER_BYTES_PER_SECOND}"
        what = f"Sequential, 1M of cylinders, a buffer at {times}x the platter's rate"
        yield what, "29 ms, 2.0x, 10.2x", figures(trace, f"--size 1M {options}")


def synergy(cache: float, buffer: float, both: float) -> str:
    return f"{cache:.1f}x, {both:.1f}x, {both / (cache * buffer):.2f}"


def database(folder: Path, scale: float) -> Iterator[Line]:
    trace = save(folder / "database.csv", workloads.database(int(600_000 * scale), int(2_000_000 * scale)))
    options = f"--size {int(scale * (64 << 20))} --ways 16 --write-back --write-miss block --device database"
    results = dirprio("simulate", trace, f"{options} --block-size 2K,4K,16K,32K")
    base = results[1]
    writes = base["write_hits"] + base["write_misses"]
    yield "Workload: writes", "62 %", percent(writes / base["requests"])
    yield "4K blocks: read hits", "46 %", percent(base["hit_ratio"])
    yield "4K blocks: write hits", "89 %", percent(base["write_hits"] / writes)
    yield "4K blocks: all hits", "73 %", percent(hit_ratio(base))
    papers = ("40 %, about 50 %", "more than with one sector", "fewer accesses than 4K", "slower than 16K")
    for result, paper in zip(results, papers, strict=True):
        response = result["source_seconds"] / result["uncached_seconds"]
        what = f"{result['block_size_bytes'] >> 10}K blocks: disk accesses, response time against no cache"
        yield what, paper, f"{percent(disk_accesses(result))}, {percent(response)}"
    best = min(results, key=lambda result: result["source_seconds"])
    yield "Best block size", "one sector (2K)", f"{best['block_size_bytes'] >> 10}K"


def percent(share: float) -> str:
    return f"{100 * share:.0f} %"


def main() -> None:
    experiments = {
        experiment.__name__: experiment for experiment in (workstation, messiah, messiah_parameters, database)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=experiments, help="run one paper's experiments")
    parser.add_argument("--quick", action="store_true", help="shrink the two long workloads to a 32nd")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in [args.only] if args.only else experiments:
            print(f"\n| {name} | paper | dirprio |\n|---|---|---|")
            for line in experiments[name](Path(folder), 1 / 32 if args.quick else 1):
                print(f"| {' | '.join(line)} |", flush=True)


if __name__ == "__main__":
    main()
