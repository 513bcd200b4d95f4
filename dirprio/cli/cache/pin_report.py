"""Pins as `pin`, `list`, `status` and `metrics` show them."""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from typing import Literal

from dirprio import mounts
from dirprio.cli.output import counted, print_json, print_table, say, warn
from dirprio.client.locate import checked_path, find_mount
from dirprio.client.pins import pin_status
from dirprio.control.pins import Pin, PinStatus
from dirprio.errors import DirprioError
from dirprio.sizes import format_size
from dirprio.text import shell_quote

Command = Callable[[argparse.Namespace], int]
Verb = Literal["list", "status", "metrics"]

_CURES = {
    "max": "it is past --max; pin it again with more, or with --exclude",
    "memlock": "it is past the memlock limit; raise that (ulimit -l, limits.conf or LimitMEMLOCK=), "
    "then unpin everything and pin again",
    "mappings": "it is past the limit on mappings; raise vm.max_map_count, "
    "then unpin everything and pin again",
    "memory": "memory is short in the host or the cgroup; it will be locked once that passes",
}


def show_pins_too(parser: argparse.ArgumentParser, verb: Verb) -> None:
    """Extend a mount's command: pins follow its output, or stand in for it where there is no mount."""
    parser.add_argument("--pins", action="store_true", help="show only pins, even if something is mounted")
    for_mount: Command = parser.get_default("run")
    parser.set_defaults(run=lambda args: _run(args, verb, for_mount))


def _run(args: argparse.Namespace, verb: Verb, for_mount: Command) -> int:
    status = _status_around(args.path)
    args.shown_pins = status["pins"] if status else []
    if args.pins or (status and not _has_mount(args.path)):
        _show(status, verb, getattr(args, "json", False))
        return 0
    result = for_mount(args)
    if status and verb != "metrics" and not args.json:
        say()
        _show(status, verb, as_json=False)
    return result


def _status_around(path: str | None) -> PinStatus | None:
    """With a path, only the pins that hold it or lie beneath it."""
    status = pin_status()
    if status and path is not None:
        place = mounts.resolve_outside(checked_path(path), mounts.mount_table())
        status["pins"] = [pin for pin in status["pins"] if _overlap(pin["path"], place)]
    return status if status and status["pins"] else None


def _overlap(one: str, other: str) -> bool:
    return os.path.commonpath([one, other]) in (one, other)


def _has_mount(path: str | None) -> bool:
    try:
        return bool(find_mount(path))
    except DirprioError as error:
        if path is None and mounts.dirprio_mounts():
            warn(f"only pins are shown; {error}")
        return False


def _show(status: PinStatus | None, verb: Verb, as_json: bool) -> None:
    pins = status["pins"] if status else []
    if verb == "metrics":
        from dirprio.client.pin_metrics import pin_metrics

        sys.stdout.buffer.write(pin_metrics(pins).encode())
    elif as_json:
        print_json(pins if verb == "list" else status or {"pins": []})
    elif status is None:
        say("No pins: `dirprio pin DIR` keeps a directory in the kernel's cache.")
    else:
        if verb == "status":
            memlock = status["memlock_bytes"]
            most = f"{format_size(memlock)} in " if memlock is not None else ""
            most += counted(status["most_files"], "file")
            say(f"{'Pins':<12}pid {status['pid']}, which may lock {most}")
            say()
        print_table(("LOCKED", "SIZE", "FILES", "PIN"), list(map(_row, pins)), ">>><")
        for pin in pins:
            for line in shortcomings(pin):
                say(line)


def _row(pin: Pin) -> list[str]:
    traits = [] if pin["state"] == "pinned" else [str(pin["state"])]
    traits += [f"at most {format_size(pin['max_bytes'])}"] if pin["max_bytes"] else []
    traits += [f"except {' '.join(map(shell_quote, pin['exclude']))}"] if pin["exclude"] else []
    name = f"{pin['path']} ({', '.join(traits)})" if traits else pin["path"]
    return [format_size(pin["locked_bytes"]), format_size(pin["size_bytes"]), f"{pin['files']:,}", name]


def amount(pin: Pin) -> str:
    whole = f"{format_size(pin['size_bytes'])} in {counted(pin['files'], 'file')}"
    is_whole = pin["locked_bytes"] == pin["size_bytes"]
    return whole if is_whole else f"{format_size(pin['locked_bytes'])} of {whole}"


def shortcomings(pin: Pin) -> Iterator[str]:
    """What a pin does not do, each with its cure."""
    path = pin["path"]
    if pin["limited_by"]:
        missing = format_size(pin["size_bytes"] - pin["locked_bytes"])
        files = counted(pin["files"] - pin["locked_files"], "file")
        yield f"{path}: {missing} in {files} is not locked: {_CURES[pin['limited_by']]}"
    if count := pin["unreadable"]:
        yield f"{path}: {counted(count, 'name')} cannot be read, such as {pin['first_unreadable']}"
    if count := pin["unwatched_directories"]:
        yield (
            f"{path}: inotify is at its limit, so changes in {counted(count, 'directory', 'directories')} "
            "are found later, by scanning: raise fs.inotify.max_user_watches or fs.inotify.max_user_instances"
        )
    if pin["remote"]:
        yield (
            f"{path}: on a network or FUSE filesystem, others' changes are found later, by scanning, and the "
            "filesystem may drop even locked pages: `dirprio mount` suits it better"
        )
    if beneath := pin["mounts_beneath"]:
        more = f" and {len(beneath) - 1:,} more" if beneath[1:] else ""
        yield f"{path}: mounts beneath it are left out ({beneath[0]}{more}): give each a pin of its own"
    if pin["state"] == "covered":
        yield f"{path}: a dirprio mount covers it, so nothing is locked until that is unmounted"
