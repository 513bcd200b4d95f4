"""Short of memory, beside a neighbour: what dirprio is for.

The neighbour reads an unthrottled disk of its own, outside the mount, so it takes memory from every
contestant in the same way and none of the slow disk's requests.
"""

import statistics
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..benchmark import DEVICE_METRICS, Benchmark, Figures, Target
from ..rig import build, jobs
from ..rig.arena import Arena
from ..rig.contestants import DRIVERS, Served, serve
from ..rig.disks import Disk
from ..rig.images import MIB
from ..rig.tools import wait_for

HEADERS = 1000
HEADERS_LIMIT_MIB = 192
LOCKED_SIZE = "16M"
MAKE_LIMIT_MIB = 512
NEIGHBOUR_MEMORIES = 4  # its data, as a multiple of the memory limit
NEIGHBOUR_ROUNDS = 4  # after only one, Linux has sometimes not yet let the headers go


def pool_hits(served: Served) -> int:
    """Reads that the kernel's cache could not answer, and the daemon's could."""
    return int(served.status()["pools"]["protected"]["hits"]) if served.arena.kind in DRIVERS else 0


def kernel_disk(arena: Arena) -> Disk:
    image = arena.images.kernel()
    return arena.writable_disk(copy_of=image) if arena.variant == "regenerated" else arena.attach(image)


def keep_headers(served: Served, folders: Sequence[str], files: Sequence[Path]) -> None:
    served.keep(folders, files)
    if served.arena.variant == "regenerated":
        served.arena.job(jobs.regenerate, paths=files)
        served.arena.run("sync", "--file-system", served.root)
        time.sleep(1)  # the time in which a pin promises to follow


def headers(arena: Arena) -> Iterator[Figures]:
    arena.cgroup.limit_memory(HEADERS_LIMIT_MIB * MIB)
    disk, other = kernel_disk(arena), arena.attach(arena.images.data())
    locking = ("--lock-pages", LOCKED_SIZE) if arena.variant == "locked" else ()
    served = serve(arena, disk.root / "linux", *locking)
    files = served.files("include/linux")[: arena.scaled(HEADERS)]
    keep_headers(served, ["include"], files)
    if locking:  # vmtouch is waited for likewise
        wait_for(lambda: served.status()["locked"]["files"] == len(files), "the pages to be locked")
    data = {"size_bytes": NEIGHBOUR_MEMORIES * HEADERS_LIMIT_MIB * MIB}
    figures = {"warm_us": statistics.median(arena.job(jobs.read_files, paths=files, seconds=0.3))}
    with arena.pressed():
        arena.job(jobs.read_in_order, paths=[other.root / "large"], **data)
    with arena.slow(disk):
        [figures["scan_us"]] = arena.job(jobs.read_files, paths=files)
    arena.job(jobs.drop_pages, paths=[other.root / "large"])
    with arena.pressed():
        arena.job(jobs.read_twice, path=other.root / "large", rounds=NEIGHBOUR_ROUNDS, **data)
    hits_before = pool_hits(served)
    with arena.slow(disk) as interval:
        [figures["neighbour_us"]] = arena.job(jobs.read_files, paths=files)
    yield figures | {"reads": interval.traffic.reads, "pool_hits": pool_hits(served) - hits_before}


def make(arena: Arena) -> Iterator[Figures]:
    arena.cgroup.limit_memory(MAKE_LIMIT_MIB * MIB)
    disk, other = kernel_disk(arena), arena.attach(arena.images.data())
    served = serve(arena, disk.root / "linux")
    kernel = build.Build(served)
    kernel.check_configuration()
    files = [path for name in build.HEADER_FOLDERS for path in served.files(name)]
    keep_headers(served, build.HEADER_FOLDERS, files)
    data = {"path": other.root / "large", "size_bytes": NEIGHBOUR_MEMORIES * MAKE_LIMIT_MIB * MIB}
    with arena.beside(jobs.read_twice, **data, rounds=10**9):
        # The neighbour has been through the whole memory twice before the build begins.
        wait_for(lambda: other.traffic().read_bytes > 2 * MAKE_LIMIT_MIB * MIB, "the neighbour's reads")
        before = other.traffic()
        with arena.pressed(), arena.slow(disk) as interval:
            seconds = kernel.run()
        pace = (other.traffic() - before).read_bytes / MIB / interval.seconds
    yield interval.figures() | {"seconds": seconds, "neighbour_mib_s": pace, "pool_hits": pool_hits(served)}


BENCHMARKS = [
    Benchmark(
        name="headers",
        title="Protected headers after a neighbour",
        setup=f"Open, fstat, read and close {HEADERS:,} headers of include/linux on the slow disk, in "
        f"{HEADERS_LIMIT_MIB} MiB: warm; after a neighbour has read "
        f"{NEIGHBOUR_MEMORIES * HEADERS_LIMIT_MIB} MiB once; and after it has looped over that "
        f"{NEIGHBOUR_ROUNDS} times, reading each piece twice. dirprio protects `include`; vmtouch locks "
        f"these files. `-locked` adds `--lock-pages {LOCKED_SIZE}`.",
        trial=headers,
        contestants=[
            "plain",
            "vmtouch",
            "bindfs",
            "rclone",
            "dirprio",
            "dirprio-locked",
            "fusepy",
            "fusepy-locked",
        ],
        optional_contestants=["pin"],
        metrics={
            "warm_us": "warm, µs a file",
            "scan_us": "after a one-pass scan, µs",
            "neighbour_us": "after a re-reading neighbour, µs",
            "reads": "device reads in that last pass",
            "pool_hits": "pool hits in it",
        },
        targets=[
            Target("after the neighbour, time / plain", "neighbour_us", against="plain", at_most=0.05),
            Target("after the neighbour, time / vmtouch", "neighbour_us", against="vmtouch", at_most=3),
            Target("the same with --lock-pages", "neighbour_us", "dirprio-locked", "vmtouch", at_most=3),
            Target("after the scan, time / plain", "scan_us", against="plain"),
        ],
    ),
    Benchmark(
        name="pressed-make",
        title="Kernel make beside a re-reading neighbour",
        setup=f"A tinyconfig build out of tree on the slow disk, in {MAKE_LIMIT_MIB} MiB, while a neighbour "
        f"loops over {NEIGHBOUR_MEMORIES * MAKE_LIMIT_MIB:,} MiB as fast as it can, reading each piece "
        "twice. Everyone has run `make prepare` and read `include` and the architecture's `include` once; "
        "dirprio protects them and vmtouch locks them.",
        trial=make,
        programs=build.PROGRAMS,
        contestants=["plain", "vmtouch", "dirprio", "fusepy"],
        optional_contestants=["bindfs", "pin"],
        metrics=DEVICE_METRICS | {"neighbour_mib_s": "neighbour, MiB/s", "pool_hits": "pool hits"},
        targets=[
            Target("time / plain", "seconds", against="plain", at_most=0.999),
            Target("time / vmtouch", "seconds", against="vmtouch", at_most=1.15),
        ],
    ),
]
