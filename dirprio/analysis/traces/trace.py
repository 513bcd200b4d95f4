"""A trace file: telling its format, and streaming its events as often as they are needed."""

import contextlib
import itertools
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from dirprio.analysis.traces.events import MAX_REQUEST_BYTES, Batch, BlockNumbers, Event
from dirprio.analysis.traces.formats import arc, blkparse, blocks, csv_table, fio, msr, native, spc
from dirprio.analysis.traces.formats.parsing import ReaderOptions, Sample, split_row
from dirprio.analysis.traces.lines import numbered, read_chunks
from dirprio.errors import DirprioError
from dirprio.options import DEFAULT_BLOCK_SIZE_BYTES

SAMPLE_LINES = 100  # the format must show within this many lines that are not blank
_SMALL_BLOCK_BYTES = 512

# Each has `find_start(sample, options) -> line number or None` and `read(chunks, options) -> batches`.
_FORMATS = {
    "dirprio": native,
    "fio": fio,
    "blkparse": blkparse,
    "msr": msr,
    "spc": spc,
    "csv": csv_table,
    "arc": arc,
    "blocks": blocks,
}


@dataclass
class Trace:
    """Holds no open file, so it can be handed to other processes."""

    path: str
    name: str
    format: str | None = None
    encoding: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    sector_bytes: int = 512
    start_line: int = 1
    recording: native.Recording | None = None
    notes: list[str] = field(default_factory=list)  # what reading has passed over or found missing so far

    @property
    def block_size_bytes(self) -> int:
        return self.recording.block_size_bytes if self.recording else DEFAULT_BLOCK_SIZE_BYTES

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def batches(
        self, block_size_bytes: int, progress: Callable[[float], None] | None = None
    ) -> Iterator[Batch]:
        """One pass over the events. `progress` is told what share of the file has been read."""
        assert self.format is not None
        with self._naming_errors(), open(self.path, "rb") as file:
            size_bytes = os.fstat(file.fileno()).st_size
            chunks = (
                (max(first, self.start_line), lines[max(0, self.start_line - first) :])
                for first, lines in read_chunks(file, self.encoding, self.note, lambda: not self.recording)
            )
            for batch in _FORMATS[self.format].read(chunks, self._options(block_size_bytes)):
                if block_size_bytes < _SMALL_BLOCK_BYTES and not isinstance(batch, BlockNumbers):
                    _check_spans(batch, block_size_bytes)
                yield batch
                if progress:
                    progress(file.tell() / size_bytes)

    def detect(self) -> None:
        """Settle the format, and the line at which it begins."""
        with self._naming_errors(), open(self.path, "rb") as file:
            lines = numbered(read_chunks(file, self.encoding, self.note, lambda: True))
            filled = ((number, line) for number, line in lines if line.strip(' \t,;"'))
            sample = list(itertools.islice(filled, SAMPLE_LINES))
            if not sample:
                raise DirprioError("the trace is empty")
            self.format, self.start_line = self._choose(sample)
            if self.format == "dirprio":
                self.recording = native.parse_header(self.start_line, dict(sample).get(self.start_line, ""))
        titles = [number for number, line in sample if number < self.start_line and line[0] != "#"]
        if titles:
            where = f"lines {titles[0]} to {titles[-1]}" if titles[1:] else f"line {titles[0]}"
            self.note(f"{where} taken as a title")

    def _choose(self, sample: Sample) -> tuple[str, int]:
        options = self._options(DEFAULT_BLOCK_SIZE_BYTES)
        wanted = self.format or ("csv" if self.columns else None)
        found = [
            (start, name)
            for name in ([wanted] if wanted else _FORMATS)
            if (start := _FORMATS[name].find_start(sample, options)) is not None
        ]
        if found:  # a title can look like a line of a simple format; a header or a signature cannot
            start, name = min(found, key=lambda each: (each[1] in ("arc", "blocks"), each[0]))
            if wanted or name not in ("msr", "spc", "arc", "blocks") or not _has_header(sample, start):
                return name, start
        if wanted:
            return wanted, sample[0][0]  # its reader will say what is wrong
        number, line = sample[0]
        raise DirprioError(
            f"line {number}: {line[:60]!r} begins no known trace format; name one with --format, "
            "or the columns of a CSV file with --column"
        )

    def _options(self, block_size_bytes: int) -> ReaderOptions:
        return ReaderOptions(self.columns, self.sector_bytes, block_size_bytes, self.note)

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except DirprioError as error:
            raise DirprioError(f"{self.name}: {error}") from None
        except OSError as error:
            raise DirprioError(f"{self.name}: {error.strerror}") from None


def _check_spans(events: list[Event], block_size_bytes: int) -> None:
    """With tiny blocks, a request within the limit on bytes could still take hours."""
    longest = max(event.length for event in events)
    if longest // block_size_bytes > MAX_REQUEST_BYTES // _SMALL_BLOCK_BYTES:
        raise DirprioError(
            f"a request of {longest} bytes is over the limit of 2^21 blocks; use larger blocks"
        )


def _has_header(sample: Sample, start: int) -> bool:
    """Whether column names that no reader knew stand above the data. Their order cannot be taken on trust."""
    above = [line for number, line in sample if number < start and not line.startswith("#")]
    names = split_row(above[-1])[1] if above else []
    return len(names) > 1 and all(names) and len(names) == len(split_row(dict(sample)[start])[1])


@contextlib.contextmanager
def open_trace(
    path: str,
    format: str | None = None,
    encoding: str | None = None,
    columns: dict[str, str] | None = None,
    sector_bytes: int = 512,
) -> Iterator[Trace]:
    """A pipe, or `-` for standard input, is first copied to a temporary file: it can be read only once."""
    name = "standard input" if path == "-" else path
    with contextlib.ExitStack() as stack:
        try:
            if path == "-" or stat.S_ISFIFO(os.stat(path).st_mode):
                pipe = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
                copy = stack.enter_context(tempfile.NamedTemporaryFile(prefix="dirprio-trace-"))
                shutil.copyfileobj(pipe, copy)
                copy.flush()
                path = copy.name
        except OSError as error:
            raise DirprioError(f"{name}: {error.strerror}") from None
        trace = Trace(path, name, format, encoding, columns or {}, sector_bytes)
        trace.detect()
        yield trace
