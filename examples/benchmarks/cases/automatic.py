"""`--auto-rules` against no rules (`lru`) and against rules chosen by hand (no variant)."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..benchmark import Benchmark, Figures, Target
from ..rig import build, jobs
from ..rig.arena import Arena
from ..rig.contestants import Served, serve
from ..rig.images import KIB, MIB
from . import okayama

CONTESTANTS = ["dirprio-lru", "dirprio", "dirprio-auto"]
UNCACHED = ("--kernel-cache", "off", "--read-ahead", 0)
ROUNDS, WARM_UP_ROUNDS = 10, 4
HOT_FILES, HOT_FILE_BYTES, SCAN_MIB, SHIFT_CACHE_MIB = 384, 32 * KIB, 24, 16
COST_CACHE_MIB, COST_READS, COST_TURNS = 64, 250, 200


def new_source(arena: Arena, folders: dict[str, tuple[int, int]]) -> Path:
    """Each folder has so many files of so many bytes."""
    source = arena.new_path("source")
    for folder, (files, size_bytes) in folders.items():
        (source / folder).mkdir(parents=True)
        for number in range(files):
            (source / folder / f"file{number}").write_bytes(os.urandom(size_bytes))
    return source


def mount(arena: Arena, source: Path, *options: str | int) -> Served:
    return serve(arena, source, *UNCACHED, *options, *(["--auto-rules"] if arena.variant == "auto" else []))


def rounds_mib(served: Served, reads: Sequence[tuple[str, int, int]]) -> list[float]:
    """What each round takes from the source. It reads (folder, bytes of a file, bytes of a request)."""
    taken = []
    for _ in range(ROUNDS):
        served.call("status", reset=True)
        for folder, size_bytes, request_bytes in reads:
            paths = served.files(folder)
            served.arena.job(
                jobs.read_in_order, paths=paths, size_bytes=size_bytes, request_bytes=request_bytes
            )
        taken.append(served.status()["source"]["read_bytes"] / MIB)
    return taken


def loop(arena: Arena) -> Figures:
    source = new_source(arena, {"directory1": (3, MIB), "directory2": (3, MIB)})
    served = mount(arena, source, "--size", okayama.LOOP_CACHE_SIZE, "--block-size", okayama.BLOCK_SIZE)
    if not arena.variant:
        served.call("add", path="directory2")
        served.call("add", path="directory1", keep=True)
    taken = rounds_mib(served, [("directory1", MIB, KIB), ("directory2", MIB, KIB)])
    return {"loop_mib": sum(taken), "loop_warm_mib": sum(taken[WARM_UP_ROUNDS:])}


def shift(arena: Arena) -> Figures:
    hot = (HOT_FILES, HOT_FILE_BYTES)
    source = new_source(arena, {"first": hot, "second": hot, "scan": (SCAN_MIB, MIB)})
    served = mount(arena, source, "--size", SHIFT_CACHE_MIB * MIB)
    phases = []
    for folder in ("first", "second"):
        if not arena.variant:
            served.call("add", path=folder)
        phases.append(
            rounds_mib(served, [(folder, HOT_FILE_BYTES, HOT_FILE_BYTES), ("scan", MIB, 128 * KIB)])
        )
        if not arena.variant:
            served.call("remove", path=folder)
    return {
        "shift_mib": sum(map(sum, phases)),
        "shift_warm_mib": sum(sum(taken[WARM_UP_ROUNDS:]) for taken in phases),
    }


def reads(arena: Arena) -> Iterator[Figures]:
    yield loop(arena) | shift(arena)


def cost(arena: Arena) -> Iterator[Figures]:
    """Work where no rule can help, so that all that automatic rules do is a cost."""
    arena.one_core = True
    sizes = {"fits": COST_CACHE_MIB * MIB // 2, "exceeds": COST_CACHE_MIB * MIB * 4}
    source = new_source(arena, {folder: (1, arena.scaled(size)) for folder, size in sizes.items()})
    other = source.with_name("other")  # a mount is named after its source
    other.symlink_to(source)
    options = ("--size", arena.scaled(COST_CACHE_MIB * MIB), *UNCACHED)
    mounts = serve(arena, source, *options), serve(arena, other, *options, "--auto-rules")

    def microseconds(folder: str, turns: int) -> list[float]:
        daemons = {str(served.root / folder / "file0"): served.status()["pid"] for served in mounts}
        job = {"size_bytes": arena.scaled(sizes[folder]), "reads": COST_READS, "turns": arena.scaled(turns)}
        return list(arena.job(jobs.read_by_turns, daemons=daemons, **job))

    while True:
        microseconds("fits", COST_TURNS // 4)
        hits, misses = microseconds("fits", COST_TURNS), microseconds("exceeds", COST_TURNS // 2)
        yield {"hit_us": hits[0], "auto_hit_us": hits[1], "miss_us": misses[0], "auto_miss_us": misses[1]}


def against(label: str, metric: str, baseline: str, at_most: float) -> Target:
    return Target(label, metric, contestant="dirprio-auto", against=baseline, at_most=at_most)


BENCHMARKS = [
    Benchmark(
        name="auto-rules",
        title="Automatic rules",
        setup=f"Source bytes, in all and after {WARM_UP_ROUNDS} of {ROUNDS} rounds. The loop is case 1; by "
        "hand, one directory is protected and the other kept. The shift reads "
        f"{HOT_FILES * HOT_FILE_BYTES // MIB} MiB of small files and a scan of {SCAN_MIB} MiB by turns "
        f"through a {SHIFT_CACHE_MIB} MiB cache, and then as many rounds with other small files; by hand, "
        "the rule moves at that very moment.",
        trial=reads,
        contestants=CONTESTANTS,
        metrics={
            "loop_mib": "loop, MiB",
            "loop_warm_mib": "after the warm-up",
            "shift_mib": "shift, MiB",
            "shift_warm_mib": "after each warm-up",
        },
        targets=[
            against("case 1 after the warm-up, bytes / by hand", "loop_warm_mib", "dirprio", 1.15),
            against("case 1, bytes / no rule", "loop_mib", "dirprio-lru", 1.02),
            against("shift after each warm-up, bytes / by hand", "shift_warm_mib", "dirprio", 1.15),
            against("shift, bytes / no rule", "shift_mib", "dirprio-lru", 1.02),
        ],
    ),
    Benchmark(
        name="auto-make",
        title="Automatic rules in case 3",
        setup="Case 3 from a cold start, so that the warm-up counts. By hand, the headers are protected.",
        trial=okayama.case3,
        programs=build.PROGRAMS,
        contestants=CONTESTANTS,
        metrics={
            "seconds": "time, s",
            "read_mib": "read at the device, MiB",
            "own_mib": "the build's own, MiB",
        },
        targets=[
            against("bytes / by hand", "read_mib", "dirprio", 1.15),
            against("bytes / no rule", "read_mib", "dirprio-lru", 1.02),
        ],
    ),
    Benchmark(
        name="auto-cost",
        title="What automatic rules cost",
        setup=f"Random 4 KiB reads on one core, with the kernel's cache off and a {COST_CACHE_MIB} MiB "
        "cache: in a file of half that size, which always hit, and in one of four times, which mostly miss. "
        f"No rule can help. Two mounts, without automatic rules and with them, take turns of "
        f"{COST_READS} reads. The time is the processor's, in the reader and the daemon, searches included.",
        trial=cost,
        stays_up=True,
        contestants=["dirprio"],
        metrics={
            "hit_us": "hits, µs a read",
            "auto_hit_us": "with automatic rules",
            "miss_us": "mostly misses, µs a read",
            "auto_miss_us": "with automatic rules",
        },
        targets=[
            Target("hits, time with / without", "auto_hit_us", against_metric="hit_us", at_most=1.03),
            Target("mostly misses, with / without", "auto_miss_us", against_metric="miss_us", at_most=1.03),
        ],
    ),
]
