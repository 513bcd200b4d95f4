"""A source at the far end of a slow link, where the time goes on round trips."""

import contextlib
import functools
import math
import random
import shlex
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dirprio.cache.rules import Rule
from dirprio.priority.saved_rules import SavedRules

from ..benchmark import Benchmark, Figures, Target
from ..rig import build, jobs, tools
from ..rig.arena import Arena
from ..rig.contestants import serving
from ..rig.disks import bound
from ..rig.distant import TUNED, Distant, distant
from ..rig.images import KIB
from ..rig.tools import Word

ROUND_TRIPS_MS = (2, 20)
TARGETS_AT_MS = 20
PAUSE_SECONDS = 25  # longer than sshfs's own cache lasts
PEERS = ("sshfs", "sshfs-tuned", "rclone")
OBJECT = "mm/util.o"
SEARCHED, TRACKED = "Documentation/admin-guide", "fs"
RANDOM_FILES = 40


@dataclass(frozen=True)
class View:
    """A folder as a contestant presents it, and the link beneath, if there is one."""

    arena: Arena
    root: Path
    remote: Distant | None

    def measure(self, name: str, work: Callable[[], float]) -> Figures:
        """`work` returns its seconds."""
        if self.remote is None:
            return {f"{name}_seconds": work()}
        before, seconds = self.remote.counts(), work()
        counts = self.remote.counts().since(before)
        return {
            f"{name}_seconds": seconds,
            f"{name}_requests": counts.requests,
            f"{name}_kib": counts.received_bytes / KIB,
        }

    def run(self, name: str, *command: Word, cwd: Path | None = None) -> Figures:
        return self.measure(name, lambda: self.arena.time(*command, cwd=cwd or self.root))

    def pause(self) -> None:
        if self.remote is not None:
            time.sleep(self.arena.scaled(PAUSE_SECONDS))


@contextlib.contextmanager
def viewed(arena: Arena, folder: Path, round_trip_ms: float) -> Iterator[View]:
    """Each call mounts everything anew. Only dirprio's saved rules and disk tier carry over."""
    if arena.kind == "plain":
        yield View(arena, folder, None)
        return
    options = TUNED if arena.variant == "tuned" else ""
    with distant(folder, arena.folder / "remote", round_trip_ms, options) as remote:
        if arena.kind == "sshfs":
            yield View(arena, remote.root, remote)
            return
        with serving(arena, remote.root, *dirprio_options(arena, remote.root)) as served:
            yield View(arena, served.root, remote)


def dirprio_options(arena: Arena, source: Path) -> tuple[Word, ...]:
    """Protect the whole tree. `add` would walk it to tell its size, and so fill sshfs's cache."""
    if arena.variant != "never":
        return "--priority", "."
    state = Path(arena.environment["XDG_STATE_HOME"], "dirprio")
    SavedRules(state, str(source)).save([Rule(b"", revalidate_seconds=math.inf)])
    return "--disk-cache", arena.folder / "tier"


def compiler_command(arena: Arena, tree: Path, products: Path) -> str:
    """The command with which Kbuild compiles OBJECT, for a tree at `arena.images.view`."""
    shutil.copytree(arena.images.build_folder(), products, symlinks=True)
    with bound(tree, arena.images.view):
        tools.run("make", "-s", "-C", arena.images.view, f"O={products}", OBJECT)
    made = products / OBJECT
    first_line = made.with_name(f".{made.name}.cmd").read_text().partition("\n")[0]
    return first_line.partition(":=")[2].partition(";")[0]


def compile_twice(round_trip_ms: float, arena: Arena) -> Iterator[Figures]:
    tree, products = arena.attach(arena.images.kernel()).root / "linux", arena.new_path("build")
    words = shlex.split(compiler_command(arena, tree, products))

    def compile_in(view: View, name: str) -> Figures:
        command = [word.replace(str(arena.images.view), str(view.root)) for word in words]
        return view.run(name, *command, cwd=products)

    with viewed(arena, tree, round_trip_ms) as view:
        figures = compile_in(view, "cold")
        view.pause()
        figures |= compile_in(view, "again")
    if arena.variant == "never":
        with viewed(arena, tree, round_trip_ms) as view:
            figures |= compile_in(view, "remounted")
    yield figures


def read_cold(round_trip_ms: float, arena: Arena) -> Iterator[Figures]:
    tree = arena.attach(arena.images.kernel()).root / "linux"
    searched = "ipc" if arena.settings.smoke else SEARCHED
    names = sorted(tools.run("find", tree / "drivers", "-type", "f", "-printf", "drivers/%P\n").splitlines())
    chosen = random.Random(0).sample(names, arena.scaled(RANDOM_FILES))
    arena.run("cat", *chosen, cwd=tree)  # the server has its files in memory
    arena.run("grep", "-rc", "return", searched, cwd=tree)
    with viewed(arena, tree, round_trip_ms) as view:
        figures = view.run("grep", "grep", "-rc", "return", searched)
    with viewed(arena, tree, round_trip_ms) as view:
        paths = [view.root / name for name in chosen]
        figures |= view.measure(
            "random", lambda: arena.job(jobs.read_files, paths=paths)[0] * len(paths) / 1e6
        )
    yield figures


