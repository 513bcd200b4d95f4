"""Units, a user's own systemd, and slices with a memory limit."""

import contextlib
from pathlib import Path

from guest_fixtures import UNITS, sh, unique

MIB = 1 << 20


@contextlib.contextmanager
def running(unit):
    try:
        sh("systemctl", "start", unit)
        yield
    finally:
        print(sh("journalctl", "--no-pager", "--lines=20", "--unit", unit.replace(".automount", ".mount")))
        sh("systemctl", "stop", unit)


def as_alice(script):
    sh("systemctl", "start", "user@1001.service")
    return sh("runuser", "-u", "alice", "--", "env", "XDG_RUNTIME_DIR=/run/user/1001", "sh", "-ec", script)


def install_for_alice(unit):
    as_alice(
        "cd; mkdir -p .config/systemd/user .local/bin; ln -sf /usr/local/bin/dirprio .local/bin; "
        f"cp {UNITS}/user/{unit} .config/systemd/user; systemctl --user daemon-reload"
    )


@contextlib.contextmanager
def limited_slice(limit):
    """The start of a command that runs in a new slice, and that slice's cgroup."""
    name = f"{unique('limited')}.slice"
    sh("systemctl", "set-property", "--runtime", name, limit)
    try:
        yield ["systemd-run", "--quiet", f"--slice={name}"], Path("/sys/fs/cgroup", name)
    finally:
        sh("systemctl", "stop", name)


def oom_kills(cgroup):
    return int(dict(map(str.split, (cgroup / "memory.events").read_text().splitlines()))["oom_kill"])


def hog(megabytes):
    """A command that takes memory at the pace of a busy program, and holds it."""
    script = (
        f"import time\nheld = [time.sleep(0.1) or b'x' * {MIB} for _ in range({megabytes})]\ntime.sleep(900)"
    )
    return ["python3", "-c", script]
