"""Starting a daemon in a process of its own. Its side of the exchange is in `background`."""

import contextlib
import dataclasses
import json
import logging
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from dirprio import mounts
from dirprio.client import settings
from dirprio.client.api import Client
from dirprio.client.automount import is_trigger
from dirprio.client.cautions import mount_cautions
from dirprio.client.locate import StrPath
from dirprio.client.placement import prepare
from dirprio.client.unmounting import clear_if_dead
from dirprio.errors import DirprioError
from dirprio.options import MountOptions
from dirprio.state import log_path


class Started(NamedTuple):
    process: "subprocess.Popen[bytes]"
    warnings: list[str]


def start_daemon(options: MountOptions, *, attached: bool) -> Started:
    """Return once the mount is usable.

    An attached daemon shares our standard error and ends when we do. Any other logs to a file and lives on.
    """
    log = None if attached else log_path(options.mountpoint)
    with contextlib.ExitStack() as opened:
        process = subprocess.Popen(
            # The paths are there for `ps` to show.
            [sys.executable, "-m", "dirprio.daemon.background", options.source, options.mountpoint],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=opened.enter_context(open(log, "ab", opener=_private)) if log else None,
            # It then finds this very package, and no other in the user's directory.
            cwd=Path(__file__).parents[2],
            # Under autofs only our process group may mount, so the daemon leaves it afterwards.
            start_new_session=not is_trigger(options.mountpoint),
        )
    assert process.stdin and process.stdout
    try:
        with contextlib.suppress(BrokenPipeError):
            request = {"options": dataclasses.asdict(options), "attached": attached}
            process.stdin.write(json.dumps(request).encode() + b"\n")
            process.stdin.flush()
        with process.stdout:
            reply = json.loads(process.stdout.readline() or "{}")
        if "warnings" in reply:
            return Started(process, reply["warnings"])
        status = process.wait()
        where = f": see {log}" if log else ""
        raise DirprioError(
            reply.get("error") or f"the daemon ended with status {status} as it started{where}"
        )
    except BaseException:
        with contextlib.suppress(BrokenPipeError):
            process.stdin.close()
        _end(process, options.mountpoint)
        raise


@contextlib.contextmanager
def mount(
    source: StrPath,
    mountpoint: StrPath | None = None,
    *,
    size: int | str | None = None,
    block_size: int | str | None = None,
    policy: Literal["lru", "clock", "fifo", "s3fifo"] = "lru",
    priority: Iterable[StrPath] = (),
    auto_rules: bool = False,
    driver: Literal["auto", "kernel", "fusepy"] = "auto",
    kernel_cache: bool = True,
    lock_pages: int | str | None = None,
    revalidate: float | None = None,
    track_opens: Literal["auto", "on", "off"] | bool = "auto",
    force: bool = False,
    read_only: bool = False,
    allow_other: bool = False,
    read_ahead: int | str | None = None,
    prefetch: bool | None = None,
    disk_cache: StrPath | None = None,
    disk_size: int | str | None = None,
    write_back: bool = False,
    auto_restart: bool | None = None,
    saved_rules: bool = True,
) -> Iterator[Client]:
    """Mount `source` at `mountpoint`, or over itself, for the length of a `with` block.

    The keywords are the flags of `dirprio mount`. The daemon is another process: this one may use the mount.
    """
    try:
        values = settings.from_keywords(
            size=size,
            block_size=block_size,
            policy=policy,
            priority=[priority] if isinstance(priority, str | os.PathLike) else list(priority),
            auto_rules=auto_rules,
            driver=driver,
            kernel_cache=kernel_cache,
            lock_pages=lock_pages,
            revalidate=revalidate,
            track_opens={True: "on", False: "off"}[track_opens]
            if isinstance(track_opens, bool)
            else track_opens,
            force=force,
            read_only=read_only,
            allow_other=allow_other,
            read_ahead=read_ahead,
            prefetch=prefetch,
            disk_cache=disk_cache,
            disk_size=disk_size,
            write_back=write_back,
            auto_restart=auto_restart,
            saved_rules=saved_rules,
        )
        settings.check_together(values)
    except ValueError as error:
        raise DirprioError(str(error)) from None
    options = prepare(source, mountpoint, values)
    for caution in mount_cautions(options):
        logging.getLogger("dirprio").warning("%s", caution)
    with start_daemon(options, attached=True).process as process:
        try:
            yield Client(options.mountpoint)
        finally:
            status = _end(process, options.mountpoint)
    if status:
        raise DirprioError(f"the daemon of {options.mountpoint} ended with status {status}")


def _end(process: "subprocess.Popen[bytes]", mountpoint: str) -> int:
    """Return only once the mount is gone, with the exit status. The caller may next remove the mountpoint."""
    process.terminate()  # unlike `unmount`, this ends a busy mount too
    status = process.wait()
    if status and (entry := mounts.dirprio_mount_at(mountpoint)):
        if status < 0 and _end_successor(mountpoint):
            return 0
        clear_if_dead(entry)
    return status


def _end_successor(mountpoint: str) -> bool:
    """End the daemon that a keeper has put in place of a killed one. False if there is none, or it fails."""
    try:
        client = Client(mountpoint)
        losses: list[str] = []
        return client.unmount(force=True, on_warning=losses.append) and not losses
    except DirprioError:
        return False


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