def git_status(round_trip_ms: float, arena: Arena) -> Iterator[Figures]:
    kernel, tree = arena.attach(arena.images.kernel()).root / "linux", arena.new_path("repository")
    arena.run("cp", "-a", kernel / ("ipc" if arena.settings.smoke else TRACKED), tree)
    arena.run("git", "init", "-q", cwd=tree)
    # Without the first, git would read every file again: SFTP carries no inode numbers and no nanoseconds.
    for setting in (
        "core.checkStat minimal",
        "core.trustctime false",
        "user.name benchmark",
        "user.email b@localhost",
    ):
        arena.run("git", "config", *setting.split(), cwd=tree)
    arena.run("git", "add", ".", cwd=tree)
    arena.run("git", "commit", "-q", "-m", "Import the tree", cwd=tree)
    time.sleep(arena.scaled(2))  # dirprio does not trust whole-second timestamps until they are this old
    with viewed(arena, tree, round_trip_ms) as view:
        figures = view.run("cold", "git", "status", "--short")
        view.pause()
        yield figures | view.run("again", "git", "status", "--short")


def at_each_distance(
    name: str,
    title: str,
    setup: str,
    trial: Callable[[float, Arena], Iterator[Figures]],
    metrics: dict[str, str],
    targets: Sequence[Target],
    more_contestants: Sequence[str] = (),
    programs: Sequence[str] = (),
) -> list[Benchmark]:
    shown = [replace(target, at_most=None) for target in targets]
    return [
        Benchmark(
            name=f"distant-{name}-{round_trip_ms}",
            title=f"{title}, {round_trip_ms} ms away",
            setup=setup,
            trial=functools.partial(trial, round_trip_ms),
            contestants=["plain", *PEERS, "dirprio", *more_contestants],
            optional_contestants=["fusepy"],
            metrics=metrics,
            targets=targets if round_trip_ms == TARGETS_AT_MS else shown,
            programs=("sshfs", *programs),
        )
        for round_trip_ms in ROUND_TRIPS_MS
    ]


BENCHMARKS = [
    *at_each_distance(
        "compile",
        "A compile",
        f"The compiler alone makes {OBJECT}: cold, then {PAUSE_SECONDS} s later. dirprio-never has "
        "`add --revalidate never` and a disk tier, and compiles again after a remount of it and sshfs.",
        compile_twice,
        {
            "cold_seconds": "cold, s",
            "again_seconds": "later, s",
            "remounted_seconds": "remounted, s",
            "cold_requests": "cold, requests",
            "again_requests": "later, requests",
            "remounted_requests": "remounted, requests",
        },
        [
            Target("later, time / local", "again_seconds", against="plain", at_most=3),
            Target("later with never, time / local", "again_seconds", "dirprio-never", "plain", at_most=1.2),
            Target(
                "remounted, time / local", "remounted_seconds", "dirprio-never", "plain", "again_seconds", 1.5
            ),
            Target("cold, time / sshfs", "cold_seconds", against="sshfs", at_most=0.5),
        ],
        more_contestants=["dirprio-never"],
        programs=build.PROGRAMS,
    ),
    *at_each_distance(
        "read",
        "Cold reads",
        f"`grep -r` over the kernel's {SEARCHED}; then, mounted anew, {RANDOM_FILES} files of drivers/, "
        "chosen at random and read whole.",
        read_cold,
        {
            "grep_seconds": "grep, s",
            "grep_requests": "grep, requests",
            "random_seconds": "random, s",
            "random_kib": "random, KiB received",
        },
        [
            Target("grep, time / sshfs", "grep_seconds", against="sshfs", at_most=0.17),
            Target("random, time / sshfs", "random_seconds", against="sshfs", at_most=1),
            Target("random, bytes / sshfs", "random_kib", against="sshfs", at_most=1.2),
        ],
    ),
    *at_each_distance(
        "git",
        "git status",
        f"`git status` in a repository of the kernel's {TRACKED}/: cold, then {PAUSE_SECONDS} s later.",
        git_status,
        {"cold_seconds": "cold, s", "again_seconds": "later, s", "again_requests": "later, requests"},
        [Target(f"later, time / {peer}", "again_seconds", against=peer, at_most=0.999) for peer in PEERS],
        programs=["git"],
    ),
]
