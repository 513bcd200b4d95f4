"""A simulated disk tier: it keeps what is read from the source, and forgets what is written over."""

from dirprio.analysis.simulation.associativity import TracedFile
from dirprio.analysis.simulation.design import Design
from dirprio.analysis.simulation.device_counters import DeviceCounters
from dirprio.cache.pools import BlockCache, CachedFile


class DiskTier:
    def __init__(self, design: Design) -> None:
        self.counters = DeviceCounters()
        self.hits = self.misses = 0
        self._block_size_bytes = design.block_size_bytes
        self._cache = BlockCache(
            design.disk_size_bytes, "lru" if design.policy == "optimal" else design.policy
        )
        self._files: dict[TracedFile, CachedFile] = {}

    def read(self, file: TracedFile, index: int) -> bool:
        block = self._cache.get(self._owner(file), index)
        if block is None:
            self.misses += 1
            return False
        self.hits += 1
        self.counters.transfer(False, file.key, file.path, index * self._block_size_bytes, block.size_bytes)
        return True

    def keep(self, file: TracedFile, index: int, size_bytes: int) -> None:
        if self._cache.put(self._owner(file), index, size_bytes):
            self.counters.transfer(True, file.key, file.path, index * self._block_size_bytes, size_bytes)

    def forget(self, file: TracedFile, indexes: range) -> None:
        owner = self._owner(file)
        for index in indexes:
            if owner.blocks and index in owner.blocks:
                self._cache.discard(owner.blocks[index])

    def discard_file(self, file: TracedFile, first_index: int) -> None:
        self._cache.discard_file(self._owner(file), first_index)

    def _owner(self, file: TracedFile) -> CachedFile:
        if (owner := self._files.get(file)) is None:
            owner = self._files[file] = CachedFile(self._cache.normal)
        self._cache.assign(owner, file.rule)
        return owner
