"""What every trace format is read into."""

from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import NamedTuple

READ, WRITE, TRUNCATE, FSYNC, DELETE = OPERATIONS = ("read", "write", "truncate", "fsync", "delete")

MAX_REQUEST_BYTES = 1 << 30
MAX_OFFSET_BYTES = 1 << 80
UNBOUNDED_BYTES = 1 << 100  # the size of a device, or of a file whose size the trace does not give


class Event(NamedTuple):
    op: str
    file: str  # tells files or devices apart, and outlasts a rename
    offset: int
    length: int
    time_seconds: float | None = None  # from any origin
    path: str = ""  # empty for a device
    process: str = ""
    source_seconds: float = 0.0  # what the source took for it; 0 if it was not asked or not timed
    source_bytes: int = 0
    file_size_bytes: int = UNBOUNDED_BYTES  # once the operation is done


class Columns(NamedTuple):
    """One or more events, with a sequence for each field of `Event`.

    A whole column is converted or summed by one call of a built-in, several times as fast as a loop.
    """

    ops: Sequence[str]
    files: Sequence[str]
    offsets: Sequence[int]
    lengths: Sequence[int]
    times_seconds: Sequence[float | None]
    paths: Sequence[str]
    processes: Sequence[str]
    source_seconds: Sequence[float]
    source_bytes: Sequence[int]
    file_sizes_bytes: Sequence[int]

    @classmethod
    def of(cls, events: Iterable[Event]) -> "Columns":
        return cls(*zip(*events, strict=True))

    def events(self) -> list[Event]:
        return list(map(tuple.__new__, repeat(Event), zip(*self, strict=True)))

    def is_within_limits(self) -> bool:
        return max(self.lengths) <= MAX_REQUEST_BYTES and max(self.offsets) <= MAX_OFFSET_BYTES


class BlockNumbers(list[int]):
    """Reads of one whole block each. They stay bare numbers because that is faster still."""


Batch = Columns | BlockNumbers


def as_events(batch: Batch, block_size_bytes: int) -> list[Event]:
    if isinstance(batch, BlockNumbers):
        return [Event(READ, "", number * block_size_bytes, block_size_bytes) for number in batch]
    return batch.events()


def as_columns(batch: Batch, block_size_bytes: int) -> Columns:
    return Columns.of(as_events(batch, block_size_bytes)) if isinstance(batch, BlockNumbers) else batch


def is_constant(column: Sequence[object]) -> bool:
    return column[0] == column[-1] and column.count(column[0]) == len(column)


def transferred_bytes(event: Event) -> int:
    """The length of a request, less any part of it beyond the end of the file."""
    if event.offset + event.length <= event.file_size_bytes:
        return event.length
    return max(0, event.file_size_bytes - event.offset)
