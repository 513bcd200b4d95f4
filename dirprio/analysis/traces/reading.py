"""One pass over a trace file, as its reader sees it."""

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from dirprio.analysis.traces.compression import decompressed
from dirprio.analysis.traces.lines import Chunk, read_chunks
from dirprio.analysis.traces.options import TraceOptions

Sample = list[tuple[int, str]]  # the first lines that are not blank, with their numbers


@dataclass
class ReadPass:
    path: str
    options: TraceOptions
    block_size_bytes: int
    note: Callable[[str], None]  # tells the user of an assumption or a gap
    sample: Sample = field(default_factory=list)  # from the line at which the format begins
    wants_times: bool = True  # if not, a reader may give None for them, which saves converting them
    left_out: Counter[str] = field(default_factory=Counter)  # what was no request, by kind in the plural
    share_read: float = 0.0

    def pieces(self) -> Iterator[bytes]:
        """The decompressed bytes. Each call starts again from the top."""
        with open(self.path, "rb") as file:
            size_bytes = os.fstat(file.fileno()).st_size
            for piece in decompressed(file):
                self.share_read = file.tell() / max(1, size_bytes)
                yield piece

    def head(self, size_bytes: int) -> bytes:
        start = b""
        with contextlib.suppress(EOFError):
            for piece in self.pieces():
                if len(start := start + piece) >= size_bytes:
                    break
        return start[:size_bytes]

    def chunks(self, keep_unterminated: bool = True) -> Iterator[Chunk]:
        """The lines, from the one at which the format begins. Each call starts again from there."""
        start = self.sample[0][0] if self.sample else 1
        for first, lines in read_chunks(self.pieces(), self.options.encoding, self.note, keep_unterminated):
            if first >= start:
                yield first, lines
            elif rest := lines[start - first :]:
                yield start, rest
