"""The keeper: it holds a mount's FUSE connection, and starts a new daemon when the old one dies.

Usage: process.py LINK MOUNTPOINT. It needs the standard library alone, and sleeps while a daemon lives.
LINK is the number of a socket whose other end only the daemon has, so that its end is the daemon's death.
Under systemd it forks, and prints the id of the process that goes on.
A message is a list of words with NUL between them:

    hold KEY=VALUE... -- COMMAND...   with descriptors: the sender is serving, and this is how to replace it
    exit STATUS                       the sender is ending the mount on purpose

A keeper outlives upgrades, so these messages may gain keys but never change.
"""

import contextlib
import errno
import fcntl
import os
import select
import signal
import socket
import sys
import time

STANDBY_NAME = "dirprio-standby"  # the process's name while it puts a restart off
MOST_FAILURES = 5  # in a row: daemons that failed by themselves within a minute, or never served
MOST_KILLS = 20  # in a row: daemons that were killed within a quarter of a second
_NAME = "dirprio-keeper"
_FAILURE_SECONDS, _KILL_SECONDS = 60.0, 0.25
_STANDBY_SECONDS, _STANDBY_CLIENT_SECONDS = 1.0, 0.05
_END_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_MESSAGE_BYTES, _MOST_DESCRIPTORS = 1 << 17, 16
_REQUEST_BYTES = (1 << 20) + 4096
_FORGET, _FLUSH, _BATCH_FORGET = 2, 25, 42


class Keeper:
    def __init__(self, link: socket.socket, mountpoint: str) -> None:
        self._link = link
        self._mountpoint = mountpoint
        self._settings: dict[str, str] = {}
        self._command: list[str] = []
        self._held: dict[int, int] = {}  # our number of a descriptor, by the number that daemons use
        self._pid = 0
        self._serving_since: float | None = None
        self._is_told_to_end = False
        self._crashes = self._failures = self._kills = 0
        self._died_ns = 0

    def run(self) -> int:
        for number in _END_SIGNALS:
            signal.signal(number, self._pass_on)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        _rename(_NAME)
        while (status := self._follow_daemon()) is None:
            if not self._held or self._has_hung_up():
                return 0
            self._count_death()
            if self._failures >= MOST_FAILURES or self._kills >= MOST_KILLS:
                return self._give_up()
            with socket.socket(fileno=os.dup(self._fd("control"))) as control, contextlib.suppress(OSError):
                control.listen(socket.SOMAXCONN)  # clients that now queue see us, and not a dead process
            if self._settings.pop("standby", "") and not self._stand_by():
                return 0
            time.sleep(0.1 * max(0, self._failures - 1) ** 2)
            self._start_daemon()
        return status

    def _fd(self, name: str) -> int:
        return self._held[int(self._settings[name])]

    def _pass_on(self, *_: object) -> None:
        self._is_told_to_end = True
        if self._pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGTERM)

    def _follow_daemon(self) -> int | None:
        """Wait for the daemon's end, and return its exit status if that was on purpose."""
        status = None
        with self._link:
            while True:
                try:
                    message, fds, _, _ = socket.recv_fds(self._link, _MESSAGE_BYTES, _MOST_DESCRIPTORS)
                except ConnectionError:
                    message = b""
                if not message:
                    return status
                verb, *words = os.fsdecode(message).split("\0")
                if verb == "hold":
                    self._hold(words, fds)
                elif verb == "exit":
                    status = int(words[0])
                    self._let_go()

    def _hold(self, words: list[str], fds: list[int]) -> None:
        self._let_go()
        divide = words.index("--")
        self._settings = dict(word.partition("=")[::2] for word in words[:divide])
        self._command = words[divide + 1 :]
        numbers = [int(number) for number in self._settings["descriptors"].split()]
        clear = max(*numbers, int(self._settings["link"])) + 1  # so that placing one never replaces another
        for number, fd in zip(numbers, fds, strict=True):
            self._held[number] = fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, clear)
            os.close(fd)
        self._pid = int(self._settings["pid"])
        self._serving_since = self._serving_since or time.monotonic()
        if self._is_told_to_end:
            self._pass_on()

    def _let_go(self) -> None:
        while self._held:
            os.close(self._held.popitem()[1])

    def _has_hung_up(self) -> bool:
        connection = select.poll()
        connection.register(self._fd("connection"), select.POLLERR)
        if not connection.poll(0):
            return False
        self._let_go()  # at once: whoever unmounted may unmount the source next
        return True

    def _count_death(self) -> None:
        pid, self._pid = self._pid, 0
        self._crashes += 1
        self._died_ns = time.time_ns()
        status = _reap(pid)
        served_seconds = None if self._serving_since is None else time.monotonic() - self._serving_since
        self._serving_since = None
        if status is not None and status != -signal.SIGKILL:
            self._failures = self._failures + 1 if (served_seconds or 0) < _FAILURE_SECONDS else 1
        elif (served_seconds or 0) < _KILL_SECONDS:
            self._kills += 1
        else:
            self._failures = self._kills = 0
        how = "died" if status is None else f"exited with status {status}"
        if status is not None and status < 0:
            how = f"was killed by signal {-status} ({signal.strsignal(-status)})"
        _log("WARNING", f"the daemon (process {pid}) {how}; the mount waits for a new one")

    def _stand_by(self) -> bool:
        """Give whoever ran a daemon in the foreground a moment to clear its mount. False if they have.

        Any use of the mount ends the wait. Closing a file is no use of it.
        """
        connection = self._fd("connection")
        waiting = select.poll()
        waiting.register(connection, select.POLLIN)
        waiting.register(self._fd("control"), select.POLLIN)
        deadline = time.monotonic() + _STANDBY_SECONDS
        _rename(STANDBY_NAME)
        while not self._is_told_to_end and (left := deadline - time.monotonic()) > 0:
            ready = dict(waiting.poll(left * 1000))
            if connection in ready:
                if not (self._settings.get("ignore-flush") and _dismiss_close(connection)):
                    break
            elif ready:  # the client may be a new `mount`, which ends us
                waiting.unregister(self._fd("control"))
                deadline = time.monotonic() + _STANDBY_CLIENT_SECONDS
        if self._has_hung_up():
            return False
        _rename(_NAME)
        return True

    def _start_daemon(self) -> None:
        self._link, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            clear = fcntl.fcntl(theirs, fcntl.F_DUPFD_CLOEXEC, max(self._held.values()) + 1)
        places = {**self._held, int(self._settings["link"]): clear}
        variables = {key[4:]: value for key, value in self._settings.items() if key.startswith("env:")}
        variables["DIRPRIO_CRASH"] = f"{os.getpid()} {self._crashes} {self._died_ns}"
        try:
            self._pid = os.posix_spawn(
                self._command[0],
                self._command,
                {**os.environ, **variables},
                file_actions=[(os.POSIX_SPAWN_DUP2, fd, number) for number, fd in places.items()],
                setsigmask=_END_SIGNALS,  # they wait until it can end the mount cleanly
            )
        except OSError as error:
            _log("ERROR", f"cannot run {self._command[0]!r}: {error.strerror}")
            self._failures += 1
        finally:
            os.close(clear)
        if self._is_told_to_end:
            self._pass_on()

    def _give_up(self) -> int:
        self._let_go()
        _log(
            "ERROR",
            f"the daemon has crashed {max(self._failures, self._kills)} times in a row, so the mount at "
            f"{self._mountpoint!r} ends; the lines above may tell why, and `dirprio mount` starts it anew",
        )
        if _is_on_top(self._settings["mount"]):
            for command in (["fusermount3", "-u", "-z", "--"], ["umount", "--lazy", "--no-canonicalize"]):
                with contextlib.suppress(OSError):
                    pid = os.posix_spawnp(command[0], [*command, self._mountpoint], os.environ)
                    if not os.waitpid(pid, 0)[1]:
                        break
        return 1


