"""Warming a long list of files.

Nothing here looks a name up in the mount if it can help it: on a distant source that would be one round trip
after another. The daemon does it, in parallel.
"""

import functools
import json
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

from dirprio import mounts
from dirprio.client.locate import StrPath, checked_path
from dirprio.control.protocol import MAX_REQUEST_BYTES
from dirprio.control.results import WarmedList
from dirprio.mounts import MountEntry

_BATCH_BYTES = MAX_REQUEST_BYTES - 1024
_SUMMED = ("files", "bytes", "total_files", "total_bytes", "errors")


def resolve(paths: Iterable[StrPath], mountpoints: Iterable[str]) -> list[str]:
    """Absolute paths without `..`. Symlinks are followed only on the way to one of the mounts."""
    prefixes = tuple(mountpoint.rstrip("/") + "/" for mountpoint in mountpoints)
    real_path = functools.cache(os.path.realpath)
    resolved = []
    for given in paths:
        head, dots, tail = (mounts.absolute(checked_path(given)) + "/").rpartition("/../")
        path = os.path.normpath(f"{real_path(head + dots)}/{tail}" if dots else tail)
        resolved.append(path if (path + "/").startswith(prefixes) else os.path.realpath(path))
    return resolved


def warm(entry: MountEntry, paths: Iterable[StrPath], send: Callable[[list[str]], Any]) -> WarmedList:
    """`send` has the daemon warm paths, relative to its root, and pass over those that it cannot find."""
    total: Any = dict.fromkeys(_SUMMED, 0) | {"complete": True, "missing": [], "outside": []}

    def warm_resolved(resolved: list[str]) -> tuple[list[str], list[str]]:
        """Returns the paths that were not found, and those on which the daemon met a symlink."""
        by_inside = {}
        for path in resolved:
            if (inside := mounts.relative_to(path, entry.mountpoint)) is None:
                total["outside"].append(path)
            else:
                by_inside[os.path.join(entry.root, inside).strip("/")] = path
        missing, linked = [], []
        for batch in _batches(by_inside):
            warmed = send(batch)
            for key in _SUMMED:
                total[key] += warmed[key]
            total["complete"] &= warmed["complete"]
            missing += [by_inside[inside] for inside in warmed.get("missing", ())]
            linked += [by_inside[inside] for inside in warmed.get("linked", ())]
        return missing, linked

    first = resolve(paths, [entry.mountpoint])
    missing, linked = warm_resolved(first)
    targets = dict.fromkeys(map(os.path.realpath, linked))
    done = set(first).difference(linked)
    dangling, loops = warm_resolved([path for path in targets if path not in done])
    total["missing"] = missing + dangling + loops
    return cast(WarmedList, total)


def _batches(paths: Iterable[str]) -> Iterator[list[str]]:
    batch: list[str] = []
    batch_bytes = 0
    for path in paths:
        path_bytes = len(json.dumps(path)) + 1
        if batch and batch_bytes + path_bytes > _BATCH_BYTES:
            yield batch
            batch, batch_bytes = [], 0
        batch.append(path)
        batch_bytes += path_bytes
    if batch:
        yield batch
