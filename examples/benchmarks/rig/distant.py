"""A folder as it looks from far away: sshfs over a delayed link."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dirprio.errors import DirprioError

from . import distant_link, tools
from .disks import mountpoint
from .distant_link import Counts

TUNED = "kernel_cache," + ",".join(f"{cache}_timeout=60" for cache in ("dcache", "attr", "entry", "negative"))


@dataclass(frozen=True)
class Distant:
    root: Path
    link: subprocess.Popen[str]
    counts_path: Path

    def counts(self) -> Counts:
        """What has crossed the link so far."""
        return Counts.read(self.counts_path)

    @contextlib.contextmanager
    def hanging(self) -> Iterator[None]:
        self.link.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.link.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def distant(folder: Path, at: Path, round_trip_ms: float, options: str = "") -> Iterator[Distant]:
    """Mount a folder at a new path, with these options for sshfs."""
    counts_path = at.with_name(f"{at.name}.counts")
    command = (sys.executable, "-I", "-S", distant_link.__file__, counts_path, str(round_trip_ms))
    with mountpoint(at), tools.start(*command, folder, at, options) as link:
        try:
            tools.wait_for(lambda: link.poll() is not None or os.path.ismount(at), "sshfs to mount")
            if link.poll() is not None:
                raise DirprioError(f"sshfs failed: {link.communicate()[1].strip()}")
            yield Distant(at, link, counts_path)
        finally:
            tools.stop(link)
