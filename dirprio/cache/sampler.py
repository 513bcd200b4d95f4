"""The choice of the blocks that automatic rules are tried on. This runs in every read, so it does little."""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

File = TypeVar("File")

SAMPLED_BLOCKS = 128  # of a full cache; the stride changes when they are under half or over thrice as many
_MAX_PENDING = 4096
_MAX_REPEATS = 3  # no policy counts further
_BATCH_USES, _BATCH_MISSES = 512, 32


class Sampler(Generic[File]):
    """Takes every `stride`th block of each file, beginning at a place that the file's id decides.

    Any thread may call `note`, with no lock: a race can only lose or repeat a use in the sample.
    `on_batch` is called when `pending` is worth taking.
    """

    def __init__(self, block_size_bytes: int, cache_size_bytes: int, on_batch: Callable[[], None]) -> None:
        # Each is a block's key, file and index, whether it missed, and whether it was written.
        self.pending: deque[tuple[int, File, int, bool, bool]] = deque(maxlen=_MAX_PENDING)
        self.stride = _stride_for(cache_size_bytes // block_size_bytes)
        self.wants_hits = True  # callers need not note hits while it is False; a miss sets it again
        self._block_size_bytes = block_size_bytes
        self._on_batch = on_batch
        self._last_key = self._repeats = self._misses = 0

    def note(self, file: File, file_id: int, offset: int, length: int, missed: bool, is_write: bool) -> None:
        base, step, stride = hash((file_id,)), self._block_size_bytes, self.stride
        index = offset // step
        index += -(base + index) % stride
        while index * step < offset + length:
            key = base + index
            self._repeats = self._repeats + 1 if key == self._last_key and not missed else 0
            self._last_key = key
            if self._repeats <= _MAX_REPEATS:
                self.pending.append((key, file, index, missed, is_write))
                if missed:
                    self._misses += 1
                    self.wants_hits = True
                if self._misses >= _BATCH_MISSES or len(self.pending) == _BATCH_USES:
                    self._misses = 0
                    self._on_batch()
            index += stride

    def fit(self, held_blocks: int, is_full: bool) -> bool:
        """Suit the stride to the blocks that the cache holds. Returns whether it changed."""
        sampled = held_blocks / self.stride
        if sampled > 3 * SAMPLED_BLOCKS or (is_full and sampled < SAMPLED_BLOCKS / 2 and self.stride > 1):
            self.stride = _stride_for(held_blocks)
            return True
        return False


def _stride_for(blocks: int) -> int:
    """A power of two, so that a larger stride's sample lies within a smaller one's."""
    return 1 << max(0, (blocks // SAMPLED_BLOCKS).bit_length() - 1)
