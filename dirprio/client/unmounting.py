"""Ending a mount from outside, whether its daemon is alive or dead."""

import errno
import os
import subprocess
import time
from collections.abc import Callable

from dirprio import mounts
from dirprio.client import connection
from dirprio.client.processes import wait_until_gone
from dirprio.control import protocol
from dirprio.control.results import DrainProgress
from dirprio.errors import DirprioError
from dirprio.mounts import MountEntry

_DYING_SECONDS = 1.0


def unmount(entry: MountEntry, on_progress: Callable[[DrainProgress], object] | None) -> bool:
    """Unmount and wait for the daemon to go. False if it was dead and only its mount had to be cleared."""
    try:
        socket = connection.connect(entry)
    except connection.NoDaemonError:
        if clear_if_dead(entry):
            return False
        raise DirprioError(
            f"the daemon of {entry.mountpoint} is alive but out of reach: it is still starting, "
            "or runs in another network namespace"
        ) from None
    with socket:
        pid = protocol.peer_of(socket).pid
        try:
            connection.exchange(socket, "unmount", {}, on_progress)
        except DirprioError as error:
            if "busy" not in str(error).replace(entry.mountpoint, ""):
                raise
            raise _busy(entry) from None
    wait_until_gone(pid)
    if entry in mounts.mount_table() and is_dead(entry):
        _detach(entry.mountpoint)
    return True


def is_dead(entry: MountEntry) -> bool:
    """Whether the kernel has lost the mount's daemon. Silence on the socket alone does not prove it."""
    try:
        connection.connect(entry).close()
        return False
    except connection.StuckDaemonError:
        return True
    except connection.NoDaemonError:
        pass
    try:
        os.statvfs(entry.mountpoint)  # never answered from a cache
        os.stat(entry.mountpoint)
    except PermissionError:
        return _is_dead_for_owner(entry)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def _is_dead_for_owner(entry: MountEntry) -> bool:
    """FUSE keeps even root out of a user's mount, and answers its statfs itself. So ask as that user."""
    if os.geteuid() != 0:
        return False
    asked = subprocess.run(
        ["stat", "--file-system", "--", entry.mountpoint],
        user=entry.owner_uid,
        group=entry.owner_gid,
        extra_groups=[],
        cwd="/",
        env={"PATH": os.defpath, "LC_ALL": "C"},
        capture_output=True,
    )
    return asked.stderr.rstrip().endswith(b"not connected")


def clear_if_dead(entry: MountEntry) -> bool:
    """Detach a dead mount, even from processes that still stand in it."""
    if not is_dead(entry):
        return False
    if pid := _stuck_daemon(entry):
        from dirprio.drivers.mounting import abort

        abort(entry)
        wait_until_gone(pid)
    if entry in mounts.mount_table():
        _detach(entry.mountpoint)
    return True


def _stuck_daemon(entry: MountEntry) -> int | None:
    """The process id of a killed daemon that does not go. One with a large cache takes a moment anyway."""
    deadline = time.monotonic() + _DYING_SECONDS
    while True:
        try:
            connection.connect(entry).close()
            return None
        except connection.StuckDaemonError as stuck:
            if time.monotonic() > deadline:
                return stuck.pid
        except connection.NoDaemonError:
            return None
        time.sleep(0.1)


def _busy(entry: MountEntry) -> DirprioError:
    from dirprio.client.occupants import name_processes, users_of

    beneath = [other.mountpoint for other in mounts.mount_table() if other.parent_id == entry.mount_id]
    if beneath:
        return DirprioError(f"{entry.mountpoint} is busy: first unmount {', '.join(beneath)}")
    if users := users_of(entry):
        cause = f"in use by {name_processes(users)}; close the files there, or cd out of it"
    else:
        cause = "in use by a process that you cannot see; `sudo fuser -vm` on it may name it"
    return DirprioError(f"{entry.mountpoint} is busy: {cause}")


def _detach(mountpoint: str) -> None:
    from dirprio.drivers.mounting import detach  # it loads ctypes, which quick commands do without

    detach(mountpoint, lazily=True)
