"""The traces of Megiddo and Modha's ARC paper: `first count ignored serial`, in 512-byte blocks."""

import re
from collections.abc import Iterator

from dirprio.analysis.traces.events import READ, Event
from dirprio.analysis.traces.formats.fields import whole_number
from dirprio.analysis.traces.formats.parsing import (
    ReaderOptions,
    Sample,
    is_comment,
    parse_each,
    start_of_data,
)
from dirprio.analysis.traces.lines import Chunk, numbered

_LINE = re.compile(r"\s*\d+([\s,;]+\d+){3}[\s,;]*$")


def find_start(sample: Sample, options: ReaderOptions) -> int | None:
    return start_of_data(sample, _LINE.match)


def read(chunks: Iterator[Chunk], options: ReaderOptions) -> Iterator[list[Event]]:
    def parse(line: str) -> Event | None:
        if is_comment(line):
            return None
        cells = line.replace(",", " ").replace(";", " ").split()
        if len(cells) != 4:
            raise ValueError(f"{line[:60]!r} is not `first count ignored serial`")
        first, count = whole_number(cells[0], "first block"), whole_number(cells[1], "count")
        return Event(READ, "", first * options.sector_bytes, count * options.sector_bytes)

    return parse_each(numbered(chunks), parse)
