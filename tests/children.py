"""Run part of a test in a forked child: as another user, or in namespaces of its own."""

import contextlib
import faulthandler
import os
import pickle
import signal
import traceback
from pathlib import Path

import pytest

import syscalls
from harness import mountpoints

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to mount or to become other users")


class Child:
    """Runs a function in a fork. `result` returns what it returned or raises what it raised."""

    def __init__(self, function):
        reader, writer = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            faulthandler.disable()  # `result` reports a death by signal
            try:
                with open(writer, "wb") as pipe:
                    pipe.write(pickle.dumps(self._outcome(function)))
            finally:
                os._exit(0)
        os.close(writer)
        self._reader = reader

    @staticmethod
    def _outcome(function):
        try:
            return function(), None
        except OSError as error:
            error.add_note(traceback.format_exc())
            return None, error
        except BaseException:
            return None, AssertionError(traceback.format_exc())

    def result(self):
        try:
            with open(self._reader, "rb") as pipe:
                value, error = pickle.load(pipe) if pipe.peek(1) else (None, EOFError("no result"))
        except BaseException:
            os.kill(self.pid, signal.SIGKILL)
            raise
        finally:
            status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        assert status >= 0, f"killed by {signal.Signals(-status).name}"
        if error:
            raise error
        return value


def wait_for_all(children):
    """Raise the first failure, but only once every child has ended."""
    failures = []
    for child in children:
        try:
            child.result()
        except (AssertionError, OSError) as failure:
            failures.append(failure)
    if failures:
        raise failures[0]


def become(uid, gid, groups=()):
    os.setgroups(groups)
    os.setresgid(gid, gid, gid)
    os.setresuid(uid, uid, uid)


class User:
    """`user(function, *arguments)` calls as that user, standing in `directory`.

    Paths are given relative to it, because pytest's temporary folders above it are private.
    """

    def __init__(self, directory, uid, groups=()):
        self.directory, self.uid, self.gid, self.groups = directory, uid, uid, groups

    def start(self, function, *arguments):
        def act():
            os.chdir(self.directory)
            os.umask(0o022)
            become(self.uid, self.gid, self.groups)
            return function(*arguments)

        return Child(act)

    def __call__(self, function, *arguments):
        return self.start(function, *arguments).result()


def enter_mount_namespace():
    """Give this process mounts of its own. Call it only in a Child."""
    syscalls.unshare(syscalls.CLONE_NEWNS)
    syscalls.mount("none", "/", flags=syscalls.MS_REC | syscalls.MS_PRIVATE)
    # Copies of other tests' mounts would keep their daemons alive after they unmount.
    for where in reversed(mountpoints()):
        with contextlib.suppress(OSError):
            syscalls.umount(where, syscalls.MNT_DETACH)


def enter_user_namespace():
    """Stay root, but of a user namespace, whose limits can be set without touching the machine's."""
    enter_mount_namespace()
    syscalls.unshare(syscalls.CLONE_NEWUSER | syscalls.CLONE_NEWNS)
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text("0 0 1")
    Path("/proc/self/gid_map").write_text("0 0 1")
