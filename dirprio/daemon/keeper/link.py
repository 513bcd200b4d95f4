"""The daemon's side of the keeper: starting it, and telling it how to start the next daemon."""

import contextlib
import dataclasses
import logging
import os
import socket
import subprocess
import threading
import time

from dirprio.client.installation import Command
from dirprio.daemon.keeper.handover import Handover
from dirprio.drivers.protocol import Feature

log = logging.getLogger(__name__)

_RESPAWN_SECONDS = 1.0


def successor_command(handover: Handover, fd: int) -> Command:
    """How to start a daemon that reads its handover from descriptor `fd`."""
    options = handover.options
    covered = handover.covered()
    words, variables = handover.installation.module("dirprio.daemon.keeper.successor", covered)
    if (
        handover.state_directory
        and (bypass := covered.bypass(handover.state_directory)) != handover.state_directory
    ):
        variables["XDG_STATE_HOME"] = os.path.dirname(bypass)
    return Command([*words, str(fd), options.source, options.mountpoint], variables)  # the paths, for `ps`


class KeeperLink:
    """Thread-safe."""

    def __init__(self, handover: Handover) -> None:
        self._handover = handover
        self._answers_flush = True
        self._is_started = False
        self._lock = threading.RLock()  # guards the two below, and the handover's link
        self._socket = None if handover.link < 0 else socket.socket(fileno=handover.link)
        self._is_ending = False

    def start(self, answers_flush: bool) -> None:
        """From here on the daemon's death is survived. A keeper that dies is replaced."""
        with self._lock:
            self._answers_flush, self._is_started = answers_flush, True
            if self._socket is None:
                self._start_keeper()
            self.update()
        threading.Thread(target=self._replace_dead, name="keeper", daemon=True).start()

    def update(self) -> None:
        """After a change to the handover."""
        with self._lock:
            if self._socket is None or self._is_ending or not self._is_started:
                return
            handover = dataclasses.replace(self._handover, open_state=None)
            if self._is_watched() and handover.covered().source == handover.options.source:
                handover.root = -1  # whoever kills us and clears the mount may unmount the source at once
            fd = handover.write()
            try:
                fds = [fd, *handover.descriptors()]
                command = successor_command(handover, fd)
                settings = self._settings(fds) | {f"env:{k}": value for k, value in command.variables.items()}
                self._send(
                    ["hold", *(f"{k}={value}" for k, value in settings.items()), "--", *command.words], fds
                )
            finally:
                os.close(fd)

    def dismiss(self, status: int) -> None:
        """The mount is ending on purpose. The keeper exits when we do, with the last status it was given."""
        with self._lock:
            self._is_ending = True
            self._send(["exit", str(status)], [])

    def _is_watched(self) -> bool:
        """Whether someone waits for this very process, and takes its end for the mount's."""
        is_first = not self._handover.crashes
        return is_first and self._handover.starter == "foreground" and "NOTIFY_SOCKET" not in os.environ

    def _settings(self, fds: list[int]) -> dict[str, object]:
        handover = self._handover
        assert handover.entry is not None
        return {
            "pid": os.getpid(),
            "descriptors": " ".join(map(str, fds)),
            "link": handover.link,
            "connection": handover.connection,
            "control": handover.control,
            "mount": f"{handover.entry.mount_id} {handover.entry.device}",
            "standby": "1" * self._is_watched(),
            "ignore-flush": "1" * (not self._answers_flush and bool(handover.features & Feature.HAS_RESEND)),
        }

    def _send(self, words: list[str], fds: list[int]) -> None:
        if self._socket is not None:
            with contextlib.suppress(ConnectionError):  # it has died, and is about to be replaced
                socket.send_fds(self._socket, [os.fsencode("\0".join(words))], fds)

    def _start_keeper(self) -> None:
        handover = self._handover
        covered = handover.covered()
        words, variables = handover.installation.script("dirprio/daemon/keeper/process.py", covered)
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        is_forking = "NOTIFY_SOCKET" in os.environ
        with theirs:
            self._process = subprocess.Popen(
                [*words, str(theirs.fileno()), handover.options.mountpoint],
                env=os.environ | variables,
                stdout=subprocess.PIPE if is_forking else subprocess.DEVNULL,
                pass_fds=[theirs.fileno(), *[handover.root] * (covered.source != handover.options.source)],
            )
        pid = int(self._process.communicate()[0] or self._process.pid) if is_forking else self._process.pid
        self._socket = ours
        handover.link, handover.keeper_pid, handover.keeper_crashes = ours.fileno(), pid, 0

    def _replace_dead(self) -> None:
        while self._socket is not None:
            with contextlib.suppress(OSError):
                self._socket.recv(1)  # a keeper sends nothing
            with self._lock:
                self._socket.close()
                self._socket = None
                pid, self._handover.keeper_pid, self._handover.link = self._handover.keeper_pid, None, -1
            assert pid is not None
            with contextlib.suppress(ChildProcessError):  # an earlier daemon started it
                os.waitpid(pid, 0)
            time.sleep(_RESPAWN_SECONDS)  # whoever killed it may be about to kill us too
            with self._lock:
                if self._is_ending:
                    return
                log.warning("the keeper (process %s) has died; starting a new one", pid)
                try:
                    self._start_keeper()
                except OSError as error:
                    log.error("cannot start a keeper (%s): a crash will now end the mount", error.strerror)
                    return
                self.update()
