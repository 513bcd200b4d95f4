"""`dirprio record`."""

import argparse
import contextlib
import os
import signal
import stat
import subprocess
import sys
import time
from collections.abc import Iterator
from types import FrameType
from typing import BinaryIO

import dirprio
from dirprio import mounts
from dirprio.analysis.traces.formats.native import Recording, Writer
from dirprio.cli.output import complain, counted, warn
from dirprio.cli.parsing import UsageError
from dirprio.client.api import Client
from dirprio.client.locate import real_path
from dirprio.errors import DirprioError
from dirprio.text import printable

_POLL_SECONDS = 0.05
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)


def run(args: argparse.Namespace) -> int:
    path, here = real_path(args.path), mounts.absolute(".")
    if not os.path.isdir(path):
        raise DirprioError(f"{args.path} is not a directory")
    with _Job(args.recorded_command, here) as job, _output(args.output) as file, _mount(path, args) as client:
        recorder = _Recorder(client, file, os.path.realpath(args.output))
        try:
            job.start()
            if not args.recorded_command:
                _tell(f"Recording {client.mountpoint}; press Ctrl-C to stop.")
            while job.is_running():
                if not recorder.collect():
                    time.sleep(_POLL_SECONDS)
            recorder.finish()
        except (DirprioError, OSError) as error:
            cause = f"{args.output}: {error.strerror}" if isinstance(error, OSError) else error
            complain(f"recording stopped early: {cause}")
            with contextlib.suppress(DirprioError):
                client.call("trace_stop")
            return job.wait() or 1
    if recorder.dropped:
        warn(f"{counted(recorder.dropped, 'event')} came too fast and went unrecorded")
    _tell(f"Recorded {counted(recorder.events, 'event')} in {args.output}.")
    return job.wait()


def _tell(message: str) -> None:
    """Standard output is the command's."""
    print(printable(message), file=sys.stderr, flush=True)


@contextlib.contextmanager
def _output(path: str) -> Iterator[BinaryIO]:
    """Opened before any mount covers it, but not emptied: an old trace outlives a failure to start."""
    is_new = not os.path.lexists(path)
    with open(path, "ab", buffering=0) as file:
        try:
            yield file
        except BaseException:
            if is_new and not os.fstat(file.fileno()).st_size:
                os.unlink(path)
            raise


def _mount(path: str, args: argparse.Namespace) -> contextlib.AbstractContextManager[Client]:
    options = {name: value for name in ("size", "block_size") if (value := getattr(args, name))}
    entry = mounts.holder(path, mounts.mount_table())
    if not (entry and entry.is_dirprio):
        return dirprio.mount(path, path, read_ahead=0, kernel_cache=False, saved_rules=False, **options)
    if options:
        raise UsageError(f"{entry.mountpoint} is mounted already, so --size and --block-size do not apply")
    if entry.mountpoint != path:
        warn(f"recording all of {entry.mountpoint}, since its directories share one cache")
    return contextlib.nullcontext(Client(path))


class _Recorder:
    def __init__(self, client: Client, file: BinaryIO, output_path: str) -> None:
        self.events = self.dropped = 0
        self._client = client
        self._own_path = mounts.relative_to(
            output_path, client.mountpoint
        )  # or it would record itself for ever
        mount = client.call("trace_start")
        drops_kernel_pages = mount.get("drops_kernel_pages", False)  # an older daemon does not say
        if mount["kernel_cache"]:
            hidden = (
                "reads repeated within moments" if drops_kernel_pages else "reads of the files that it holds"
            )
            warn(f"the kernel's cache hides {hidden}; for every read, mount with --kernel-cache off")
        try:
            if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                file.truncate(0)
            self._writer = Writer(
                file,
                Recording(
                    mount["source_path"],
                    mount["mountpoint"],
                    mount["block_size_bytes"],
                    mount["kernel_cache"],
                    drops_kernel_pages,
                ),
            )
        except OSError:
            client.call("trace_stop")
            raise

    def collect(self) -> bool:
        """Move events from the daemon to the file. True if more are waiting."""
        answer = self._client.call("trace_read")
        events = [event for event in answer["events"] if event[2] != self._own_path]
        self._writer.write(events, answer["dropped"] - self.dropped)
        self.events += len(events)
        self.dropped = answer["dropped"]
        return bool(answer["more"])

    def finish(self) -> None:
        self._client.call("trace_stop")
        while self.collect():
            pass
        self._writer.close()


class _Job:
    """What is being recorded: a command, or else the time until a signal. No signal ends the recorder."""

    def __init__(self, command: list[str], directory: str) -> None:
        self._command, self._directory = command, directory
        self._process: subprocess.Popen[bytes] | None = None
        self._status: int | None = None

    def __enter__(self) -> "_Job":
        heeded = [number for number in _STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
        self._handlers = {number: signal.signal(number, self._on_signal) for number in heeded}
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def start(self) -> None:
        if not self._command or self._status is not None:
            return
        try:  # entering the directory anew, by name, leads into a mount that now covers it
            self._process = subprocess.Popen(self._command, cwd=self._directory, close_fds=False)
        except OSError as error:
            complain(f"cannot run {self._command[0]}: {error.strerror}")
            self._status = 127 if isinstance(error, FileNotFoundError) else 126

    def is_running(self) -> bool:
        return self._process.poll() is None if self._process else self._status is None

    def wait(self) -> int:
        """The exit status as a shell would give it."""
        if not self._process:
            return self._status or 0
        status = self._process.wait()
        return 128 - status if status < 0 else status

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if not self._process:
            self._status = 128 + number if self._command else 0
        elif number not in (signal.SIGINT, signal.SIGQUIT) or not _is_in_foreground():
            self._process.send_signal(number)


def _is_in_foreground() -> bool:
    """If so, the terminal has sent its Ctrl-C to the command as well."""
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
