"""A sample of a long trace that is small enough to simulate dozens of times, and stands for all of it.

First in space: every file keeps one block in so many, and the cache shrinks alike. That changes hit ratios
little, as long as the small cache still holds some hundreds of blocks (Waldspurger et al., "Cache Modeling
and Optimization using Miniature Simulations", 2017).

Then, if that is not enough, in time: windows several times as long as the cache is large are drawn from the
whole trace, most densely where its misses cost most, and weighted to make up for the rest.
"""

import math
from collections import Counter
from collections.abc import Iterator

from dirprio.analysis.advice.footprints import Footprints, directory_of
from dirprio.analysis.advice.spool import Spool
from dirprio.analysis.advice.trials import Outcome, Workload
from dirprio.analysis.simulation.associativity import base_address
from dirprio.analysis.simulation.design import Design
from dirprio.analysis.traces.events import READ, UNBOUNDED_BYTES, WRITE, Columns, Event

SAMPLE_WORK = 30_000  # in misses, as in `Outcome.work_by_batch`
_MIN_CACHE_BLOCKS = 256
_WINDOW_CACHES = 8
_MIN_WINDOWS = 8
_EVEN_SHARE = 0.2  # of the windows, which are drawn whatever they cost: a rule can do harm where none is now


def sample(spool: Spool, design: Design, without_rules: Outcome, footprints: Footprints) -> Workload | None:
    """None if the trace is short enough as it is."""
    work = sum(without_rules.work_by_batch)
    if work <= SAMPLE_WORK * 1.5 or not footprints.all_bytes:
        return None
    cache_blocks = footprints.all_blocks * min(1, design.size_bytes / footprints.all_bytes)
    factor = max(1, min(math.ceil(work / SAMPLE_WORK) | 1, int(cache_blocks // _MIN_CACHE_BLOCKS)))
    factor -= not factor % 2  # an even one would fall in step with requests of 2^n blocks
    window_work = min(_WINDOW_CACHES * cache_blocks, SAMPLE_WORK * factor / _MIN_WINDOWS)
    shrinker = _Shrinker(factor, design.block_size_bytes)
    events, weights = [], []
    for number, weight in _chosen_segments(without_rules, window_work, SAMPLE_WORK * factor):
        for event, share_kept in shrinker.shrink(spool[number]):
            events.append(event)
            weights.append((weight * factor * share_kept, weight * factor))
    return Workload([Columns.of(events)] if events else [], factor, weights)


def _chosen_segments(outcome: Outcome, window_work: float, budget: float) -> Iterator[tuple[int, float]]:
    """(number, weight), by systematic sampling of windows with probability in proportion to importance."""
    work = sum(outcome.work_by_batch)
    due = 0.5
    for window in _windows(outcome.work_by_batch, window_work):
        own_work = sum(outcome.work_by_batch[window.start : window.stop])
        seconds = sum(outcome.seconds_by_batch[window.start : window.stop])
        importance = _EVEN_SHARE * own_work / work + (1 - _EVEN_SHARE) * seconds / (outcome.seconds or 1)
        probability = 1.0 if work <= budget * 1.5 else min(1.0, importance * budget / own_work)
        if (due := due + probability) >= 1:
            due -= 1
            yield from ((number, 1 / probability) for number in window)


def _windows(work_by_segment: list[float], window_work: float) -> Iterator[range]:
    start, work = 0, 0.0
    for end, each in enumerate(work_by_segment, 1):
        if (work := work + each) >= window_work or end == len(work_by_segment):
            yield range(start, end)
            start, work = end, 0.0


class _Shrinker:
    """Keeps every `factor`-th block of each directory, counting on from file to file, and closes the gaps."""

    def __init__(self, factor: int, block_bytes: int) -> None:
        self._factor, self._block_bytes = factor, block_bytes
        self._blocks_by_directory = Counter[str]()
        self._starts: dict[str, int] = {}  # where each file begins within a stride of `factor` blocks

    def shrink(self, batch: Columns) -> Iterator[tuple[Event, float]]:
        """The events that are left, each with the share of its bytes that is."""
        block, stride, starts = self._block_bytes, self._factor * self._block_bytes, self._starts
        for op, file, offset, length, path, process, size in zip(
            *batch[:4], batch.paths, batch.processes, batch.file_sizes_bytes, strict=True
        ):
            if (start := starts.get(file)) is None:
                start = starts[file] = self._place(path, size)
            end = offset + length if offset + length < size else size
            is_transfer = op in (READ, WRITE)
            within = (start + offset) % stride
            if is_transfer and (end <= offset or (within >= block and within + end - offset <= stride)):
                continue
            new_offset, new_end, new_size = (self._kept_before(start, at) for at in (offset, end, size))
            new_size = size if size == UNBOUNDED_BYTES else new_size
            event = Event(op, file, new_offset, new_end - new_offset, None, path, process, 0.0, 0, new_size)
            yield event, event.length / (end - offset) if is_transfer else 1.0

    def _place(self, path: str, size_bytes: int) -> int:
        directory = directory_of(path)
        before = self._blocks_by_directory[directory]
        self._blocks_by_directory[directory] += (
            1 if size_bytes == UNBOUNDED_BYTES else -(-size_bytes // self._block_bytes)
        )
        # Without the directory's own phase, each would keep its first block, and small ones would swell.
        return (before + base_address(directory)) % self._factor * self._block_bytes

    def _kept_before(self, start: int, offset: int) -> int:
        strides, within = divmod(start + offset, self._factor * self._block_bytes)
        return (strides - bool(start)) * self._block_bytes + min(within, self._block_bytes)
