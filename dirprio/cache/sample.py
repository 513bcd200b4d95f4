"""The latest uses of a sample of a cache's blocks, and trials of rules on them.

One block in `stride` is sampled, always the same ones. Their uses, replayed through a cache that is `stride`
times smaller, hit and miss as the whole would (Waldspurger et al., "Cache Modeling and Optimization using
Miniature Simulations", USENIX ATC 2017).
"""

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from dirprio.cache.candidates import Candidate, RuleSet
from dirprio.cache.pools import BlockCache, CachedFile
from dirprio.cache.rules import Rule

WINDOW_USES = 8192
_REPEAT_DISTANCE = 4  # a hit so few uses after the last is counted with it: small reads come in runs
_MAX_REPEATS = 3  # no policy counts further


@dataclass(slots=True)
class Use:
    """A read or a write of a sampled block."""

    key: int  # names the block; it is sampled at every stride that divides this
    directory: str
    size_bytes: int
    missed: bool  # a read that the real cache missed
    is_write: bool = False
    repeats: int = 0  # hits that followed at once
    gap: int = 0  # how many uses ago the block was last used; 0 if the window does not show that


class Plan(NamedTuple):
    """Directories to protect, and at most one that keeps what room they leave."""

    protected: RuleSet = RuleSet()
    kept: Candidate | None = None

    def members(self) -> list[Candidate]:
        return sorted(self.protected) + ([self.kept] if self.kept else [])

    def rules(self) -> set[tuple[Candidate, bool]]:
        """Each member, and whether it is kept."""
        return {(member, member == self.kept) for member in self.members()}

    def without(self, member: Candidate) -> "Plan":
        return Plan(self.protected - {member}, None if self.kept == member else self.kept)

    def member_for(self, directory: str) -> Candidate | None:
        """As in a priority table, the nearest wins."""
        covering = (member for member in self.members() if member.covers(directory))
        return max(covering, key=lambda member: len(member.path), default=None)


class Window:
    """The last WINDOW_USES uses. `clock` counts all that it has ever taken in."""

    def __init__(self) -> None:
        self.clock = 0
        self._uses: deque[Use] = deque()
        self._last_used: dict[int, int] = {}  # for each block in the window, the clock at its last use

    def __len__(self) -> int:
        return len(self._uses)

    def add(self, use: Use) -> bool:
        """False if it was counted as a repeat of an earlier use."""
        uses, now = self._uses, self.clock + 1
        use.gap = gap = now - self._last_used.get(use.key, now)
        if 0 < gap <= _REPEAT_DISTANCE and not use.missed and uses[-gap].is_write == use.is_write:
            uses[-gap].repeats = min(uses[-gap].repeats + 1, _MAX_REPEATS)
            return False
        uses.append(use)
        self.clock = self._last_used[use.key] = now
        if len(uses) > WINDOW_USES and self._last_used[key := uses.popleft().key] == now - WINDOW_USES:
            del self._last_used[key]
        return True

    def latest(self, count: int) -> list[Use]:
        return list(islice(self._uses, max(0, len(self._uses) - count), None))


def footprints(uses: Iterable[Use]) -> Counter[str]:
    """The bytes of the distinct blocks that are used in each directory."""
    sizes = Counter[str]()
    for use in {use.key: use for use in uses}.values():
        sizes[use.directory] += use.size_bytes
    return sizes


def missed_reads(uses: Sequence[Use], plan: Plan, size_bytes: int, policy: str) -> set[int]:
    """Replay uses through an empty cache with a plan's rules. Gives the positions of reads that miss."""
    cache = BlockCache(size_bytes, policy)
    owners = {None: CachedFile(cache.normal)} | {
        member: CachedFile(cache.account(Rule(b"", keep=member == plan.kept, reason="on trial")))
        for member in plan.members()
    }
    owner_of = {name: owners[plan.member_for(name)] for name in {use.directory for use in uses}}
    counts_hits = policy not in ("lru", "fifo")
    get, put = cache.get, cache.put
    missed = set()
    for position, use in enumerate(uses):
        owner = owner_of[use.directory]
        if use.is_write:
            put(owner, use.key, use.size_bytes)
            continue
        if get(owner, use.key) is None:
            missed.add(position)
            put(owner, use.key, use.size_bytes)
        for _ in range(use.repeats if counts_hits else 0):
            get(owner, use.key)
    return missed
