"""Ten times the files, the cache or the rules; the daemon's memory; and how soon commands answer."""

import os
import re
import statistics
from collections.abc import Iterator
from pathlib import Path

from dirprio.errors import DirprioError

from ..benchmark import Benchmark, Figures, Target
from ..rig import jobs
from ..rig.arena import Arena
from ..rig.contestants import Served, mount_command, serve
from ..rig.disks import mountpoint
from ..rig.images import LARGE_FILE_BYTES, MANY_FILES, MIB, PROBE_FILES, PROBE_SETS
from ..rig.tools import DIRPRIO

FLAT = 1.25  # what counts as no growth
USUAL_CACHE_MIB, TINY_CACHE_MIB = 64, 16
TINY_FILES, HUGE_FILE_MIB = 40_000, 512
COMMAND_REPEATS = 5
MEMORY_METRICS = {"peak_mib": "peak resident, MiB", "bound_mib": "bound, MiB"}
BOUND = "The bound is `--size` + 64 MiB + 600 bytes for each file and folder read."


def memory_figures(served: Served, inodes: int) -> Figures:
    status = served.status()
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{status['pid']}/status").read_text())
    assert peak
    return {"peak_mib": int(peak[1]) / 1024, "bound_mib": 64 + (status["size_bytes"] + 600 * inodes) / MIB}


def read_tiny_files(served: Served, files: int) -> int:
    """Returns the number of inodes that this has made the kernel hold."""
    inodes = 0
    for folder in sorted((served.root / "tree").iterdir()):
        if inodes < served.arena.scaled(files):
            served.arena.job(jobs.prefetch, path=served.source / "tree" / folder.name)
            served.arena.job(jobs.read_tree, path=folder)
            inodes += len(served.arena.run("find", folder).splitlines())
    return inodes


def memory(arena: Arena) -> Iterator[Figures]:
    image = arena.images.many(MANY_FILES) if arena.variant == "tiny" else arena.images.data()
    served = serve(arena, arena.attach(image).root, "--size", TINY_CACHE_MIB * MIB)
    if arena.variant == "tiny":
        yield memory_figures(served, read_tiny_files(served, TINY_FILES))
    else:
        arena.job(
            jobs.read_in_order, paths=[served.root / "large"], size_bytes=arena.scaled(HUGE_FILE_MIB) * MIB
        )
        yield memory_figures(served, 1)


