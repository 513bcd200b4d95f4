"""Where saved rules and logs live."""

import os
import pwd
import re
import stat
import zlib
from pathlib import Path

from dirprio.errors import DirprioError

SHARED_DIRECTORY = Path("/var/tmp")


def state_directory() -> Path:
    """`$XDG_STATE_HOME/dirprio`, by default `~/.local/state/dirprio`, made private if it is missing.

    An account with no home that it can write to gets `/var/tmp/dirprio-UID`.
    """
    configured = os.environ.get("XDG_STATE_HOME", "")
    try:
        if os.path.isabs(configured):
            return _made(Path(configured, "dirprio"))
        return _in_home() or _in_shared_directory()
    except OSError as error:
        raise DirprioError(
            f"cannot make {error.filename}: {error.strerror}; set XDG_STATE_HOME to a writable directory"
        ) from None


def log_path(mountpoint: str) -> Path:
    """The log of the background mounts at one place. Its name is recognisable, and its own."""
    name = re.sub(r"[^A-Za-z0-9_]+", "-", os.path.basename(mountpoint)).strip("-")[:40] or "mount"
    return _made(state_directory() / "logs") / f"{name}-{zlib.crc32(os.fsencode(mountpoint)):08x}.log"


def _made(path: Path) -> Path:
    """Missing parents are private too, whatever the umask: the daemon runs with none."""
    if not path.parent.exists():
        _made(path.parent)
    path.mkdir(mode=0o700, exist_ok=True)
    return path


def _in_home() -> Path | None:
    try:
        home = os.environ.get("HOME") or pwd.getpwuid(os.geteuid()).pw_dir
        # Under `sudo -E` HOME is someone else's, and what root made there would lock its owner out.
        if os.path.isabs(home) and os.stat(home).st_uid == os.geteuid():
            return _made(Path(home, ".local/state/dirprio"))
    except (KeyError, OSError):
        pass
    return None


def _in_shared_directory() -> Path:
    path = _made(SHARED_DIRECTORY / f"dirprio-{os.geteuid()}")
    found = path.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o077:
        raise DirprioError(f"{path} is not private to you; set XDG_STATE_HOME to a directory that is")
    return path
