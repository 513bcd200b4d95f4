"""Whole trees at once: how large they are, how much is cached, and dropping them."""

import contextlib
import os
import stat
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dirprio.cache.rules import Rule
from dirprio.fs.ahead.workers import MAX_DEPTH
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.nodes import FOREVER, Directory, Node, join
from dirprio.source.descriptors import Descriptor

_NAMES_A_JOB = 8

Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
Found = tuple[bytes, bytes, os.stat_result]  # the top of a walk, a path at or below it, and what is there


@dataclass
class Amount:
    files: int = 0
    bytes: int = 0
    complete: bool = True


class _Names(NamedTuple):
    """Some names in a directory of the source."""

    top: bytes
    path: bytes
    directory: Descriptor
    names: list[bytes]


def map_for(fs: Filesystem, node: Node) -> Map:
    """How to put many questions to a node's filesystem: at once if it is remote, else in turn."""
    return fs.ahead.link(node.volume).workers.map if node.volume.remote else _in_turn


def walk(fs: Filesystem, tops: Sequence[bytes], enter: Callable[[bytes], bool] = bool) -> Iterator[Found]:
    """Everything at and below some paths. What cannot be read is passed over.

    It comes straight from the source, except for what is known under `--revalidate never`.
    """

    def begin(top: bytes) -> tuple[Node, os.stat_result]:
        with fs.tree.at(top) as node:
            return node, _status_of(node) if node.is_trusted_for_good else fs.opener.any(node).status()

    for top, (node, status) in zip(tops, map_for(fs, fs.tree.root)(begin, tops), strict=True):
        yield top, top, status
        directories = [(top, node)] if isinstance(node, Directory) else []
        while directories:
            path, directory = directories.pop()
            if (children := _trusted_children(directory)) is None:
                with contextlib.suppress(OSError), fs.tree.at(path) as held:
                    start = _Names(top, path, fs.opener.any(held), [b"."])
                    yield from _below(
                        start, enter, map_for(fs, held), 2 * MAX_DEPTH if held.volume.remote else 1
                    )
                continue
            for name, child in children:
                if isinstance(child, Directory) and enter(join(path, name)):
                    directories.append((join(path, name), child))
                yield top, join(path, name), _status_of(child)


def _trusted_children(directory: Directory) -> list[tuple[bytes, Node]] | None:
    """None unless all of them are known for good."""
    listing = directory.listing
    if listing is None or listing.expires != FOREVER or not directory.is_trusted_for_good:
        return None
    children = [(name, child) for name in listing.names() if (child := directory.children.get(name))]
    is_whole = len(children) == len(listing) and all(child.is_trusted_for_good for _, child in children)
    return children if is_whole else None


def _status_of(node: Node) -> os.stat_result:
    """Without owner and times."""
    return os.stat_result(
        (node.mode, node.inode, node.volume.device, node.link_count, 0, 0, node.size_bytes, 0, 0, 0)
    )


def _below(
    start: _Names, enter: Callable[[bytes], bool], each: Map, directories_at_once: int
) -> Iterator[Found]:
    unlisted = [start]  # each has a parent's descriptor, and the one name that leads on from it
    linked: set[tuple[int, int]] = set()
    while unlisted:
        batch, unlisted[-directories_at_once:] = unlisted[-directories_at_once:], []
        lots = [lot for lots in each(_list, batch) for lot in lots]
        for first in range(0, len(lots), 4 * directories_at_once):
            some = lots[first : first + 4 * directories_at_once]
            for lot, statuses in zip(some, each(_examine, some), strict=True):
                for name, status in statuses:
                    path = join(lot.path, name)
                    if stat.S_ISDIR(status.st_mode):
                        if enter(path):
                            unlisted.append(lot._replace(path=path, names=[name]))
                    elif status.st_nlink > 1:
                        if (status.st_dev, status.st_ino) in linked:
                            continue
                        linked.add((status.st_dev, status.st_ino))
                    yield lot.top, path, status


def _list(way: _Names) -> list[_Names]:
    """A directory's names, in lots."""
    try:
        flags = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
        directory = Descriptor(os.open(way.names[0], flags, dir_fd=way.directory.fd))
        with os.scandir(directory.path) as found:
            names = [entry.name for entry in sorted(found, key=os.DirEntry.inode)]  # as a disk has them
    except OSError:
        return []
    starts = range(0, len(names), _NAMES_A_JOB)
    return [_Names(way.top, way.path, directory, names[start : start + _NAMES_A_JOB]) for start in starts]


def _examine(lot: _Names) -> list[tuple[bytes, os.stat_result]]:
    statuses = []
    for name in lot.names:
        with contextlib.suppress(OSError):
            statuses.append((name, os.lstat(name, dir_fd=lot.directory.fd)))
    return statuses


def _in_turn(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


def measure(fs: Filesystem, rule: Rule, deadline: float) -> Amount:
    """The files that a rule governs, as far as they can be counted by a time on the monotonic clock."""
    amount = Amount()
    rule_for = fs.rules.rule_for
    for _, path, status in walk(
        fs, [rule.path], lambda path: rule.recursive and rule_for(path, True) is not None
    ):
        if stat.S_ISREG(status.st_mode) and rule_for(path) is rule:
            amount.files += 1
            amount.bytes += status.st_size
        if time.monotonic() > deadline:
            amount.complete = False
            break
    return amount


def size_of(fs: Filesystem, path: bytes) -> Amount:
    sizes = [status.st_size for _, _, status in walk(fs, [path]) if stat.S_ISREG(status.st_mode)]
    return Amount(len(sizes), sum(sizes))


def resident(fs: Filesystem, node: Node) -> Amount:
    return Amount(*fs.blocks.resident(node))


def evict(fs: Filesystem, node: Node) -> Amount:
    amount = resident(fs, node)
    fs.table.evict(node)
    return amount
