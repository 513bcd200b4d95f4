"""Block arithmetic."""

from collections.abc import Iterable, Iterator


def block_span(offset: int, length: int, block_size_bytes: int) -> range:
    """The indexes of the blocks that a byte range touches."""
    if length <= 0:
        return range(0)
    return range(offset // block_size_bytes, (offset + length - 1) // block_size_bytes + 1)


def block_length(block_index: int, file_size_bytes: int, block_size_bytes: int) -> int:
    """How many bytes of a file lie in one of its blocks."""
    return max(0, min(block_size_bytes, file_size_bytes - block_index * block_size_bytes))


def pieces(offset: int, length: int, block_size_bytes: int) -> Iterator[tuple[int, int, int]]:
    """Cut a byte range into (block index, start, end), with start and end counted within the block."""
    for block_index in block_span(offset, length, block_size_bytes):
        base = block_index * block_size_bytes
        yield block_index, max(offset - base, 0), min(offset + length - base, block_size_bytes)


def runs(block_indexes: Iterable[int]) -> Iterator[range]:
    """Group ascending indexes into stretches of consecutive ones."""
    run = range(0)
    for block_index in block_indexes:
        if run and block_index == run.stop:
            run = range(run.start, block_index + 1)
            continue
        if run:
            yield run
        run = range(block_index, block_index + 1)
    if run:
        yield run
