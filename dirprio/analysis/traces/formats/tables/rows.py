"""Splitting the lines of a table into cells."""

import csv
import re
from collections.abc import Iterable, Iterator

from dirprio.analysis.traces.lines import BadLine

SPACES = " "  # as a delimiter: any run of white space, with no quoting
_DELIMITERS = ",;\t|"
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?")


def split_row(line: str, or_spaces: bool = False) -> tuple[str, list[str]]:
    """The delimiter that yields the most cells, and those cells."""
    splits = [(each, next(csv.reader([line], delimiter=each, skipinitialspace=True))) for each in _DELIMITERS]
    delimiter, cells = max(splits, key=lambda split: len(split[1]))
    if or_spaces and len(cells) == 1 and len(line.split()) > 1:
        return SPACES, line.split()
    return delimiter, _without_thousands(cells, delimiter)


def rows(first_number: int, lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, with their line numbers. A quoted cell may span lines."""
    if delimiter == SPACES:
        yield from ((at, line.split()) for at, line in enumerate(lines, first_number) if line.strip())
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = first_number
    try:
        for row in reader:
            if joined := "".join(row).strip():
                yield number, _without_thousands(row, delimiter) if "," in joined else row
            number = first_number + reader.line_num
    except csv.Error as error:
        raise BadLine(number, f"{error}; is a quote left open?") from None


def _without_thousands(row: list[str], delimiter: str) -> list[str]:
    """Where commas split the table, one inside a quoted number is no decimal comma."""
    if delimiter != ",":
        return row
    return [cell.replace(",", "") if _THOUSANDS.fullmatch(cell) else cell for cell in row]
