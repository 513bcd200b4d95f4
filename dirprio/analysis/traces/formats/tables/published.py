"""The published sets of block traces, each as its publisher defines it. They need no header."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from dirprio.analysis.traces.events import READ, WRITE, Columns
from dirprio.analysis.traces.formats.fields import real_number
from dirprio.analysis.traces.formats.parsing import start_of_data
from dirprio.analysis.traces.formats.tables.layout import Layout, from_header, plain_name
from dirprio.analysis.traces.formats.tables.parser import read_table
from dirprio.analysis.traces.formats.tables.rows import split_row
from dirprio.analysis.traces.formats.tables.units import clock_unit
from dirprio.analysis.traces.options import SKIP, TraceOptions
from dirprio.analysis.traces.reading import ReadPass, Sample

Row = dict[str, float]  # the numbers of one line, by role


@dataclass(frozen=True)
class PublishedTable:
    name: str
    header: str
    roles: str  # of each column in order; - for one that is not used
    units: dict[str, str]
    op_pattern: str  # with the number of columns, this tells the formats apart
    is_typical: Callable[[Row], bool]  # a table can have the same shape by chance, and other units
    operations: dict[str, str] = field(default_factory=dict)
    allows_more_columns: bool = False

    def find_start(self, sample: Sample, options: TraceOptions) -> int | None:
        data_start = start_of_data(sample, self._is_data)
        for number, line in sample:
            if data_start is not None and number > data_start:
                break
            if self._layout_under(split_row(line)[1], sample):
                return number
        return data_start

    def read(self, reading: ReadPass) -> Iterator[Columns]:
        delimiter, first_row = split_row(reading.sample[0][1])
        layout = self._layout_under(first_row, reading.sample) or self._layout(self.roles.split(), [])
        if not (reading.options.format or reading.options.units or self._is_typical(reading.sample, layout)):
            units = ", ".join(f"{role} in {unit}" for role, unit in self.units.items())
            reading.note(
                f"assumed to be {self.name} ({self.header}; {units}), though its values are not typical of "
                "that; --format confirms it, --unit changes a unit, and --column ROLE=NUMBER a column"
            )
        return read_table(reading, layout, delimiter)

    def _layout(self, roles: list[str], header: list[str]) -> Layout:
        index = {role: column for column, role in enumerate(roles) if role != "-"}
        width = None if self.allows_more_columns else len(roles)
        return Layout(
            index, self.units, width, self.operations, header or self.header.split(","), "device" in index
        )

    def _layout_under(self, header: list[str], sample: Sample) -> Layout | None:
        """For the publisher's names in any order, or other names for the same columns above typical data."""
        names = [plain_name(cell) for cell in header if cell.strip()]
        role_of = dict(zip(map(plain_name, self.header.split(",")), self.roles.split(), strict=True))
        if sorted(names) == sorted(role_of):
            return self._layout([role_of.get(plain_name(cell), "-") for cell in header], header)
        if len(names) != len(role_of) or any(name[:1].isdigit() for name in names):
            return None
        try:
            named = from_header(header, {})
        except ValueError:
            return None
        layout = self._layout(self.roles.split(), header)
        agrees = named.index == layout.index and named.units.items() <= self.units.items()
        has_data = any(self._is_data(line) for _, line in sample)
        return layout if agrees and has_data and self._is_typical(sample, layout) else None

    def _is_data(self, line: str) -> bool:
        row, roles = split_row(line)[1], self.roles.split()
        if len(row) < len(roles) or (not self.allows_more_columns and "".join(row[len(roles) :]).strip()):
            return False
        cells = dict(zip(roles, map(str.strip, row), strict=False))
        has_numbers = all(re.match(r"[+']?\d", cells[role]) for role in ("offset", "length"))
        return has_numbers and bool(re.fullmatch(self.op_pattern, cells["op"], re.IGNORECASE))

    def _is_typical(self, sample: Sample, layout: Layout) -> bool:
        numeric = {role: at for role, at in layout.index.items() if role not in ("op", "host", "latency")}
        verdicts = []
        for _, line in sample:
            row = split_row(line)[1]
            try:
                verdicts.append(
                    self.is_typical({role: real_number(row[at], role) for role, at in numeric.items()})
                )
            except (ValueError, IndexError):  # a header, or a line that the parser will name
                continue
        return sum(verdicts) * 2 > len(verdicts)


def _is_whole_sectors(*byte_counts: float) -> bool:
    return not any(count % 512 for count in byte_counts)


def _is_typical_of_tencent(row: Row) -> bool:
    """It was recorded in October 2018. Some copies have had their sectors turned into bytes."""
    could_be_bytes = row["length"] >= 4096 or (row["offset"] >= 1 << 20 and not row["offset"] % 4096)
    return 1.538e9 < row["time"] < 1.54e9 and not could_be_bytes


TABLES = (
    PublishedTable(
        "msr",  # Microsoft Research Cambridge
        "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
        "time host device op offset length latency",
        {"time": "100ns", "offset": "bytes", "length": "bytes", "latency": "100ns"},
        "read|write",
        lambda row: clock_unit(row["time"]) == "100ns" and _is_whole_sectors(row["offset"], row["length"]),
    ),
    PublishedTable(
        "spc",  # the Storage Performance Council's format, used by the UMass traces
        "ASU,LBA,Size,Opcode,Timestamp",
        "device offset length op time",
        {"time": "s", "offset": "sectors", "length": "bytes"},
        "r|w",
        lambda row: row["device"] < 1000 and row["time"] < 1e7 and _is_whole_sectors(row["length"]),
        allows_more_columns=True,
    ),
    PublishedTable(
        "alibaba",
        "device_id,opcode,offset,length,timestamp",
        "device op offset length time",
        {"time": "us", "offset": "bytes", "length": "bytes"},
        "r|w",
        lambda row: clock_unit(row["time"]) == "us" and _is_whole_sectors(row["offset"], row["length"]),
    ),
    PublishedTable(
        "tencent",  # Cloud Block Storage
        "Timestamp,Offset,Size,IOType,VolumeID",
        "time offset length op device",
        {"time": "s", "offset": "sectors", "length": "sectors"},
        "0|1",
        _is_typical_of_tencent,
        {"0": READ, "1": WRITE},
    ),
    PublishedTable(
        "cloudphysics",  # as libCacheSim ships it
        "version,time,op,size,lbn",
        "- time op length offset",
        {"time": "s", "offset": "sectors", "length": "bytes"},
        "(0x)?(0[8a]|[28a][8a])",
        lambda row: row["time"] < 3e9 and _is_whole_sectors(row["length"]),
    ),
    PublishedTable(
        "systor",  # Fujitsu's SYSTOR '17 traces, in which a request that got no response has no type
        "Timestamp,Response,IOType,LUN,Offset,Size",
        "time latency op device offset length",
        {"time": "s", "offset": "bytes", "length": "bytes", "latency": "s"},
        "r|w",
        lambda row: clock_unit(row["time"]) == "s" and _is_whole_sectors(row["offset"], row["length"]),
        {"": SKIP},
    ),
)
