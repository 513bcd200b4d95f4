"""With memory to spare, a mount should cost nothing."""

import statistics
from collections.abc import Iterator

from ..benchmark import Benchmark, Figures, Target
from ..rig import build, jobs
from ..rig.arena import Arena
from ..rig.contestants import serve
from ..rig.images import SMALL_FILES


def small_files(arena: Arena) -> Iterator[Figures]:
    served = serve(arena, arena.attach(arena.images.data()).root)
    files = served.files("small")[: arena.scaled(SMALL_FILES)]
    for _ in range(2):
        arena.job(jobs.read_files, paths=files)
    while True:
        yield {"file_us": statistics.median(arena.job(jobs.read_files, paths=files, seconds=1))}


def make(arena: Arena) -> Iterator[Figures]:
    in_tree = arena.variant == "in-tree"
    images = arena.images
    disk = arena.writable_disk(images.configured_kernel()) if in_tree else arena.attach(images.kernel())
    kernel = build.Build(serve(arena, disk.root / "linux"), in_tree=in_tree)
    kernel.run()
    while True:
        kernel.undo()
        yield {"seconds": kernel.run()}


def tree(arena: Arena) -> Iterator[Figures]:
    linux = serve(arena, arena.attach(arena.images.kernel()).root).root / "linux"
    part = "mm" if arena.settings.smoke else "."
    git = ("git", "--no-optional-locks", "--git-dir=../linux.git", "--work-tree=.")
    commands = {"git_seconds": (*git, "status", part), "grep_seconds": ("grep", "-rn", "EXPORT_SYMBOL", part)}

    def median_seconds(command: tuple[str, ...]) -> float:
        times = [arena.time(*command, cwd=linux)]
        while sum(times) < 1 and not arena.settings.smoke:
            times.append(arena.time(*command, cwd=linux))
        return statistics.median(times)

    def one_round() -> Figures:
        return {metric: median_seconds(command) for metric, command in commands.items()}

    one_round()
    while True:
        one_round()  # some kernels reclaim pages that lay idle during the others' turns
        yield one_round()


BENCHMARKS = [
    Benchmark(
        name="warm-files",
        title="Warm small files",
        setup=f"Open, fstat, read and close each of {SMALL_FILES:,} files of up to 8 KiB, in passes for a "
        "second, after two untimed passes. A run's figure is its median pass.",
        trial=small_files,
        stays_up=True,
        contestants=["plain", "dirprio", "fusepy", "bindfs"],
        optional_contestants=["rclone"],
        metrics={"file_us": "µs a file"},
        targets=[Target("time / plain", "file_us", against="plain", at_most=1.15)],
    ),
    Benchmark(
        name="warm-make",
        title="Kernel make, warm",
        setup="A tinyconfig build, after an untimed one whose products are deleted. No memory limit, no "
        "rule.",
        trial=make,
        stays_up=True,
        programs=build.PROGRAMS,
        contestants=["plain", "dirprio", "fusepy", "plain-in-tree", "dirprio-in-tree", "fusepy-in-tree"],
        optional_contestants=["bindfs", "bindfs-in-tree"],
        metrics={"seconds": "time, s"},
        targets=[
            Target("time / plain, out of tree", "seconds", against="plain", at_most=1.03),
            Target("time / plain, in tree", "seconds", "dirprio-in-tree", "plain-in-tree", at_most=1.1),
            Target("fusepy's time / plain, out of tree", "seconds", "fusepy", "plain", at_most=1.15),
        ],
    ),
    Benchmark(
        name="warm-tree",
        title="Warm git status and grep -r",
        setup="Over the whole kernel tree, with its repository inside the mount. An untimed round comes "
        "before each timed one. A command is repeated for a second, and its median taken.",
        trial=tree,
        stays_up=True,
        programs=["git"],
        contestants=["plain", "dirprio", "fusepy"],
        optional_contestants=["bindfs"],
        metrics={"git_seconds": "git status, s", "grep_seconds": "grep -r, s"},
        targets=[
            Target("git status, time / plain", "git_seconds", against="plain", at_most=1.2),
            Target("grep -r, time / plain", "grep_seconds", against="plain", at_most=1.2),
        ],
    ),
]
