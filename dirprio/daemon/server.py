"""The daemon's end of the control socket.

One thread accepts connections and collects requests without ever blocking on a client. Each complete request
then runs in a thread of its own, so neither a silent client nor a slow command holds up another.
"""

import contextlib
import logging
import os
import selectors
import socket
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

from dirprio.control import protocol
from dirprio.errors import DirprioError

Progress = Callable[[dict[str, Any]], None]
Handler = Callable[[dict[str, Any], Progress], Any]

MAX_WAITING_CLIENTS = 32  # connected, request unfinished; one more drops the oldest
MAX_RUNNING_PER_COMMAND = 32  # per command, so that a heap of hung `warm`s leaves room for `status`
SEND_TIMEOUT_SECONDS = 10.0
CLOSE_TIMEOUT_SECONDS = 2.0
_LAST_REQUEST_SECONDS = 0.1  # for clients that had just connected when the server closed

log = logging.getLogger(__name__)


class ControlServer:
    """Answers the commands in `handlers` for the mount's owner and root."""

    def __init__(self, handlers: Mapping[str, Handler]) -> None:
        self._handlers = handlers
        self._waiting: dict[socket.socket, bytearray] = {}  # the listening thread's alone; oldest first
        self._running: dict[socket.socket, str] = {}  # guarded by _changed
        self._changed = threading.Condition()
        self._listening: tuple[socket.socket, threading.Thread] | None = None
        self._closing = False
        self._alarm, self._alarmed = socket.socketpair()  # closing the first wakes the listening thread

    def start(self, listener: socket.socket) -> None:
        """Take clients from a socket, which may be inherited. They then see this process at its other end."""
        listener.listen(socket.SOMAXCONN)
        listener.setblocking(False)
        thread = threading.Thread(target=self._listen, args=(listener,), name="control", daemon=True)
        self._listening = listener, thread
        thread.start()

    def close(self, for_successor: bool = False) -> None:
        """Stop listening, and give running commands, `unmount` above all, a moment to reply.

        `for_successor` leaves the socket open, and new clients wait in its queue.
        """
        if self._listening is None:
            return
        (listener, thread), self._listening = self._listening, None
        self._closing = True
        if not for_successor:
            listener.shutdown(socket.SHUT_RDWR)  # other processes have it too
        self._alarm.shutdown(socket.SHUT_RDWR)
        self._alarm.close()
        thread.join()
        if for_successor:
            listener.detach()
        listener.close()
        with self._changed:
            self._changed.wait_for(lambda: not self._running, CLOSE_TIMEOUT_SECONDS)

    def _listen(self, listener: socket.socket) -> None:
        with selectors.PollSelector() as selector, self._alarmed:
            selector.register(listener, selectors.EVENT_READ)
            selector.register(self._alarmed, selectors.EVENT_READ)
            while not self._closing:
                for key, _ in selector.select():
                    if key.fileobj is listener:
                        self._accept(listener, selector)
                    elif key.fileobj in self._waiting:
                        self._receive(key.data, selector)
            selector.unregister(listener)
            selector.unregister(self._alarmed)
            deadline = time.monotonic() + _LAST_REQUEST_SECONDS
            while self._waiting and (seconds := deadline - time.monotonic()) > 0:
                for key, _ in selector.select(seconds):
                    self._receive(key.data, selector)
        for connection in self._waiting:
            connection.close()

    def _accept(self, listener: socket.socket, selector: selectors.BaseSelector) -> None:
        try:
            connection, _ = listener.accept()
        except OSError:
            if not self._closing:
                time.sleep(0.05)  # out of descriptors, most likely: do not spin
            return
        connection.setblocking(False)
        if protocol.peer_of(connection).uid not in (0, os.geteuid()):
            _refuse(connection, "only the mount's owner and root may control it")
            return
        if len(self._waiting) >= MAX_WAITING_CLIENTS:
            oldest = next(iter(self._waiting))
            self._stop_waiting(oldest, selector)
            _refuse(oldest, "no request came in time")
        self._waiting[connection] = bytearray()
        selector.register(connection, selectors.EVENT_READ, connection)

    def _stop_waiting(self, connection: socket.socket, selector: selectors.BaseSelector) -> None:
        selector.unregister(connection)
        del self._waiting[connection]

    def _receive(self, connection: socket.socket, selector: selectors.BaseSelector) -> None:
        try:
            data = connection.recv(1 << 16)
        except OSError:
            data = b""
        received = self._waiting[connection]
        received += data
        if data and b"\n" not in data and len(received) <= protocol.MAX_REQUEST_BYTES:
            return
        self._stop_waiting(connection, selector)
        try:
            self._begin(connection, *self._parse(bytes(received)))
        except DirprioError as error:
            _refuse(connection, str(error))

    def _parse(self, received: bytes) -> tuple[str, dict[str, Any]]:
        if len(received) > protocol.MAX_REQUEST_BYTES:
            raise DirprioError(f"a request may hold at most {protocol.MAX_REQUEST_BYTES} bytes")
        request = protocol.decode(received.partition(b"\n")[0])
        command, arguments = request.get("command"), request.get("arguments", {})
        if not isinstance(command, str) or command not in self._handlers:
            raise DirprioError(f"this mount knows no command {command!r:.40}")
        if not isinstance(arguments, dict):
            raise DirprioError("a command's arguments must be a JSON object")
        return command, arguments

    def _begin(self, connection: socket.socket, command: str, arguments: dict[str, Any]) -> None:
        with self._changed:
            if list(self._running.values()).count(command) >= MAX_RUNNING_PER_COMMAND:
                raise DirprioError(f"too many `{command}` commands are running: try again when one has ended")
            work = (connection, command, arguments)
            try:
                threading.Thread(target=self._run, args=work, name=f"control-{command}", daemon=True).start()
            except RuntimeError as error:
                raise DirprioError(f"the daemon cannot run `{command}` now: {error}") from None
            self._running[connection] = command

    def _run(self, connection: socket.socket, command: str, arguments: dict[str, Any]) -> None:
        try:
            with connection, contextlib.suppress(OSError):  # the client has gone
                connection.settimeout(SEND_TIMEOUT_SECONDS)
                connection.sendall(self._reply(connection, command, arguments), socket.MSG_NOSIGNAL)
        finally:
            with self._changed:
                del self._running[connection]
                self._changed.notify_all()

    def _reply(self, connection: socket.socket, command: str, arguments: dict[str, Any]) -> bytes:
        sending = threading.Lock()  # a handler may report from several threads

        def progress(fields: dict[str, Any]) -> None:
            with sending:
                try:
                    connection.sendall(protocol.encode(progress=fields), socket.MSG_NOSIGNAL)
                except TimeoutError:
                    connection.shutdown(socket.SHUT_RDWR)  # half a line may be out: nothing can follow it
                    raise

        try:
            return protocol.encode(result=self._handlers[command](arguments, progress))
        except DirprioError as error:
            return protocol.encode(error=str(error))
        except OSError as error:
            return protocol.encode(error=f"{command} failed: {error.strerror or error}")
        except Exception as error:
            log.exception("the control command %s failed", command)
            return protocol.encode(error=f"{command} failed inside the daemon ({error!r:.200}): see its log")


def _refuse(connection: socket.socket, reason: str) -> None:
    with connection, contextlib.suppress(OSError):
        connection.send(protocol.encode(error=reason), socket.MSG_NOSIGNAL)


def new_listener(address: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(address)
    return listener
