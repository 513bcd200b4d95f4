"""From the lines of a table to events.

A chunk of plain lines is converted a column at a time, which is fast. Any other chunk is parsed a row at a
time, which takes numbers as people and spreadsheets spell them and names the line that is wrong.
"""

import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from dirprio.analysis.traces.events import READ, TRUNCATE, UNBOUNDED_BYTES, WRITE, Columns, Event, is_constant
from dirprio.analysis.traces.formats import fields
from dirprio.analysis.traces.formats.parsing import is_comment, parse_each, split_columns
from dirprio.analysis.traces.formats.tables.layout import Layout
from dirprio.analysis.traces.formats.tables.operations import operation, scsi_base
from dirprio.analysis.traces.formats.tables.rows import SPACES, rows, split_row
from dirprio.analysis.traces.formats.tables.units import Units
from dirprio.analysis.traces.options import SECONDS_PER_UNIT, SKIP
from dirprio.analysis.traces.reading import ReadPass

_REMEMBERED_VALUES = 1 << 16
Number = TypeVar("Number", int, float)


def read_table(reading: ReadPass, layout: Layout, delimiter: str) -> Iterator[Columns]:
    first_rows = [
        split_row(line, delimiter == SPACES)[1]
        for _, line in reading.sample[bool(layout.header) :]
        if not is_comment(line)
    ]
    units = Units(layout, first_rows, reading)
    if delimiter == ";":
        _note_points(layout, first_rows, reading)
    parser = _Parser(layout, units.by_role, first_rows, reading)
    for batch in _batches(reading, parser, delimiter):
        units.watch(batch)
        yield batch
    units.finish()


def _note_points(layout: Layout, first_rows: list[list[str]], reading: ReadPass) -> None:
    """Semicolons come from countries in which 2.000 is two thousand."""
    for role in sorted({"time", "latency"} & layout.index.keys()):
        column = layout.index[role]
        dotted = [row[column].strip() for row in first_rows if column < len(row) and "." in row[column]]
        if dotted and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell) for cell in dotted):
            reading.note(f"the point in the {role} {dotted[0]} is assumed to be a decimal point")


def _batches(reading: ReadPass, parser: "_Parser", delimiter: str) -> Iterator[Columns]:
    chunks = reading.chunks()
    for first, lines in chunks:
        if '"' in "".join(lines):  # a quoted cell may run on into the next chunk
            rest = itertools.chain(lines, itertools.chain.from_iterable(more for _, more in chunks))
            yield from parse_each(rows(first, rest, delimiter), parser.parse_row)
            return
        try:
            batch = parser.parse_columns(split_columns(lines, delimiter))
        except ValueError:
            yield from parse_each(rows(first, lines, delimiter), parser.parse_row)
        else:
            yield batch


