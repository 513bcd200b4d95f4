"""A link with a chosen round trip between sshfs and an SFTP server. It counts all that passes.

Usage: distant_link.py COUNTS_FILE ROUND_TRIP_MS FOLDER MOUNTPOINT [SSHFS_OPTIONS]

It runs, on the standard library alone, until the mount ends. SIGSTOP makes it a link that hangs.
"""

import mmap
import os
import select
import shutil
import socket
import struct
import subprocess
import sys
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

SERVER_FOLDERS = "/usr/lib/openssh:/usr/libexec/openssh:/usr/lib/ssh"
_COUNTS = struct.Struct("QQ")
_LENGTH_BYTES = 4  # before each SFTP message


class Counts(NamedTuple):
    requests: int
    received_bytes: int  # from the server, names and attributes included

    @classmethod
    def read(cls, path: Path) -> "Counts":
        return cls._make(_COUNTS.unpack(path.read_bytes()))

    def since(self, earlier: "Counts") -> "Counts":
        return Counts(self.requests - earlier.requests, self.received_bytes - earlier.received_bytes)


class Direction:
    """One way of the link."""

    def __init__(self, sender: socket.socket, receiver: socket.socket, delay_seconds: float) -> None:
        self.sender, self.receiver = sender, receiver
        self.messages = self.bytes = 0
        self.arrived = bytearray()  # at the far end, where the receiver has yet to take it
        self._delay_seconds = delay_seconds
        self._in_transit: deque[tuple[float, bytes]] = deque()
        self._uncounted = bytearray()  # the start of a message

    def take(self) -> None:
        data = self.sender.recv(1 << 18)
        if not data:
            raise ConnectionResetError
        self._in_transit.append((time.monotonic() + self._delay_seconds, data))
        self.bytes += len(data)
        self._uncounted += data
        while len(self._uncounted) >= (
            end := _LENGTH_BYTES + int.from_bytes(self._uncounted[:_LENGTH_BYTES])
        ):
            del self._uncounted[:end]
            self.messages += 1

    def deliver(self) -> float | None:
        """Pass on what is due, and return the seconds until more is."""
        now = time.monotonic()
        while self._in_transit and self._in_transit[0][0] <= now:
            self.arrived += self._in_transit.popleft()[1]
        if self.arrived and select.select([], [self.receiver], [], 0)[1]:
            del self.arrived[: self.receiver.send(self.arrived, socket.MSG_DONTWAIT)]
        return self._in_transit[0][0] - now if self._in_transit else None


def relay(up: Direction, down: Direction, counts: mmap.mmap) -> None:
    """It ends with a ConnectionError."""
    while True:
        waits = [seconds for way in (up, down) if (seconds := way.deliver()) is not None]
        blocked = [way.receiver for way in (up, down) if way.arrived]
        readable, _, _ = select.select([up.sender, down.sender], blocked, [], min(waits, default=None))
        for way in (up, down):
            if way.sender in readable:
                way.take()
        _COUNTS.pack_into(counts, 0, up.messages, down.bytes)


def start(*command: str) -> tuple[subprocess.Popen[bytes], socket.socket]:
    ours, theirs = socket.socketpair()
    with theirs:
        return subprocess.Popen(command, stdin=theirs.fileno(), stdout=theirs.fileno()), ours


def main(counts_path: str, round_trip_ms: str, folder: str, mountpoint: str, options: str = "") -> None:
    server_program = shutil.which("sftp-server", path=SERVER_FOLDERS)
    if server_program is None:
        sys.exit("sftp-server not found: apt-get install openssh-sftp-server")
    fd = os.open(counts_path, os.O_RDWR | os.O_CREAT, 0o600)
    os.ftruncate(fd, _COUNTS.size)
    server, to_server = start(server_program)
    client, to_client = start("sshfs", "-f", "-o", f"passive,{options}".strip(","), f":{folder}", mountpoint)
    delay_seconds = float(round_trip_ms) / 2000
    up, down = Direction(to_client, to_server, delay_seconds), Direction(to_server, to_client, delay_seconds)
    try:
        relay(up, down, mmap.mmap(fd, _COUNTS.size))
    except ConnectionError:
        for process in (client, server):
            process.kill()
            process.wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
