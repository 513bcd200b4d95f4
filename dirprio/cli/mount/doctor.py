"""`doctor`: what this machine lacks for dirprio, and the cure for each thing."""

import argparse
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dirprio import mounts
from dirprio.cli import parsing
from dirprio.cli.cache.kinds import kind_lines
from dirprio.cli.mount.health import troubles
from dirprio.cli.output import GREEN, RED, YELLOW, counted, styled
from dirprio.client import host
from dirprio.errors import DirprioError
from dirprio.text import printable, shell_quote

ENOUGH_WATCHES = 16384
LIBFUSE = "libfuse.so.2"
_CAP_SYS_ADMIN = 21

OK, NOTE, FAIL = "ok", "note", "FAIL"
_COLOURS = {OK: GREEN, NOTE: YELLOW, FAIL: RED}


class Finding(NamedTuple):
    verdict: str
    text: str
    cure: str = ""


def register(subparsers: parsing.Subparsers) -> None:
    parsing.add_command(
        subparsers,
        "doctor",
        run_doctor,
        "check this machine, and give the cure for each fault",
        "Looks at FUSE, permissions, libfuse, watch limits, the state directory and dead\n"
        "mounts. The status is 1 if a check fails; a note is no failure.",
        "dirprio doctor",
    )


def run_doctor(args: argparse.Namespace) -> int:
    checks = (_device, _right_to_mount, _other_users, _libfuse, _watch_limits, _state, _here, _mounts)
    findings = [finding for check in checks for finding in check()]
    for verdict, text, cure in findings:
        print(styled(f"{verdict:<5}", _COLOURS[verdict], sys.stdout), printable(text))
        if cure:
            print("      cure:", printable(cure))
    return int(any(finding.verdict == FAIL for finding in findings))


def _device() -> Iterator[Finding]:
    trouble = host.fuse_device_trouble()
    yield Finding(FAIL, *trouble) if trouble else Finding(OK, f"{host.FUSE_DEVICE} can be opened")


def _right_to_mount() -> Iterator[Finding]:
    process = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    helper = host.fusermount()
    if os.geteuid() == 0:
        if int(process["CapEff"], 16) >> _CAP_SYS_ADMIN & 1:
            yield Finding(OK, "root may mount")
        else:
            yield Finding(
                FAIL, "root lacks the right to mount", "start the container with --cap-add SYS_ADMIN"
            )
        if helper is None:
            yield Finding(NOTE, "fstab and ordinary users need fusermount3", "run `apt-get install fuse3`")
    elif helper is None:
        yield Finding(FAIL, "fusermount3 is missing", "run `sudo apt-get install fuse3`")
    elif not os.stat(helper).st_mode & stat.S_ISUID:
        yield Finding(FAIL, f"{helper} is not setuid", f"run `sudo chmod u+s {shell_quote(helper)}`")
    elif int(process.get("NoNewPrivs", "0")):
        cure = "run dirprio outside the sandbox, or without NoNewPrivileges="
        yield Finding(FAIL, f"this process may not gain the rights that {helper} needs", cure)
    else:
        yield Finding(OK, f"you may mount through {helper}")


def _other_users() -> Iterator[Finding]:
    try:
        lines = Path("/etc/fuse.conf").read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    if os.geteuid() == 0 or "user_allow_other" in map(str.strip, lines):
        yield Finding(OK, "--allow-other is permitted")
    else:
        yield Finding(
            NOTE, "--allow-other is for root alone", "add the line user_allow_other to /etc/fuse.conf"
        )


def _libfuse() -> Iterator[Finding]:
    import ctypes

    try:
        ctypes.CDLL(LIBFUSE)
    except OSError:
        cure = "run `sudo apt-get install libfuse2` (libfuse2t64 on newer releases)"
        yield Finding(NOTE, "libfuse 2 is missing; only --driver fusepy needs it", cure)
    else:
        yield Finding(OK, "libfuse 2 is there for --driver fusepy")


def _watch_limits() -> Iterator[Finding]:
    import ctypes

    fallback = "so mounts will poll for outside changes"
    try:
        watches = int(Path("/proc/sys/fs/inotify/max_user_watches").read_text())
    except OSError:
        yield Finding(NOTE, f"there is no inotify, {fallback}", "use a kernel built with CONFIG_INOTIFY_USER")
        return
    instance = ctypes.CDLL(None).inotify_init1(os.O_CLOEXEC)
    if instance < 0:
        cure = "run `sudo sysctl fs.inotify.max_user_instances=1024`"
        yield Finding(NOTE, f"your inotify instances are used up, {fallback}", cure)
        return
    os.close(instance)
    if watches < ENOUGH_WATCHES:
        cure = "run `sudo sysctl fs.inotify.max_user_watches=524288`"
        yield Finding(NOTE, f"only {watches:,} directories can be watched, {fallback} in a larger tree", cure)
    else:
        yield Finding(OK, f"{watches:,} directories can be watched")


def _state() -> Iterator[Finding]:
    from dirprio.state import state_directory

    try:
        directory = state_directory()
    except DirprioError as error:
        text, _, cure = str(error).rpartition("; ")
        yield Finding(FAIL, text, cure)
        return
    if os.access(directory, os.W_OK | os.X_OK):
        yield Finding(OK, f"rules and logs are kept in {directory}")
    else:
        yield Finding(FAIL, f"{directory} is not writable", "make it yours, or set XDG_STATE_HOME")


def _here() -> Iterator[Finding]:
    """What kind of source the current directory would be."""
    from dirprio.source.kinds import UNKNOWN, kind_of_type

    try:
        entry = mounts.holder(os.getcwd(), mounts.mount_table())
    except OSError:
        return
    if entry is not None and not entry.is_dirprio:
        kind = kind_of_type(entry.filesystem_type, entry.options)
        text = f"the current directory is on {entry.filesystem_type}, a source of the kind {kind.name}"
        yield Finding(NOTE, f"{text}, which gets every precaution") if kind is UNKNOWN else Finding(OK, text)


def _mounts() -> Iterator[Finding]:
    ours = [entry for entry in mounts.dirprio_mounts() if os.geteuid() in (0, entry.owner_uid)]
    for entry in ours:
        yield _mount(entry)
    if not ours:
        yield Finding(OK, "there are no dead mounts")


def _mount(entry: mounts.MountEntry) -> Finding:
    from dirprio.client.api import Client
    from dirprio.client.unmounting import is_dead

    if is_dead(entry):
        cure = f"run `dirprio unmount {shell_quote(entry.mountpoint)}`, or mount there again"
        return Finding(FAIL, f"{entry.mountpoint} is a dead mount", cure)
    try:
        status = Client(entry.mountpoint).status()
    except DirprioError as error:
        return Finding(NOTE, f"{entry.mountpoint} gives no status", str(error))
    for trouble in troubles(status):
        return Finding(FAIL, f"{entry.mountpoint}: {trouble}", "mend the source; the mount then goes on")
    if (out := status["write_out"]) and out["failing_files"]:
        cure = "mend the source, then run `dirprio flush`"
        return Finding(FAIL, f"{entry.mountpoint} cannot write to its source: {out['last_error']}", cure)
    polling = f"; it polls for changes: {status['watch']['fallback']}" if status["watch"]["fallback"] else ""
    rules = counted(status["rule_count"], "rule")
    served = f"{entry.mountpoint} is served by pid {status['pid']}, with {rules}{polling}"
    return Finding(OK, "; ".join([served, *(f"its source is {text}" for _, text in kind_lines(status))]))
