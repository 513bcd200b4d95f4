"""Loops that do for the simulator what many calls of `get` and `put` would do, several times as fast."""

from typing import Any

from dirprio.cache.orders import Clock, Fifo, Lru
from dirprio.cache.pools import BlockCache, CachedFile

# These keep nothing but their one queue, so moving a victim to its end is the same as replacing it.
_SINGLE_QUEUE_ORDERS = (Fifo, Lru, Clock)


def get_all(cache: BlockCache, file: CachedFile, indexes: range) -> list[int]:
    """Do `cache.get(file, index)` for each, and return those that missed."""
    account, blocks = file.account, file.blocks
    if blocks is None:
        account.misses += len(indexes)
        return list(indexes)
    if account.own_order is not None:
        return [index for index in indexes if cache.get(file, index) is None]
    order = account.order
    touch = order.queue.move_to_end if type(order) is Lru else order.touch
    missed = []
    for index in indexes:
        if index in blocks:
            touch(blocks[index])
        else:
            missed.append(index)
    account.hits += len(indexes) - len(missed)
    account.misses += len(missed)
    return missed


def put_all(cache: BlockCache, file: CachedFile, indexes: list[int], size_bytes: int, data: Any) -> None:
    """Do `cache.put(file, index, size_bytes, data)` for each.

    Where that would just swap one normal block for another of its size, the victim's object is reused.
    """
    normal = cache.normal
    order, queue = normal.order, normal.order.queue
    is_plain = file.account is normal and not cache.on_evict and type(order) in _SINGLE_QUEUE_ORDERS
    can_swap = False
    for index in indexes:
        if can_swap and (blocks := file.blocks) and index not in blocks:
            block = order.victim()
            old = block.file.blocks
            if block.size_bytes == size_bytes and block.file.account is normal and old and len(old) > 1:
                queue.move_to_end(block)
                del old[block.index]
                block.file, block.index, block.data = file, index, data
                blocks[index] = block
                normal.evictions += 1
                continue
        cache.put(file, index, size_bytes, data)
        is_full = cache.used_bytes + size_bytes > cache.size_bytes
        can_swap = is_plain and is_full and bool(queue) and cache.charged_bytes == cache.used_bytes
