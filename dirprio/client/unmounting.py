"""Ending a mount from outside, whether its daemon is alive or dead."""

import errno
import math
import os
import signal
import subprocess
from collections.abc import Callable

from dirprio import mounts
from dirprio.client import connection
from dirprio.client.processes import name_of, wait_until_gone
from dirprio.control import protocol
from dirprio.control.results import DrainProgress, Status
from dirprio.errors import DirprioError
from dirprio.mounts import MountEntry
from dirprio.text import shell_quote

_ANSWER_SECONDS = 5.0  # for `status`, which waits for nothing
_LEAVING_SECONDS = 3.0  # for a daemon whose source hangs, and which may have threads that cannot end
_STANDBY_NAME = "dirprio-standby"  # of a keeper that has put off replacing a foreground daemon


def unmount(
    entry: MountEntry,
    on_progress: Callable[[DrainProgress], object] | None,
    force: bool = False,
    on_warning: Callable[[str], object] = lambda _: None,
) -> bool:
    """Unmount and wait for the daemon to go. False if it was dead and only its mount had to be cleared."""
    try:
        status: Status = connection.ask(entry, "status", {}, _ANSWER_SECONDS)
    except connection.SilentDaemonError as error:
        if not force:
            raise DirprioError(f"{error} {_force_command(entry)} kills it") from None
        _kill(entry)
        on_warning("the daemon gave no answer and was killed; `dirprio recover` replays a journal")
        return True
    except connection.NoDaemonError as error:
        if _clear(entry, error):
            return False
        raise DirprioError(
            f"the daemon of {entry.mountpoint} is alive but out of reach: it is still starting, "
            "or runs in another network namespace"
        ) from None
    with connection.connect(entry) as socket:
        pid = protocol.peer_of(socket).pid
        try:
            result = connection.exchange(socket, "unmount", {"force": True} if force else {}, on_progress)
        except DirprioError as error:
            if not str(error).startswith("cannot unmount") or not str(error).endswith("busy"):
                raise
            raise _busy(entry, status) from None
    for loss in result.get("losses", ()):
        on_warning(loss)
    if result.get("stays"):
        on_warning(
            f"another mount namespace has a copy of the mount: the daemon (process {pid}) "
            "serves it until that namespace ends"
        )
    elif not wait_until_gone(pid, _LEAVING_SECONDS if result.get("source_hangs") else math.inf):
        on_warning(f"the source does not answer: process {pid} will be gone once it does")
    elif pid and (keeper_pid := status.get("keeper_pid")):
        wait_until_gone(keeper_pid, _LEAVING_SECONDS, reaping_seconds=0)
    if entry in mounts.mount_table():
        clear_if_dead(entry)
    return True


def _kill(entry: MountEntry) -> None:
    """Detach first, so that the keeper finds nothing to restart."""
    with connection.connect(entry) as socket:
        pid = protocol.peer_of(socket).pid
    _detach(entry.mountpoint)
    if pid:
        os.kill(pid, signal.SIGKILL)
        wait_until_gone(pid, _LEAVING_SECONDS)


def is_dead(entry: MountEntry) -> bool:
    """Whether the kernel has lost the mount's daemon. Silence on the socket alone does not prove it."""
    try:
        connection.connect(entry).close()
        return False
    except connection.NoDaemonError as error:
        return isinstance(error, connection.StuckDaemonError) or _is_disconnected(entry)


def _is_disconnected(entry: MountEntry) -> bool:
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
    """Detach a dead mount, even from processes that still stand in it.

    One whose foreground daemon has just died counts as dead: whatever ran that daemon is starting another.
    """
    try:
        with connection.connect(entry) as socket:
            pid = protocol.peer_of(socket).pid
    except connection.NoDaemonError as error:
        return _clear(entry, error)
    if name_of(pid) != _STANDBY_NAME:
        return False
    os.kill(pid, signal.SIGKILL)
    wait_until_gone(pid, reaping_seconds=0)
    return clear_if_dead(entry)


def _clear(entry: MountEntry, silence: connection.NoDaemonError) -> bool:
    """Detach a mount for which no daemon answers, unless the kernel still has one."""
    if isinstance(silence, connection.StuckDaemonError):
        from dirprio.drivers.mounting import abort

        abort(entry)
        wait_until_gone(silence.pid, _LEAVING_SECONDS)
    elif not _is_disconnected(entry):
        return False
    if entry in mounts.mount_table():
        _detach(entry.mountpoint)
    return True


def _force_command(entry: MountEntry) -> str:
    return f"`dirprio unmount --force {shell_quote(entry.mountpoint)}`"


def _busy(entry: MountEntry, status: Status) -> DirprioError:
    from dirprio.client.occupants import name_processes, users_of

    beneath = [other.mountpoint for other in mounts.mount_table() if other.parent_id == entry.mount_id]
    if beneath:
        return DirprioError(f"{entry.mountpoint} is busy: first unmount {', '.join(beneath)}")
    if users := users_of(entry):
        cause = f"in use by {name_processes(users)}; close the files there, or cd out of it"
    else:
        cause = "in use by a process that you cannot see; `sudo fuser -vm` on it may name it"
    for wait in status.get("waiting", ())[:1]:
        cause += f"; {wait['filesystem']} has not answered for {wait['seconds']:.0f} s"
    return DirprioError(f"{entry.mountpoint} is busy: {cause}; {_force_command(entry)} cuts them off")


def _detach(mountpoint: str) -> None:
    from dirprio.drivers.mounting import detach  # it loads ctypes, which quick commands do without

    detach(mountpoint, lazily=True)
