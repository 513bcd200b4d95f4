"""What the mount costs the work that needs no cache: making and removing many small files."""

import functools
import statistics
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from ..benchmark import BASELINE, Benchmark, Figures, Target
from ..rig import jobs
from ..rig.arena import Arena
from ..rig.call_counts import counting
from ..rig.contestants import serve
from ..rig.images import MIB

FILES, COUNTED_FILES, WRITTEN_MIB = 2000, 500, 256
BESIDE_BASELINE = "`-baseline` is the checkout that `--baseline` names."


def _warm_project(arena: Arena, files: int) -> Path:
    project = arena.images.project(arena.scaled(files))
    arena.job(jobs.read_tree, path=project)
    return project


def _untar(arena: Arena, project: Path, root: Path) -> float:
    return arena.time("tar", "-xf", project / "tree.tar", "-C", root)


def _write_rate(arena: Arena, root: Path) -> float:
    size_mib = arena.scaled(WRITTEN_MIB)
    seconds, _ = arena.job(jobs.write_in_order, path=root / "large", size_bytes=size_mib * MIB)
    return size_mib / float(seconds)


def timed(arena: Arena, one_core: bool) -> Iterator[Figures]:
    arena.one_core = one_core
    project = _warm_project(arena, FILES)
    root = serve(arena, arena.writable_disk().root).root
    yield {
        "untar": _untar(arena, project, root),
        "copy": arena.time("cp", "-a", project / "tree", root / "copy")
        + arena.time("rm", "-r", root / "copy"),
        "clone": arena.time("git", "clone", "-q", project / "tree.git", root / "clone"),
        "mib_s": _write_rate(arena, root),
    }


def counted(arena: Arena) -> Iterator[Figures]:
    arena.one_core = True  # with a core to spare, the daemon polls, and the count would follow the clock
    project, files = _warm_project(arena, COUNTED_FILES), arena.scaled(COUNTED_FILES)
    root = serve(arena, arena.writable_disk().root).root
    with counting(arena) as untar:
        _untar(arena, project, root)
    with counting(arena) as copy:
        arena.run("cp", "-a", project / "tree", root / "copy")
        arena.run("rm", "-r", root / "copy")

    def commonest(counts: Counter[str]) -> str:
        return ", ".join(f"{n / files:.1f} {name}" for name, n in counts.most_common(10) if n >= files / 10)

    if arena.kind == "dirprio":
        whose = "the baseline's" if arena.variant else "dirprio's"
        arena.rig.notes[f"In the untar, {whose} requests"] = commonest(untar.requests)
        arena.rig.notes[f"In the untar, {whose} commonest calls"] = commonest(untar.calls)
    yield {
        "untar_requests": untar.requests.total() / files,
        "untar_calls": untar.calls.total() / files,
        "copy_requests": copy.requests.total() / files,
        "copy_calls": copy.calls.total() / files,
    }


def tracking_opens(arena: Arena) -> Iterator[Figures]:
    arena.one_core = True
    project = _warm_project(arena, FILES)
    options = ("--track-opens", arena.variant) if arena.variant else ()
    served = serve(arena, arena.writable_disk().root, *options)
    untar_seconds = _untar(arena, project, served.root)
    files = served.files("tree")
    arena.job(jobs.read_files, paths=files)
    yield {
        "read_us": statistics.median(arena.job(jobs.read_files, paths=files, seconds=1)),
        "untar": untar_seconds,
        "mib_s": _write_rate(arena, served.root),
    }


TIMES = {"untar": "untar", "copy": "cp -a and rm -r", "clone": "git clone"}
COUNTS = {
    "untar_requests": "untar, requests",
    "untar_calls": "untar, system calls",
    "copy_requests": "cp -a and rm -r, requests",
    "copy_calls": "cp -a and rm -r, system calls",
}


def _timed_benchmark(name: str, cores: str, one_core: bool, targets: list[Target]) -> Benchmark:
    return Benchmark(
        name=name,
        title=f"Small writes on {cores}",
        setup=f"With daemon and job on {cores}: untar, copy and remove, and clone {FILES:,} files of 1 to "
        f"16 KiB; then write {WRITTEN_MIB} MiB in 128 KiB requests. The disk is new and not throttled. "
        + BESIDE_BASELINE,
        trial=functools.partial(timed, one_core=one_core),
        programs=["tar", "git"],
        contestants=["plain", "bindfs", BASELINE, "dirprio"],
        optional_contestants=["fusepy"],
        metrics={metric: f"{label}, s" for metric, label in TIMES.items()} | {"mib_s": "write, MiB/s"},
        targets=[*targets, Target("write, throughput / baseline", "mib_s", against=BASELINE, at_least=1.6)],
    )


BENCHMARKS = [
    _timed_benchmark(
        "small-writes-one-core",
        "one core",
        True,
        [
            Target(f"{label}, time / baseline", key, against=BASELINE, at_most=0.6)
            for key, label in TIMES.items()
        ],
    ),
    _timed_benchmark(
        "small-writes",
        "all cores",
        False,
        [
            Target(f"{label}, time / bindfs", key, against="bindfs", at_most=1.2)
            for key, label in TIMES.items()
        ],
    ),
    Benchmark(
        name="calls",
        title="Requests and system calls for each file",
        setup=f"What the daemon does for each of {COUNTED_FILES} files, as strace counts it on one core. "
        + BESIDE_BASELINE,
        trial=counted,
        programs=["tar", "git", "strace"],
        contestants=["bindfs", BASELINE, "dirprio"],
        optional_contestants=["fusepy"],
        metrics=COUNTS,
        targets=[Target(f"{label} / baseline", key, against=BASELINE) for key, label in COUNTS.items()],
    ),
    Benchmark(
        name="track-opens",
        title="What following opens costs",
        setup=f"`--track-opens off` and `on` over the same local disk, on one core: untar {FILES:,} files of "
        f"1 to 16 KiB; open, fstat, read and close each, warm; write {WRITTEN_MIB} MiB in 128 KiB requests.",
        trial=tracking_opens,
        programs=["tar", "git"],
        contestants=["plain", "dirprio-off", "dirprio-on"],
        optional_contestants=["fusepy-off", "fusepy-on"],
        metrics={"read_us": "warm read, µs a file", "untar": "untar, s", "mib_s": "write, MiB/s"},
        targets=[
            Target("warm read, time on / off", "read_us", "dirprio-on", "dirprio-off"),
            Target("untar, time on / off", "untar", "dirprio-on", "dirprio-off"),
            Target("write, throughput on / off", "mib_s", "dirprio-on", "dirprio-off"),
        ],
    ),
]
