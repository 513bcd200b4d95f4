"""What the checks share. All of it runs in the guest, which is thrown away afterwards."""

import contextlib
import errno
import itertools
import json
import os
import pickle
import pwd
import subprocess
import sys
import time
from pathlib import Path

import pytest

UNITS = Path("/opt/dirprio/examples/systemd")
_numbers = itertools.count()


def sh(*command, seconds=180, **options):
    """The output of a command that must succeed."""
    words = list(map(str, command))
    done = subprocess.run(words, capture_output=True, text=True, timeout=seconds, **options)
    assert done.returncode == 0, f"{words} gave {done.returncode}: {done.stdout}{done.stderr}"
    return done.stdout


def status(path):
    return json.loads(sh("dirprio", "status", path, "--json"))


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not true after {seconds} s"
        time.sleep(0.2)
    return value


def unique(word):
    return f"{word}{next(_numbers)}"


def new_directory(word):
    path = Path("/mnt", unique(word))
    path.mkdir()
    return path


def mounted_types(path):
    """The types of what is mounted at a path, lowest first. The path is not touched."""
    rows = map(str.split, Path("/proc/self/mounts").read_text().splitlines())
    return [kind for _, where, kind, *_ in rows if where == str(path)]


def outcome(action, *arguments):
    """What a call returns, or the name of its error."""
    try:
        return action(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def in_child(action, *arguments, user="root", groups=()):
    """The outcome of a call in another process, of any user."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            account = pwd.getpwnam(user)
            os.setgroups(groups)
            os.setgid(account.pw_gid)
            os.setuid(account.pw_uid)
            os.write(writing, pickle.dumps(outcome(action, *arguments)))
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, "rb") as pipe:
        answer = pipe.read()
    os.waitpid(child, 0)
    return pickle.loads(answer)


class Mounts(contextlib.ExitStack):
    """Makes mounts, and undoes them on leaving."""

    def export(self, size="256M"):
        """A new filesystem for the NFS server."""
        path = Path("/srv/nfs", unique("export"))
        path.mkdir(parents=True)
        image = path.with_suffix(".image")
        sh("mke2fs", "-q", "-t", "ext4", "-m", "0", image, size)
        sh("mount", "-o", "loop", image, path)
        path.chmod(0o777)
        return path

    def nfs(self, export, version, client="a", options="", export_options="no_root_squash"):
        path = new_directory(client)
        environment = os.environ | {"EXPORT_OPTIONS": export_options}
        sh("nfs-mount", client, version, export.name, path, options, env=environment)
        self.callback(sh, "umount", "--lazy", path)
        return path

    def dirprio(self, source, *options):
        path = new_directory("dirprio")
        sh("dirprio", "mount", source, path, "--size", "64M", *options)
        self.callback(sh, "dirprio", "unmount", path)
        return path


@pytest.fixture
def mounts():
    with Mounts() as made:
        yield made


@pytest.fixture(scope="session", params=["3", "4.2"], ids=["v3", "v4.2"])
def version(request):
    return request.param


def pytest_runtest_logreport(report):
    """A run takes minutes, so the cause of a failure is shown at once."""
    if report.failed:
        lines = [line for line in report.longreprtext.splitlines() if line.startswith("E ")]
        print("", *lines[:2], sep="\n", file=sys.__stdout__, flush=True)
