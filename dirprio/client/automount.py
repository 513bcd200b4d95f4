"""Living with autofs.

It holds up every process that touches a mountpoint until that is mounted, except those in the automounter's
process group. They, in turn, trigger no mount. A mount helper is in that group.
"""

import os
import subprocess

from dirprio import mounts
from dirprio.errors import DirprioError


def is_trigger(path: str) -> bool:
    """Whether a path lies in autofs itself, and so has nothing mounted on it yet."""
    entry = mounts.holder(path, mounts.mount_table())
    return entry is not None and entry.filesystem_type == "autofs"


def mount_source(source: str, mountpoint: str | None) -> None:
    """Have the automounter mount a source, even if it is the automounter that runs us."""
    table = mounts.mount_table()
    if not any(entry.filesystem_type == "autofs" for entry in table) or "\0" in source:
        return
    path = mounts.resolve_outside(source, table)
    if not is_trigger(path):
        return
    is_ours = any(f"pgrp={os.getpgrp()}" in entry.options for entry in table if entry.mountpoint == path)
    if is_ours and mountpoint is not None and mounts.resolve_outside(mountpoint, table) == path:
        raise DirprioError(
            f"the automounter's trigger hides {path} itself: give an automounted line a mountpoint "
            "other than its source"
        )
    subprocess.run(["test", "-e", f"{path}/."], start_new_session=True, check=False)
