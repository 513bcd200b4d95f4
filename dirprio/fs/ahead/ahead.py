"""Where the rest of the filesystem meets this package."""

import contextlib
import errno
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dirprio.errors import os_error
from dirprio.fs.ahead.bulk import BulkChecks
from dirprio.fs.ahead.fetching import Fetcher
from dirprio.fs.ahead.latency import Latency
from dirprio.fs.ahead.prefetcher import SMALL_FILE_BYTES, Prefetcher
from dirprio.fs.ahead.revalidator import Revalidator
from dirprio.fs.ahead.staging import Staging
from dirprio.fs.ahead.workers import Workers
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.expiry import Expiry
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.tree import Tree, as_directory
from dirprio.source.source import Cost
from dirprio.source.volumes import Volume


@dataclass(frozen=True)
class Link:
    """The parts for one volume. Each has its own, so that one that hangs holds up no other."""

    latency: Latency
    workers: Workers
    checks: BulkChecks
    revalidator: Revalidator
    prefetcher: Prefetcher


class Ahead:
    """Hears what programs ask for. For a local volume nobody need call it, unless `prefetch` is True.

    With `prefetch` None, files are prefetched from a remote volume unless it proves to be near.
    """

    def __init__(
        self, table: InodeTable, dentries: Dentries, tree: Tree, expiry: Expiry, fetcher: Fetcher,
        staging: Staging, prefetch: bool | None,
    ) -> None:  # fmt: skip
        self.is_forced = prefetch is True
        self._table = table
        self._dentries = dentries
        self._tree = tree
        self._expiry = expiry
        self._fetcher = fetcher
        self._staging = staging
        self._prefetch = prefetch
        self._lock = threading.Lock()  # guards additions to the next
        self._links: dict[Volume, Link] = {}

    def link(self, volume: Volume) -> Link:
        if (link := self._links.get(volume)) is None:
            latency = Latency()
            workers = Workers(latency.depth)
            checks = BulkChecks(self._table, self._dentries, self._tree, workers, latency)
            revalidator = Revalidator(self._expiry, checks, workers)
            prefetcher = Prefetcher(self._table, self._tree, self._fetcher, checks, workers, latency)
            with self._lock:
                link = self._links.setdefault(volume, Link(latency, workers, checks, revalidator, prefetcher))
        return link

    def cached_lookup(self, directory: Directory, name: bytes) -> Node | float | None:
        """`Tree.cached_lookup`, for a program's request on a remote volume."""
        found = self._tree.cached_lookup(directory, name)
        if not directory.account.bypass:
            self.link(directory.volume).revalidator.note_lookup(directory, name, found is not None)
        return found

    def look_again(self, directory: Directory, name: bytes) -> Node | None:
        """`Tree.look_again`, likewise. Where each caller needs the source's own consent, it does ask."""
        return self._ask(directory, name) if directory.volume.per_caller else self.lookup(directory, name)

    def lookup(self, directory: Directory, name: bytes) -> Node | None:
        """`Tree.lookup`, likewise."""
        with self._table.node_lock(directory):  # a listing that is under way holds it, and may settle this
            found = self._tree.cached_lookup(directory, name)
        if found is None:
            return self._ask(directory, name)
        return found if isinstance(found, Node) else None

    def resolve(self, path: bytes, may_block: bool) -> Node:
        """`Tree.resolve`, for a program's look-up of a path's last name."""
        above, _, name = path.rpartition(b"/")
        if name in (b"", b".", b".."):
            return self._tree.resolve(path, may_block)
        directory = self._tree.resolve(above, may_block)
        try:
            if not may_block:
                found = self.cached_lookup(as_directory(directory), name)
            else:
                found = self.lookup(as_directory(directory), name)
        finally:
            self._tree.release(directory)
        if not isinstance(found, Node):
            raise os_error(errno.EWOULDBLOCK if found is None and not may_block else errno.ENOENT)
        return found

    def note_listing(self, directory: Directory) -> None:
        """A program has been given the start of a listing."""
        if self._prefetches(directory):
            self.link(directory.volume).prefetcher.note_listing(directory)

    def read(
        self, node: Node, offset: int, length: int, cost: Cost, fetch: Callable[[int, int], bytes]
    ) -> bytes:
        """A range that the pools and the tier lack: what is staged of it, and the rest through `fetch`."""
        link = self.link(node.volume)
        prefetches = not cost.is_warming and cost.bypass is None and self._prefetches(node)
        if prefetches:
            link.prefetcher.note_read(node, offset, length)
        data = self._take(node, offset, length, cost)
        if len(data) == length:
            return data
        started = time.monotonic()
        with contextlib.nullcontext() if cost.is_warming else link.workers.yielding():
            if prefetches and length < node.size_bytes <= SMALL_FILE_BYTES and self._fetcher.would_miss(node):
                self._fetcher.stage(node, SMALL_FILE_BYTES, length, cost)
                data = data or self._take(node, offset, length, cost)
            if len(data) < length:
                data += fetch(offset + len(data), length - len(data))
        if not offset and length <= SMALL_FILE_BYTES:  # later reads may be answered by read-ahead
            link.latency.note(time.monotonic() - started)
        return data

    def status(self) -> dict[str, Any] | None:
        """None if nothing is ever fetched ahead on this mount."""
        root = self._tree.root
        links = [self.link(root.volume)] if root.volume.remote or self.is_forced else []
        links += [link for link in list(self._links.values()) if link not in links and link.latency.seconds]
        if not links:
            return None
        return {
            "enabled": self._prefetch is not False and (self.is_forced or not links[0].latency.is_near),
            "latency_seconds": links[0].latency.seconds,
            "depth": links[0].latency.depth(),
            **self._staging.status(),
            "listings": sum(link.checks.listings for link in links),
            "checked_names": sum(link.checks.names for link in links),
        }

    def close(self) -> None:
        for link in list(self._links.values()):
            link.workers.close()

    def _ask(self, directory: Directory, name: bytes) -> Node | None:
        link = self.link(directory.volume)
        started = time.monotonic()
        with link.workers.yielding():
            node = self._tree.look_again(directory, name)
        if link.latency.is_round_trip(seconds := time.monotonic() - started):
            link.latency.note_lookup(seconds)
            if node is not None or not directory.ignores_case:
                link.revalidator.note_round_trip(directory, name, node is not None)
            if node is not None and self._prefetches(directory):
                link.prefetcher.note_round_trip(directory, name)
        return node

    def _prefetches(self, node: Node) -> bool:
        if node.account.bypass or self._prefetch is False:
            return False
        return self.is_forced or (node.volume.remote and not self.link(node.volume).latency.is_near)

    def _take(self, node: Node, offset: int, length: int, cost: Cost) -> bytes:
        data = self._fetcher.take(node, offset, length)
        cost.source_bytes += len(data)
        cost.staged_bytes += len(data)
        return data
