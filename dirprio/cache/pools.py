"""The block cache: one budget, shared by a normal pool and a protected pool of nine levels.

This module picks the group to evict from; `orders` picks within the group. Room is made before a
block comes in, as in the Okayama paper. Nothing here is thread-safe.
"""

import bisect
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any

from dirprio.cache.orders import POLICIES, Fifo, S3Fifo
from dirprio.cache.rules import Rule

_RESERVE_SHARE = 1 / 64  # of the cache, which a kept rule does not take from those below it
_FIRST_USER_RANK = 3


class Rank:
    """Blocks that compete in one order. A lower rank is emptied before a higher one is touched."""

    __slots__ = ("bytes", "number", "order")

    def __init__(self, number: int, order: "Fifo[Block]") -> None:
        self.number = number
        self.order = order
        self.bytes = 0  # not kept up for the normal pool, whose share is the rest


def _rank_number(rule: Rule | None) -> int:
    """0 is the normal pool, and each level has two ranks.

    The lower is for kept rules with no cap. They would take all the room there is, so they get what the
    other rules of their level leave.
    """
    if rule is None or rule.bypass:
        return 0
    return 2 * rule.level + (1 if rule.keep and not rule.is_capped else 2)


class Account:
    """What one rule's files hold and how they fared. Files under no rule share one at level 0."""

    __slots__ = (
        "bypass", "bytes", "cap_bytes", "evictions", "hit_bytes", "hits", "keep", "level", "misses",
        "order", "own_order", "rank", "rule",
    )  # fmt: skip

    def __init__(self, rule: Rule | None, rank: Rank) -> None:
        self.rule = rule
        self.rank = rank
        self.level = max(1, rule.level) if rule and rank.number else 0  # above 0 in the protected pool
        self.bypass = rule is not None and rule.bypass
        self.keep = rule is not None and rule.keep
        self.order = rank.order
        self.own_order: Fifo[Block] | None = None  # only under a cap, where a rule evicts from itself
        self.cap_bytes = 0
        self.bytes = self.hits = self.hit_bytes = self.misses = self.evictions = 0


class CachedFile:
    """The owner of blocks. Callers subclass it to attach their own idea of a file."""

    __slots__ = ("account", "blocks")

    def __init__(self, account: Account) -> None:
        self.account = account
        self.blocks: dict[int, Block] | None = None

    def lasting_id(self) -> Hashable:
        """What the file is known by once its blocks have gone. Override it if this object goes with them."""
        return id(self)


class Block:
    """`data` is the caller's: bytes in a mount, a location in the disk tier, nothing in a simulation."""

    __slots__ = ("data", "file", "index", "size_bytes")

    def __init__(self, file: CachedFile, index: int, size_bytes: int, data: Any) -> None:
        self.file = file
        self.index = index
        self.size_bytes = size_bytes
        self.data = data

    def lasting_id(self) -> int:
        """The same for every copy of this part of this file. A rare clash can mislead only a policy."""
        return hash((self.file.lasting_id(), self.index))


@dataclass(frozen=True)
class Overhead:
    """The memory that bookkeeping takes. What exceeds the allowance comes out of the budget."""

    per_block_bytes: int = 0
    per_file_bytes: int = 0
    allowance_bytes: int = 0
    slack_per_kib_bytes: int = 0  # the gaps that the allocator leaves between blocks

    def of_block(self, size_bytes: int) -> int:
        return self.per_block_bytes + (size_bytes >> 10) * self.slack_per_kib_bytes


# As measured with 64-bit CPython and glibc.
MOUNT_OVERHEAD = Overhead(
    per_block_bytes=300, per_file_bytes=800, allowance_bytes=8 << 20, slack_per_kib_bytes=24
)


def _order_maker(policy: str) -> Callable[[], Fifo[Block]]:
    return partial(S3Fifo, Block.lasting_id) if POLICIES[policy] is S3Fifo else POLICIES[policy]


