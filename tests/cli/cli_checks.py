"""What the tests of the command line share."""

import contextlib
import fcntl
import os
import pty
import struct
import subprocess
import termios

import psutil

from harness import DIRPRIO, dirprio, eventually

ODD_NAME = os.fsdecode(b"caf\xe9 \x1b[31m[bold],\nnext")
ODD_NAME_SHOWN = r"caf\xe9 \x1b[31m[bold],\nnext"


def refusal(*arguments, status=1, **popen):
    """The one line with which a command must fail."""
    done = dirprio(*arguments, check=False, **popen)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1), done
    return done.stderr


def has_ended(pid):
    try:
        process = psutil.Process(pid)
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
    except psutil.NoSuchProcess:
        return True


def kill_daemon(pid):
    psutil.Process(pid).kill()
    eventually(lambda: has_ended(pid))


@contextlib.contextmanager
def sleeper(**popen):
    with subprocess.Popen(["sleep", "100"], **popen) as process:
        try:
            yield process
        finally:
            process.kill()


class Terminal:
    """A command on a terminal of 80 by 24."""

    def __init__(self, *arguments, **environment):
        self._master, slave = pty.openpty()
        fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("HHHH", 24, 80, 0, 0))
        inherited = {k: v for k, v in os.environ.items() if k not in ("NO_COLOR", "COLUMNS", "LINES")}
        self.process = subprocess.Popen(
            [*DIRPRIO, *arguments],
            stdin=slave,
            stdout=slave,
            stderr=slave,
            env={**inherited, "TERM": "xterm", **environment},
        )
        os.close(slave)
        self.shown = b""

    def read(self, until=None):
        """All that has been shown once `until` appears, or once the command has ended."""
        with contextlib.suppress(OSError):
            while until is None or until not in self.shown:
                self.shown += os.read(self._master, 1 << 16)
        return self.shown

    def press(self, keys):
        os.write(self._master, keys)

    def echoes(self):
        return bool(termios.tcgetattr(self._master)[3] & termios.ECHO)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()
        os.close(self._master)
