"""Pinning directories in the kernel's own cache, through this user's background process."""

import contextlib
import fcntl
import mmap
import os
import socket
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

from dirprio import mounts
from dirprio.client.connection import NoDaemonError, exchange
from dirprio.client.locate import StrPath, checked_path, real_path
from dirprio.client.processes import wait_until_gone
from dirprio.control import protocol
from dirprio.control.pins import Pin, PinStatus, address_prefix
from dirprio.errors import DirprioError
from dirprio.sizes import format_size, parse_size

_STATUS_TIMEOUT_SECONDS = 20.0


def pin(
    directory: StrPath,
    *,
    max_size: int | str | None = None,
    exclude: Iterable[str] = (),
    on_progress: Callable[[Any], object] | None = None,
) -> Pin:
    """Make or replace a directory's pin, and return once all that fits is locked. It outlives the caller."""
    try:
        max_bytes = None if max_size is None else parse_max(str(max_size))
    except ValueError as error:
        raise DirprioError(str(error)) from None
    path = real_path(directory)
    request = {
        "path": path,
        "inode": os.stat(path).st_ino,
        "max_bytes": max_bytes,
        "exclude": [exclude] if isinstance(exclude, str) else list(exclude),
    }
    with contextlib.ExitStack() as until_accepted:
        until_accepted.enter_context(_exclusive())

        def show(progress: Any) -> None:
            until_accepted.close()
            if on_progress:
                on_progress(progress)

        with _connect() or until_accepted.enter_context(_started()) as connection:
            return cast(Pin, exchange(connection, "pin", request, show))


def unpin(directory: StrPath) -> str:
    """Drop a pin, and return its path. The directory need not exist any more."""
    path = os.path.realpath(mounts.absolute(checked_path(directory)))
    as_written = os.path.abspath(directory)  # a symlink may have taken the directory's place
    with _exclusive():
        pinned = [each["path"] for each in pins()]
        path = as_written if as_written in pinned else path
        if path not in pinned or (connection := _connect()) is None:
            above = [each for each in pinned if mounts.relative_to(path, each)]
            cure = f"it lies in the pin of {above[-1]}" if above else "`dirprio list --pins` shows what is"
            raise DirprioError(f"{path} is not pinned: {cure}")
        with connection:
            pid = protocol.peer_of(connection).pid
            if not exchange(connection, "unpin", {"path": path})["pins_left"]:
                wait_until_gone(pid)
    return path


def pins() -> list[Pin]:
    """This user's pins, in the order of their paths."""
    status = pin_status()
    return status["pins"] if status else []


def pin_status() -> PinStatus | None:
    """The pins, their process and its limits; None if nothing is pinned."""
    if (connection := _connect()) is None:
        return None
    with connection:
        try:
            status: PinStatus = exchange(connection, "status", {}, None, _STATUS_TIMEOUT_SECONDS)
        except NoDaemonError:  # it was just ending
            return None
    return status if status["pins"] else None


def parse_max(text: str) -> int:
    if (size_bytes := parse_size(text)) < mmap.PAGESIZE:
        raise ValueError(f"{text!r} is less than one page of {format_size(mmap.PAGESIZE)}")
    return size_bytes


def _connect() -> socket.socket | None:
    """A connection to a process of this very user. Anyone can bind a name like its own."""
    for address in protocol.addresses_under(address_prefix()):
        connection = socket.socket(socket.AF_UNIX)
        connection.setblocking(False)  # an impostor that never accepts must not hold us up
        if connection.connect_ex(address) == 0 and protocol.peer_of(connection).uid == os.geteuid():
            return connection
        connection.close()
    return None


@contextlib.contextmanager
def _exclusive() -> Iterator[None]:
    """So that two commands start only one process, and none gives a pin to a process that is ending."""
    from dirprio.state import state_directory  # `status` loads this module, and must start quickly

    with open(state_directory() / "pins.lock", "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def _started() -> Iterator[socket.socket]:
    """A connection to a new process, which ends with this block unless it has been given a pin."""
    import subprocess
    from pathlib import Path

    from dirprio.state import state_directory

    log_path = state_directory() / "pins.log"
    with open(log_path, "wb") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "dirprio.daemon.pin_process"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            cwd=Path(__file__).parents[2],  # it then finds this very package
            start_new_session=True,
        )
    with process:
        assert process.stdin and process.stdout
        process.stdout.read()
        if (connection := _connect()) is None:
            raise DirprioError(f"the pin process ended as it started: see {log_path}")
        pid = protocol.peer_of(connection).pid
        try:
            yield connection
        except DirprioError:  # the pin was refused
            process.stdin.close()
            wait_until_gone(pid)
            raise
