"""Being the daemon's process: its log, and telling whoever started it that the mount is usable."""

import contextlib
import logging
import os
import signal
import socket
import threading
import time
import zlib
from collections.abc import Callable

from dirprio.client.installation import Installation
from dirprio.client.open_files import check_before_covering
from dirprio.client.placement import make_room
from dirprio.daemon.keeper.handover import Handover, Starter
from dirprio.options import MountOptions
from dirprio.text import printable

CLAIM_TIMEOUT_SECONDS = 10.0
MAX_LOG_BYTES = 16 << 20


class _OneLineFormatter(logging.Formatter):
    """A file name in a message can neither forge a log line nor steer a terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _LogLimit(logging.Handler):
    """Empties a log that has grown too long. Opening a new one could lead through our own mount."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):
            if os.lseek(2, 0, os.SEEK_END) > MAX_LOG_BYTES:
                os.ftruncate(2, 0)


def serve(options: MountOptions, on_ready: Callable[[], None], starter: Starter = "foreground") -> int:
    """Mount, and serve in this process until the mount ends. The log goes to standard error."""
    installation = Installation.running()
    become_daemon(starter)

    from dirprio.daemon.assembly import run

    with _claim(options.mountpoint) as claim:
        make_room(options.mountpoint)
        in_place = options.source == options.mountpoint
        if in_place and (warning := check_before_covering(options.source, options.force)):
            logging.getLogger(__name__).warning("%s", warning)

        def ready() -> None:
            claim.close()
            on_ready()

        return run(Handover(options, starter, installation), ready)


def become_daemon(starter: Starter) -> None:
    """Set up the log. An attached daemon ends when its starter closes our standard input."""
    if starter == "background":
        logging.getLogger().addHandler(_LogLimit())
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLineFormatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.getLogger().addHandler(handler)
    level = logging.WARNING if starter == "attached" else logging.INFO
    logging.getLogger("dirprio").setLevel(logging.DEBUG if os.environ.get("DIRPRIO_DEBUG") else level)
    os.chdir("/")  # hold no other filesystem busy
    if starter == "attached":
        threading.Thread(target=_end_with_starter, name="starter", daemon=True).start()


def notify_systemd(state: str) -> None:
    """The protocol of sd_notify(3): one datagram to the socket that the service manager names."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        logging.getLogger(__name__).warning("cannot notify the service manager: %s", error.strerror)


def _end_with_starter() -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())  # they are the main thread's to take
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


def _claim(mountpoint: str) -> socket.socket:
    """Hold a name for the mountpoint, so that of two mounts begun at once the second sees the first.

    Anyone could sit on the name, so the wait for it is bounded.
    """
    claim = socket.socket(socket.AF_UNIX)
    deadline = time.monotonic() + CLAIM_TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            claim.bind(f"\0dirprio/starting/{zlib.crc32(os.fsencode(mountpoint)):08x}")
            break
        time.sleep(0.02)
    return claim
