"""The traces of Megiddo and Modha's ARC paper: `first count ignored serial`, in 512-byte blocks."""

import re
from collections.abc import Iterator

from dirprio.analysis.traces.events import READ, Event
from dirprio.analysis.traces.formats.fields import whole_number
from dirprio.analysis.traces.formats.parsing import Reading, Sample, is_remark, parse_each, start_of_data
from dirprio.analysis.traces.lines import Page, numbered

_LINE = re.compile(r"\s*\d+([\s,;]+\d+){3}[\s,;]*$")


def find_start(sample: Sample, reading: Reading) -> int | None:
    return start_of_data(sample, _LINE.match)


def read(pages: Iterator[Page], reading: Reading) -> Iterator[list[Event]]:
    def parse(line: str) -> Event | None:
        if is_remark(line):
            return None
        cells = line.replace(",", " ").replace(";", " ").split()
        if len(cells) != 4:
            raise ValueError(f"{line[:60]!r} is not `first count ignored serial`")
        first, count = whole_number(cells[0], "first block"), whole_number(cells[1], "count")
        return Event(READ, "", first * reading.sector_bytes, count * reading.sector_bytes)

    return parse_each(numbered(pages), parse)
