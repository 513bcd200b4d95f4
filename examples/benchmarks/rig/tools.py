"""Outside programs: finding them and running them."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dirprio.errors import DirprioError

DIRPRIO = (sys.executable, "-m", "dirprio")
PACKAGES = {"losetup": "mount", "mkfs.ext4": "e2fsprogs", "fusermount3": "fuse3", "xz": "xz-utils"}

Word = str | int | Path


def require(*programs: str) -> None:
    """Fail, naming the Debian packages to install, unless all the programs are on the path."""
    missing = [program for program in programs if shutil.which(program) is None]
    if missing:
        packages = " ".join(PACKAGES.get(program, program) for program in missing)
        raise DirprioError(f"{', '.join(missing)} not found: apt-get install {packages}")


def start(*command: Word, **popen: Any) -> subprocess.Popen[str]:
    """Start a program out of Ctrl-C's reach, so that the rig can take things down in order."""
    popen = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | popen
    words = list(map(str, command))
    return subprocess.Popen(words, text=True, errors="replace", start_new_session=True, **popen)


def run(*command: Word, **popen: Any) -> str:
    """Run a program to its end and return what it printed."""
    with start(*command, **popen) as process:
        try:
            output, complaint = process.communicate()
        except BaseException:
            stop(process)
            raise
    if process.returncode:
        last_lines = " / ".join((complaint or "").strip().splitlines()[-3:])
        raise DirprioError(f"{' '.join(map(str, command))} gave status {process.returncode}: {last_lines}")
    return output


def stop(process: subprocess.Popen[str]) -> None:
    """End a program that `start` began, with its children."""
    with contextlib.suppress(ProcessLookupError):
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def wait_for(condition: Callable[[], object], what: str, seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise DirprioError(f"gave up waiting for {what} after {seconds:g} s")
        time.sleep(0.01)
