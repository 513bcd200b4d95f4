"""Each way of serving a folder: plain, vmtouch, a pin, bindfs, rclone, and dirprio on either driver."""

import contextlib
import json
import os
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dirprio import Client
from dirprio.errors import DirprioError

from . import jobs
from .arena import Arena
from .disks import mountpoint
from .tools import DIRPRIO, Word, wait_for

DRIVERS = {"dirprio": "kernel", "fusepy": "fusepy"}
RCLONE_OPTIONS = (
    *("--vfs-cache-mode", "full"),
    *("--vfs-write-back", "0s"),  # a written file sets off for the source at its close
    "--vfs-fast-fingerprint",  # or every open reads the whole source file to hash it
)
PROGRAMS = {
    "plain": (),
    "vmtouch": ("vmtouch",),
    "pin": (),
    "bindfs": ("bindfs", "fusermount3"),
    "sshfs": ("sshfs", "fusermount3"),
    "rclone": ("rclone", "fusermount3"),
    "dirprio": ("fusermount3",),
    "fusepy": ("fusermount3",),
}


@dataclass(frozen=True)
class Served:
    """A folder as a contestant presents it."""

    arena: Arena
    source: Path
    root: Path

    def call(self, command: str, **arguments: Any) -> Any:
        return Client(self.root).call(command, **arguments)

    def status(self) -> Any:
        return self.call("status")

    def files(self, folder: str) -> list[Path]:
        """Listed from inside the cgroup, which must be charged for the directory entries."""
        return sorted(map(Path, self.arena.run("find", self.root / folder, "-type", "f").splitlines()))

    def keep(self, folders: Sequence[str], files: Sequence[Path]) -> None:
        """Ask, in the contestant's own way, that these files in these folders stay cached; read them."""
        if self.arena.kind in DRIVERS:
            for folder in folders:
                self.call("add", path=folder)
        elif self.arena.kind == "vmtouch":
            names = self.arena.new_path("names")
            names.write_text("".join(f"{path}\n" for path in files))
            self.arena.callback(self.arena.cgroup.end_members)  # it holds the disk open
            quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)  # it would keep a pipe open
            self.arena.run("vmtouch", "-l", "-d", "-w", "-b", names, **quiet)
        elif self.arena.kind == "pin":
            for folder in folders:
                lock_tree(self.arena, self.root / folder)
        self.arena.job(jobs.read_files, paths=files)


def lock_tree(arena: Arena, tree: Path) -> float:
    """Lock all of a tree with vmtouch or a pin, for as long as the arena lasts. Returns seconds."""
    arena.callback(arena.cgroup.end_members)  # it holds the disk open
    if arena.kind == "vmtouch":
        return arena.time("sh", "-c", 'exec vmtouch -l -d -w "$0" >/dev/null 2>&1', tree)
    seconds = arena.time(*DIRPRIO, "pin", tree)
    if any(pin["locked_bytes"] < pin["size_bytes"] for pin in pins_of(arena)):
        raise DirprioError(f"not all of {tree} could be pinned")
    return seconds


def pins_of(arena: Arena) -> Any:
    return json.loads(arena.run(*DIRPRIO, "list", "--pins", "--json"))


def serve(arena: Arena, source: Path, *options: Word) -> Served:
    """Serve a folder for as long as the arena lasts. The options are dirprio's; the peers have none."""
    return arena.enter_context(serving(arena, source, *options))


@contextlib.contextmanager
def serving(arena: Arena, source: Path, *options: Word, scattered: bool = False) -> Iterator[Served]:
    """`scattered` tunes rclone for random reads, for each of which it would otherwise fetch megabytes."""
    if arena.kind in ("plain", "vmtouch", "pin"):
        yield Served(arena, source, source)
        return
    served, log = Served(arena, source, arena.folder / f"{source.name}-mount"), arena.new_path("log")
    command = _command(arena, source, served.root, options)
    command += ["--buffer-size", 0] if scattered and arena.kind == "rclone" else []
    with (
        mountpoint(served.root),
        open(log, "w") as output,
        arena.running(*command, stdout=output, stderr=output) as daemon,
    ):
        wait_for(lambda: daemon.poll() is not None or _is_ready(served), f"{arena.kind} to mount")
        if daemon.poll() is None:
            yield served
            if arena.kind in DRIVERS:
                served.call("unmount")
            else:
                arena.run("fusermount3", "-u", served.root)
            wait_for(lambda: daemon.poll() is not None, f"{arena.kind} to exit")
            if daemon.returncode == 0 and "Traceback" not in log.read_text():
                return
        raise DirprioError(f"{arena.kind} failed: {' / '.join(log.read_text().splitlines()[-6:])}")


def _is_ready(served: Served) -> bool:
    try:
        return os.path.ismount(served.root) and bool(served.arena.kind not in DRIVERS or served.status())
    except DirprioError:
        return False


def mount_command(arena: Arena, source: Path, at: Path, options: Sequence[Word] = ()) -> list[Word]:
    driver = ("--driver", DRIVERS[arena.kind])
    return [*DIRPRIO, "mount", source, at, *driver, *options, *arena.settings.mount_options]


def _command(arena: Arena, source: Path, at: Path, options: Sequence[Word]) -> list[Word]:
    if arena.kind == "bindfs":
        return ["bindfs", "-f", "--no-allow-other", source, at]
    if arena.kind == "rclone":
        cache = ("--cache-dir", arena.folder / "rclone")
        return ["rclone", "mount", "--config", os.devnull, *RCLONE_OPTIONS, *cache, source, at]
    return [*mount_command(arena, source, at, options), "--foreground"]