def growth(arena: Arena) -> Iterator[Figures]:
    """The variant says what is grown and how far: `files-800000`, `cache-2560`, `rules-100`."""
    if arena.settings.runs > PROBE_SETS:
        raise DirprioError(f"there are fresh files for {PROBE_SETS} runs at most")
    grown, amount = arena.variant.split("-")[0], int(arena.variant.split("-")[1])
    # Whether a round trip crosses cores changes its cost several times over, which would hide any growth.
    arena.one_core = True
    images = arena.images
    image = images.data() if grown == "cache" else images.many(amount if grown == "files" else MANY_FILES)
    size_bytes = arena.scaled(amount if grown == "cache" else USUAL_CACHE_MIB) * MIB
    served = serve(arena, arena.attach(image).root, "--size", size_bytes)
    inodes = 0
    if grown == "files":
        inodes = read_tiny_files(served, amount)
    elif grown == "cache":
        overfull_bytes = min(LARGE_FILE_BYTES, size_bytes * 9 // 8)
        arena.job(jobs.read_in_order, paths=[served.root / "large"], size_bytes=overfull_bytes)
    else:
        folders = sorted(os.path.relpath(path, served.root) for path in served.root.glob("tree/*/*"))
        for folder in ["probe", *folders[: amount - 1]]:
            served.call("add", path=folder)
        inodes = read_tiny_files(served, MANY_FILES)
    for number in range(PROBE_SETS):
        probes = served.files(f"probe/{number}")[: arena.scaled(PROBE_FILES)]
        inodes += len(probes)
        arena.job(jobs.read_tree, path=served.source / f"probe/{number}")  # the disk's time would hide ours
        [miss_us] = arena.job(jobs.read_files, paths=probes)
        hits_us = []
        for _ in range(3):
            arena.job(jobs.drop_pages, paths=probes)
            hits_us += arena.job(jobs.read_files, paths=probes)
        yield {"miss_us": miss_us, "hit_us": statistics.median(hits_us)} | memory_figures(served, inodes)


def start_up(arena: Arena) -> Iterator[Figures]:
    disk, root = arena.attach(arena.images.many(MANY_FILES)), arena.new_path("mount")
    arena.cache_metadata(disk.root)
    with mountpoint(root):
        figures = {"mount_seconds": arena.time(*mount_command(arena, disk.root, root))}
        folders = sorted((root / "tree" / "000").iterdir())[:COMMAND_REPEATS]
        for verb in ("status", "add"):
            seconds = [arena.time(*DIRPRIO, verb, folder) for folder in folders]
            figures[f"{verb}_seconds"] = statistics.median(seconds)
        figures["add_all_seconds"] = arena.time(*DIRPRIO, "add", root / "tree")
        arena.run(*DIRPRIO, "unmount", root)
    yield figures


def within_bound(contestant: str) -> Target:
    label = f"{contestant.partition('-')[2]}: peak memory / bound"
    return Target(label, "peak_mib", contestant, against_metric="bound_mib", at_most=1)


def growth_benchmark(grown: str, amounts: list[int], setup: str) -> Benchmark:
    smallest, *larger = contestants = [f"dirprio-{grown}-{amount}" for amount in amounts]
    return Benchmark(
        name=f"growth-{grown}",
        title=f"Growth: {grown}",
        setup=f"{setup} Then each run reads {PROBE_FILES:,} new 4 KiB files (misses, with the source "
        f"cached), and again with the kernel's pages dropped (hits), on the daemon's core. {BOUND}",
        trial=growth,
        stays_up=True,
        contestants=contestants,
        optional_contestants=[name.replace("dirprio", "fusepy") for name in contestants],
        metrics={"miss_us": "miss, µs", "hit_us": "hit, µs"} | MEMORY_METRICS,
        targets=[
            *(
                Target(
                    f"{request} at {amount:,} / at {amounts[0]:,}",
                    f"{request}_us",
                    name,
                    smallest,
                    at_most=FLAT,
                )
                for name, amount in zip(larger, amounts[1:], strict=True)
                for request in ("miss", "hit")
            ),
            *map(within_bound, contestants),
        ],
    )


BENCHMARKS = [
    Benchmark(
        name="memory",
        title="The daemon's memory",
        setup=f"Through a {TINY_CACHE_MIB} MiB cache, read {TINY_FILES:,} files of up to 256 bytes, or "
        f"{HUGE_FILE_MIB} MiB of one file. {BOUND}",
        trial=memory,
        contestants=["dirprio-tiny", "dirprio-huge", "fusepy-tiny", "fusepy-huge"],
        metrics=MEMORY_METRICS,
        targets=[within_bound("dirprio-tiny"), within_bound("dirprio-huge")],
    ),
    growth_benchmark(
        "files",
        [MANY_FILES, 10 * MANY_FILES],
        f"Read that many files of up to 256 bytes through a {USUAL_CACHE_MIB} MiB cache.",
    ),
    growth_benchmark("cache", [256, 2560], "Overfill a cache of that many MiB from one file."),
    growth_benchmark(
        "rules",
        [10, 100, 1000],
        f"Add that many rules, one of them over the timed files, and read {MANY_FILES:,} files through a "
        f"{USUAL_CACHE_MIB} MiB cache.",
    ),
    Benchmark(
        name="start-up",
        title="Start-up",
        setup=f"Whole commands, from exec to exit, on a tree of {MANY_FILES:,} files whose metadata is "
        f"cached. `status`, and `add` of a small folder, are medians of {COMMAND_REPEATS}.",
        trial=start_up,
        contestants=["dirprio", "fusepy"],
        metrics={
            "mount_seconds": "mount, s",
            "status_seconds": "status, s",
            "add_seconds": "add, s",
            "add_all_seconds": "add of the whole tree, s",
        },
        targets=[
            Target("status, s", "status_seconds", at_most=0.2),
            Target("add, s", "add_seconds", at_most=0.2),
        ],
    ),
]
