"""Bare block numbers: each line is a read of one whole block."""

import re
from collections.abc import Iterator

from dirprio.analysis.traces.events import BlockNumbers
from dirprio.analysis.traces.formats.fields import whole_number
from dirprio.analysis.traces.formats.parsing import is_comment, start_of_data
from dirprio.analysis.traces.lines import BadLine
from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.reading import ReadPass, Sample

_LINE = re.compile(r'\s*"?(\d+|0x[0-9a-f]+)(\.\d+)?(e[+-]?\d+)?"?[\s,;]*$', re.IGNORECASE)
_MAX_NUMBER = (1 << 64) - 1


def find_start(sample: Sample, options: TraceOptions) -> int | None:
    return start_of_data(sample, _LINE.match)


def read(reading: ReadPass) -> Iterator[BlockNumbers]:
    for first, lines in reading.chunks():
        try:
            numbers = BlockNumbers(map(int, filter(None, lines)))
            is_plain = min(numbers) >= 0 and max(numbers) <= _MAX_NUMBER
        except ValueError:
            is_plain = False
        if not is_plain:
            numbers = BlockNumbers(
                _parse(*each) for each in enumerate(lines, first) if not is_comment(each[1])
            )
        if numbers:
            yield numbers


def _parse(line_number: int, line: str) -> int:
    text = line.strip().strip(' \t,;"')
    try:
        if " " in text:  # two numbers, more likely than one in groups
            raise ValueError(f"{text[:40]!r} is not one block number")
        if (number := whole_number(text, "block number")) > _MAX_NUMBER:
            raise ValueError("the block number is over the limit of 2^64 - 1")
    except ValueError as error:
        raise BadLine(line_number, error) from None
    return number
