"""Real mounts for tests. Each is served by a daemon in a process of its own."""

import contextlib
import functools
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil

DIRPRIO = [sys.executable, "-m", "dirprio"]
DRIVERS = ["kernel", "fusepy"]
KIB, MIB = 1 << 10, 1 << 20
PATIENCE_SECONDS = 60  # for what must happen soon: only a failing test waits this long
HUNG_AFTER_SECONDS = 245  # just past the time limit of a test


def dirprio(*arguments, check=True, **popen):
    """Run the command line and return the finished process."""
    command = [*DIRPRIO, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, errors="surrogateescape", **popen)
    assert not check or done.returncode == 0, f"{command} gave {done.returncode}: {done.stderr}"
    return done


def eventually(condition, seconds=PATIENCE_SECONDS):
    """Wait until `condition()` is true and return its value. Give `seconds` only to test a promised delay."""
    deadline = Deadline(seconds)
    while not (value := condition()):
        assert deadline.wait(), f"still not true after {seconds} s"
    return value


class Deadline:
    """A time limit that a slow or busy machine cannot break.

    It counts only pauses after which every process that the test started is asleep: a daemon that is at
    work, or waits for a core, is not late. PATIENCE_SECONDS by the clock end it in any case.
    """

    def __init__(self, seconds):
        self._left_seconds = seconds
        self._give_up_at = time.monotonic() + max(seconds, PATIENCE_SECONDS)
        self._is_short = seconds < PATIENCE_SECONDS

    def wait(self, seconds=0.01):
        """Pause before another try. False if the last try already began after the limit."""
        if self._left_seconds <= 0 or time.monotonic() > self._give_up_at:
            return False
        time.sleep(seconds)
        if self._is_short and not any(map(_is_at_work, self._children)):
            self._left_seconds -= seconds
        return True

    @functools.cached_property
    def _children(self):
        return [child.pid for child in psutil.Process().children(recursive=True)]


def _is_at_work(pid):
    with contextlib.suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            if Path(f"/proc/{pid}/task/{thread}/stat").read_bytes().rpartition(b") ")[2][:1] in b"RD":
                return True
    return False


def _has_files(process):
    """Whether a process that need not be our child still holds anything."""
    try:
        return process.is_running() and (
            process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
        )
    except psutil.NoSuchProcess:
        return False


def mountpoints():
    """Where dirprio, alive or dead, is mounted, as bytes. The paths themselves are not touched."""
    rows = (line.split(b" ") for line in Path("/proc/self/mounts").read_bytes().splitlines())
    escaped = [where for _, where, kind, *_ in rows if kind == b"fuse.dirprio"]
    return [re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), where) for where in escaped]


def is_mounted(path):
    return os.fsencode(path) in mountpoints()


def unmount_by(*command):
    """Whoever looks through /proc, as other tests do, keeps a mount busy for an instant."""
    eventually(lambda: subprocess.run(command, check=False).returncode == 0, seconds=1)


def detach(path):
    subprocess.run(["fusermount3", "-u", "-z", path], capture_output=True, check=False)


class Mount:
    """A foreground daemon, and its keeper if it has one.

    `stop` fails on a logged error or a bad exit, unless the test expects them.
    """

    def __init__(self, source, path, options, log_path, prefix=()):
        self.source, self.path, self.log_path = Path(source), Path(path), Path(log_path)
        self.errors_expected = False
        self.killed = False
        self._processes = []  # the keeper, and then the daemon that serves now
        command = [*prefix, *DIRPRIO, "mount", source, path, "--foreground", *options]
        with open(log_path, "wb") as log:
            self.process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, cwd="/")
        self.watchdog = None
        self.start_watchdog()
        try:
            eventually(lambda: self.process.poll() is not None or self._answers())
            assert self.process.poll() is None, self.log()
        except BaseException:
            self._abandon()
            raise

    def start_watchdog(self):
        """No signal ends a call that a daemon has accepted and never answers; the daemon's death does.

        A long test calls this again whenever it has made progress.
        """
        if self.watchdog:
            self.watchdog.cancel()
        self.watchdog = threading.Timer(HUNG_AFTER_SECONDS, self._kill_all)
        self.watchdog.daemon = True
        self.watchdog.start()

    def _answers(self):
        from dirprio import Client, DirprioError

        try:
            return is_mounted(self.path) and self._note_processes(Client(self.path).call("status"))
        except DirprioError:
            return False

    def _note_processes(self, status):
        self._processes = [psutil.Process(pid) for pid in (status.get("keeper_pid"), status["pid"]) if pid]
        return status

    def _kill_all(self):
        for process in self._processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                successors = [each for each in process.children() if process.name().startswith("dirprio-")]
                for each in (process, *successors):
                    each.kill()
        self.process.kill()

    def call(self, command, **arguments):
        """Send one control command; its paths are relative to the mount."""
        from dirprio import Client

        return Client(self.path).call(command, **arguments)

    def status(self):
        return self.call("status")

    def json(self, *arguments):
        """The parsed output of a command that is run with --json."""
        return json.loads(dirprio(*arguments, "--json").stdout)

    def log(self):
        return self.log_path.read_text(errors="replace")

    def kill(self):
        """kill -9 the daemon and its keeper, leaving the dead mount in place."""
        self.killed = True
        self._kill_all()
        self.process.wait()
        eventually(lambda: not any(map(_has_files, self._processes)))

    def crash(self):
        """kill -9 the daemon alone, and return the status of the one that takes its place."""
        self.killed = True
        before = self.status()
        os.kill(before["pid"], signal.SIGKILL)
        eventually(lambda: self.status()["restarts"] > before["restarts"])
        return self._note_processes(self.status())

    def stop(self):
        try:
            if self.process.poll() is None or (
                self.killed and is_mounted(self.path) and self._has_successor()
            ):
                self.call("unmount")
                self.process.wait(PATIENCE_SECONDS)
                eventually(lambda: not any(map(_has_files, self._processes)))
        finally:
            self._abandon()
        if not self.errors_expected:
            assert not re.search(r"\bERROR\b|Traceback|Exception ignored", self.log()), self.log()
            assert self.killed or self.process.returncode == 0, self.log()

    def _has_successor(self):
        return len(self._processes) == 2 and _has_files(self._processes[0])

    def _abandon(self):
        self.watchdog.cancel()
        self._kill_all()
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:  # killed while an invalidation waited for a request
            subprocess.run(["umount", "--force", "--lazy", "--no-canonicalize", self.path], check=False)
        if is_mounted(self.path):
            detach(self.path)
        self.process.wait()
