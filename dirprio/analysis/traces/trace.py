"""A trace file, whose events can be streamed as often as they are needed."""

import contextlib
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator

from dirprio.analysis.traces.compression import DamagedArchive
from dirprio.analysis.traces.detection import READERS, detect
from dirprio.analysis.traces.events import MAX_REQUEST_BYTES, READ, WRITE, Batch, BlockNumbers, Columns
from dirprio.analysis.traces.formats import native
from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.reading import ReadPass, Sample
from dirprio.errors import DirprioError
from dirprio.options import DEFAULT_BLOCK_SIZE_BYTES

_SMALL_BLOCK_BYTES = 512


class Trace:
    """Holds no open file, so it can be handed to other processes."""

    def __init__(self, path: str, name: str, options: TraceOptions) -> None:
        self.name = name
        self.notes: list[str] = []  # what reading has assumed, left out or found missing so far
        self.recording: native.Recording | None = None
        self._path, self._options = path, options
        self._sample: Sample = []
        with self._naming_errors():
            self.format, self._sample = detect(self._new_pass(DEFAULT_BLOCK_SIZE_BYTES))
            if self.format == "dirprio":
                self.recording = native.parse_header(*self._sample[0])

    @property
    def block_size_bytes(self) -> int:
        return self.recording.block_size_bytes if self.recording else DEFAULT_BLOCK_SIZE_BYTES

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def batches(
        self, block_size_bytes: int, progress: Callable[[float], None] | None = None, wants_times: bool = True
    ) -> Iterator[Batch]:
        """One pass over the events. `progress` is told what share of the file has been read."""
        reading = self._new_pass(block_size_bytes)
        reading.wants_times = wants_times
        has_events = has_requests = False
        with self._naming_errors():
            for batch in READERS[self.format].read(reading):
                if block_size_bytes < _SMALL_BLOCK_BYTES and isinstance(batch, Columns):
                    _check_spans(batch, block_size_bytes)
                has_events, has_requests = True, has_requests or _moves_data(batch)
                yield batch
                if progress:
                    progress(reading.share_read)
            left_out = ", ".join(f"{kind} ({count:,})" for kind, count in reading.left_out.most_common())
            if not has_events and not self.recording:
                held = f"only {left_out}" if left_out else "no line of data"
                raise DirprioError(f"no reads or writes: read as {self.format}, it holds {held}")
        if left_out:
            self.note(f"left out: {left_out}")
        if not has_events:
            self.note("the recording is empty: no file was read or written through the mount while it ran")
        elif not has_requests:
            self.note("no request moves any data: each has a length of 0, or is no read or write")

    def _new_pass(self, block_size_bytes: int) -> ReadPass:
        return ReadPass(self._path, self._options, block_size_bytes, self.note, self._sample)

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except DirprioError as error:
            raise DirprioError(f"{self.name}: {error}") from None
        except DamagedArchive as error:
            raise DirprioError(f"{self.name}: the compressed data is damaged ({error})") from None
        except OSError as error:
            raise DirprioError(f"{self.name}: {error.strerror}") from None


def _moves_data(batch: Batch) -> bool:
    return isinstance(batch, BlockNumbers) or any(
        length and op in (READ, WRITE) for op, length in zip(batch.ops, batch.lengths, strict=True)
    )


def _check_spans(batch: Columns, block_size_bytes: int) -> None:
    """With tiny blocks, a request within the limit on bytes could still take hours."""
    longest = max(batch.lengths)
    if longest // block_size_bytes > MAX_REQUEST_BYTES // _SMALL_BLOCK_BYTES:
        raise DirprioError(
            f"a request of {longest} bytes is over the limit of 2^21 blocks; use larger blocks"
        )


@contextlib.contextmanager
def open_trace(path: str, options: TraceOptions) -> Iterator[Trace]:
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
        yield Trace(path, name, options)
