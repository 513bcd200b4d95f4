"""The last few blocks that a kept rule had no room for."""

from collections import OrderedDict
from collections.abc import Hashable

_LIMIT_BYTES, _LIMIT_BLOCKS = 2 << 20, 8


class RefusedBlocks:
    """Without them, a program that reads a block in small pieces would fetch all of it for each piece.

    Nothing here hears of changes: a key must name one version of one block.
    """

    def __init__(self, block_size_bytes: int) -> None:
        self._limit = max(1, min(_LIMIT_BLOCKS, _LIMIT_BYTES // block_size_bytes))
        self._blocks: OrderedDict[Hashable, bytes] = OrderedDict()

    def get(self, key: Hashable) -> bytes | None:
        return self._blocks.get(key)

    def add(self, key: Hashable, data: bytes) -> None:
        self._blocks[key] = data
        if len(self._blocks) > self._limit:
            self._blocks.popitem(last=False)