class _Parser:
    def __init__(
        self, layout: Layout, units: dict[str, str], first_rows: list[list[str]], reading: ReadPass
    ) -> None:
        self._layout, self._index = layout, layout.index
        self._left_out, self._wants_times = reading.left_out, reading.wants_times
        self._needed_cells = max(layout.index.values()) + 1
        sizes = {"bytes": 1, "kib": 1 << 10, "mib": 1 << 20}
        sizes |= {"sectors": reading.options.sector_bytes, "blocks": reading.block_size_bytes}
        self._offset_bytes, self._length_bytes = sizes[units["offset"]], sizes[units["length"]]
        self._time_seconds = SECONDS_PER_UNIT[units["time"]]
        self._latency_seconds = SECONDS_PER_UNIT[units["latency"]]
        self._counts_ticks = units["latency"] == "100ns"  # which are whole, so 2.000 cannot be taken for 2
        base = None
        if (column := layout.index.get("op")) is None:
            reading.note("no column names the operation, so every row is a read (see --column op=NAME)")
        elif (base := scsi_base(row[column] for row in first_rows if column < len(row))) == 10:
            reading.note("the operations are assumed to be SCSI codes in decimal; --operation changes that")
        given = layout.operations | reading.options.operations
        remembered = functools.lru_cache(_REMEMBERED_VALUES)
        self._operation = remembered(lambda text: operation(text, given, base))
        self._file = remembered(self._file_key)

    def parse_row(self, row: list[str]) -> Event | None:
        if row == self._layout.header:  # at the top, and wherever files were joined
            return None
        if self._index.get("path") != 0 and row[0].strip() and is_comment(row[0]):
            return None
        if len(row) < self._needed_cells or "".join(row[self._layout.width or len(row) :]).strip():
            wanted = self._layout.width or f"at least {self._needed_cells}"
            raise ValueError(f"a row of this table has {wanted} fields, and this one has {len(row)}")
        cells = {role: row[column].strip() for role, column in self._index.items()}
        op = self._operation(cells["op"]) if "op" in cells else READ
        if op == SKIP:
            self._left_out[f"rows with the operation {cells['op'][:20]!r}"] += 1
            return None
        path, process = cells.get("path", ""), cells.get("process", "")
        file = self._file(cells.get("host", ""), cells.get("device", ""), path)
        time = fields.timestamp_seconds(cells["time"], self._time_seconds) if cells.get("time") else None
        if op not in (READ, WRITE):
            size_bytes = UNBOUNDED_BYTES
            if op == TRUNCATE:
                size_bytes = fields.whole_number(cells["offset"] or "0", "new size") * self._offset_bytes
            return Event(op, file, 0, 0, time, path, process, file_size_bytes=size_bytes)
        offset = fields.whole_number(cells["offset"], "offset") * self._offset_bytes
        length = self._offset_bytes
        if "length" in cells:
            length = fields.whole_number(cells["length"], "length") * self._length_bytes
        number = fields.whole_number if self._counts_ticks else fields.real_number
        latency = number(cells.get("latency") or "0", "latency") * self._latency_seconds
        return Event(
            op, file, offset, length, time, path, process, latency, length if "latency" in cells else 0
        )

    def parse_columns(self, table: list[list[str]]) -> Columns:
        """What `parse_row` gives for each row. Raises ValueError unless all are plain reads and writes."""
        if not self._needed_cells <= len(table) <= (self._layout.width or len(table)) or "#" in "".join(
            table[0]
        ):
            raise ValueError("not a plain chunk")
        cells = {role: table[column] for role, column in self._index.items()}
        count = len(table[0])
        blank = [""] * count
        ops = _mapped(self._operation, cells["op"]) if "op" in cells else [READ] * count
        if ops.count(READ) < count and not set(ops) <= {READ, WRITE}:
            raise ValueError("not a plain chunk")
        paths, processes = (
            list(map(str.strip, cells[role])) if role in cells else blank for role in ("path", "process")
        )
        lengths: Sequence[int] = [self._offset_bytes] * count
        if "length" in cells:
            lengths = _scaled(fields.plain_integers(cells["length"]), self._length_bytes)
        times: Sequence[float | None] = [None] * count
        if "time" in cells and not self._wants_times:
            fields.check_plain_reals(cells["time"])
        elif "time" in cells:
            times = _scaled(fields.plain_reals(cells["time"]), self._time_seconds)
        latencies: Sequence[float] = [0.0] * count
        if "latency" in cells:
            numbers = fields.plain_integers if self._counts_ticks else fields.plain_reals
            latencies = [value * self._latency_seconds for value in numbers(cells["latency"])]
        batch = Columns(
            ops,
            _mapped(self._file, cells.get("host", blank), cells.get("device", blank), paths),
            _scaled(fields.plain_integers(cells["offset"]), self._offset_bytes),
            lengths,
            times,
            paths,
            processes,
            latencies,
            lengths if "latency" in cells else [0] * count,
            [UNBOUNDED_BYTES] * count,
        )
        if not batch.is_within_limits():
            raise ValueError("over a limit")
        return batch

    def _file_key(self, host: str, device: str, path: str) -> str:
        device = device.strip().lower()
        if self._layout.numbers_devices or (device.isdecimal() and len(device) < 20):
            device = str(fields.whole_number(device, "device"))
        return "\0".join((host.strip().lower(), device, path))


def _mapped(function: Callable[..., str], *columns: list[str]) -> list[str]:
    """Many a column has one value all the way down."""
    if all(map(is_constant, columns)):
        return [function(*(column[0] for column in columns))] * len(columns[0])
    return list(map(function, *columns))


def _scaled(values: list[Number], factor: Number) -> list[Number]:
    return values if factor == 1 else [value * factor for value in values]
