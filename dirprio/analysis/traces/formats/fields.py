"""The values in a trace, as programs and people spell them. Each function raises ValueError."""

import json
import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

from dirprio.analysis.traces.events import is_constant

_MAX_DIGITS = 25
_MAX_REAL = 1e30
_GROUPED = re.compile(r"\d{1,3}(?:([ '’\xa0\u202f])\d{3})(?:\1\d{3})*|\d{1,3}([.,])\d{3}(?:\2\d{3})+")  # noqa: RUF001
_ONE_GROUP = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_ZERO_FRACTION = re.compile(r"(\d+)[.,]0+")
_HEXADECIMAL = re.compile(r"0x[0-9a-f]+", re.IGNORECASE)


def whole_number(text: str, what: str) -> int:
    if text.isdecimal() and len(text) <= _MAX_DIGITS:
        return int(text)
    bare = text.strip().removeprefix("'").removeprefix("+")
    if len(bare) <= _MAX_DIGITS:
        if bare.isdecimal():
            return int(bare)
        if _GROUPED.fullmatch(bare):
            return int(re.sub(r"\D", "", bare))
        if _ONE_GROUP.fullmatch(bare):
            if not bare.endswith("000"):  # as a fraction it would not be whole
                return int(re.sub(r"\D", "", bare))
            raise ValueError(f"the {what} {bare!r} can be read in two ways; write it without separators")
        if match := _ZERO_FRACTION.fullmatch(bare):
            return int(match[1])
        if _HEXADECIMAL.fullmatch(bare):
            return int(bare, 16)
    raise ValueError(f"the {what} {text[:40]!r} is not a whole number from 0 up, of at most 25 digits")


def real_number(text: str, what: str) -> float:
    """Takes a decimal comma too."""
    try:
        value = float(text if "." in text or text.count(",") > 1 else text.replace(",", "."))
    except ValueError:
        value = float(re.sub(r"\D", "", text)) if _GROUPED.fullmatch(text) else math.nan
    if not 0 <= value < _MAX_REAL:
        raise ValueError(f"the {what} {text[:40]!r} is not a plain number from 0 up")
    return value


def timestamp_seconds(text: str, unit_seconds: float) -> float:
    """A number in some unit, an ISO 8601 date and time, or a time of day."""
    if ":" not in text and text.count("-") < 2:
        return real_number(text, "time") * unit_seconds
    text = text.strip()
    try:
        timestamp = datetime.fromisoformat(
            f"1970-01-01 {text}" if text[2:3] == ":" else text.replace("/", "-")
        )
    except ValueError:
        raise ValueError(f"the time {text[:40]!r} is neither a number nor like 2024-12-31 23:59:59") from None
    return (timestamp if timestamp.tzinfo else timestamp.replace(tzinfo=UTC)).timestamp()


def plain_integers(cells: Sequence[str]) -> list[int]:
    """A column of bare digits, at speed. Whatever this refuses is left to `whole_number`."""
    if len(cells) > 1 and is_constant(cells):
        return plain_integers(cells[:1]) * len(cells)
    text = ",".join(cells)
    digits = text.encode("ascii").replace(b",", b"")
    if not digits.isdigit() or len(text) - len(digits) >= len(cells):
        raise ValueError("not bare digits")
    try:
        numbers: list[int] = json.loads(f"[{text}]")  # one call converts them all
    except ValueError:  # a leading zero, or an empty cell
        numbers = list(map(int, cells))
    return numbers


def plain_reals(cells: Sequence[str]) -> list[float]:
    """A column of digits with or without a point, at speed. The rest is left to `real_number`."""
    check_plain_reals(cells)
    if sum(values := list(map(float, cells))) >= _MAX_REAL:
        raise ValueError("too large")
    return values


def check_plain_reals(cells: Sequence[str]) -> None:
    if not "".join(cells).encode("ascii").replace(b".", b"").isdigit():
        raise ValueError("not plain numbers")
