"""The client's end of the control socket."""

import contextlib
import os
import socket
import time
from collections.abc import Callable
from typing import Any

from dirprio.client.processes import state_of
from dirprio.control import protocol
from dirprio.errors import DirprioError
from dirprio.mounts import MountEntry
from dirprio.text import shell_quote

_DYING_SECONDS = 2.0  # a killed daemon with a large cache takes a moment to go


class NoDaemonError(DirprioError):
    """Nothing answers for a mount."""


class HungUpError(NoDaemonError):
    """The daemon ended, or was replaced, before it had answered."""


class SilentDaemonError(DirprioError):
    pass


class StuckDaemonError(NoDaemonError):
    """The daemon was killed while an invalidation waited for a request. Only an abort ends either."""

    def __init__(self, message: str, pid: int) -> None:
        super().__init__(message)
        self.pid = pid


def connect(entry: MountEntry) -> socket.socket:
    """A connection to a process of the mount's owner or of root, and to no one else's.

    Between two daemons that process is the keeper, and the next daemon answers.
    """
    if os.geteuid() not in (0, entry.owner_uid):
        raise DirprioError(
            f"{entry.mountpoint} belongs to user {entry.owner_uid}: only that user and root may control it"
        )
    cure = f"`dirprio unmount {shell_quote(entry.mountpoint)}` clears the mount"
    deadline = time.monotonic() + _DYING_SECONDS
    while (found := _first_listener(entry)) is not None:
        connection, pid = found
        if state_of(pid) != "Z":
            return connection
        connection.close()
        if time.monotonic() > deadline:
            raise StuckDaemonError(f"the daemon of {entry.mountpoint} has died: {cure}", pid)
        time.sleep(0.02)
    raise NoDaemonError(f"no daemon answers for {entry.mountpoint}: if it has died, {cure}")


def _first_listener(entry: MountEntry) -> tuple[socket.socket, int] | None:
    for address in protocol.addresses(entry):
        connection = socket.socket(socket.AF_UNIX)
        connection.setblocking(False)  # an impostor that never accepts must not hold us up
        peer = protocol.peer_of(connection) if connection.connect_ex(address) == 0 else None
        if peer is not None and peer.uid in (0, entry.owner_uid):
            return connection, peer.pid
        connection.close()
    return None


def ask(entry: MountEntry, command: str, arguments: dict[str, Any], timeout_seconds: float | None) -> Any:
    """The result of a command that may be repeated: if the daemon dies over it, the next one is asked."""
    with contextlib.suppress(HungUpError), connect(entry) as connection:
        return exchange(connection, command, arguments, timeout_seconds=timeout_seconds)
    with connect(entry) as connection:
        return exchange(connection, command, arguments, timeout_seconds=timeout_seconds)


def exchange(
    connection: socket.socket,
    command: str,
    arguments: dict[str, Any],
    on_progress: Callable[[Any], object] | None = None,
    timeout_seconds: float | None = None,
) -> Any:
    """Send one request and return its result."""
    request = protocol.encode(command=command, arguments=arguments)
    if len(request) > protocol.MAX_REQUEST_BYTES:
        raise DirprioError(f"a request may hold at most {protocol.MAX_REQUEST_BYTES} bytes: name fewer paths")
    connection.settimeout(timeout_seconds)
    with contextlib.suppress(ConnectionError, TimeoutError):  # a refusal may be waiting to be read
        connection.sendall(request, socket.MSG_NOSIGNAL)
    with connection.makefile("rb") as replies:
        while True:
            try:
                line = replies.readline(protocol.MAX_REPLY_BYTES)
            except TimeoutError:
                pid = protocol.peer_of(connection).pid
                raise SilentDaemonError(
                    f"the daemon (process {pid}) gave no answer in {timeout_seconds:g} s: is it stopped?"
                ) from None
            except ConnectionError:
                line = b""
            if len(line) == protocol.MAX_REPLY_BYTES:
                raise DirprioError(
                    f"the answer to `{command}` is longer than {len(line)} bytes: ask for less"
                )
            if not line.endswith(b"\n"):
                raise HungUpError(f"the daemon hung up before it had answered `{command}`: see its log")
            reply = protocol.decode(line)
            if "error" in reply:
                raise DirprioError(reply["error"])
            if "result" in reply:
                return reply["result"]
            if on_progress and "progress" in reply:
                on_progress(reply["progress"])
