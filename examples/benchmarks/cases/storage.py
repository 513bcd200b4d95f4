"""The disk tier, write-back and read-ahead, on the workloads of the papers that they come from."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dirprio.errors import DirprioError

from ..benchmark import Benchmark, Figures, Target
from ..rig import jobs, tools
from ..rig.arena import Arena
from ..rig.contestants import DRIVERS, Served, serve, serving
from ..rig.disks import Disk
from ..rig.images import GIB, KIB, LARGE_FILE_BYTES, MIB

STREAM_MIB, RANDOM_READS = 128, 1000
ACCOUNTS, TRANSACTIONS = 200_000, 2000
STAGED_MIB, STAGED_RANDOM_READS = 2, 1000


@contextlib.contextmanager
def session(arena: Arena, disk: Disk, scattered: bool = False) -> Iterator[Served]:
    """A mount with a disk tier and write-back. Afterwards only what is on the two disks remains."""
    tier = ("--disk-cache", arena.folder / f"{disk.root.name}-tier", "--disk-size", "1G", "--write-back")
    with serving(
        arena, disk.root, *(() if arena.variant == "through" else tier), scattered=scattered
    ) as served:
        yield served
    disk.remount()
    tools.run("sync", "--file-system", arena.folder)
    arena.cgroup.drop_caches()


def tier(arena: Arena) -> Iterator[Figures]:
    data, scratch = arena.attach(arena.images.data()), arena.writable_disk()
    size_bytes, reads = arena.scaled(STREAM_MIB) * MIB, arena.scaled(RANDOM_READS)
    figures: Figures = {"reread_reads": 0} | ({"reread_source_bytes": 0} if arena.kind in DRIVERS else {})

    def read(root: Path) -> Any:
        return arena.job(jobs.read_in_order, paths=[root / "medium"], size_bytes=size_bytes)

    def read_at_random(root: Path) -> Any:
        shape = {"size_bytes": LARGE_FILE_BYTES, "request_bytes": KIB, "reads": reads}
        return arena.job(jobs.read_at_random, path=root / "large", **shape)

    for again in ("", "re"):
        for metric, workload in ((f"{again}read", read), (f"random_{again}read", read_at_random)):
            with session(arena, data, workload is read_at_random) as served:
                with arena.slow(data) as interval:
                    figures[metric] = workload(served.root)
                if again:
                    figures["reread_reads"] += interval.traffic.reads
                if again and arena.kind in DRIVERS:
                    figures["reread_source_bytes"] += served.status()["source"]["read_bytes"]
        with session(arena, scratch) as served, arena.slow(scratch):
            _, seconds = arena.job(jobs.write_in_order, path=served.root / "file", size_bytes=size_bytes)
        figures[f"{again}write"] = seconds
    yield figures


def transactions(arena: Arena) -> Iterator[Figures]:
    disk, count = arena.writable_disk(), arena.scaled(TRANSACTIONS)
    bank = disk.root / "bank"
    arena.job(jobs.make_bank, path=bank, accounts=ACCOUNTS)
    disk.remount()
    with contextlib.ExitStack() as mounted:
        served = mounted.enter_context(session(arena, disk))
        arena.job(jobs.read_files, paths=[served.root / "bank"])
        with arena.slow(disk) as interval:
            seconds = arena.job(
                jobs.transact, path=served.root / "bank", accounts=ACCOUNTS, transactions=count
            )
            mounted.close()  # delayed writes count too
    committed, *sums = arena.job(jobs.audit_bank, path=bank)
    if committed != count or len(set(sums)) != 1:
        raise DirprioError(f"the source holds {committed} of {count} transactions, with sums {sums}")
    yield {
        "per_second": count / seconds,
        "accesses": interval.traffic.reads + interval.traffic.writes,
        "drained_seconds": interval.seconds,
    }


def read_ahead(arena: Arena) -> Iterator[Figures]:
    disk = arena.attach(arena.images.data())
    options = ["--kernel-cache", "off", "--block-size", "4K"]
    options += ["--read-ahead", "0"] if arena.variant in ("neither", "cache") else []
    served = serve(arena, disk.root, *options)
    if arena.variant in ("neither", "buffer"):
        served.call("add", path="", bypass=True)
    root = served.root
    shape = {"size_bytes": arena.scaled(STAGED_MIB * MIB), "request_bytes": 4 * KIB}
    shape["direct"] = arena.variant == "direct"
    with arena.slow(disk) as ordered:
        ordered_seconds = arena.job(jobs.read_in_order, paths=[root / "medium"], rounds=2, **shape)
    with arena.slow(disk) as scattered:
        reads = arena.scaled(STAGED_RANDOM_READS)
        scattered_seconds = arena.job(jobs.read_at_random, path=root / "large", reads=reads, **shape)
    yield {
        "sequential_seconds": ordered_seconds,
        "sequential_reads": ordered.traffic.reads,
        "random_seconds": scattered_seconds,
        "random_reads": scattered.traffic.reads,
    }


BENCHMARKS = [
    Benchmark(
        name="disk-tier",
        title="The disk tier",
        setup=f"Nishina and Namiki's six workloads on the slow disk: {STREAM_MIB} MiB in order (writes end "
        f"with fsync), and {RANDOM_READS:,} reads of 1 KiB scattered over {LARGE_FILE_BYTES // GIB} GiB. "
        "dirprio has `--disk-cache` and `--write-back`. Before each repeat, the mount and the disk are "
        "mounted anew and the cache folder's pages are dropped. rclone's writes end in its cache, before "
        "the source has them.",
        trial=tier,
        contestants=["plain", "rclone", "dirprio", "fusepy"],
        metrics={
            "read": "read, s",
            "reread": "re-read, s",
            "write": "write, s",
            "rewrite": "rewrite, s",
            "random_read": "random read, s",
            "random_reread": "random re-read, s",
            "reread_reads": "device reads in both re-reads",
            "reread_source_bytes": "file data among them, bytes",
        },
        targets=[
            Target(
                "file data read from the source in both re-reads, bytes", "reread_source_bytes", at_most=0
            ),
            Target("re-read, time / plain (paper: 0.64)", "reread", against="plain"),
            Target("random re-read, time / plain", "random_reread", against="plain", at_most=0.2),
            Target("read, time / plain", "read", against="plain", at_most=1.15),
            Target("random read, time / plain (paper: 3)", "random_read", against="plain", at_most=1.15),
            Target("write, time / plain", "write", against="plain", at_most=1.15),
        ],
    ),
    Benchmark(
        name="transactions",
        title="TPC-B-like transactions",
        setup=f"{TRANSACTIONS:,} transactions on {ACCOUNTS:,} accounts in SQLite (WAL, `synchronous=FULL`) "
        "on the slow disk, after reading the database once. dirprio has `--disk-cache` and `--write-back`. "
        "Accesses are counted until everything is unmounted, and the source is then audited. rclone's "
        "fsync does not make data durable, so its rate is not for the same work.",
        trial=transactions,
        contestants=["plain", "rclone", "dirprio", "fusepy"],
        optional_contestants=["dirprio-through"],
        metrics={
            "per_second": "transactions a second",
            "accesses": "device reads and writes",
            "drained_seconds": "time with the unmount, s",
        },
        targets=[
            Target("throughput / plain (paper: 2)", "per_second", against="plain", at_least=3),
            Target("accesses / plain (paper: 0.4)", "accesses", against="plain", at_most=0.4),
        ],
    ),
    Benchmark(
        name="read-ahead",
        title="The cache, the read-ahead buffer, and both",
        setup=f"4 KiB reads on the slow disk: twice through {STAGED_MIB} MiB in order, then "
        f"{STAGED_RANDOM_READS:,} at random in another {STAGED_MIB} MiB. The kernel's cache is off and "
        "blocks are 4 KiB, so that a large block does not act as read-ahead. Without the cache, the mount "
        "has a `--bypass` rule; `dirprio` has both; `plain-direct` uses O_DIRECT.",
        trial=read_ahead,
        contestants=[
            *("plain-direct", "plain", "rclone"),
            *("dirprio-neither", "dirprio-cache", "dirprio-buffer", "dirprio"),
        ],
        optional_contestants=["fusepy-neither", "fusepy-cache", "fusepy-buffer", "fusepy"],
        metrics={
            "sequential_seconds": "sequential, s",
            "sequential_reads": "sequential, device reads",
            "random_seconds": "random, s",
            "random_reads": "random, device reads",
        },
        targets=[
            Target(
                "sequential, neither / both (paper: 10.2)",
                "sequential_seconds",
                "dirprio-neither",
                "dirprio",
                at_least=10,
            ),
            Target("random, neither / both (paper: 3.6)", "random_seconds", "dirprio-neither", "dirprio"),
            Target("random, both / cache alone", "random_seconds", against="dirprio-cache", at_most=1),
            Target(
                "random, buffer alone / neither",
                "random_seconds",
                "dirprio-buffer",
                "dirprio-neither",
                at_most=1,
            ),
        ],
    ),
]