class BlockCache:
    def __init__(
        self,
        size_bytes: int,
        policy: str | Callable[[], Fifo[Block]] = "lru",
        overhead: Overhead | None = None,
        on_evict: Callable[[Block], None] | None = None,
    ) -> None:
        self.size_bytes = size_bytes
        self.used_bytes = 0
        self.on_evict = on_evict  # called for blocks that are pushed out, not for those that are discarded
        self._new_order = _order_maker(policy) if isinstance(policy, str) else policy
        self._ranks: list[Rank] = []  # those that have been needed, the lowest first
        self.normal = Account(None, self._rank(0))
        self._overhead = Overhead()
        if overhead is not None:
            block_bytes = overhead.per_block_bytes + self.normal.order.extra_item_bytes
            self._overhead = replace(overhead, per_block_bytes=block_bytes)
        self._excess_bytes = -self._overhead.allowance_bytes  # bookkeeping beyond the allowance
        self._accounts: dict[Rule, Account] = {}
        self._closed: dict[bool, Account] = {}  # the sums of closed accounts, by whether they were protected

    def account(self, rule: Rule | None) -> Account:
        if rule is None:
            return self.normal
        account = self._accounts.get(rule)
        if account is None:
            account = self._accounts[rule] = Account(rule, self._rank(_rank_number(rule)))
            if (cap_bytes := rule.cap_bytes(self.size_bytes)) is not None:
                account.cap_bytes, account.own_order = cap_bytes, self._new_order()
        return account

    def close_account(self, rule: Rule) -> None:
        """Forget a rule whose files have all been assigned elsewhere. The pool totals keep its counts."""
        if (account := self._accounts.pop(rule, None)) is not None:
            closed = self._closed.setdefault(account.level > 0, Account(rule, account.rank))
            closed.hits += account.hits
            closed.hit_bytes += account.hit_bytes
            closed.misses += account.misses
            closed.evictions += account.evictions

    def get(self, file: CachedFile, index: int) -> Block | None:
        """Reference a block, counting a hit or a miss."""
        account = file.account
        block = file.blocks.get(index) if file.blocks else None
        if block is None:
            account.misses += 1
            return None
        account.hits += 1
        account.order.touch(block)
        if account.own_order is not None:
            account.own_order.touch(block)
        return block

    def renew(self, file: CachedFile, index: int) -> Block | None:
        """Like `get`, for `warm`: it counts as neither a hit nor a miss."""
        account = file.account
        block = file.blocks.get(index) if file.blocks else None
        if block is not None:
            account.order.touch(block)
            if account.own_order is not None:
                account.own_order.touch(block)
        return block

    def put(self, file: CachedFile, index: int, size_bytes: int, data: Any = None) -> Block | None:
        """Make room for a block and admit it, in place of any old copy. None if it cannot be cached."""
        blocks = file.blocks
        if blocks and index in blocks:
            self.discard(blocks[index])
        account = file.account
        if size_bytes > self.size_bytes or (
            account.rule is not None and not self._fit_rule(account, size_bytes)
        ):
            return None
        room_bytes = self.size_bytes - self.used_bytes - size_bytes
        if (room_bytes < 0 or room_bytes < self._excess_bytes) and not self._fit(size_bytes):
            return None
        block, overhead = Block(file, index, size_bytes, data), self._overhead
        if file.blocks is None:
            file.blocks = {}
            self._excess_bytes += overhead.per_file_bytes
        file.blocks[index] = block
        self._excess_bytes += overhead.per_block_bytes + (size_bytes >> 10) * overhead.slack_per_kib_bytes
        self.used_bytes += size_bytes
        if account is self.normal:  # `_enter` without the call: a replay does this for every miss
            account.bytes += size_bytes
            account.order.add(block)
        else:
            self._enter(block, account)
        return block

    def grow(self, block: Block, size_bytes: int, data: Any) -> None:
        """`put`, for a longer copy of a resident block. While there is room, it is changed in place."""
        account, more_bytes = block.file.account, size_bytes - block.size_bytes
        slack_bytes = ((size_bytes >> 10) - (block.size_bytes >> 10)) * self._overhead.slack_per_kib_bytes
        room_bytes = self.size_bytes - self.used_bytes - size_bytes
        if account is not self.normal or room_bytes < 0 or room_bytes < self._excess_bytes + slack_bytes:
            self.put(block.file, block.index, size_bytes, data)
            return
        account.order.remove(block)
        block.size_bytes, block.data = size_bytes, data
        account.order.add(block)
        account.bytes += more_bytes
        self.used_bytes += more_bytes
        self._excess_bytes += slack_bytes

    def room_bytes(self, account: Account) -> int:
        """How much an account can take on by pushing out lower ranks alone."""
        if account.bypass:
            return 0
        held = self._bytes_from(account.rank)
        bookkeeping = max(0, self._excess_bytes) * held // max(1, self.used_bytes)
        room = self.size_bytes - held - bookkeeping
        if account.keep:
            room -= min(self.used_bytes - held, int(self.size_bytes * _RESERVE_SHARE))
        if account.own_order is not None:
            room = min(room, account.cap_bytes - account.bytes)
        return max(0, room)

    def unclaimed_room(self) -> tuple[int, int, int]:
        """The room that the user's rules leave to the rest, and the bytes and the blocks that are in it."""
        claimed_bytes = sum(rank.bytes for rank in self._ranks if rank.number >= _FIRST_USER_RANK)
        blocks = sum(len(rank.order.queue) for rank in self._ranks if rank.number < _FIRST_USER_RANK)
        room_bytes = max(0, self.size_bytes - max(0, self._excess_bytes) - claimed_bytes)
        return room_bytes, self.used_bytes - claimed_bytes, blocks

    def discard(self, block: Block) -> None:
        """Drop a block that is no longer true or wanted. This is not an eviction."""
        file, size_bytes, overhead = block.file, block.size_bytes, self._overhead
        if (account := file.account) is self.normal:
            account.bytes -= size_bytes
            account.order.remove(block)
        else:
            self._leave(block, account)
        self.used_bytes -= size_bytes
        self._excess_bytes -= overhead.per_block_bytes + (size_bytes >> 10) * overhead.slack_per_kib_bytes
        assert file.blocks is not None
        del file.blocks[block.index]
        if not file.blocks:
            file.blocks = None
            self._excess_bytes -= overhead.per_file_bytes

    def discard_file(self, file: CachedFile, first_index: int = 0) -> None:
        if file.blocks:
            for block in list(file.blocks.values()):
                if block.index >= first_index:
                    self.discard(block)

    def assign(self, file: CachedFile, rule: Rule | None) -> None:
        """Put a file under a rule. Its resident blocks move at once, to the young end of their new level."""
        old, new = file.account, self.account(rule)
        if new is old:
            return
        if new.bypass:
            self.discard_file(file)
        file.account = new
        if file.blocks:
            for block in file.blocks.values():
                self._leave(block, old)
                self._enter(block, new)
            self._fit_cap(new, 0)

    def resize(self, size_bytes: int) -> None:
        self.size_bytes = size_bytes
        for rule, account in self._accounts.items():
            account.cap_bytes = rule.cap_bytes(size_bytes) or 0
            self._fit_cap(account, 0)
        self._fit(0)

    def charge(self, overhead_bytes: int) -> None:
        """Count bookkeeping that is kept elsewhere against the budget; a negative amount gives it back."""
        self._excess_bytes += overhead_bytes
        self._fit(0)

    @property
    def charged_bytes(self) -> int:
        """The part of the budget that is taken."""
        return self.used_bytes + max(0, self._excess_bytes)

    def pool_totals(self) -> dict[str, dict[str, int]]:
        """The counters of the protected and the normal pool since the start."""
        accounts = self._all_accounts()
        return {
            pool: {
                counter: sum(getattr(each, counter) for each in accounts if (each.level > 0) == protected)
                for counter in ("bytes", "hits", "hit_bytes", "misses", "evictions")
            }
            for pool, protected in (("protected", True), ("normal", False))
        }

    def youngest_protected(self, count: int) -> list[Block]:
        """Up to `count` protected blocks, those that would be evicted last coming first."""
        ranks = (reversed(rank.order.queue) for rank in reversed(self._ranks[1:]))
        return list(islice(chain.from_iterable(ranks), count))

    def _all_accounts(self) -> list[Account]:
        return [self.normal, *self._accounts.values(), *self._closed.values()]

    def _enter(self, block: Block, account: Account) -> None:
        account.bytes += block.size_bytes
        account.order.add(block)
        if account.level:
            account.rank.bytes += block.size_bytes
        if account.own_order is not None:
            account.own_order.add(block)

    def _leave(self, block: Block, account: Account) -> None:
        account.bytes -= block.size_bytes
        account.order.remove(block)
        if account.level:
            account.rank.bytes -= block.size_bytes
        if account.own_order is not None:
            account.own_order.remove(block)

    def _fit_rule(self, account: Account, incoming_bytes: int) -> bool:
        """Whether a rule lets a block in, once room has been made under its cap."""
        if account.bypass or (account.keep and not self._fit_kept(account, incoming_bytes)):
            return False
        if account.own_order is not None:
            if incoming_bytes > account.cap_bytes:
                return False
            self._fit_cap(account, incoming_bytes)
        return True

    def _fit_cap(self, account: Account, incoming_bytes: int) -> None:
        while account.own_order is not None and account.bytes + incoming_bytes > account.cap_bytes:
            self._evict(account.own_order.victim())

    def _fit_kept(self, account: Account, incoming_bytes: int) -> bool:
        """Make room for a kept rule's block, unless that would cost a higher rank or a kept block of its own.

        Data that is read in shuffled passes gains nothing from replacement: the block that comes in has
        just been read, while the one that would go may still be wanted in this pass.
        """
        if account.own_order is not None and account.bytes + incoming_bytes > account.cap_bytes:
            return False
        while self.charged_bytes + incoming_bytes > self.size_bytes:
            lowest = next((rank for rank in self._ranks if rank.order.queue), None)
            if lowest is None or lowest.number > account.rank.number:
                return False
            if lowest is account.rank:
                if account.own_order is None or (victim := lowest.order.victim()).file.account.keep:
                    return False
            elif self._is_down_to_reserve(account.rank, lowest):
                return False
            else:
                victim = lowest.order.victim()
            self._evict(victim)
        return True

    def _is_down_to_reserve(self, kept: Rank, lowest: Rank) -> bool:
        """Whether the ranks below a kept rule's have nothing more to give.

        They are left a little. With nothing, each of their misses would push out a kept block, and the
        kept rule's next miss would take the room back: replacement by another route.
        """
        lower_bytes = self.used_bytes - self._bytes_from(kept)
        oldest = next(iter(lowest.order.queue))
        return lower_bytes <= max(self.size_bytes * _RESERVE_SHARE, oldest.size_bytes)

    def _bytes_from(self, lowest: Rank) -> int:
        """What is held at a rank and above it."""
        if not lowest.number:
            return self.used_bytes
        return sum(rank.bytes for rank in self._ranks if rank.number >= lowest.number)

    def _rank(self, number: int) -> Rank:
        rank = next((rank for rank in self._ranks if rank.number == number), None)
        if rank is None:
            rank = Rank(number, self._new_order())
            bisect.insort(self._ranks, rank, key=lambda rank: rank.number)
        return rank

    def _fit(self, incoming_bytes: int) -> bool:
        limit = self.size_bytes - incoming_bytes
        while self.used_bytes > limit or self.used_bytes + self._excess_bytes > limit:
            for rank in self._ranks:
                if rank.order.queue:
                    self._evict(rank.order.victim())
                    break
            else:
                return False
        return True

    def _evict(self, block: Block) -> None:
        block.file.account.evictions += 1
        self.discard(block)
        if self.on_evict is not None:
            self.on_evict(block)
