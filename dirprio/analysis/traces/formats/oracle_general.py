"""libCacheSim's oracleGeneral: binary records of `seconds, object, size, position of the next access`.

Each record is a read of one whole object, which becomes a file of that size.
"""

import itertools
import struct
from collections.abc import Iterator

from dirprio.analysis.traces.events import MAX_REQUEST_BYTES, READ, Columns, Event
from dirprio.analysis.traces.reading import ReadPass
from dirprio.errors import DirprioError

_RECORD = struct.Struct("<IQIq")
_NEVER_AGAIN = (-1, (1 << 63) - 1)
_MAX_POSITION = 1 << 35  # below what any two characters of UTF-32 text would spell


def matches(head: bytes) -> bool:
    """The format has no magic number, but few other files keep two of its fields in range for long."""
    records = list(_RECORD.iter_unpack(head[: len(head) - len(head) % _RECORD.size]))
    steps_back = sum(after[0] < before[0] for before, after in itertools.pairwise(records))
    return (
        any(size for _, _, size, _ in records)
        and all(later in _NEVER_AGAIN or 0 <= later < _MAX_POSITION for *_, later in records)
        and steps_back * 10 <= len(records)
    )


def read(reading: ReadPass) -> Iterator[Columns]:
    count = 0
    for records in _whole_records(reading):
        events = []
        for seconds, name, size, _ in _RECORD.iter_unpack(records):
            count += 1
            if size > MAX_REQUEST_BYTES:
                raise DirprioError(f"record {count}: an object of {size} bytes is over the limit of 1 GiB")
            if size:
                events.append(Event(READ, str(name), 0, size, seconds, "", "", 0.0, 0, size))
            else:
                reading.left_out["objects of size 0"] += 1
        if events:
            yield Columns.of(events)


def _whole_records(reading: ReadPass) -> Iterator[bytes]:
    rest, is_cut = b"", False
    try:
        for piece in reading.pieces():
            data = rest + piece
            end = len(data) - len(data) % _RECORD.size
            rest = data[end:]
            yield data[:end]
    except EOFError:
        is_cut = True
    if rest or is_cut:
        reading.note("the file is cut short; it was read up to its last whole record")
