"""`dirprio pin` beside `vmtouch -l`: what it gives under pressure, and what it costs."""

from collections.abc import Iterator

from ..benchmark import DEVICE_METRICS, Benchmark, Figures, Target
from ..rig import build, jobs
from ..rig.arena import Arena
from ..rig.contestants import lock_tree, pins_of
from ..rig.images import ARCHIVED_FILES
from ..rig.tools import wait_for
from . import pressure

FILES = 50_000
RIVALS = ["vmtouch", "pin", "vmtouch-regenerated", "pin-regenerated"]
REGENERATED = (
    "With `-regenerated`, each header is replaced by a copy once it has been locked, as a checkout or a "
    "generator does."
)


def untar(arena: Arena) -> Iterator[Figures]:
    arena.one_core = arena.variant == "one-core"
    root = arena.writable_disk().root
    if arena.kind == "pin":
        lock_tree(arena, root)
    members = ["./000/00"] if arena.settings.smoke else []
    figures = {"seconds": arena.time("tar", "-xf", arena.images.archive(), "-C", root, *members)}
    if arena.kind == "pin":
        files = len(arena.run("find", root, "-type", "f").splitlines())
        wait_for(lambda: pins_of(arena)[0]["locked_files"] == files, "the new files to be locked")
    yield figures


def start(arena: Arena) -> Iterator[Figures]:
    tree = arena.attach(arena.images.many(arena.scaled(FILES))).root / "tree"
    arena.job(jobs.prefetch, path=tree)
    arena.job(jobs.read_tree, path=tree)
    while True:
        seconds = lock_tree(arena, tree)
        arena.cgroup.end_members()
        yield {"seconds": seconds}


BENCHMARKS = [
    Benchmark(
        name="pin-headers",
        title="Pinned headers after a neighbour",
        setup="The work of `headers`. pin holds all of `include`; vmtouch locks just the files. "
        + REGENERATED,
        trial=pressure.headers,
        contestants=RIVALS,
        metrics={
            "warm_us": "warm, µs a file",
            "neighbour_us": "after a re-reading neighbour, µs",
            "reads": "device reads in that last pass",
        },
        targets=[
            Target("time / vmtouch", "neighbour_us", "pin", "vmtouch", at_most=1.1),
            Target("the same, regenerated", "neighbour_us", RIVALS[3], RIVALS[2], at_most=0.999),
        ],
    ),
    Benchmark(
        name="pin-make",
        title="Kernel make with pinned headers",
        setup=f"The work of `pressed-make`. {REGENERATED} It keeps its time, so make has no more to do.",
        trial=pressure.make,
        programs=build.PROGRAMS,
        contestants=RIVALS,
        metrics=DEVICE_METRICS,
        targets=[
            Target("time / vmtouch", "seconds", "pin", "vmtouch", at_most=1.1),
            Target("the same, regenerated", "seconds", RIVALS[3], RIVALS[2], at_most=0.999),
        ],
    ),
    Benchmark(
        name="pin-untar",
        title="Untar into a pinned tree",
        setup=f"Untar {ARCHIVED_FILES:,} files of 1 to 16 KiB onto a new disk that is not throttled. With "
        "`-one-core`, tar and the pin process share a core.",
        trial=untar,
        programs=["tar"],
        contestants=["plain", "pin", "plain-one-core", "pin-one-core"],
        metrics={"seconds": "time, s"},
        targets=[
            Target("time / plain", "seconds", "pin", "plain", at_most=1.2),
            Target("the same on one core", "seconds", "pin-one-core", "plain-one-core"),
        ],
    ),
    Benchmark(
        name="pin-start",
        title=f"Pinning {FILES:,} files",
        setup="The time until the command returns with every file locked, the start of its process included. "
        "The files are cached already, so that no disk hides the difference.",
        stays_up=True,
        trial=start,
        contestants=["vmtouch", "pin"],
        metrics={"seconds": "time, s"},
        targets=[Target("time / vmtouch", "seconds", "pin", "vmtouch", at_most=3)],
    ),
]
