"""One open of a file by a program, as the kernel's `struct file` is."""

import os
import threading

from dirprio.fs.inodes.nodes import Node
from dirprio.source.credentials import Credentials
from dirprio.source.descriptors import Descriptor

# The kernel deals with the others itself: for O_SYNC, say, it sends an fsync after each write.
SOURCE_OPEN_FLAGS = os.O_ACCMODE | os.O_APPEND | os.O_TRUNC


class OpenFile:
    __slots__ = (
        "closing",
        "credentials",
        "descriptor",
        "flags",
        "handle",
        "is_cut_off",
        "is_released",
        "node",
    )

    def __init__(
        self,
        handle: int,
        node: Node,
        flags: int,
        descriptor: Descriptor | None,
        credentials: Credentials | None,
    ) -> None:
        self.handle = handle
        self.node = node  # held
        self.flags = flags
        self.descriptor = descriptor  # in the source, if it was opened for writing or created
        self.credentials = credentials
        self.is_released = False  # by the kernel
        self.is_cut_off = False  # its descriptor died, with writes or locks, so its close must fail
        self.closing = threading.Lock()
