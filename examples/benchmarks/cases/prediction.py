"""Whether `simulate` foretells a live mount, and whether `advise` beats a person's guess."""

import contextlib
import json
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dirprio.errors import DirprioError

from ..benchmark import Benchmark, Figures, Target
from ..rig import build
from ..rig.arena import Arena
from ..rig.contestants import Served
from ..rig.images import MIB
from ..rig.tools import DIRPRIO, Word, run
from .okayama import LOOP_CACHE_SIZE, LOOP_RULES, MAKE_CACHE_SIZE, Experiment

BY_HAND = ["linux/include"]
METRICS = {
    "live_mib": "read from the source, MiB",
    "simulated_mib": "simulated, MiB",
    "live_seconds": "time in the source, s",
    "simulated_seconds": "simulated, s",
}


@contextlib.contextmanager
def recording(served: Served, trace: Path) -> Iterator[None]:
    """Record the live mount. `cat` is the recorded command, and ends when its input is closed."""
    command = (*DIRPRIO, "record", served.root, "-o", trace, "--", "cat")
    with served.arena.running(*command, stdin=subprocess.PIPE) as recorder:
        assert recorder.stdin and recorder.stdout
        print("begun", file=recorder.stdin, flush=True)
        if recorder.stdout.readline():
            yield
        complaint = recorder.communicate()[1]
        if recorder.returncode or "unrecorded" in complaint:
            raise DirprioError(f"the recording is not whole: {complaint.strip()}")
    served.arena.rig.traces.add(trace)


def ask(*arguments: Word) -> Any:
    return json.loads(run(*DIRPRIO, *arguments, "--json"))


def compare(served: Served, trace: Path, size: str, rules: Sequence[str]) -> Figures:
    priorities = [word for folder in rules for word in ("--priority", folder)]
    [simulated] = ask("simulate", trace, "--size", size, *priorities)
    live = served.status()["source"]
    return {
        "live_mib": live["read_bytes"] / MIB,
        "simulated_mib": simulated["source_read_bytes"] / MIB,
        "live_seconds": live["seconds"],
        "simulated_seconds": simulated["source_seconds"],
    }


def trace_path(arena: Arena, workload: str, variant: str) -> Path:
    """The latest trace of each kind is kept, to be studied."""
    (folder := arena.images.work / "traces").mkdir(exist_ok=True)
    return folder / f"{workload}-{variant}.trace"


def unruled_trace(arena: Arena, workload: str) -> Path:
    trace = trace_path(arena, workload, "lru")
    if trace not in arena.rig.traces:
        raise DirprioError("the other contestants need the trace that dirprio-lru records: add it to --only")
    return trace


def loop(arena: Arena) -> Iterator[Figures]:
    """Both mounts are foretold from the trace of the one with no rule."""
    rules = [] if arena.variant == "lru" else LOOP_RULES
    trace = unruled_trace(arena, "loop") if rules else trace_path(arena, "loop", "lru")
    experiment = Experiment.mount(arena, arena.images.data(), LOOP_CACHE_SIZE, rules)
    with contextlib.nullcontext() if rules else recording(experiment.served, trace):
        experiment.loop()
    yield compare(experiment.served, trace, LOOP_CACHE_SIZE, rules)


def make(arena: Arena) -> Iterator[Figures]:
    """A rule changes how fast the build and the reader go, so each mount is compared with its own trace."""
    rules = BY_HAND if arena.variant == "include" else []
    experiment = Experiment.mount(arena, arena.images.kernel(), MAKE_CACHE_SIZE, rules)
    served, trace = experiment.served, trace_path(arena, "make", arena.variant)
    if arena.variant == "advised":
        question = ("advise", unruled_trace(arena, "make"), "--size", MAKE_CACHE_SIZE, "--for", "cc1")
        advice = ask(*question, "--apply", "--mount", served.root)["rules"]
        names = [f"`{rule['trace_path']}{'' if rule['recursive'] else ' --no-recursive'}`" for rule in advice]
        arena.rig.notes["The last run's advice"] = ", ".join(names) or "none"
    with recording(served, trace):
        figures = experiment.make(with_reader=True)
    yield figures if arena.variant == "advised" else figures | compare(served, trace, MAKE_CACHE_SIZE, rules)


def agreement(contestant: str, label: str) -> list[Target]:
    return [
        Target(
            f"{label}: bytes, simulated / live", "simulated_mib", contestant, None, "live_mib", 1.02, 0.98
        ),
        Target(
            f"{label}: time, simulated / live",
            "simulated_seconds",
            contestant,
            None,
            "live_seconds",
            1.1,
            0.9,
        ),
    ]


BENCHMARKS = [
    Benchmark(
        name="predict-loop",
        title="Prediction meets reality: case 1",
        setup="Case 1 is recorded with no rule. From that trace `simulate` foretells both mounts.",
        trial=loop,
        contestants=["dirprio-lru", "dirprio"],
        metrics=METRICS,
        targets=[*agreement("dirprio-lru", "no rule"), *agreement("dirprio", "with the rule")],
    ),
    Benchmark(
        name="predict-make",
        title="Prediction and advice: kernel make beside a reader",
        setup="Case 3 with no rule, with `include` protected by hand, and with the rules that `advise "
        "--for cc1` draws from the trace of the first. All three are recorded, and the first two are "
        "simulated from their own traces.",
        trial=make,
        programs=build.PROGRAMS,
        contestants=["dirprio-lru", "dirprio-include", "dirprio-advised"],
        metrics=METRICS | {"seconds": "the build's time, s", "own_mib": "the build's own I/O, MiB"},
        targets=[
            *agreement("dirprio-lru", "no rule"),
            *agreement("dirprio-include", "by hand"),
            Target(
                "the build's own I/O, advised / by hand",
                "own_mib",
                "dirprio-advised",
                "dirprio-include",
                at_most=1,
            ),
            Target(
                "the build's time, advised / by hand",
                "seconds",
                "dirprio-advised",
                "dirprio-include",
                at_most=1,
            ),
        ],
    ),
]
