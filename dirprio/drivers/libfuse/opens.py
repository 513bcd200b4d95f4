"""Closes and locks, where opens are followed. libfuse's loop could not interrupt a wait for a lock."""

import contextlib
from collections.abc import Callable, Mapping

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler
from dirprio.drivers.close_requests import CloseRequests
from dirprio.drivers.lock_requests import LockRequests
from dirprio.drivers.protocol import Header, Op, Reply, Request
from dirprio.drivers.replies import Replies
from dirprio.fs.opens.handles import Opens
from dirprio.fs.opens.locks import Locks
from dirprio.fs.opens.open_file import OpenFile


class FollowedOpens:
    def __init__(self, opens: Opens, locks: Locks, find: Callable[[int], OpenFile | None]) -> None:
        self._opens = opens
        self._locks = locks
        self._find = find

    def add_to(
        self, quick: Mapping[int, Handler], slow: Mapping[int, Handler], replies: Replies
    ) -> tuple[dict[int, Handler], dict[int, Handler]]:
        """libfuse's handlers with ours. It still sees each release, after us."""
        closing = CloseRequests(self._opens, self._find)

        def quick_release(header: Header, request: Request) -> Reply:
            if closing.quick_release(header, request) is None or Op.RELEASE not in quick:
                return None
            return quick[Op.RELEASE](header, request)

        def release(header: Header, request: Request) -> Reply:
            closing.release(header, request)
            return slow[Op.RELEASE](header, request)

        def drop_pages(node_id: int) -> None:
            with contextlib.suppress(FileNotFoundError):
                replies.notify(fuse.NOTIFY_INVAL_INODE, fuse.INVAL_INODE_OUT.pack(node_id, 0, 0))

        locking = LockRequests(self._opens, self._find, self._locks, replies, drop_pages)
        return (
            {**quick, **closing.quick, Op.RELEASE: quick_release},
            {**slow, **closing.slow, **locking.slow, Op.RELEASE: release},
        )
