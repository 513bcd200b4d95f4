"""The units of columns that do not name theirs. Whatever is guessed, or looks wrong, is said in a note."""

import contextlib
import itertools
import statistics
from collections.abc import Callable

from dirprio.analysis.traces.events import Columns
from dirprio.analysis.traces.formats.fields import real_number
from dirprio.analysis.traces.formats.tables.layout import Layout
from dirprio.analysis.traces.options import SECONDS_PER_UNIT, UNITS_BY_ROLE
from dirprio.analysis.traces.reading import ReadPass

_SECTOR_BYTES = 512
_UNIX_SECONDS = (0.9e9, 2.2e9)  # the years 1998 to 2039
_WINDOWS_EPOCH_SECONDS = 11_644_473_600  # from 1601 to 1970
_MAX_PLAUSIBLE_SECONDS = 100 * 86_400
_MAX_PLAUSIBLE_GAP_SECONDS = 60
_SPELLED = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "100ns": "ticks of 100 ns"}
_SPELLED |= {"ns": "nanoseconds", "blocks": "blocks of --block-size"}


def clock_unit(value: float) -> str | None:
    """The unit in which a number is a recent date, counted as Unix or Windows counts."""
    low, high = _UNIX_SECONDS
    if low <= value * 1e-7 - _WINDOWS_EPOCH_SECONDS <= high:
        return "100ns"
    return next((unit for unit, seconds in SECONDS_PER_UNIT.items() if low <= value * seconds <= high), None)


class Units:
    """Settles each unit from the first rows, and watches the rest for signs that it was wrong."""

    def __init__(self, layout: Layout, rows: list[list[str]], reading: ReadPass) -> None:
        self._note = reading.note
        self._given = reading.options.units
        self._known = layout.units | self._given
        self._has_paths = "path" in layout.index
        self._values = {role: _numbers(rows, layout.index.get(role)) for role in UNITS_BY_ROLE}
        self._first_time: float | None = None
        self._duration_seconds = 0.0
        self._count = 0
        self.by_role: dict[str, str] = {}
        guesses: dict[str, Callable[[], str]] = {
            "time": self._time_unit,
            "latency": self._latency_unit,
            "offset": self._offset_unit,
            "length": self._length_unit,
        }
        for role, guess in guesses.items():
            self.by_role[role] = self._known.get(role) or guess()
        if self.by_role["offset"] == "blocks" and self._values["length"] and "offset" not in self._given:
            self._say("offset", "blocks", "the table does not give their size")

    def watch(self, batch: Columns) -> None:
        self._count += len(batch.ops)
        if self._first_time is None:
            self._first_time = batch.times_seconds[0]
        if self._first_time is not None and (last := batch.times_seconds[-1]) is not None:
            self._duration_seconds = abs(last - self._first_time)
        is_sector_addressed = self.by_role["offset"] == "sectors" and "length" not in self._given
        if is_sector_addressed and any(length % _SECTOR_BYTES for length in set(batch.lengths)):
            self._say("length", self.by_role["length"], "some are not whole sectors")

    def finish(self) -> None:
        seconds = self._duration_seconds
        is_long = seconds > min(_MAX_PLAUSIBLE_SECONDS, _MAX_PLAUSIBLE_GAP_SECONDS * self._count)
        if is_long and self._values["time"] and "time" not in self._known:
            self._say("time", self.by_role["time"], f"{self._count:,} requests then last {seconds:,.0f} s")

    def _time_unit(self) -> str:
        first = next(iter(self._values["time"]), 0)
        unit = clock_unit(first)
        if unit and unit != "s":
            self._say("time", unit, "that makes them recent dates")
        elif first > _UNIX_SECONDS[1]:
            self._say("time", "s", "they are very large for that")
        return unit or "s"

    def _latency_unit(self) -> str:
        values = [value for value in self._values["latency"] if value]
        if not values or statistics.median(values) < 0.1:
            return "s"
        if self.by_role["time"] != "s":
            return self._say("latency", self.by_role["time"], "the times are")
        return self._say("latency", "s", f"a typical request then takes {statistics.median(values):,g} s")

    def _offset_unit(self) -> str:
        offsets, lengths = self._values["offset"], self._values["length"]
        is_aligned = self._known.get("length") == "sectors" or not any(n % _SECTOR_BYTES for n in lengths)
        if not self._has_paths and is_aligned and any(offset % _SECTOR_BYTES for offset in offsets):
            self._say("offset", "bytes", "the lengths are whole sectors and the offsets are not")
        return "bytes"

    def _length_unit(self) -> str:
        lengths, offset_unit = [length for length in self._values["length"] if length], self.by_role["offset"]
        if not lengths:
            return "bytes"
        if offset_unit == "sectors":
            if any(length % _SECTOR_BYTES for length in lengths):
                return self._say("length", "sectors", "as bytes they would not be whole sectors")
            if self._adjoining(1) > self._adjoining(_SECTOR_BYTES):
                return self._say("length", "sectors", "requests then follow one another")
            if max(lengths) < 8 * _SECTOR_BYTES and not self._adjoining(_SECTOR_BYTES):
                self._say("length", "bytes", "they could be sectors")
        elif not self._has_paths and statistics.median(lengths) < _SECTOR_BYTES:
            self._say("length", "bytes", "most are then less than a sector")
        return "bytes"

    def _adjoining(self, lengths_per_offset: int) -> int:
        requests = itertools.pairwise(zip(self._values["offset"], self._values["length"], strict=False))
        return sum(at + length / lengths_per_offset == then for (at, length), (then, _) in requests)

    def _say(self, role: str, unit: str, reason: str) -> str:
        others = ", ".join(each for each in UNITS_BY_ROLE[role] if each != unit)
        self._note(
            f"the {role} column is assumed to be in {_SPELLED.get(unit, unit)} ({reason}); "
            f"--unit {role}=UNIT changes that to {others}"
        )
        return unit


def _numbers(rows: list[list[str]], column: int | None) -> list[float]:
    found = []
    for row in rows if column is not None else []:
        with contextlib.suppress(ValueError, IndexError):  # the parser will name the line
            cell = row[column or 0].strip()
            found.append(int(cell, 16) if cell[:2].lower() == "0x" else real_number(cell, ""))
    return found
