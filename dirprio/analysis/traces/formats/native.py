"""dirprio's own format: lines of text in one gzip stream. docs/traces.md defines it."""

import dataclasses
import gzip
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO

from dirprio.analysis.traces.events import OPERATIONS, Columns, Event
from dirprio.analysis.traces.formats.fields import plain_integers
from dirprio.analysis.traces.formats.parsing import first_match, parse_each, split_columns
from dirprio.analysis.traces.lines import BadLine
from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.reading import ReadPass, Sample

VERSION = 1
_SIGNATURE = re.compile(r"\s*dirprio-trace\s+(\d{1,9})\s*(.*)", re.IGNORECASE)
_MAX_REQUEST_LINE = 200  # characters
_OPERATION_OF = {op[0]: op for op in OPERATIONS}


@dataclasses.dataclass(frozen=True)
class Recording:
    """The mount on which a trace was recorded."""

    source_path: str
    mountpoint: str
    block_size_bytes: int
    kernel_cache: bool
    drops_kernel_pages: bool = False  # the daemon kept emptying that cache, so it hid only quick repeats


class Writer:
    """Everything up to the last `write` can be read back, however the recorder ends."""

    def __init__(self, file: BinaryIO, recording: Recording) -> None:
        self._stream = gzip.GzipFile("", "wb", 6, file, mtime=0)
        self._files: dict[tuple[int, str], int] = {}
        self._processes: dict[tuple[int, str], int] = {}
        self._time_microseconds = 0
        self._put([f"dirprio-trace {VERSION} {json.dumps(dataclasses.asdict(recording))}"])

    def write(self, events: Iterable[Sequence[Any]], dropped: int = 0) -> None:
        """Add events in the form in which the daemon hands them over."""
        lines = [f"dropped {dropped}"] if dropped else []
        for time_ns, op, path, file_id, offset, length, size, pid, name, source_ns, source_bytes in events:
            file = _number(self._files, "file", (file_id, path), lines)
            process = _number(self._processes, "process", (pid, name), lines)
            step = time_ns // 1000 - self._time_microseconds
            self._time_microseconds += step
            lines.append(
                f"{op[0]} {step} {file} {offset} {length} {size} {process} {source_ns} {source_bytes}"
            )
        self._put(lines)

    def close(self) -> None:
        self._put(["end"])
        self._stream.close()

    def _put(self, lines: list[str]) -> None:
        if lines:
            self._stream.write("\n".join([*lines, ""]).encode("ascii"))
            self._stream.flush()


def _number(known: dict[tuple[int, str], int], kind: str, key: tuple[int, str], lines: list[str]) -> int:
    if key not in known:
        known[key] = len(known)
        lines.append(f"{kind} {known[key]} {key[0]} {json.dumps(key[1])}")
    return known[key]


def find_start(sample: Sample, options: TraceOptions) -> int | None:
    return first_match(sample, _SIGNATURE)


def parse_header(number: int, line: str) -> Recording:
    if not (match := _SIGNATURE.match(line)):
        raise BadLine(number, "a dirprio trace begins with `dirprio-trace`")
    if int(match[1]) != VERSION:
        raise BadLine(number, f"this is version {match[1]} of the format; upgrade dirprio to read it")
    try:
        given = json.loads(match[2])
        source, mountpoint, block_size_bytes = (
            given["source_path"],
            given["mountpoint"],
            given["block_size_bytes"],
        )
        if isinstance(source, str) and isinstance(mountpoint, str) and int(block_size_bytes) >= 512:
            kernel_cache, drops = bool(given["kernel_cache"]), bool(given.get("drops_kernel_pages"))
            return Recording(source, mountpoint, int(block_size_bytes), kernel_cache, drops)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        pass
    raise BadLine(number, "the header is damaged")


def read(reading: ReadPass) -> Iterator[Columns]:
    parser = _Parser(reading.wants_times)
    for first, lines in reading.chunks(keep_unterminated=False):
        if first == reading.sample[0][0]:  # the header
            first, lines = first + 1, lines[1:]
        try:
            batch = parser.parse_all(lines)
        except (ValueError, TypeError, LookupError, OverflowError):
            yield from parse_each(enumerate(lines, first), parser.parse)
        else:
            yield batch
    if parser.dropped:
        reading.note(f"{parser.dropped} events were lost while recording")
    if not parser.has_ended:
        reading.note("the recording did not end properly; the events up to the cut are used")


class _Parser:
    def __init__(self, wants_times: bool) -> None:
        self._wants_times = wants_times
        self.dropped = 0
        self.has_ended = False
        self._names: dict[str, dict[str, tuple[str, str]]] = {"file": {}, "process": {}}
        self._time_microseconds = 0

    def parse_all(self, lines: list[str]) -> Columns:
        """What `parse` gives for each line, at speed. If this raises, `parse` can take the same lines."""
        dropped = self.dropped
        try:
            requests = [line for line in lines if line[1:2] == " "]
            if len(requests) < len(lines):
                for line in [line for line in lines if line[1:2] != " "]:
                    self._declare(*line.split(None, 3))
            return self._parse_requests(requests)
        except Exception:
            self.dropped = dropped
            raise

    def _parse_requests(self, lines: list[str]) -> Columns:
        ops, steps, files, offsets, lengths, sizes, processes, source_ns, source_bytes = split_columns(
            lines, " "
        )
        times = list(itertools.accumulate(map(int, steps), initial=self._time_microseconds))
        identities, paths = zip(*map(self._names["file"].__getitem__, files), strict=True)
        batch = Columns(
            list(map(_OPERATION_OF.__getitem__, ops)),
            identities,
            plain_integers(offsets),
            plain_integers(lengths),
            [time / 1e6 for time in times[1:]] if self._wants_times else [None] * len(lines),
            paths,
            [name for _, name in map(self._names["process"].__getitem__, processes)],
            [time / 1e9 for time in plain_integers(source_ns)],
            plain_integers(source_bytes),
            plain_integers(sizes),
        )
        if not batch.is_within_limits() or max(map(len, lines)) > _MAX_REQUEST_LINE:
            raise ValueError("over a limit")
        self._time_microseconds = times[-1]
        return batch

    def parse(self, line: str) -> Event | None:
        cells = line.split()
        if not cells:
            return None
        try:
            if (op := _OPERATION_OF.get(cells[0])) is None:
                self._declare(*line.split(None, 3))
                return None
            _, step, file, offset, length, size, process, source_ns, source_bytes = cells
            if (
                not (offset + length + size + source_ns + source_bytes).isdecimal()
                or len(line) > _MAX_REQUEST_LINE
            ):
                raise ValueError
            self._time_microseconds += int(step)
            identity, path = self._names["file"][file]
            return Event(
                op,
                identity,
                int(offset),
                int(length),
                self._time_microseconds / 1e6,
                path,
                self._names["process"][process][1],
                int(source_ns) / 1e9,
                int(source_bytes),
                int(size),
            )
        except (ValueError, TypeError, KeyError):
            raise ValueError(f"{line[:60]!r} is not a line of a dirprio trace") from None

    def _declare(self, kind: str, number: str = "", identity: str = "", name: str = "") -> None:
        if kind == "end":
            self.has_ended = True
        elif kind == "dropped":
            self.dropped += int(number)
        elif name.startswith('"'):
            self._names[kind][number] = identity, json.loads(name)
        else:
            raise ValueError
