"""Throughput, with the disk at full speed so that only the software counts."""

import statistics
from collections.abc import Iterator

from ..benchmark import Benchmark, Figures, Target
from ..rig import jobs
from ..rig.arena import Arena
from ..rig.contestants import serve
from ..rig.images import ARCHIVED_FILES, MEDIUM_FILE_BYTES, MIB

FILE_MIB = MEDIUM_FILE_BYTES // MIB
PASSES = 3


def read(arena: Arena) -> Iterator[Figures]:
    disk = arena.attach(arena.images.data())
    paths = [serve(arena, disk.root, "--size", 2 * MEDIUM_FILE_BYTES).root / "medium"]
    size_mib = arena.scaled(FILE_MIB)

    def one_pass() -> float:
        arena.job(jobs.drop_pages, paths=paths)
        return size_mib / float(arena.job(jobs.read_in_order, paths=paths, size_bytes=size_mib * MIB))

    one_pass()
    while True:
        before = disk.traffic()
        rate = statistics.median(one_pass() for _ in range(PASSES))
        yield {"mib_s": rate, "reads": (disk.traffic() - before).reads}


def write(arena: Arena) -> Iterator[Figures]:
    root = serve(arena, arena.writable_disk().root).root
    size_mib = arena.scaled(FILE_MIB)
    written, synced = arena.job(jobs.write_in_order, path=root / "file", size_bytes=size_mib * MIB)
    members = ["./000/00"] if arena.settings.smoke else []
    untar_seconds = arena.time("tar", "-xf", arena.images.archive(), "-C", root, *members)
    yield {"mib_s": size_mib / written, "synced_mib_s": size_mib / synced, "untar_seconds": untar_seconds}


BENCHMARKS = [
    Benchmark(
        name="sequential-read",
        title="Sequential read from the pools",
        setup=f"Read {FILE_MIB} MiB in 128 KiB requests, after dropping the kernel's pages of the mounted "
        "file. dirprio holds the data in a cache of twice that; bindfs reads its source's warm pages. A "
        f"run's figure is the median of {PASSES} passes.",
        trial=read,
        stays_up=True,
        contestants=["bindfs", "dirprio", "fusepy"],
        optional_contestants=["rclone"],
        metrics={"mib_s": "MiB/s", "reads": "device reads"},
        targets=[Target("throughput / bindfs", "mib_s", against="bindfs", at_least=1)],
    ),
    Benchmark(
        name="write",
        title="Sequential write and untar",
        setup=f"Write {FILE_MIB} MiB in 128 KiB requests and fsync; then untar {ARCHIVED_FILES:,} files of "
        "1 to 16 KiB. The disk is new and not throttled.",
        trial=write,
        programs=["tar"],
        contestants=["plain", "bindfs", "dirprio", "fusepy"],
        optional_contestants=["rclone"],
        metrics={
            "mib_s": "write, MiB/s",
            "synced_mib_s": "with the fsync, MiB/s",
            "untar_seconds": "untar, s",
        },
        targets=[
            Target("write, throughput / bindfs", "mib_s", against="bindfs", at_least=1),
            Target("with the fsync, throughput / bindfs", "synced_mib_s", against="bindfs", at_least=1),
            Target("untar, time / bindfs", "untar_seconds", against="bindfs", at_most=1),
        ],
    ),
]
