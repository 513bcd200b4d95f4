"""Reading from the source into the staging buffer."""

from collections.abc import Callable

from dirprio.fs.ahead.staging import Staging
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import WRITTEN, Node
from dirprio.source.source import Cost, Source


class Fetcher:
    """What it stages has been checked as any miss is: the file was unchanged after the read."""

    def __init__(
        self, source: Source, opener: Opener, coherence: Coherence, staging: Staging,
        is_on_tier: Callable[[Node], bool] | None,
    ) -> None:  # fmt: skip
        self._source = source
        self._opener = opener
        self._coherence = coherence
        self._staging = staging
        self._is_on_tier = is_on_tier

    def would_miss(self, node: Node) -> bool:
        """Whether a read of a file's start would go to the source, and be cached."""
        if not node.is_file or not node.size_bytes or node.blocks or node.account.bypass:
            return False
        if node.flags & WRITTEN:  # the source may be in the middle of storing it
            return False
        return self._is_on_tier is None or not self._is_on_tier(node)

    def stage(self, node: Node, most_bytes: int, asked_bytes: int = 0, cost: Cost | None = None) -> None:
        """Fetch the start of a file, if there is room. A program is waiting for `asked_bytes` of it."""
        version, attrs = node.version, node.attrs
        length = min(most_bytes, attributes.SIZE.unpack_from(attrs)[0])
        slot = None if version % 2 else self._staging.reserve((node, version), length)
        if slot is None:
            return
        checked = b""
        try:
            priority = asked_bytes > 0 and node.account.level > 0
            data = self._source.read(
                node.volume, self._opener.reader(node), 0, length, priority, cost or Cost()
            )
            if self._coherence.still_matches(node, attrs) and node.version == version:
                checked = data
        finally:
            self._staging.fill((node, version), slot, checked, asked_bytes)

    def take(self, node: Node, offset: int, length: int) -> bytes:
        return self._staging.take((node, node.version), offset, length)
