"""Replaying a journal into its source after a crash. It can itself be interrupted and run again."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field

from dirprio.errors import DirprioError
from dirprio.storage.cache_folder import DAMAGED_JOURNAL, JOURNAL, NEW_JOURNAL, CacheFolder
from dirprio.storage.writeback import journal_records as records
from dirprio.storage.writeback import pending
from dirprio.storage.writeback.files import closing, copy_range
from dirprio.storage.writeback.journal import Journal
from dirprio.storage.writeback.journal_records import Contents, Origin
from dirprio.storage.writeback.locating import Locator
from dirprio.storage.writeback.replay import Replay
from dirprio.text import printable, shell_quote


@dataclass(frozen=True)
class Destination:
    """A tree to replay into, which need not be at the path that the journal remembers."""

    path: str
    chosen: bool = False  # the user says that the source has moved there, so it may be a copy
    root: int | None = None  # a descriptor of it, for when a mount covers the path


@dataclass
class Report:
    source: str = ""
    files: int = 0
    size_bytes: int = 0
    kept_both: list[tuple[str, str]] = field(default_factory=list)  # (the file, the copy)
    unread_bytes: int = 0
    damaged: bool = False

    def warnings(self, folder: str) -> Iterator[str]:
        for path, copy in self.kept_both:
            yield (
                f"{printable(path)} was changed or removed by something else and is left alone; "
                f"the journal's writes are in {printable(copy)}"
            )
        kept = printable(os.path.join(folder, DAMAGED_JOURNAL))
        if self.damaged:
            yield f"the journal is damaged: its last {self.unread_bytes} bytes are lost; it is kept as {kept}"
        elif self.unread_bytes:
            yield f"the journal's last record is incomplete and was left out; the journal is kept as {kept}"


class SourceAwayError(DirprioError):
    """Some of the journal's filesystems are not there. `report` has what was done on the others."""

    def __init__(self, message: str, report: Report) -> None:
        super().__init__(message)
        self.report = report


def recover(folder: CacheFolder, destination: Destination | None = None) -> Report:
    """Replay a folder's journal, and remove it once all that it held is durable in its source."""
    try:
        folder.remove(NEW_JOURNAL)
        try:
            descriptor = folder.open(JOURNAL, os.O_RDONLY)
        except FileNotFoundError:
            return Report()
        with closing(descriptor):
            contents = records.scan(descriptor)
            origin = contents.origin
            report = Report()
            if origin and contents.pending:
                _replay(folder, descriptor, contents, destination or Destination(origin.source), report)
            else:
                _keep_if_damaged(folder, descriptor, contents, report)
        pending.unmark(origin, folder.path)
        folder.remove(JOURNAL)
        return report
    except OSError as error:
        cause = f"{printable(os.fsdecode(error.filename))}: " if error.filename else ""
        cure = "the journal is kept"
        if error.errno == errno.ENOTCONN:
            cure = "`dirprio unmount` it first"
        elif error.errno == errno.ENOENT:
            cure += ". If the source has moved, give its new place with `dirprio recover --source`"
        raise DirprioError(f"cannot recover {folder.name}: {cause}{error.strerror}; {cure}") from error


def _replay(
    folder: CacheFolder, descriptor: int, contents: Contents, destination: Destination, report: Report
) -> None:
    origin, entries = contents.origin, contents.pending
    assert origin is not None
    with ExitStack() as stack:
        root = destination.root
        if root is None:
            root = stack.enter_context(closing(os.open(destination.path, os.O_PATH | os.O_DIRECTORY)))
        locator = Locator(root, origin, entries, destination.path, destination.chosen)
        if not (locator.is_origin or destination.chosen or destination.path == origin.source):
            raise DirprioError(
                f"the disk cache {folder.name} has pending writes for {printable(origin.source)}; "
                "run `dirprio recover` on it first, with --source if that has moved"
            )
        present = locator.survey()
        report.source = destination.path
        if present:
            _keep_if_damaged(folder, descriptor, contents, report)
            journal = Journal(folder, origin, resume=contents)
            stack.callback(journal.close)
        for number in sorted(present):
            with locator.locate(entries[number]) as at:
                path = os.path.join(destination.path, os.fsdecode(at.path))
                replay = Replay(descriptor, journal, number, entries[number], at)
                try:
                    report.files += replay.run(locator.is_copy(entries[number], at))
                except OSError as error:
                    raise OSError(error.errno, error.strerror, path) from error
            report.size_bytes += replay.size_bytes
            if replay.copy is not None:
                report.kept_both.append((path, os.path.join(destination.path, os.fsdecode(replay.copy))))
            journal.drop(number)
    if away := [entry.path for number, entry in entries.items() if number not in present]:
        raise SourceAwayError(_refusal(folder, destination, origin, away), report)


def _keep_if_damaged(folder: CacheFolder, descriptor: int, contents: Contents, report: Report) -> None:
    if contents.unread_bytes:
        report.unread_bytes, report.damaged = contents.unread_bytes, contents.damaged
        with closing(folder.open(DAMAGED_JOURNAL, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)) as copy:
            copy_range(descriptor, copy, 0, contents.end + contents.unread_bytes)
            os.fsync(copy)


def _refusal(folder: CacheFolder, destination: Destination, origin: Origin, away: list[bytes]) -> str:
    files = printable(os.fsdecode(away[0])) + (f" (and {len(away) - 1} more)" if len(away) > 1 else "")
    if destination.chosen:
        cause = f"{printable(destination.path)} has no {files} of the size and mtime that the journal knows"
        cure = f"Name {printable(origin.source)} as it was moved, or copied with `cp -a`"
    else:
        cause = f"{printable(destination.path)} is not where {files} was written; is it mounted?"
        cure = "If the source has moved, or the file is gone, name the source with `dirprio recover --source`"
    journal = shell_quote(os.path.join(folder.path, JOURNAL))
    return (
        f"cannot recover {folder.name}: {cause}{'.' if destination.chosen else ''} The journal is kept. "
        f"{cure}; to give the writes up, delete {journal}"
    )
