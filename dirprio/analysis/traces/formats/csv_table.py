"""Any table with a header: columns are found by name, and a name may end in its unit."""

import itertools
import re
from collections.abc import Iterator

from dirprio.analysis.traces.events import READ, TRUNCATE, UNBOUNDED_BYTES, WRITE, Event
from dirprio.analysis.traces.formats.fields import operation, real_number, timestamp_seconds, whole_number
from dirprio.analysis.traces.formats.parsing import ReaderOptions, Sample, parse_each, rows, split_row
from dirprio.analysis.traces.lines import BadLine, Chunk

_NAMES = {  # the likeliest first
    "time": "time timestamp ts starttime datetime",
    "op": "op operation opcode rw readwrite iotype type action direction",
    "path": "path file filename filepath",
    "device": "device dev deviceid disk disknumber volume volumeid lun asu",
    "host": "host hostname",
    "offset": "offset byteoffset pos position address",
    "sector": "sector lba lbn startsector",
    "block": "block blocknumber blockno blockid page",
    "length": "length len size iosize requestsize nbytes bytes sectors blocks",
    "process": "process processname comm command program",
    "latency": "latency responsetime servicetime duration",
}
_TIME_UNITS = {
    name: seconds
    for seconds, names in (
        (1.0, "s sec secs seconds"),
        (1e-3, "ms msec millis milliseconds"),
        (1e-6, "us µs μs usec micros microseconds"),
        (1e-9, "ns nsec nanos nanoseconds"),
    )
    for name in names.split()
}
_SIZE_UNITS = {"b": 1, "byte": 1, "bytes": 1, "kb": 1 << 10, "kib": 1 << 10, "mb": 1 << 20, "mib": 1 << 20}
_UNITS = dict.fromkeys(("time", "latency"), ("", *_TIME_UNITS))
_UNITS |= dict.fromkeys(("offset", "length"), ("", *_SIZE_UNITS, "sectors", "blocks"))


def find_start(sample: Sample, options: ReaderOptions) -> int | None:
    """A lone column of block numbers is left to the faster reader of those."""
    for number, line in sample:
        row = split_row(line)[1]
        try:
            if len(row) > 1 or options.columns:
                _Layout(row, options)
                return number
        except ValueError:
            continue
    return None


def read(chunks: Iterator[Chunk], options: ReaderOptions) -> Iterator[list[Event]]:
    table = rows(chunks)
    number, header = next(table, (1, []))
    try:
        layout = _Layout(header, options)
    except ValueError as error:
        raise BadLine(number, error) from None
    if "op" not in layout.index:
        options.note("no column names the operation, so every row is a read (see --column op=NAME)")
    return parse_each(table, layout.parse)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


class _Layout:
    """Which column plays which role, and in what unit."""

    def __init__(self, header: list[str], options: ReaderOptions) -> None:
        self.header = header
        self.index: dict[str, int] = {}
        units: dict[str, str] = {}
        names = [_plain(cell) for cell in header]
        for role, name in options.columns.items():
            if _plain(name) not in names:
                raise ValueError(f"the header has no column {name!r}")
            self.index[role] = names.index(_plain(name))
            units[role] = _plain(re.split(r"[\W_]+", name.rstrip(")] "))[-1])
        for role, known in _NAMES.items():
            for name, unit in itertools.product(known.split(), _UNITS.get(role, [""])):
                if role in self.index:
                    break
                if name + unit in names and names.index(name + unit) not in self.index.values():
                    self.index[role], units[role] = names.index(name + unit), unit or name
        places = [role for role in ("offset", "sector", "block") if role in self.index]
        if not places:
            raise ValueError("no column gives an offset, a sector or a block; try --column offset=NAME")
        place = next((role for role in places if role in options.columns), places[0])
        if "length" not in self.index and place != "block":
            raise ValueError("no column gives the length; try --column length=NAME")
        sizes = _SIZE_UNITS | dict.fromkeys(("sector", "sectors"), options.sector_bytes)
        sizes |= dict.fromkeys(("block", "blocks"), options.block_size_bytes)
        self._place, self._place_name = self.index[place], place
        self._place_bytes = sizes.get(units[place] if place == "offset" else place, 1)
        self._length_bytes = sizes.get(units.get("length", ""), 1)
        self._time_seconds = _TIME_UNITS.get(units.get("time", ""), 1.0)
        self._latency_seconds = _TIME_UNITS.get(units.get("latency", ""), 1.0)
        self._width = max(self.index.values()) + 1

    def parse(self, row: list[str]) -> Event | None:
        if row == self.header:  # where files were joined
            return None
        if len(row) < self._width or "".join(row[len(self.header) :]).strip():
            raise ValueError(f"the header has {len(self.header)} fields, and this row has {len(row)}")
        cells = {role: row[index].strip() for role, index in self.index.items()}
        op = operation(cells["op"]) if "op" in cells else READ
        path = cells.get("path", "")
        file = "\0".join((cells.get("host", "").lower(), cells.get("device", "").lower(), path))
        time = timestamp_seconds(cells["time"], self._time_seconds) if cells.get("time") else None
        process = cells.get("process", "")
        if op not in (READ, WRITE):
            size_bytes = UNBOUNDED_BYTES
            if op == TRUNCATE:
                size_bytes = whole_number(row[self._place].strip() or "0", "new size") * self._place_bytes
            return Event(op, file, 0, 0, time, path, process, file_size_bytes=size_bytes)
        offset = whole_number(row[self._place], self._place_name) * self._place_bytes
        length = self._place_bytes
        if "length" in cells:
            length = whole_number(cells["length"], "length") * self._length_bytes
        latency = real_number(cells.get("latency") or "0", "latency") * self._latency_seconds
        return Event(op, file, offset, length, time, path, process, latency, length if latency else 0)
