"""The kernel driver's help with requests that wait too long for the source."""

import os
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler, answer
from dirprio.drivers.kernel.queries import Queries, absent
from dirprio.drivers.overdue import Fallbacks
from dirprio.drivers.protocol import BODY, NODE_ID, OPCODE, Header, Op, Reply, Request, name_at
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.mounts import mount_table

_CACHEABLE = frozenset(
    (
        Op.GETATTR,
        Op.READ,
        Op.READDIR,
        Op.READDIRPLUS,
        Op.GETXATTR,
        Op.LISTXATTR,
        Op.LSEEK,
        Op.OPEN,
        Op.OPENDIR,
    )
)
_GIVING_NODES = frozenset((Op.LOOKUP, Op.MKNOD, Op.MKDIR, Op.SYMLINK, Op.LINK, Op.CREATE, Op.TMPFILE))
_OPENING = frozenset((Op.OPEN, Op.CREATE, Op.TMPFILE))
_CHANGING_NODE = frozenset((Op.WRITE, Op.SETATTR, Op.FALLOCATE, Op.SETXATTR, Op.REMOVEXATTR))
_ENTRY_BYTES = fuse.ENTRY_OUT.size + fuse.ATTR_BYTES


class KernelFallbacks(Fallbacks):
    def __init__(
        self,
        fs: Filesystem,
        queries: Queries,
        quick: Mapping[int, Handler],
        slow: Mapping[int, Handler],
        may_see: Callable[[Header, Node], bool],
    ) -> None:
        """The `quick` handlers should ask for no more than that what they use has not expired."""
        self._fs = fs
        self._nodes = fs.table.by_id
        self._queries = queries
        self._quick = quick
        self._may_see = may_see
        self._handlers = {**quick, **slow}

    def lane_of(self, header: Header, request: Request) -> Hashable:
        node = self._nodes.get(header[NODE_ID])
        if header[OPCODE] == Op.LOOKUP and isinstance(node, Directory):
            node = node.children.get(name_at(request, BODY), node)  # it may be a mountpoint
        return None if node is None else node.volume.device

    def name_of(self, lane: Hashable) -> str:
        if isinstance(lane, int) and lane != self._fs.source.root_volume.device:
            device = f"{os.major(lane)}:{os.minor(lane)}"
            place = next((each.mountpoint for each in mount_table() if each.device == device), device)
            return f"the filesystem at {place}"
        return "the source"

    def from_cache(self, header: Header, request: Request) -> Reply:
        node, opcode = self._nodes.get(header[NODE_ID]), header[OPCODE]
        if node is None or not self._may_see(header, node):
            return None
        if opcode == Op.LOOKUP and isinstance(node, Directory):
            found = self._fs.stale.lookup(node, name_at(request, BODY))
            if found is None:
                return None
            return self._queries.entry(found) if isinstance(found, Node) else absent(node, found)
        if opcode not in _CACHEABLE or opcode not in self._quick:
            return None
        self._fs.stale.prolong(node)
        return answer(self._quick[opcode], header, request)

    def undo(self, header: Header, request: Request, reply: Reply) -> None:
        """Take back references that the kernel never got, and tell it of changes it thinks failed."""
        opcode = header[OPCODE]
        if opcode in _CHANGING_NODE and (node := self._nodes.get(header[NODE_ID])) is not None:
            self._fs.table.invalidate_in_kernel(node)
        for directory_id, name in fuse.changed_names(header, request):
            if isinstance(directory := self._nodes.get(directory_id), Directory):
                self._fs.dentries.invalidate_in_kernel(directory, name, listing=True)
        if isinstance(reply, bytes) and reply:
            node_ids = list(_nodes_given(opcode, reply))
            if opcode in _OPENING:  # closing may block
                closing = header, node_ids, reply[-fuse.OPEN_OUT.size :][:8]
                threading.Thread(target=self._close, args=closing, name="late-close", daemon=True).start()
            else:
                self._forget(header, node_ids)

    def _close(self, header: Header, node_ids: list[int], handle: bytes) -> None:
        node_id = node_ids[0] if node_ids else header[NODE_ID]
        release = fuse.made_up(header, Op.RELEASE, node_id, handle + bytes(16))
        if answer(self._quick[Op.RELEASE], *release) is None:
            answer(self._handlers[Op.RELEASE], *release)
        self._forget(header, node_ids)

    def _forget(self, header: Header, node_ids: list[int]) -> None:
        for node_id in node_ids:
            answer(self._handlers[Op.FORGET], *fuse.made_up(header, Op.FORGET, node_id, fuse.NUMBER.pack(1)))


def _nodes_given(opcode: int, reply: bytes) -> Iterator[int]:
    """The ids of the nodes for which a reply hands the kernel a reference."""
    at = 0
    while (opcode == Op.READDIRPLUS or (opcode in _GIVING_NODES and not at)) and at < len(reply):
        if node_id := fuse.NUMBER.unpack_from(reply, at)[0]:
            yield node_id
        at += _ENTRY_BYTES
        if opcode == Op.READDIRPLUS:
            at += fuse.DIRENT.size + (fuse.DIRENT.unpack_from(reply, at)[2] + 7 & ~7)
