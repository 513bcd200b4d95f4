"""The sizes that the kernel may wrongly take a file to have.

A write through a descriptor with O_APPEND comes with the kernel's `i_size` as its offset, unless the program
gave RWF_NOAPPEND, of which we are not told. So an offset that cannot be the kernel's size is the program's.
After a change in the source the kernel's size lags, and an append must still go to the true end.
"""

from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import INHERITED, SHRUNK, Node

_MOST_SIZES = 64  # for one file; with more, any offset may be its size


class KernelSizes:
    """Guarded by the table's lock."""

    def __init__(self) -> None:
        self._stale: dict[Node, set[int] | None] = {}  # None: any

    def is_append(self, node: Node, offset: int, size_bytes: int) -> bool:
        if offset == size_bytes:
            self._stale.pop(node, None)
            node.flags &= ~INHERITED
            return True
        sizes = self._stale.get(node, ())
        return sizes is None or offset in sizes or bool(node.flags & INHERITED)

    def note_foreign_change(self, node: Node, new_attrs: bytes) -> None:
        """Before the node takes on attributes whose size is not the result of a request."""
        size_bytes = attributes.SIZE.unpack_from(new_attrs)[0]
        if node.refcount and node.is_file and size_bytes != node.size_bytes:
            self._add(node, node.size_bytes)
            node.flags |= SHRUNK if size_bytes < node.size_bytes else 0

    def note_write(self, node: Node, old_size_bytes: int, end: int, as_expected: bool) -> None:
        """After our own change, which the kernel takes to have ended at `end`."""
        if not as_expected or node in self._stale:
            self._add(node, old_size_bytes, end)

    def forget(self, node: Node) -> None:
        self._stale.pop(node, None)

    def _add(self, node: Node, *new: int) -> None:
        if (sizes := self._stale.setdefault(node, set())) is not None:
            sizes.update(new)
            if len(sizes) > _MOST_SIZES:
                self._stale[node] = None
