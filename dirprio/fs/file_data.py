"""Where files' data goes. A mount writes through, unless it is handed `delayed.writes.DelayedWrites`."""

import operator
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from dirprio.fs.coherence.opener import Opener
from dirprio.fs.inodes.blocks import Pieces
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.fs.reading import Reader
from dirprio.fs.writing import Changes, Writer
from dirprio.source.descriptors import Descriptor
from dirprio.source.source import Cost

_NOTHING = nullcontext()


class FileData(Protocol):
    @property
    def attributes(self) -> Callable[[Node], bytes]: ...

    def cached_read(self, node: Node, offset: int, length: int) -> Pieces | None: ...

    def read(self, node: Node, offset: int, length: int, cost: Cost) -> Pieces: ...

    def write(
        self,
        node: Node,
        offset: int,
        data: bytes | memoryview,
        append: bool,
        through: Descriptor | None,
        cost: Cost | None,
    ) -> int: ...

    def allocate(self, node: Node, mode: int, offset: int, length: int) -> None: ...

    def seek(self, node: Node, offset: int, whence: int) -> int: ...

    def sync(self, node: Node, data_only: bool, through: Descriptor | None) -> None: ...

    def opening(self, node: Node, truncating: bool) -> AbstractContextManager[None]:
        """Around a program's open for writing. `through`, elsewhere, is such an open's descriptor."""

    def flush(self, node: Node, through: Descriptor) -> None:
        """A program closes one of the open's descriptors, and gets any error."""

    def release(self, node: Node, through: Descriptor) -> None:
        """The open has ended. The descriptor closes with its last reference."""

    def change(self, node: Node, changes: Changes) -> None: ...

    def settled(self, node: Node) -> AbstractContextManager[None]:
        """Around an operation that must not overtake the node's earlier writes."""

    def setting_xattr(self, node: Node, name: bytes) -> AbstractContextManager[None]: ...

    def before_statfs(self, pid: int) -> None: ...

    def naming(
        self, moved: tuple[Node, ...], unnamed: Node | None, directory: Directory
    ) -> AbstractContextManager[None]:
        """Around an operation that moves some nodes, and takes another's name in `directory` away."""

    def close(self) -> None: ...


class WriteThrough:
    """The source has every write before it returns."""

    def __init__(self, opener: Opener, reader: Reader, writer: Writer) -> None:
        self.attributes = operator.attrgetter("attrs")
        self.cached_read = reader.cached_read
        self.read = reader.read
        self.allocate = writer.allocate
        self.sync = writer.sync
        self.flush = writer.flush
        self.release = writer.release
        self.change = writer.set_attributes
        self.write = writer.write
        self._opener = opener

    def seek(self, node: Node, offset: int, whence: int) -> int:
        descriptor = self._opener.reader(node)
        return os.lseek(descriptor.fd, offset, whence)

    def opening(self, node: Node, truncating: bool) -> AbstractContextManager[None]:
        return _NOTHING

    def settled(self, node: Node) -> AbstractContextManager[None]:
        return _NOTHING

    def setting_xattr(self, node: Node, name: bytes) -> AbstractContextManager[None]:
        return _NOTHING

    def before_statfs(self, pid: int) -> None:
        """Nothing is waiting to be written."""

    def naming(
        self, moved: tuple[Node, ...], unnamed: Node | None, directory: Directory
    ) -> AbstractContextManager[None]:
        return _NOTHING

    def close(self) -> None:
        """Nothing is waiting to be written."""
