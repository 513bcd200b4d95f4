"""Many references to equal blocks of one file, at several times the speed of `get` and `put`."""

from collections.abc import Iterable

from dirprio.cache.orders import Lru
from dirprio.cache.pools import Block, BlockCache, CachedFile


def replay(cache: BlockCache, file: CachedFile, indexes: Iterable[int], size_bytes: int) -> list[int]:
    """Do `cache.get(file, index) or cache.put(file, index, size_bytes)` for each; return those that missed.

    The cache must be a plain one, with no overhead and no `on_evict`, that holds nothing but blocks of
    this size from this file, which is under no rule. A victim's object is reused for the block that
    replaces it.
    """
    account = file.account
    blocks = file.blocks or {}
    if account is not cache.normal or cache.on_evict or cache.used_bytes != len(blocks) * size_bytes:
        raise ValueError("replay needs a plain cache that holds only this file")
    indexes = list(indexes)
    capacity = cache.size_bytes // size_bytes
    if not capacity:
        account.misses += len(indexes)
        return indexes

    order = account.order
    touch = order.queue.move_to_end if type(order) is Lru else order.touch
    look_up, add, victim, requeue = blocks.get, order.add, order.victim, order.queue.move_to_end
    missed: list[int] = []
    note_miss = missed.append
    free = free_before = capacity - len(blocks)
    for index in indexes:
        block = look_up(index)
        if block is not None:
            touch(block)
            continue
        note_miss(index)
        if free:
            free -= 1
            block = Block(file, index, size_bytes, None)
            add(block)
        else:
            block = victim()
            requeue(block)
            del blocks[block.index]
            block.index = index
        blocks[index] = block

    file.blocks = blocks or None
    cache.used_bytes = account.bytes = len(blocks) * size_bytes
    account.hits += len(indexes) - len(missed)
    account.misses += len(missed)
    account.evictions += len(missed) - (free_before - free)
    return missed
