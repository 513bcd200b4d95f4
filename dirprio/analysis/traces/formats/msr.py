"""MSR Cambridge: `Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime`, times in 100 ns ticks."""

from collections.abc import Iterator

from dirprio.analysis.traces.events import Event
from dirprio.analysis.traces.formats.fields import operation, real_number, whole_number
from dirprio.analysis.traces.formats.parsing import (
    ReaderOptions,
    Sample,
    is_comment,
    parse_each,
    rows,
    split_row,
    start_of_data,
)
from dirprio.analysis.traces.lines import Chunk

_HEADER = ["timestamp", "hostname", "disknumber", "type", "offset", "size", "responsetime"]
_TICK_SECONDS = 1e-7


def find_start(sample: Sample, options: ReaderOptions) -> int | None:
    header = next((number for number, line in sample if _is_header(split_row(line)[1])), None)
    if header is not None and all(number >= header or not _is_data(line) for number, line in sample):
        return header
    return start_of_data(sample, _is_data)


def read(chunks: Iterator[Chunk], options: ReaderOptions) -> Iterator[list[Event]]:
    return parse_each(rows(chunks), _parse)


def _is_header(row: list[str]) -> bool:
    return ["".join(filter(str.isalpha, cell)).lower() for cell in row[:7]] == _HEADER


def _is_data(line: str) -> bool:
    row = split_row(line)[1]
    return len(row) >= 7 and row[3].strip().lower() in ("read", "write")


def _parse(row: list[str]) -> Event | None:
    if not row[0].isdecimal() and (_is_header(row) or (row[0].strip() and is_comment(row[0]))):
        return None
    if len(row) < 7 or "".join(row[7:]).strip():
        raise ValueError(f"an MSR trace has 7 fields, and this line has {len(row)}")
    length = whole_number(row[5], "size")
    return Event(
        operation(row[3]),
        f"{row[1].strip().lower()}:{whole_number(row[2], 'disk number')}",
        whole_number(row[4], "offset"),
        length,
        real_number(row[0], "timestamp") * _TICK_SECONDS,
        source_seconds=whole_number(row[6], "response time") * _TICK_SECONDS,
        source_bytes=length,
    )
