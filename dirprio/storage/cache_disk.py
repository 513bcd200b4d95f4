"""A mount's use of its --disk-cache folder, from the recovery before it to the tidying after it."""

import contextlib
import logging
import os

from dirprio.errors import DirprioError
from dirprio.options import MountOptions
from dirprio.source.identity import kind_of
from dirprio.storage.cache_folder import JOURNAL, CacheFolder, is_within
from dirprio.storage.writeback import pending
from dirprio.storage.writeback.files import closing
from dirprio.storage.writeback.identities import DirectoryIdentity, lineage
from dirprio.storage.writeback.journal import Journal
from dirprio.storage.writeback.journal_records import Origin
from dirprio.storage.writeback.recovery import Destination, SourceAwayError, recover
from dirprio.text import printable

log = logging.getLogger(__name__)


class CacheDisk:
    def __init__(self, path: str, options: MountOptions, root: int | None = None) -> None:
        """`root`, a descriptor of the source, is for a daemon that takes over a mount which may cover it."""
        self.folder = CacheFolder(path, outside=(options.source, options.mountpoint))
        self.journal: Journal | None = None
        self.warnings: list[str] = []
        try:
            if not options.read_only:
                self._recover(Destination(options.source, root=root))
            if root is None:
                pending.refuse_if_pending(options.source)
            if options.write_back and not options.read_only:
                self._start_journal(options, root)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """A journal that still holds something stays, and so does its marker."""
        if self.journal is not None:
            if self.journal.is_empty:
                with contextlib.suppress(OSError, DirprioError):
                    pending.unmark(self.journal.origin, self.folder.path)
                    self.folder.remove(JOURNAL)
            self.journal.close()
        self.folder.close()

    def _recover(self, destination: Destination) -> None:
        try:
            report = recover(self.folder, destination)
        except SourceAwayError as error:
            raise DirprioError("; ".join([*error.report.warnings(self.folder.path), str(error)])) from None
        if report.files:
            log.info("recovered %d bytes in %d files from the journal", report.size_bytes, report.files)
        for line in report.warnings(self.folder.path):
            self._warn(line)

    def _warn(self, line: str) -> None:
        self.warnings.append(line)
        log.warning("%s", line)

    def _start_journal(self, options: MountOptions, root: int | None) -> None:
        source, parent = options.source, os.path.dirname(options.source)
        with closing(os.open(source, os.O_PATH) if root is None else os.dup(root)) as opened:
            if self.folder.is_volatile and not kind_of(opened).volatile:
                self._warn(f"{self.folder.name} is in memory, so power loss would undo recent fsyncs")
            origin = Origin(os.urandom(16), os.fstat(opened).st_ino, source, DirectoryIdentity.of(opened))
        above = [] if is_within(parent, options.mountpoint) else lineage(parent)
        try:
            self.journal = Journal(self.folder, origin)
        except OSError as error:
            self._warn(
                f"cannot keep a journal in {self.folder.name}: {error.strerror}; fsync goes to the source"
            )
            return
        try:
            pending.mark(origin, above, self.folder.path)
        except OSError as error:
            raise DirprioError(
                f"cannot write {printable(error.filename or 'to the state directory')}: {error.strerror}; "
                "set XDG_STATE_HOME to a writable directory"
            ) from None
