"""Where one contestant is measured: its cgroup, its disks and its processes, all undone at the end."""

import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dirprio.errors import DirprioError

from . import jobs, tools
from .cgroups import Cgroup, child_of
from .disks import Disk, Traffic, attached, format_image
from .images import GIB, MIB, Images
from .tools import Word

_serial = itertools.count()


@dataclass(frozen=True)
class Settings:
    """What the command line chose."""

    runs: int = 3
    disk_rate: int = 500  # reads a second, and writes a second
    disk_mib_s: int = 100  # 0: no limit
    make_targets: tuple[str, ...] = ("mm/",)
    make_jobs: int = 2
    mount_options: tuple[str, ...] = ()
    baseline: str | None = None  # the checkout that the variant `baseline` runs
    smoke: bool = False


@dataclass(frozen=True)
class Rig:
    """What the contestants of one benchmark share."""

    settings: Settings
    images: Images
    cgroup: Cgroup
    notes: dict[str, Any] = field(default_factory=dict)  # findings that are stored with the result
    traces: set[Path] = field(default_factory=set)  # those recorded so far


@dataclass
class Interval:
    seconds: float = 0
    traffic: Traffic = field(default_factory=lambda: Traffic(0, 0, 0))

    def figures(self) -> dict[str, float]:
        return {
            "seconds": self.seconds,
            "reads": self.traffic.reads,
            "read_mib": self.traffic.read_bytes / MIB,
        }


class Arena(contextlib.ExitStack[bool | None]):
    """A contestant's name is its kind, then its variants: `fusepy-lru`, `plain-in-tree`."""

    def __init__(self, rig: Rig, contestant: str) -> None:
        super().__init__()
        self.rig, self.settings, self.images = rig, rig.settings, rig.images
        self.kind, _, self.variant = contestant.partition("-")
        self.one_core = False  # set it before anything is started
        self._name = f"dirprio-bench-{os.getpid()}-{next(_serial)}"
        self.folder = rig.images.work / self._name
        self.environment = os.environ | {"XDG_STATE_HOME": str(self.folder / "state"), "LC_ALL": "C"}
        if self.variant == "baseline":
            assert self.settings.baseline
            self.environment |= {"PYTHONPATH": self.settings.baseline, "PYTHONSAFEPATH": "1"}

    def __enter__(self) -> "Arena":
        self.folder.mkdir()
        self.callback(shutil.rmtree, self.folder)
        try:
            self.cgroup = self.enter_context(child_of(self.rig.cgroup, self._name))
        except BaseException:
            self.close()
            raise
        self.callback(self.cgroup.end_members)
        return self

    def _admit(self) -> None:
        """Runs in each new process."""
        self.cgroup.join()
        if self.one_core:
            os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])

    def scaled(self, count: int) -> int:
        """An amount of work: a sixteenth of it in a smoke test."""
        return max(1, count // 16) if self.settings.smoke else count

    def new_path(self, name: str) -> Path:
        return self.folder / f"{name}{next(_serial)}"

    def attach(self, image: Path) -> Disk:
        """A kept image, read-only."""
        return self.enter_context(attached(image, self.new_path("disk"), writable=False))

    def writable_disk(self, copy_of: Path | None = None) -> Disk:
        image = self.new_path("image")
        if copy_of:
            tools.run("cp", "--sparse=always", copy_of, image)
        else:
            format_image(image, 2 * GIB, inodes=30_000)
        tools.run("sync", image)
        return self.enter_context(attached(image, self.new_path("disk"), writable=True))

    def run(self, *command: Word, **popen: Any) -> str:
        return tools.run(*command, env=self.environment, preexec_fn=self._admit, **popen)

    def cache_metadata(self, tree: Path) -> None:
        """Stat everything in a tree, and read no file."""
        self.run("find", tree, "-size", "+999G")

    def time(self, *command: Word, **popen: Any) -> float:
        """Seconds that a command takes, without the tens of milliseconds that joining a cgroup can."""
        seconds: float = self.job(jobs.time_command, command=command, **popen)
        return seconds

    @contextlib.contextmanager
    def running(self, *command: Word, **popen: Any) -> Iterator[subprocess.Popen[str]]:
        with tools.start(*command, env=self.environment, preexec_fn=self._admit, **popen) as process:
            try:
                yield process
            finally:
                tools.stop(process)

    def job(self, function: Callable[..., Any], **arguments: Any) -> Any:
        """Call one of `jobs` inside the cgroup."""
        with _invocation(function, arguments) as (command, request):
            return json.loads(self.run(*command, stdin=request))

    @contextlib.contextmanager
    def beside(self, function: Callable[..., Any], **arguments: Any) -> Iterator[int]:
        """Keep one of `jobs` running as a neighbour. Yields its process id."""
        with (
            _invocation(function, arguments) as (command, request),
            self.running(*command, stdin=request) as neighbour,
        ):
            yield neighbour.pid
            if neighbour.poll() is not None:
                complaint = neighbour.communicate()[1].strip().rpartition("\n")[2]
                raise DirprioError(
                    f"the neighbour ended early, with status {neighbour.returncode}: {complaint}"
                )

    @contextlib.contextmanager
    def slow(self, disk: Disk) -> Iterator[Interval]:
        """Throttle a disk and count its requests. Setting up happens outside, at full speed."""
        interval, rate = Interval(), self.settings.disk_rate
        self.cgroup.throttle(disk.attribute("dev"), rate, self.settings.disk_mib_s * MIB)
        before, started = disk.traffic(), time.perf_counter()
        try:
            yield interval
            interval.seconds, interval.traffic = time.perf_counter() - started, disk.traffic() - before
        finally:
            self.cgroup.throttle(disk.attribute("dev"), 0, 0)
        check_throttled(interval, rate)

    @contextlib.contextmanager
    def pressed(self) -> Iterator[None]:
        """Fail unless what runs here meets the memory limit."""
        before = self.cgroup.limit_hits()
        yield
        if self.cgroup.limit_hits() == before:
            raise DirprioError("the memory limit was never reached, so this run shows nothing")


def check_throttled(interval: Interval, rate: int) -> None:
    """The kernel lets a burst through at the start, and metadata on credit: hence the allowance."""
    if interval.traffic.reads > rate * (1.1 * interval.seconds + 0.5):
        seen = f"{interval.traffic.reads} reads in {interval.seconds:.1f} s"
        raise DirprioError(f"the throttle of {rate} reads a second did not hold: {seen}")


@contextlib.contextmanager
def _invocation(function: Callable[..., Any], arguments: dict[str, Any]) -> Iterator[tuple[list[str], Any]]:
    with tempfile.TemporaryFile("w+") as request:
        json.dump(arguments, request, default=str)
        request.seek(0)
        yield [sys.executable, "-I", "-S", jobs.__file__, function.__name__], request
