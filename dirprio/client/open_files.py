"""The files that processes have open in a directory that a mount is about to cover.

They go on using those files directly, so their locks would not exclude the mount's users.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dirprio.client.occupants import MAX_NAMED
from dirprio.errors import DirprioError
from dirprio.mounts import relative_to


class _Use(NamedTuple):
    pid: int
    name: str
    path: str
    is_locked: bool

    def __str__(self) -> str:
        return f"{self.name} (pid {self.pid}) on {self.path}"


def check_before_covering(directory: str, force: bool) -> str | None:
    """Refuse if a process holds a lock there. Returns a warning of what else is open for writing."""
    uses = sorted(set(_uses(directory)))
    if (locked := [use for use in uses if use.is_locked]) and not force:
        raise DirprioError(
            f"a lock is held by {_listed(locked)}, and would not exclude programs that use the mount: "
            "end that process first, or give --force"
        )
    if uses:
        return f"open for writing or locked, and will go on bypassing the mount: {_listed(uses)}"
    return None


def _listed(uses: list[_Use]) -> str:
    more = f" and {len(uses) - MAX_NAMED} more" if len(uses) > MAX_NAMED else ""
    return ", ".join(map(str, uses[:MAX_NAMED])) + more


def _uses(directory: str) -> Iterator[_Use]:
    """As far as this user may see them. Only /proc is read, since the source may hang."""
    for pid in {int(name) for name in os.listdir("/proc") if name.isdigit()} - {os.getpid()}:
        with contextlib.suppress(OSError):
            for number in os.listdir(f"/proc/{pid}/fd"):
                with contextlib.suppress(OSError):
                    path = os.readlink(f"/proc/{pid}/fd/{number}")
                    if relative_to(path, directory) is None or path.endswith(" (deleted)"):
                        continue
                    about = Path(f"/proc/{pid}/fdinfo/{number}").read_text()
                    is_locked = "\nlock:" in about
                    if is_locked or int(about.partition("flags:")[2].split()[0], 8) & os.O_ACCMODE:
                        name = os.fsdecode(Path(f"/proc/{pid}/comm").read_bytes()[:-1])
                        yield _Use(pid, name, path, is_locked)
