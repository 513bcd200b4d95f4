"""One memory and block cgroup for a contestant, its job and its neighbour, beneath the caller's own."""

import contextlib
import errno
import os
import signal
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

from dirprio.errors import DirprioError

from .tools import wait_for


class Cgroup(ABC):
    """With version 1 the two controllers have a folder each; with version 2 they share one."""

    def __init__(self, memory: Path, block: Path) -> None:
        self.memory, self.block = memory, block
        self.folders = {memory, block}

    @abstractmethod
    def limit_memory(self, size_bytes: int) -> None:
        """Limit memory and forbid swapping, which would page a daemon's cache out."""

    @abstractmethod
    def limit_hits(self) -> int:
        """How often the memory limit has forced the kernel to reclaim."""

    @abstractmethod
    def throttle(self, device: str, per_second: int, bytes_per_second: int) -> None:
        """Hold reads and writes on MAJOR:MINOR to these rates each; 0 lifts a limit."""

    @abstractmethod
    def drop_caches(self) -> None:
        """Have the kernel drop the pages and directory entries that are charged to this cgroup."""

    def join(self) -> None:
        for folder in self.folders:
            (folder / "cgroup.procs").write_text(str(os.getpid()))

    def members(self) -> list[int]:
        return [int(pid) for pid in (self.memory / "cgroup.procs").read_text().split()]

    def end_members(self) -> None:
        def none_left() -> bool:
            members = self.members()
            for pid in members:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            return not members

        wait_for(none_left, f"the processes in {self.memory} to end")


class Version1(Cgroup):
    def limit_memory(self, size_bytes: int) -> None:
        (self.memory / "memory.swappiness").write_text("0")
        (self.memory / "memory.limit_in_bytes").write_text(str(size_bytes))

    def limit_hits(self) -> int:
        # Where swap is accounted, the kernel counts a failure on whichever limit it tried first.
        return sum(int(path.read_text()) for path in self.memory.glob("memory*.failcnt"))

    def throttle(self, device: str, per_second: int, bytes_per_second: int) -> None:
        for direction in ("read", "write"):
            for unit, rate in (("iops", per_second), ("bps", bytes_per_second)):
                (self.block / f"blkio.throttle.{direction}_{unit}_device").write_text(f"{device} {rate}")

    def drop_caches(self) -> None:
        (self.memory / "memory.force_empty").write_text("0")


class Version2(Cgroup):
    def limit_memory(self, size_bytes: int) -> None:
        if (swap := self.memory / "memory.swap.max").exists():
            swap.write_text("0")
        (self.memory / "memory.max").write_text(str(size_bytes))

    def limit_hits(self) -> int:
        events = dict(line.split() for line in (self.memory / "memory.events").read_text().splitlines())
        return int(events["max"])

    def throttle(self, device: str, per_second: int, bytes_per_second: int) -> None:
        rate, flow = per_second or "max", bytes_per_second or "max"
        (self.block / "io.max").write_text(f"{device} riops={rate} wiops={rate} rbps={flow} wbps={flow}")

    def drop_caches(self) -> None:
        with contextlib.suppress(BlockingIOError):  # EAGAIN: not everything can be reclaimed
            (self.memory / "memory.reclaim").write_text((self.memory / "memory.current").read_text())


def own_cgroup(proc: Path = Path("/proc/self"), root: Path = Path("/sys/fs/cgroup")) -> Cgroup:
    """The cgroup that this process is in."""
    paths = {}
    for line in (proc / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        paths.update(dict.fromkeys(controllers.split(","), path.lstrip("/")))
    if "memory" in paths and "blkio" in paths:
        return Version1(root / "memory" / paths["memory"], root / "blkio" / paths["blkio"])
    unified = root / paths.get("", "")
    if _lists_both(unified / "cgroup.controllers"):
        return Version2(unified, unified)
    raise DirprioError(f"the memory and block cgroup controllers are not available under {root}")


def _lists_both(path: Path) -> bool:
    return path.exists() and {"memory", "io"} <= set(path.read_text().split())


@contextlib.contextmanager
def child_of(parent: Cgroup, name: str) -> Iterator[Cgroup]:
    """A new cgroup. It must be empty by the end."""
    child = type(parent)(parent.memory / name, parent.block / name)
    with contextlib.ExitStack() as undo:
        for folder in child.folders:
            folder.mkdir()
            undo.callback(folder.rmdir)
        yield child


@contextlib.contextmanager
def delegated(own: Cgroup) -> Iterator[Cgroup]:
    """Let `own` have limited children. Version 2 allows that only once no process is left in it."""
    control = own.memory / "cgroup.subtree_control"
    if isinstance(own, Version1) or _lists_both(control):
        yield own
        return
    with child_of(own, f"dirprio-bench-{os.getpid()}") as aside, contextlib.ExitStack() as undo:
        aside.join()
        undo.callback(own.join)
        try:
            control.write_text("+memory +io")
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            cure = "put `systemd-run --scope -p Delegate=yes` before the command"
            raise DirprioError(f"other processes share this cgroup: {cure}") from None
        undo.callback(control.write_text, "-memory -io")
        yield own
