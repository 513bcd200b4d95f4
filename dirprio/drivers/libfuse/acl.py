"""Enforcing POSIX ACLs, which libfuse 2 cannot ask the kernel to do.

The kernel has checked the mode bits by the time a request arrives, so an ACL can only take rights away here.
"""

import errno
import os
import struct

from dirprio.errors import os_error
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.fs.namespace import Caller
from dirprio.fs.xattrs import ACCESS_ACL, ExtendedAttributes
from dirprio.source import credentials

_ENTRY = struct.Struct("<HHI")  # tag, permissions, id; they follow a 4-byte version
_USER, _OWNING_GROUP, _GROUP, _MASK, _OTHER = 2, 4, 8, 16, 32


def require(xattrs: ExtendedAttributes, node: Node, caller: Caller, wanted: int) -> None:
    """Raise EACCES if the node's ACL denies the caller any of os.R_OK, os.W_OK and os.X_OK in `wanted`."""
    attrs = attributes.unpack(node.attrs)
    if caller.uid in (0, attrs.uid) or (acl := xattrs.get(node, ACCESS_ACL)) is None:
        return
    entries = list(_ENTRY.iter_unpack(acl[4:]))
    mask = next((rights for tag, rights, _ in entries if tag == _MASK), 7)
    groups = groups_of(caller)
    matches = (
        [rights & mask for tag, rights, who in entries if tag == _USER and who == caller.uid]
        or [
            rights & mask
            for tag, rights, who in entries
            if (tag == _GROUP and who in groups) or (tag == _OWNING_GROUP and attrs.gid in groups)
        ]
        or [rights for tag, rights, _ in entries if tag == _OTHER]
    )
    if not any(rights & wanted == wanted for rights in matches):
        raise os_error(errno.EACCES)


def require_search(xattrs: ExtendedAttributes, directory: Directory | None, caller: Caller) -> None:
    """The same for the right to pass through a directory and those above it."""
    while directory is not None and caller.uid:
        require(xattrs, directory, caller, os.X_OK)
        directory = directory.parent


def groups_of(caller: Caller) -> set[int]:
    if (groups := credentials.groups_of(caller.pid)) is None:
        raise os_error(errno.EACCES)  # a group that we cannot see might be the one that is denied
    return {caller.gid, *groups}
