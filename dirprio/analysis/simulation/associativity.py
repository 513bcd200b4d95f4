"""Where in a simulated cache a block may lie: anywhere, as in a mount, or in just one set."""

import zlib
from collections.abc import Callable
from functools import partial

from dirprio.analysis.traces.events import UNBOUNDED_BYTES
from dirprio.cache.pools import Block, BlockCache, CachedFile
from dirprio.cache.replay import get_all, put_all
from dirprio.cache.rules import Rule


class TracedFile(CachedFile):
    """A file or device of the trace. It is also the `data` of each of its blocks."""

    __slots__ = ("bypassing_processes", "key", "path", "rule", "size_bytes", "version")

    def __init__(self, cache: BlockCache, key: str) -> None:
        super().__init__(cache.normal)
        self.key = key
        self.path = ""
        self.rule: Rule | None = None
        self.bypassing_processes: tuple[bytes, ...] = ()
        self.size_bytes = UNBOUNDED_BYTES
        self.version = 0  # rises with each change of its contents

    def lasting_id(self) -> str:
        return self.key


class FullyAssociative:
    """Any block may take any place, as in a mount."""

    def __init__(self, cache: BlockCache) -> None:
        self.get: Callable[[TracedFile, int], Block | None] = cache.get
        self.get_all: Callable[[TracedFile, range], list[int]] = partial(get_all, cache)
        self.put_all: Callable[[TracedFile, list[int], int, TracedFile], None] = partial(put_all, cache)
        self.put: Callable[[TracedFile, int, int, TracedFile], Block | None] = cache.put
        self.discard_file: Callable[[TracedFile, int], None] = cache.discard_file
        self.assign: Callable[[TracedFile, Rule | None], None] = cache.assign

    def peek(self, file: TracedFile, index: int) -> Block | None:
        """Look without making a reference."""
        return file.blocks.get(index) if file.blocks else None


class SetAssociative:
    """A small cache for each set. Consecutive blocks of a file map to consecutive sets."""

    def __init__(self, set_count: int, new_set: Callable[[], BlockCache]) -> None:
        self._set_count = set_count
        self._new_set = new_set
        self._sets: dict[int, BlockCache] = {}
        self._files_by_set: dict[TracedFile, dict[int, CachedFile]] = {}  # what each file has in each set

    def get(self, file: TracedFile, index: int) -> Block | None:
        cache, part = self._locate(file, index)
        return cache.get(part, index)

    def peek(self, file: TracedFile, index: int) -> Block | None:
        return (self._locate(file, index)[1].blocks or {}).get(index)

    def put(self, file: TracedFile, index: int, size_bytes: int, data: TracedFile) -> Block | None:
        cache, part = self._locate(file, index)
        return cache.put(part, index, size_bytes, data)

    def get_all(self, file: TracedFile, indexes: range) -> list[int]:
        return [index for index in indexes if self.get(file, index) is None]

    def put_all(self, file: TracedFile, indexes: list[int], size_bytes: int, data: TracedFile) -> None:
        for index in indexes:
            self.put(file, index, size_bytes, data)

    def discard_file(self, file: TracedFile, first_index: int) -> None:
        for number, part in self._files_by_set.get(file, {}).items():
            self._sets[number].discard_file(part, first_index)

    def assign(self, file: TracedFile, rule: Rule | None) -> None:
        for number, part in self._files_by_set.get(file, {}).items():
            self._sets[number].assign(part, rule)

    def _locate(self, file: TracedFile, index: int) -> tuple[BlockCache, CachedFile]:
        number = (base_address(file.key) + index) % self._set_count
        if (cache := self._sets.get(number)) is None:
            cache = self._sets[number] = self._new_set()
        by_set = self._files_by_set.setdefault(file, {})
        if (part := by_set.get(number)) is None:
            part = by_set[number] = CachedFile(cache.account(file.rule))
        return cache, part


def base_address(key: str) -> int:
    """A number that stands for where a file begins, which no trace tells. The same in every process."""
    return zlib.crc32(key.encode(errors="surrogatepass"))
