"""Checking many names of one directory against the source: by one listing, and in parallel."""

import contextlib
import errno
import time
from collections import deque
from collections.abc import Collection, Iterator
from functools import partial

from dirprio.errors import os_error
from dirprio.fs.ahead.latency import Latency
from dirprio.fs.ahead.workers import Urgency, Workers
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.listing import is_plain
from dirprio.fs.inodes.nodes import Directory
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.tree import Tree

# A listing takes about this many round trips. It settles the absent names, and leaves the attributes of the
# others in the source's own cache.
NAMES_WORTH_A_LISTING = 3
_LISTED_NAMES_A_ROUND_TRIP = 100  # as in SFTP
_DIRECTORY_BYTES_A_NAME = 32
_FAN_OUT = 4  # jobs that each slow answer adds


def names_in(directory: Directory) -> int:
    """An estimate, unless the directory has been listed."""
    listing = directory.listing
    return directory.size_bytes // _DIRECTORY_BYTES_A_NAME if listing is None else len(listing)


def is_worth_listing(directory: Directory, wanted_names: int) -> bool:
    return wanted_names >= max(NAMES_WORTH_A_LISTING, names_in(directory) // _LISTED_NAMES_A_ROUND_TRIP)


class BulkChecks:
    """The methods wait for the source, so they are for jobs."""

    def __init__(
        self, table: InodeTable, dentries: Dentries, tree: Tree, workers: Workers, latency: Latency
    ) -> None:
        self.listings = self.names = 0  # checked so far
        self._table = table
        self._dentries = dentries
        self._tree = tree
        self._workers = workers
        self._latency = latency

    def read_listing(self, directory: Directory, valid_until: float) -> None:
        """See to it that a directory has a listing that outlasts a time."""
        with self._listing(directory):
            if self._tree.keep_listed(directory, valid_until):
                self.listings += 1

    def prime_attributes(self, directory: Directory) -> None:
        with self._listing(directory):
            self._tree.prime_attributes(directory)
            self.listings += 1

    def check(self, directory: Directory, names: Collection[bytes], valid_until: float, cold: bool) -> None:
        """See to it that what is known of some names outlasts a time. Other jobs may finish the work.

        `cold`: the source's own cache has probably lost them too.
        """
        due = deque(name for name in names if self._dentries.expires(directory, name) <= valid_until)
        absent = sum(name not in directory.children and is_plain(name) for name in due)
        primed = cold and is_worth_listing(directory, len(due) - absent)
        if primed:
            self.prime_attributes(directory)
        if is_worth_listing(directory, absent) or (primed and absent):
            self.read_listing(directory, valid_until)
        self._look_up(directory, due, valid_until, may_list=not primed)

    @contextlib.contextmanager
    def _listing(self, directory: Directory) -> Iterator[None]:
        if not self._table.hold(directory):
            raise os_error(errno.ESTALE)
        try:
            with contextlib.suppress(PermissionError):  # it may still be searched
                yield
        finally:
            self._table.release(directory)

    def _look_up(self, directory: Directory, due: deque[bytes], valid_until: float, may_list: bool) -> None:
        """One job is quickest while the source answers from its own cache. Each slow answer adds more."""
        if not due or not self._table.hold(directory):
            return
        try:
            while (name := _take(due)) is not None:
                if self._dentries.expires(directory, name) > valid_until:
                    continue
                started = time.monotonic()
                with contextlib.suppress(PermissionError):
                    if (node := self._tree.look_again(directory, name)) is not None:
                        self._table.release(node)
                self.names += 1
                if not self._latency.is_round_trip(time.monotonic() - started):
                    continue
                if may_list and is_worth_listing(directory, len(due) // 2):
                    may_list = False
                    self.prime_attributes(directory)
                else:
                    helper = partial(self._look_up, directory, due, valid_until, False)
                    for _ in range(min(_FAN_OUT, len(due) - 1)):
                        self._workers.submit(Urgency.CHECK, helper)
        finally:
            self._table.release(directory)


def _take(names: deque[bytes]) -> bytes | None:
    """Several threads take from one queue."""
    try:
        return names.popleft()
    except IndexError:
        return None
