"""The list of readers, and telling from a file's first bytes and lines which of them is the right one."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Protocol

from dirprio.analysis.traces.events import Batch
from dirprio.analysis.traces.formats import arc, blkparse, blocks, fio, native, oracle_general, unsupported
from dirprio.analysis.traces.formats.strace import reader as strace
from dirprio.analysis.traces.formats.tables import generic, published
from dirprio.analysis.traces.formats.tables.rows import split_row
from dirprio.analysis.traces.lines import is_text, numbered
from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.reading import ReadPass, Sample
from dirprio.errors import DirprioError

SAMPLE_LINES = 100  # the format must show within this many lines that are not blank
_HEAD_BYTES = 4800


class Reader(Protocol):
    def read(self, reading: ReadPass) -> Iterator[Batch]: ...


class TextReader(Reader, Protocol):
    def find_start(self, sample: Sample, options: TraceOptions) -> int | None:
        """The number of the line at which this format begins; None if the sample is of another."""


# Detection tries these groups in order. The lines of the first cannot be mistaken; those of the last are
# bare numbers, which a title or another format's line can resemble.
_DISTINCTIVE: dict[str, TextReader] = {"dirprio": native, "fio": fio, "blkparse": blkparse, "strace": strace}
_TABLES: dict[str, TextReader] = {**{table.name: table for table in published.TABLES}, "csv": generic}
_BARE_NUMBERS: dict[str, TextReader] = {"arc": arc, "blocks": blocks}
_TEXT_READERS = _DISTINCTIVE | _TABLES | _BARE_NUMBERS
READERS: dict[str, Reader] = {**_TEXT_READERS, "oracleGeneral": oracle_general}


def detect(reading: ReadPass) -> tuple[str, Sample]:
    """The format's name, and the first lines from the one at which it begins."""
    options, head = reading.options, reading.head(_HEAD_BYTES)
    if options.format == "oracleGeneral" or _is_oracle_general(head, options):
        name, sample = "oracleGeneral", Sample()
    else:
        name, sample = _detect_text(reading)
    if name not in _TABLES and (options.units or options.operations or options.columns):
        raise DirprioError(f"--column, --unit and --operation are for tables, and this is read as {name}")
    return name, sample


def _is_oracle_general(head: bytes, options: TraceOptions) -> bool:
    """Refuses any other file that is not text."""
    if options.encoding:
        return False
    if what := unsupported.by_magic_number(head):
        raise DirprioError(f"this is {what}")
    if not options.format and oracle_general.matches(head):
        return True
    if not is_text(head):
        raise DirprioError(
            "this is a binary file in no known trace format; if it is libCacheSim's, try --format "
            "oracleGeneral, and if it is text, --encoding"
        )
    return False


def _detect_text(reading: ReadPass) -> tuple[str, Sample]:
    filled = ((number, line) for number, line in numbered(reading.chunks()) if line.strip(' \t,;"'))
    if not (sample := list(itertools.islice(filled, SAMPLE_LINES))):
        raise DirprioError("the trace is empty")
    name, start = _choose(sample, reading.options)
    if titles := [number for number, line in sample if number < start and line[0] != "#"]:
        where = f"lines {titles[0]} to {titles[-1]}" if titles[1:] else f"line {titles[0]}"
        reading.note(f"{where} taken as a title")
    return name, [(number, line) for number, line in sample if number >= start]


def _choose(sample: Sample, options: TraceOptions) -> tuple[str, int]:
    def earliest(names: Iterable[str]) -> tuple[str, int] | None:
        starts = ((name, _TEXT_READERS[name].find_start(sample, options)) for name in names)
        return min(((name, at) for name, at in starts if at is not None), key=lambda x: x[1], default=None)

    if wanted := options.format or ("csv" if options.columns else None):
        return earliest([wanted]) or (wanted, sample[0][0])  # its reader will say what is wrong
    if found := earliest(_DISTINCTIVE):
        return found
    if what := unsupported.by_first_line(sample[0][1]):
        raise DirprioError(f"this looks like {what}")
    if (found := earliest(_TABLES) or earliest(_BARE_NUMBERS)) and not _has_unknown_header(sample, found[1]):
        return found
    number, line = sample[0]
    raise DirprioError(
        f"line {number}: {line[:60]!r} begins no known trace format; name one with --format, "
        "or the columns of a table with --column"
    )


def _has_unknown_header(sample: Sample, start: int) -> bool:
    """Whether column names that no reader knew stand above the data. Their order cannot be taken on trust."""
    above = [line for number, line in sample if number < start and not line.startswith("#")]
    names, first_row = split_row(above[-1])[1] if above else [], split_row(dict(sample)[start])[1]
    is_data = any(cell.strip()[:1].isdigit() for cell in first_row)
    return is_data and len(names) > 1 and all(names) and len(names) == len(first_row)
