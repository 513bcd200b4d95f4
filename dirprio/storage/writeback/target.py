"""What write-back asks of the file beneath it."""

from collections.abc import Iterable
from typing import Protocol

from dirprio.source.stamp import Stamp
from dirprio.storage.writeback.journal_records import Details


class Target(Protocol):
    """The write-through file beneath. It stays in reach, whatever happens to its names, until `release`."""

    identity: bytes  # the same after a reboot; empty if the source has no such thing
    close_matters: bool  # the source may report a failed write only at a sync or a close
    may_be_a_stream: bool  # it began empty, on a source that may take each file as one upload
    last_path: bytes | None  # where close matters: its path when it was last opened

    def path(self) -> bytes | None:
        """From memory. None once it has no name."""

    def is_abandoned(self, deleted: bool) -> bool:
        """Whether nobody can read it again. `deleted` says that it lost its last name while dirty."""

    def has_vanished(self) -> bool:
        """Whether the source has no such file any more, although it was not deleted through the mount."""

    def link_count(self) -> int:
        """From the source, since nothing announces a link that is made outside the watched directories."""

    def stamp(self) -> Stamp: ...

    def details(self) -> Details: ...

    def reopen(self, emptied: bool = False) -> None:
        """Where close matters, an open that has failed may take no more writes. Elsewhere it does nothing."""

    def write(self, offset: int, data: bytes) -> None: ...

    def set_mtime(self, mtime_ns: int) -> None: ...

    def sync(self) -> None: ...

    def sync_ancestors(self) -> None:
        """Make its path durable."""

    def close(self) -> None:
        """Do what the source does at a close, such as an upload, and raise its error."""

    def save_anew(self, parts: Iterable[tuple[int, bytes]], is_gapless: bool) -> None:
        """Put a vanished file's data into a new file. `is_gapless` says that the parts leave no hole."""

    def release(self) -> None: ...