def _dismiss_close(connection: int) -> bool:
    """Read one request, and tell whether no daemon is needed for it. The kernel sends any other again."""
    os.set_blocking(connection, False)
    try:
        request = os.read(connection, _REQUEST_BYTES)
        opcode = int.from_bytes(request[4:8], sys.byteorder)
        if opcode == _FLUSH:
            length, error = (each.to_bytes(4, sys.byteorder, signed=True) for each in (16, -errno.ENOSYS))
            os.write(connection, length + error + request[8:16])
    except OSError as failure:
        return isinstance(failure, BlockingIOError)
    return opcode in (_FLUSH, _FORGET, _BATCH_FORGET)


def _reap(pid: int) -> int | None:
    """A dead daemon's status. None if it was not our child, or if a thread of it is still in the kernel."""
    status, deadline = None, time.monotonic() + 0.1
    with contextlib.suppress(ChildProcessError):
        while pid and status is None and time.monotonic() < deadline:
            ended, code = os.waitpid(-1, os.WNOHANG)
            if ended == pid:
                status = os.waitstatus_to_exitcode(code)
            elif not ended:
                time.sleep(0.002)
    return status


def _is_on_top(mount: str) -> bool:
    """Whether the mount with this id and device is still in the tree, and has none on it."""
    mount_id, device = mount.encode().split()
    with open("/proc/self/mountinfo", "rb") as table:
        rows = [line.split(None, 3)[:3] for line in table]
    is_there = any((row[0], row[2]) == (mount_id, device) for row in rows)
    return is_there and all(row[1] != mount_id for row in rows)


def _rename(name: str) -> None:
    with contextlib.suppress(OSError), open("/proc/self/comm", "w") as file:
        file.write(name)


def _log(level: str, message: str) -> None:
    with contextlib.suppress(OSError):
        os.write(2, os.fsencode(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {level} {message}\n"))


def main(link: int, mountpoint: str) -> int:
    if "NOTIFY_SOCKET" in os.environ:  # systemd waits for a main process only if that is its own child
        if pid := os.fork():
            print(pid)
            return 0
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os.closerange(3, link)
    os.closerange(link + 1, os.sysconf("SC_OPEN_MAX"))
    os.set_inheritable(link, False)
    return Keeper(socket.socket(fileno=link), mountpoint).run()


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), sys.argv[2]))
