"""The Storage Performance Council's format (UMass traces): `ASU,LBA,Size,Opcode,Timestamp[,more]`."""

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


def find_start(sample: Sample, options: ReaderOptions) -> int | None:
    """A file with a header is found earlier, and read the same, as CSV."""
    return start_of_data(sample, _is_data)


def read(chunks: Iterator[Chunk], options: ReaderOptions) -> Iterator[list[Event]]:
    def parse(row: list[str]) -> Event | None:
        if not row[0].isdecimal() and row[0].strip() and is_comment(row[0]):
            return None
        if len(row) < 5:
            raise ValueError(f"an SPC trace has at least 5 fields, and this line has {len(row)}")
        return Event(
            operation(row[3]),
            str(whole_number(row[0], "ASU")),
            whole_number(row[1], "LBA") * options.sector_bytes,
            whole_number(row[2], "size"),
            real_number(row[4], "timestamp"),
        )

    return parse_each(rows(chunks), parse)


def _is_data(line: str) -> bool:
    row = split_row(line)[1]
    return len(row) >= 5 and row[3].strip().lower() in ("r", "w")
