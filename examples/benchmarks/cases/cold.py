"""When the source is the bottleneck: a first read, and hits while others wait for the disk."""

import contextlib
from collections.abc import Iterator

from dirprio.errors import DirprioError

from ..benchmark import Benchmark, Figures, Target
from ..results import percentile
from ..rig import jobs
from ..rig.arena import Arena
from ..rig.contestants import serve
from ..rig.images import MIB
from ..rig.tools import wait_for

FILE_MIB = 128
READERS, HITS, HOT_FILES = 4, 2000, 100


def first_read(arena: Arena) -> Iterator[Figures]:
    kernel, data = arena.attach(arena.images.kernel()), arena.attach(arena.images.data())
    tree = serve(arena, kernel.root).root / "linux" / ("ipc" if arena.settings.smoke else "fs")
    file = serve(arena, data.root).root / "medium"
    with arena.slow(kernel) as of_tree:
        tree_seconds = arena.job(jobs.read_tree, path=tree)
    with arena.slow(data) as of_file:
        file_seconds = arena.job(jobs.read_in_order, paths=[file], size_bytes=arena.scaled(FILE_MIB) * MIB)
    yield {
        "tree_seconds": tree_seconds,
        "tree_reads": of_tree.traffic.reads,
        "file_seconds": file_seconds,
        "file_reads": of_file.traffic.reads,
    }


def latency(arena: Arena) -> Iterator[Figures]:
    disk = arena.attach(arena.images.data())
    served = serve(arena, disk.root)
    files = served.files("small")[:HOT_FILES]
    served.keep(["small"], files)
    hits = {"paths": files, "reads": arena.scaled(HITS)}
    before = served.status()["pools"]["protected"]
    idle = arena.job(jobs.time_hits, **hits)
    with arena.slow(disk) as interval, contextlib.ExitStack() as readers:
        reads_before = disk.traffic().reads
        for _ in range(READERS):
            readers.enter_context(arena.beside(jobs.read_anywhere, path=served.root / "large"))
        wait_for(lambda: disk.traffic().reads > reads_before + 200, "the readers to start")
        busy = arena.job(jobs.time_hits, **hits)
    after = served.status()["pools"]["protected"]
    if after["misses"] != before["misses"] or after["hits"] - before["hits"] < len(idle + busy):
        raise DirprioError(f"not every timed read was a hit in the pool: {before} became {after}")
    yield {
        "idle_median_us": percentile(idle, 50),
        "idle_99_us": percentile(idle, 99),
        "busy_median_us": percentile(busy, 50),
        "busy_99_us": percentile(busy, 99),
        "reads_a_second": interval.traffic.reads / interval.seconds,
    }


BENCHMARKS = [
    Benchmark(
        name="cold-read",
        title="A cold first read",
        setup=f"List and read the kernel's fs/ on the slow disk, then {FILE_MIB} MiB of one file.",
        trial=first_read,
        contestants=["plain", "dirprio", "fusepy"],
        optional_contestants=["bindfs", "rclone"],
        metrics={
            "tree_seconds": "tree, s",
            "tree_reads": "tree, device reads",
            "file_seconds": "file, s",
            "file_reads": "file, device reads",
        },
        targets=[
            Target("tree, time / plain", "tree_seconds", against="plain", at_most=1.1),
            Target("file, time / plain", "file_seconds", against="plain", at_most=1.1),
        ],
    ),
    Benchmark(
        name="latency",
        title="A protected hit while the source is saturated",
        setup=f"{HITS:,} reads of protected small files, each after the kernel's page is dropped so that "
        f"the daemon must answer: idle, then while {READERS} readers miss at random on the slow disk.",
        trial=latency,
        contestants=["dirprio", "fusepy"],
        metrics={
            "idle_median_us": "idle median, µs",
            "idle_99_us": "idle 99th percentile, µs",
            "busy_median_us": "busy median, µs",
            "busy_99_us": "busy 99th percentile, µs",
            "reads_a_second": "device reads a second",
        },
        targets=[
            Target("99th percentile, busy / idle", "busy_99_us", against_metric="idle_99_us", at_most=3)
        ],
    ),
]
