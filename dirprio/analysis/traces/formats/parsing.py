"""What the readers share: finding the first line of data, and turning lines or rows into batches."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from dirprio.analysis.traces.events import MAX_REQUEST_BYTES, Event
from dirprio.analysis.traces.lines import BadLine, Chunk

DELIMITERS = ",;\t|"
MAX_OFFSET_BYTES = 1 << 80
_BATCH_EVENTS = 4096
_NUMERIC = re.compile(
    r"""[\s"'+-]*(\d|(nan|inf|#?n/a|#[a-z/0]+[!?])(\W|$))""", re.IGNORECASE
)  # or a failed one
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?")

Sample = list[tuple[int, str]]  # the first lines that are not blank, with their numbers
Record = TypeVar("Record")


@dataclass(frozen=True)
class ReaderOptions:
    """What a reader needs to know beside the lines."""

    columns: dict[str, str]
    sector_bytes: int
    block_size_bytes: int
    note: Callable[[str], None]


def first_match(sample: Sample, pattern: re.Pattern[str]) -> int | None:
    return next((number for number, line in sample if pattern.match(line)), None)


def start_of_data(sample: Sample, is_data: Callable[[str], object]) -> int | None:
    """Where a format with no header begins, if its first line or most of its lines are of that format.

    Lines above are a title, unless they begin like a number: those are data, and perhaps bad.
    """
    body = list(itertools.dropwhile(lambda each: not (_NUMERIC.match(each[1]) or is_data(each[1])), sample))
    fits = [bool(is_data(line)) for _, line in body if not is_comment(line)]
    return body[0][0] if fits and (fits[0] or sum(fits) * 2 >= len(fits)) else None


def is_comment(line: str) -> bool:
    """Whether a line of a format that begins with a number is blank, a comment or a `*` separator."""
    text = line.strip().strip(' \t,;"')
    return text in ("", "*") or (text[0] == "#" and not _NUMERIC.match(text))


def split_row(line: str) -> tuple[str, list[str]]:
    """The delimiter that yields the most cells, and those cells."""
    splits = [(each, next(csv.reader([line], delimiter=each, skipinitialspace=True))) for each in DELIMITERS]
    return max(splits, key=lambda split: len(split[1]))


def rows(chunks: Iterator[Chunk]) -> Iterator[tuple[int, list[str]]]:
    """The rows of a table that are not blank, with their line numbers. The first sets the delimiter."""
    first, lines = next((chunk for chunk in chunks if chunk[1]), (1, [""]))
    text = (line + "\n" for _, chunk in itertools.chain([(first, lines)], chunks) for line in chunk)
    delimiter = split_row(lines[0])[0]
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for row in reader:
            if joined := "".join(row).strip():
                if delimiter == "," and "," in joined:  # in such a file it is no decimal comma
                    row = [cell.replace(",", "") if _THOUSANDS.fullmatch(cell) else cell for cell in row]
                yield number, row
            number = first + reader.line_num
    except csv.Error as error:
        raise BadLine(number, f"{error}; is a quote left open?") from None


def parse_each(
    records: Iterable[tuple[int, Record]], parse: Callable[[Record], Event | None]
) -> Iterator[list[Event]]:
    """`parse` returns None for what is no request, and raises ValueError for what is wrong."""
    batch: list[Event] = []
    for number, record in records:
        try:
            event = parse(record)
        except ValueError as error:
            raise BadLine(number, error) from None
        if event is None:
            continue
        if event.length > MAX_REQUEST_BYTES:
            raise BadLine(number, f"a request of {event.length} bytes is over the limit of 1 GiB")
        if event.offset > MAX_OFFSET_BYTES:
            raise BadLine(number, "the offset is over the limit of 2^80 bytes")
        batch.append(event)
        if len(batch) == _BATCH_EVENTS:
            yield batch
            batch = []
    if batch:
        yield batch
