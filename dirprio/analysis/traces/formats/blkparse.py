"""blkparse's default output: `maj,min cpu seq time pid action RWBS sector + count [process]`.

A request appears once for each step of its life; only action Q (queued) is counted.
"""

import re
from collections.abc import Iterator

from dirprio.analysis.traces.events import FSYNC, READ, WRITE, Event
from dirprio.analysis.traces.formats.fields import real_number, whole_number
from dirprio.analysis.traces.formats.parsing import ReaderOptions, Sample, is_comment, parse_each
from dirprio.analysis.traces.lines import Chunk, numbered

_SECTOR_BYTES = 512  # the block layer's unit, whatever the device's
_LINE = re.compile(
    r"\s*(\d+,\d+)\s+\d+\s+\d+\s+(\d+[.,]\d+)\s+\d+\s+([a-z]{1,2})\s+(\S+)\s*(.*)", re.IGNORECASE
)
_QUEUED = re.compile(r"(?:(\d+)\s*\+\s*(\d+)\s*|\d+\s*(?:\([^)]*\)\s*)?)?(?:\[(.*)\])?\s*$")
_SUMMARY = re.compile(
    r"\s*(cpu\d+ \(|total \("
    r"|(pc )?(reads?|writes?) (queued|disp|req|compl|merges|depth)"
    r"|(allocation|dispatch|completion) wait|[^,]{0,32} \(\d+(, \.\.\.)?\)\s*$"  # by process, with -s
    r"|io unplugs|throughput \(|events \(|skips:|input file )",
    re.IGNORECASE,
)


def find_start(sample: Sample, options: ReaderOptions) -> int | None:
    if not any(_LINE.match(line) for _, line in sample):
        return None
    return next(number for number, line in sample if re.match(r"\s*\d+,\d+\s", line))


def read(chunks: Iterator[Chunk], options: ReaderOptions) -> Iterator[list[Event]]:
    def parse(line: str) -> Event | None:
        if not (match := _LINE.match(line)):
            if is_comment(line) or _SUMMARY.match(line):
                return None
            raise ValueError(f"{line.strip()[:60]!r} is neither an event nor a summary line of blkparse")
        device, time, action, flags, rest = match.groups()
        if action.upper() != "Q":
            return None
        if not (queued := _QUEUED.match(rest)):
            raise ValueError(f"{rest[:60]!r} is not `sector + count [process]`")
        sector, count, process = queued.groups("")
        flags, seconds = flags.upper(), real_number(time, "time")
        if count and ("R" in flags or "W" in flags):
            offset, length = whole_number(sector, "sector"), whole_number(count, "count")
            op = READ if "R" in flags else WRITE
            return Event(op, device, offset * _SECTOR_BYTES, length * _SECTOR_BYTES, seconds, process=process)
        if flags.startswith("F"):
            return Event(FSYNC, device, 0, 0, seconds, process=process)
        if not process and ("R" in flags or "W" in flags):
            raise ValueError("the request lacks its `sector + count`")
        options.note("discards and requests that carry no data are left out")
        return None

    return parse_each(numbered(chunks), parse)
