"""What a benchmark declares, and how its contestants take turns."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dirprio.errors import DirprioError

from .rig.arena import Arena, Rig

Figures = dict[str, float]
BASELINE = "dirprio-baseline"  # the contestant that is another checkout of dirprio
DEVICE_METRICS = {"seconds": "time, s", "reads": "device reads", "read_mib": "read at the device, MiB"}


@dataclass(frozen=True)
class Target:
    """A limit on a contestant's median, or on its ratio to a baseline's.

    A baseline is another contestant, another metric of the same contestant, or both. With no limit, the
    figure is only shown.
    """

    label: str
    metric: str
    contestant: str = "dirprio"
    against: str | None = None
    against_metric: str | None = None
    at_most: float | None = None
    at_least: float | None = None


@dataclass(frozen=True)
class Benchmark:
    """`trial` sets a contestant up in an arena and yields its figures.

    Ordinarily each run has a new arena and takes one yield. With `stays_up`, the arena lasts through all
    the runs and each takes the next yield, so that a costly warm-up happens once.
    """

    name: str
    title: str
    setup: str
    trial: Callable[[Arena], Iterator[Figures]]
    contestants: Sequence[str]
    metrics: Mapping[str, str]
    targets: Sequence[Target]
    optional_contestants: Sequence[str] = ()  # these run only when --only names them
    programs: Sequence[str] = ()
    stays_up: bool = False


def turns(contestants: Sequence[str], runs: int) -> list[tuple[int, str]]:
    """Everyone goes once in each run, and each run starts one contestant later."""
    count = len(contestants)
    return [(run, contestants[(run + place) % count]) for run in range(runs) for place in range(count)]


def machine_wide_drops() -> list[str]:
    """The kernel's counts of writes to /proc/sys/vm/drop_caches."""
    return [line for line in Path("/proc/vmstat").read_text().splitlines() if line.startswith("drop_")]


def measure(benchmark: Benchmark, rig: Rig, contestants: Sequence[str]) -> dict[str, list[Figures]]:
    samples: dict[str, list[Figures]] = {contestant: [] for contestant in contestants}
    trials: dict[str, Iterator[Figures]] = {}
    schedule = turns(contestants, rig.settings.runs)
    with contextlib.ExitStack() as arenas:
        for number, (run, contestant) in enumerate(schedule, 1):
            heading = f"[{number}/{len(schedule)}] {benchmark.name}, run {run + 1}, {contestant}:"
            print(heading, end=" ", file=sys.stderr, flush=True)
            started, drops = time.monotonic(), machine_wide_drops()
            if contestant not in trials:
                trials[contestant] = benchmark.trial(arenas.enter_context(Arena(rig, contestant)))
            figures = next(trials[contestant])
            if machine_wide_drops() != drops:
                raise DirprioError("another program dropped the machine's caches, which spoils the figures")
            if not benchmark.stays_up:
                del trials[contestant]
                arenas.close()
            samples[contestant].append(figures)
            shown = " ".join(f"{metric}={value:.4g}" for metric, value in figures.items())
            print(f"{shown} ({time.monotonic() - started:.0f} s)", file=sys.stderr, flush=True)
    return samples
