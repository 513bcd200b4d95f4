"""The traces of Megiddo and Modha's ARC paper: `first count ignored serial`, in 512-byte blocks."""

import itertools
import re
from collections.abc import Iterator

from dirprio.analysis.traces.events import READ, Columns, Event
from dirprio.analysis.traces.formats.fields import whole_number
from dirprio.analysis.traces.formats.parsing import is_comment, parse_each, start_of_data
from dirprio.analysis.traces.lines import numbered
from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.reading import ReadPass, Sample
from dirprio.errors import DirprioError

_LINE = re.compile(r'\s*"?\d{1,25}("?[\s,;]+"?\d{1,25}){3}"?[\s,;]*$')
_CURE = "give --format arc if it is, or else the columns by number, as in --column block=2"


def find_start(sample: Sample, options: TraceOptions) -> int | None:
    return start_of_data(sample, _LINE.match)


def read(reading: ReadPass) -> Iterator[Columns]:
    sector_bytes = reading.options.sector_bytes
    if not reading.options.format:
        _check_plausible(reading)

    def parse(line: str) -> Event | None:
        if is_comment(line):
            return None
        cells = line.replace(",", " ").replace(";", " ").replace('"', "").split()
        if len(cells) != 4:
            raise ValueError(f"{line[:60]!r} is not `first count ignored serial`")
        first, count = whole_number(cells[0], "first block"), whole_number(cells[1], "count")
        return Event(READ, "", first * sector_bytes, count * sector_bytes)

    return parse_each(numbered(reading.chunks()), parse)


def _check_plausible(reading: ReadPass) -> None:
    """Many traces have four numbers a line. In ARC's the third is 0, and the fourth counts the lines."""
    rows = [[int(n) for n in re.findall(r"\d+", line)] for _, line in reading.sample if _LINE.match(line)]
    steps = {after[3] - before[3] for before, after in itertools.pairwise(rows)}
    is_third_zero = not any(row[2] for row in rows)
    is_numbered = steps <= {1} and rows[0][3] <= 1
    if not all(row[1] for row in rows) or not (is_numbered or (is_third_zero and min(steps, default=0) >= 0)):
        raise DirprioError(f"four numbers a line, but not like ARC's `first count 0 serial`; {_CURE}")
    if not (is_third_zero and steps <= {0, 1}):
        reading.note(f"assumed to be ARC's `first count ignored serial`, though not typical of it; {_CURE}")
