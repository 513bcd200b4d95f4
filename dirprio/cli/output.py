"""Plain output for quick commands: lines, tables and JSON. Colour only on a terminal that wants it."""

import json
import os
import sys
import unicodedata
from collections.abc import Sequence
from typing import TextIO

from dirprio.text import printable

BOLD, RED, GREEN, YELLOW = "1", "31", "32", "33"


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"


def styled(text: str, style: str, stream: TextIO) -> str:
    return f"\x1b[{style}m{text}\x1b[0m" if is_terminal(stream) and not os.environ.get("NO_COLOR") else text


def say(line: str = "") -> None:
    print(printable(line))


def warn(message: str) -> None:
    _to_standard_error(styled("warning:", YELLOW, sys.stderr), message)


def complain(message: str) -> None:
    _to_standard_error(styled("dirprio:", RED, sys.stderr), message)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], alignments: str) -> None:
    """Columns padded to fit, never cut. `alignments` has a `<` or a `>` for each."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for index, row in enumerate(cells):
        line = "  ".join(map(_pad, row, widths, alignments)).rstrip()
        print(line if index else styled(line, BOLD, sys.stdout))


def percentage(part: float, whole: float) -> str:
    """Rounded, but 100% only if nothing is missing and 0% only if nothing is there."""
    if not whole:
        return "-"
    rounded = round(100 * part / whole)
    return f"{min(max(rounded, 1), 99) if 0 < part < whole else rounded}%"


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def duration(seconds: float) -> str:
    minutes, hours, days = int(seconds // 60), int(seconds // 3600), int(seconds // 86400)
    if days:
        return f"{days} d {hours % 24} h"
    if hours:
        return f"{hours} h {minutes % 60} min"
    return f"{minutes} min" if minutes else f"{int(seconds)} s"


def _to_standard_error(label: str, message: str) -> None:
    if sys.stdout:
        sys.stdout.flush()  # keep the order when both streams go to one place
    print(label, printable(message), file=sys.stderr)


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text
    )


def _pad(text: str, width: int, alignment: str) -> str:
    padding = " " * (width - _width(text))
    return text + padding if alignment == "<" else padding + text
