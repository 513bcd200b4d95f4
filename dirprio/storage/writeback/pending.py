"""Markers in the state directory, by which a mount learns that its source has a journal elsewhere.

A marker is made after its journal and removed before it, so a marker without one means that the
cache disk is away.
"""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dirprio.errors import DirprioError
from dirprio.state import state_directory
from dirprio.storage.cache_folder import JOURNAL, is_within
from dirprio.storage.writeback import journal_records as records
from dirprio.storage.writeback.identities import DirectoryIdentity, lineage
from dirprio.text import printable, shell_quote

VERSION = 2


class Marker(NamedTuple):
    path: Path
    source: str
    disk_cache: str
    lineage: list[DirectoryIdentity]  # of the source and the directories above it; empty in version 1


def mark(origin: records.Origin, above: list[DirectoryIdentity], disk_cache: str) -> None:
    """`above` has the directories that the source lies in."""
    directory = state_directory() / "journals"
    directory.mkdir(mode=0o700, exist_ok=True)
    draft = directory / f"{origin.token.hex()}.new"
    directories = [origin.root, *above] if origin.root else []
    fields = {
        "version": VERSION,
        "source": origin.source,
        "disk_cache": disk_cache,
        "lineage": [[part.hex() for part in identity] for identity in directories],
    }
    with open(draft, "w") as file:
        json.dump(fields, file)
        file.flush()
        os.fsync(file)
    draft.rename(draft.with_suffix(".json"))
    _sync(directory)
    _sync(directory.parent)


def unmark(origin: records.Origin | None, disk_cache: str) -> None:
    """Remove a journal's marker, wherever its folder has been moved to."""
    for marker in _markers():
        if marker.path.stem == origin.token.hex() if origin else marker.disk_cache == disk_cache:
            marker.path.unlink(missing_ok=True)
            _sync(marker.path.parent)


def refuse_if_pending(source: str) -> None:
    """Raise DirprioError if a journal holds, or may hold, writes for this tree or one that overlaps it."""
    for marker in _markers():
        by_path = is_within(source, marker.source) or is_within(marker.source, source)
        if not (by_path or _overlaps_elsewhere(marker, source)):
            continue
        contents = _peek(marker)
        if contents is None:
            raise _missing(marker)
        if contents.pending or contents.damaged:
            folder = shell_quote(marker.disk_cache)
            option = "" if os.path.exists(marker.source) else " --source NEW_PLACE"
            raise DirprioError(
                f"{printable(marker.source)} has pending writes in the journal in {folder}; "
                f"run `dirprio recover {folder}{option}`, or unmount first if that is in use"
            )


def refuse_if_missing(disk_cache: str) -> None:
    """Raise DirprioError if a folder that holds no journal should hold one."""
    for marker in _markers():
        if marker.disk_cache == disk_cache:
            raise _missing(marker)


def _overlaps_elsewhere(marker: Marker, source: str) -> bool:
    """Whether a tree is, holds or lies in a marker's source, renamed or mounted at another place."""
    ours = lineage(source)
    if not ours:
        return False
    if not marker.lineage:  # version 1, whose journal knows only the inode number of its root
        contents = None if os.path.exists(marker.source) else _peek(marker)
        return bool(contents and contents.origin and contents.origin.root_inode == os.stat(source).st_ino)
    theirs = marker.lineage[0]
    if theirs.inode:
        return theirs in ours or (bool(ours[0].inode) and ours[0] in marker.lineage)
    # Without lasting inode numbers, a source that has left its path may be anywhere on its filesystem.
    return ours[0] == theirs and lineage(marker.source)[:1] != [theirs]


def _missing(marker: Marker) -> DirprioError:
    return DirprioError(
        f"{printable(marker.source)} may have pending writes in a journal that is missing from "
        f"{printable(marker.disk_cache)}; bring it back and run `dirprio recover`, "
        f"or give them up by deleting {shell_quote(str(marker.path))}"
    )


def _peek(marker: Marker) -> records.Contents | None:
    try:
        with open(os.path.join(marker.disk_cache, JOURNAL), "rb") as journal:
            contents = records.scan(journal.fileno())
    except OSError:
        return None
    return contents if contents.origin and contents.origin.token.hex() == marker.path.stem else None


def _markers() -> Iterator[Marker]:
    try:
        paths = sorted((state_directory() / "journals").glob("*.json"))
    except DirprioError:
        return  # where no marker could be written, none was
    for path in paths:
        try:
            fields = json.loads(path.read_bytes())
            source, disk_cache = os.path.abspath(fields["source"]), os.path.abspath(fields["disk_cache"])
            directories = [DirectoryIdentity(*map(bytes.fromhex, each)) for each in fields.get("lineage", ())]
            yield Marker(path, source, disk_cache, directories)
        except FileNotFoundError:
            continue
        except (OSError, ValueError, KeyError, TypeError):
            raise DirprioError(
                f"{printable(str(path))} is damaged; run `dirprio recover` on your disk caches and delete it"
            ) from None


def _sync(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
