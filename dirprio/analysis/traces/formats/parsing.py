"""What the readers share: finding the first line of data, and turning lines or rows into batches."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from dirprio.analysis.traces.events import MAX_OFFSET_BYTES, MAX_REQUEST_BYTES, Columns, Event
from dirprio.analysis.traces.lines import BadLine
from dirprio.analysis.traces.reading import Sample

BATCH_EVENTS = 4096
# The start of a number, or what a spreadsheet leaves in place of one that it could not compute.
_NUMERIC = re.compile(r"""[\s"'+-]*(\d|(nan|inf|#?n/a|#[a-z/0]+[!?])(\W|$))""", re.IGNORECASE)

Record = TypeVar("Record")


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


def split_columns(lines: list[str], delimiter: str) -> list[list[str]]:
    """The columns of lines with no quotes, at speed. Raises ValueError unless all are equally wide."""
    step = lines[0].count(delimiter) + 2
    cells = f"{delimiter}\n{delimiter}".join(lines).split(delimiter)  # a "\n" cell marks each line's end
    if len(cells) != step * len(lines) - 1 or cells[step - 1 :: step].count("\n") != len(lines) - 1:
        raise ValueError("the lines differ in width")
    return [cells[column::step] for column in range(step - 1)]


def parse_each(
    records: Iterable[tuple[int, Record]], parse: Callable[[Record], Event | None]
) -> Iterator[Columns]:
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
        if len(batch) == BATCH_EVENTS:
            yield Columns.of(batch)
            batch = []
    if batch:
        yield Columns.of(batch)
