"""What every trace format is read into."""

from typing import NamedTuple

READ, WRITE, TRUNCATE, FSYNC, DELETE = OPERATIONS = ("read", "write", "truncate", "fsync", "delete")

FORMAT_NAMES = ("dirprio", "blocks", "arc", "msr", "spc", "blkparse", "fio", "csv")
COLUMN_ROLES = ("time", "op", "path", "device", "offset", "sector", "block", "length", "process", "latency")

MAX_REQUEST_BYTES = 1 << 30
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


class BlockNumbers(list[int]):
    """Reads of one whole block each. They stay bare numbers because that is several times as fast."""


Batch = list[Event] | BlockNumbers


def as_events(batch: Batch, block_size_bytes: int) -> list[Event]:
    if isinstance(batch, BlockNumbers):
        return [Event(READ, "", number * block_size_bytes, block_size_bytes) for number in batch]
    return batch


def transferred_bytes(event: Event) -> int:
    """The length of a request, less any part of it beyond the end of the file."""
    if event.offset + event.length <= event.file_size_bytes:
        return event.length
    return max(0, event.file_size_bytes - event.offset)
