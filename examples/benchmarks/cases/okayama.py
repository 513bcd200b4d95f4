"""The three cases of Saitou, Nomura and Taniguchi, "Directory oriented buffer cache mechanism".

A contestant with a variant is the same mount with no rule (`lru`), with automatic rules (`auto`), or under
S3-FIFO with no rule (`s3fifo`) or with the usual ones (`s3fifo-rule`).
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..benchmark import DEVICE_METRICS, Benchmark, Figures, Target
from ..rig import build, jobs
from ..rig.arena import Arena
from ..rig.contestants import Served, serve
from ..rig.disks import Disk
from ..rig.images import KIB, MIB

BLOCK_SIZE = "8K"
LOOP_CACHE_SIZE, MAKE_CACHE_SIZE = "4M", "5M"
LOOP_RULES = ["case1/directory2"]
MAKE_RULES = [f"linux/{folder}" for folder in build.HEADER_FOLDERS]
CONTESTANTS = ["dirprio-lru", "dirprio", "fusepy-lru", "fusepy"]
VARIANT_OPTIONS = {
    "auto": ["--auto-rules"],
    "s3fifo": ["--policy=s3fifo"],
    "s3fifo-rule": ["--policy=s3fifo"],
}
MOUNT = f"As in the paper, blocks are small ({BLOCK_SIZE}) and the kernel's cache is off; so is read-ahead."


@dataclass(frozen=True)
class Experiment:
    disk: Disk
    served: Served

    @classmethod
    def mount(cls, arena: Arena, image: Path, size: str, rules: Sequence[str]) -> "Experiment":
        disk = arena.attach(image)
        paper = ("--block-size", BLOCK_SIZE, "--kernel-cache", "off", "--read-ahead", 0)
        served = serve(arena, disk.root, "--size", size, *paper, *VARIANT_OPTIONS.get(arena.variant, ()))
        for folder in [] if arena.variant in ("lru", "auto", "s3fifo") else rules:
            served.call("add", path=folder)
        return cls(disk, served)

    def loop(self) -> Figures:
        arena, files = self.served.arena, self.served.files("case1")
        rounds = 2 if arena.settings.smoke else 10
        with arena.slow(self.disk) as interval:
            seconds = arena.job(
                jobs.read_in_order, paths=files, size_bytes=MIB, request_bytes=KIB, rounds=rounds
            )
        return interval.figures() | {"seconds": seconds}

    def make(self, with_reader: bool) -> Figures:
        arena = self.served.arena
        # Make first stats every Kconfig file: a fixed 1,700 reads that would swamp a part of the build.
        arena.cache_metadata(self.disk.root / "linux")
        kernel = build.Build(self.served, "linux")
        reading = {
            "paths": self.served.files("loop"),
            "size_bytes": MIB,
            "request_bytes": KIB,
            "rounds": 10**6,
        }
        reader = arena.beside(jobs.read_in_order, **reading) if with_reader else contextlib.nullcontext()
        with arena.slow(self.disk) as interval, reader as reader_pid:
            seconds = kernel.run()
            status = self.served.status()
        figures = interval.figures() | {"seconds": seconds}
        if with_reader:
            # One daemon reads for both, so the device cannot tell them apart; the mount's counters can.
            [theirs] = (process for process in status["processes"] if process["pid"] == reader_pid)
            figures["own_mib"] = (status["source"]["read_bytes"] - theirs["miss_bytes"]) / MIB
            figures["reader_mib"] = theirs["miss_bytes"] / MIB
        return figures


def case1(arena: Arena) -> Iterator[Figures]:
    yield Experiment.mount(arena, arena.images.data(), LOOP_CACHE_SIZE, LOOP_RULES).loop()


def case2(arena: Arena) -> Iterator[Figures]:
    yield Experiment.mount(arena, arena.images.kernel(), MAKE_CACHE_SIZE, MAKE_RULES).make(with_reader=False)


def case3(arena: Arena) -> Iterator[Figures]:
    yield Experiment.mount(arena, arena.images.kernel(), MAKE_CACHE_SIZE, MAKE_RULES).make(with_reader=True)


def against_lru(label: str, metric: str, at_most: float | None = None) -> Target:
    return Target(label, metric, against="dirprio-lru", at_most=at_most)


BENCHMARKS = [
    Benchmark(
        name="case1",
        title="Case 1: a loop over six files",
        setup="Ten rounds of 1 KiB reads over six 1 MiB files on the slow disk, three of them protected, "
        f"through a {LOOP_CACHE_SIZE} cache. {MOUNT}",
        trial=case1,
        contestants=CONTESTANTS,
        metrics=DEVICE_METRICS,
        targets=[
            against_lru("time / no rule (paper: 0.701)", "seconds", 0.6),
            against_lru("device reads / no rule (paper: 0.605)", "reads"),
        ],
    ),
    Benchmark(
        name="case2",
        title="Case 2: kernel make alone",
        setup=f"A tinyconfig build out of tree on the slow disk, through a {MAKE_CACHE_SIZE} cache, with "
        "`include` and the architecture's `include` protected. File data starts cold; the source's "
        f"metadata is cached. {MOUNT}",
        trial=case2,
        programs=build.PROGRAMS,
        contestants=[*CONTESTANTS, "dirprio-s3fifo", "dirprio-s3fifo-rule"],
        metrics=DEVICE_METRICS,
        targets=[
            against_lru("time / no rule (paper: 0.986)", "seconds"),
            against_lru("device reads / no rule (paper: 0.948)", "reads", 0.9),
            Target("device reads, S3-FIFO / LRU", "reads", "dirprio-s3fifo", "dirprio-lru", at_most=0.9),
            Target("the same with the rule", "reads", "dirprio-s3fifo-rule", "dirprio-lru", at_most=0.9),
        ],
    ),
    Benchmark(
        name="case3",
        title="Case 3: kernel make beside a looping reader",
        setup="Case 2, while a reader loops over five 1 MiB files in 1 KiB reads, through the same cache "
        "and the same disk. The mount's counters divide the bytes between the two.",
        trial=case3,
        programs=build.PROGRAMS,
        contestants=CONTESTANTS,
        metrics=DEVICE_METRICS | {"own_mib": "the build's own, MiB", "reader_mib": "the reader's, MiB"},
        targets=[
            against_lru("time / no rule (paper: 0.671)", "seconds", 0.5),
            against_lru("the build's own I/O / no rule", "own_mib", 0.15),
            against_lru("all device reads / no rule (paper: 0.573)", "reads"),
        ],
    ),
]
