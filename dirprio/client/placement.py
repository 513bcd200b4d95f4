"""Checking where a mount is to go, and turning the paths that people give into those the daemon takes."""

import os
from collections.abc import Mapping
from typing import Any

from dirprio import mounts
from dirprio.client import host
from dirprio.client.locate import StrPath, checked_path, real_path
from dirprio.errors import DirprioError
from dirprio.options import MountOptions
from dirprio.text import shell_quote


def prepare(source: StrPath, mountpoint: StrPath | None, values: Mapping[str, Any]) -> MountOptions:
    """The options for a mount that can go ahead. A dead dirprio mount in its place is cleared first."""
    target = source if mountpoint is None else mountpoint
    make_room(mounts.resolve_outside(checked_path(target), mounts.mount_table()))
    source_path = _directory(source, "name a directory to cache")
    mountpoint_path = _directory(target, "make it with mkdir")
    if mounts.relative_to(mountpoint_path, source_path):
        raise DirprioError(
            f"the mountpoint {mountpoint_path} is inside the source: choose one outside it, "
            "or give none to mount over the source itself"
        )
    if mountpoint_path == "/":
        raise DirprioError("cannot mount over /: choose a directory beneath it")
    if trouble := host.fuse_device_trouble():
        raise DirprioError(str(trouble))
    fields = dict(values)
    fields["priority"] = tuple(
        _priority_directory(directory, source_path, mountpoint_path)
        for directory in values.get("priority", ())
    )
    if "disk_cache" in values:
        fields["disk_cache"] = _disk_cache(values["disk_cache"], source_path, mountpoint_path)
    return MountOptions(source_path, mountpoint_path, **fields)


def make_room(mountpoint: str) -> None:
    """Clear our dead mounts from a place, and refuse it if a live one is there."""
    while entry := mounts.dirprio_mount_at(mountpoint):
        from dirprio.client.unmounting import clear_if_dead

        if not clear_if_dead(entry):
            raise DirprioError(
                f"{entry.source} is already mounted at {mountpoint}: "
                f"run `dirprio unmount {shell_quote(mountpoint)}` first"
            )


def _directory(path: StrPath, cure_if_missing: str) -> str:
    resolved = real_path(path, cure_if_missing)
    if not os.path.isdir(resolved):
        raise DirprioError(f"{path} is not a directory")
    return resolved


def _priority_directory(directory: str, source: str, mountpoint: str) -> str:
    """`directory` may be named in the source, in the mount to come, or relative to the source."""
    named = os.path.realpath(mounts.absolute(directory))
    guesses = (mounts.relative_to(named, source), mounts.relative_to(named, mountpoint), directory)
    for guess in guesses:
        if guess is not None:
            path = os.path.realpath(os.path.join(source, guess))
            inside = mounts.relative_to(path, source)
            if inside is not None and os.path.isdir(path):
                return inside
    raise DirprioError(f"--priority {directory} is not a directory in {source}")


def _disk_cache(directory: str, source: str, mountpoint: str) -> str:
    path = os.path.realpath(mounts.absolute(directory))
    for name, tree in (("source", source), ("mountpoint", mountpoint)):
        if mounts.relative_to(path, tree) is not None:
            raise DirprioError(
                f"the disk cache {path} is inside the {name}: choose a local directory outside it"
            )
    return path
