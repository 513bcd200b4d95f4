"""Any table whose columns are named by its header, or numbered by the user."""

import dataclasses
from collections.abc import Iterator

from dirprio.analysis.traces.events import Columns
from dirprio.analysis.traces.formats.parsing import is_comment, start_of_data
from dirprio.analysis.traces.formats.tables.layout import Layout, from_header, from_numbers, plain_name
from dirprio.analysis.traces.formats.tables.operations import operation, scsi_base
from dirprio.analysis.traces.formats.tables.parser import read_table
from dirprio.analysis.traces.formats.tables.rows import SPACES, split_row
from dirprio.analysis.traces.lines import BadLine
from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.reading import ReadPass, Sample


def find_start(sample: Sample, options: TraceOptions) -> int | None:
    """A lone column of block numbers is left to the faster reader of those."""
    if _is_by_number(options):
        return start_of_data(sample, lambda line: not is_comment(line) and _has_numbers(line))
    for place, (number, line) in enumerate(sample):
        delimiter, header = split_row(line, or_spaces=True)
        below = "".join(line for _, line in sample[place + 1 : place + 2])
        if delimiter == SPACES and len(below.split()) != len(header):  # a sentence, more likely
            continue
        try:
            if len(header) > 1 or options.columns:
                from_header(header, options.columns)
                return number
        except ValueError:
            continue
    return None


def read(reading: ReadPass) -> Iterator[Columns]:
    number, line = reading.sample[0]
    delimiter, row = split_row(line, or_spaces=True)
    given = reading.options.columns
    try:
        layout = from_numbers(given) if _is_by_number(reading.options) else from_header(row, given)
    except ValueError as error:
        raise BadLine(number, error) from None
    if layout.header and "op" not in layout.index:
        layout = _with_operation_column(layout, reading.sample[1:])
    if "length" not in layout.index and len(row) > len(layout.index):
        reading.note("no column gives the length, so each row is one block of --block-size (see --column)")
    if name := _action_column(layout, reading.sample[1:]):
        reading.note(f"column {name!r} seems to hold blktrace's actions, so a request may be counted at each")
    return read_table(reading, layout, delimiter)


def _is_by_number(options: TraceOptions) -> bool:
    return bool(options.columns) and all(name.isdecimal() for name in options.columns.values())


def _has_numbers(line: str) -> bool:
    return any(cell.strip().isdecimal() for cell in split_row(line, or_spaces=True)[1])


def _action_column(layout: Layout, lines: Sample) -> str | None:
    rows = [split_row(line, or_spaces=True)[1] for _, line in lines]
    for name, *values in zip(layout.header, *rows, strict=False):
        if len({value.strip() for value in values} & {"Q", "D", "C"}) > 1 and max(map(len, values)) <= 2:
            return str(name)
    return None


def _with_operation_column(layout: Layout, lines: Sample) -> Layout:
    """No column has a usual name for it, so look for one that holds nothing but operations."""
    rows = [split_row(line, or_spaces=True)[1] for _, line in lines]
    for column, name in enumerate(layout.header):
        is_command = plain_name(name) in ("cmd", "command")  # a process's name, or a SCSI code
        if column in layout.index.values() and not is_command:
            continue
        values = [row[column] for row in rows if column < len(row)]
        base = scsi_base(values) if is_command else None
        try:
            if {operation(value, {}, base) for value in values} & {"read", "write"}:
                others = {role: at for role, at in layout.index.items() if at != column}
                return dataclasses.replace(layout, index=others | {"op": column})
        except ValueError:
            continue
    return layout
