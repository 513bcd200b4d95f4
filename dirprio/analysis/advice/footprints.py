"""How much distinct data a trace reads, by directory and by process."""

import functools
import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from dirprio.analysis.traces.events import READ, Columns


@functools.lru_cache(1 << 16)
def directory_of(path: str) -> str:
    return os.path.dirname(os.path.normpath(path)) if path else ""


@dataclass
class Footprints:
    bytes: Counter[str] = field(default_factory=Counter)  # by directory, of the blocks that are first read
    all_bytes: int = 0  # with those that are first written
    all_blocks: int = 0
    read_bytes_by_process: dict[str, Counter[str]] = field(default_factory=dict)  # then by directory


def measure_footprints(batches: Iterable[Columns], block_bytes: int) -> Footprints:
    found, by_path = Footprints(), Counter[str]()
    seen: defaultdict[str, set[int]] = defaultdict(set)
    read_bytes: defaultdict[tuple[str, str], int] = defaultdict(int)
    for batch in batches:
        for op, file, offset, length, path, process, size in zip(
            *batch[:4], batch.paths, batch.processes, batch.file_sizes_bytes, strict=True
        ):
            end = offset + length if offset + length < size else size
            if end <= offset:
                continue
            if op == READ:
                read_bytes[process, path] += end - offset
            blocks, last = seen[file], (end - 1) // block_bytes
            old_count, is_last_new = len(blocks), last not in blocks
            blocks.update(range(offset // block_bytes, last + 1))
            if count := len(blocks) - old_count:
                new_bytes = count * block_bytes - is_last_new * max(0, (last + 1) * block_bytes - size)
                found.all_blocks += count
                found.all_bytes += new_bytes
                if op == READ:
                    by_path[path] += new_bytes
    for path, size_bytes in by_path.items():
        found.bytes[directory_of(path)] += size_bytes
    for (process, path), size_bytes in read_bytes.items():
        found.read_bytes_by_process.setdefault(process, Counter())[directory_of(path)] += size_bytes
    return found
